"""IDG and IDFG as the paper states them, in the shape that the driver runs."""

import math
from typing import Any, Protocol

import numpy as np

from dualdecomp.arrays import Index, Vector
from dualdecomp.form import Form, Point
from dualdecomp.labels import Labels
from dualdecomp.methods import idfg, idg
from dualdecomp.methods.inexact_dual import InexactDual, Paused
from dualdecomp.methods.method import Method
from dualdecomp.methods.quadratic_dual import QuadraticDual, check_assumptions
from dualdecomp.options import Options
from dualdecomp.threads import available_cores

#: Each module has `start` and `step`, and a state with `k`, `lam`, `u_hat` and `lam_hat`.
ALGORITHMS: dict[str, Any] = {"idg": idg, "idfg": idfg}
_ADVANCE_WORK = 20_000_000  # about nanoseconds


class ReportingDual(InexactDual, Protocol):
    """What running a method to a tolerance needs beyond its steps. See `QuadraticDual`."""

    L: float
    eps_in: float
    pauses: bool
    u: Vector
    lam: Vector

    @property
    def work(self) -> int: ...
    @property
    def work_per_step(self) -> int: ...
    def cost_scale(self) -> float: ...
    def point(self, u: Vector, lam: Vector) -> Point: ...
    def error(self, u: Vector, lam: Vector) -> float: ...


def stated_method(
    form: Form, options: Options, curvature: Vector, column_block: Index, labels: Labels
) -> Method:
    """Set up `options.algorithm` on a presolved form, or say why it does not apply."""
    check_assumptions(form, curvature, labels)
    threads = int(options.threads or available_cores())
    return StatedMethod(QuadraticDual(form, curvature, column_block, threads), options)


class StatedMethod:
    """Runs from λ⁰ = 0 with a constant step and no restart, and answers with the averages."""

    def __init__(self, dual: ReportingDual, options: Options) -> None:
        self.name, self.error, self.stalled = options.algorithm, math.inf, False
        self._dual, self._options = dual, options
        self._algorithm = ALGORITHMS[options.algorithm]
        self._alpha = float(options.step or 1 / (2 * dual.L))
        self._state = self._algorithm.start(dual.u, dual.lam)
        self._last = dual.u, dual.lam
        dual.pauses = True
        self._choose_inner_accuracy()

    def advance(self, steps: int, target: float) -> int:
        """Take up to `steps` steps. None is counted if a long inner solve has to pause."""
        before = self._state
        # Batches grow with k, so that the error is seldom measured but a stop is never very late.
        steps = min(steps, before.k // 16 + 1, _ADVANCE_WORK // self._dual.work_per_step + 1)
        with np.errstate(all="ignore"):
            self._take(steps)
            state, dual = self._state, self._dual
            error = dual.error(state.u_hat, state.lam_hat)
            bounded = abs(state.lam).sum() + abs(state.u_hat).sum() + abs(dual.u).sum() < 1e150
        if not bounded:  # the user's step is too long
            self._state, self.stalled = before, True
        else:
            self.error, self._last = error, (dual.u, dual.lam)
        return int(state.k - before.k)

    def _take(self, steps: int) -> None:
        dual, step, work_limit = self._dual, self._algorithm.step, self._dual.work + _ADVANCE_WORK
        for _ in range(steps):
            try:
                self._state = step(dual, self._state, self._alpha)
            except Paused:
                return
            if self._state.k.bit_count() == 1:
                self._choose_inner_accuracy()
            if dual.work > work_limit:
                return

    def _choose_inner_accuracy(self) -> None:
        """Take the user's eps_in, or one that `tol` allows and that halves whenever k doubles.

        The square is there because the point's error goes as the root of the objective's.
        """
        chosen = self._options.tol**2 * self._dual.cost_scale() / (self._state.k + 1)
        self._dual.eps_in = float(self._options.eps_in or chosen)

    def point(self) -> Point:
        return self._dual.point(self._state.u_hat, self._state.lam_hat)

    def dual_point(self) -> Point:
        return self._dual.point(*self._last)
