"""Merge rows that are multiples of each other into one range.

A row that is a multiple of a total which an equality names, as in `load == sum(x)` beside
`sum(x) <= limit`, becomes a bound on that total.
"""

import numpy as np
from numpy.typing import NDArray

from dualdecomp.form import Form, Point
from dualdecomp.linalg.sparse import column_lengths, pick, positions, put, row_lengths, submatrix
from dualdecomp.presolve.intervals import NO_OFFSET, Limits, Multiples, intersect, share_out
from dualdecomp.presolve.selection import removable_rows, shared_among
from dualdecomp.runtime.arrays import Csr, Index, Mask, Vector, everything, unsigned, where
from dualdecomp.runtime.compiled import inlined, kernel
from dualdecomp.runtime.threads import run_ranges


def find(form: Form) -> "ParallelRows | None":
    G, candidates = unsigned(form.G), removable_rows(form) & (row_lengths(form.G) > 1)
    total_entry = np.full(form.rows, -1, np.int32)
    equalities = where(candidates & (form.row_lower == form.row_upper))
    if equalities.size:
        lone = column_lengths(form.G) == 1
        run_ranges(_find_totals, equalities.size, G, equalities, lone, total_entry, size=form.G.nnz)
    has_total = total_entry >= 0
    order = np.concatenate([where(has_total), where(candidates & ~has_total)])
    keys = np.empty(order.size, np.int64)
    run_ranges(_hash_rows, order.size, G, order, total_entry, keys, size=10 * order.size)
    near = np.zeros((form.columns, 2), np.int32)
    far = np.zeros(2 << order.size.bit_length(), np.int32)
    leader, ratio = np.full(form.rows, -1, np.int32), np.empty(form.rows)
    _match_rows(G, order, total_entry, keys, near, far, leader, ratio)
    merged: Mask = (leader >= 0) & ~has_total
    return ParallelRows(form, merged, leader, ratio, total_entry) if merged.any() else None


class ParallelRows:
    name = "parallel rows merged"

    def __init__(
        self, form: Form, merged: Mask, leader: Index, ratio: Vector, total_entry: Index
    ) -> None:
        self.columns, self.rows = everything(form.columns), where(~merged)
        self.count = form.rows - self.rows.size
        on_total = pick(total_entry, leader) >= 0
        plain, totals = where(merged & ~on_total), where(merged & on_total)
        place = positions(self.rows, form.rows)
        self._ranges = Multiples(plain, pick(place, leader[plain]), ratio[plain])
        # Such a row is `ratio` times (the equality's limit less its entry for the total).
        self._equality, self._ratio = leader[totals], ratio[totals]
        entry = total_entry[self._equality]
        self._bounds = Multiples(totals, form.G.indices[entry], -self._ratio * form.G.data[entry])
        self._G = submatrix(form.G, self.rows)
        self._shared = shared_among(form, self.rows)

    def reduce(self, form: Form) -> Form | None:
        limit = pick(form.row_upper, self._equality)
        if (limit != pick(form.row_lower, self._equality)).any():
            return None
        self._offset = self._ratio * limit
        rows, kept, box = self._limits(form)
        kept = intersect(self._ranges, NO_OFFSET, rows, kept)
        if limit.size:
            box = intersect(self._bounds, self._offset, rows, box)
        return form.changed(
            G=self._G,
            row_lower=kept.lower,
            row_upper=kept.upper,
            lower=box.lower,
            upper=box.upper,
            shared=self._shared,
        )

    def postsolve(self, form: Form, point: Point) -> Point:
        rows, kept, box = self._limits(form)
        y, kept_y = share_out(self._ranges, NO_OFFSET, rows, kept, point.y)
        put(kept_y, self.rows, y)
        z, totals = point.z, self._bounds.source
        if totals.size:
            bound_y, z = share_out(self._bounds, self._offset, rows, box, z)
            y[totals] = bound_y[totals]
            np.subtract.at(y, self._equality, self._ratio * y[totals])
        return Point(point.x, y, z)

    def _limits(self, form: Form) -> tuple[Limits, Limits, Limits]:
        kept = Limits(pick(form.row_lower, self.rows), pick(form.row_upper, self.rows))
        return Limits(form.row_lower, form.row_upper), kept, Limits(form.lower, form.upper)


@kernel
def _find_totals(
    first: int, stop: int, G: Csr, equalities: Index, lone: Mask, total_entry: Index
) -> None:
    """Mark the entry of each equality's lone column, if it has just one."""
    for i in equalities[first:stop]:
        found, entry = 0, -1
        for p in range(G.indptr[i], G.indptr[i + 1]):
            if lone[G.indices[p]]:
                found, entry = found + 1, p
        if found == 1:
            total_entry[i] = entry


@inlined
def _body(G: Csr, total_entry: Index, i: int) -> tuple[int, int, int]:
    """Return row i's start, its length without the total, and the entry to skip."""
    start, stop = int(np.int64(G.indptr[i])), int(np.int64(G.indptr[i + 1]))
    if total_entry[i] < 0:
        return start, stop - start, stop
    return start, stop - start - 1, int(total_entry[i])


@inlined
def _entry(body: tuple[int, int, int], k: int) -> int:
    return body[0] + k + (body[0] + k >= body[2])


@kernel
def _hash_rows(
    first: int, stop: int, G: Csr, order: Index, total_entry: Index, keys: NDArray[np.int64]
) -> None:
    for row in range(first, stop):
        body = _body(G, total_entry, order[row])
        key, head = body[1], G.data[_entry(body, 0)]
        for k in range(0, body[1], 1 + body[1] // 16):  # a sample tells most rows apart
            p = _entry(body, k)
            share = np.float64(G.data[p] / head).view(np.int64) >> 9
            key = key * 1_000_003 + G.indices[p] + share
        keys[row] = key


@kernel
def _match_rows(
    G: Csr,
    order: Index,
    total_entry: Index,
    keys: NDArray[np.int64],
    near: Index,
    far: Index,
    leader: Index,
    ratio: Vector,
) -> None:
    """Give each row the first row of which it is an exact multiple.

    Rows are filed by their place in `order`, plus one. Each tries the two slots of its first
    column, which tend to be in cache, and only then the hash table `far`.
    """
    for row in range(order.size):
        i, key = order[row], keys[row]
        body = _body(G, total_entry, i)
        length, head, column = body[1], G.data[_entry(body, 0)], G.indices[_entry(body, 0)]
        slot = (key ^ key >> 29) * 0x2545F4914F6CDD1D >> 32
        for probe in range(32):  # giving up only leaves a row unmerged
            filed = near[column, probe] if probe < 2 else far[(slot + probe) & (far.size - 1)]
            if not filed:
                if probe < 2:
                    near[column, probe] = row + 1
                else:
                    far[(slot + probe) & (far.size - 1)] = row + 1
                break
            if keys[filed - 1] != key:
                continue
            other = _body(G, total_entry, order[filed - 1])
            other_head, k = G.data[_entry(other, 0)], 0
            while k < length == other[1]:
                p, q = _entry(body, k), _entry(other, k)
                if G.indices[p] != G.indices[q] or G.data[p] / head != G.data[q] / other_head:
                    break
                k += 1
            if k == length:
                leader[i], ratio[i] = order[filed - 1], head / other_head
                break
