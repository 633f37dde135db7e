"""The bounds that the rows imply, rounded outwards."""

import numpy as np

from dualdecomp.certificate.box import Box
from dualdecomp.form import Cone, Cones, Form
from dualdecomp.runtime.arrays import EPSILON, HUGE, Csr, Index, Mask, Vector, unsigned, where
from dualdecomp.runtime.compiled import kernel
from dualdecomp.runtime.lazy import lazy

_SECOND_ORDER = int(Cone.SECOND_ORDER)
#: For each kind of cone, sums of its entries that are never negative. A second-order cone has its
#: head, and that plus or minus each other entry.
_FACTS = np.array(
    [
        [[1, 0, 0]] * 4,
        [[0, 1, 0], [0, 0, 1], [-1, -1, 1], [0, 0, 0]],
        [[1, 0, 0], [0, 1, 0], [1, 1, -1], [1, 1, 1]],
    ],
    np.float64,
)


class Propagator:
    """Derives bounds from the rows. Each cone row gets a slack column, after the form's own."""

    def __init__(self, form: Form, skipped: Mask) -> None:
        self._G, self._cones, self._defines = form.G, form.cones, form.defines
        self._skipped = skipped

    @lazy
    def _pairs(self) -> tuple[Index, Index, Vector]:
        """Rows whose sum or difference may leave one column: t ≥ ±u, and a rotated cone's two."""
        linear, cones = self._G.shape[0] - self._cones.rows, self._cones
        rows = where(self._defines[:linear] >= 0) if self._defines is not None else cones.start[:0]
        column = rows if self._defines is None else self._defines[rows]
        order = np.argsort(column, kind="stable")
        twins = where(np.diff(column[order]) == 0)
        rotated = (cones.kind == Cone.SECOND_ORDER) & (np.diff(cones.start) > 1)
        heads = cones.start[:-1][rotated] + np.int32(linear)
        return (
            np.concatenate([rows[order[twins]], heads, heads]),
            np.concatenate([rows[order[twins + 1]], heads + 1, heads + 1]),
            np.repeat([1.0, -1.0], [twins.size + heads.size, heads.size]),
        )

    @lazy
    def _rows(self) -> tuple[Csr, Mask]:
        if not (slacks := self._cones.rows):
            return unsigned(self._G), self._skipped
        G, cones, size = self._G, self._cones, np.diff(self._cones.start)
        facts = int(np.where(cones.kind == Cone.SECOND_ORDER, 2 * size - 1, 4).sum())
        room = G.nnz + slacks + 3 * facts
        indptr, indices = np.empty(G.shape[0] + facts + 1, np.uint32), np.empty(room, np.uint32)
        matrix = Csr(indptr, indices, np.empty(room))
        _with_slacks(unsigned(G), G.shape[1], cones, matrix)
        return matrix, np.concatenate([self._skipped, np.zeros(facts, np.bool_)])

    def tighten(self, form: Form, limits: Box, box: Box) -> Box:
        """Return a box within `box` that has all of its feasible points."""
        matrix, skipped = self._rows
        if slacks := form.cones.rows:
            facts, free = np.zeros(skipped.size - form.rows), np.full(slacks, np.inf)
            limits = Box(
                np.concatenate([limits.lower[:-slacks], limits.upper[-slacks:], facts]),
                np.concatenate([limits.upper, facts + np.inf]),
            )
            lower, upper = np.concatenate([box.lower, -free]), np.concatenate([box.upper, free])
        else:
            lower, upper = box.lower.copy(), box.upper.copy()
        _add_pairs(unsigned(form.G), *self._pairs, form.row_upper, lower, upper)
        rows = np.empty((4, skipped.size), np.int32)
        waiting = np.full(lower.size, -1, np.int32), np.empty((matrix.data.size, 2), np.int32)
        _propagate(matrix, skipped, *limits, lower, upper, rows, *waiting)
        return Box(lower[: form.columns], upper[: form.columns])


@kernel
def _with_slacks(G: Csr, columns: int, cones: Cones, out: Csr) -> None:
    """Write [G I; 0 F], where F s ≥ 0 for all s in the cones."""
    rows, filled = G.indptr.size - 1, 0
    linear, out.indptr[0] = rows - cones.start[-1], 0
    for i in range(rows):
        for p in range(G.indptr[i], G.indptr[i + 1]):
            out.indices[filled], out.data[filled] = G.indices[p], G.data[p]
            filled += 1
        if i >= linear:
            out.indices[filled], out.data[filled] = columns + i - linear, 1.0
            filled += 1
        out.indptr[i + 1] = filled
    for k in range(cones.kind.size):
        head, size = columns + cones.start[k], cones.start[k + 1] - cones.start[k]
        for fact in range(2 * size - 1 if cones.kind[k] == _SECOND_ORDER else 4):
            for entry in range(3):
                place, weight = entry, _FACTS[cones.kind[k], min(fact, 3), entry]
                if cones.kind[k] == _SECOND_ORDER and fact and entry == 1:
                    place, weight = (fact + 1) // 2, 1.0 - 2 * (fact % 2)
                if weight:
                    out.indices[filled], out.data[filled] = head + place, weight
                    filled += 1
            rows += 1
            out.indptr[rows] = filled


@kernel
def _add_pairs(
    G: Csr, first: Index, second: Index, sign: Vector, limit: Vector, lower: Vector, upper: Vector
) -> None:
    """Take a bound from each (first + sign second) x ≤ its limit in which one column is left."""
    for k in range(sign.size):
        p, p_stop = np.int64(G.indptr[first[k]]), np.int64(G.indptr[first[k] + 1])
        r, r_stop = np.int64(G.indptr[second[k]]), np.int64(G.indptr[second[k] + 1])
        left, j, a = 0, 0, 0.0
        while left < 2 and (p < p_stop or r < r_stop):
            in_first = r == r_stop or (p < p_stop and G.indices[p] <= G.indices[r])
            in_second = p == p_stop or (r < r_stop and G.indices[r] <= G.indices[p])
            total = (G.data[p] if in_first else 0.0) + (sign[k] * G.data[r] if in_second else 0.0)
            if total != 0:
                left, j, a = left + 1, G.indices[p if in_first else r], total
            p, r = p + in_first, r + in_second
        if left == 1:
            room = limit[first[k]] + sign[k] * limit[second[k]]
            end = (room + 4 * EPSILON * abs(room)) / a
            if a > 0:
                upper[j] = min(upper[j], end)
            else:
                lower[j] = max(lower[j], end)


@kernel
def _propagate(
    G: Csr,
    skipped: Mask,
    row_lower: Vector,
    row_upper: Vector,
    lower: Vector,
    upper: Vector,
    rows: Index,
    last_entry: Index,
    entries: Index,
) -> None:
    """Visit every row once, and again whenever a new finite bound may let it give another.

    A column with an open side keeps a list of its entries (`last_entry`, then each entry's row and
    predecessor), and a row counts the open terms in its least and its greatest value. So a row is
    visited at most five times, and no transpose is needed. The order must be breadth first: along
    longer paths the bounds come out far looser.
    """
    queue, state, open_below, open_above = rows[0], rows[1], rows[2], rows[3]
    idle, queued, unseen = 0, 1, 2
    count = front = 0
    for i in range(skipped.size):
        if not skipped[i]:
            queue[count], state[i] = i, unseen
            count += 1
    while count:
        i = queue[front]
        front, count = (front + 1 if front + 1 < queue.size else 0), count - 1
        least = greatest = magnitude_below = magnitude_above = 0.0
        below = above = 0
        for p in range(G.indptr[i], G.indptr[i + 1]):
            j, a = G.indices[p], G.data[p]
            low, high = (lower[j], upper[j]) if a > 0 else (upper[j], lower[j])
            if abs(low) < HUGE:
                least += a * low
                magnitude_below += abs(a * low) + abs(least)
            else:
                below += 1
            if abs(high) < HUGE:
                greatest += a * high
                magnitude_above += abs(a * high) + abs(greatest)
            else:
                above += 1
            if state[i] == unseen and not (abs(low) < HUGE and abs(high) < HUGE):
                entries[p, 0], entries[p, 1], last_entry[j] = i, last_entry[j], p
        state[i], open_below[i], open_above[i] = idle, below, above
        room_up = row_upper[i] - least + 4 * EPSILON * (magnitude_below + abs(row_upper[i]))
        room_down = row_lower[i] - greatest - 4 * EPSILON * (magnitude_above + abs(row_lower[i]))
        if (below > 1 or room_up == np.inf) and (above > 1 or room_down == -np.inf):
            continue
        for p in range(G.indptr[i], G.indptr[i + 1]):
            j, a = G.indices[p], G.data[p]
            low, high = (lower[j], upper[j]) if a > 0 else (upper[j], lower[j])
            new_low, new_high = -np.inf * a, np.inf * a
            if below == (0 if abs(low) < HUGE else 1):
                new_high = (room_up if below else room_up + a * low) / a
            if above == (0 if abs(high) < HUGE else 1):
                new_low = (room_down if above else room_down + a * high) / a
            if a < 0:
                new_low, new_high = new_high, new_low
            closes_lower = lower[j] <= -HUGE and abs(new_low) < HUGE
            closes_upper = upper[j] >= HUGE and abs(new_high) < HUGE
            lower[j], upper[j] = max(lower[j], new_low), min(upper[j], new_high)
            entry = last_entry[j] if closes_lower or closes_upper else -1
            while entry >= 0:
                k, positive = entries[entry, 0], G.data[entry] > 0
                less_below = closes_lower if positive else closes_upper
                less_above = closes_upper if positive else closes_lower
                open_below[k] -= less_below
                open_above[k] -= less_above
                ready = (less_below and open_below[k] <= 1) or (less_above and open_above[k] <= 1)
                if ready and state[k] == idle and k != i:
                    queue[(front + count) % queue.size], state[k] = k, queued
                    count += 1
                entry = entries[entry, 1]
