"""A first iterate in the manner of Mehrotra: a least-squares point, pushed into the interior.

Every size in it comes from the data, so it follows a change of the units of x or of the objective.
"""

import numpy as np

from dualdecomp.kkt.cones import Pairs
from dualdecomp.kkt.system import SparseKkt
from dualdecomp.methods.ipm.model import PINNED, ScaledForm, Units, Variables
from dualdecomp.runtime.arrays import Vector


def first_iterate(model: ScaledForm, system: SparseKkt) -> tuple[Variables, Units]:
    w, units = _guess_units(model)
    aim = _solve_least_squares(model, system, w, units)
    sides, cones, smooth, own = model.sides, model.cones, model.smooth, model.smooth.columns
    value = _evaluate(model, w)[0]
    s = sides.limit - sides.sign * value[sides.node]
    z = sides.sign * units.dual / units.primal * (value - aim)[sides.node]
    least_s = max(units.primal, 0.3 * model.ranks.max(float(-s.min(initial=0.0))))
    least_z = max(units.dual, 0.3 * model.ranks.max(float(z.max(initial=0.0))))

    cone_s, cone_z = (aim - value)[cones.nodes], w[cones.nodes]
    if cones:
        least_s = max(least_s, 2 * _depth(model, cone_s, units.primal, False))
        least_z = max(least_z, 2 * _depth(model, cone_z, units.dual, True))
        cone_s += least_s * cones.centre
        cone_z += least_z * cones.centre
        s = np.maximum(s, least_s)  # the embedding needs like products more than it needs the box
    s = np.maximum(s, np.minimum(least_s, (model.upper - model.lower)[sides.node] / 2))
    if smooth:
        w[own] = smooth.inside(w[own], model.lower[own], model.upper[own], least_s)
        exact = np.isin(sides.node, own)  # so that x stays within the term's domain
        s[exact] = sides.limit[exact] - sides.sign[exact] * w[sides.node[exact]]
    z = np.minimum(np.maximum(z, least_z), 10 * least_s * least_z / s)
    if cones:
        z = np.maximum(z, least_s * least_z / s)
    return Variables(w, Pairs(s, z), Pairs(cone_s, cone_z)), Units(least_s, least_z)


def _guess_units(model: ScaledForm) -> tuple[Vector, Units]:
    """Guess generously: a start that is too large costs a few steps, and a small one dozens."""
    sides, w, diagonal = model.sides, model.origin(0.0), model.kkt.curvature
    value, gradient, _ = _evaluate(model, w)
    gradient[model.smooth.columns] = 0.0  # on the edge of a domain it means nothing
    slope, curvature = _mean(model, gradient), _mean(model, diagonal)
    violation = _mean(model, (_nearest(model, value) - value) * model.kkt.counted)
    distance = (sides.limit - sides.sign * value[sides.node]) * sides.counted
    room = _mean(model, distance, geometric=True)
    if slope and curvature and (model.ranks.all(bool(diagonal.all())) or not room):
        room = min(room or np.inf, slope / curvature)
    is_telling = violation > 1e-9 * room
    primal = (max(violation, min(room, 1e3 * violation)) if is_telling else room) or 1.0
    if model.smooth:
        w = model.origin(primal)
        slope = _mean(model, _evaluate(model, w)[1])
    return w, Units(primal, max(slope, curvature * primal) or 1.0)


def _solve_least_squares(model: ScaledForm, system: SparseKkt, w: Vector, units: Units) -> Vector:
    """Move w to minimise the objective plus springs that tie each node to a value in its limits.

    Returns those values.
    """
    n, cones, spring = model.columns, model.cones, units.dual / units.primal
    value, gradient, curvature = _evaluate(model, w)
    aim = _nearest(model, value)
    narrow = (model.upper - model.lower < 10 * units.primal).nonzero()[0]
    aim[narrow] = (model.lower[narrow] + model.upper[narrow]) / 2
    diagonal = np.full(w.size, -1 / spring)
    diagonal[:n] = np.where(model.weak[:n], 0.01 * spring, spring) + curvature
    diagonal[model.equalities] = -1e-8 / spring
    diagonal[cones.nodes] = 0.0
    diagonal[model.fixed] = PINNED
    right = aim - value
    right[:n] = spring * right[:n] - gradient
    cones.rescale(Pairs(units.primal * cones.centre, units.dual * cones.centre))
    system.factorise(diagonal, np.zeros(w.size))
    step = system.solve(right)
    step[model.fixed] = 0.0
    if model.ranks.all(bool(np.isfinite(step).all())):
        w += step
    return aim


def _evaluate(model: ScaledForm, w: Vector) -> tuple[Vector, Vector, Vector]:
    """Return the value of each node, the gradient, and the curvature of the terms."""
    n, own = model.columns, model.smooth.columns
    value = model.kkt.times(w)[0]
    gradient, curvature = value[:n] + model.q, np.zeros(n)
    if model.smooth:
        _, slope, curvature[own] = model.smooth.expand(w[own])
        gradient[own] += slope
    gradient[model.fixed] = 0.0
    value[:n] = w[:n]
    return value, gradient, curvature


def _nearest(model: ScaledForm, value: Vector) -> Vector:
    """Return values within the limits; for the rows of a cone, those at its apex."""
    nearest = np.clip(value, model.lower, model.upper)
    nearest[model.cones.nodes] = model.upper[model.cones.nodes]
    return nearest


def _mean(model: ScaledForm, values: Vector, geometric: bool = False) -> float:
    """Average the magnitudes that are not zero, or return zero."""
    sizes = np.abs(values[values != 0])
    total = (np.log(sizes) if geometric else sizes).sum()
    total, count = model.ranks.sum(np.array([total, sizes.size]))
    return float(np.exp(total / count) if geometric else total / count) if count else 0.0


def _depth(model: ScaledForm, v: Vector, unit: float, dual: bool) -> float:
    """Return a multiple of the cones' centre that carries v inside them."""
    size = max(float(np.abs(v).max()), unit)
    return size / min(max(model.cones.reach(size * model.cones.centre, v, dual), 1e-6), 2.0)
