"""A sparse matrix as runs along its diagonals, which multiply without an index for each entry.

A model that is written with vectors, such as dynamics over time, is mostly made of long runs.
"""

from typing import NamedTuple

import numpy as np

from dualdecomp.linalg.sparse import grouped
from dualdecomp.runtime.arrays import Csr, Index, Unsigned, Vector, where
from dualdecomp.runtime.compiled import vector_helper, vector_kernel

_SHORTEST = 8
_LONGEST_STRIDE = 3  # a shorter gap is filled with zeros, which costs less than a new run does


class Runs(NamedTuple):
    """Run k starts at `rows[k]`, `columns[k]` and `data[start[k]]`. Single entries follow."""

    rows: Unsigned
    columns: Unsigned
    start: Unsigned  #: of each run, and then of the single entries
    length: Unsigned
    data: Vector

    def stored_once(self) -> "Runs":
        """Keep one copy of runs that repeat, which then stays in cache. It loops over the runs."""
        places: dict[bytes, int] = {}
        start, size = [], 0
        *runs, singles = np.split(self.data, self.start[1:])
        for run in runs:
            start.append(places.setdefault(run.tobytes(), size))
            size += run.size if start[-1] == size else 0
        data = np.concatenate([np.frombuffer(b"".join(places)), singles])
        return self._replace(start=np.array([*start, size], np.uint32), data=data)


def as_runs(matrix: Csr, level: Index | None = None) -> Runs:
    """With a `level` for each column, the runs come level by level, as a substitution needs."""
    height, columns = matrix.indptr.size - 1, matrix.indices.view(np.int32)
    rows = np.arange(height, dtype=np.int32).repeat(np.diff(matrix.indptr))
    diagonal = columns - rows
    diagonal -= diagonal.min(initial=np.iinfo(np.int32).max)
    order, _ = grouped(diagonal, int(diagonal.max(initial=0)) + 1)
    if level is not None:
        order = order[level[columns[order]].argsort(kind="stable")]
    rows, columns, data = rows[order], columns[order], matrix.data[order]
    first, stride = np.ones(rows.size, np.bool_), np.diff(rows)
    first[1:] = (stride != np.diff(columns)) | (stride < 1)
    if level is None:
        first[1:] |= stride > _LONGEST_STRIDE
    else:
        first[1:] |= (stride > 1) | (np.diff(level[columns]) != 0)
    heads = where(first)
    count = np.diff(np.append(heads, rows.size))
    is_long = count >= (_SHORTEST if level is None else 1)
    in_run = is_long.repeat(count)
    heads, count, singles = heads[is_long], count[is_long], where(~in_run)
    length = rows[heads + count - 1] - rows[heads] + 1
    start = np.append(0, length.cumsum())
    padded = np.zeros(start[-1] + singles.size)
    padded[(start[:-1] - rows[heads]).repeat(count) + rows[in_run]] = data[in_run]
    padded[start[-1] :] = data[singles]
    heads = np.concatenate([heads, singles])
    i, j, start, length = (
        part.astype(np.uint32) for part in (rows[heads], columns[heads], start, length)
    )
    return Runs(i, j, start, length, padded)


@vector_kernel
def multiply(matrix: Runs, x: Vector, offset: Vector, out: Vector) -> None:
    """Set `out` to the product plus an `offset`, which may be empty."""
    for i in range(out.size):
        out[i] = offset[i] if offset.size else 0.0
    add_runs(matrix, matrix.rows, matrix.columns, x, out)


@vector_helper
def add_runs(matrix: Runs, targets: Unsigned, sources: Unsigned, x: Vector, out: Vector) -> None:
    """Add the product with the matrix, or with its transpose if rows and columns are swapped."""
    runs = matrix.length.size
    for run in range(runs):
        i, j, p = targets[run], sources[run], matrix.start[run]
        for k in range(np.uint64(matrix.length[run])):
            out[i + k] += matrix.data[p + k] * x[j + k]
    for k in range(np.uint64(targets.size - runs)):
        head, p = np.uint64(runs) + k, matrix.start[runs] + k
        out[targets[head]] += matrix.data[p] * x[sources[head]]
