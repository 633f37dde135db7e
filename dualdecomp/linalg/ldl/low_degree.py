"""Nodes of few neighbours, no two of them adjacent, that are eliminated before all others.

A low-degree pivot's column of L is its own row of the matrix, divided by its pivot. So the
low-degree pivots need no ordering and no panels, and in a model of many small blocks they are most
of the nodes.
"""

import numpy as np

from dualdecomp.linalg.ldl.graph import Graph
from dualdecomp.runtime.arrays import Index, Mask, Unsigned, where
from dualdecomp.runtime.compiled import vector_kernel

MOST_NEIGHBOURS = 3  # joining up to three neighbours adds no more edges than it removes


def split_off_low_degree(graph: Graph, weak: Mask, last: Index) -> tuple[Index, Index, Graph, Mask]:
    """Return the low-degree pivots, the other nodes, their graph, and which are still weak."""
    barred, pivot = weak.copy(), np.zeros(graph.nodes, np.bool_)
    barred[last] = True
    waiting = weak.copy()
    _choose(*graph, barred, pivot, waiting)
    kept = where(~pivot)
    number = np.full(graph.nodes, -1, np.int32)
    number[kept] = np.arange(kept.size, dtype=np.int32)
    indptr, indices = np.zeros(kept.size + 1, np.uint32), np.empty_like(graph.indices)
    _join_neighbours(*graph, kept, number, np.full_like(kept, -1), indptr, indices)
    return where(pivot), kept, Graph(indptr, indices[: indptr[-1]]), waiting[kept]


@vector_kernel
def _choose(indptr: Unsigned, indices: Unsigned, barred: Mask, pivot: Mask, waiting: Mask) -> None:
    for j in range(pivot.size):
        neighbours = np.int64(indptr[j + 1] - indptr[j])
        if barred[j] or neighbours > MOST_NEIGHBOURS + 1:
            continue
        for p in range(indptr[j], indptr[j + 1]):
            neighbours -= indices[p] == j
        if neighbours <= MOST_NEIGHBOURS:
            pivot[j] = True
            for p in range(indptr[j], indptr[j + 1]):
                barred[indices[p]], waiting[indices[p]] = True, False


@vector_kernel
def _join_neighbours(
    indptr: Unsigned,
    indices: Unsigned,
    kept: Index,
    number: Index,
    seen: Index,
    new_indptr: Unsigned,
    new_indices: Unsigned,
) -> None:
    edges = 0
    for k in range(kept.size):
        seen[k] = k
        for p in range(indptr[kept[k]], indptr[kept[k] + 1]):
            j = indices[p]
            first, stop = np.int64(p), np.int64(p) + 1
            if number[j] < 0:  # a low-degree pivot stands for its own neighbours
                first, stop = np.int64(indptr[j]), np.int64(indptr[j + 1])
            for r in range(first, stop):
                other = number[indices[r]]
                if other >= 0 and seen[other] != k:
                    seen[other], new_indices[edges] = k, other
                    edges += 1
        new_indptr[k + 1] = edges
