"""The kernel that turns a schedule's values into the vectors of a horizon's form."""

from typing import NamedTuple

import numpy as np

from dualdecomp.mpc.entries import Positions
from dualdecomp.runtime.arrays import Index, Mask, Vector
from dualdecomp.runtime.compiled import kernel


class Layout(NamedTuple):
    carried: Index  #: for each column of a block: its signal,
    is_late: Mask  #: whether that is one step old,
    is_soft: Mask  #: and whether its limits are rows instead
    penalty: Vector  #: of each slack
    quantity: Positions  #: for each row of a stage: the quantity that it limits or -1,
    leads: Mask  #: whether it belongs to the next step,
    is_priced: Mask  #: and whether its value has a price
    rows: Positions  #: the stage's entries
    columns: Positions
    values: Vector


@kernel
def fill(
    at: Layout,
    data: Vector,
    starts: tuple[int, ...],
    limited: int,
    by_column: Vector,
    by_row: Vector,
) -> float:
    """Add the origin, q, lower and upper to `by_column`, and the rows' limits to `by_row`.

    `data` has the channels of each step, with those of a `Window`'s fields from `starts`. Limits
    and prices end after `limited` steps. Return the cost's constant.
    """
    reference, price, lower, upper, forecast, end = starts
    origin, q, constant = by_column[0], by_column[1], 0.0
    width, height = origin.size // len(data), at.quantity.size
    for t in range(len(data)):
        for j in range(at.carried.size):
            k, step, column = at.carried[j], max(t - at.is_late[j], 0), t * width + j
            origin[column] += data[step, reference + k]
            if t:
                low, high = -np.inf, np.inf
                if t <= limited:
                    q[column] = data[step, price + k]
                    constant += q[column] * origin[column]
                    if not at.is_soft[j]:
                        low, high = data[step, lower + k], data[step, upper + k]
                by_column[2, column] = low - origin[column]
                by_column[3, column] = high - origin[column]
        for j in range(at.penalty.size if t else 0):
            column = t * width + at.carried.size + j
            q[column], by_column[3, column] = at.penalty[j], np.inf

    one = 2 * width + end - forecast
    for t in range(len(data) - 1):
        first, values = t * height, at.values[min(t, len(at.values) - 1)]
        for e in range(values.size):
            i, j = at.rows[e], at.columns[e]
            step, term = t + at.leads[i], values[e]
            if j < 2 * width:
                term *= origin[t * width + j]
            elif j < one:
                term *= data[step, forecast + j - 2 * width]
            by_row[0, first + i] -= term
            if at.is_priced[i] and t < limited:
                unit_price = data[step, price + at.quantity[i]]
                constant += unit_price * term
                if j < 2 * width and j % width < at.carried.size:
                    q[t * width + j] += unit_price * values[e]
        for i in range(height):
            k, step, low, high = at.quantity[i], t + at.leads[i], 0.0, 0.0
            if k >= 0:
                low = data[step, lower + k] if t < limited else -np.inf
                high = data[step, upper + k] if t < limited else np.inf
            by_row[1, first + i] = by_row[0, first + i] + high
            by_row[0, first + i] += low
    return constant
