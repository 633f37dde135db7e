"""Solve each step's form: by a method prepared for its matrices, or else by the general solver."""

import math
import time
from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dualdecomp.certificate.certifier import Assessment, Certifier
from dualdecomp.certificate.curvature import prove_curvature
from dualdecomp.certificate.diagnosis import diagnose
from dualdecomp.certificate.view import Matrices
from dualdecomp.errors import ModelError
from dualdecomp.form import Form, Point
from dualdecomp.methods.method import Method
from dualdecomp.mpc.condensed_qp import Condensed
from dualdecomp.mpc.conflict import cancelling_free_states, limits_in
from dualdecomp.mpc.decomposed import Decomposed
from dualdecomp.mpc.horizon import Horizon
from dualdecomp.options import Options
from dualdecomp.result import Certificate, Status
from dualdecomp.solver import Memory, solve_form


class Budget:
    """The iterations and the time that one step has left, and what it has spent."""

    def __init__(self, options: Options, started: float) -> None:
        self.options = options
        self.spent: Counter[str] = Counter()
        self._deadline = math.inf if options.time_limit is None else started + options.time_limit

    @property
    def steps(self) -> int:
        return int(self.options.max_iters) - self.spent.total()

    def exhausted(self) -> Status | None:
        if self.steps <= 0:
            return Status.ITERATION_LIMIT
        if self._deadline < math.inf and time.perf_counter() >= self._deadline:
            return Status.TIME_LIMIT
        return None

    def lift(self) -> None:
        """Go on without limits."""
        self.options, self._deadline = Options(tol=self.options.tol), math.inf

    def share(self, part: float = 1.0) -> Options:
        """Return options for a solve that may use this part of what is left."""
        seconds = None
        if self._deadline < math.inf:
            seconds = part * max(self._deadline - time.perf_counter(), 0.0)
        return replace(self.options, max_iters=max(int(part * self.steps), 1), time_limit=seconds)


class Answer(NamedTuple):
    status: Status
    point: Point
    cost: float
    certificate: Certificate
    conflict: tuple[str, ...] = ()


class Planner:
    """Whichever method finds the plan, the certifier decides whether it is optimal."""

    def __init__(self, horizon: Horizon, form: Form, tol: float) -> None:
        self._horizon = horizon
        equalities = np.concatenate([horizon.fixed, form.columns + horizon.dynamics])
        self._prepared = Condensed.of(form.H, form.G, equalities) or Decomposed.of(horizon)
        self._matrices = Matrices(form, prove_curvature(form.H, horizon))
        self._tol = tol
        self.forget()
        # Load or compile the kernels now, and not while a plant waits for its first input.
        self._solve_prepared(form, Budget(Options(max_iters=2), 0.0))
        self.forget()

    def forget(self) -> None:
        """Drop everything that earlier steps left behind."""
        rows, columns = self._horizon.G.shape
        self._guess = Point(np.zeros(columns), np.zeros(rows), np.zeros(columns))
        self._memory = Memory()
        self._target = self._tol  # the method's own error at which the certifier agrees

    def solve(self, form: Form, budget: Budget) -> Answer:
        answer = self._solve_prepared(form, budget) or self._solve_general(form, budget)
        if answer.status is not Status.INFEASIBLE:
            self._guess = self._horizon.shifted(answer.point)
        return answer

    def _solve_prepared(self, form: Form, budget: Budget) -> Answer | None:
        if self._prepared is None:
            return None
        method: Method = self._prepared.start(form, self._guess)
        certifier = Certifier(
            form, self._matrices.curvature, tol=self._tol, matrices=self._matrices
        )
        target = self._target
        while True:
            budget.spent[method.name] += method.advance(budget.steps, target)
            limit = budget.exhausted()
            if not (limit or method.stalled or method.error <= target):
                continue
            found = certifier.assess(method.point(), method.dual_point())
            if method.error > 0 and 0 < found.error < math.inf:
                target = min(method.error * min(0.7 * self._tol / found.error, 10), self._tol)
            if found.error <= self._tol:
                self._target = math.sqrt(self._target * target)
                return _answer(Status.OPTIMAL, found)
            if limit:
                return _answer(limit, found)
            if method.stalled:
                return None

    def _solve_general(self, form: Form, budget: Budget) -> Answer:
        self._memory.start(self._guess)
        result = solve_form(form, budget.share(), self._horizon, self._memory)
        budget.spent.update(result.iterations)
        if result.ray is not None:
            along = self._horizon.column(int(np.abs(result.ray).argmax()))
            raise ModelError(
                f"The cost falls without end along {along}. Give it a limit or a weight."
            )
        point = Point(result.x, result.multipliers, result.bound_multipliers)
        answer = Answer(result.status, point, result.objective, result.certificate)
        if result.status is Status.INFEASIBLE:
            return answer._replace(conflict=limits_in(self._horizon, result))
        if result.status is Status.STALLED:
            mended = point._replace(y=cancelling_free_states(self._horizon, form, point.y))
            proof = diagnose(form, self._matrices.curvature, mended, None)
            if proof and proof.status is Status.INFEASIBLE:
                facts = replace(result.certificate, assumptions=proof.assumptions, gap=math.inf)
                return Answer(proof.status, point, math.inf, facts, limits_in(self._horizon, proof))
        return answer


def _answer(status: Status, found: Assessment) -> Answer:
    return Answer(status, found.point, found.objective, found.certificate)
