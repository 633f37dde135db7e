"""What algorithm="auto" runs on the user's functions: `Accelerated`, over the paper's PCD."""

import math
from collections.abc import Callable

import numpy as np

from dualdecomp.form import Point
from dualdecomp.methods.dual.accelerated import OVERSTEP, Accelerated
from dualdecomp.methods.dual.dual import DualValue
from dualdecomp.methods.paper.functions import FunctionDual
from dualdecomp.methods.paper.inexact_dual import Paused
from dualdecomp.methods.paper.method import shows_conflict
from dualdecomp.ranks import ALONE
from dualdecomp.runtime.arrays import Vector, dot


class _AsDual:
    """A `Dual` whose rows are h(u) ≤ 0, or = 0."""

    ranks, constant, work, has_terms, is_quadratic = ALONE, 0.0, 0.0, False, True

    def __init__(self, dual: FunctionDual) -> None:
        self._dual, self.project = dual, dual.project
        self.upper, self.counted = np.zeros(dual.lam.size), np.ones(dual.lam.size)
        self.lower = np.where(dual.project(-self.counted) < 0, 0.0, -np.inf)

    def evaluate(self, y: Vector, accuracy: float) -> DualValue:
        at = self._dual.sample(self._dual.solve_inner(y.copy()).u_bar)
        return DualValue(at.h, at.cost + dot(y, at.h), 0.0)

    def preconditioner(self, is_bound: bool) -> Vector:
        return OVERSTEP / self._dual.row_steps()  # the inexact gradients leave no room to overstep

    def term_sizes(self) -> Vector:
        return abs(self._dual.offsets)

    def point(self, y: Vector) -> Point:
        return self._dual.point(self._dual.u, y)


class FunctionSteps:
    """A `Method`. The inner accuracy follows the outer error."""

    name, error, stalled = "idfg", math.inf, False

    def __init__(self, dual: FunctionDual, refutes: Callable[[Point], bool]) -> None:
        self.dual, self._refutes, self._outer = (
            dual,
            refutes,
            Accelerated(_AsDual(dual), 0 * dual.lam),
        )
        self._accuracy, self._taken, self._is_paused = 1e-2, 0, False
        dual.pauses = True

    def advance(self, steps: int, target: float) -> int:
        """Take one step, or none if a long inner solve has to pause."""
        dual, outer = self.dual, self._outer
        if not self._is_paused:
            dual.eps_in = self._accuracy**2 * dual.cost_scale() / max(self._taken, 1)
        resumes, self._is_paused = self._is_paused and not outer.is_fresh, True
        try:
            if resumes:
                outer.at = outer.dual.evaluate(outer.y, self._accuracy)
            else:
                outer.maximise(1, target, math.inf)
        except Paused:
            return 0
        self._taken, self._is_paused = self._taken + 1, False
        self.error = max(dual.error(dual.u, dual.lam), self._accuracy)
        self._accuracy = max(min(self._accuracy, 0.1 * self.error), 0.1 * target)
        self.stalled = shows_conflict(dual, self._taken, self._refutes)
        return 1

    def point(self) -> Point:
        return self.dual.point(self.dual.u, self.dual.lam)

    def dual_point(self) -> None:
        return None
