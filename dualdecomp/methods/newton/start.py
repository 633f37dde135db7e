"""A first iterate in the manner of Mehrotra: a least-squares point, pushed into the interior.

Every size in it comes from the data, so it follows a change of the units of x or of the objective.
"""

from typing import NamedTuple

import numpy as np

from dualdecomp.arrays import Vector
from dualdecomp.methods.newton.model import Iterate, Model
from dualdecomp.methods.newton.sides import Pairs
from dualdecomp.methods.newton.system import System
from dualdecomp.methods.newton.tune import T

PINNED = 1e60  # on the diagonal, this keeps a node from moving


class Units(NamedTuple):
    """Typical sizes of a value and of a multiplier."""

    primal: float
    dual: float


def first_iterate(model: Model, system: System) -> tuple[Iterate, Units]:
    n, sides, cones, smooth = model.columns, model.sides, model.cones, model.smooth
    w = np.zeros(model.saddle.nodes)
    w[:n] = np.clip(0.0, model.lower[:n], model.upper[:n])
    own = smooth.columns
    if smooth:
        w[own] = smooth.inside(w[own], model.lower[own], model.upper[own], smooth.unit())
    value, gradient, curvature = _evaluate(model, w)
    aim = np.clip(value, model.lower, model.upper)
    aim[cones.nodes] = model.upper[cones.nodes]
    units = _guess_units(model, value, aim, gradient)

    # Minimise the objective plus springs that hold each node near a value within its limits.
    spring = units.dual / units.primal
    narrow = (model.upper - model.lower < T.narrow * units.primal).nonzero()[0]
    aim[narrow] = (model.lower[narrow] + model.upper[narrow]) / 2
    diagonal = np.full(w.size, -1 / spring)
    diagonal[:n] = np.where(model.weak[:n], T.free * spring, spring) + curvature
    diagonal[model.equalities] = diagonal[cones.nodes] = 0.0
    diagonal[model.fixed] = PINNED
    right = aim - value
    right[:n] = spring * right[:n] - gradient
    cones.rescale(Pairs(units.primal * cones.centre, units.dual * cones.centre))
    system.factorise(diagonal, np.repeat([0.0, -1e-8 / spring], [n, w.size - n]))
    step = system.solve(right)
    if model.ranks.all(bool(np.isfinite(step).all())):
        w += step
    w[model.fixed] = model.lower[model.fixed]

    value = _evaluate(model, w)[0]
    s = sides.limit - sides.sign * value[sides.node]
    z = sides.sign * spring * (value - aim)[sides.node]
    cone_s, cone_z = (aim - value)[cones.nodes], w[cones.nodes]
    least_s, least_z = (_push(model, *both) for both in ((-s, units.primal), (z, units.dual)))
    if cones:
        least_s = max(least_s, 2 * _depth(model, cone_s, units.primal, False))
        least_z = max(least_z, 2 * _depth(model, cone_z, units.dual, True))
        cone_s += least_s * cones.centre
        cone_z += least_z * cones.centre
    width = (model.upper - model.lower)[sides.node]
    s = np.maximum(s, np.minimum(least_s, T.width * width))
    if smooth:
        w[own] = smooth.inside(w[own], model.lower[own], model.upper[own], least_s)
        exact = np.isin(sides.node, own)  # so that x stays within the term's domain
        s[exact] = sides.limit[exact] - sides.sign[exact] * w[sides.node[exact]]
    z = np.minimum(np.maximum(z, least_z), T.far * least_s * least_z / s)
    return Iterate(w, Pairs(s, z), Pairs(cone_s, cone_z)), Units(least_s, least_z)


def _evaluate(model: Model, w: Vector) -> tuple[Vector, Vector, Vector]:
    """Return the value of each node, the gradient, and the curvature of the terms."""
    n, own = model.columns, model.smooth.columns
    value = model.saddle.times(w)[0]
    gradient, curvature = value[:n] + model.q, np.zeros(n)
    if model.smooth:
        _, slope, curvature[own] = model.smooth.expand(w[own])
        gradient[own] += slope
    gradient[model.fixed] = 0.0
    value[:n] = w[:n]
    return value, gradient, curvature


def _guess_units(model: Model, value: Vector, aim: Vector, gradient: Vector) -> Units:
    """Guess generously: a start that is too large costs a few steps, and a small one dozens."""
    sides = model.sides
    slope, curvature = _mean(model, gradient), _mean(model, model.saddle.curvature)
    violation = _mean(model, (aim - value) * model.saddle.counted)
    room = _mean(model, (sides.limit - sides.sign * value[sides.node]) * sides.counted, True)
    if slope and curvature and (model.ranks.all(bool(model.saddle.curvature.all())) or not room):
        room = min(room or np.inf, slope / curvature)
    primal = (
        max(violation, min(room, T.gen * violation)) if violation > T.c * room else room
    ) or 1.0
    return Units(primal, max(slope, T.curv * curvature * primal) or 1.0)


def _mean(model: Model, values: Vector, geometric: bool = False) -> float:
    """Average the magnitudes that are not zero, or return zero."""
    sizes = np.abs(values[values != 0])
    total = (np.log(sizes) if geometric else sizes).sum()
    total, count = model.ranks.sum(np.array([total, sizes.size]))
    return float(np.exp(total / count) if geometric else total / count) if count else 0.0


def _push(model: Model, excess: Vector, unit: float) -> float:
    """Return how far from zero to start, given by how much the sides are overstepped."""
    return max(T.push * model.ranks.max(float(excess.max(initial=0.0))), T.least * unit)


def _depth(model: Model, v: Vector, unit: float, dual: bool) -> float:
    """Return a multiple of the cones' centre that carries v inside them."""
    size = max(float(np.abs(v).max()), unit)
    return size / min(max(model.cones.reach(size * model.cones.centre, v, dual), 1e-6), 2.0)
