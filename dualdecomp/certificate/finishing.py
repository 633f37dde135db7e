"""The costly ways to a better answer, for when the methods have done what they can."""

from collections.abc import Callable, Iterator

import numpy as np

from dualdecomp.certificate.centring import centred, met_at, sizes_without_offsets
from dualdecomp.certificate.certifier import Assessment, Certifier
from dualdecomp.certificate.evaluation import LARGE, Evaluation, evaluate
from dualdecomp.form import Form, Point
from dualdecomp.result import Result
from dualdecomp.runtime.arrays import HUGE, Vector

#: The share of the tolerance by which each attempt may miss a row. The last one is for totals that
#: were rounded: they leave the rows no common point, and the multipliers then grow without end.
_FORGIVEN = (0.0, 0.0, 0.01)
_COARSEST = 1e5  # the size beyond which a row is worth a second attempt


class Finishing:
    def __init__(self, certifier: Certifier, solve: Callable[[Form], Result]) -> None:
        self._certifier, self._view, self._solve = certifier, certifier.given, solve

    def is_coarse(self, found: Assessment) -> bool:
        """Tell whether a row is missed by so much that it may hide a decision, however large."""
        return self._misses(found, _COARSEST)

    def hides_offset(self, found: Assessment) -> bool:
        """Tell whether a violation is small only beside terms that cancel."""
        return self._misses(found, np.inf)

    def _misses(self, found: Assessment, largest: float) -> bool:
        view, tol = self._view, self._certifier.tol
        if found.certificate.violation <= tol * LARGE:
            return False
        at = evaluate(view, found.point)
        size = sizes_without_offsets(view, at).clip(LARGE, largest)
        is_missed = _violations(at) > tol * size
        return view.form.ranks.any(bool(is_missed[: view.form.linear_rows].any()))

    def second_attempts(self, best: Callable[[], Assessment]) -> Iterator[Point]:
        """Solve again from the best point as the origin, for as long as that is another problem."""
        view, form, ranks = self._view, self._view.form, self._view.form.ranks
        last: tuple[Assessment, float] | None = None
        for share in _FORGIVEN:
            found = best()
            at, centre = evaluate(view, found.point), found.point.x.copy()
            if ranks.max(float(np.abs(centre).max(initial=0.0))) > HUGE:  # it has diverged
                return
            allowed = share * self._certifier.tol * sizes_without_offsets(view, at)
            forgiven = (_violations(at) <= allowed) & ~view.matrices.is_shared
            forgiven[form.linear_rows :] = False
            count = ranks.sum(float(forgiven.sum()))
            if last and last[0] is found and last[1] == count:
                continue
            last = found, count
            if form.defines is not None:  # presolve knows the terms by their constants
                centre[form.defines[form.defines >= 0]] = 0.0
            result = self._solve(met_at(centred(form, centre), found.point.x - centre, forgiven))
            yield Point(centre + result.x, result.multipliers, result.bound_multipliers)
            # Where squares fit exactly, the multipliers are nothing but rounding.
            yield form.origin()._replace(x=centre + result.x)

    def with_tight_bound(self, found: Assessment) -> Assessment:
        return self._certifier.tightened(found)


def _violations(at: Evaluation) -> Vector:
    """Return what rounding cannot explain. The excess holds the rounding once already."""
    return at.rows.excess - 3 * at.rows.rounding
