"""Mehrotra's (1992) primal-dual interior-point method, as a `Method`."""

import copy
import math

import numpy as np

from dualdecomp.form import Form, Point
from dualdecomp.form.terms import Term
from dualdecomp.kkt.cones import ConeRows
from dualdecomp.kkt.matrix import KktMatrix
from dualdecomp.kkt.rotated import Rotation
from dualdecomp.kkt.system import KktSystem
from dualdecomp.methods.ipm.iterate import Iterate
from dualdecomp.methods.ipm.merging import Merging
from dualdecomp.methods.ipm.progress import Records
from dualdecomp.methods.ipm.residuals import Residuals
from dualdecomp.methods.ipm.smooth import within_domains
from dualdecomp.methods.ipm.step import Stepper
from dualdecomp.runtime.arrays import Mask, Vector
from dualdecomp.runtime.grain import BATCH
from dualdecomp.runtime.serial_blas import serial_blas
from dualdecomp.structure.patterns import Blocking

_CENTRING_STEPS = 2


class InteriorPoint:
    """A `Method` for any form whose terms are smooth. Constructing it factorises nothing."""

    name = "newton"
    is_bold = True  #: otherwise it takes the textbook's steps, which are more but surer

    def __init__(
        self, form: Form, blocking: Blocking | None = None, near: Vector | None = None
    ) -> None:
        """Without a `blocking`, all but the shared nodes are one block."""
        if blocking is None:
            blocking = Blocking(np.zeros(form.columns + form.rows, np.int32))
            blocking.block[form.columns + form.shared] = -1
        self._blocking, self._rotation = blocking, Rotation(form, near)
        self._merging = Merging(self._rotation.apply(form))
        self._reset(form, None)
        form, blocking = self._form, self._merging.blocking(blocking)
        self._cones = ConeRows(form, self._rotation.chosen)
        with np.errstate(all="ignore"):
            kkt = KktMatrix(form, self._cones, self._merging.count)
        self._system = system = KktSystem(form, kkt, _weak(form, kkt), blocking)
        work = system.work + 20 * kkt.none + 200 * form.cones.rows
        #: About the nanoseconds that a step takes, on the slowest rank.
        self.work_per_step = form.ranks.max(work + (4e5 if form.cones.rows else 1e5))
        #: About the memory that the steps need, on the largest rank.
        self.bytes = int(form.ranks.max(system.bytes + 12.0 * kkt.rows.data.size + 300 * kkt.none))

    def renewed(self, form: Form, start: Point | None = None) -> "InteriorPoint":
        """Begin again on a form with the same matrix objects, and keep their analysis."""
        fresh = copy.copy(self)
        fresh._reset(form, start)
        fresh.is_bold = True
        return fresh

    def second_attempt(self, form: Form) -> "InteriorPoint":
        """Begin again with the textbook's steps, and with cones balanced at the point reached."""
        if form.ranks.any(self._rotation.chosen.any()):
            fresh = InteriorPoint(form, self._blocking, self.point().x)
        else:
            fresh = self.renewed(form)
        fresh.is_bold = False
        return fresh

    def _reset(self, form: Form, start: Point | None) -> None:
        self._form = self._merging.apply(self._rotation.apply(form))
        start = start and start._replace(y=self._rotation.project(start.y))
        self._start = start and self._merging.project(self._form, start)
        self._begun: tuple[Iterate, Stepper, Records] | None = None
        self.error, self.stalled = math.inf, False

    def advance(self, steps: int, target: float) -> int:
        taken, batch = 0, min(steps, int(BATCH / self.work_per_step))
        with serial_blas(), np.errstate(all="ignore"):  # what is not finite ends as a stall
            if self._begun is None:
                stepper = Stepper(
                    at := Iterate(self._form, self._system, self._cones), self._start, self.is_bold
                )
                # Multipliers that must grow by many orders take dozens of steps without a record.
                patience = 12 if self.is_bold or at.has_cones else 36
                self._begun = at, stepper, Records(at, stepper.first, stepper.is_bold, patience)
            at, stepper, progress = self._begun
            while not taken or (taken < batch and self.error > target and not self.stalled):
                if not progress.stalled:
                    progress.record(*stepper.step(progress.here))
                here = progress.kept[0] if progress.kept else progress.here
                self.error, self.stalled = _error(at, here), progress.stalled
                taken += 1
            if at.has_cones and self.error <= target and not self.stalled:
                taken += self._centre(*self._begun, min(steps - taken, _CENTRING_STEPS), target)
        return taken

    def _centre(
        self, at: Iterate, stepper: Stepper, progress: Records, steps: int, target: float
    ) -> int:
        """Off the central path, a point on a curved boundary is right only to the gap's root."""
        for taken in range(steps):
            before = progress.here, at.snapshot()
            progress.here = stepper.step(progress.here, centre=True)[0]
            if progress.here.error > target:
                progress.kept = before
                return taken + 1
            self.error = progress.here.error
        return steps

    def point(self) -> Point:
        form = self._form
        point = form.origin()._replace(x=np.zeros(form.columns).clip(form.lower, form.upper))
        if self._begun:
            at, _, progress = self._begun
            here, snapshot = progress.kept or (progress.here, at.snapshot(copy=False))
            point = at.point(snapshot) if here.error < math.inf else point
        x = point.x if form.terms is None else within_domains(form, point.x)
        return self._merging.postsolve(Point(x, self._rotation.postsolve(point.y), point.z))

    def dual_point(self) -> None:
        return None


def _error(at: Iterate, here: Residuals) -> float:
    """Return the worst error, with the dual residual at a tenth if x and y step apart.

    Unlike step lengths make it linger. And we aim far past `tol` for the gap's sake alone, as x is
    right only to its root.
    """
    primal, dual, gap = here.errors
    return max(primal, dual if at.has_cones or at.has_terms else dual / 10, gap)


def _weak(form: Form, kkt: KktMatrix) -> Mask:
    """Mark the nodes with next to nothing on their diagonal."""
    weak, n = np.ones(kkt.none + 1, np.bool_), form.columns
    weak[:n] = (form.lower == -np.inf) & (form.upper == np.inf) & (kkt.hessian[:n] == 0)
    if form.terms is not None:
        weak[:n] &= form.terms.kind == Term.NONE
    weak[n : kkt.first_extra], weak[kkt.none] = form.row_lower == form.row_upper, False
    return weak
