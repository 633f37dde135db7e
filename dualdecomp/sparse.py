"""Row and column surgery on sparse matrices, in one pass each."""

from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from dualdecomp.arrays import Csr, Index, Unsigned, Vector, unsigned, where
from dualdecomp.compiled import kernel

Item = TypeVar("Item", np.float64, np.int32, np.uint32)


def positions(kept: Index, size: int) -> Index:
    """Invert a selection: give each of `size` items its place in `kept`, or -1."""
    place = np.full(size, -1, np.int32)
    place[kept] = np.arange(kept.size, dtype=np.int32)
    return place


def row_lengths(matrix: csr_array) -> Index:
    lengths: Index = matrix.indptr[1:] - matrix.indptr[:-1]
    return lengths


def is_diagonal(matrix: csr_array) -> bool:
    return bool(matrix.nnz == np.count_nonzero(matrix.diagonal()))


def diagonal_matrix(diagonal: Vector) -> csr_array:
    present = diagonal != 0
    indptr = np.zeros(diagonal.size + 1, np.int32)
    present.cumsum(out=indptr[1:])
    return csr_array((diagonal[present], where(present), indptr), (diagonal.size, diagonal.size))


def submatrix(matrix: csr_array, rows: Index, columns: Index | None = None) -> csr_array:
    """Return `matrix[rows][:, columns]`, which is canonical if `columns` is increasing."""
    width = matrix.shape[1]
    place = np.arange(width, dtype=np.int32) if columns is None else positions(columns, width)
    indptr = np.empty(rows.size + 1, np.uint32)
    indices, data = np.empty(matrix.nnz + 1, np.uint32), np.empty(matrix.nnz + 1)
    _gather(unsigned(matrix), rows.view(np.uint32), place, Csr(indptr, indices, data))
    shape = (rows.size, width if columns is None else columns.size)
    return _wrap(indptr, indices[: indptr[-1]], data[: indptr[-1]], shape)


def transposed(matrix: csr_array, rows: Index, place: Index) -> Csr:
    """Return the chosen rows stored by column, with column j moved to `place[j]`."""
    entries = int(row_lengths(matrix)[rows].sum())
    result = Csr(
        np.zeros(place.size + 2, np.uint32), np.empty(entries, np.uint32), np.empty(entries)
    )
    _scatter(unsigned(matrix), rows.view(np.uint32), place.view(np.uint32), result)
    return result._replace(indptr=result.indptr[:-1])


def _wrap(indptr: Unsigned, indices: Unsigned, data: Vector, shape: tuple[int, int]) -> csr_array:
    return csr_array((data, indices.view(np.int32), indptr.view(np.int32)), shape)


@kernel
def _gather(matrix: Csr, rows: Unsigned, place: Index, out: Csr) -> None:
    size = np.uint64(0)
    out.indptr[0] = 0
    for k in range(rows.size):
        i = rows[k]
        for p in range(matrix.indptr[i], matrix.indptr[i + 1]):
            column = place[matrix.indices[p]]
            out.indices[size] = column  # written either way, which spares a branch
            out.data[size] = matrix.data[p]
            size += np.uint64(column >= 0)
        out.indptr[k + 1] = size


@kernel
def _scatter(matrix: Csr, rows: Unsigned, place: Unsigned, out: Csr) -> None:
    for i in rows:
        for p in range(matrix.indptr[i], matrix.indptr[i + 1]):
            out.indptr[place[matrix.indices[p]] + 2] += 1
    for j in range(2, out.indptr.size):
        out.indptr[j] += out.indptr[j - 1]
    for k in range(rows.size):
        for p in range(matrix.indptr[rows[k]], matrix.indptr[rows[k] + 1]):
            column = place[matrix.indices[p]] + 1
            slot = out.indptr[column]
            out.indptr[column] = slot + 1
            out.indices[slot] = k
            out.data[slot] = matrix.data[p]


@kernel
def add_product(matrix: Csr, x: Vector, out: Vector) -> None:
    """Add Ax to `out`."""
    for i in range(out.size):
        total = out[i]
        for p in range(matrix.indptr[i], matrix.indptr[i + 1]):
            total += matrix.data[p] * x[matrix.indices[p]]
        out[i] = total


@kernel
def add_transposed_product(matrix: Csr, y: Vector, out: Vector) -> None:
    """Add Aᵀy to `out`."""
    for i in range(y.size):
        for p in range(matrix.indptr[i], matrix.indptr[i + 1]):
            out[matrix.indices[p]] += matrix.data[p] * y[i]


def column_lengths(matrix: csr_array) -> Index:
    lengths = np.zeros(matrix.shape[1], np.int32)
    _count(matrix.indices.view(np.uint32), lengths)
    return lengths


@kernel
def _count(indices: Unsigned, counts: Index) -> None:
    for j in indices:
        counts[j] += 1


def grouped(keys: Index, count: int) -> tuple[Index, Index]:
    """Sort items by keys below `count`, stably; return the order and where each key starts."""
    order, start = np.empty_like(keys), np.zeros(count + 2, np.int32)
    _count(keys.view(np.uint32), start[2:])
    start.cumsum(out=start)
    _deal(keys.view(np.uint32), start[1:].view(np.uint32), order)
    return order, start[:-1]


@kernel
def _deal(keys: Unsigned, cursor: Unsigned, order: Index) -> None:
    for item in range(keys.size):
        order[cursor[keys[item]]] = item
        cursor[keys[item]] += 1


def pick(values: NDArray[Item], places: Index) -> NDArray[Item]:
    """Return `values[places]`. NumPy would first copy the places into 64 bits."""
    if places.size < 2000:
        return values.take(places)
    picked = np.empty(places.size, values.dtype)
    _pick(values, places, picked)
    return picked


@kernel
def _pick(values: NDArray[Any], places: Index, picked: NDArray[Any]) -> None:
    for k in range(places.size):
        picked[k] = values[places[k]]
