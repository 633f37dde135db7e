"""Solve each step's form: by a method prepared for its matrices, or else by the general solver."""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dualdecomp.certificate.certifier import Assessment, Certifier
from dualdecomp.certificate.convexity import prove_convexity
from dualdecomp.certificate.diagnosis import diagnose
from dualdecomp.certificate.view import Matrices
from dualdecomp.errors import ModelError
from dualdecomp.form import Form, Point
from dualdecomp.methods.method import Method
from dualdecomp.mpc.condensed_qp import ActiveSetMethod, Condensed
from dualdecomp.mpc.conflict import cancelling_free_states, limits_in
from dualdecomp.mpc.decomposed import Decomposed
from dualdecomp.mpc.general import solve_generally
from dualdecomp.mpc.horizon import Horizon
from dualdecomp.options import Options
from dualdecomp.result import Certificate, Status
from dualdecomp.runtime.arrays import Vector, dot
from dualdecomp.solver import Memory
from dualdecomp.solver.budget import Budget
from dualdecomp.solver.driver import Driver, Stage
from dualdecomp.solver.policy import DEFAULT


class Answer(NamedTuple):
    status: Status
    point: Point
    cost: float
    proof: Certificate | Callable[[], Certificate]
    conflict: tuple[str, ...] = ()
    #: The states and inputs of an artificial target, counted from the real one.
    artificial: Vector | None = None

    @property
    def certificate(self) -> Certificate:
        return self.proof() if callable(self.proof) else self.proof


class Planner:
    """Whichever method finds the plan, a test on the form decides whether it is optimal."""

    _prepared: Condensed | Decomposed | None
    _guess: Point  # the last plan, shifted
    _is_proven: bool  # whether that one was optimal
    _fallback: Point | None  # an optimal one from before it
    _depth: float  # the share of `tol` in the method's error at which the certifier agrees

    def __init__(
        self, horizon: Horizon, form: Form, options: Options, earlier: "Planner | None" = None
    ) -> None:
        """An `earlier` planner, for another model of the same network, passes on what it can."""
        self._horizon, self._tol = horizon, options.tol
        self._is_hurried = options.time_limit is not None or options.max_iters < Options.max_iters
        if earlier and not horizon.has_layout_of(earlier._horizon):
            earlier = None
        order = getattr(earlier and earlier._prepared, "order", None)
        is_large = sum(horizon.shape) > DEFAULT.max_condensed and not horizon.terminal.reaches_far
        # Passes over a large network cost less than its factor, if the weights allow them.
        self._prepared = (
            (Decomposed.of(horizon) if is_large else None)
            or Condensed.of(horizon, form, order)
            or (None if is_large else Decomposed.of(horizon))
        )
        self._matrices = Matrices(horizon.whole(form), prove_convexity(horizon.H, horizon))
        self._forget()
        if earlier:
            self._guess, self._fallback = earlier._guess, earlier._fallback
            self._is_proven, self._depth = earlier._is_proven, earlier._depth

    def get_ready(self, form: Form) -> None:
        """Do now what would otherwise be done while a plant waits for its first input."""
        if isinstance(self._prepared, Condensed):
            self._prepared.learn_in_advance(self._horizon, form)
        budget = Budget(Options(max_iters=2, tol=self._tol))
        if answer := self.afresh()._solve_prepared(self._horizon.whole(form), budget):
            _ = answer.certificate

    def afresh(self) -> "Planner":
        """Return a copy without anything that earlier steps left behind."""
        twin = copy.copy(self)
        twin._forget()
        if isinstance(self._prepared, Condensed):
            twin._prepared = self._prepared.afresh()
        return twin

    def _forget(self) -> None:
        self._guess, self._is_proven, self._fallback = self._horizon.origin(), True, None
        self._memory, self._depth = Memory(), 1.0

    def solve(self, form: Form, budget: Budget) -> Answer:
        answer = self._solve_prepared(form, budget)
        found = answer.point if answer else None
        if answer is None:
            answer = self._solve_general(form, budget)
            if (
                answer.status is Status.OPTIMAL
            ):  # else its multipliers may be on their way to infinity
                found = answer.point
                if isinstance(self._prepared, Condensed):
                    found = _on_active_limits(form, found)
        if self._is_hurried:
            fallback = self._guess if self._is_proven else self._fallback
            self._fallback = fallback and self._horizon.shifted(fallback)
        self._guess = self._horizon.shifted(found or self._guess)
        self._is_proven = answer.status is Status.OPTIMAL if found else self._is_proven
        return answer

    def _start(self, form: Form) -> Method:
        """Under a budget, one wild measurement must not spoil the starts of later steps.

        So if the last plan is in doubt, the multipliers with the best bound are taken.
        """
        assert self._prepared is not None
        guesses = [self._guess]
        if self._fallback:
            now = slice(self._horizon.model.nx)
            misses = [
                np.abs(at.x[now] - form.lower[now]).sum() for at in (self._guess, self._fallback)
            ]
            if not self._is_proven or misses[1] < misses[0]:
                guesses += [self._fallback, self._horizon.origin()]
        if len(guesses) == 1:
            return self._prepared.start(form, self._guess)
        methods = [self._prepared.start(form, guess) for guess in guesses]
        return max(methods, key=lambda method: _lagrangian(form, method.dual_point()))

    def _solve_prepared(self, form: Form, budget: Budget) -> Answer | None:
        if self._prepared is None:
            return None
        method, matrices = self._start(form), self._matrices
        if isinstance(method, ActiveSetMethod):  # a finite method has nothing to certify on the way
            while not (method.stalled or budget.exhausted()):
                budget.spent[method.name] += method.advance(budget.steps, 0.0)
            if method.stalled:
                return None if method.error else self._checked(form, method)
        certifier = Certifier(form, matrices.convexity, tol=self._tol, matrices=matrices)
        driver = Driver(certifier.assess, budget)
        status = driver.run([Stage(method, depth=self._depth, pace=math.inf)])
        if status is Status.STALLED or (found := driver.best) is None:
            return None
        if status is Status.OPTIMAL and driver.depth_needed:
            self._depth = math.sqrt(self._depth * min(0.7 * driver.depth_needed, 1.0))
        return Answer(status, found.point, found.objective, found.certificate)

    def _checked(self, form: Form, method: ActiveSetMethod) -> Answer | None:
        """Test an exact plan at once, and prove its bound only if someone asks for it."""
        matrices, tol, point = self._matrices, self._tol, method.point()

        def assess() -> Assessment:
            certifier = Certifier(form, matrices.convexity, tol=tol, matrices=matrices)
            return certifier.tightened(certifier.assess(point))

        if not math.isnan(cost := method.exact_objective(form.constant, tol)):
            return Answer(Status.OPTIMAL, point, cost, lambda: assess().certificate)
        if (found := assess()).error <= tol:
            return Answer(Status.OPTIMAL, found.point, found.objective, found.certificate)
        return None

    def _solve_general(self, form: Form, budget: Budget) -> Answer:
        self._memory.point = self._guess
        result = solve_generally(form, budget.share(), self._horizon, self._memory)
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


def _lagrangian(form: Form, at: Point | None) -> float:
    """At a minimiser, this is the dual function."""
    assert at is not None
    value = dot(at.x, form.H @ at.x / 2 + form.q)
    for multipliers, beyond in zip((at.y, at.z), _beyond(form, at), strict=True):
        value += dot(multipliers, np.where(multipliers != 0, beyond, 0.0))
    return -math.inf if math.isnan(value) else value


def _on_active_limits(form: Form, at: Point) -> Point:
    """An interior point has small multipliers on the limits that are not active too."""
    pairs = zip((at.y, at.z), _beyond(form, at), strict=True)
    return Point(at.x, *(np.where(np.abs(y) > np.abs(beyond), y, 0.0) for y, beyond in pairs))


def _beyond(form: Form, at: Point) -> tuple[Vector, Vector]:
    """Return each row and each column, less the limit that its multiplier belongs to."""
    rows = form.G @ at.x - np.where(at.y > 0, form.row_upper, form.row_lower)
    return rows, at.x - np.where(at.z > 0, form.upper, form.lower)
