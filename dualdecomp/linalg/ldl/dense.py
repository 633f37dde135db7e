"""LDLᵀ of a matrix so small that an analysis of its pattern would cost more than it saves."""

import numpy as np

from dualdecomp.linalg.ldl.graph import Graph
from dualdecomp.runtime.arrays import Vector
from dualdecomp.runtime.compiled import vector_kernel

MOST_NODES = 128
NOISE = 4e-16  #: a pivot this far below the terms that made it has no correct digit
REPAIR = 2e-15


class DenseLdl:
    """Like `Ldl`, on one process and in the given order."""

    def __init__(self, graph: Graph, sign: Vector) -> None:
        self._graph, self._sign, self._L = graph, sign, np.empty((sign.size, sign.size))

    def factorise(self, entries: Vector, diagonal: Vector, terms: Vector | None = None) -> None:
        mass = abs(diagonal) if terms is None else abs(diagonal) + terms
        _factorise(self._graph, entries, diagonal, self._sign, mass, self._L)

    def solve(self, right: Vector, out: Vector) -> Vector:
        _solve(self._L, right, out)
        return out


@vector_kernel
def _factorise(
    graph: Graph, entries: Vector, diagonal: Vector, sign: Vector, mass: Vector, L: Vector
) -> None:
    """Leave Lᵀ above the diagonal, and 1/D on it."""
    n = np.uint64(sign.size)
    for j in range(n):
        for i in range(j, n):
            L[j, i] = 0.0
        for p in range(graph.indptr[j], graph.indptr[j + np.uint64(1)]):
            L[j, graph.indices[p]] = entries[p]
        L[j, j] += diagonal[j]
        for k in range(j):
            if L[k, j]:
                factor = L[k, j] / L[k, k]
                mass[j] += abs(factor * L[k, j])
                for i in range(j, n):
                    L[j, i] -= factor * L[k, i]
        pivot = L[j, j]
        if not pivot * sign[j] > NOISE * mass[j]:
            pivot = sign[j] * max(abs(pivot), REPAIR * mass[j], 1e-100)
        for i in range(j, n):
            L[j, i] *= 1 / pivot
        L[j, j] = 1 / pivot


@vector_kernel
def _solve(L: Vector, right: Vector, x: Vector) -> None:
    n = x.size
    for j in range(n):
        x[j] = right[j]
    for j in range(n):
        known = x[j]
        for i in range(np.uint64(j + 1), np.uint64(n)):
            x[i] -= known * L[j, i]
        x[j] = known * L[j, j]
    for j in range(n - 1, -1, -1):
        total = 0.0
        for i in range(np.uint64(j + 1), np.uint64(n)):
            total += L[j, i] * x[i]
        x[j] -= total
