"""Keep the user's variables where the terms that they appear in are finite."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from dualdecomp.form import Cone, Form
from dualdecomp.form.auxiliary.cones import INSIDE, own_places
from dualdecomp.form.auxiliary.order import Order
from dualdecomp.form.cone_entries import ConeEntries
from dualdecomp.linalg.sparse import row_lengths, submatrix
from dualdecomp.runtime.arrays import EPSILON, Index, Mask, Vector, canonical, where

_SWEEPS = 50


class Domains:
    """The entries of defining cones that cannot be negative, as functions of the user's columns."""

    def __init__(self, form: Form, order: Order, nodes: Index, entries: ConeEntries) -> None:
        self._entries = entries
        exponential = (entries.kind == Cone.EXPONENTIAL).take(entries.cone)
        product = (entries.rotated | (entries.kind == Cone.POWER)).take(entries.cone)
        signed = (exponential & (entries.place > 0)) | (product & (entries.place < 2))
        chosen = where(signed & (entries.length > 0))
        matrix = submatrix(entries.matrix, chosen)
        self._pieces, is_plain = None, _is_plain(matrix, order)
        if not is_plain.all():
            self._pieces = pieces = _pieces(form, order, matrix)
            chosen = np.concatenate([chosen[is_plain], chosen.take(pieces.entry)])
            matrix = canonical(vstack([matrix[is_plain], pieces.matrix]))
        self._chosen, self._matrix = chosen, matrix
        self._is_single = row_lengths(matrix) == 1
        self._is_rotated = entries.rotated.take(entries.cone.take(chosen))
        # The edge itself is out of bounds for the argument of a logarithm, and for a divisor.
        is_open: Mask = exponential & (entries.place == 2)
        if product.any():
            is_mean = own_places(entries, order.graph.column.take(nodes))[0] == 2
            is_constant = entries.length.take(entries.first + 2, mode="clip") == 0
            is_open |= product & (~is_mean | is_constant).take(entries.cone)
        self._depth = INSIDE * is_open.take(chosen)

    def settle(self, form: Form, x: Vector) -> bool:
        """Move x inside where that is easy. The cones' own stages tell whether it is inside."""
        shift = self._entries.constants(form).take(self._chosen)
        size = np.abs(shift)
        if self._pieces is not None:
            _, rows, ratio, _ = self._pieces
            limit = ratio * np.where(ratio > 0, form.row_upper[rows], form.row_lower[rows])
            shift[shift.size - rows.size :] += limit
            size[shift.size - rows.size :] += np.where(np.isfinite(limit), np.abs(limit), 0)
        # The host rounds the argument in its own way, and a rotation has rounded the shift.
        least = self._depth + 8 * EPSILON * (size + self._is_rotated) * (size != 0) - shift
        self._clip(form, x, least)
        if not self._is_single.all():
            self._reflect(form, x, least)
        return True

    def _clip(self, form: Form, x: Vector, least: Vector) -> None:
        """An entry of one variable is a bound on it."""
        if (outside := where((self._matrix @ x < least) & self._is_single)).size:
            stored = self._matrix.indptr.take(outside)
            columns, slope = self._matrix.indices.take(stored), self._matrix.data.take(stored)
            edge = least.take(outside) / slope
            np.maximum.at(x, columns[slope > 0], edge[slope > 0])
            np.minimum.at(x, columns[slope < 0], edge[slope < 0])
            x[columns] = x.take(columns).clip(form.lower.take(columns), form.upper.take(columns))

    def _reflect(self, form: Form, x: Vector, least: Vector) -> None:
        """Reflect x in the edges that it is behind. This mends an optimum that lies on one."""
        matrix, sizes, trial = self._matrix, abs(self._matrix), x
        for _ in range(_SWEEPS):
            rounding = 8 * EPSILON * (sizes @ np.abs(trial)) * ~self._is_single
            short = least + rounding - matrix @ trial
            if not (behind := short > 0).any():
                x[:] = trial
                return
            # Scaling each variable by the number of edges that pull on it keeps the sweep stable.
            pulls = np.bincount(matrix.indices, np.repeat(behind, np.diff(matrix.indptr)), x.size)
            step = np.where(behind, (2 * short + rounding) / (matrix.power(2) @ pulls), 0.0)
            trial = (trial + matrix.T @ step).clip(form.lower, form.upper)
            self._clip(form, trial, least)


class _Pieces(NamedTuple):
    """An entry such as minimum(u, v) is the least of `ratio · the row's limit + matrix @ x`."""

    entry: Index
    rows: Index
    ratio: Vector
    matrix: csr_array


def _pieces(form: Form, order: Order, entries: csr_array) -> _Pieces:
    """Expand the entries that are a multiple of one column which linear rows define."""
    graph, stored = order.graph, entries.indptr[:-1]
    node = graph.node.take(entries.indices.take(stored))
    entry = where((row_lengths(entries) == 1) & (node >= 0) & (order.cone.take(node) < 0))
    first = graph.start.take(node.take(entry))
    count = graph.start.take(node.take(entry) + 1) - first
    place = np.repeat(first - np.cumsum(count) + count, count) + np.arange(count.sum())
    entry, pivot = np.repeat(entry, count), order.pivot.take(place)
    entry, place, pivot = entry[pivot != 0], place[pivot != 0], pivot[pivot != 0]
    rows, ratio = graph.rows.take(place), entries.data.take(stored.take(entry)) / pivot
    matrix, own = form.G[rows], graph.column.take(node.take(entry))
    matrix.data[matrix.indices == np.repeat(own, row_lengths(matrix))] = 0
    matrix = canonical(matrix * -ratio[:, None])
    kept = _is_plain(matrix, order) & (row_lengths(matrix) > 0)
    return _Pieces(entry[kept], rows[kept], ratio[kept], matrix[kept])


def _is_plain(matrix: csr_array, order: Order) -> Mask:
    """Mark the rows without an auxiliary column."""
    seen = np.append(0, np.cumsum(order.graph.node.take(matrix.indices) >= 0))
    plain: Mask = np.diff(seen.take(matrix.indptr)) == 0
    return plain
