"""The finite limits of columns and of inequality rows, each with a slack s and a multiplier z.

A *side* says sign·u + s = limit with s > 0, where u is the value of a column or of a row. It holds
at every iterate. Each slot of nodes has up to two slots of sides, and z = 0 marks an empty lane.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dualdecomp.runtime.arrays import Index, Vector
from dualdecomp.runtime.compiled import helper, steady_kernel
from dualdecomp.runtime.lanes import (
    Lanes,
    item,
    larger,
    largest,
    read,
    select,
    smaller,
    splat,
    total,
    write,
)

PINNED = 1e60  # as a stiffness, this keeps a value from moving, and its inverse leaves a row free


class Nodes(NamedTuple):
    """Vectors in the order of the `KktSystem`. One that a form has no use for is empty."""

    kind: NDArray[np.int8]  #: of each slot: 1 for columns, -1 for rows, 0 for neither
    w: Vector  #: x or y
    other: Vector  #: a column's linear cost, or minus the value that a row is meant to have
    base: Vector  #: the stiffness that a node has without its sides
    hessian: Vector  #: the diagonal of H
    slope: Vector  #: of the smooth terms
    conic: Vector  #: what the cones add to their rows in the next pass
    residual: Vector  #: the Lagrangian's gradient, or a row's excess over its value
    size: Vector  #: of the terms that make that up
    stiffness: Vector  #: how fast the multiplier changes with the value; for a row, the inverse


class Sides(NamedTuple):
    start: Index  #: for each slot of nodes
    sign: Vector  #: of each slot of sides: 1 for upper limits, -1 for lower ones
    weight: Vector  #: s z on the central path, as a multiple of μ
    limit: Vector
    s: Vector
    z: Vector


class Step(NamedTuple):
    w: Vector
    excess: Vector  #: what it is to take off each product s z, divided by s
    s: Vector
    z: Vector


class Aim(NamedTuple):
    """A full step takes `share` off the residuals, and `products` s z - `target` off each s z."""

    share: float
    products: float = 1.0
    target: float = 0.0
    trust: float = 0.0  #: in the second-order term of an earlier step
    tau: float = 0.0  #: the multiple of the point that an `Embedding` adds to that step
    #: If these are set, aim as that step did, and pull in what such lengths would leave astray.
    primal: float = 0.0
    dual: float = 0.0


class Lengths(NamedTuple):
    primal: float
    dual: float
    least_s: float = 0.0  #: the share of each slack that is kept, if the step would take more
    least_z: float = 0.0


@helper
def of_slot(sides: Sides, slot: int) -> range:
    return range(item(sides.start, slot), item(sides.start, slot + 1))


@helper
def optional(vector: Vector, slot: int) -> Lanes:
    return read(vector, slot) if vector.size else splat(0.0)


@helper
def right_side(nodes: Nodes, slot: int, share: float, pull: Lanes) -> Lanes:
    """`pull` is minus the change in the multiplier that comes with no change in the value."""
    if nodes.kind[slot] < 0:
        pull = pull * read(nodes.stiffness, slot)
    return pull - share * read(nodes.residual, slot)


@helper
def pull_of(sides: Sides, step: Step, slot: int) -> Lanes:
    pull = splat(0.0)
    for k in of_slot(sides, slot):
        pull += sides.sign[k] * read(step.excess, k)
    return pull


@steady_kernel
def stiffen(
    nodes: Nodes, sides: Sides, shift: tuple[float, float], diagonal: Vector, first: int, stop: int
) -> None:
    """Find the stiffness, and the diagonal with a `shift` for the columns and one for the rows."""
    for slot in range(first, stop):
        stiffness = read(nodes.base, slot)
        for k in of_slot(sides, slot):
            stiffness += read(sides.z, k) / read(sides.s, k)
        if nodes.kind[slot] > 0:
            stiffness += optional(nodes.hessian, slot)
            write(diagonal, slot, stiffness + shift[0])
        elif nodes.kind[slot] < 0:
            stiffness = 1 / stiffness
            write(diagonal, slot, optional(nodes.conic, slot) - stiffness - shift[1])
        write(nodes.stiffness, slot, stiffness)


@steady_kernel
def take_aim(
    nodes: Nodes, sides: Sides, aim: Aim, old: Step, new: Step, right: Vector, first: int, stop: int
) -> None:
    """Write the right side of Newton's equations, with the sides eliminated."""
    for slot in range(first, stop):
        pull = splat(0.0)
        for k in of_slot(sides, slot):
            s, z, target = read(sides.s, k), read(sides.z, k), aim.target * read(sides.weight, k)
            if aim.primal:
                product = (s + aim.primal * read(old.s, k)) * (z + aim.dual * read(old.z, k))
                astray = product - smaller(larger(product, 0.1 * target), 10 * target)
                excess = read(old.excess, k) + smaller(astray, 10 * target) / s
            else:
                excess = aim.products * s * z - target
                if aim.trust:
                    ds, dz = read(old.s, k) + aim.tau * s, read(old.z, k) + aim.tau * z
                    excess += aim.trust * larger(ds, -s) * larger(dz, -z)  # no step takes more
                excess /= s
            excess = select(z > 0, excess, 0.0)
            write(new.excess, k, excess)
            pull += sides.sign[k] * excess
        if nodes.kind[slot]:
            value = right_side(nodes, slot, aim.share, pull) + optional(nodes.conic, slot)
            write(right, slot, value)


@steady_kernel
def follow(nodes: Nodes, sides: Sides, step: Step, first: int, stop: int) -> tuple[float, ...]:
    """Find the sides' steps that go with that of the nodes.

    Return the fastest relative falls of s and z; the largest changes in x and y; zᵀΔs, sᵀΔz and
    ΔsᵀΔz; and the residuals weighted by the step.
    """
    fall_s = fall_z = most_x = most_y = z_ds = s_dz = ds_dz = worth = splat(0.0)
    for slot in range(first, stop):
        change = read(step.w, slot)
        worth += nodes.kind[slot] * change * read(nodes.residual, slot)
        if nodes.kind[slot] > 0:
            most_x = larger(most_x, abs(change))
        elif nodes.kind[slot] < 0:
            most_y = larger(most_y, abs(change))
            change = (change + pull_of(sides, step, slot)) * read(nodes.stiffness, slot)
        for k in of_slot(sides, slot):
            s, z = read(sides.s, k), read(sides.z, k)
            ds = select(z > 0, -sides.sign[k] * change, 0.0)
            fall = -ds / s
            dz = z * fall - read(step.excess, k)
            write(step.s, k, ds)
            write(step.z, k, dz)
            fall_s, fall_z = larger(fall_s, fall), larger(fall_z, -dz / z)
            z_ds, s_dz, ds_dz = z_ds + z * ds, s_dz + s * dz, ds_dz + ds * dz
    maxima = largest(fall_s), largest(fall_z), largest(most_x), largest(most_y)
    return (*maxima, total(z_ds), total(s_dz), total(ds_dz), total(worth))


@steady_kernel
def move(nodes: Nodes, sides: Sides, step: Step, lengths: Lengths, first: int, stop: int) -> None:
    """Take a step. Of a value and its slack, the smaller has more digits, and sets the other."""
    primal, dual, least_s, least_z = lengths
    for slot in range(first, stop):
        if not nodes.kind[slot]:
            continue
        is_column = nodes.kind[slot] > 0
        w = read(nodes.w, slot) + (primal if is_column else dual) * read(step.w, slot)
        before = read(nodes.w, slot) if is_column else -read(nodes.other, slot)
        value, nearest, multiplier = w if is_column else before, splat(np.inf), splat(0.0)
        length = splat(primal)
        if least_s:
            for k in of_slot(sides, slot):
                room, fall = (1 - least_s) * read(sides.s, k), -read(step.s, k)
                length = select(primal * fall > room, room / fall, length)
        for k in of_slot(sides, slot):
            sign, limit, ds = sides.sign[k], read(sides.limit, k), length * read(step.s, k)
            s, z = read(sides.s, k) + ds, read(sides.z, k)
            z = larger(z + dual * read(step.z, k), least_z * z)
            moved, distance = before - sign * ds, select(z > 0, s, np.inf)
            is_near = abs(moved) > s
            value = select(nearest > distance, select(is_near, sign * (limit - s), moved), value)
            nearest, multiplier = smaller(nearest, distance), multiplier + sign * z
            write(sides.s, k, select(z > 0, select(is_near, s, limit - sign * moved), 1.0))
            write(sides.z, k, z)
        if is_column:
            write(nodes.w, slot, value)
        else:
            write(nodes.w, slot, select(np.inf > nearest, multiplier, w))
            write(nodes.other, slot, -value)
