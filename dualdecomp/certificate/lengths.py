"""A length for each column, read from the data, to measure against where a point is zero."""

import numpy as np

from dualdecomp.arrays import Csr, Vector
from dualdecomp.certificate.view import HUGE, View
from dualdecomp.compiled import kernel

_SWEEPS = 8


def column_lengths(view: View) -> Vector:
    """Return the least size that a bound, a limit or a cost's own minimiser gives each column.

    A column that meets none inherits a length through its rows. Where that fails too, the data has
    no scale, and 1 is as good as any.
    """
    form, matrices = view.form, view.matrices
    length = np.empty(form.columns)
    _own_lengths(matrices.H, form.q, *view.box, length)
    _row_lengths(matrices.G, *view.limits, length)
    return length


def row_lengths(view: View, length: Vector) -> Vector:
    """Return the largest term of each row, were every column at its length."""
    form, largest = view.form, np.empty(view.form.rows)
    _largest_terms(view.matrices.G, length, largest)
    if form.shared.size:
        largest[form.shared] = form.ranks.max(largest[form.shared])
    return largest


@kernel
def _own_lengths(H: Csr, q: Vector, lower: Vector, upper: Vector, length: Vector) -> None:
    for j in range(q.size):
        least = np.inf
        for size in (abs(lower[j]), abs(upper[j]), upper[j] - lower[j]):
            if 0 < size < HUGE:
                least = min(least, size)
        for p in range(H.indptr[j], H.indptr[j + 1]):
            if H.indices[p] == j and q[j] != 0:
                least = min(least, abs(q[j] / H.data[p]))
        length[j] = least


@kernel
def _row_lengths(G: Csr, lower: Vector, upper: Vector, length: Vector) -> None:
    rows = lower.size
    for i in range(rows):
        limit = max(
            abs(lower[i]) if lower[i] > -HUGE else 0, abs(upper[i]) if upper[i] < HUGE else 0
        )
        if limit > 0:
            for p in range(G.indptr[i], G.indptr[i + 1]):
                length[G.indices[p]] = min(length[G.indices[p]], limit / abs(G.data[p]))
    missing = 0
    for j in range(length.size):
        missing += length[j] == np.inf
    for sweep in range(_SWEEPS):
        before = missing
        for k in range(rows if missing else 0):
            i, largest = rows - 1 - k if sweep % 2 else k, 0.0
            for p in range(G.indptr[i], G.indptr[i + 1]):
                if length[G.indices[p]] < np.inf:
                    largest = max(largest, abs(G.data[p]) * length[G.indices[p]])
            for p in range(G.indptr[i], G.indptr[i + 1]):
                if largest > 0 and length[G.indices[p]] == np.inf:
                    length[G.indices[p]] = largest / abs(G.data[p])
                    missing -= 1
        if missing == before:
            break
    for j in range(length.size):
        if length[j] == np.inf:
            length[j] = 1.0


@kernel
def _largest_terms(G: Csr, length: Vector, largest: Vector) -> None:
    for i in range(largest.size):
        term = 0.0
        for p in range(G.indptr[i], G.indptr[i + 1]):
            term = max(term, abs(G.data[p]) * length[G.indices[p]])
        largest[i] = term
