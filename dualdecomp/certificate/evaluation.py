"""The rows and the gradient at a point, each sum with a bound on its own rounding.

Every operation errs by at most EPSILON / 2 times its result. So a sum's error is bounded by adding
up the magnitudes of its products and partial sums as it runs. Charging a whole EPSILON for each
also pays for the rounding of that bound, and for one or two operations that follow.
"""

from typing import NamedTuple

import numpy as np

from dualdecomp.arrays import EPSILON, Csr, Mask, Vector
from dualdecomp.certificate.cones import measure_cones, move_into_duals
from dualdecomp.certificate.view import View
from dualdecomp.compiled import kernel
from dualdecomp.form import Point

#: Taking out offsets or cancellation leaves a size at least this share of its largest term.
CANCELLATION = 1e-4


class Rows(NamedTuple):
    residual: Vector  #: Gx minus the limit that the row's multiplier prices
    rounding: Vector  #: bounds the error of Gx
    excess: Vector  #: at least the violation; zero or less proves that the row holds
    size: Vector  #: of the row's terms
    slackness: float  #: this rank's Σ |multiplier × slack|


class Columns(NamedTuple):
    slope: Vector  #: ∇objective + Gᵀy, without the one-entry rows
    rounding: Vector  #: bounds the error of `slope`
    residual: Vector  #: ∇objective + Gᵀy + z
    size: Vector  #: of the terms of `residual`


class Evaluation(NamedTuple):
    point: Point
    rows: Rows
    columns: Columns
    objective: float  #: this and the rest are summed over the ranks
    objective_rounding: float
    variation: float  #: how much of the objective is at stake, whatever its constant and offsets
    magnitude: float  #: Σ |∇objective × x|


def admissible(view: View, point: Point) -> Point:
    """Copy a point into the box, with multipliers of the allowed signs and in the dual cones."""
    form = view.form
    x, y, z = np.empty(form.columns), np.empty(form.rows), np.empty(form.columns)
    _clip(point.x, form.lower, form.upper, x)
    _keep_signs(point.z, form.lower, form.upper, form.columns, z)
    _keep_signs(point.y, *view.limits, form.linear_rows, y)
    if form.cones.rows:
        move_into_duals(form.cones, y[form.linear_rows :])
    return Point(x, y, z)


def evaluate(view: View, point: Point) -> Evaluation:
    """Evaluate an `admissible` point, in one pass over each matrix."""
    form, matrices = view.form, view.matrices
    activity, rounding, size = np.empty(form.rows), np.empty(form.rows), np.empty(form.rows)
    pulls = np.zeros((form.columns, 4))
    _multiply(
        matrices.G,
        matrices.is_bound,
        point.x,
        view.origin,
        point.y,
        activity,
        rounding,
        size,
        pulls,
    )
    if form.shared.size:
        _sum_shared(view, activity, rounding, size)
    columns = Columns(*(np.empty(form.columns) for _ in Columns._fields))
    sums = np.empty(4)
    _differentiate(
        matrices.H, form.q, form.constant, point.x, view.origin, point.z, pulls, *columns, sums
    )
    if form.ranks.size > 1:
        sums[1] += form.ranks.size * EPSILON * abs(sums[0])
        sums = form.ranks.sum(sums)
    rows = _compare_rows(view, point.y, activity, rounding, size)
    return Evaluation(point, rows, columns, *sums.tolist())


def _sum_shared(view: View, activity: Vector, rounding: Vector, size: Vector) -> None:
    form, shared = view.form, view.form.shared
    limits = np.abs([form.row_lower[shared], form.row_upper[shared]])
    parts = np.abs(activity[shared]) + np.where(limits < np.inf, limits, 0.0).max(axis=0)
    rounding[shared] += form.ranks.size * EPSILON * parts
    total = form.ranks.sum(np.concatenate([activity[shared], rounding[shared], size[shared]]))
    activity[shared], rounding[shared], size[shared] = total.reshape(3, -1)


def _compare_rows(view: View, y: Vector, activity: Vector, rounding: Vector, size: Vector) -> Rows:
    form, linear = view.form, view.form.linear_rows
    residual, excess = np.empty(form.rows), np.empty(form.rows)
    weight = view.matrices.weight
    slackness = _compare(activity, rounding, *view.limits, y, weight, linear, residual, excess)
    if form.cones.rows:
        slack = -residual[linear:]
        rounding[linear:] += 2 * EPSILON * np.abs(slack)
        size[linear:] = np.maximum(size[linear:], np.abs(slack))
        slackness += measure_cones(
            form.cones, slack, rounding[linear:], y[linear:], size[linear:], excess[linear:]
        )
    return Rows(residual, rounding, excess, size, slackness)


@kernel
def _clip(x: Vector, lower: Vector, upper: Vector, out: Vector) -> None:
    for j in range(x.size):
        out[j] = min(max(x[j] if abs(x[j]) < np.inf else 0.0, lower[j]), upper[j])


@kernel
def _keep_signs(y: Vector, lower: Vector, upper: Vector, signed: int, out: Vector) -> None:
    for i in range(y.size):
        has_limit = i >= signed or (upper[i] < np.inf if y[i] > 0 else lower[i] > -np.inf)
        out[i] = y[i] if has_limit and abs(y[i]) < np.inf else 0.0


@kernel
def _multiply(
    G: Csr,
    is_bound: Mask,
    x: Vector,
    origin: Vector,
    y: Vector,
    activity: Vector,
    rounding: Vector,
    size: Vector,
    pulls: Vector,
) -> None:
    """Form Gx and Gᵀy.

    A column's `pulls` are its sum over the proper rows, that sum's running magnitude, its largest
    term, and its sum over the one-entry rows.
    """
    for i in range(y.size):
        total = running = largest = shifted_total = shifted_largest = 0.0
        price, bound = y[i], is_bound[i]
        for p in range(G.indptr[i], G.indptr[i + 1]):
            j, a = G.indices[p], G.data[p]
            term, shifted = a * x[j], a * (x[j] - origin[j])
            total += term
            running += abs(term) + abs(total)
            largest = max(largest, abs(term))
            shifted_total += shifted
            shifted_largest = max(shifted_largest, abs(shifted))
            if price != 0:
                pull = a * price
                pulls[j, 2] = max(pulls[j, 2], abs(pull))
                if bound:
                    pulls[j, 3] += pull
                else:
                    pulls[j, 0] += pull
                    pulls[j, 1] += abs(pull) + abs(pulls[j, 0])
        if bound:
            running = 0.0 if abs(G.data[G.indptr[i]]) == 1 else largest
        activity[i], rounding[i] = total, EPSILON * running
        plain = max(largest, abs(total))
        size[i] = min(plain, max(shifted_largest, abs(shifted_total), CANCELLATION * plain))


@kernel
def _compare(
    activity: Vector,
    rounding: Vector,
    lower: Vector,
    upper: Vector,
    y: Vector,
    weight: Vector,
    linear: int,
    residual: Vector,
    excess: Vector,
) -> float:
    slackness = 0.0
    for i in range(linear):
        above, below = activity[i] - upper[i], lower[i] - activity[i]
        residual[i] = above if y[i] > 0 else -below if y[i] < 0 else 0.0
        outside = max(above, below)
        excess[i] = outside * (1 + 2 * EPSILON if outside > 0 else 1 - 2 * EPSILON) + rounding[i]
        slackness += weight[i] * max(-y[i] * residual[i], 0.0)
    for i in range(linear, y.size):
        residual[i] = activity[i] - upper[i]
    return slackness


@kernel
def _differentiate(
    H: Csr,
    q: Vector,
    constant: float,
    x: Vector,
    origin: Vector,
    z: Vector,
    pulls: Vector,
    slope: Vector,
    rounding: Vector,
    residual: Vector,
    size: Vector,
    sums: Vector,
) -> None:
    objective = objective_running = variation = magnitude = 0.0
    for j in range(x.size):
        curved = running = diagonal = 0.0
        largest = abs(q[j])
        for p in range(H.indptr[j], H.indptr[j + 1]):
            term = H.data[p] * x[H.indices[p]]
            curved += term
            running += abs(term) + abs(curved)
            largest = max(largest, abs(term))
            if H.indices[p] == j:
                diagonal = H.data[p]
        gradient, cost = curved + q[j], x[j] * (curved / 2 + q[j])
        objective += cost
        objective_running += abs(x[j]) * running / 2 + 2 * abs(cost) + abs(objective)
        slope[j] = gradient + pulls[j, 0]
        rounding[j] = EPSILON * (running + abs(gradient) + pulls[j, 1] + abs(slope[j]))
        residual[j] = slope[j] + pulls[j, 3] + z[j]
        size[j] = max(abs(gradient), pulls[j, 2], CANCELLATION * largest)
        reach = abs(x[j] - origin[j])
        if diagonal > 0:
            reach = min(reach, abs(gradient) / diagonal)
        variation += abs(gradient) * reach
        magnitude += abs(gradient * x[j])
    if objective != 0:
        objective_running += abs(objective + constant)
    sums[0], sums[1] = objective + constant, EPSILON * objective_running
    sums[2], sums[3] = variation, magnitude
