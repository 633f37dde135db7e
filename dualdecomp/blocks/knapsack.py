"""Continuous quadratic knapsacks: blocks with one local row, such as a car's energy need.

The method is Newton's on the row's multiplier, as in Cominetti, Mascarenhas and Silva (2014).
"""

import numpy as np

from dualdecomp.blocks.columns import LOCAL_TOLERANCE, Breakpoints, Chunk, Columns, LocalRows
from dualdecomp.blocks.layout import Piece
from dualdecomp.blocks.solver import BlockResult, Blocks, BlockSolver
from dualdecomp.runtime.arrays import Vector
from dualdecomp.runtime.compiled import vector_kernel
from dualdecomp.structure.decomposition import Shapes


class Knapsack(BlockSolver):
    def __init__(self, blocks: Blocks, piece: Piece) -> None:
        super().__init__(blocks, piece)
        self._coefficient = blocks.layout.coefficient

    @staticmethod
    def cost(shapes: Shapes) -> Vector:
        is_able = (shapes.rows == 1) & (shapes.coupled == 0) & ~shapes.has_smooth_terms
        return np.where(is_able, 4.0 * shapes.columns, np.inf)

    def solve(self, accuracy: float) -> BlockResult:
        _, columns, rows, _, breakpoints = self.blocks[:5]
        return BlockResult(*_solve(self.chunk, columns, breakpoints, rows, self._coefficient))


@vector_kernel
def _solve(
    chunk: Chunk,
    columns: Columns,
    breakpoints: Breakpoints | None,
    rows: LocalRows,
    coefficient: Vector,
) -> tuple[float, float, float]:
    """Minimise each block exactly; return the value, the worst relative residual and extra work.

    The row's activity is a falling, piecewise linear function of its multiplier y. From the last
    y, Newton steps inside a bracket mostly reach the right piece at once.
    """
    value, worst, work = 0.0, 0.0, 0.0
    for block in range(chunk.row_start.size - 1):
        start, stop = np.uint64(chunk.column_start[block]), np.uint64(chunk.column_start[block + 1])
        i = chunk.row_start[block]
        y, low, high, low_residual, high_residual, reach = rows.y[i], -np.inf, np.inf, 0.0, 0.0, 1.0
        for attempt in range(100):
            activity, size, rate, cost = 0.0, 0.0, 0.0, 0.0
            for j in range(start, stop):
                a, inverse = coefficient[j], columns.inverse[j]
                free = -(columns.gradient[j] + a * y) * inverse
                if breakpoints is not None:
                    place, pull = breakpoints.place[j], breakpoints.weight[j] * inverse
                    inverse *= abs(place - free) >= pull
                    free = min(max(place, free - pull), free + pull)
                x = min(max(free, columns.lower[j]), columns.upper[j])
                columns.x[j] = x
                activity += a * x
                size += abs(a * x)
                rate += a * a * inverse * (x == free)
                cost += x * (columns.hessian[j] * x / 2 + columns.gradient[j])
                if breakpoints is not None:
                    cost += breakpoints.weight[j] * abs(x - breakpoints.place[j])
            nearest = min(max(activity, rows.lower[i]), rows.upper[i])
            residual = activity - (rows.upper[i] if y > 0 else rows.lower[i] if y < 0 else nearest)
            noise = LOCAL_TOLERANCE * size + 1e-15 * abs(y) * rate
            if abs(residual) <= noise or high - low <= 1e-15 * abs(y):
                break
            if attempt == 99:
                relative = abs(residual) / (size + abs(residual))
                worst = max(worst, relative if relative <= 1 else 1.0)  # a NaN is not small
                break
            if residual > 0:
                low, low_residual = y, residual
            else:
                high, high_residual = y, residual
            if (
                rate == 0
            ):  # every column is at a bound or a breakpoint, so stride out until one leaves it
                for j in range(start, stop):
                    rate += coefficient[j] ** 2 * columns.inverse[j]
                reach *= 4
                rate /= reach
            trial = y + residual / rate
            if not low < trial < high and high - low < np.inf:
                share = 0.5 if attempt % 3 == 2 else low_residual / (low_residual - high_residual)
                trial = low + share * (high - low)
            # An inequality's multiplier stops at zero, where the limit in force changes.
            y = 0.0 if trial * y < 0 and rows.lower[i] != rows.upper[i] else trial
        rows.y[i] = y
        value += cost + y * residual
        work += attempt * (stop - start)
    return value, worst, work
