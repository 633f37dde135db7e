"""Mehrotra's (1992) primal-dual interior-point method, as a `Method`."""

import copy
import math
from collections.abc import Callable

import numpy as np

from dualdecomp.form import Form, Point
from dualdecomp.kkt.matrix import KktMatrix
from dualdecomp.kkt.rotated import Rotation
from dualdecomp.kkt.system import KktPattern
from dualdecomp.methods.ipm.model import ScaledForm
from dualdecomp.methods.ipm.progress import Records
from dualdecomp.methods.ipm.residuals import Residuals
from dualdecomp.methods.ipm.smooth import within_domains
from dualdecomp.methods.ipm.step import Stepper
from dualdecomp.runtime.arrays import Index
from dualdecomp.runtime.grain import BATCH
from dualdecomp.runtime.serial_blas import serial_blas

_CENTRING_STEPS = 2


class InteriorPoint:
    """A `Method` for any form whose terms are smooth. Constructing it factorises nothing."""

    name = "newton"

    def __init__(self, form: Form, linking_rows: Callable[[], Index] | None = None) -> None:
        self._rotation = Rotation(form)
        form = self._rotation.apply(form)
        with np.errstate(all="ignore"):
            kkt = KktMatrix(form)
            self._reset(form, kkt)
        self._pattern = KktPattern(form, kkt, self._model.cones, self._model.weak, linking_rows)
        analysis, entries = self._pattern.analysis, kkt.rows.data.size
        work = analysis.work + 3 * entries + 40 * kkt.nodes + 500 * form.cones.rows
        #: About the nanoseconds that a step takes, on the slowest rank.
        self.work_per_step = form.ranks.max(work + (1e6 if form.cones.rows else 2e5))
        #: About the memory that the steps need, on the largest rank.
        self.bytes = int(form.ranks.max(float(analysis.bytes + 12 * entries + 400 * kkt.nodes)))

    def renewed(self, form: Form) -> "InteriorPoint":
        """Start afresh on a form with the same matrix objects, and keep their analysis."""
        fresh = copy.copy(self)
        with np.errstate(all="ignore"):
            fresh._reset(self._rotation.apply(form), self._pattern.kkt)
        return fresh

    def _reset(self, form: Form, kkt: KktMatrix) -> None:
        self._form, self._model = form, ScaledForm(form, kkt, self._rotation.chosen)
        self._progress: Records | None = None
        self.error, self.stalled = math.inf, False

    def advance(self, steps: int, target: float) -> int:
        taken, batch = 0, min(steps, int(BATCH / self.work_per_step))
        with serial_blas(), np.errstate(all="ignore"):  # what is not finite ends as a stall
            if self._progress is None:
                self._stepper = Stepper(self._model, self._pattern)
                self._progress = Records(self._stepper.first)
            progress = self._progress
            while not taken or (taken < batch and self.error > target and not self.stalled):
                if not progress.stalled:
                    progress.record(*self._stepper.step(progress.here))
                self.error, self.stalled = self._error(progress.here), progress.stalled
                taken += 1
            if self._form.cones.rows and self.error <= target:
                taken += self._centre(progress, min(steps - taken, _CENTRING_STEPS), target)
        return taken

    def _error(self, here: Residuals) -> float:
        """Return the worst error, with the dual residual at a tenth if x and y step apart.

        Unlike step lengths make it linger. And we aim far past `tol` for the gap's sake alone, as x
        is right only to its root.
        """
        primal, dual, gap = here.errors
        return max(primal, dual / 10 if self._model.has_two_steps else dual, gap)

    def _centre(self, progress: Records, steps: int, target: float) -> int:
        """Off the central path, a point on a curved boundary is right only to the gap's root."""
        for taken in range(steps):
            there = self._stepper.step(progress.here, centre=True)[0]
            if there.error > target:
                return taken + 1
            progress.here, self.error = there, there.error
        return steps

    def point(self) -> Point:
        form, n, scale = self._form, self._form.columns, self._pattern.kkt.scale
        if self._progress and (here := self._progress.here).error < math.inf:
            w, z = here.at.w * scale, here.multiplier[:n] / scale[:n]
        else:
            w, z = self._model.origin() * scale, np.zeros(n)
        x = np.clip(w[:n], form.lower, form.upper)
        x = x if form.terms is None else within_domains(form, x)
        return Point(x, self._rotation.postsolve(w[n:]), z)

    def dual_point(self) -> None:
        return None
