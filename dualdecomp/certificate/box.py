"""Lower and upper limits, and the ones that rows with a single entry give to columns."""

from typing import NamedTuple

import numpy as np

from dualdecomp.form import Form
from dualdecomp.runtime.arrays import EPSILON, Csr, Mask, Vector, unsigned
from dualdecomp.runtime.compiled import kernel


class Box(NamedTuple):
    lower: Vector
    upper: Vector


def tight_box(form: Form, is_bound: Mask, outwards: bool) -> Box:
    """Intersect the bounds with the one-entry rows, with room for rounding on the chosen side."""
    if not np.count_nonzero(is_bound):
        return Box(form.lower, form.upper)
    box = Box(form.lower.copy(), form.upper.copy())
    room = EPSILON if outwards else -4 * EPSILON
    _tighten(unsigned(form.G), is_bound, form.row_lower, form.row_upper, room, *box)
    return box


@kernel
def _tighten(
    G: Csr,
    is_bound: Mask,
    row_lower: Vector,
    row_upper: Vector,
    room: float,
    lower: Vector,
    upper: Vector,
) -> None:
    for i in range(is_bound.size):
        if is_bound[i]:
            j, a = G.indices[G.indptr[i]], G.data[G.indptr[i]]
            low, high = row_lower[i] / a, row_upper[i] / a
            if a < 0:
                low, high = high, low
            if abs(a) != 1:
                low *= 1 - room if low > 0 else 1 + room
                high *= 1 + room if high > 0 else 1 - room
            lower[j], upper[j] = max(lower[j], low), min(upper[j], high)
