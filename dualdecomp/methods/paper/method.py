"""IDG and IDFG as the paper states them, in the shape that the driver runs."""

import math
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from dualdecomp.certificate.diagnosis import diagnose
from dualdecomp.form import Form, Point
from dualdecomp.form.labels import Labels, SelectedLabels
from dualdecomp.methods.method import Method
from dualdecomp.methods.paper import idfg, idg
from dualdecomp.methods.paper.dual import QuadraticDual, check_assumptions
from dualdecomp.methods.paper.inexact_dual import InexactDual, Paused
from dualdecomp.methods.paper.pcd import number_blocks
from dualdecomp.options import Options
from dualdecomp.presolve import epigraph_limits
from dualdecomp.presolve.pipeline import Presolved
from dualdecomp.runtime.arrays import Index, Vector
from dualdecomp.runtime.machine import default_threads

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
    def h(self, u: Vector) -> Vector: ...
    def cost_scale(self) -> float: ...
    def point(self, u: Vector, lam: Vector) -> Point: ...
    def error(self, u: Vector, lam: Vector) -> float: ...


def stated_method(
    form: Form, options: Options, curvature: Vector, column_block: Index, labels: Labels
) -> Method:
    """Set up `options.algorithm` on a presolved form, or say why it does not apply.

    `column_block` labels the blocks of PCD, with -1 where a column is left open.
    """
    reduced = Presolved.start(form).apply([epigraph_limits.find] * 2)
    form, origins = reduced.form, reduced.origins()
    curvature, blocks = curvature[origins.columns], column_block[origins.columns]
    check_assumptions(form, curvature, SelectedLabels(labels, *origins))
    threads = int(options.threads or default_threads())
    dual = QuadraticDual(form, curvature, number_blocks(form.H, blocks), threads)

    def refutes(point: Point) -> bool:
        return diagnose(form, curvature, point, None) is not None

    return StatedMethod(dual, options, refutes, reduced.restore)


def shows_conflict(dual: ReportingDual, steps: int, refutes: Callable[[Point], bool]) -> bool:
    """Whenever the count doubles, test the multipliers and their drift as proofs of conflict."""
    if steps < 16 or steps.bit_count() != 1:
        return False
    return any(refutes(dual.point(dual.u, y)) for y in (dual.lam, dual.project(dual.h(dual.u))))


class StatedMethod:
    """Runs from λ⁰ = 0 with a constant step and no restart, and answers with the averages."""

    def __init__(
        self,
        dual: ReportingDual,
        options: Options,
        refutes: Callable[[Point], bool],
        restore: Callable[[Point], Point] = lambda point: point,
    ) -> None:
        self.name, self.error, self.stalled = options.algorithm, math.inf, False
        self.dual, self._refutes, self._restore = dual, refutes, restore
        self._algorithm = ALGORITHMS[options.algorithm]
        self._alpha = float(options.step or 1 / (2 * dual.L))
        self._eps_in, self._accuracy = options.eps_in, options.tol
        self._state = self._algorithm.start(dual.u, dual.lam)
        self._last = dual.u, dual.lam
        self._next_look = 1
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
        affordable = _ADVANCE_WORK // dual.work_per_step + 1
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
        dual, step, work_limit = self.dual, self._algorithm.step, self.dual.work + _ADVANCE_WORK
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

    def point(self) -> Point:
        return self._restore(self.dual.point(self._state.u_hat, self._state.lam_hat))

    def dual_point(self) -> Point:
        return self._restore(self.dual.point(*self._last))
