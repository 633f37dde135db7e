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
    steepest: float  #: the largest term of ∇objective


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
    """Evaluate an `admissible` point, in one pass over each matrix.

    Fresh memory costs as much as the arithmetic, so the later passes work in place.
    """
    form, matrices, (x, y, z) = view.form, view.matrices, point
    row_sums, column_sums = np.empty((4, form.rows)), np.zeros((4, form.columns))
    _multiply(matrices.G, matrices.is_bound, x, view.origin, y, row_sums, column_sums)
    sums = _differentiate(matrices.H, form.q, form.constant, x, view.origin, z, column_sums)
    if form.ranks.size > 1:
        parts = np.array(sums)
        parts[1] += form.ranks.size * EPSILON * abs(parts[0])
        sums = form.ranks.sum(parts).tolist()
    return Evaluation(point, _compare_rows(view, y, row_sums), Columns(*column_sums), *sums)


def _compare_rows(view: View, y: Vector, row_sums: Vector) -> Rows:
    form, linear = view.form, view.form.linear_rows
    if form.shared.size:
        _sum_shared(view, row_sums)
    slackness = _compare(*view.limits, y, view.matrices.weight, linear, row_sums)
    if form.cones.rows:
        residual, rounding, excess, size = row_sums[:, linear:]
        rounding += 2 * EPSILON * np.abs(residual)
        np.maximum(size, np.abs(residual), out=size)
        slackness += measure_cones(form.cones, -residual, rounding, y[linear:], size, excess)
    return Rows(row_sums[0], row_sums[1], row_sums[2], row_sums[3], slackness)


def _sum_shared(view: View, row_sums: Vector) -> None:
    form, shared = view.form, view.form.shared
    parts, limits = row_sums[:, shared], np.abs([form.row_lower[shared], form.row_upper[shared]])
    limit = np.where(limits < np.inf, limits, 0.0).max(axis=0)
    parts[1] += form.ranks.size * EPSILON * (np.abs(parts[0]) + limit)
    parts[2] = 0.0
    row_sums[:, shared] = form.ranks.sum_shared(parts)


@kernel
def _clip(x: Vector, lower: Vector, upper: Vector, out: Vector) -> None:
    for j in range(x.size):
        out[j] = min(max(x[j] if abs(x[j]) < np.inf else 0.0, lower[j]), upper[j])


@kernel
def _keep_signs(y: Vector, lower: Vector, upper: Vector, signed: int, out: Vector) -> None:
    for i in range(y.size):
        least = 0.0 if (i < signed) & (lower[i] == -np.inf) else -np.inf
        most = 0.0 if (i < signed) & (upper[i] == np.inf) else np.inf
        out[i] = min(max(y[i] if abs(y[i]) < np.inf else 0.0, least), most)


@kernel
def _multiply(
    G: Csr,
    is_bound: Mask,
    x: Vector,
    origin: Vector,
    y: Vector,
    row_sums: Vector,
    column_sums: Vector,
) -> None:
    """Form Gx and Gᵀy, with the one-entry rows' part of Gᵀy apart."""
    activity, rounding, size = row_sums[0], row_sums[1], row_sums[3]
    pull, pull_running, bound_pull, largest_pull = (
        column_sums[0],
        column_sums[1],
        column_sums[2],
        column_sums[3],
    )
    for i in range(y.size):
        first, stop, price = G.indptr[i], G.indptr[i + 1], y[i]
        total = running = largest = shifted_total = shifted_largest = 0.0
        if is_bound[i]:
            j, a = G.indices[first], G.data[first]
            total, shifted_total = a * x[j], a * (x[j] - origin[j])
            running = 0.0 if abs(a) == 1 else abs(total)
            bound_pull[j] += a * price
            largest_pull[j] = max(largest_pull[j], abs(a * price))
        else:
            for p in range(first, stop):
                j, a = G.indices[p], G.data[p]
                term, shifted = a * x[j], a * (x[j] - origin[j])
                total += term
                running += abs(term) + abs(total)
                largest = max(largest, abs(term))
                shifted_total += shifted
                shifted_largest = max(shifted_largest, abs(shifted))
                if price != 0:
                    pull[j] += a * price
                    pull_running[j] += abs(a * price) + abs(pull[j])
                    largest_pull[j] = max(largest_pull[j], abs(a * price))
        activity[i], rounding[i] = total, EPSILON * running
        plain = max(largest, abs(total))
        size[i] = min(plain, max(shifted_largest, abs(shifted_total), CANCELLATION * plain))


@kernel
def _compare(
    lower: Vector, upper: Vector, y: Vector, weight: Vector, linear: int, row_sums: Vector
) -> float:
    """Turn Gx into `Rows.residual`, fill in the linear rows' excess, and return their slackness."""
    residual, rounding, excess = row_sums[0], row_sums[1], row_sums[2]
    slackness = 0.0
    for i in range(linear):
        above, below = residual[i] - upper[i], lower[i] - residual[i]
        residual[i] = (above if y[i] > 0 else 0.0) - (below if y[i] < 0 else 0.0)
        outside = max(above, below)
        excess[i] = max(outside * (1 + 2 * EPSILON), outside * (1 - 2 * EPSILON)) + rounding[i]
        slackness += weight[i] * max(-y[i] * residual[i], 0.0)
    for i in range(linear, y.size):
        residual[i] -= upper[i]
    return slackness


@kernel
def _differentiate(
    H: Csr, q: Vector, constant: float, x: Vector, origin: Vector, z: Vector, column_sums: Vector
) -> tuple[float, float, float, float, float]:
    """Turn the sums over the rows into `Columns`, and return the scalars of `Evaluation`."""
    slope, rounding, residual, size = column_sums[0], column_sums[1], column_sums[2], column_sums[3]
    objective = objective_running = variation = magnitude = steepest = 0.0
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
        slope[j] += gradient
        rounding[j] = EPSILON * (running + abs(gradient) + rounding[j] + abs(slope[j]))
        residual[j] += slope[j] + z[j]
        size[j] = max(abs(gradient), size[j], CANCELLATION * largest)
        if largest > 0:  # multipliers that grow without end must not drown the objective
            size[j] = min(size[j], largest / CANCELLATION)
        steepest = max(steepest, largest)
        reach = abs(x[j] - origin[j])
        if diagonal > 0:
            reach = min(reach, abs(gradient) / diagonal)
        variation += abs(gradient) * reach
        magnitude += abs(gradient * x[j])
    if objective != 0:
        objective_running += abs(objective + constant)
    return objective + constant, EPSILON * objective_running, variation, magnitude, steepest
