"""CVXPY's compressed columns, as the compressed rows that a form holds."""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csc_array, csr_array

from dualdecomp.arrays import Csr, Index, Vector, canonical, check_size, unsigned
from dualdecomp.compiled import kernel


def negated_rows(A: csc_array) -> csr_array:
    """Return -A, canonical. CVXPY stores no entry twice."""
    check_size(max(A.nnz, *A.shape))
    indptr = np.zeros(A.shape[0] + 2, np.int32)
    indices, data = np.empty(A.nnz, np.int32), np.empty(A.nnz)
    _transpose_negated(
        np.asarray(A.indptr, np.int64).view(np.uint64),
        np.asarray(A.indices, np.int64).view(np.uint64),
        np.asarray(A.data, np.float64),
        Csr(indptr.view(np.uint32), indices.view(np.uint32), data),
    )
    kept = indptr[-2]
    return _trusted(data[:kept], indices[:kept], indptr[:-1], A.shape)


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
def _transpose_negated(
    starts: NDArray[np.uint64], rows: NDArray[np.uint64], values: Vector, out: Csr
) -> None:
    """Counts are kept two places ahead, so that filling leaves each row's start in its place."""
    counts, cursor = out.indptr[2:], out.indptr[1:]
    for p in range(values.size):
        if values[p] != 0:
            counts[rows[p]] += 1
    for i in range(1, cursor.size):
        cursor[i] += cursor[i - 1]
    for j in range(starts.size - 1):
        for p in range(starts[j], starts[j + 1]):
            if values[p] != 0:
                place = cursor[rows[p]]
                cursor[rows[p]] = place + 1
                out.indices[place] = j
                out.data[place] = -values[p]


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
