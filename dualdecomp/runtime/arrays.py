"""Array types, and the view of a sparse matrix that compiled kernels take."""

from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from dualdecomp.errors import ModelError

Vector: TypeAlias = NDArray[np.float64]
Single: TypeAlias = NDArray[np.float32]
Index: TypeAlias = NDArray[np.int32]
Mask: TypeAlias = NDArray[np.bool_]
Unsigned: TypeAlias = NDArray[np.uint32]

EPSILON = float(np.finfo(np.float64).eps)
HUGE = 1e15  #: A limit of this size is how users write "none", so it says nothing about scale.


class Csr(NamedTuple):
    """Compressed rows. Unsigned indices spare a kernel the test for negative ones."""

    indptr: Unsigned
    indices: Unsigned
    data: Vector


def unsigned(matrix: csr_array) -> Csr:
    """View a matrix with 32-bit indices as a kernel wants it, without a copy."""
    return Csr(matrix.indptr.view(np.uint32), matrix.indices.view(np.uint32), matrix.data)


def check_size(count: int) -> None:
    """Refuse more rows, columns or nonzeros than 32-bit indices can number."""
    if count >= np.iinfo(np.int32).max - 2:
        raise ModelError(
            f"The model has {count:,} rows, columns or coefficients; one process takes 2³¹ - 4. "
            "Spread it over several MPI ranks."
        )


def canonical(matrix: object) -> csr_array:
    """Copy any matrix into float64 rows with sorted 32-bit indices, no duplicates and no zeros."""
    check_size(max(getattr(matrix, "nnz", 0), *getattr(matrix, "shape", ()), 0))
    rows = csr_array(matrix, dtype=np.float64, copy=getattr(matrix, "format", "") == "csr")
    check_size(rows.nnz)
    rows.sum_duplicates()
    rows.eliminate_zeros()
    rows.indptr = rows.indptr.astype(np.int32, copy=False)
    rows.indices = rows.indices.astype(np.int32, copy=False)
    return rows


def everything(size: int) -> Index:
    return np.arange(size, dtype=np.int32)


def where(mask: Mask) -> Index:
    """Return the positions at which `mask` holds."""
    return mask.nonzero()[0].astype(np.int32)


def dot(a: Vector, b: Vector) -> float:
    """Return aᵀb. BLAS would sum it in an order that depends on its thread count."""
    return float(np.einsum("i,i", a, b))
