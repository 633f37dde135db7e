"""Many steps of `Accelerated` with all rows dualised, on a form so large that memory is slow.

The steps work on *changes* from the last evaluation, in single precision. Their rounding is then
relative to how far the multipliers still move, and the next evaluation starts exact again. In units
of √step for a multiplier and 1/√H for a column, the matrix has norm near 1 and no diagonal is
needed.
"""

import math
import time
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dualdecomp.blocks.by_rows import ByRows, Part
from dualdecomp.linalg.runs import Runs
from dualdecomp.methods.dual.accelerated import Accelerated
from dualdecomp.methods.dual.block_dual import BlockDual
from dualdecomp.runtime.arrays import Single, Unsigned, Vector
from dualdecomp.runtime.atomics import Counters, count_up, read
from dualdecomp.runtime.compiled import kernel, vector_helper, vector_kernel
from dualdecomp.runtime.grain import BATCH, CALL, PASS
from dualdecomp.runtime.threads import current_threads, run_slices, run_tasks

_NEGLIGIBLE = np.float32(1e-25)  # far from a disturbance, changes would be slow subnormal numbers
_LOOKS = 200_000  # about a millisecond
_PAUSE = 2e-4  # seconds
_FEWEST, _MOST = 16, 96  # steps between measurements, which cost a dozen steps


class _Tiles(NamedTuple):
    """The `Runs` of all parts, end to end."""

    marks: NDArray[np.uint64]  #: where each part's rows, heads, lengths and data begin
    rows: Unsigned
    columns: Unsigned
    length: Unsigned
    data: Single


class _ColumnChanges(NamedTuple):
    free: Single  #: of the minimiser without its box
    lower: Single
    upper: Single
    x: Single


class _RowChanges(NamedTuple):
    above: Single  #: the activity less the upper limit
    below: Single  #: the same for the lower limit
    zero: Single  #: the change that makes the multiplier zero
    y: Single
    stepped: Single
    activity: Single


class TiledSteps(Accelerated):
    dual: BlockDual
    _single: "_SinglePrecision | None" = None

    def restart(self) -> None:
        super().restart()
        self._single, self._steps = None, 0

    def take(self, most: int, target: float, work: float) -> int:
        """Take steps of which only the last leaves an evaluation."""
        dual, wanted = self.dual, float(self._steps)
        if 0 < target < self.error < 0.1:  # the digits may keep coming at their rate so far
            wanted *= math.log(target / self.error) / math.log(self.error)
        step_work = (dual.layout.work + 3 * self.y.size) / 2
        steps = int(min(most, max(wanted, _FEWEST), _MOST, 4 + 6 * BATCH / step_work))
        self._steps += steps
        assert dual.layout.by_rows is not None
        self._single = self._single or _SinglePrecision(dual, dual.layout.by_rows, self.rows.step)
        try:
            self._single.take(steps, *self.state, self.at.activity)
        finally:  # Ctrl-C, too, must leave a minimiser in x
            self.at = dual.evaluate(self.y, self.accuracy)
        dual.work += steps * step_work + CALL
        return steps


class _SinglePrecision:
    """Holds for one preconditioner and one curvature."""

    def __init__(self, dual: BlockDual, matrix: ByRows, step: Vector) -> None:
        self._dual = dual
        self._per_row, self._per_column = np.sqrt(step), np.sqrt(dual.columns.inverse)
        self._by_row = _scaled(matrix.rows, self._per_row, self._per_column)
        self._by_column = _scaled(matrix.columns, self._per_column, self._per_row)
        self._rows = _RowChanges(*np.empty((6, step.size), np.float32))
        self._columns = _ColumnChanges(*np.empty((4, dual.q.size), np.float32))

    def take(self, steps: int, y: Vector, stepped: Vector, activity: Vector) -> None:
        """Move `y` and `stepped`. The blocks' minimiser and `activity` must be theirs."""
        dual, rows, columns = self._dual, self._rows, self._columns
        given = y, stepped, activity, dual.lower, dual.upper, self._per_row
        unit = max(run_slices(_largest_change, *given))
        if not 0 < unit < np.inf:
            stepped[:] = y
            return
        run_slices(_rebase_rows, *given, unit, *rows[:5])
        run_slices(_rebase_columns, *dual.columns[1:], self._per_column, unit, *columns)

        taken, finished = np.zeros((2, 2 * steps), np.int64)
        agreements = np.zeros((steps, len(self._by_row.marks) - 1))
        shared = self._by_row, self._by_column, rows, columns, taken, finished, agreements
        tiles = agreements.shape[1]

        def take_part() -> None:
            _take_part(*shared)
            while finished[-1] < tiles:  # another thread has lost its core for a while
                time.sleep(_PAUSE)
                _take_part(*shared)

        run_tasks(PASS, *[take_part] * min(current_threads(), tiles))
        ahead = rows.stepped if _has_turned(agreements[-1]) else rows.y
        run_slices(_apply, ahead, rows.stepped, rows.zero, self._per_row, unit, y, stepped)


def _scaled(parts: list[Part], row_unit: Vector, column_unit: Vector) -> _Tiles:
    sizes = [(stop - first, r.rows.size, r.length.size, r.data.size) for first, stop, r in parts]
    marks = np.cumsum([(0, 0, 0, 0), *sizes], axis=0, dtype=np.uint64)
    data = np.empty(marks[-1, 3], np.float32)
    tasks = [
        partial(_scale, runs, row_unit[first:stop], column_unit, data[mark:])
        for (first, stop, runs), mark in zip(parts, marks[:-1, 3], strict=True)
    ]
    run_tasks(data.size, *tasks)
    whole = zip(*[(runs.rows, runs.columns, runs.length) for _, _, runs in parts], strict=True)
    rows, columns, length = map(np.concatenate, whole)
    return _Tiles(marks, rows, columns, length, data)


@vector_kernel
def _scale(matrix: Runs, row_unit: Vector, column_unit: Vector, out: Single) -> None:
    p = np.uint64(0)
    for head in range(matrix.rows.size):
        i, j = matrix.rows[head], matrix.columns[head]
        length = np.uint64(matrix.length[head] if head < matrix.length.size else 1)
        for k in range(length):
            out[p + k] = row_unit[i + k] * matrix.data[p + k] * column_unit[j + k]
        p += length


@vector_kernel
def _largest_change(
    y: Vector, stepped: Vector, activity: Vector, lower: Vector, upper: Vector, unit: Vector
) -> float:
    """Return the size of the first step's gradient part or momentum."""
    largest = 0.0
    for i in range(y.size):
        zero, above, below = (-y[i] / unit[i], activity[i] - upper[i], activity[i] - lower[i])
        change = abs(min(max(zero, unit[i] * above), unit[i] * below))
        largest = max(largest, change + abs(stepped[i] - y[i]) / unit[i])
    return largest


@vector_kernel
def _rebase_rows(
    y: Vector,
    stepped: Vector,
    activity: Vector,
    lower: Vector,
    upper: Vector,
    per_row: Vector,
    unit: float,
    *out: Single,
) -> None:
    above, below, zero, y_change, stepped_change = out
    for i in range(y.size):
        above[i] = (activity[i] - upper[i]) * per_row[i] / unit
        below[i] = (activity[i] - lower[i]) * per_row[i] / unit
        inverse = 1 / (per_row[i] * unit)
        zero[i], stepped_change[i] = (-y[i] * inverse, (stepped[i] - y[i]) * inverse)
        y_change[i] = 0.0


@vector_kernel
def _rebase_columns(
    inverse: Vector,
    gradient: Vector,
    lower: Vector,
    upper: Vector,
    x: Vector,
    per_column: Vector,
    unit: float,
    *out: Single,
) -> None:
    free, down, up, change = out
    for j in range(x.size):
        scale, wanted = 1 / (per_column[j] * unit), -gradient[j] * inverse[j]
        free[j] = 0.0 if wanted == x[j] else (wanted - x[j]) * scale
        down[j], up[j], change[j] = (lower[j] - x[j]) * scale, (upper[j] - x[j]) * scale, 0.0


@vector_kernel
def _apply(
    ahead: Single,
    change: Single,
    zero: Single,
    per_row: Vector,
    unit: float,
    y: Vector,
    stepped: Vector,
) -> None:
    for i in range(y.size):
        base, scale = y[i], per_row[i] * unit
        y[i] = 0.0 if ahead[i] == zero[i] else base + scale * ahead[i]
        stepped[i] = 0.0 if change[i] == zero[i] else base + scale * change[i]


@vector_kernel
def _take_part(
    by_row: _Tiles,
    by_column: _Tiles,
    rows: _RowChanges,
    columns: _ColumnChanges,
    taken: Counters,
    finished: Counters,
    agreements: Vector,
) -> float:
    """Take the next tile that is left, in phases that alternate between columns and rows.

    A thread that waits long for a phase to end leaves, and those at work go on. So any number
    of threads may come and go, and none of them holds up a busy machine. The result only keeps the
    compiler from dropping the delay between looks.
    """
    restart, delay = False, 2.0
    for phase in range(1, taken.size):  # in phase 0, no column would change
        step, on_rows = phase // 2, phase % 2
        tiles = len(by_row.marks if on_rows else by_column.marks) - 1
        tile = count_up(taken, phase)
        while tile < tiles:
            if on_rows:
                agreements[step, tile] = _move_rows(by_row, tile, columns.x, restart, rows)
            else:
                _minimise(by_column, tile, rows.stepped if restart else rows.y, columns)
            count_up(finished, phase)
            tile = count_up(taken, phase)
        looks = _LOOKS
        while read(finished, phase) < tiles:
            looks, delay = looks - 1, 1 + 1 / delay  # a division leaves the core to its sibling
            if not looks:
                return delay
        if on_rows:
            restart = _has_turned(agreements[step])
    return delay


@kernel
def _has_turned(agreements: Vector) -> bool:
    total = 0.0
    for agreement in agreements:
        total += agreement
    return total < 0


@vector_helper
def _multiply(matrix: _Tiles, tile: int, x: Single, whole: Single) -> tuple[int, int]:
    """Write a tile's part of the product, and return its range."""
    here, there = matrix.marks[tile], matrix.marks[tile + 1]
    first, head, p = here[0], here[1], here[3]
    for i in range(first, there[0]):
        whole[i] = 0.0
    for run in range(here[2], there[2]):
        i, j = first + matrix.rows[head], matrix.columns[head]
        for k in range(np.uint64(matrix.length[run])):
            whole[i + k] += matrix.data[p + k] * x[j + k]
        head, p = head + np.uint64(1), p + matrix.length[run]
    for k in range(there[1] - head):
        whole[first + matrix.rows[head + k]] += matrix.data[p + k] * x[matrix.columns[head + k]]
    return first, there[0]


@vector_helper
def _minimise(by_column: _Tiles, tile: int, y: Single, columns: _ColumnChanges) -> None:
    first, stop = _multiply(by_column, tile, y, columns.x)
    for j in range(first, stop):
        columns.x[j] = min(max(columns.free[j] - columns.x[j], columns.lower[j]), columns.upper[j])


@vector_helper
def _move_rows(by_row: _Tiles, tile: int, x: Single, restart: bool, rows: _RowChanges) -> float:
    """Like `take_step`."""
    first, stop = _multiply(by_row, tile, x, rows.activity)
    agreement = np.float32(0.0)
    for i in range(first, stop):
        here, before, zero = rows.y[i], rows.stepped[i], rows.zero[i]
        here = before if restart else here
        pushed = here + rows.activity[i]
        stepped = min(max(zero, pushed + rows.above[i]), pushed + rows.below[i])
        agreement += (stepped - here) * (stepped - before)
        ahead = stepped + (stepped - before)
        ahead = ahead if abs(ahead) > _NEGLIGIBLE else np.float32(0.0)
        keeps_side = ((ahead > zero) & (stepped > zero)) | ((ahead < zero) & (stepped < zero))
        rows.stepped[i] = stepped
        rows.y[i] = ahead if keeps_side | (rows.above[i] == rows.below[i]) else zero
    return float(agreement)
