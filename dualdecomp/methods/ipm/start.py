"""A first iterate in the manner of Mehrotra: a least-squares point, pushed into the interior.

Every size in it comes from the data, so it follows a change of the units of x or of the objective.
A warm start takes a known point instead, and pushes it less far.
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from dualdecomp.form import Point
from dualdecomp.kkt.cones import Pairs
from dualdecomp.methods.ipm.iterate import Iterate, Units
from dualdecomp.methods.ipm.sides import PINNED, Nodes, Sides, of_slot, optional
from dualdecomp.runtime.arrays import Vector
from dualdecomp.runtime.compiled import helper, kernel
from dualdecomp.runtime.lanes import Lanes, larger, load, select, smaller, splat, store, total

_WARM = 1e-3  # of the usual sizes, as the least slack and multiplier of a warm start


def start_cold(at: Iterate) -> Units:
    """Set the iterate, and return the sizes of its slacks and multipliers."""
    units = _guess_units(at)
    _solve_least_squares(at, units)
    return _push(at, units, (float(at.has_cones), 10.0), False)


def start_warm(at: Iterate, point: Point) -> Units:
    """Like `start_cold`, from near the optimum. The sizes are still those of the whole problem."""
    units = _guess_units(at)
    at.set_point(point.x.clip(at.form.lower, at.form.upper), point.y)
    if at.has_terms:
        _place_terms(at, 1e-9 * units.primal, True)
    _push(at, Units(_WARM * units.primal, _WARM * units.dual), (3.0, 1 / _WARM), True)
    return units


def _survey(at: Iterate) -> Sequence[float]:
    survey = partial(_estimate, at.nodes, at.sides, at.product)
    return at.system.combined(at.system.multiply(at.nodes.w, at.product, at.terms, after=survey), 0)


def _place_terms(at: Iterate, margin: float, is_tame: bool = False) -> None:
    w, smooth = at.nodes.w, at.smooth
    w[smooth.places] = smooth.inside(w[smooth.places], margin, is_tame)
    smooth.write(at.nodes, smooth.expand(w[smooth.places]))


def _guess_units(at: Iterate) -> Units:
    """Guess generously: a start that is too large costs a few steps, and a small one dozens."""
    if at.has_terms:  # their slopes stay zero for now: on the edge of a domain they mean nothing
        at.nodes.w[at.smooth.places] = at.smooth.inside(at.nodes.w[at.smooth.places], 0.0)
    slope, violation, curvature, curved = _means(_survey(at), at.columns)
    distance = abs(at.sides.s)
    # Read as an integer, a double is its logarithm to within a few percent.
    sums = distance.view(np.int64).sum(dtype=float), np.count_nonzero(distance)
    bits, count = at.ranks.sum(np.array(sums))
    room = 2 ** (bits / count / 2**52 - 1023) if count else 0.0
    if slope and curvature and (curved == 1 or not room):
        room = min(room or math.inf, slope / curvature)
    is_telling = violation > 1e-9 * room
    primal = float(max(violation, min(room, 1e3 * violation)) if is_telling else room) or 1.0
    if at.has_terms:
        _place_terms(at, primal)
        slope = _means(_survey(at), at.columns)[0]
    return Units(primal, max(slope, curvature * primal) or 1.0)


def _means(sums: Sequence[float], columns: float) -> list[float]:
    return [*(sums[k] / max(sums[k + 1], 1.0) for k in (0, 2, 4)), sums[5] / columns]


def _solve_least_squares(at: Iterate, units: Units) -> None:
    """Minimise the objective plus springs that tie each node to a value within its limits."""
    if at.cones:
        centre = at.cones.centre
        diagonal, entries = at.cones.rescale(Pairs(units.primal * centre, units.dual * centre))
        at.set_conic(diagonal)
        at.system.set_cones(entries)
    given = at.nodes, at.sides, at.product, units
    at.system.factorise(at.diagonal, partial(_tie, *given, at.diagonal, at.right))
    step, w = at.steps[0].w, at.nodes.w
    at.system.solve(at.right, step)
    if at.ranks.all(math.isfinite(step.sum())):
        step.reshape(at.nodes.kind.size, -1)[at.nodes.kind == 0] = 0.0
        w += step
    if at.smooth:  # the multipliers follow from the model of the terms, which this point minimises
        places = at.smooth.places
        at.nodes.slope[places] += at.nodes.base[places] * step[places]


def _depth(at: Iterate, pairs: Pairs, units: Units) -> Units:
    """Return multiples of the cones' centre that carry s and z inside them."""
    centre, still, depths = at.cones.centre, np.zeros(pairs.s.size), []
    for v, unit, step in zip(
        pairs, units, (Pairs(pairs.s, still), Pairs(still, pairs.z)), strict=True
    ):
        size = max(float(np.abs(v).max(initial=0.0)), unit)
        reach = at.cones.reach(Pairs(size * centre, size * centre), step)
        depths.append(at.ranks.max(size / min(max(reach, 1e-6), 2.0)))
    return Units(*depths)


def _push(at: Iterate, least: Units, spread: tuple[float, float], is_tame: bool) -> Units:
    """Move well inside, with each s z within a `spread` of that of the sizes that are returned."""
    _survey(at)
    places = at.cone_places
    cones = Pairs(-at.nodes.other[places] - at.product[places], at.nodes.w[places])
    if at.has_cones:
        least = Units(*np.maximum(least, 2 * np.array(_depth(at, cones, least))).tolist())
    products = spread[0] * least.primal * least.dual, spread[1] * least.primal * least.dual
    at.cone_pairs = Pairs(
        cones.s + least.primal * at.cones.centre, cones.z + least.dual * at.cones.centre
    )
    at.nodes.w[at.cone_places] = at.cone_pairs.z
    if at.has_terms:
        _place_terms(at, least.primal, is_tame)
    at.system.each(partial(_push_inside, at.nodes, at.sides, at.product, least, products))
    return least


@helper
def _box(nodes: Nodes, sides: Sides, slot: int) -> tuple[Lanes, Lanes]:
    lower, upper = splat(-np.inf), splat(np.inf)
    for k in of_slot(sides, slot):
        if sides.sign[k] < 0:
            lower = -load(sides.limit, k)
        else:
            upper = load(sides.limit, k)
    value = load(nodes.w, slot) if nodes.kind[slot] > 0 else -load(nodes.other, slot)
    is_pinned = load(nodes.base, slot) > PINNED / 2
    return select(is_pinned, value, lower), select(is_pinned, value, upper)


@helper
def _state(nodes: Nodes, product: Vector, slot: int) -> tuple[Lanes, Lanes]:
    """Return the value, and the multiplier that would leave no residual."""
    w = load(nodes.w, slot)
    if nodes.kind[slot] < 0:
        return load(product, slot), w
    gradient = load(product, slot) + optional(nodes.hessian, slot) * w + load(nodes.other, slot)
    return w, select(
        load(nodes.base, slot) > PINNED / 2, 0.0, -gradient - optional(nodes.slope, slot)
    )


@kernel
def _estimate(
    nodes: Nodes, sides: Sides, product: Vector, first: int, stop: int
) -> tuple[float, ...]:
    """Set s and z as the nodes suggest.

    Return the sum and the count of the nonzero slopes, violations and curvatures.
    """
    slopes = sloped = violations = violated = curvatures = curved = splat(0.0)
    for slot in range(first, stop):
        if not nodes.kind[slot]:
            continue
        (value, multiplier), (lower, upper) = _state(nodes, product, slot), _box(nodes, sides, slot)
        for k in of_slot(sides, slot):
            is_side = np.inf > load(sides.limit, k)
            s = select(is_side, load(sides.limit, k) - sides.sign[k] * value, 0.0)
            z = select(is_side, sides.sign[k] * multiplier, 0.0)
            store(sides.s, k, s)
            store(sides.z, k, z)
        violation = abs(smaller(larger(value, lower), upper) - value)
        violations, violated = violations + violation, violated + select(violation > 0, 1.0, 0.0)
        if nodes.kind[slot] > 0:
            slope, curvature = abs(multiplier), optional(nodes.hessian, slot)
            slopes, sloped = slopes + slope, sloped + select(slope > 0, 1.0, 0.0)
            curvatures, curved = curvatures + curvature, curved + select(curvature > 0, 1.0, 0.0)
    sums = total(slopes), total(sloped), total(violations), total(violated)
    return (*sums, total(curvatures), total(curved))


@kernel
def _tie(
    nodes: Nodes,
    sides: Sides,
    product: Vector,
    units: Units,
    diagonal: Vector,
    right: Vector,
    first: int,
    stop: int,
) -> None:
    spring = units.dual / units.primal
    for slot in range(first, stop):
        (value, multiplier), (lower, upper) = _state(nodes, product, slot), _box(nodes, sides, slot)
        nearest, base = smaller(larger(value, lower), upper), load(nodes.base, slot)
        aim = select(10 * units.primal > upper - lower, (lower + upper) / 2, nearest)
        if nodes.kind[slot] > 0:
            curvature = base + optional(nodes.hessian, slot)
            is_weak = smaller(-lower, upper) > select(curvature > 0, np.inf, 1e300)
            store(diagonal, slot, select(is_weak, 0.01 * spring, spring) + curvature)
            store(right, slot, spring * (aim - value) + multiplier)
        elif nodes.kind[slot] < 0:
            give = select(base > 1, 1e-8 / spring, select(base > 0, PINNED, 1 / spring))
            store(diagonal, slot, optional(nodes.conic, slot) - give)
            store(right, slot, aim - value)


@kernel
def _push_inside(
    nodes: Nodes,
    sides: Sides,
    product: Vector,
    least: Units,
    products: tuple[float, float],
    first: int,
    stop: int,
) -> None:
    """Keep each s and z from zero, and their products in a range. Terms stay where they are."""
    for slot in range(first, stop):
        if not len(of_slot(sides, slot)):
            continue
        value, (lower, upper) = _state(nodes, product, slot)[0], _box(nodes, sides, slot)
        weight = load(sides.weight, sides.start[slot])
        # A long row's slack is a sum of many. A long column that went as far would upset its rows.
        margin = least.primal * (weight if nodes.kind[slot] < 0 else splat(1.0))
        margin = smaller(margin, (upper - lower) / 2)
        margin = select(load(nodes.base, slot) > 0, 0.0, margin)
        value = smaller(larger(value, lower + margin), upper - margin)
        multiplier = any_z = splat(0.0)
        for k in of_slot(sides, slot):
            is_side = np.inf > load(sides.limit, k)
            s = larger(load(sides.limit, k) - sides.sign[k] * value, larger(margin, 1e-100))
            z = smaller(
                larger(larger(load(sides.z, k), least.dual), weight * products[0] / s),
                weight * products[1] / s,
            )
            z = select(is_side, z, 0.0)
            multiplier, any_z = multiplier + sides.sign[k] * z, any_z + z
            store(sides.s, k, select(is_side, s, 1.0))
            store(sides.z, k, z)
        if nodes.kind[slot] > 0:
            store(nodes.w, slot, value)
        else:
            store(nodes.w, slot, select(any_z > 0, multiplier, load(nodes.w, slot)))
            store(nodes.other, slot, -value)
