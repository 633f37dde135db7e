"""Blocks with one row of their own, such as a car's energy need or a user's budget."""

import numpy as np

from dualdecomp.blocks.columns import LOCAL_TOLERANCE, Chunk, Columns, Kinks, LocalRows
from dualdecomp.runtime.arrays import Vector
from dualdecomp.runtime.compiled import vector_kernel


@vector_kernel
def solve_budgets(
    chunk: Chunk, columns: Columns, kinks: Kinks | None, rows: LocalRows, coefficient: Vector
) -> tuple[float, float, float]:
    """Minimise each block exactly; return the value, the worst relative miss and the extra work.

    The row's activity is a falling, piecewise linear function of its multiplier y. From the last
    y, Newton steps inside a bracket mostly reach the right piece at once.
    """
    value, worst, work = 0.0, 0.0, 0.0
    for block in range(chunk.row_start.size - 1):
        start, stop = np.uint64(chunk.column_start[block]), np.uint64(chunk.column_start[block + 1])
        i = chunk.row_start[block]
        y, low, high, low_miss, high_miss, reach = rows.y[i], -np.inf, np.inf, 0.0, 0.0, 1.0
        for attempt in range(100):
            activity, size, rate, cost = 0.0, 0.0, 0.0, 0.0
            for j in range(start, stop):
                a, softness = coefficient[j], columns.softness[j]
                free = -(columns.slope[j] + a * y) * softness
                if kinks is not None:
                    place, pull = kinks.place[j], kinks.weight[j] * softness
                    softness *= abs(place - free) >= pull
                    free = min(max(place, free - pull), free + pull)
                x = min(max(free, columns.lower[j]), columns.upper[j])
                columns.x[j] = x
                activity += a * x
                size += abs(a * x)
                rate += a * a * softness * (x == free)
                cost += x * (columns.curvature[j] * x / 2 + columns.slope[j])
                if kinks is not None:
                    cost += kinks.weight[j] * abs(x - kinks.place[j])
            nearest = min(max(activity, rows.lower[i]), rows.upper[i])
            miss = activity - (rows.upper[i] if y > 0 else rows.lower[i] if y < 0 else nearest)
            noise = LOCAL_TOLERANCE * size + 1e-15 * abs(y) * rate
            if abs(miss) <= noise or high - low <= 1e-15 * abs(y):
                break
            if attempt == 99:
                worst = max(worst, abs(miss) / (size + abs(miss)))
                break
            if miss > 0:
                low, low_miss = y, miss
            else:
                high, high_miss = y, miss
            if rate == 0:  # every column is at a bound or a kink, so stride out until one leaves it
                for j in range(start, stop):
                    rate += coefficient[j] ** 2 * columns.softness[j]
                reach *= 4
                rate /= reach
            trial = y + miss / rate
            if not low < trial < high and high - low < np.inf:
                share = 0.5 if attempt % 3 == 2 else low_miss / (low_miss - high_miss)
                trial = low + share * (high - low)
            # An inequality's multiplier stops at zero, where the limit in force changes.
            y = 0.0 if trial * y < 0 and rows.lower[i] != rows.upper[i] else trial
        rows.y[i] = y
        value += cost + y * miss
        work += attempt * (stop - start)
    return value, worst, work
