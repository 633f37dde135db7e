"""Which iterate to keep, and when to give up."""

import math

from dualdecomp.methods.ipm.iterate import Iterate, Snapshot
from dualdecomp.methods.ipm.residuals import Residuals

_NEAR = 1e-7  # from this error on, a few idle steps mean that rounding has taken over
_USABLE = 1e-3  # an iterate this good is worth going back to; a diverging one may be a certificate
_ROUNDING = 1e-15
_RUNAWAY = 1e14


class Records:
    """A step counts as progress if it breaks a record by a fifth.

    Far from the optimum the relative errors may well rise. So there the records also cover the gap
    itself, and the shares of the first residuals that the step lengths have left.
    """

    def __init__(self, at: Iterate, first: Residuals, is_bold: bool, patience: int) -> None:
        self._is_bold, self._patience = is_bold, patience
        self._at, self.here, self._units = at, first, first.units
        self.stalled = first.error == math.inf
        self._best, self._best_point = first, at.snapshot(copy=first.error < _USABLE)
        #: An earlier iterate that is to be returned in place of the present one.
        self.kept: tuple[Residuals, Snapshot] | None = None
        self._records = [math.inf] * 4
        self._primal_left = self._dual_left = 1.0
        self._idle = 0

    def record(self, there: Residuals, primal: float, dual: float) -> None:
        """Move on to an iterate that was reached with the given step lengths."""
        lost = there.error == math.inf or there.units.primal > _RUNAWAY * self._units.primal
        lost |= there.units.dual > _RUNAWAY * max(self._units.dual, there.slope) or not primal
        self.here, self.kept = there, None
        if _refutes(there, self._best):
            self._records = [math.inf] * 4
        if there.error < self._best.error or _refutes(there, self._best):
            self._best, self._best_point = there, self._at.snapshot(copy=there.error < _USABLE)
        self._primal_left = max(self._primal_left * (1 - primal), _ROUNDING)
        self._dual_left = max(self._dual_left * (1 - dual), _ROUNDING)
        near = self._best.error < _NEAR
        measures = [there.error]
        if not near:
            # Bold steps add residuals of their own, so their lengths say little.
            measures += [] if self._is_bold else [self._primal_left, self._dual_left]
            gap = there.gap + self._is_bold * there.worth
            measures += [gap] if gap > 1e-6 * there.error * there.objective_size else []
        self._idle += 1
        for k, measure in enumerate(measures):
            if measure < 0.8 * self._records[k]:
                self._records[k], self._idle = measure, 0
        self.stalled = (
            lost or there.error < _ROUNDING or self._idle >= (3 if near else self._patience)
        )
        if self.stalled and self._best.error < _USABLE:
            self.kept = self._best, self._best_point


def _refutes(there: Residuals, best: Residuals) -> bool:
    """A slope that is lost in the dual residual may still lead to a far better point, far away."""
    gain = (best.objective - there.objective) / best.objective_size
    is_far = there.units.primal > 5 * best.units.primal
    return is_far and best.error < _USABLE and gain > 10 * best.error and there.error < math.inf
