"""Blocks whose columns share a cost: coordinate descent, with the blocks in parallel.

Blocks share no entry of H, so each takes whole steps where the PCD of Necoara and Nedelcu takes 1/M
of them, and each column's own curvature sets its step.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dualdecomp.blocks.columns import Chunk, Columns
from dualdecomp.blocks.layout import FULL_GAIN, Piece
from dualdecomp.blocks.solver import BlockResult, Blocks, BlockSolver
from dualdecomp.linalg.sparse import add_rows_product
from dualdecomp.runtime.arrays import Csr, Single, Unsigned, Vector
from dualdecomp.runtime.compiled import inlined, vector_helper, vector_kernel
from dualdecomp.structure.decomposition import Shapes

_u: Callable[[Any], Any] = np.uint64  # loops over unsigned indices can be vectorised

_MAX_SWEEPS = 60
_LARGE = 150  # columns; the full matrix of a smaller block stays in a fast cache as it is
_LANES = 32  # rows are padded to a multiple of this, so that no scalar loop has to finish them
_OVERSTEP = np.float32(1.3)  # it halves the sweeps on a poor condition, and adds few on a good one


class FreePart(NamedTuple):
    """The columns of one large, full block that are off their bounds, scaled to curvature 1."""

    columns: Unsigned  #: led by their number
    scale: Vector
    H: Single  #: the rows of its triangle below the diagonal
    change: Single
    step: Single
    force: Single
    lower: Single
    upper: Single

    @staticmethod
    def for_blocks(chunk: Chunk, H: Csr) -> "FreePart | None":
        sizes = np.diff(chunk.column_start).astype(np.int64)
        is_full = np.diff(H.indptr[chunk.column_start]) == sizes**2
        if (size := sizes.max(initial=0, where=is_full)) < _LARGE:
            return None
        size += _LANES
        matrix, vectors = np.empty(size**2 // 2, np.float32), np.zeros((5, size), np.float32)
        return FreePart(np.zeros(size + 1, np.uint32), np.zeros(size), matrix, *vectors)


class CoordinateDescent(BlockSolver):
    sweeps = 16

    def __init__(self, blocks: Blocks, piece: Piece) -> None:
        super().__init__(blocks, piece)
        self._H, self._coupled = blocks.layout.off_diagonal, blocks.column_scratch
        add_rows_product(self.start, self.stop, self._H, blocks.columns.x, self._coupled)
        self._part = FreePart.for_blocks(self.chunk, self._H)

    @staticmethod
    def cost(shapes: Shapes) -> Vector:
        is_able = (shapes.rows == 0) & ~(shapes.has_smooth_terms | shapes.has_breakpoints)
        entries = np.minimum(shapes.coupled, shapes.columns.astype(float) ** 2 / FULL_GAIN)
        return np.where(is_able, 8.0 * shapes.columns + 2 * entries, np.inf)

    def solve(self, accuracy: float) -> BlockResult:
        cost = self._H, self._coupled, self._part
        return BlockResult(*_descend(self.chunk, self.blocks.columns, *cost, accuracy))


@vector_kernel
def _descend(
    chunk: Chunk, columns: Columns, H: Csr, coupled: Vector, part: FreePart | None, accuracy: float
) -> tuple[float, float, float]:
    """Sweep each block until a sweep gains only the share `accuracy`² of what the first did.

    `H` has the entries off the diagonal and `coupled` is kept equal to Hx, so a column that stays
    at its bound costs nothing. Return the value, the last sweeps' relative move, and the work.
    """
    value, work, moved, size = 0.0, 0.0, 0.0, 1e-300
    for block in range(chunk.column_start.size - 1):
        start, stop = _u(chunk.column_start[block]), _u(chunk.column_start[block + 1])
        entries = H.indptr[stop] - H.indptr[start]
        is_large = stop - start >= _LARGE and entries == (stop - start) * (stop - start)
        enough, sweeps = 0.0, 0
        while True:
            gain, energy = 0.0, 0.0
            for j in range(start, stop):
                free = -(columns.gradient[j] + coupled[j]) * columns.inverse[j]
                x = min(max(free, columns.lower[j]), columns.upper[j])
                change = x - columns.x[j]
                energy += columns.hessian[j] * x * x
                gain += columns.hessian[j] * change * change
                if change != 0 and not (is_large and _is_free(columns, j)):
                    columns.x[j] = x
                    work += _spread(H, j, change, start, stop, coupled)
            work += 4 * (stop - start)
            if sweeps == 0:
                enough = max(accuracy**2 * gain, 1e-28 * energy)
            sweeps += 1
            if gain <= enough or sweeps >= _MAX_SWEEPS:
                break
            if part is not None and is_large:
                given = start, stop, columns, H, coupled, part, gain, enough
                more = _sweep_free_part(*given, _MAX_SWEEPS - sweeps)
                sweeps, work = sweeps + more, work + entries * (0.3 + more / 30)
        moved, size = moved + gain, size + energy + gain
        for j in range(start, stop):
            x = columns.x[j]
            value += x * ((columns.hessian[j] * x + coupled[j]) / 2 + columns.gradient[j])
    return value, np.sqrt(moved / size), work


@inlined
def _is_free(columns: Columns, j: int) -> bool:
    return bool(columns.lower[j] < columns.x[j] < columns.upper[j])


@inlined
def _padded(length: int) -> Any:
    return (length + _u(_LANES - 1)) & ~_u(_LANES - 1)


@inlined
def _spread(H: Csr, j: int, change: float, start: int, stop: int, coupled: Vector) -> float:
    """Add a column's change to Hx on its block, and return the work."""
    first, last = H.indptr[j], H.indptr[j + _u(1)]
    if last - first == stop - start:  # a full row needs no indices
        for k in range(stop - start):
            coupled[start + k] += H.data[first + k] * change
        return float(last - first) / 4
    for p in range(first, last):
        coupled[H.indices[p]] += H.data[p] * change
    return float(last - first)


@vector_helper
def _sweep_free_part(
    start: int,
    stop: int,
    columns: Columns,
    H: Csr,
    coupled: Vector,
    part: FreePart,
    gain: float,
    enough: float,
    most: int,
) -> int:
    """Sweep over the free columns of a large, full block, and count the sweeps.

    Half of their matrix in single precision stays in cache, and only the changes are rounded.
    """
    free, unit = _gather(start, stop, columns, H, part), np.sqrt(gain)
    for a in range(free):
        j, root = part.columns[a + _u(1)], part.scale[a]
        gradient = columns.gradient[j] + coupled[j] + columns.hessian[j] * columns.x[j]
        part.force[a], part.change[a] = -gradient * root / unit, 0.0
        part.lower[a] = (columns.lower[j] - columns.x[j]) / (root * unit)
        part.upper[a] = (columns.upper[j] - columns.x[j]) / (root * unit)

    sweeps, share = 0, 1.0
    while sweeps < most and share > max(enough / gain / 2, 1e-10):
        sweeps, share, row = sweeps + 1, 0.0, _u(0)
        for a in range(free):
            force, length = part.force[a], _padded(a)
            for b in range(length):
                force -= part.H[row + b] * part.step[b]
            change = min(max(part.change[a] + _OVERSTEP * force, part.lower[a]), part.upper[a])
            step = part.step[a] = change - part.change[a]
            part.change[a], part.force[a], share = change, force - step, share + step * step
            for b in range(length):
                part.force[b] -= part.H[row + b] * step
            row += length

    for a in range(free):
        j = part.columns[a + _u(1)]
        x = columns.x[j] + part.change[a] * part.scale[a] * unit
        x = columns.lower[j] if part.change[a] == part.lower[a] else max(x, columns.lower[j])
        x = columns.upper[j] if part.change[a] == part.upper[a] else min(x, columns.upper[j])
        _spread(H, j, x - columns.x[j], start, stop, coupled)
        columns.x[j] = x
    return sweeps


@vector_helper
def _gather(start: int, stop: int, columns: Columns, H: Csr, part: FreePart) -> Any:
    """List the free columns and count them. Copy their matrix, unless it is there already."""
    count, is_new = 0, False
    for j in range(start, stop):
        if _is_free(columns, j):
            root = np.sqrt(columns.inverse[j])
            is_new |= part.columns[count + 1] != j or part.scale[count] != root
            part.columns[count + 1], part.scale[count] = j, root
            count += 1
    free = _u(count)
    if is_new or part.columns[0] != free:
        part.columns[0], chosen, into = free, part.columns[1:], _u(0)
        for a in range(free):
            row, root = H.indptr[chosen[a]], part.scale[a]
            for b in range(a):
                part.H[into + b] = root * H.data[row + chosen[b] - start] * part.scale[b]
            for b in range(a, _padded(a)):
                part.H[into + b] = 0.0
            into += _padded(a)
    return free
