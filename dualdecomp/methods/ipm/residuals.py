"""How far an iterate is from meeting the optimality conditions."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dualdecomp.methods.ipm.model import ScaledForm, Units, Variables
from dualdecomp.methods.ipm.sides import add_multipliers, find_residuals, onto_nodes
from dualdecomp.runtime.arrays import EPSILON, Vector, dot
from dualdecomp.runtime.compiled import kernel, vector_kernel
from dualdecomp.runtime.threads import run_slices

# Terms that all vanish at the optimum are measured against a share of something else.
_OF_MEAN = 1e-4  # a node's, against those of the other nodes
_OF_START = 1e-6  # these in turn, against the sizes at the start
_OF_PARTS = 1e-5  # the objective, against the parts that cancel in it
_OF_FIRST_PRODUCT = 1e-10  # and against one product s z at the start


class Errors(NamedTuple):
    """Each against the size of the terms that make it up."""

    primal: float
    dual: float
    gap: float


class Residuals:
    """The residuals at the iterate `at`, with the sizes that they are judged by."""

    def __init__(self, model: ScaledForm, at: Variables, first: Units, last: Units) -> None:
        """`first` and `last` are the typical sizes at the start and at the iterate before."""
        self.at, n, w, ranks = at, model.columns, at.w, model.ranks
        #: The multiplier of each node's limits, and its rate of change with the node's value.
        self.multiplier, self.stiffness = np.zeros(w.size), np.zeros(w.size)
        onto_nodes(add_multipliers, model.sides, at.sides, self.multiplier, self.stiffness)
        w[model.inequalities] = self.multiplier[model.inequalities]
        value, self.size = model.kkt.times(w)
        #: The Lagrangian's gradient, and then the residuals of equalities and of cone rows.
        self.nodes = np.zeros(w.size)
        self.sides = np.empty_like(at.sides.s)

        row_error, row_worth, coupling = self._measure_rows(model, value, last)
        costs = self._add_terms(model, value)
        self.multiplier[model.fixed] = -(value[model.fixed] + model.q[model.fixed])
        columns = [vector[:n] for vector in (w, value, self.size, self.nodes, self.multiplier)]
        dual_error, column_worth, both, linear, total_x, total_size = _measure(
            _measure_columns, *columns, model.q, model.kkt.curvature, _OF_MEAN * last.dual
        )
        on_sides = partial(find_residuals, n, w, value, self.size, _OF_MEAN * last.primal)
        side_error, gap, side_worth = _measure(on_sides, self.sides, model.sides, at.sides)
        if model.smooth:
            both -= dot(w[model.smooth.columns], self.terms.slope)
        sums = [gap + dot(*at.cones), row_worth + column_worth + side_worth, total_x, total_size, n]
        sums += [model.constant, (both - coupling) / 2, linear, costs]
        #: sᵀz, and what the residuals are worth in units of the objective.
        self.gap, self.worth, total_x, total_size, count, constant, *parts = ranks.sum(
            np.array(sums)
        )
        self.units = Units(
            total_x / max(count, 1) + _OF_START * first.primal,
            total_size / max(count, 1) + _OF_START * first.dual,
        )
        terms = sum(map(abs, parts))
        self.objective_size = min(abs(sum(parts) + constant), terms) + _OF_PARTS * terms
        self.objective_size += _OF_FIRST_PRODUCT * first.primal * first.dual
        errors = [
            max(row_error, side_error),
            dual_error,
            (self.gap + self.worth) / self.objective_size,
        ]
        is_finite = sum(errors) + self.objective_size + sum(self.units) < np.inf
        self.errors = Errors(*ranks.max(np.where(is_finite, errors, np.inf)).tolist())
        self.error = max(self.errors)

    def _measure_rows(self, model: ScaledForm, value: Vector, last: Units) -> Sequence[float]:
        """Return the worst relative residual, the residuals weighted by y, and yᵀGx."""
        self.nodes[model.cones.nodes] = self.at.cones.s
        nodes = self.at.w, model.kkt.counted, value, self.size, self.nodes
        rows = [vector[model.columns :] for vector in nodes]
        return _measure(_measure_rows, *rows, model.is_target, model.target, _OF_MEAN * last.primal)

    def _add_terms(self, model: ScaledForm, value: Vector) -> float:
        """Add the slopes of the smooth terms to the gradient, and return the terms' sum."""
        self.slope = 0.0  #: the steepest of them
        if not model.smooth:
            return 0.0
        own, x = model.smooth.columns, self.at.w[model.smooth.columns]
        self.terms = model.smooth.expand(x)
        self.slope = float(abs(self.terms.slope).max())
        value[own] += self.terms.slope
        self.size[own] += abs(self.terms.slope) + _OF_MEAN * self.terms.curvature * abs(x)
        return float(self.terms.value.sum())


def _measure(work: Callable[..., Sequence[float]], *arguments: Any) -> Sequence[float]:
    """Share out a pass that returns its worst error, and then some sums."""
    if len(parts := run_slices(work, *arguments)) == 1:
        return parts[0]
    errors, *terms = zip(*parts, strict=True)
    return max(errors), *map(sum, terms)


@kernel
def _measure_rows(
    y: Vector,
    counted: Vector,
    value: Vector,
    size: Vector,
    residual: Vector,
    is_target: Vector,
    target: Vector,
    floor: float,
) -> tuple[float, float, float]:
    worst = worth = coupling = 0.0
    for i in range(y.size):
        residual[i] += is_target[i] * value[i] - target[i]
        size[i] += abs(target[i]) + floor
        if abs(residual[i]) > worst * size[i]:
            worst = abs(residual[i]) / size[i]
        worth += counted[i] * abs(y[i]) * max(abs(residual[i]) - 2 * EPSILON * size[i], 0.0)
        coupling += counted[i] * y[i] * value[i]
    return worst, worth, coupling


@vector_kernel
def _measure_columns(
    x: Vector,
    product: Vector,
    size: Vector,
    residual: Vector,
    z: Vector,
    q: Vector,
    curvature: Vector,
    floor: float,
) -> tuple[float, float, float, float, float, float]:
    """Return the worst relative residual, its worth, xᵀ product, qᵀx, Σ|x| and the sum of sizes."""
    worst = worth = both = linear = total_x = total_size = 0.0
    for j in range(q.size):
        residual[j] = product[j] + q[j] + z[j]
        total_size += size[j] + abs(q[j])
        size[j] += abs(q[j]) + floor
        excess, reach = abs(residual[j]), abs(x[j])
        if excess > worst * size[j]:
            worst = excess / size[j]
        if excess < reach * curvature[j]:
            reach = excess / curvature[j]
        worth += max(excess - 2 * EPSILON * size[j], 0.0) * reach
        both += x[j] * product[j]
        linear += x[j] * q[j]
        total_x += abs(x[j])
    return worst, worth, both, linear, total_x, total_size
