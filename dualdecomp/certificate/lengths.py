"""A length for each column, read from the data, to measure against where a point is zero."""

import numpy as np

from dualdecomp.certificate.box import Box
from dualdecomp.certificate.view import View
from dualdecomp.runtime.arrays import HUGE, Csr, Mask, Vector
from dualdecomp.runtime.compiled import kernel
from dualdecomp.runtime.threads import run_rows

_SWEEPS = 8
_SPAN = 1e7  # a length this large beside the others is a bound that is meant never to bind
_NOISE = 1e-11  # a length this small beside the others is a zero that was rounded


def column_lengths(view: View) -> Vector:
    """Return the least size that a bound, a limit or a cost's own minimiser gives each column.

    A column that meets none inherits a length through its rows. Where that fails too, the data has
    no scale, and 1 is as good as any.
    """
    form, matrices = view.form, view.matrices
    length = np.empty(form.columns)
    data = matrices.H, matrices.G, matrices.is_bound, form.q, view.box, view.limits
    shortest, longest = _least_lengths(*data, 0.0, length)
    if shortest <= (noise := _NOISE * min(longest, 100.0)):
        shortest, _ = _least_lengths(*data, noise, length)
    _inherit(matrices.G, min(_SPAN * max(shortest, 1.0), HUGE), length)
    return length


def row_lengths(view: View, length: Vector) -> Vector:
    """Return the largest term of each row, were every column at its length.

    An empty row has no units. It gets just enough of the others' to forgive a rounded zero.
    """
    form, largest = view.form, np.empty(view.form.rows)
    run_rows(_largest_terms, form.G.indptr, view.matrices.G, length, largest)
    if not largest.all():
        others = max(largest.max(), length.max(initial=0.0))
        largest[largest == 0] = 1e-5 * min(others, 100.0)
    if form.shared.size:
        largest[form.shared] = form.ranks.max_shared(largest[form.shared])
    return largest


@kernel
def _least_lengths(
    H: Csr, G: Csr, is_bound: Mask, q: Vector, box: Box, limits: Box, noise: float, length: Vector
) -> tuple[float, float]:
    """Give each column its least length above `noise`; return the extremes of all lengths seen."""
    shortest, longest = np.inf, 0.0
    for j in range(q.size):
        centre = 0.0
        for p in range(H.indptr[j], H.indptr[j + 1]):
            if H.indices[p] == j:
                centre = abs(q[j] / H.data[p])
        length[j] = np.inf
        for own in (abs(box.lower[j]), abs(box.upper[j]), box.upper[j] - box.lower[j], centre):
            if noise < own < HUGE:
                length[j], longest = min(length[j], own), max(longest, own)
        shortest = min(shortest, length[j])
    for i in range(is_bound.size):
        for limit in (abs(limits.lower[i]), abs(limits.upper[i])):
            if 0 < limit < HUGE and not is_bound[i]:
                for p in range(G.indptr[i], G.indptr[i + 1]):
                    size = limit / abs(G.data[p])
                    if size > noise:
                        length[G.indices[p]] = min(length[G.indices[p]], size)
                        shortest, longest = min(shortest, size), max(longest, size)
                if limits.lower[i] == limits.upper[i]:
                    break
    return shortest, longest


@kernel
def _inherit(G: Csr, most: float, length: Vector) -> None:
    """Replace the lengths above `most`, infinite ones included."""
    rows, missing = G.indptr.size - 1, 0
    for j in range(length.size):
        if length[j] > most:
            length[j] = np.inf
            missing += 1
    for sweep in range(_SWEEPS):
        before = missing
        for k in range(rows if missing else 0):
            i, largest, is_wanted = rows - 1 - k if sweep % 2 else k, 0.0, False
            for p in range(G.indptr[i], G.indptr[i + 1]):
                if length[G.indices[p]] < np.inf:
                    largest = max(largest, abs(G.data[p]) * length[G.indices[p]])
                else:
                    is_wanted = True
            if not (is_wanted and largest > 0):
                continue
            for p in range(G.indptr[i], G.indptr[i + 1]):
                if length[G.indices[p]] == np.inf:
                    length[G.indices[p]] = min(largest / abs(G.data[p]), most)
                    missing -= 1
            if not missing:
                break
        if missing == before:
            break
    for j in range(length.size):
        if length[j] == np.inf:
            length[j] = 1.0


@kernel
def _largest_terms(first: int, stop: int, G: Csr, length: Vector, largest: Vector) -> None:
    for i in range(np.uint64(first), np.uint64(stop)):
        term = 0.0
        for p in range(G.indptr[i], G.indptr[i + np.uint64(1)]):
            term = max(term, abs(G.data[p]) * length[G.indices[p]])
        largest[i] = term
