"""One sparse factor that answers any force on a horizon's plan, with the equalities kept.

The KKT matrix of the equalities needs weights on the free inputs only. Each equality has a
coefficient of 1 on the column that it defines, so the two are eliminated together as a 2 by 2
pivot. Those pivots exist in any order, with no regularisation, and the order can go by fill alone.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import splu

from dualdecomp.linalg.ldl.analysis import analyse
from dualdecomp.linalg.ldl.graph import Graph
from dualdecomp.mpc.entries import Entries, joined
from dualdecomp.runtime.arrays import Csr, Index, Mask, Unsigned, Vector, unsigned, where
from dualdecomp.runtime.compiled import inlined, vector_kernel

LANES = 8  #: right sides that one pass over the factor takes at about twice the cost of one
_MOST_FILL = 8_000_000  # pairs of pivots
_PIVOTING = 4000  # unknowns, up to which rows may be exchanged whatever the fill
_NEGLIGIBLE = 1e-40  # effects fade along a chain, and arithmetic near underflow is slow


class Factor(NamedTuple):
    """The unknowns are the columns and then the equalities' multipliers. So are the equations."""

    L: Csr  #: by column, without the diagonal
    U: Csr
    reciprocal: Vector
    equation: Unsigned  #: the position of each in the factor
    unknown: Unsigned


def kkt_entries(H: csr_array, G: csr_array, equalities: Index, moving: Mask) -> Entries:
    """The equation of a column that is not `moving` gives its value."""
    place, pinned = np.full(G.shape[0], -1), where(~moving)
    place[equalities] = np.arange(moving.size, moving.size + equalities.size)
    cost, rows = Entries.of_matrix(H), Entries.of_matrix(G)
    rows = rows._replace(rows=place[rows.rows]).where(place[rows.rows] >= 0)
    slope = rows.where(moving[rows.columns]).transposed()
    return joined([cost.where(moving[cost.rows]), slope, rows, Entries.of(pinned, pinned)])


def find_order(kkt: Entries, defined: Index, moving: Mask) -> Index | None:
    """Order the columns, or return None if the factor would be too large."""
    node = np.append(np.arange(moving.size), defined)
    links = Entries.of(node[kkt.rows], node[kkt.columns])
    links = links.where(moving[links.rows] & moving[links.columns])
    found = analyse(Graph(*unsigned(links.matrix(moving.size, moving.size))[:2]))
    if np.diff(found.first).astype(np.int64) @ found.height > _MOST_FILL:
        return None
    return np.concatenate([where(~moving), found.order[moving[found.order]]], dtype=np.int32)


def factorise(kkt: Entries, defined: Index, order: Index) -> Factor | None:
    """Return None if rounding spoils the factor. SuperLU must never be given a singular matrix."""
    n, size = order.size, order.size + defined.size
    span, unknown = np.ones(n, np.int64), np.empty(size, np.int64)
    span[defined] = 2
    unknown[order] = span[order].cumsum() - span[order]
    unknown[n:] = unknown[defined] + 1
    equation = unknown.copy()
    equation[defined], equation[n:] = unknown[n:], unknown[defined]
    matrix = Entries(unknown[kkt.columns], equation[kkt.rows], kkt.values).matrix(size, size).T
    probe = 2 + np.cos(np.arange(size))
    right = matrix @ probe
    for threshold, allowed in ((0.0, 1e-8), (0.1, 1e-4)) if size <= _PIVOTING else ((0.0, 1e-5),):
        try:
            lu = splu(matrix, "NATURAL", threshold, 1, options={"SymmetricMode": not threshold})
        except RuntimeError:  # exactly singular
            continue
        if np.abs(lu.solve(right) - probe).max() < allowed:
            (L, _), (U, pivots) = _without_diagonal(lu.L), _without_diagonal(lu.U)
            at = lu.perm_r[equation].astype(np.uint32), lu.perm_c[unknown].astype(np.uint32)
            return Factor(L, U, 1 / pivots, *at)
    return None


def _without_diagonal(triangle: csr_array) -> tuple[Csr, Vector]:
    indptr, indices, data = triangle.indptr, triangle.indices, triangle.data
    diagonal = indices == np.arange(indptr.size - 1).repeat(indptr[1:] - indptr[:-1])
    kept = (~diagonal & (np.abs(data) > _NEGLIGIBLE)).nonzero()[0]
    starts = kept.searchsorted(indptr).astype(np.uint32)
    return Csr(starts, indices[kept].astype(np.uint32), data[kept]), data[diagonal]


@vector_kernel
def substitute(factor: Factor, w: Vector) -> None:
    """Turn a right side in the equations' positions into the solution in the unknowns'."""
    L, U, size = factor.L, factor.U, factor.reciprocal.size
    for j in range(size):
        value = w[j]
        if value != 0:
            for p in range(L.indptr[j], L.indptr[j + 1]):
                w[L.indices[p]] -= L.data[p] * value
    for j in range(size - 1, -1, -1):
        value = w[j] = w[j] * factor.reciprocal[j]
        if value != 0:
            for p in range(U.indptr[j], U.indptr[j + 1]):
                w[U.indices[p]] -= U.data[p] * value


@vector_kernel
def substitute_lanes(factor: Factor, w: Vector) -> None:
    """The same for `LANES` interleaved right sides, each of a size near 1."""
    size = factor.reciprocal.size
    for j in range(size):
        _spread(factor.L, j, w)
    for j in range(size - 1, -1, -1):
        for lane in range(LANES * j, LANES * (j + 1)):
            w[lane] *= factor.reciprocal[j]
        _spread(factor.U, j, w)


@inlined
def _spread(triangle: Csr, j: int, w: Vector) -> None:
    """Written out, since the compiler must assume that each store changes the other lanes."""
    at = LANES * j
    a, b, c, d = w[at], w[at + 1], w[at + 2], w[at + 3]
    e, f, g, h = w[at + 4], w[at + 5], w[at + 6], w[at + 7]
    if abs(a) + abs(b) + abs(c) + abs(d) + abs(e) + abs(f) + abs(g) + abs(h) > _NEGLIGIBLE:
        for p in range(triangle.indptr[j], triangle.indptr[j + 1]):
            entry, to = triangle.data[p], w[LANES * triangle.indices[p] :]
            to[0], to[1] = to[0] - entry * a, to[1] - entry * b
            to[2], to[3] = to[2] - entry * c, to[3] - entry * d
            to[4], to[5] = to[4] - entry * e, to[5] - entry * f
            to[6], to[7] = to[6] - entry * g, to[7] - entry * h
