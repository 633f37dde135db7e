"""The test for `optimal`: rows, dual residual and gap, each relative to its own size.

A size that vanishes at the optimum gets a floor from the data's `column_scales`. The floors have
ceilings, so that a loose bound cannot excuse a real error; none has a constant beneath it.
"""

from collections.abc import Callable

import numpy as np

from dualdecomp.certificate.evaluation import CANCELLATION, Evaluation
from dualdecomp.certificate.feasibility import rounding_of_auxiliaries
from dualdecomp.certificate.scales import column_scales, row_scales
from dualdecomp.certificate.view import View
from dualdecomp.runtime.arrays import EPSILON, HUGE, Csr, Vector, dot
from dualdecomp.runtime.compiled import kernel
from dualdecomp.runtime.lazy import lazy
from dualdecomp.runtime.threads import run_ranges, run_slices

_ROW_SHARE, _ROW_CEILING = 0.1, 1.0
_COST_SHARE, _COST_CEILING = 0.01, 0.03
#: A gap is not measured against less than this share of the terms that cancel in it.
_RESOLUTION = 1e-7
#: A proven gap this many times the estimated one is weak because some box is loose.
_WEAK = 100.0
#: A cost that is only nearly convex needs a proven gap within this share of the objective.
_NEARLY_PROVEN = 1e-3
_GRAINS = 16.0


class Termination:
    """Measures the points of one form. Floors are worked out only when `tol` depends on them."""

    def __init__(self, view: View, tol: float) -> None:
        self._view, self._tol, self._ranks = view, tol, view.form.ranks

    @np.errstate(all="ignore")  # a diverging point overflows, and then has an infinite error
    def error(
        self,
        at: Evaluation,
        dual: Evaluation,
        bound: float,
        graininess: Callable[[], float] = lambda: 0.0,
    ) -> float:
        """Return the largest of the three measures, for `at` and the multipliers of `dual`.

        No point in floating point can be asked for a gap below the objective's `graininess`.
        """
        if bound == -np.inf and self._has_run_away(at):
            return np.inf
        worth, terms, rows = self._violations(at, dual.point.y)
        # Diverging iterates have huge terms too, so these count only as far as the data agree.
        resolution = _RESOLUTION * (terms + at.magnitude)
        stake = max(self._stake(at), min(resolution, abs(at.objective)))
        gap = self.estimated_gap(at, dual)
        proven = at.objective - bound - 8 * (at.objective_rounding + dual.objective_rounding)
        if proven <= _WEAK * gap:
            gap = max(gap, proven)
        if self.is_nearly_convex:  # a stationary point may then be a saddle
            gap = max(gap, self._tol / _NEARLY_PROVEN * proven)
        gap += worth
        if gap > self._tol * stake:
            costliest = self._ranks.max(self._costs[1])
            stake = max(stake, self._cost_floor, min(resolution, CANCELLATION * costliest))
        dual_error = self._dual_error(dual, stake)
        if gap > self._tol * stake and gap <= self._most_grain(at, dual):
            stake = max(stake, _GRAINS * graininess() / self._tol)
        share = gap / stake if gap > 0 else gap  # a NaN must come through
        errors = rows, dual_error, share
        return max(errors) if sum(errors) + abs(at.objective) < np.inf else np.inf

    def estimated_gap(self, at: Evaluation, dual: Evaluation) -> float:
        """Return complementarity, plus what the dual residual is worth near the point."""
        view, form, (x, y, z) = self._view, self._view.form, dual.point
        residual, m = dual.columns.residual, view.matrices.convexity
        columns = x, z, residual, form.q, m, view.origin, form.lower, form.upper
        gap = dual.rows.slackness + sum(run_ranges(_column_slackness, x.size, *columns))
        if dual is at:
            return self._ranks.sum(gap)
        # The rows' part of the Lagrangian keeps its sign: a minimiser of it may well violate them.
        gap -= dual.rows.slackness + dot(y * view.matrices.weight, dual.rows.residual)
        return abs(at.objective - dual.objective + self._ranks.sum(gap))

    def _has_run_away(self, at: Evaluation) -> bool:
        """Far along a flat ray, every relative test passes, and the objective is all rounding."""
        is_noise = at.objective_rounding > _NEARLY_PROVEN * abs(at.objective)
        return self._ranks.any(is_noise and bool(np.abs(at.point.x).max(initial=0.0) > HUGE))

    def _most_grain(self, at: Evaluation, dual: Evaluation) -> float:
        """A generous estimate, which spares most points the evaluation of the true one."""
        price = self._ranks.max(float(np.abs(dual.point.y).max(initial=0.0)))
        return 4 * _GRAINS * price * self._ranks.sum(float(at.rows.rounding.sum()))

    @lazy
    def is_nearly_convex(self) -> bool:
        return self._ranks.any(self._view.matrices.is_nearly_convex)

    @lazy
    def _scales(self) -> Vector:
        return column_scales(self._view)

    @lazy
    def _costs(self) -> tuple[float, float]:
        return _cost_range(self._view.matrices.H, self._view.form.q, self._scales)

    @property
    def _row_floors(self) -> Vector:
        return np.minimum(_ROW_SHARE * row_scales(self._view, self._scales), _ROW_CEILING)

    @property
    def _cost_floor(self) -> float:
        least, most = self._costs
        cost = max(self._ranks.min(least), CANCELLATION * self._ranks.max(most))
        return min(_COST_SHARE * cost, _COST_CEILING)

    def stake(self, at: Evaluation) -> float:
        """Return the size of the objective, with its floor."""
        return max(self._stake(at), self._cost_floor, 1e-100)

    def _stake(self, at: Evaluation) -> float:
        """Return the objective's size, less what only a constant or an offset adds to it."""
        value, constant = abs(at.objective), self._ranks.sum(self._view.form.constant)
        cancelled = min(CANCELLATION * abs(at.objective - constant), 1.0)
        return min(value, max(10 * at.variation, cancelled, 1e-3 * _RESOLUTION * value))

    def _violations(self, at: Evaluation, y: Vector) -> tuple[float, float, float]:
        """Return Σ |y| violation, Σ |y| size, and the largest relative violation."""
        rows, weight, ranks = at.rows, self._view.matrices.weight, self._ranks

        def weigh(size: Vector) -> tuple[float, float, float]:
            parts = run_ranges(_weigh_rows, y.size, rows.excess, rows.rounding, size, y, weight)
            worth, terms, worst = zip(*parts, strict=True)
            return sum(worth), sum(terms), max(worst)

        worth, terms, worst = weigh(rows.size)
        if ranks.max(worst) > self._tol:
            worst = weigh(np.maximum(rows.size, self._row_floors))[2]
        return ranks.sum(worth), ranks.sum(terms), ranks.max(worst)

    def _dual_error(self, dual: Evaluation, stake: float) -> float:
        """Where a column's terms vanish, hold its residual against `stake` per unit scale."""
        (_, _, residual, size), ranks = dual.columns, self._ranks
        most = dual.steepest / CANCELLATION  # beyond this, multipliers only cancel each other
        worst = ranks.max(max(run_slices(_worst_share, residual, size, most)))
        if worst <= self._tol:
            return worst
        ceiling = ranks.max(float(size.max(initial=0.0)))
        reach = np.maximum(np.abs(dual.point.x - self._view.origin), self._scales)
        floor = np.maximum(np.minimum(stake, ceiling * reach), self._cost_floor) / reach
        size = np.maximum(np.minimum(size, most), floor)
        if (worst := ranks.max(_worst_share(residual, size, np.inf))) <= self._tol:
            return worst
        return ranks.max(_worst_share(self._beyond_rounding(dual), size, np.inf))

    def _beyond_rounding(self, dual: Evaluation) -> Vector:
        """Where a sum of squares fits exactly, its gradient is only the rounding of the misfit."""
        form, residual = self._view.form, dual.columns.residual
        if form.defines is None:
            return residual
        noise = abs(form.H) @ rounding_of_auxiliaries(self._view, dual)
        return np.asarray(np.maximum(np.abs(residual) - 256 * noise, 0.0))


@kernel
def _weigh_rows(
    first: int, stop: int, excess: Vector, rounding: Vector, size: Vector, y: Vector, weight: Vector
) -> tuple[float, float, float]:
    worth = terms = worst = 0.0
    for i in range(np.uint64(first), np.uint64(stop)):
        terms += weight[i] * abs(y[i]) * size[i]
        violation = excess[i] - rounding[i]
        if not violation <= 0:
            worth += weight[i] * abs(y[i]) * violation
            worst = max(worst, violation / max(size[i], violation))
    return worth, terms, worst


@kernel
def _worst_share(residual: Vector, size: Vector, most: float) -> float:
    worst = 0.0
    for j in range(size.size):
        if abs(residual[j]) > worst * min(size[j], most):
            worst = max(worst, abs(residual[j]) / max(min(size[j], most), abs(residual[j])))
    return worst


@kernel
def _column_slackness(
    first: int,
    stop: int,
    x: Vector,
    z: Vector,
    residual: Vector,
    q: Vector,
    m: Vector,
    origin: Vector,
    lower: Vector,
    upper: Vector,
) -> float:
    total = 0.0
    for j in range(np.uint64(first), np.uint64(stop)):
        if z[j] != 0:
            total += z[j] * ((upper[j] if z[j] > 0 else lower[j]) - x[j])
        reach = abs(x[j] - origin[j])
        if m[j] > 0:
            reach = min(reach, abs(residual[j]) / m[j])
        total += max(abs(residual[j]) - 64 * EPSILON * abs(q[j]), 0.0) * reach
    return total


@kernel
def _cost_range(H: Csr, q: Vector, scale: Vector) -> tuple[float, float]:
    """Return the least and the most that a column with a cost adds, at its scale."""
    least, most = np.inf, 0.0
    for j in range(q.size):
        cost = abs(q[j]) * scale[j]
        for p in range(H.indptr[j], H.indptr[j + 1]):
            if H.indices[p] == j:
                cost += abs(H.data[p]) * scale[j] ** 2
        if cost > 0:
            least, most = min(least, cost), max(most, cost)
    return least, most
