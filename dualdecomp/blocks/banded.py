"""Blocks whose rows overlap only with their neighbours: ramps, storage, a few dense rows.

Each block maximises its own dual by projected Newton steps (Bertsekas, 1982). The dual is piecewise
quadratic with a banded Hessian, so from the last multipliers one or two steps mostly end on the
exact answer. The last few rows, the border, may overlap with all others.
"""

from typing import NamedTuple

import numpy as np

from dualdecomp.blocks.columns import LOCAL_TOLERANCE, Breakpoints, Chunk, Columns, LocalRows
from dualdecomp.blocks.layout import Piece
from dualdecomp.blocks.solver import BlockResult, Blocks, BlockSolver
from dualdecomp.linalg.by_column import ByColumn
from dualdecomp.runtime.arrays import Csr, Index, Mask, Vector
from dualdecomp.runtime.compiled import kernel, vector_helper, vector_kernel
from dualdecomp.structure.decomposition import Shapes

_MAX_TRIALS = 200
_PLAIN_TRIALS = 4  # most blocks need no more, so only the later steps are chosen with care
#: Where held columns leave the Hessian singular, rounding makes it indefinite, and its factor then
#: grows until it overflows. A diagonal that is larger by this factor keeps it definite.
_DEFINITE = 1 + 1e-13
_at = np.uint64  # an unsigned index spares the test for a negative one


class Block(NamedTuple):
    start: int  #: its first column
    stop: int
    top: int  #: its first row
    height: int


class Workspace(NamedTuple):
    """For one block, with its columns and rows numbered from its first."""

    column: Vector  #: one number for each column, whose meaning each routine states
    gradient: Vector  #: with the rows' multipliers
    depth: (
        Vector  #: how far beyond its bound or breakpoint a column would go, were it not held there
    )
    activity: Vector
    size: Vector
    residual: Vector  #: the dual's gradient, on the side of zero that the multiplier keeps to
    side: Vector  #: that side: 1, -1, or 0 for an equality
    origin: Vector
    step: Vector
    moving: Mask
    band: Vector  #: entry (r, c) of the Hessian is at row_start[r] + c, for c from first[r] to r
    row_start: Index
    first: Index
    width: int
    border: int

    @staticmethod
    def for_blocks(columns: int, rows: int, width: int, border: int) -> "Workspace":
        a, b, c, d, e, f = np.zeros((6, rows))
        column, gradient, depth = np.zeros((3, columns))
        vectors = column, gradient, depth, a, b, c, d, e, f, np.zeros(rows, np.bool_)
        row_start, first = np.zeros((2, rows), np.int32)
        band = np.zeros(rows * (width + 1 + border))
        return Workspace(*vectors, band, row_start, first, width, border)


class Banded(BlockSolver):
    def __init__(self, blocks: Blocks, piece: Piece) -> None:
        super().__init__(blocks, piece)
        self._A, self._diagonal = blocks.layout.own_rows, blocks.row_scratch
        self._workspace = Workspace.for_blocks(*map(int, piece.batch.largest[:4]))

    @staticmethod
    def cost(shapes: Shapes) -> Vector:
        """A wide band makes each step dear, and the active set of a long one settles slowly."""
        is_able = (shapes.rows > 1) & (shapes.coupled == 0) & ~shapes.has_smooth_terms
        slowness = np.maximum(((shapes.width + shapes.border) / 3) ** 2, shapes.rows / 62.5)
        return np.where(is_able, 20.0 * shapes.columns * np.maximum(slowness, 1), np.inf)

    def refresh(self) -> None:
        self._diagonal[self.chunk.row_start[0] : self.chunk.row_start[-1]] = 0.0
        A, inverse = self.blocks.layout.A, self.blocks.columns.inverse
        _add_squares(self.start, self.stop, A, inverse, self._diagonal)

    def solve(self, accuracy: float) -> BlockResult:
        _, columns, rows, _, breakpoints = self.blocks[:5]
        matrices = self._A, self._diagonal, self._workspace
        return BlockResult(*_solve(self.chunk, columns, breakpoints, rows, *matrices))


@kernel
def _add_squares(start: int, stop: int, A: Csr, inverse: Vector, diagonal: Vector) -> None:
    for j in range(start, stop):
        for p in range(A.indptr[j], A.indptr[j + 1]):
            diagonal[A.indices[p]] += A.data[p] ** 2 * inverse[j]


@vector_kernel
def _solve(
    chunk: Chunk,
    columns: Columns,
    breakpoints: Breakpoints | None,
    rows: LocalRows,
    A: ByColumn,
    diagonal: Vector,
    s: Workspace,
) -> tuple[float, float, float]:
    """Minimise each block; return the value, the worst relative residual and the extra work.

    `A` holds the local rows, numbered within the block, and `diagonal` the dual's curvature along
    each when no column is at a bound.
    """
    total, worst, work = 0.0, 0.0, 0.0
    starts, tops = chunk.column_start.view(np.int32), chunk.row_start.view(np.int32)
    for k in range(tops.size - 1):
        block = Block(starts[k] + 0, starts[k + 1] + 0, tops[k] + 0, tops[k + 1] - tops[k])
        if k == 0 or block.height != tops[k] - tops[k - 1]:
            _lay_out_band(block.height, s)
        length, best, promised = 0.0, -np.inf, 0.0
        for trial in range(_MAX_TRIALS):
            value, magnitude, changed = _minimise(block, columns, breakpoints, rows, A, s)
            if value < best + 1e-4 * promised - 1e-14 * magnitude and trial < _MAX_TRIALS - 1:
                # The step overshot: go to the top of the parabola through what was seen.
                length *= max(0.1, min(0.5, promised / (2 * (best + promised - value))))
            else:
                residual = _choose_rows(block, rows, diagonal, s)
                if residual == 0 or trial == _MAX_TRIALS - 1:
                    worst = max(worst, residual)
                    break
                on_track = changed == 0 and trial % 4 != 3 if trial else _is_warm(block, s)
                _soften(block, columns, A, on_track, s)
                while True:
                    _assemble(block, A, s)
                    _newton_step(block, diagonal, s)
                    if trial < _PLAIN_TRIALS or not _drop_blocked_rows(block, s):
                        break
                length, best = 1.0, value
                if trial >= _PLAIN_TRIALS:
                    length = _search(block, columns, breakpoints, rows, A, s)
            promised = _move(block, rows, length, s)
        total += value
        work += 10.0 * max(trial - 1, 0) * (block.stop - block.start)
    return total, worst, work


@vector_helper
def _lay_out_band(height: int, s: Workspace) -> None:
    used = 0
    for r in range(height):
        s.first[r] = max(r - s.width, 0) if r < height - s.border else 0
        s.row_start[r] = used - s.first[r]
        used += r + 1 - s.first[r]


@vector_helper
def _minimise(
    block: Block,
    columns: Columns,
    breakpoints: Breakpoints | None,
    rows: LocalRows,
    A: ByColumn,
    s: Workspace,
) -> tuple[float, float, int]:
    """Return the dual's value, the size of its terms, and how many columns met or left a bound."""
    start, top, count = _at(block.start), _at(block.top), _at(block.stop - block.start)
    entries = range(A.indptr[block.start], A.indptr[block.stop])
    for j in range(count):
        s.gradient[j] = columns.gradient[start + j]
    for p in entries:
        s.gradient[A.columns[p] - start] += A.data[p] * rows.y[top + A.rows[p]]
    value, magnitude, changed = 0.0, 0.0, 0
    for j in range(count):
        gradient, inverse = s.gradient[j], columns.inverse[start + j]
        free, depth, push = -gradient * inverse, 0.0, abs(columns.gradient[start + j])
        if breakpoints is not None:
            place, weight = breakpoints.place[start + j], breakpoints.weight[start + j]
            right, left = free - weight * inverse, free + weight * inverse
            free, depth = min(max(place, right), left), max(min(place - right, left - place), 0.0)
        x = min(max(free, columns.lower[start + j]), columns.upper[start + j])
        columns.x[start + j] = x
        depth += abs(x - free) if x != free else 0.0
        if breakpoints is not None:
            value, push = value + weight * abs(x - place), push + weight
            magnitude += weight * abs(place)
        changed += (depth > 0) != (s.depth[j] > 0)
        s.depth[j] = depth
        value += x * (columns.hessian[start + j] * x / 2 + gradient)
        magnitude += abs(x) * (push + abs(gradient))
        # The size of x and of the rounding that x came through.
        s.column[j] = abs(x) + 1e-3 * push * (0.0 if depth > 0 else inverse)
    for r in range(_at(block.height)):
        s.activity[r] = s.size[r] = 0.0
        y = rows.y[top + r]
        term = y * (rows.upper[top + r] if y > 0 else rows.lower[top + r] if y < 0 else 0.0)
        value, magnitude = value - term, magnitude + abs(term)
    for p in entries:
        s.activity[A.rows[p]] += A.data[p] * columns.x[A.columns[p]]
        s.size[A.rows[p]] += abs(A.data[p]) * s.column[A.columns[p] - start]
    return value, magnitude, changed


@vector_helper
def _choose_rows(block: Block, rows: LocalRows, diagonal: Vector, s: Workspace) -> float:
    """Pick the rows for the Newton step; return the residuals beyond the tolerance, relatively."""
    residuals, energy = 0.0, 0.0
    for k in range(_at(block.top), _at(block.top + block.height)):
        energy = max(energy, rows.y[k] ** 2 * diagonal[k])
    for r in range(_at(block.height)):
        i = _at(block.top) + r
        y, lower, upper, activity = rows.y[i], rows.lower[i], rows.upper[i], s.activity[r]
        residual = activity - (
            upper if y > 0 else lower if y < 0 else min(max(activity, lower), upper)
        )
        # A Newton step passes the rounding of the largest multiplier on to every row.
        size = s.size[r] + 1e-3 * np.sqrt(energy * diagonal[i])
        relative = abs(residual) / (size + abs(residual) + 1e-300)
        if not relative <= LOCAL_TOLERANCE:
            residuals += relative if relative <= 1 else 1.0  # a NaN is no small residual
        side = 0.0 if lower == upper else 1.0 if (y if y != 0 else residual) > 0 else -1.0
        s.residual[r], s.side[r], s.origin[r] = residual, side, y
        # A multiplier that a plain gradient step would take to zero just goes there.
        s.moving[r] = (side == 0) | (side * (y * diagonal[i] + residual) > 0)
    return residuals


@vector_helper
def _is_warm(block: Block, s: Workspace) -> bool:
    size = 0.0
    for r in range(_at(block.height)):
        size += abs(s.origin[r])
    return size > 0


@vector_helper
def _soften(block: Block, columns: Columns, A: ByColumn, on_track: bool, s: Workspace) -> None:
    """Leave each column's inverse Hessian for the Newton step in `s.column`.

    A held column has none. But far from the answer it gets the share that would just release it
    and make up for its rows' residuals; that saves most of the trials.
    """
    start, count = _at(block.start), _at(block.stop - block.start)
    for j in range(count):
        s.column[j] = 0.0
    if not on_track:
        for p in range(A.indptr[block.start], A.indptr[block.stop]):
            j = A.columns[p] - start
            s.column[j] = max(s.column[j], abs(s.residual[A.rows[p]] / A.data[p]))
    for j in range(count):
        share = s.column[j] / (s.column[j] + s.depth[j]) if s.depth[j] > 0 else 1.0
        s.column[j] = share * columns.inverse[start + j]


@vector_helper
def _assemble(block: Block, A: ByColumn, s: Workspace) -> None:
    """Form A H⁻¹ Aᵀ from the pairs of entries that are 0, 1, ... apart in a column."""
    start = _at(block.start)
    for k in range(_at(s.row_start[block.height - 1] + block.height)):
        s.band[k] = 0.0
    for apart in range(_at(s.width + s.border + 1)):
        for other in range(_at(A.indptr[block.start]), max(A.indptr[block.stop], apart) - apart):
            p = other + apart
            if A.columns[p] == A.columns[other]:
                product = A.data[p] * s.column[A.columns[p] - start] * A.data[other]
                s.band[_at(s.row_start[A.rows[p]] + A.rows[other])] += product


@vector_helper
def _newton_step(block: Block, diagonal: Vector, s: Workspace) -> None:
    """Solve the banded system by LDLᵀ. A direction with no curvature gets a gradient step."""
    band, step, row_start = s.band, s.step, s.row_start
    for r in range(block.height):
        row, first = row_start[_at(r)], s.first[_at(r)]
        if not s.moving[_at(r)]:
            for c in range(first, r + 1):
                band[_at(row + c)] = 0.0
            step[_at(r)] = 0.0
            continue
        pivot, rhs = _DEFINITE * band[_at(row + r)], s.residual[_at(r)]
        for c in range(first + 1, r):
            for k in range(max(first, s.first[_at(c)]), c):
                band[_at(row + c)] -= band[_at(row + k)] * band[_at(row_start[_at(c)] + k)]
        for c in range(first, r):
            factor = band[_at(row + c)] * band[_at(row_start[_at(c)] + c)]
            pivot -= factor * band[_at(row + c)]
            rhs -= factor * step[_at(c)]
            band[_at(row + c)] = factor
        if pivot < 1e-11 * diagonal[_at(block.top + r)]:
            pivot = 0.01 * diagonal[_at(block.top + r)]
        band[_at(row + r)], step[_at(r)] = 1 / pivot, rhs
    for r in range(block.height):
        step[_at(r)] *= band[_at(row_start[_at(r)] + r)]
    for r in range(block.height - 1, -1, -1):
        if s.moving[_at(r)]:
            for c in range(s.first[_at(r)], r):
                step[_at(c)] -= band[_at(row_start[_at(r)] + c)] * step[_at(r)]
        else:
            step[_at(r)] = -s.origin[_at(r)]


@vector_helper
def _drop_blocked_rows(block: Block, s: Workspace) -> bool:
    """Let the multipliers rest that the step would push through zero at once, if there are any."""
    dropped = False
    for r in range(_at(block.height)):
        if s.moving[r] and s.origin[r] == 0 and s.step[r] * s.side[r] < 0:
            s.moving[r], dropped = False, True
    return dropped


@vector_helper
def _search(
    block: Block,
    columns: Columns,
    breakpoints: Breakpoints | None,
    rows: LocalRows,
    A: ByColumn,
    s: Workspace,
) -> float:
    """Return about the best length for the step. A try reads only the columns, and so is cheap."""
    start, count, top = _at(block.start), _at(block.stop - block.start), _at(block.top)
    length, longest = 1.0, 1e4
    for _ in range(20):
        promised = _move(block, rows, length, s)
        if promised > 0:
            break
        length /= 4  # cutting multipliers off at zero spoilt the step
    for r in range(_at(block.height)):
        s.step[r] = rows.y[top + r] - s.origin[r]
        if s.step[r] * s.side[r] < 0:
            longest = min(longest, -s.origin[r] / s.step[r])
    for j in range(count):
        s.column[j] = 0.0  # the change in its gradient
    for p in range(A.indptr[block.start], A.indptr[block.stop]):
        s.column[A.columns[p] - start] += A.data[p] * s.step[A.rows[p]]
    length, short, long, short_rise, long_rise = 1.0, 0.0, np.inf, promised, 0.0
    for attempt in range(30):
        rise = promised
        for j in range(count):
            inverse = columns.inverse[start + j]
            free = -(s.gradient[j] + length * s.column[j]) * inverse
            if breakpoints is not None:
                pull = breakpoints.weight[start + j] * inverse
                free = min(max(breakpoints.place[start + j], free - pull), free + pull)
            x = min(max(free, columns.lower[start + j]), columns.upper[start + j])
            rise += s.column[j] * (x - columns.x[start + j])
        if abs(rise) <= 0.1 * promised or (rise > 0 and length >= longest):
            break
        if rise > 0:
            short, short_rise = length, rise
        else:
            long, long_rise = length, rise
        share = 0.5 if attempt % 3 == 2 and short else short_rise / (short_rise - long_rise)
        length = min(4 * length, longest) if long == np.inf else short + share * (long - short)
    return length


@vector_helper
def _move(block: Block, rows: LocalRows, length: float, s: Workspace) -> float:
    """Go along the step, keeping each multiplier's side; return the gain to first order."""
    promised = 0.0
    for r in range(_at(block.height)):
        y = s.origin[r] + length * s.step[r]
        y = 0.0 if y * s.side[r] < 0 else y
        rows.y[_at(block.top) + r] = y
        promised += s.residual[r] * (y - s.origin[r])
    return max(promised, 0.0)
