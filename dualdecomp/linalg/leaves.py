"""Nodes of few neighbours, no two of them adjacent, that are eliminated before all others.

A leaf's column of L is its own row of the matrix, divided by its pivot. So the leaves need no
ordering and no storage, and in a model of many small blocks they are most of the nodes.
"""

import numpy as np
from numpy.typing import NDArray

from dualdecomp.arrays import Csr, Index, Mask, Unsigned, Vector, where
from dualdecomp.compiled import vector_kernel
from dualdecomp.linalg.graph import Graph

_MOST_NEIGHBOURS = 3  # joining up to three neighbours adds no more edges than it removes


def split_off_leaves(graph: Graph, weak: Mask, last: Index) -> tuple[Index, Index, Graph, Mask]:
    """Return the leaves, the other nodes, the graph left among those, and which are still weak."""
    barred, leaf = weak.copy(), np.zeros(graph.nodes, np.bool_)
    barred[last] = True
    waiting = weak.copy()
    _choose(*graph, barred, leaf, waiting)
    kept = where(~leaf)
    number = np.full(graph.nodes, -1, np.int32)
    number[kept] = np.arange(kept.size, dtype=np.int32)
    indptr, indices = np.zeros(kept.size + 1, np.uint32), np.empty_like(graph.indices)
    _join_neighbours(*graph, kept, number, np.full_like(kept, -1), indptr, indices)
    return where(leaf), kept, Graph(indptr, indices[: indptr[-1]]), waiting[kept]


@vector_kernel
def _choose(indptr: Unsigned, indices: Unsigned, barred: Mask, leaf: Mask, waiting: Mask) -> None:
    for j in range(leaf.size):
        neighbours = np.int64(indptr[j + 1] - indptr[j])
        if barred[j] or neighbours > _MOST_NEIGHBOURS + 1:
            continue
        for p in range(indptr[j], indptr[j + 1]):
            neighbours -= indices[p] == j
        if neighbours <= _MOST_NEIGHBOURS:
            leaf[j] = True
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
            if number[j] < 0:  # a leaf stands for its own neighbours
                first, stop = np.int64(indptr[j]), np.int64(indptr[j + 1])
            for r in range(first, stop):
                other = number[indices[r]]
                if other >= 0 and seen[other] != k:
                    seen[other], new_indices[edges] = k, other
                    edges += 1
        new_indptr[k + 1] = edges


@vector_kernel
def eliminate(
    K: Csr,
    leaves: Unsigned,
    pairs: NDArray[np.int64],
    diagonal: Vector,
    mass: Vector,
    values: Vector,
) -> None:
    """Update the diagonal and the panels' `values`, and replace each leaf's pivot by 1/pivot."""
    pair = np.uint64(0)
    for j in leaves:
        first, stop = K.indptr[j], K.indptr[j + np.uint32(1)]
        pivot = diagonal[j]
        for p in range(first, stop):
            if K.indices[p] == j:
                pivot += K.data[p]
        diagonal[j] = reciprocal = 1 / pivot
        for p in range(first, stop):
            if K.indices[p] != j:
                factor = K.data[p] * reciprocal
                diagonal[K.indices[p]] -= factor * K.data[p]
                mass[K.indices[p]] += abs(factor * K.data[p])
                for r in range(first, p):
                    if K.indices[r] != j:
                        values[np.uint64(pairs[pair])] -= factor * K.data[r]
                        pair += np.uint64(1)


@vector_kernel
def forward(K: Csr, leaves: Unsigned, reciprocal: Vector, x: Vector) -> None:
    for j in leaves:
        known = x[j] * reciprocal[j]
        for p in range(K.indptr[j], K.indptr[j + np.uint32(1)]):
            x[K.indices[p]] -= K.data[p] * known
        x[j] = known


@vector_kernel
def backward(
    first: int, stop: int, K: Csr, leaves: Unsigned, reciprocal: Vector, x: Vector
) -> None:
    for k in range(np.uint64(first), np.uint64(stop)):
        j, total = leaves[k], 0.0
        for p in range(K.indptr[j], K.indptr[j + np.uint32(1)]):
            if K.indices[p] != j:
                total += K.data[p] * x[K.indices[p]]
        x[j] -= total * reciprocal[j]
