"""How far an iterate is from meeting the optimality conditions."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from dualdecomp.kkt.system import Pass, nothing
from dualdecomp.methods.ipm.iterate import Iterate, Units
from dualdecomp.methods.ipm.sides import PINNED, Nodes, Sides, of_slot, optional
from dualdecomp.runtime.arrays import EPSILON, Vector, dot
from dualdecomp.runtime.compiled import steady_kernel
from dualdecomp.runtime.lanes import larger, largest, read, select, smaller, splat, total, write

# Terms that all vanish at the optimum are measured against a share of something else.
_OF_MEAN = 1e-2  # a node's, against those of the other nodes
_OF_START = 1e-6  # these in turn, against the sizes at the start
_OF_PARTS = 1e-5  # the objective, against the parts that cancel in it
_OF_FIRST_PRODUCT = 1e-10  # and against one product s z at the start


class Errors(NamedTuple):
    """Each against the size of the terms that make it up."""

    primal: float
    dual: float
    gap: float


class Residuals:
    """Writes the residuals into the iterate's nodes, and keeps the figures that sum them up."""

    def __init__(self, at: Iterate, first: Units, last: Units, move: Pass = nothing) -> None:
        """`first` and `last` are the typical sizes at the start and at the iterate before."""
        system, nodes, self.slope = at.system, at.nodes, 0.0  #: the steepest of the terms'
        cone_gap = costs = 0.0
        if at.has_terms:
            system.each(move)
            move, self.terms = nothing, at.smooth.expand(nodes.w[at.smooth.places])
            at.smooth.write(nodes, self.terms)
            self.slope = at.ranks.max(float(abs(self.terms.slope).max(initial=0.0)))
            costs = at.ranks.sum(float(self.terms.value.sum()))
        if at.has_cones:
            at.set_conic(at.cone_pairs.s)
            cone_gap = at.ranks.sum(dot(*at.cone_pairs))
        floors = _floor(first.primal, last.primal), _floor(first.dual, last.dual)
        measure = partial(_measure, nodes, at.sides, at.product, at.terms, floors)
        figures = system.combined(system.multiply(nodes.w, at.product, at.terms, move, measure), 2)
        #: What the residuals are worth in units of the objective, by size and with their signs.
        primal, dual, self.side_gap, self.worth, self.signed_worth, total_x, total_size = figures[
            :7
        ]
        self.gap = self.side_gap + cone_gap  #: sᵀz
        self.units = Units(
            total_x / at.columns + _OF_START * first.primal,
            total_size / at.columns + _OF_START * first.dual,
        )
        parts = *figures[7:], costs
        terms, self.objective = sum(map(abs, parts)), sum(parts)
        self.objective_size = min(abs(self.objective + at.constant), terms) + _OF_PARTS * terms
        self.objective_size += _OF_FIRST_PRODUCT * first.primal * first.dual + 1e-300
        self.errors = Errors(primal, dual, (self.gap + self.worth) / self.objective_size)
        if not math.isfinite(sum(self.errors) + self.signed_worth + terms + sum(self.units)):
            self.errors = Errors(math.inf, math.inf, math.inf)
        self.error = max(self.errors)


def _floor(first: float, last: float) -> float:
    """A mean that has outgrown the start is that of a few huge values, and counts for less."""
    return _OF_MEAN * max(min(first, last), last / 100)


@steady_kernel
def _measure(
    nodes: Nodes,
    sides: Sides,
    product: Vector,
    terms: Vector,
    floors: tuple[float, float],
    first: int,
    stop: int,
) -> tuple[float, ...]:
    primal = dual = gap = worth = signed = total_x = total_size = quadratic = linear = splat(0.0)
    for slot in range(first, stop):
        if not nodes.kind[slot]:
            continue
        w, other, base = read(nodes.w, slot), read(nodes.other, slot), read(nodes.base, slot)
        value, size, multiplier = read(product, slot), read(terms, slot) + abs(other), splat(0.0)
        slack = splat(np.inf)
        for k in of_slot(sides, slot):
            slack = smaller(slack, select(read(sides.z, k) > 0, read(sides.s, k), np.inf))
            multiplier += sides.sign[k] * read(sides.z, k)
            gap += read(sides.s, k) * read(sides.z, k)
        if nodes.kind[slot] > 0:
            curvature, slope = optional(nodes.hessian, slot), optional(nodes.slope, slot)
            value, is_fixed = value + curvature * w, base > PINNED / 2
            residual = value + other + slope + multiplier
            if largest(base) > PINNED / 2:  # a fixed column's multiplier joins its cost
                write(nodes.other, slot, select(is_fixed, other - residual, other))
                residual, base = select(is_fixed, 0.0, residual), select(is_fixed, 0.0, base)
            size += (curvature + 1e-4 * base) * abs(w) + abs(slope)
            total_x, total_size, size = total_x + abs(w), total_size + size, size + floors[1]
            dual, linear = larger(dual, abs(residual) / size), linear + w * other
            reach = smaller(abs(w), abs(residual) / curvature) if nodes.hessian.size else abs(w)
        else:
            residual, size = value + other + optional(nodes.conic, slot), size + floors[0]
            size += select(np.inf > slack, slack, abs(optional(nodes.conic, slot)))
            # A tiny slack must not chase what is only the rounding of its row.
            residual = select(abs(residual) > select(base > 1, 0.0, EPSILON * size), residual, 0.0)
            residual = select(base > 0, select(base > 1, residual, 0.0), residual)
            primal, reach = larger(primal, abs(residual) / size), abs(w)
        worth += larger(abs(residual) - 2 * EPSILON * size, 0.0) * reach
        signed += nodes.kind[slot] * w * residual
        quadratic += nodes.kind[slot] * w * value
        write(nodes.residual, slot, residual)
        write(nodes.size, slot, size)
    sums = total(gap), total(worth), total(signed), total(total_x), total(total_size)
    return (largest(primal), largest(dual), *sums, total(quadratic) / 2, total(linear))
