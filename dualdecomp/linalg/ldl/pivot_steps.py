"""The arithmetic of the low-degree pivots, in flat loops: one for each pivot would mispredict.

The *core* vectors are over positions, and what a subtree adds to the Schur complement goes to
its own copy.
"""

from dualdecomp.linalg.ldl.pivot_lists import Fill, Links, Pivots
from dualdecomp.linalg.ldl.supernodes import Span, detour
from dualdecomp.runtime.arrays import Vector
from dualdecomp.runtime.compiled import vector_kernel


@vector_kernel
def eliminate(
    pivots: Pivots,
    links: Links,
    pairs: Fill,
    span: Span,
    entries: Vector,
    diagonal: Vector,
    reciprocal: Vector,
    factor: Vector,
    core_diagonal: Vector,
    mass: Vector,
    values: Vector,
) -> None:
    """Find each low-degree pivot's 1/pivot and each link's `factor` in L, and update the core."""
    for k in range(pivots.node.size):
        own = entries[pivots.entry[k]] if pivots.entry[k] < entries.size else 0.0
        reciprocal[pivots.node[k]] = 1 / (diagonal[pivots.node[k]] + own)
    for k in range(factor.size):
        entry, row = entries[links.entry[k]], detour(links.row[k], span)
        factor[k] = entry * reciprocal[links.pivot[k]]
        core_diagonal[row] -= factor[k] * entry
        mass[row] += abs(factor[k] * entry)
    for k in range(pairs.link.size):
        values[pairs.target[k]] -= factor[pairs.link[k]] * entries[pairs.entry[k]]


@vector_kernel
def forward(links: Links, factor: Vector, span: Span, right: Vector, core: Vector) -> None:
    for k in range(factor.size):
        core[detour(links.row[k], span)] -= factor[k] * right[links.pivot[k]]


@vector_kernel
def backward(
    pivots: Pivots,
    links: Links,
    factor: Vector,
    reciprocal: Vector,
    right: Vector,
    core: Vector,
    x: Vector,
) -> None:
    for j in pivots.node:
        x[j] = right[j] * reciprocal[j]
    for k in range(factor.size):
        x[links.pivot[k]] -= factor[k] * core[links.row[k]]
