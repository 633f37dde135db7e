"""Check multipliers as a proof of infeasibility.

They combine the rows into one that no point of the box meets: with a zero objective, their lower
bound is positive. A column without the bound that its gradient asks for must cancel instead.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from dualdecomp.certificate.bound import best_bound, lower_bound
from dualdecomp.certificate.box import Box
from dualdecomp.certificate.evaluation import CANCELLATION, Evaluation, admissible, evaluate
from dualdecomp.certificate.polish import (
    CLEAR,
    EXACTLY,
    NEARLY,
    NOISE_LEVELS,
    least_change,
    tolerance,
)
from dualdecomp.certificate.scales import column_scales
from dualdecomp.certificate.view import Matrices, View
from dualdecomp.form import Cone, Form, Point
from dualdecomp.runtime.arrays import HUGE, Index, Mask, Vector, canonical, dot, where

#: Rows that miss each other by less than this share of their size differ only by rounded data.
_NARROWEST = 1e-9
_FADED = 1e-7  #: a free column's gradient below this share of the largest column's terms has faded


class Farkas(NamedTuple):
    y: Vector
    z: Vector
    proved: bool  #: else Gᵀy + z vanishes only to a tolerance, in columns with loose bounds or none


def without_objective(form: Form) -> View:
    """View the form's constraints alone."""
    zero = np.zeros(form.columns)
    form = replace(form, H=canonical(form.H.shape), q=zero, constant=0.0)
    return View.of(form, Matrices(form, zero))


def crossed_bounds(view: View) -> Farkas | None:
    """Look for a column whose bounds and one-entry rows exclude each other."""
    form, (lower, upper) = view.form, view.box
    crossed = lower - upper > _NARROWEST * CANCELLATION * np.maximum(np.abs(lower), np.abs(upper))
    if crossed.any():
        crossed &= lower - upper > _NARROWEST * np.minimum(column_scales(view), 1.0)
    if not form.ranks.any(bool(crossed.any())):
        return None
    y, z, pull = np.zeros(form.rows), np.zeros(form.columns), np.zeros(form.columns)
    pull[where(crossed)[:1]] = 1.0
    _charge_bounds(view, pull, y, z)
    _charge_bounds(view, -pull, y, z)
    return Farkas(y, z, proved=True)


def check_farkas(view: View, y: Vector, width: Vector) -> Farkas | None:
    """Return a certificate made of as few of the multipliers `y` as will do, or None."""
    ranks = view.form.ranks
    y = _evaluate(view, np.where(view.matrices.is_bound, 0.0, y)).point.y
    weight = np.abs(y) * width
    if not 0 < (top := ranks.max(float(weight.max(initial=0.0)))) < np.inf:
        return None
    tried = 0.0
    for noise in NOISE_LEVELS:
        kept = weight > noise * top
        count = ranks.sum(float(kept.sum()))
        if count > tried and (found := _verify(view, _evaluate(view, y * kept / top), width)):
            return found
        tried = count
    return None


def worst_row(view: View, x: Vector, width: Vector) -> Vector:
    """Return multipliers for the linear row that x violates most, which may be a conflict alone."""
    form, y = view.form, np.zeros(view.form.rows)
    at = evaluate(view, admissible(view, Point(x, y + 1, np.zeros(form.columns))))
    linear = slice(form.linear_rows)
    violation = (at.rows.excess / width)[linear]
    if (worst := form.ranks.max(float(violation.max(initial=0.0)))) > 0:
        y[linear] = np.where(at.rows.residual[linear] > 0, 1.0, -1.0) * (violation == worst)
    return y / width


def _verify(view: View, rough: Evaluation, width: Vector) -> Farkas | None:
    """Let the unbounded columns cancel; failing that, also those whose bounds may be very loose."""
    form, unbounded = view.form, (view.box.lower <= -HUGE) | (view.box.upper >= HUGE)
    for loose in (unbounded, np.ones_like(unbounded)):
        if _shortfall(view, rough, width, loose, NEARLY) is None:
            continue
        at = _polish(view, rough, loose)
        if (cancelling := _shortfall(view, at, width, loose, tol := tolerance(form))) is None:
            continue
        proved = _is_proof(view, at)
        if proved or not form.ranks.any(_cancels_within_a_cone(form, at, cancelling, tol)):
            y, z = at.point.y.copy(), np.zeros(view.form.columns)
            _charge_bounds(view, np.where(cancelling, 0.0, -at.columns.gradient), y, z)
            return Farkas(y, z, proved)
    return _faded(view, rough, width, unbounded)


def _faded(view: View, at: Evaluation, width: Vector, unbounded: Mask) -> Farkas | None:
    """Accept a conflict that fades into noise along free columns, if implied bounds prove it."""
    gradient, _, _, size = at.columns
    top = view.form.ranks.max(float(size.max(initial=0.0)))
    blurred = at._replace(columns=at.columns._replace(size=np.where(unbounded, top, size)))
    cancelling = _shortfall(view, blurred, width, unbounded, _FADED)
    if cancelling is None or not _is_proof(view, at):
        return None
    y, z = at.point.y.copy(), np.zeros(view.form.columns)
    _charge_bounds(view, np.where(cancelling, 0.0, -gradient), y, z)
    return Farkas(y, z, proved=True)


def _is_proof(view: View, at: Evaluation) -> bool:
    """The implied box holds the cones' domains, so the linear rows may do without the cones."""
    form, box = view.form, view.implied(view.box)
    if best_bound(view, at, box, jointly=True)[0] > 0:
        return True
    if not form.ranks.any(form.cones.rows > 0):
        return False
    linear = _evaluate(view, at.point.y * (np.arange(form.rows) < form.linear_rows))
    return form.ranks.any((box.lower > box.upper).any()) or best_bound(view, linear, box)[0] > 0


def _cancels_within_a_cone(form: Form, at: Evaluation, cancelling: Mask, tol: float) -> bool:
    """Tell whether a column's gradient looks small only beside two entries of one cone.

    A host writes u² ≤ t as ‖(t - 1, 2u)‖ ≤ t + 1. There t may have to be as large as the data's
    square, and no tolerance on its gradient is safe. A column that is only ever under a norm may
    cancel as it would among linear rows.
    """
    if not form.cones.rows:
        return False
    starts = np.r_[np.arange(form.linear_rows), form.linear_rows + form.cones.start]
    pulls = csr_array((at.point.y, np.arange(form.rows), starts)) @ form.G
    size = abs(pulls).max(axis=0).toarray().ravel()
    gradient, cones = np.abs(at.columns.gradient), form.cones
    is_outer = np.repeat(cones.kind != Cone.SECOND_ORDER, np.diff(cones.start))
    is_outer[cones.start[:-1]] = True
    is_plain = gradient <= EXACTLY * at.columns.size
    is_plain[form.G[form.linear_rows + where(is_outer)].indices] = False
    return bool((cancelling & ~is_plain & (gradient > CLEAR * tol * size)).any())


def _shortfall(view: View, at: Evaluation, width: Vector, loose: Mask, tol: float) -> Mask | None:
    """Return the `loose` columns that cancel to within `tol`, if the rest show a clear conflict."""
    ranks, (gradient, _, _, size), (lower, upper) = view.form.ranks, at.columns, view.box
    cancelling = loose & (np.abs(gradient) <= tol * size)
    box = Box(np.where(cancelling, view.origin, lower), np.where(cancelling, view.origin, upper))
    margin, loss = lower_bound(view, at, box)
    weights = np.abs(at.point.y) * view.matrices.weight
    row_size = np.abs(at.rows.residual) + at.rows.size + np.minimum(width, 1.0)
    terms = ranks.sum(dot(weights, row_size) + np.abs(loss).sum())
    left = np.abs(gradient[cancelling]) / np.maximum(size[cancelling], 1e-300)
    doubt = CLEAR * ranks.max(float(left.max(initial=0.0))) if tol < NEARLY else 0.0
    if not margin > max(CANCELLATION * _NARROWEST, doubt) * terms:
        return None
    return cancelling if margin > _NARROWEST * _data_size(view, at, width) else None


def _data_size(view: View, at: Evaluation, width: Vector) -> float:
    """Weigh the limits in a conflict. Like the test for `optimal`, take offsets out of them."""
    y = at.point.y
    limit = np.abs(np.where((y < 0) & (view.limits.lower > -np.inf), *view.limits))
    size = np.minimum(limit, np.abs(at.rows.residual)) + np.minimum(width, 1.0)
    return view.form.ranks.sum(dot(np.abs(y) * view.matrices.weight, size))


def _polish(view: View, at: Evaluation, loose: Mask) -> Evaluation:
    form, y, (gradient, _, _, size) = view.form, at.point.y, at.columns
    chosen = loose & (size > 0) & (np.abs(gradient) <= NEARLY * size)
    scale, transpose = chosen / np.where(chosen, size, 1.0), form.G.T

    def adjoint(residual: Vector) -> Vector:
        product: Vector = form.G @ (scale * residual)
        product[form.shared] = form.ranks.sum_shared(product[form.shared])
        return y * product

    change = least_change(
        lambda change: scale * (transpose @ (y * change)),
        adjoint,
        -scale * gradient,
        lambda change: form.ranks.sum(dot(change, change * view.matrices.weight)),
        lambda residual: form.ranks.sum(dot(residual, residual)),
    )
    return _evaluate(view, y * (1 + change))


def _evaluate(view: View, y: Vector) -> Evaluation:
    return evaluate(view, admissible(view, Point(view.origin, y, np.zeros(view.form.columns))))


def _charge_bounds(view: View, pull: Vector, y: Vector, z: Vector) -> None:
    """Put each column's `pull` on the tightest of its bounds and one-entry rows on that side."""
    form = view.form
    rows: Index = where(view.matrices.is_bound)
    column, a = form.G.indices[form.G.indptr[rows]], form.G.data[form.G.indptr[rows]]
    side = np.sign(pull)
    limit = np.where(side[column] * a > 0, form.row_upper[rows], form.row_lower[rows]) / a
    limit = np.where(side[column] > 0, limit, -limit)
    own = np.where(side > 0, form.upper, -form.lower)
    order = np.lexsort((limit, column))
    tightest = order[np.unique(column[order], return_index=True)[1]]
    tightest = tightest[limit[tightest] < own[column[tightest]]]
    y[rows[tightest]] += pull[column[tightest]] / a[tightest]
    rest = pull.copy()
    rest[column[tightest]] = 0.0
    z += rest
