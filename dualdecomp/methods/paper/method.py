"""IDG and IDFG as the paper states them, in the shape that the driver runs."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from dualdecomp.form import Point
from dualdecomp.methods.paper import idfg, idg
from dualdecomp.methods.paper.dual import PaperDual
from dualdecomp.methods.paper.inexact_dual import Paused
from dualdecomp.options import Options
from dualdecomp.runtime.arrays import Vector
from dualdecomp.runtime.grain import BATCH

#: Each module has `start` and `step`, and a state with `k`, `lam`, `u_hat` and `lam_hat`.
ALGORITHMS: dict[str, Any] = {"idg": idg, "idfg": idfg}


class Counted:
    """A `Method` that takes a number of steps which a guarantee has fixed, from `u` and λ⁰ = 0."""

    error, stalled = math.inf, False

    def __init__(self, dual: PaperDual, name: str, u: Vector, steps: float = math.inf) -> None:
        self.dual, self.name, self._algorithm, self._steps = dual, name, ALGORITHMS[name], steps
        self._state, self._alpha = self._algorithm.start(u, dual.lam), 1 / (2 * dual.L)
        self._last = dual.u, dual.lam

    def advance(self, steps: int, target: float) -> int:
        self._state = self._algorithm.step(self.dual, self._state, self._alpha)
        self._last, self.stalled = (self.dual.u, self.dual.lam), self._state.k >= self._steps
        return 1

    def point(self) -> Point:
        return self.dual.point(self._state.u_hat, self._state.lam_hat)

    def dual_point(self) -> Point:
        return self.dual.point(*self._last)


def shows_conflict(dual: PaperDual, steps: int, refutes: Callable[[Point], bool]) -> bool:
    """Whenever the count doubles, test the multipliers and their drift as proofs of conflict."""
    if steps < 16 or steps.bit_count() != 1:
        return False
    return any(refutes(dual.point(dual.u, y)) for y in (dual.lam, dual.project(dual.h(dual.u))))


class PaperMethod(Counted):
    """Runs to a tolerance, with a constant step and no restart, and answers with the averages."""

    def __init__(self, dual: PaperDual, options: Options, refutes: Callable[[Point], bool]) -> None:
        super().__init__(dual, options.algorithm, dual.u)
        self._refutes, self._alpha = refutes, float(options.step or self._alpha)
        self._eps_in, self._accuracy, self._next_look = options.eps_in, options.tol, 1
        dual.pauses = True
        self._choose_inner_accuracy()

    def advance(self, steps: int, target: float) -> int:
        """Take up to `steps` steps. None is counted if a long inner solve has to pause.

        The error is looked at after counts that depend on nothing else, so a solve ends at the
        same step whether or not it is taken one step at a time.
        """
        before, dual = self._state, self.dual
        if target < self._accuracy:
            self._accuracy, self.error = target, math.inf
            self._choose_inner_accuracy()
        affordable = BATCH // dual.work_per_step + 1
        with np.errstate(all="ignore"):
            self._take(min(steps, self._next_look - before.k, affordable))
            state = self._state
            size = abs(state.lam).sum() + abs(state.u_hat).sum() + abs(dual.u).sum()
        if not size < 1e100:  # the user's step is too long
            self._state, self.stalled = before, True
        elif state.k > before.k:
            self._last = dual.u, dual.lam
            if state.k == self._next_look:
                self._look()
        return int(state.k - before.k)

    def _look(self) -> None:
        """Estimate the error, 16 times for each doubling of k."""
        k, u_hat, lam_hat = self._state.k, self._state.u_hat, self._state.lam_hat
        self._next_look = k + max(1, 2 ** k.bit_length() // 32)
        self.error = max(self.dual.error(u_hat, lam_hat), self._accuracy)
        self.stalled = shows_conflict(self.dual, k, self._refutes)
        if k.bit_count() == 1:
            self._choose_inner_accuracy()

    def _take(self, steps: int) -> None:
        dual, step, work_limit = self.dual, self._algorithm.step, self.dual.work + BATCH
        for _ in range(steps):
            try:
                self._state = step(dual, self._state, self._alpha)
            except Paused:
                return
            if dual.work > work_limit:
                return

    def _choose_inner_accuracy(self) -> None:
        """Take the user's eps_in, or one that `tol` allows and that halves whenever k doubles.

        The square is there because the point's error goes as the root of the objective's.
        """
        chosen = self._accuracy**2 * self.dual.cost_scale() / (self._state.k + 1)
        self.dual.eps_in = float(self._eps_in or chosen)
