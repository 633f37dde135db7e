"""Drop an equality together with a free, linear column that occurs in no other row.

Such a column only reports a value, as a total or the angle at the end of a line does. Its row
would tie blocks together for nothing, and give the KKT matrix two pivots of next to zero.
"""

import numpy as np

from dualdecomp.form import Form, Point
from dualdecomp.linalg.sparse import column_lengths, pick, row_lengths, submatrix
from dualdecomp.presolve.selection import (
    CANCELLED,
    Selection,
    is_free,
    removable_rows,
    without_rounding,
)
from dualdecomp.runtime.arrays import Csr, Index, Mask, Vector, dot, unsigned
from dualdecomp.runtime.compiled import kernel

_MOST_GAIN = 1e6  # solving an unstable recurrence from its wrong end would overflow


def find(form: Form) -> "FreeColumns | None":
    free = is_free(form.lower, form.upper)
    if not free.any():
        return None
    free &= row_lengths(form.H) == 0
    if form.terms is not None:
        free &= form.terms.kind == 0
    if not (free.any() and (free & ((count := column_lengths(form.G)) == 1)).any()):
        return None
    equality = removable_rows(form) & (form.row_lower == form.row_upper)
    columns, rows = np.empty((2, form.columns), np.int32)
    scratch = np.zeros_like(count), np.ones(form.columns)
    found = _peel(unsigned(form.G), equality, free, count, *scratch, columns, rows)
    return FreeColumns(form, columns[:found].copy(), rows[:found].copy()) if found else None


class FreeColumns(Selection):
    name = "free columns dropped with their rows"

    def __init__(self, form: Form, columns: Index, rows: Index) -> None:
        """Each of the `columns` is in its own row, and else only in rows that come before it."""
        self._free, self._equalities, self.count = columns, rows, rows.size
        super().__init__(form, columns, rows)
        self._dropped = unsigned(submatrix(form.G, rows))

    def reduce(self, form: Form) -> Form | None:
        self._limit = pick(form.row_upper, self._equalities)
        is_equality = self._limit == pick(form.row_lower, self._equalities)
        if not (is_equality & is_free(form.lower[self._free], form.upper[self._free])).all():
            return None
        q, terms, self._y = form.q.copy(), np.abs(form.q), np.empty(self.count)
        _pass_on_costs(self._dropped, self._free, CANCELLED, q, terms, self._y)
        q = pick(without_rounding(q, terms, form.H), self.columns)
        return self.restricted(form, q=q, constant=form.constant - dot(self._y, self._limit))

    def postsolve(self, form: Form, point: Point) -> Point:
        point = self.padded(form, point)
        _solve_for(self._dropped, self._free, self._limit, point.x)
        point.y[self._equalities] = self._y
        return point


@kernel
def _peel(
    G: Csr,
    equality: Mask,
    free: Mask,
    count: Index,
    owner: Index,
    gain: Vector,
    columns: Index,
    rows: Index,
) -> int:
    """List the pairs. `owner` xors a column's rows, so it is the last one that is left.

    `gain` bounds how far a column moves those that are dropped, for each unit of its own.
    """
    for i in range(equality.size):
        for p in range(G.indptr[i], G.indptr[i + 1]):
            owner[G.indices[p]] ^= i
    queued = 0
    for j in range(free.size):
        if free[j] and count[j] == 1:
            columns[queued] = j
            queued += 1
    found = done = 0
    while done < queued:
        j = columns[done]
        done += 1
        if count[j] == 1 and equality[owner[j]] and gain[j] <= _MOST_GAIN:
            i, share = owner[j], 0.0
            for p in range(G.indptr[i], G.indptr[i + 1]):
                if G.indices[p] == j:
                    share = gain[j] / abs(G.data[p])
            columns[found], rows[found] = j, i
            found += 1
            for p in range(G.indptr[i], G.indptr[i + 1]):
                other = G.indices[p]
                count[other] -= 1
                owner[other] ^= i
                gain[other] += share * abs(G.data[p])
                if free[other] and count[other] == 1:
                    columns[queued] = other
                    queued += 1
    return found


@kernel
def _pass_on_costs(
    rows: Csr, columns: Index, cancelled: float, q: Vector, terms: Vector, y: Vector
) -> None:
    """Find the multiplier that cancels each column's cost, and charge it to the others."""
    for k in range(columns.size):
        own = columns[k]
        cost = q[own] if abs(q[own]) > cancelled * terms[own] else 0.0
        for p in range(rows.indptr[k], rows.indptr[k + 1]):
            if rows.indices[p] == own:
                y[k] = -cost / rows.data[p]
        for p in range(rows.indptr[k], rows.indptr[k + 1]):
            q[rows.indices[p]] += y[k] * rows.data[p]
            terms[rows.indices[p]] += abs(y[k] * rows.data[p])


@kernel
def _solve_for(rows: Csr, columns: Index, limit: Vector, x: Vector) -> None:
    """The columns' entries of x must be zero."""
    for k in range(columns.size - 1, -1, -1):
        left, own = limit[k], 1.0
        for p in range(rows.indptr[k], rows.indptr[k + 1]):
            left -= rows.data[p] * x[rows.indices[p]]
            if rows.indices[p] == columns[k]:
                own = rows.data[p]
        x[columns[k]] = left / own
