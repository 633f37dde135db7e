"""The optimality conditions at one iterate: how far they are from holding, and Newton's step."""

from typing import NamedTuple

import numpy as np

from dualdecomp.arrays import EPSILON, Vector, dot
from dualdecomp.methods.newton import sides as side_kernels
from dualdecomp.methods.newton.model import Iterate, Model
from dualdecomp.methods.newton.sides import Pairs
from dualdecomp.methods.newton.start import PINNED, Units
from dualdecomp.methods.newton.system import System
from dualdecomp.methods.newton.tune import T


class Errors(NamedTuple):
    """Each against the size of the terms that make it up."""

    primal: float
    dual: float
    gap: float


class Direction(NamedTuple):
    step: Iterate
    primal: float  #: how far x and the slacks can go before one of them leaves its cone
    dual: float  #: the same for the multipliers
    miss: float  #: the residual of the linear system over its tolerance; 0 if it was not checked


class Linearisation:
    def __init__(self, model: Model, at: Iterate, units: Units, slope: Vector | None) -> None:
        """`slope` is what the step that led here expected of the smooth terms."""
        self.model, self.at = model, at
        n, w, own, ranks = model.columns, at.w, model.smooth.columns, model.ranks
        #: The multiplier of each node's limits, and its rate of change with the node's value.
        self.multiplier, self._stiffness = np.zeros(w.size), np.zeros(w.size)
        side_kernels.add_multipliers(model.sides, at.sides, self.multiplier, self._stiffness)
        w[model.inequalities] = self.multiplier[model.inequalities]
        value, size = model.saddle.times(w)
        quadratic = dot(w[:n], value[:n]) - dot(w[n:] * model.saddle.counted[n:], value[n:])
        parts = [quadratic / 2, dot(w[:n], model.q), 0.0]

        residual = self._residual = np.zeros(w.size)
        residual[:n] = value[:n] + model.q
        size[:n] += abs(model.q)
        if model.smooth:
            self.terms = model.smooth.expand(w[own], slope if T.sec else None)
            residual[own] += self.terms.slope
            size[own] += abs(self.terms.slope) + 1e-3 * self.terms.curvature * abs(w[own])
            parts[2] = float(self.terms.value.sum())
        self.multiplier[model.fixed] = -residual[model.fixed]
        residual[:n] += self.multiplier[:n]
        for rows in model.equalities, model.cones.nodes:
            residual[rows] = value[rows] - model.upper[rows]
            size[rows] += abs(model.upper[rows])
        residual[model.cones.nodes] += at.cones.s

        # Terms that all vanish at the optimum are measured against the others, and the data.
        sums = np.array([abs(w[:n]).sum(), size[:n].sum(), n, model.constant, *parts])
        total_x, total_size, count, constant, *parts = ranks.sum(sums)
        self.units = Units(
            total_x / max(count, 1) + 1e-6 * units.primal,
            total_size / max(count, 1) + 1e-6 * units.dual,
        )
        size[:n] += T.floor * self.units.dual
        size[n:] += T.floor * self.units.primal
        self._size = size
        relative = abs(residual) / size
        value[:n] = w[:n]
        value_size = np.concatenate([abs(w[:n]) + T.floor * self.units.primal, size[n:]])
        reach = abs(w) * model.saddle.counted
        reach[:n] = np.fmin(reach[:n], abs(residual[:n]) / model.saddle.curvature)
        self._side_residual = np.empty_like(at.sides.s)
        worst, gap, priced = side_kernels.find_residuals(
            model.sides, at.sides, value, value_size, self._side_residual
        )
        priced += dot(np.maximum(abs(residual) - 2 * EPSILON * size, 0), reach)
        self.gap, priced = ranks.sum(np.array([gap + dot(*at.cones), priced]))
        self.priced = priced
        terms = sum(map(abs, parts))
        self.objective_size = (
            min(abs(sum(parts) + constant), terms)
            + 1e-5 * terms
            + 1e-10 * units.primal * units.dual
        )
        errors = np.array(
            [
                np.maximum(relative[n:].max(initial=0.0), worst),
                relative[:n].max(initial=0.0),
                (self.gap + priced) / self.objective_size,
            ]
        )
        self.errors = Errors(*ranks.max(np.where(errors < np.inf, errors, np.inf)).tolist())
        self.error = max(self.errors)

    def diagonal(self) -> Vector:
        """Return what the limits and the terms add to the saddle matrix."""
        model, diagonal = self.model, self._stiffness.copy()
        self._give = 1 / np.maximum(self._stiffness[model.inequalities], 1 / PINNED)
        diagonal[model.inequalities] = -self._give
        diagonal[model.fixed] = PINNED
        if model.smooth:
            diagonal[model.smooth.columns] += self.terms.curvature
        return diagonal

    def tolerance(self) -> Vector:
        """Return residuals of the linear system that would not spoil the next iterate."""
        share = T.kappa * min(max(self.errors), 1e-2)
        priced = self.objective_size / (self.model.degree + 1) ** 0.5 / abs(self.at.w)
        return np.asarray(
            np.maximum(share * np.minimum(self._size, priced), 4 * EPSILON * self._size)
        )

    def direction(
        self,
        system: System,
        excess: Vector,
        offset: Vector,
        tolerance: Vector | None,
        share: float = 1.0,
    ) -> Direction:
        """Remove the residuals, `excess` from each s z, and `offset` from the cones' slacks."""
        model, at, rows, cones = self.model, self.at, self.model.inequalities, self.model.cones
        right = self._residual * share
        side_residual = self._side_residual * share
        side_kernels.add_pull(model.sides, at.sides, side_residual, excess, right)
        pull = right[rows]
        right[rows] = pull * self._give
        right[cones.nodes] -= offset
        np.negative(right, out=right)
        if tolerance is None:
            dw, miss = system.solve(right), 0.0
        else:
            tolerance = tolerance + 8 * EPSILON * abs(right)
            dw, left, miss = system.solve_within(right, tolerance)
            if cones:
                offset = offset - cones.harmless(left[cones.nodes], tolerance[cones.nodes])
        dw[model.fixed] = 0.0

        change = dw.copy()
        change[rows] = (dw[rows] - pull) * self._give
        sides = Pairs(np.empty_like(excess), np.empty_like(excess))
        falls = side_kernels.follow(model.sides, at.sides, side_residual, excess, change, sides)
        primal, dual = 1 / model.ranks.max(np.maximum(falls, 1e-300))
        dz = dw[cones.nodes]
        step = Iterate(dw, sides, Pairs(-offset - cones.times(dz), dz))
        if cones:
            primal = min(primal, cones.reach(at.cones.s, step.cones.s, False))
            dual = min(dual, cones.reach(at.cones.z, dz, True))
        if not (model.is_linear or T.split) or cones or model.smooth:
            primal = dual = min(primal, dual)
        return Direction(step, float(primal), float(dual), miss)

    def gap_after(self, step: Iterate, primal: float, dual: float) -> float:
        model, at = self.model, self.at
        gap = side_kernels.gap_after(model.sides.counted, at.sides, step.sides, primal, dual)
        if model.cones:
            gap += dot(at.cones.s + primal * step.cones.s, at.cones.z + dual * step.cones.z)
        return model.ranks.sum(gap)
