"""The costly ways to a better answer, for when the methods have done what they can."""

from collections.abc import Callable, Iterator

import numpy as np

from dualdecomp.certificate.centring import centred, met_at, sizes_without_offsets
from dualdecomp.certificate.certifier import Assessment, Certifier
from dualdecomp.certificate.evaluation import LARGE, Evaluation
from dualdecomp.form import Form, Point
from dualdecomp.result import Result
from dualdecomp.runtime.arrays import HUGE, Index, Vector, where

_FORGIVEN = 0.01  # the share of the tolerance by which rounded totals may miss each other
_COARSEST = 1e5  # the size beyond which a row's violation may hide a decision, whatever its limit


class Finishing:
    def __init__(self, certifier: Certifier, solve: Callable[[Form], Result]) -> None:
        self._certifier, self._view, self._solve = certifier, certifier.given, solve

    def coarseness(self, found: Assessment) -> float:
        """Return by what factor a violation must shrink before no offset can hide behind it."""
        return self._worst_miss(found, _COARSEST)

    def hides_offset(self, found: Assessment) -> bool:
        """Tell whether a violation is small only beside terms that cancel."""
        return self._worst_miss(found, np.inf) > 1

    def _worst_miss(self, found: Assessment, largest: float) -> float:
        form, tol = self._view.form, self._certifier.tol
        if found.certificate.violation <= tol * LARGE:
            return 0.0
        at = self._certifier.evaluation(found)
        rows = where(at.rows.excess[: form.linear_rows] > tol * LARGE)
        allowed = tol * sizes_without_offsets(self._view, at, rows).clip(LARGE, largest)
        return form.ranks.max(float((_violations(at, rows) / allowed).max(initial=0.0)))

    def second_attempts(self, best: Callable[[], Assessment]) -> Iterator[Point]:
        """Solve again with the best point as the origin, and once more if that helped."""
        first = best()
        yield from self._attempt(first, 0.0)
        if best() is not first and best().error < max(first.error / 10, self._certifier.tol):
            yield from self._attempt(best(), 0.0)
        # Totals that were rounded leave the rows no common point, and the multipliers no limit.
        yield from self._attempt(best(), _FORGIVEN)

    def _attempt(self, found: Assessment, share: float) -> Iterator[Point]:
        """Rows that the point misses only by rounding, or by this `share` of `tol`, give way."""
        view, form, ranks = self._view, self._view.form, self._view.form.ranks
        x, at = found.point.x, self._certifier.evaluation(found)
        if ranks.max(float(np.abs(x).max(initial=0.0))) > HUGE:  # it has diverged
            return
        rows = where(~view.matrices.is_shared[: form.linear_rows])
        violations = _violations(at, rows)
        allowed = self._certifier.tol * sizes_without_offsets(view, at, rows)
        if share and not ranks.any(
            bool(((violations > 0) & (violations <= share * allowed)).any())
        ):
            return
        forgiven, centre = np.zeros(form.rows, np.bool_), x.copy()
        forgiven[rows] = violations <= share * allowed
        if form.defines is not None:  # presolve knows the terms by their constants
            centre[form.defines[form.defines >= 0]] = 0.0
        result = self._solve(met_at(centred(form, centre), x - centre, forgiven))
        yield Point(centre + result.x, result.multipliers, result.bound_multipliers)
        # Where squares fit exactly, the multipliers are nothing but rounding.
        yield form.origin()._replace(x=centre + result.x)

    def with_tight_bound(self, found: Assessment) -> Assessment:
        return self._certifier.tightened(found)


def _violations(at: Evaluation, rows: Index) -> Vector:
    """Return what rounding cannot explain. The excess holds the rounding once already."""
    violations: Vector = at.rows.excess[rows] - 3 * at.rows.rounding[rows]
    return violations
