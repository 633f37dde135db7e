"""The finite limits of columns and of inequality rows, each with a slack s and a multiplier z.

A *side* says sign·v + s = limit with s ≥ 0, where v is the value of a column or of a row.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dualdecomp.kkt.cones import Pairs
from dualdecomp.runtime.arrays import EPSILON, Mask, Unsigned, Vector
from dualdecomp.runtime.compiled import kernel, vector_kernel
from dualdecomp.runtime.threads import run_ranges, thread_ranges


class Sides(NamedTuple):
    node: Unsigned
    sign: Vector  #: 1 for an upper limit, -1 for a lower one
    limit: Vector
    counted: Vector  #: 0 where another rank counts the same side, else 1


def find_sides(lower: Vector, upper: Vector, open_: Mask, counted: Vector) -> Sides:
    below, above = (((abs(b) < np.inf) & open_).nonzero()[0] for b in (lower, upper))
    node = np.concatenate([below, above])
    sign = np.repeat([-1.0, 1.0], [below.size, above.size])
    limit = np.concatenate([-lower[below], upper[above]])
    return Sides(node.astype(np.uint32), sign, limit, counted[node])


def onto_nodes(work: Callable[..., None], sides: Sides, *arguments: Any) -> None:
    """Share out a pass that adds to the sides' nodes. Only sides of one sign run at once."""
    size = sides.node.size
    if len(thread_ranges(3 * size)) == 1:
        work(0, size, sides, *arguments)
        return

    def run_from(first: int, stop: int, start: int) -> None:
        work(start + first, start + stop, sides, *arguments)

    below = int(sides.sign.searchsorted(0.0))
    for start, count in (0, below), (below, size - below):
        run_ranges(run_from, count, start, size=3 * count)


@kernel
def add_multipliers(
    first: int, stop: int, sides: Sides, at: Pairs, multiplier: Vector, stiffness: Vector
) -> None:
    """Add up each node's signed z, and its z/s."""
    for k in range(np.uint64(first), np.uint64(stop)):
        multiplier[sides.node[k]] += sides.sign[k] * at.z[k]
        stiffness[sides.node[k]] += at.z[k] / at.s[k]


@kernel
def find_residuals(
    columns: int,
    x: Vector,
    activity: Vector,
    size: Vector,
    floor: float,
    residual: Vector,
    sides: Sides,
    at: Pairs,
) -> tuple[float, float, float]:
    """Return the worst residual against its terms, sᵀz, and the residuals weighted by z."""
    worst = gap = worth = 0.0
    for k in range(residual.size):
        i, limit = sides.node[k], sides.limit[k]
        value, terms = (x[i], abs(x[i]) + floor) if i < columns else (activity[i], size[i])
        terms += abs(limit)
        excess = (sides.sign[k] * value - limit) + at.s[k]
        # A tiny slack must not chase what is only the rounding of its row.
        residual[k] = excess if abs(excess) > EPSILON * terms else 0.0
        if abs(excess) > worst * terms:
            worst = abs(excess) / terms
        gap += sides.counted[k] * at.z[k] * at.s[k]
        worth += sides.counted[k] * at.z[k] * max(abs(excess) - 2 * EPSILON * terms, 0.0)
    return worst, gap, worth


@kernel
def subtract_pull(
    first: int,
    stop: int,
    sides: Sides,
    at: Pairs,
    residual: Vector,
    share: float,
    excess: Vector,
    right: Vector,
) -> None:
    """Subtract the change in each node's multiplier that comes with no change in its value."""
    for k in range(np.uint64(first), np.uint64(stop)):
        pull = (share * residual[k] * at.z[k] - excess[k]) / at.s[k]
        right[sides.node[k]] -= sides.sign[k] * pull


@kernel
def follow(
    change: Vector,
    residual: Vector,
    sides: Sides,
    at: Pairs,
    share: float,
    excess: Vector,
    step: Pairs,
) -> tuple[float, float]:
    """Find the steps that go with a change in the values, and the fastest relative falls."""
    fall_s = fall_z = 0.0
    for k in range(residual.size):
        s, z = at.s[k], at.z[k]
        step.s[k] = ds = -share * residual[k] - sides.sign[k] * change[sides.node[k]]
        step.z[k] = dz = -(excess[k] + z * ds) / s
        if -ds > fall_s * s:
            fall_s = -ds / s
        if -dz > fall_z * z:
            fall_z = -dz / z
    return fall_s, fall_z


@vector_kernel
def gap_after(counted: Vector, at: Pairs, step: Pairs, primal: float, dual: float) -> float:
    gap = 0.0
    for k in range(counted.size):
        gap += counted[k] * (at.s[k] + primal * step.s[k]) * (at.z[k] + dual * step.z[k])
    return gap


@vector_kernel
def aim_at(
    excess: Vector, at: Pairs, step: Pairs, trust: float, target: float, far_s: float, far_z: float
) -> None:
    """Add a predicted step's second-order term, and take off a target that fades when far out."""
    for k in range(excess.size):
        fading = max(1 - at.s[k] / far_s - at.z[k] / far_z, 0.0)
        excess[k] += trust * step.s[k] * step.z[k] - fading * target


@vector_kernel
def pull_in(
    excess: Vector, at: Pairs, step: Pairs, primal: float, dual: float, target: float
) -> None:
    """Add what a step would leave of each product beyond a factor of ten around the target."""
    for k in range(excess.size):
        product = (at.s[k] + primal * step.s[k]) * (at.z[k] + dual * step.z[k])
        excess[k] += min(product - min(max(product, 0.1 * target), 10 * target), 10 * target)
