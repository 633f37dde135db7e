"""The finite limits of columns and of inequality rows, each with a slack s and a multiplier z.

A *side* says sign·v + s = limit with s ≥ 0, where v is the value of a column or of a row.
"""

from typing import NamedTuple

import numpy as np

from dualdecomp.arrays import Mask, Unsigned, Vector
from dualdecomp.compiled import kernel, vector_kernel


class Sides(NamedTuple):
    node: Unsigned
    sign: Vector  #: 1 for an upper limit, -1 for a lower one
    limit: Vector
    counted: Vector  #: 0 where another rank counts the same side, else 1


class Pairs(NamedTuple):
    """Slacks and multipliers, or steps in them."""

    s: Vector
    z: Vector


def find_sides(lower: Vector, upper: Vector, open_: Mask, counted: Vector) -> Sides:
    below, above = (((abs(b) < np.inf) & open_).nonzero()[0] for b in (lower, upper))
    node = np.concatenate([below, above])
    sign = np.repeat([-1.0, 1.0], [below.size, above.size])
    limit = np.concatenate([-lower[below], upper[above]])
    return Sides(node.astype(np.uint32), sign, limit, counted[node])


@kernel
def add_multipliers(sides: Sides, at: Pairs, multiplier: Vector, stiffness: Vector) -> None:
    """Add up each node's signed z, and its z/s."""
    for k in range(sides.node.size):
        multiplier[sides.node[k]] += sides.sign[k] * at.z[k]
        stiffness[sides.node[k]] += at.z[k] / at.s[k]


@kernel
def find_residuals(
    sides: Sides, at: Pairs, value: Vector, size: Vector, residual: Vector
) -> tuple[float, float, float]:
    """Return the worst residual against its terms, sᵀz, and the residuals weighted by z."""
    worst, gap, priced = 0.0, 0.0, 0.0
    for k in range(residual.size):
        i, limit = sides.node[k], sides.limit[k]
        residual[k] = (sides.sign[k] * value[i] - limit) + at.s[k]
        terms = size[i] + abs(limit)
        if abs(residual[k]) < 2e-16 * terms:
            residual[k] = 0.0
        if abs(residual[k]) > worst * terms:
            worst = abs(residual[k]) / terms
        gap += sides.counted[k] * at.z[k] * at.s[k]
        priced += sides.counted[k] * at.z[k] * max(abs(residual[k]) - 4e-16 * terms, 0.0)
    return worst, gap, priced


@kernel
def add_pull(sides: Sides, at: Pairs, residual: Vector, excess: Vector, pull: Vector) -> None:
    """Add up the change in each node's multiplier that would come with no change in its value.

    The step is to lower each product s z by `excess`, to first order.
    """
    for k in range(residual.size):
        pull[sides.node[k]] += sides.sign[k] * (at.z[k] * residual[k] - excess[k]) / at.s[k]


@kernel
def follow(
    sides: Sides, at: Pairs, residual: Vector, excess: Vector, change: Vector, step: Pairs
) -> tuple[float, float]:
    """Find the steps that go with a change in the values, and the fastest relative falls."""
    fall_s, fall_z = 0.0, 0.0
    for k in range(residual.size):
        step.s[k] = ds = -residual[k] - sides.sign[k] * change[sides.node[k]]
        step.z[k] = dz = -(excess[k] + at.z[k] * ds) / at.s[k]
        if -ds > fall_s * at.s[k]:
            fall_s = -ds / at.s[k]
        if -dz > fall_z * at.z[k]:
            fall_z = -dz / at.z[k]
    return fall_s, fall_z


@vector_kernel
def gap_after(counted: Vector, at: Pairs, step: Pairs, primal: float, dual: float) -> float:
    gap = 0.0
    for k in range(counted.size):
        gap += counted[k] * (at.s[k] + primal * step.s[k]) * (at.z[k] + dual * step.z[k])
    return gap
