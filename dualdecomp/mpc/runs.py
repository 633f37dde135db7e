"""A sparse matrix as runs along its diagonals, which multiply without an index for each entry.

When like signals of all subsystems lie side by side, most of a network's entries form long runs.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from dualdecomp.arrays import Index, Unsigned, Vector

_SHORTEST = 8


class Runs(NamedTuple):
    """Run k starts at `rows[k]`, `columns[k]` and `data[start[k]]`. Single entries follow."""

    rows: Unsigned
    columns: Unsigned
    start: Unsigned
    length: Unsigned  #: of each run
    data: Vector

    def transposed(self) -> "Runs":
        return self._replace(rows=self.columns, columns=self.rows)


def as_runs(matrix: csr_array, level: Index | None = None) -> Runs:
    """With a `level` for each column, the runs come level by level, as a substitution needs."""
    entries = matrix.tocoo()
    rows, columns = (part.astype(np.int64) for part in entries.coords)
    levels = np.zeros(rows.size, np.int32) if level is None else level[columns]
    order = np.lexsort((columns, rows - columns, levels))
    rows, columns, levels, data = rows[order], columns[order], levels[order], entries.data[order]
    first = np.ones(rows.size, np.bool_)
    first[1:] = (np.diff(rows) != 1) | (np.diff(columns) != 1) | (np.diff(levels) != 0)
    length = np.diff(np.append(np.flatnonzero(first), rows.size))
    is_long = length >= (_SHORTEST if level is None else 1)
    in_run = is_long.repeat(length)
    heads = np.concatenate([np.flatnonzero(first & in_run), np.flatnonzero(~in_run)])
    start, stored = _store_once(data[in_run], length[is_long])
    parts = rows[heads], columns[heads], start, length[is_long]
    i, j, start_, length_ = (part.astype(np.uint32) for part in parts)
    return Runs(i, j, start_, length_, np.concatenate([stored, data[~in_run]]))


def _store_once(data: Vector, length: Index) -> tuple[Index, Vector]:
    """Every stage repeats the same runs, and one copy of each stays in the processor's cache."""
    places: dict[bytes, int] = {}
    start, size = [], 0
    for run in np.split(data, length.cumsum())[:-1]:
        start.append(places.setdefault(run.tobytes(), size))
        size += run.size if start[-1] == size else 0
    return np.array([*start, size], np.int32), np.frombuffer(b"".join(places))


def turns(owner: Index) -> Index:
    """Number each subsystem's signals from zero."""
    order = np.argsort(owner, kind="stable")
    turn = np.empty_like(owner)
    turn[order] = np.arange(owner.size) - np.searchsorted(owner[order], owner[order])
    return turn
