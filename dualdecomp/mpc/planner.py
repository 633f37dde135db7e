"""Solve each step's form: by a method prepared for its matrices, or else by the general solver."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dualdecomp.certificate.certifier import Certifier
from dualdecomp.certificate.convexity import prove_convexity
from dualdecomp.certificate.diagnosis import diagnose
from dualdecomp.certificate.view import Matrices
from dualdecomp.errors import ModelError
from dualdecomp.form import Form, Point
from dualdecomp.mpc.condensed_qp import Condensed
from dualdecomp.mpc.conflict import cancelling_free_states, limits_in
from dualdecomp.mpc.decomposed import Decomposed
from dualdecomp.mpc.horizon import Horizon
from dualdecomp.options import Options
from dualdecomp.result import Certificate, Status
from dualdecomp.solver import Memory, solve_form
from dualdecomp.solver.budget import Budget
from dualdecomp.solver.driver import Driver, Stage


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
        self._matrices = Matrices(form, prove_convexity(form.H, horizon))
        self._tol = tol
        self.forget()
        # Load or compile the kernels now, and not while a plant waits for its first input.
        self._solve_prepared(form, Budget(Options(max_iters=2, tol=tol)))
        self.forget()

    def forget(self) -> None:
        """Drop everything that earlier steps left behind."""
        rows, columns = self._horizon.G.shape
        self._guess = Point(np.zeros(columns), np.zeros(rows), np.zeros(columns))
        self._memory = Memory()
        self._depth = 1.0  # the share of `tol` in the method's error at which the certifier agrees

    def solve(self, form: Form, budget: Budget) -> Answer:
        answer = self._solve_prepared(form, budget) or self._solve_general(form, budget)
        if answer.status is not Status.INFEASIBLE:
            self._guess = self._horizon.shifted(answer.point)
        return answer

    def _solve_prepared(self, form: Form, budget: Budget) -> Answer | None:
        if self._prepared is None:
            return None
        matrices, method = self._matrices, self._prepared.start(form, self._guess)
        certifier = Certifier(form, matrices.convexity, tol=self._tol, matrices=matrices)
        driver = Driver(certifier.assess, budget)
        status = driver.run([Stage(method, depth=self._depth, pace=math.inf)])
        if status is Status.STALLED or (found := driver.best) is None:
            return None
        if status is Status.OPTIMAL and driver.depth_needed:
            self._depth = math.sqrt(self._depth * min(0.7 * driver.depth_needed, 1.0))
        return Answer(status, found.point, found.objective, found.certificate)

    def _solve_general(self, form: Form, budget: Budget) -> Answer:
        self._memory.point = self._guess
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
            proof = diagnose(form, self._matrices.convexity, mended, None)
            if proof and proof.status is Status.INFEASIBLE:
                facts = replace(result.certificate, assumptions=proof.assumptions, gap=math.inf)
                return Answer(proof.status, point, math.inf, facts, limits_in(self._horizon, proof))
        return answer
