"""Multiply out `sum_squares(A x - b)` where A is a set of small, dense blocks.

Each misfit t is a free column with a square for its cost, and one equality defines it. Putting
t = Lx + shift into the cost leaves blocks with a curvature of their own, and about as many entries.
That squares their condition number, so the interior-point method keeps the rows.
"""

import numpy as np
from scipy.sparse import csr_array

from dualdecomp.form import Form, Point
from dualdecomp.linalg.sparse import (
    column_lengths,
    grouped,
    pick,
    positions,
    row_lengths,
    submatrix,
)
from dualdecomp.presolve.selection import Selection, is_free, removable_rows
from dualdecomp.runtime.arrays import Csr, Index, Mask, Vector, canonical, dot, unsigned, where
from dualdecomp.runtime.compiled import vector_kernel


def find(form: Form, least_entries: int, most_columns: int) -> "Squares | None":
    """Take the squares if they have enough entries, in blocks of up to `most_columns`."""
    if form.G.nnz < least_entries:
        return None
    # A few such squares in a mesh of other rows would only spoil its diagonal cost.
    enough = max(least_entries, form.G.nnz / 2)
    is_misfit = (row_lengths(form.H) == 1) & is_free(form.lower, form.upper)
    if form.terms is not None:
        is_misfit &= form.terms.kind == 0
    if np.count_nonzero(is_misfit) * most_columns < enough:
        return None
    length, curved = row_lengths(form.G) - 1, form.H.diagonal() > 0
    is_equality = (form.row_lower == form.row_upper) & removable_rows(form)
    rows = where(is_equality & (length > 1) & (length <= most_columns))
    misfits = where(is_misfit & curved & (column_lengths(form.G) == 1))
    defining = submatrix(form.G, rows, misfits)
    has_one = row_lengths(defining) == 1
    rows, entry = rows[has_one], defining.indptr[:-1][has_one]
    if length[rows].sum() < enough:
        return None
    t, pivot = misfits[defining.indices[entry]], defining.data[entry]
    others = where(positions(t, form.columns) < 0)
    chosen = _in_dense_blocks(submatrix(form.G, rows, others), curved[others], most_columns)
    if length[rows[chosen]].sum() < enough:
        return None
    return Squares(form, rows[chosen], t[chosen], pivot[chosen])


def _in_dense_blocks(A: csr_array, curved: Mask, most_columns: int) -> Mask:
    """Mark the rows of blocks that are about half full, and tall enough to curve every column."""
    column_block, row_block = _blocks(A)
    width, flat = np.bincount(column_block), np.bincount(column_block, ~curved)
    height, entries = (np.bincount(row_block, w, width.size) for w in (None, row_lengths(A)))
    is_dense = width * np.maximum(width, height) <= 2.2 * entries
    return np.asarray(is_dense & (flat <= height) & (width <= most_columns))[row_block]


def _blocks(A: csr_array) -> tuple[Index, Index]:
    """Number the connected parts of a matrix without empty rows, at its columns and its rows."""
    from scipy.sparse.csgraph import connected_components

    height, width = A.shape
    indptr = np.append(np.zeros(width, np.int32), A.indptr)
    graph = csr_array((A.data, A.indices, indptr), (width + height,) * 2)
    part = connected_components(graph, directed=False)[1]
    return part[:width], part[width:]


class Squares(Selection):
    name = "squares multiplied out"

    def __init__(self, form: Form, equalities: Index, t: Index, pivot: Vector) -> None:
        self._equalities, self._t, self._pivot, self.count = equalities, t, pivot, t.size
        self._curvature = pick(form.H.diagonal(), t)
        super().__init__(form, t, equalities)

    def _hessian(self, form: Form) -> csr_array:
        self._A = submatrix(form.G, self._equalities, self.columns)  #: L is -A / pivot
        added = _gram(self._A, np.sqrt(self._curvature) / self._pivot)
        return canonical(super()._hessian(form) + added)

    def reduce(self, form: Form) -> Form | None:
        limit, t = pick(form.row_upper, self._equalities), self._t
        is_equality = limit == form.row_lower[self._equalities]
        if not (is_equality & is_free(form.lower[t], form.upper[t])).all():
            return None
        self._shift = limit / self._pivot
        gradient = form.q[t] + self._curvature * self._shift
        q = pick(form.q, self.columns) - (gradient / self._pivot) @ self._A
        constant = form.constant + dot(form.q[t] + gradient, self._shift) / 2
        return self.restricted(form, q=q, constant=constant)

    def postsolve(self, form: Form, point: Point) -> Point:
        x, y, z = self.padded(form, point)
        x[self._t] = misfit = self._shift - self._A @ point.x / self._pivot
        y[self._equalities] = -(form.q[self._t] + self._curvature * misfit) / self._pivot
        return Point(x, y, z)


def _gram(A: csr_array, scale: Vector) -> csr_array:
    """Return BᵀB for B = diag(scale) A, with a full square for each connected part."""
    block, _ = _blocks(A)
    order, start = grouped(block, int(block.max()) + 1)
    width = np.diff(start)[block] * (column_lengths(A) > 0)
    indptr = np.append(0, width.cumsum())
    indices = order[np.arange(indptr[-1]) + (start[block] - indptr[:-1]).repeat(width)]
    place, data = positions(order, order.size) - start[block], np.zeros(indptr[-1])
    _add_outer_products(unsigned(A), scale, place, indptr, np.empty(width.max()), data)
    return csr_array((data, indices, indptr), (order.size,) * 2)


@vector_kernel
def _add_outer_products(
    A: Csr, scale: Vector, place: Index, indptr: Index, row: Vector, data: Vector
) -> None:
    for i in range(scale.size):
        j = A.indices[A.indptr[i]]
        width = np.uint64(indptr[j + 1] - indptr[j])
        for k in range(width):
            row[k] = 0.0
        for p in range(A.indptr[i], A.indptr[i + 1]):
            row[place[A.indices[p]]] = scale[i] * A.data[p]
        for p in range(A.indptr[i], A.indptr[i + 1]):
            first, factor = np.uint64(indptr[A.indices[p]]), row[place[A.indices[p]]]
            for k in range(width):
                data[first + k] += factor * row[k]
