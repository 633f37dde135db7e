"""The rows and the gradient at a point, each sum with a bound on its own rounding.

Every operation errs by at most EPSILON / 2 times its result. So a sum's error is bounded by adding
up the magnitudes of its products and partial sums as it runs. Charging a whole EPSILON for each
also pays for the rounding of that bound, and for one or two operations that follow.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from dualdecomp.certificate.cones import measure_cones, move_into_duals
from dualdecomp.certificate.view import View
from dualdecomp.form import Point
from dualdecomp.form.ties import equalise, ties_of
from dualdecomp.runtime.arrays import EPSILON, Csr, Mask, Vector
from dualdecomp.runtime.compiled import kernel
from dualdecomp.runtime.threads import row_ranges, run_ranges, run_tasks

#: Taking out offsets or cancellation leaves a size at least this share of its largest term.
CANCELLATION = 1e-4
LARGE = 1e3  # a row's terms count beyond this only as far as its limit agrees


class RowSums(NamedTuple):
    residual: Vector  #: Gx minus the limit that the row's multiplier belongs to
    rounding: Vector  #: bounds the error of Gx
    excess: Vector  #: at least the violation; zero or less proves that the row holds
    size: Vector  #: of the row's terms
    slackness: float  #: this rank's Σ |multiplier × slack|


class ColumnSums(NamedTuple):
    gradient: Vector  #: ∇objective + Gᵀy, without the one-entry rows
    rounding: Vector  #: bounds the error of `gradient`
    residual: Vector  #: ∇objective + Gᵀy + z
    size: Vector  #: of the terms of `residual`


class Evaluation(NamedTuple):
    point: Point
    rows: RowSums
    columns: ColumnSums
    objective: float  #: this and the rest are summed over the ranks
    objective_rounding: float
    variation: float  #: how much of the objective is at stake, whatever its constant and offsets
    magnitude: float  #: Σ |∇objective × x|
    steepest: float  #: the largest term of ∇objective


def admissible(view: View, point: Point) -> Point:
    """Copy a point into the box, with multipliers of the allowed signs and in the dual cones."""
    form = view.form
    x, y, z = np.empty(form.columns), np.empty(form.rows), np.empty(form.columns)
    run_ranges(_clip, form.columns, point.x, form.lower, form.upper, x)
    run_ranges(_keep_signs, form.columns, point.z, form.lower, form.upper, form.columns, z)
    run_ranges(_keep_signs, form.rows, point.y, *view.limits, form.linear_rows, y)
    if form.shared.size:  # a bound needs one multiplier a row, however the ranks rounded theirs
        y[form.shared] = form.ranks.sum_shared(y[form.shared] * form.ranks.owns_shared)
    equalise(form, x)
    if form.cones.rows:
        move_into_duals(form.cones, y[form.linear_rows :])
    return Point(x, y, z)


def evaluate(view: View, point: Point) -> Evaluation:
    """Evaluate an `admissible` point, the rows beside the columns.

    Fresh memory costs as much as the arithmetic, so each side's second pass works in place.
    """
    form, matrices, (x, y, z) = view.form, view.matrices, point
    row_sums, column_sums = np.empty((4, form.rows)), np.zeros((4, form.columns))

    def compare(first: int, stop: int) -> float:
        return _compare(first, stop, *view.limits, y, matrices.weight, form.linear_rows, row_sums)

    def rows(first: int, stop: int) -> float:
        _multiply(first, stop, matrices.G, matrices.is_bound, x, view.origin, row_sums)
        return 0.0 if form.shared.size else compare(first, stop)

    columns = partial(_multiply_transposed, matrices.G, matrices.is_bound, y, column_sums)
    row_tasks = [partial(rows, *ends) for ends in matrices.row_ranges]
    _, *slackness = run_tasks(matrices.G.data.size, columns, *row_tasks)
    costs = matrices.H, form.q, x, view.origin, z, column_sums
    sums = _added_up(
        run_ranges(_differentiate, row_ranges(matrices.H.indptr), *costs), form.constant
    )
    if form.shared.size:  # only the calling thread talks to other ranks
        _sum_shared(view, row_sums)
        slackness = run_ranges(compare, form.rows)
    if form.cones.rows:
        slackness.append(_compare_cones(view, y, row_sums))
    compared = RowSums(row_sums[0], row_sums[1], row_sums[2], row_sums[3], sum(slackness))
    if form.ranks.size > 1:
        parts = np.array(sums)
        parts[1] += form.ranks.size * EPSILON * abs(parts[0])
        sums = form.ranks.sum(parts).tolist()
    return Evaluation(point, compared, ColumnSums(*column_sums), *sums)


def _added_up(parts: list[tuple[float, ...]], constant: float) -> list[float]:
    """Return the scalars of `Evaluation` from those of each part of the columns."""
    costs, runnings, variations, magnitudes, steepests = zip(*parts, strict=True)
    objective, running = costs[0], sum(runnings)
    for term in (*costs[1:], constant):
        running += abs(objective + term) if objective else 0.0
        objective += term
    return [objective, EPSILON * running, sum(variations), sum(magnitudes), max(steepests)]


def _compare_cones(view: View, y: Vector, row_sums: Vector) -> float:
    form, linear = view.form, view.form.linear_rows
    residual, rounding, excess, size = row_sums[:, linear:]
    residual -= form.row_upper[linear:]
    rounding += 2 * EPSILON * np.abs(residual)
    np.maximum(size, np.abs(residual), out=size)
    return measure_cones(form.cones, -residual, rounding, y[linear:], size, excess)


def _sum_shared(view: View, row_sums: Vector) -> None:
    form, shared = view.form, view.form.shared
    parts, limits = row_sums[:, shared], np.abs([form.row_lower[shared], form.row_upper[shared]])
    limit = np.where(limits < np.inf, limits, 0.0).max(axis=0)
    parts[1] += form.ranks.size * EPSILON * (np.abs(parts[0]) + limit)
    parts[2] = 0.0
    row_sums[:, shared] = form.ranks.sum_shared(parts)
    if form.tied:  # a tie is one subtraction, so equal copies are proved to meet it
        row_sums[1, ties_of(form)] = EPSILON * np.abs(row_sums[0, ties_of(form)])


@kernel
def _clip(first: int, stop: int, x: Vector, lower: Vector, upper: Vector, out: Vector) -> None:
    for j in range(np.uint64(first), np.uint64(stop)):
        out[j] = min(max(x[j] if abs(x[j]) < np.inf else 0.0, lower[j]), upper[j])


@kernel
def _keep_signs(
    first: int, stop: int, y: Vector, lower: Vector, upper: Vector, signed: int, out: Vector
) -> None:
    for i in range(np.uint64(first), np.uint64(stop)):
        least = 0.0 if (i < signed) & (lower[i] == -np.inf) else -np.inf
        most = 0.0 if (i < signed) & (upper[i] == np.inf) else np.inf
        out[i] = min(max(y[i] if abs(y[i]) < np.inf else 0.0, least), most)


@kernel
def _multiply(
    first: int, stop: int, G: Csr, is_bound: Mask, x: Vector, origin: Vector, row_sums: Vector
) -> None:
    activity, rounding, size = row_sums[0], row_sums[1], row_sums[3]
    for i in range(np.uint64(first), np.uint64(stop)):
        total = running = largest = shifted_total = shifted_largest = 0.0
        if is_bound[i]:
            j, a = G.indices[G.indptr[i]], G.data[G.indptr[i]]
            total, shifted_total = a * x[j], a * (x[j] - origin[j])
            running = 0.0 if abs(a) == 1 else abs(total)
        else:
            for p in range(G.indptr[i], G.indptr[i + np.uint64(1)]):
                j, a = G.indices[p], G.data[p]
                term, shifted = a * x[j], a * (x[j] - origin[j])
                total += term
                running += abs(term) + abs(total)
                largest = max(largest, abs(term))
                shifted_total += shifted
                shifted_largest = max(shifted_largest, abs(shifted))
        activity[i], rounding[i] = total, EPSILON * running
        plain = max(largest, abs(total))
        size[i] = min(plain, max(shifted_largest, abs(shifted_total), CANCELLATION * plain))


@kernel
def _multiply_transposed(G: Csr, is_bound: Mask, y: Vector, column_sums: Vector) -> None:
    """Form Gᵀy, with the one-entry rows' part apart."""
    total, running = column_sums[0], column_sums[1]
    from_bounds, largest = column_sums[2], column_sums[3]
    for i in range(y.size):
        multiplier = y[i]
        if is_bound[i]:
            j, term = G.indices[G.indptr[i]], G.data[G.indptr[i]] * multiplier
            from_bounds[j] += term
            largest[j] = max(largest[j], abs(term))
        elif multiplier != 0:
            for p in range(G.indptr[i], G.indptr[i + 1]):
                j, term = G.indices[p], G.data[p] * multiplier
                total[j] += term
                running[j] += abs(term) + abs(total[j])
                largest[j] = max(largest[j], abs(term))


@kernel
def _compare(
    first: int,
    stop: int,
    lower: Vector,
    upper: Vector,
    y: Vector,
    weight: Vector,
    linear: int,
    row_sums: Vector,
) -> float:
    """Turn the linear rows' Gx into residuals and excesses, and return complementarity."""
    residual, rounding, excess, size = row_sums[0], row_sums[1], row_sums[2], row_sums[3]
    slackness = 0.0
    for i in range(np.uint64(first), np.uint64(min(stop, linear))):
        above, below = residual[i] - upper[i], lower[i] - residual[i]
        residual[i] = (above if y[i] > 0 else 0.0) - (below if y[i] < 0 else 0.0)
        outside = max(above, below)
        excess[i] = max(outside * (1 + 2 * EPSILON), outside * (1 - 2 * EPSILON)) + rounding[i]
        if size[i] > LARGE:
            limit = abs(upper[i] if above > below else lower[i])
            if limit > 0:  # columns that drift far away must not dwarf the limit
                size[i] = min(size[i], max(10 * limit, LARGE, size[i] / LARGE**2))
        slackness += weight[i] * max(-y[i] * residual[i], 0.0)
    return slackness


@kernel
def _differentiate(
    first: int,
    stop: int,
    H: Csr,
    q: Vector,
    x: Vector,
    origin: Vector,
    z: Vector,
    column_sums: Vector,
) -> tuple[float, ...]:
    """Turn the sums over the rows into `ColumnSums`, and return these columns' scalars."""
    gradient, rounding = column_sums[0], column_sums[1]
    residual, size = column_sums[2], column_sums[3]
    objective = objective_running = variation = magnitude = steepest = 0.0
    for j in range(np.uint64(first), np.uint64(stop)):
        curved = running = diagonal = 0.0
        largest = abs(q[j])
        for p in range(H.indptr[j], H.indptr[j + np.uint64(1)]):
            term = H.data[p] * x[H.indices[p]]
            curved += term
            running += abs(term) + abs(curved)
            largest = max(largest, abs(term))
            if H.indices[p] == j:
                diagonal = H.data[p]
        own, cost = curved + q[j], x[j] * (curved / 2 + q[j])
        objective += cost
        objective_running += abs(x[j]) * running / 2 + 2 * abs(cost) + abs(objective)
        gradient[j] += own
        rounding[j] = EPSILON * (running + abs(own) + rounding[j] + abs(gradient[j]))
        residual[j] += gradient[j] + z[j]
        size[j] = max(abs(own), size[j], CANCELLATION * largest)
        if largest > 0:  # multipliers that grow without end must not drown the objective
            size[j] = min(size[j], largest / CANCELLATION)
        steepest = max(steepest, largest)
        reach = abs(x[j] - origin[j])
        if diagonal > 0:
            reach = min(reach, abs(own) / diagonal)
        variation += abs(own) * reach
        magnitude += abs(own * x[j])
    return objective, objective_running, variation, magnitude, steepest
