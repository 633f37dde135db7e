"""Row and column surgery on sparse matrices, in one pass each."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from dualdecomp.runtime.arrays import Csr, Index, Unsigned, Vector, unsigned, where
from dualdecomp.runtime.compiled import kernel
from dualdecomp.runtime.threads import even_ranges, row_ranges, run_ranges, thread_ranges

Item = TypeVar("Item", np.float64, np.int32, np.uint32)
Edges: TypeAlias = NDArray[np.intp]
_FEW = 2000  # items, for which NumPy is done before a kernel has begun


def positions(kept: Index, size: int) -> Index:
    """Invert a selection: give each of `size` items its place in `kept`, or -1."""
    place = np.full(size, -1, np.int32)
    run_ranges(_number, kept.size, kept, place)
    return place


@kernel
def _number(first: int, stop: int, kept: Index, place: Index) -> None:
    for k in range(first, stop):
        place[kept[k]] = k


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
    width, source, chosen = matrix.shape[1], unsigned(matrix), rows.view(np.uint32)
    place = np.zeros(0, np.int32) if columns is None else positions(columns, width)
    work = matrix.nnz * rows.size // max(matrix.shape[0], 1)
    indptr = np.zeros(rows.size + 1, np.uint32)
    run_ranges(_count_kept, rows.size, source, chosen, place, indptr[1:], size=work)
    _accumulate(indptr)
    out = Csr(indptr, np.empty(indptr[-1], np.uint32), np.empty(indptr[-1]))
    if 2 * int(indptr[-1]) > work:
        run_ranges(_gather, row_ranges(indptr), source, chosen, place, out)
    else:  # most of the work is then in the entries that are dropped
        run_ranges(_gather, rows.size, source, chosen, place, out, size=work)
    return _wrap(*out, (rows.size, width if columns is None else columns.size))


def transposed(matrix: csr_array, rows: Index, place: Index) -> Csr:
    """Return the chosen rows stored by column, with column j moved to `place[j]`."""
    source = unsigned(matrix), rows.view(np.uint32), place.view(np.uint32)
    starts = np.zeros(rows.size + 1, np.int64)
    pick(row_lengths(matrix), rows).cumsum(out=starts[1:])
    return transpose_with(_count_columns, _scatter, starts, place.size, *source)


def transpose_with(
    count: Callable[..., None],
    fill: Callable[..., None],
    starts: NDArray[Any],
    height: int,
    *source: Any,
) -> Csr:
    """Build a matrix of `height` rows from lines that begin at `starts`, by two given kernels.

    Each thread takes a run of the lines, with a cursor of its own in every row of the result.
    """
    entries = int(starts[-1])
    parts = min(len(thread_ranges(entries)), 2 + entries // max(2 * height, 1))
    edges = starts.searchsorted(np.arange(parts + 1) * entries // parts)
    cursors, indptr = np.empty((parts, height), np.uint32), np.zeros(height + 1, np.uint32)

    def count_afresh(first: int, stop: int) -> None:
        cursors[first:stop] = 0
        count(first, stop, edges, *source, cursors)

    run_ranges(count_afresh, even_ranges(parts, parts))
    run_ranges(_add_counts, height, cursors, indptr[1:])
    _accumulate(indptr)
    run_ranges(_place_cursors, height, cursors, indptr)
    out = Csr(indptr, np.empty(indptr[-1], np.uint32), np.empty(indptr[-1]))
    run_ranges(fill, even_ranges(parts, parts), edges, *source, cursors, out)
    return out


def _wrap(indptr: Unsigned, indices: Unsigned, data: Vector, shape: tuple[int, int]) -> csr_array:
    return csr_array((data, indices.view(np.int32), indptr.view(np.int32)), shape)


@kernel
def _count_kept(
    first: int, stop: int, matrix: Csr, rows: Unsigned, place: Index, counts: Unsigned
) -> None:
    """An empty `place` keeps every column where it is."""
    for k in range(first, stop):
        start, end = matrix.indptr[rows[k]], matrix.indptr[rows[k] + 1]
        dropped = 0
        if place.size:
            for p in range(start, end):
                dropped += place[matrix.indices[p]] < 0
        counts[k] = end - start - dropped


@kernel
def _accumulate(counts: Unsigned) -> None:
    total = 0
    for k in range(counts.size):
        total += counts[k]
        counts[k] = total


@kernel
def _gather(first: int, stop: int, matrix: Csr, rows: Unsigned, place: Index, out: Csr) -> None:
    size, end = np.uint64(out.indptr[first]), out.indptr[stop]
    for k in range(first, stop):
        for p in range(matrix.indptr[rows[k]], matrix.indptr[rows[k] + 1]):
            column = place[matrix.indices[p]] if place.size else np.int32(matrix.indices[p])
            if size < end:  # a dropped entry is written too, which spares a branch that mispredicts
                out.indices[size], out.data[size] = column, matrix.data[p]
            size += np.uint64(column >= 0)


@kernel
def _count_columns(
    first: int,
    stop: int,
    edges: Edges,
    matrix: Csr,
    rows: Unsigned,
    place: Unsigned,
    counts: Unsigned,
) -> None:
    for part in range(first, stop):
        for k in range(edges[part], edges[part + 1]):
            for p in range(matrix.indptr[rows[k]], matrix.indptr[rows[k] + 1]):
                counts[part, place[matrix.indices[p]]] += 1


@kernel
def _add_counts(first: int, stop: int, counts: Unsigned, total: Unsigned) -> None:
    """Total each row's counts, and leave to each part what the parts before it have."""
    for part in range(len(counts)):
        for i in range(np.uint64(first), np.uint64(stop)):
            before = total[i] if part else np.uint32(0)
            counts[part, i], total[i] = before, before + counts[part, i]


@kernel
def _place_cursors(first: int, stop: int, cursors: Unsigned, indptr: Unsigned) -> None:
    for part in range(len(cursors)):
        for i in range(np.uint64(first), np.uint64(stop)):
            cursors[part, i] += indptr[i]


@kernel
def _scatter(
    first: int,
    stop: int,
    edges: Edges,
    matrix: Csr,
    rows: Unsigned,
    place: Unsigned,
    cursors: Unsigned,
    out: Csr,
) -> None:
    for part in range(first, stop):
        for k in range(edges[part], edges[part + 1]):
            for p in range(matrix.indptr[rows[k]], matrix.indptr[rows[k] + 1]):
                column = place[matrix.indices[p]]
                slot = cursors[part, column]
                cursors[part, column] = slot + 1
                out.indices[slot], out.data[slot] = k, matrix.data[p]


def add_product(matrix: Csr, x: Vector, out: Vector) -> None:
    """Add Ax to `out`."""
    run_ranges(add_rows_product, row_ranges(matrix.indptr[: out.size + 1]), matrix, x, out)


@kernel
def add_rows_product(first: int, stop: int, matrix: Csr, x: Vector, out: Vector) -> None:
    """The same for a range of rows."""
    for i in range(np.uint64(first), np.uint64(stop)):
        total = out[i]
        for p in range(matrix.indptr[i], matrix.indptr[i + np.uint64(1)]):
            total += matrix.data[p] * x[matrix.indices[p]]
        out[i] = total


@kernel
def row_product(matrix: Csr, i: int, x: Vector) -> float:
    total = 0.0
    for p in range(matrix.indptr[i], matrix.indptr[i + 1]):
        total += matrix.data[p] * x[matrix.indices[p]]
    return total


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


def pick(values: NDArray[Item], places: Index, out: NDArray[Item] | None = None) -> NDArray[Item]:
    """Return `values[places]`. NumPy would first copy the places into 64 bits."""
    if places.size < _FEW:
        return values.take(places, out=out)
    picked = np.empty(places.size, values.dtype) if out is None else out
    run_ranges(_pick, places.size, values, places, picked)
    return picked


@kernel
def _pick(first: int, stop: int, values: NDArray[Any], places: Index, picked: NDArray[Any]) -> None:
    for k in range(first, stop):
        picked[k] = values[places[k]]


def put(values: Vector, places: Index, out: Vector) -> None:
    """Set `out[places] = values`, for places that differ."""
    if places.size < _FEW:
        out.put(places, values[: places.size])
    else:
        run_ranges(_put, places.size, values, places, out)


@kernel
def _put(first: int, stop: int, values: Vector, places: Index, out: Vector) -> None:
    for k in range(first, stop):
        out[places[k]] = values[k]
