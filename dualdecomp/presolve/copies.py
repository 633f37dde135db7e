"""Merge the many copies of a variable that equalities hold together.

Scenarios often each have their own first-stage decision, tied to the next one's or to a common one.
As one column it is a linking variable, and the rows that chained the scenarios are gone.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from dualdecomp.form import Form, Point
from dualdecomp.linalg.sparse import pick, positions, row_lengths, submatrix
from dualdecomp.presolve.selection import (
    CANCELLED,
    Selection,
    removable_rows,
    spread,
    without_rounding,
)
from dualdecomp.runtime.arrays import Index, Vector, canonical, everything, where
from dualdecomp.runtime.compiled import kernel

_FEWEST = 16  # copies; fewer do no harm, and may be what makes a sum of squares separable


def find(form: Form) -> "Copies | None":
    rows = where((form.row_lower == 0) & (form.row_upper == 0) & (row_lengths(form.G) == 2))
    if rows.size < _FEWEST - 1:
        return None
    G, first = form.G, form.G.indptr[rows]
    ends = np.array([G.indices[first], G.indices[first + 1]])
    is_tie = (G.data[first] == -G.data[first + 1]) & removable_rows(form)[rows]
    if form.terms is not None:
        is_tie &= ~form.terms.kind[ends].any(axis=0)
    if np.count_nonzero(is_tie) < _FEWEST - 1:
        return None
    rows, ends = rows[is_tie], ends[:, is_tie]
    ties = csr_array((np.ones(rows.size), tuple(ends)), (form.columns, form.columns))
    group = connected_components(ties, directed=False)[1]
    is_large = (np.bincount(group) >= _FEWEST)[group[ends[0]]]
    return Copies(form, rows[is_large], ends[:, is_large], group) if is_large.any() else None


class Copies(Selection):
    name = "copies merged"

    def __init__(self, form: Form, rows: Index, ends: Index, group: Index) -> None:
        self._ties, self._ends = rows, np.ascontiguousarray(ends)
        members = np.unique(ends)
        self._members = members[group[members].argsort(kind="stable")]
        is_first = np.diff(group[self._members], prepend=-1) > 0
        self._first, self._group = where(is_first), is_first.cumsum() - 1
        self.most = int(np.bincount(self._group).max())  #: copies of one variable
        followers = self._members[~is_first]
        super().__init__(form, followers, rows)
        self.count, place = followers.size, positions(self.columns, form.columns)
        self._leaders = place[self._members[is_first]]
        place[self._members] = self._leaders[self._group]
        shape = form.columns, self.columns.size
        self._lift = csr_array((np.ones(form.columns), place, everything(form.columns + 1)), shape)
        self._G = _summed(lambda G: G @ self._lift, submatrix(form.G, self.rows))
        self._H = _summed(lambda H: self._lift.T @ H @ self._lift, form.H)

    def labels(self, given: Index) -> Index:
        """Carry the user's blocks over. Copies in different ones leave their column open."""
        kept, own = pick(given, self.columns), given[self._members]
        least, most = (ends.reduceat(own, self._first) for ends in (np.minimum, np.maximum))
        kept[self._leaders[least < most]] = -1
        return kept

    def reduce(self, form: Form) -> Form | None:
        lower, upper = form.lower[self.columns], form.upper[self.columns]
        lower[self._leaders] = np.maximum.reduceat(form.lower[self._members], self._first)
        upper[self._leaders] = np.minimum.reduceat(form.upper[self._members], self._first)
        if form.row_lower[self._ties].any() or form.row_upper[self._ties].any():
            return None
        if (lower[self._leaders] > upper[self._leaders]).any():
            return None
        q = without_rounding(form.q @ self._lift, abs(form.q) @ self._lift, self._H)
        return self.restricted(form, q=q, lower=lower, upper=upper)

    def postsolve(self, form: Form, point: Point) -> Point:
        """The copy with the tightest bound takes its multiplier, and the ties carry the rest."""
        x, y = self._lift @ point.x, spread(point.y, self.rows, form.rows)
        z, members = spread(point.z, self.columns, form.columns), self._members
        pressure = point.z[self._leaders]
        bound = np.where(pressure[self._group] > 0, form.upper[members], -form.lower[members])
        z[members] = 0.0
        z[members[np.lexsort((bound, self._group))[self._first]]] = pressure
        residual = form.q + form.H @ x + y @ form.G + z
        flow, scratch = np.zeros(self._ties.size), np.zeros((3, form.columns), np.int64)
        _route(self._ends, residual, scratch, flow)
        y[self._ties] = flow / form.G.data[form.G.indptr[self._ties]]
        return Point(x, y, z)


def _summed(add_up: Callable[[csr_array], csr_array], matrix: csr_array) -> csr_array:
    """Drop the sums that cancel. What is left of one would pass for a constraint on its column."""
    sums = canonical(add_up(matrix))
    if sums.nnz < matrix.nnz:
        sums = canonical(sums.multiply(abs(sums) > CANCELLED * add_up(abs(matrix))))
    return sums


@kernel
def _route(ends: Index, residual: Vector, scratch: NDArray[np.int64], flow: Vector) -> None:
    """Pass each residual along a spanning forest, leaves first, until it meets the others."""
    root, degree, edges = scratch[0], scratch[1], scratch[2]  # the last is a XOR of edge numbers
    for j in range(root.size):
        root[j] = j
    for k in range(flow.size):
        a, b = np.int64(ends[0, k]), np.int64(ends[1, k])
        while root[a] != a:
            root[a] = root[root[a]]
            a = root[a]
        while root[b] != b:
            root[b] = root[root[b]]
            b = root[b]
        if a != b:
            root[a] = b
            for j in ends[:, k]:
                degree[j], edges[j] = degree[j] + 1, edges[j] ^ k
    for start in range(root.size):
        j = start
        while degree[j] == 1:
            k = edges[j]
            other = ends[0, k] + ends[1, k] - j
            flow[k] = -residual[j] if j == ends[0, k] else residual[j]
            residual[other] += residual[j]
            degree[j], degree[other], edges[other] = 0, degree[other] - 1, edges[other] ^ k
            j = other
