"""Find a tight bound at an optimum whose own multipliers give a weak one, or none."""

import numpy as np

from dualdecomp.certificate.bound import lower_bound
from dualdecomp.certificate.box import Box
from dualdecomp.certificate.evaluation import Evaluation, admissible, evaluate
from dualdecomp.certificate.projection import MARGIN, Needs, projected
from dualdecomp.certificate.scales import column_scales, row_scales
from dualdecomp.certificate.transfer import level_columns
from dualdecomp.certificate.view import View
from dualdecomp.form.twins import Twins, find_twins
from dualdecomp.linalg.sparse import row_lengths, submatrix
from dualdecomp.runtime.arrays import Mask, Vector, where
from dualdecomp.runtime.serial_blas import serial_blas

#: A side is as good as open if the way there, at a gradient's own size, costs this many objectives.
_FAR = 10.0
_FLAT = 1e-6  # a curvature is as good as none if the same costs more than its inverse
_LEAST_WORK, _WORK_PER_ENTRY = 2e8, 2e3  # nanoseconds that one factorisation may take


@np.errstate(all="ignore")
def tight_bound(view: View, at: Evaluation, box: Box, stake: float, enough: float) -> float:
    """Bound the objective over the feasible points in `box`. Shared rows keep their prices.

    `stake` is the objective's size. The search ends at a bound of `enough`.
    """
    m, is_endless = view.matrices.convexity, box.upper - box.lower == np.inf
    if view.form.ranks.any((is_endless & (m < 0)).any()):
        return -np.inf
    needs, most_work = _needs(view, at, box, stake), _LEAST_WORK + _WORK_PER_ENTRY * view.form.size
    if twins := _opposed_twins(view, needs):
        needs.is_level[twins.leader], needs.is_level[twins.follower] = True, False
        needs.sign[twins.follower] = 0.0
    with serial_blas():
        proposal = projected(view, at, needs, most_work)
        if view.form.ranks.all(proposal is None):
            return -np.inf
        y, is_level = proposal or (at.point.y, needs.is_level)
        moved = evaluate(view, admissible(view, at.point._replace(y=y)))
        best, loss = lower_bound(view, moved, box)
        if best >= enough:
            return best
        is_costly = (is_endless & (m <= 0)) | (loss > 100 * MARGIN * stake)
        chosen = (is_level & is_costly) | (loss == np.inf)
        if twins:
            chosen[twins.follower] = False
        given = chosen, needs.sign != 0, needs.row_unit, most_work
        for levelled in level_columns(view, moved, *given):
            if twins:
                _level_followers(twins, *levelled.columns[:2])
            if (best := max(best, lower_bound(view, levelled, box)[0])) >= enough:
                break
    return best


def _needs(view: View, at: Evaluation, box: Box, stake: float) -> Needs:
    """A multiplier that vanishes is sized by its row's share of the objective."""
    form, m, x = view.form, view.matrices.convexity, at.point.x
    span = np.maximum(at.rows.size, row_scales(view, column_scales(view)))
    span += np.minimum(np.abs(at.rows.excess), 1e30)
    row_unit = np.maximum(np.abs(at.point.y), stake / (form.rows + 1) / span)
    terms = (row_unit * view.matrices.is_local).repeat(row_lengths(form.G))
    unit = np.maximum(np.abs(form.q), np.abs(at.columns.gradient))
    np.maximum.at(unit, form.G.indices, terms * view.matrices.magnitudes.data)
    unit[unit == 0] = 1.0
    far = np.where(m * stake < _FLAT * unit**2, _FAR * stake / unit, np.inf)
    above, below = box.upper - x > far, x - box.lower > far
    return Needs(above.astype(np.float64) - below, above & below, row_unit, unit)


def _opposed_twins(view: View, needs: Needs) -> Twins | None:
    """Find the exact twins that can grow together, and so allow each other no margin."""
    form, sign = view.form, needs.sign
    is_open: Mask = ((sign != 0) | needs.is_level) & (row_lengths(form.H) == 0)
    rows = form.changed(G=submatrix(form.G, where(view.matrices.is_local)))
    if (twins := find_twins(rows, is_open)) is None:
        return None
    follower, leader, ratio, is_exact = twins
    is_opposed = is_exact & (sign[follower] * sign[leader] * ratio <= 0)
    kept = is_exact & (np.bincount(leader, is_opposed, form.columns) > 0)[leader]
    if not kept.any():
        return None
    return Twins(follower[kept], leader[kept], ratio[kept], is_exact[kept])


def _level_followers(twins: Twins, gradient: Vector, rounding: Vector) -> None:
    """Whatever multipliers level a column, they level its exact multiples."""
    level = twins.follower[(np.abs(gradient) + rounding)[twins.leader] == 0]
    gradient[level] = rounding[level] = 0.0
