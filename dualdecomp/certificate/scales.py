"""A scale for each column, read from the data, to measure against where a point is zero."""

import numpy as np

from dualdecomp.certificate.box import Box
from dualdecomp.certificate.view import View
from dualdecomp.runtime.arrays import HUGE, Csr, Mask, Vector
from dualdecomp.runtime.compiled import kernel
from dualdecomp.runtime.threads import row_ranges, run_ranges

_SWEEPS = 8
_SPAN = 1e7  # a scale this large beside the others is a bound that is meant never to bind
_NOISE = 1e-11  # a scale this small beside the others is a zero that was rounded


def column_scales(view: View) -> Vector:
    """Return the least size that a bound, a limit or a cost's own minimiser gives each column.

    A column that meets none inherits a scale through its rows. Where that fails too, the data has
    no scale, and 1 is as good as any.
    """
    form, matrices = view.form, view.matrices
    scale = np.empty(form.columns)
    data = matrices.H, matrices.G, matrices.is_bound, form.q, view.box, view.limits
    shortest, longest = _least_scales(*data, 0.0, scale)
    if shortest <= (noise := _NOISE * min(longest, 100.0)):
        shortest, _ = _least_scales(*data, noise, scale)
    _inherit(matrices.G, min(_SPAN * max(shortest, 1.0), HUGE), scale)
    return scale


def row_scales(view: View, scale: Vector) -> Vector:
    """Return the largest term of each row, were every column at its scale.

    An empty row has no units. It gets just enough of the others' to forgive a rounded zero.
    """
    form, largest = view.form, np.empty(view.form.rows)
    run_ranges(_largest_terms, row_ranges(form.G.indptr), view.matrices.G, scale, largest)
    if not largest.all():
        others = max(largest.max(), scale.max(initial=0.0))
        largest[largest == 0] = 1e-5 * min(others, 100.0)
    if form.shared.size:
        largest[form.shared] = form.ranks.max_shared(largest[form.shared])
    return largest


@kernel
def _least_scales(
    H: Csr, G: Csr, is_bound: Mask, q: Vector, box: Box, limits: Box, noise: float, scale: Vector
) -> tuple[float, float]:
    """Give each column its least scale above `noise`; return the extremes of all scales seen."""
    shortest, longest = np.inf, 0.0
    for j in range(q.size):
        centre = 0.0
        for p in range(H.indptr[j], H.indptr[j + 1]):
            if H.indices[p] == j:
                centre = abs(q[j] / H.data[p])
        scale[j] = np.inf
        for own in (abs(box.lower[j]), abs(box.upper[j]), box.upper[j] - box.lower[j], centre):
            if noise < own < HUGE:
                scale[j], longest = min(scale[j], own), max(longest, own)
        shortest = min(shortest, scale[j])
    for i in range(is_bound.size):
        for limit in (abs(limits.lower[i]), abs(limits.upper[i])):
            if 0 < limit < HUGE and not is_bound[i]:
                for p in range(G.indptr[i], G.indptr[i + 1]):
                    size = limit / abs(G.data[p])
                    if size > noise:
                        scale[G.indices[p]] = min(scale[G.indices[p]], size)
                        shortest, longest = min(shortest, size), max(longest, size)
                if limits.lower[i] == limits.upper[i]:
                    break
    return shortest, longest


@kernel
def _inherit(G: Csr, most: float, scale: Vector) -> None:
    """Replace the scales above `most`, infinite ones included."""
    rows, missing = G.indptr.size - 1, 0
    for j in range(scale.size):
        if scale[j] > most:
            scale[j] = np.inf
            missing += 1
    for sweep in range(_SWEEPS):
        before = missing
        for k in range(rows if missing else 0):
            i, largest, is_wanted = rows - 1 - k if sweep % 2 else k, 0.0, False
            for p in range(G.indptr[i], G.indptr[i + 1]):
                if scale[G.indices[p]] < np.inf:
                    largest = max(largest, abs(G.data[p]) * scale[G.indices[p]])
                else:
                    is_wanted = True
            if not (is_wanted and largest > 0):
                continue
            for p in range(G.indptr[i], G.indptr[i + 1]):
                if scale[G.indices[p]] == np.inf:
                    scale[G.indices[p]] = min(largest / abs(G.data[p]), most)
                    missing -= 1
            if not missing:
                break
        if missing == before:
            break
    for j in range(scale.size):
        if scale[j] == np.inf:
            scale[j] = 1.0


@kernel
def _largest_terms(first: int, stop: int, G: Csr, scale: Vector, largest: Vector) -> None:
    for i in range(np.uint64(first), np.uint64(stop)):
        term = 0.0
        for p in range(G.indptr[i], G.indptr[i + np.uint64(1)]):
            term = max(term, abs(G.data[p]) * scale[G.indices[p]])
        largest[i] = term
