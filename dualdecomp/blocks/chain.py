"""Blocks whose rows overlap only with their neighbours: ramps, storage, a few dense rows.

Each block maximises its own dual by projected Newton steps. The dual is piecewise quadratic with
a banded Hessian, so from the last multipliers one or two steps mostly end on the exact answer.
"""

from typing import NamedTuple

import numpy as np

from dualdecomp.arrays import Csr, Mask, Vector
from dualdecomp.blocks.columns import LOCAL_TOLERANCE, Chunk, Columns, LocalRows
from dualdecomp.compiled import inlined, vector_kernel

_MAX_TRIALS = 200


class Scratch(NamedTuple):
    """Room for one block. The rows are numbered from the block's first."""

    activity: Vector
    size: Vector
    miss: Vector  #: the dual's gradient, on the side of zero that the multiplier keeps to
    side: Vector  #: that side: 1, -1, or 0 for an equality
    moving: Mask
    origin: Vector
    step: Vector
    band: Vector  #: row r's entries left of the diagonal, and the diagonal last

    @staticmethod
    def for_blocks(rows: int, width: int) -> "Scratch":
        a, b, c, d, e, f = np.zeros((6, rows))
        return Scratch(a, b, c, d, np.zeros(rows, np.bool_), e, f, np.zeros(rows * (width + 1)))


@vector_kernel
def solve_chains(
    chunk: Chunk, columns: Columns, rows: LocalRows, A: Csr, diagonal: Vector, s: Scratch
) -> tuple[float, float, float]:
    """Minimise each block; return the value, the worst relative miss and the extra work.

    `A` holds the local rows by column, numbered within the block, and `diagonal` the dual's
    curvature along each when no column is at a bound.
    """
    total, worst, work = 0.0, 0.0, 0.0
    width = s.band.size // s.step.size - 1
    for block in range(chunk.row_start.size - 1):
        start, stop = np.uint64(chunk.column_start[block]), np.uint64(chunk.column_start[block + 1])
        top = int(np.int64(chunk.row_start[block]))
        count = int(np.int64(chunk.row_start[block + 1])) - top
        length, best, promised, give = 0.0, -np.inf, 0.0, 0.25
        for trial in range(_MAX_TRIALS):
            value, magnitude = _minimise(start, stop, top, count, columns, rows, A, width, s)
            if value < best + 1e-4 * promised - 1e-14 * magnitude and trial < _MAX_TRIALS - 1:
                # The step overshot: go to the top of the parabola through what was seen.
                length *= max(0.1, min(0.5, promised / (2 * (best + promised - value))))
                give = min(4 * give, 1.0)
            else:
                miss = _choose_rows(top, count, rows, diagonal, s)
                if miss == 0 or trial == _MAX_TRIALS - 1:
                    worst = max(worst, miss)
                    break
                if value - best > 0.75 * promised > 0:  # the dual was still straight
                    give /= 4
                _newton_step(top, count, width, diagonal, give, s)
                length, best = 1.0, value
            promised = _move(top, count, rows, length, s)
        total += value
        work += 10.0 * max(trial - 1, 0) * (stop - start)
    return total, worst, work


@inlined
def _minimise(
    start: np.uint64,
    stop: np.uint64,
    top: int,
    count: int,
    columns: Columns,
    rows: LocalRows,
    A: Csr,
    width: int,
    s: Scratch,
) -> tuple[float, float]:
    """Minimise at the current multipliers; return the dual's value and the size of its terms."""
    for r in range(count):
        s.activity[np.uint64(r)] = s.size[np.uint64(r)] = 0.0
    for k in range(count * (width + 1)):
        s.band[np.uint64(k)] = 0.0
    value, magnitude = 0.0, 0.0
    for j in range(start, stop):
        slope, pull = columns.slope[j], abs(columns.slope[j])
        for p in range(A.indptr[j], A.indptr[j + np.uint64(1)]):
            slope += A.data[p] * rows.y[np.uint64(top) + A.indices[p]]
        free = -slope * columns.softness[j]
        x = min(max(free, columns.lower[j]), columns.upper[j])
        columns.x[j] = x
        softness = columns.softness[j] * (x == free)
        value += x * (columns.curvature[j] * x / 2 + slope)
        magnitude += abs(x) * (pull + abs(slope))
        for p in range(A.indptr[j], A.indptr[j + np.uint64(1)]):
            r, a = A.indices[p], A.data[p]
            s.activity[r] += a * x
            s.size[r] += abs(a) * (abs(x) + 1e-3 * pull * softness)
            for other in range(A.indptr[j], p + np.uint32(1)):
                entry = (r + np.uint64(1)) * np.uint64(width) + A.indices[other]
                s.band[entry] += a * softness * A.data[other]
    for r in range(count):
        y = rows.y[top + r]
        if y != 0:
            term = y * (rows.upper[top + r] if y > 0 else rows.lower[top + r])
            value, magnitude = value - term, magnitude + abs(term)
    return value, magnitude


@inlined
def _choose_rows(top: int, count: int, rows: LocalRows, diagonal: Vector, s: Scratch) -> float:
    """Pick the rows for the Newton step; return the worst relative miss beyond the tolerance."""
    worst = 0.0
    for row in range(count):
        r, i = np.uint64(row), np.uint64(top + row)
        y, lower, upper, activity = rows.y[i], rows.lower[i], rows.upper[i], s.activity[r]
        miss = activity - (upper if y > 0 else lower if y < 0 else min(max(activity, lower), upper))
        if abs(miss) > LOCAL_TOLERANCE * s.size[r]:
            worst = max(worst, abs(miss) / (s.size[r] + abs(miss)))
        side = 0.0 if lower == upper else 1.0 if (y if y != 0 else miss) > 0 else -1.0
        s.miss[r], s.side[r], s.origin[r] = miss, side, y
        # A multiplier that a plain gradient step would take to zero just goes there.
        s.moving[r] = side == 0 or side * (y * diagonal[i] + miss) > 0
    return worst


@inlined
def _newton_step(
    top: int, count: int, width: int, diagonal: Vector, give: float, s: Scratch
) -> None:
    """Solve the banded system by LDLᵀ. A direction with no curvature gets a share `give` of it."""
    for r in range(count):
        if not s.moving[np.uint64(r)]:
            continue
        row, first = (r + 1) * width, max(r - width, 0)
        pivot, rhs = s.band[np.uint64(row + r)], s.miss[np.uint64(r)]
        for c in range(first, r):
            if s.moving[np.uint64(c)]:
                for k in range(first, c):
                    product = s.band[np.uint64(row + k)] * s.band[np.uint64((c + 1) * width + k)]
                    s.band[np.uint64(row + c)] -= product
            else:
                s.band[np.uint64(row + c)] = 0.0
        for c in range(first, r):
            entry = s.band[np.uint64(row + c)]
            factor = entry * s.band[np.uint64((c + 1) * width + c)]
            pivot -= factor * entry
            rhs -= factor * s.step[np.uint64(c)]
            s.band[np.uint64(row + c)] = factor
        if pivot < 1e-11 * diagonal[np.uint64(top + r)]:
            pivot = give * diagonal[np.uint64(top + r)]
        s.band[np.uint64(row + r)], s.step[np.uint64(r)] = 1 / pivot, rhs
    for r in range(count - 1, -1, -1):
        step = -s.origin[np.uint64(r)]
        if s.moving[np.uint64(r)]:
            step = s.step[np.uint64(r)] * s.band[np.uint64((r + 1) * width + r)]
            for c in range(r + 1, min(r + width + 1, count)):
                if s.moving[np.uint64(c)]:
                    step -= s.band[np.uint64((c + 1) * width + r)] * s.step[np.uint64(c)]
        s.step[np.uint64(r)] = step


@inlined
def _move(top: int, count: int, rows: LocalRows, length: float, s: Scratch) -> float:
    """Go along the step, keeping each multiplier's side; return the gain to first order."""
    promised = 0.0
    for row in range(count):
        r = np.uint64(row)
        y = s.origin[r] + length * s.step[r]
        y = 0.0 if y * s.side[r] < 0 else y
        rows.y[np.uint64(top + row)] = y
        promised += s.miss[r] * (y - s.origin[r])
    return max(promised, 0.0)
