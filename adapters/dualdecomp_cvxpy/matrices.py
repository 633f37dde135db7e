"""CVXPY's compressed columns, as the compressed rows that a form holds."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csc_array, csr_array

from dualdecomp.linalg.sparse import Edges, transpose_with
from dualdecomp.runtime.arrays import Csr, Index, Unsigned, Vector, canonical, check_size, unsigned
from dualdecomp.runtime.compiled import kernel


class _Columns(NamedTuple):
    starts: NDArray[np.uint64]
    rows: NDArray[np.uint64]
    values: Vector


def negated_rows(A: csc_array) -> csr_array:
    """Return -A, canonical. CVXPY stores no entry twice."""
    check_size(max(A.nnz, *A.shape))
    given = _Columns(
        np.asarray(A.indptr, np.int64).view(np.uint64),
        np.asarray(A.indices, np.int64).view(np.uint64),
        np.asarray(A.data, np.float64),
    )
    G = transpose_with(_count_rows, _fill_negated, A.indptr, A.shape[0], given)
    return _trusted(G.data, G.indices.view(np.int32), G.indptr.view(np.int32), A.shape)


def symmetric_rows(P: csc_array | None, columns: int) -> csr_array:
    """Return the symmetric part of P, canonical; `psd_wrap` lets any matrix through."""
    if P is None:
        return canonical((columns, columns))
    check_size(max(P.nnz, *P.shape))
    data = np.asarray(P.data, np.float64)
    H = _trusted(data, P.indices.astype(np.int32), P.indptr.astype(np.int32), P.shape)
    if _is_canonical_and_symmetric(unsigned(H), H.indptr.view(np.uint32).copy()):
        return H
    return canonical(P / 2 + P.T / 2)


def _trusted(data: Vector, indices: Index, indptr: Index, shape: tuple[int, int]) -> csr_array:
    matrix = csr_array((data, indices, indptr), shape=shape)
    matrix.has_canonical_format = True
    return matrix


@kernel
def _count_rows(first: int, stop: int, edges: Edges, A: _Columns, counts: Unsigned) -> None:
    for part in range(first, stop):
        for p in range(A.starts[edges[part]], A.starts[edges[part + 1]]):
            counts[part, A.rows[p]] += A.values[p] != 0


@kernel
def _fill_negated(
    first: int, stop: int, edges: Edges, A: _Columns, cursors: Unsigned, out: Csr
) -> None:
    for part in range(first, stop):
        for j in range(edges[part], edges[part + 1]):
            for p in range(A.starts[j], A.starts[j + 1]):
                if A.values[p] != 0:
                    place = cursors[part, A.rows[p]]
                    cursors[part, A.rows[p]] = place + 1
                    out.indices[place], out.data[place] = j, -A.values[p]


@kernel
def _is_canonical_and_symmetric(H: Csr, cursor: NDArray[np.uint32]) -> bool:
    """Reading the rows in order must meet the entries of each column in order too."""
    for i in range(cursor.size - 1):
        for p in range(H.indptr[i], H.indptr[i + 1]):
            j = H.indices[p]
            mirror = cursor[j]
            if mirror == H.indptr[j + 1] or H.indices[mirror] != i:
                return False
            if H.data[mirror] != H.data[p] or H.data[p] == 0:
                return False
            cursor[j] = mirror + 1
    return True
