"""A sparse matrix as runs along its diagonals, which multiply without an index for each entry.

A model that is written with vectors, such as dynamics over time, is mostly made of long runs.
"""

from typing import NamedTuple

import numpy as np

from dualdecomp.arrays import Csr, Index, Unsigned, Vector, where
from dualdecomp.sparse import grouped

_SHORTEST = 8


class Runs(NamedTuple):
    """Run k starts at `rows[k]`, `columns[k]` and `data[start[k]]`. Single entries follow."""

    rows: Unsigned
    columns: Unsigned
    start: Unsigned  #: of each run, and then of the single entries
    length: Unsigned
    data: Vector

    def transposed(self) -> "Runs":
        return self._replace(rows=self.columns, columns=self.rows)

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
    diagonal = columns - rows + np.int32(height)
    order, _ = grouped(diagonal, int(diagonal.max(initial=0)) + 1)
    if level is not None:
        order = order[level[columns[order]].argsort(kind="stable")]
    rows, columns, data = rows[order], columns[order], matrix.data[order]
    first = np.ones(rows.size, np.bool_)
    first[1:] = (np.diff(rows) != 1) | (np.diff(columns) != 1)
    if level is not None:
        first[1:] |= np.diff(level[columns]) != 0
    length = np.diff(np.append(where(first), rows.size))
    is_long = length >= (_SHORTEST if level is None else 1)
    in_run = is_long.repeat(length)
    heads = np.concatenate([where(first & in_run), where(~in_run)])
    parts = rows[heads], columns[heads], np.append(0, length[is_long].cumsum()), length[is_long]
    i, j, start, size = (part.astype(np.uint32) for part in parts)
    return Runs(i, j, start, size, np.concatenate([data[in_run], data[~in_run]]))
