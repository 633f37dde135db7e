"""The arithmetic of the leaves, in flat loops, as a loop for each leaf would mostly mispredict.

The *core* vectors are over positions, and what a branch adds to the top goes to its own copy.
"""

import numpy as np

from dualdecomp.linalg.ldl.pivot_lists import Leaves, Links, Pairs
from dualdecomp.linalg.ldl.supernodes import Span
from dualdecomp.runtime.arrays import Vector
from dualdecomp.runtime.compiled import inlined, vector_kernel


@vector_kernel
def eliminate(
    leaves: Leaves,
    links: Links,
    pairs: Pairs,
    span: Span,
    entries: Vector,
    diagonal: Vector,
    reciprocal: Vector,
    factor: Vector,
    core_diagonal: Vector,
    mass: Vector,
    values: Vector,
) -> None:
    """Find each leaf's 1/pivot and each link's `factor` in L, and update the core."""
    for k in range(leaves.node.size):
        own = entries[leaves.entry[k]] if leaves.entry[k] < entries.size else 0.0
        reciprocal[leaves.node[k]] = 1 / (diagonal[leaves.node[k]] + own)
    for k in range(factor.size):
        entry, row = entries[links.entry[k]], _detour(links.row[k], span)
        factor[k] = entry * reciprocal[links.leaf[k]]
        core_diagonal[row] -= factor[k] * entry
        mass[row] += abs(factor[k] * entry)
    for k in range(pairs.link.size):
        values[pairs.target[k]] -= factor[pairs.link[k]] * entries[pairs.entry[k]]


@vector_kernel
def forward(links: Links, factor: Vector, span: Span, right: Vector, core: Vector) -> None:
    for k in range(factor.size):
        core[_detour(links.row[k], span)] -= factor[k] * right[links.leaf[k]]


@vector_kernel
def backward(
    leaves: Leaves,
    links: Links,
    factor: Vector,
    reciprocal: Vector,
    right: Vector,
    core: Vector,
    x: Vector,
) -> None:
    for j in leaves.node:
        x[j] = right[j] * reciprocal[j]
    for k in range(factor.size):
        x[links.leaf[k]] -= factor[k] * core[links.row[k]]


@inlined
def _detour(position: int, span: Span) -> np.uint64:
    return np.uint64(position + span.to_nodes * (position >= span.top))
