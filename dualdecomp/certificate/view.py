"""A form as the certificate's kernels read it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dualdecomp.arrays import EPSILON, Csr, Mask, Vector, unsigned
from dualdecomp.compiled import kernel
from dualdecomp.form import Form

HUGE = 1e15  #: A limit of this size is how users write "none", so it says nothing about scale.


class Box(NamedTuple):
    lower: Vector
    upper: Vector


class Matrices(NamedTuple):
    """What depends on the matrices alone, and so outlives a change of the vectors."""

    H: Csr
    G: Csr
    curvature: Vector  #: m, with H - diag(m) positive semidefinite
    is_bound: Mask  #: the linear rows with one entry
    is_shared: Mask
    weight: Vector  #: 1 for a row that this rank counts in sums over the rows, else 0

    @staticmethod
    def of(form: Form, curvature: Vector) -> "Matrices":
        is_shared = np.zeros(form.rows, np.bool_)
        is_shared[form.shared] = True
        is_bound = (np.diff(form.G.indptr) == 1) & ~is_shared
        is_bound[form.linear_rows :] = False
        weight = np.where(is_shared, float(form.ranks.rank == 0), 1.0)
        return Matrices(unsigned(form.H), unsigned(form.G), curvature, is_bound, is_shared, weight)


@dataclass(frozen=True, eq=False)
class View:
    form: Form
    matrices: Matrices
    limits: Box  #: of the rows; summed over the ranks where a row is shared
    box: Box  #: the bounds and the one-entry rows together, rounded outwards
    origin: Vector  #: the point of `box` nearest to zero, from which sizes are measured

    @staticmethod
    def of(form: Form, matrices: Matrices) -> "View":
        limits = Box(form.row_lower, form.row_upper)
        if form.shared.size:
            limits = Box(form.row_lower.copy(), form.row_upper.copy())
            for side in limits:
                side[form.shared] = form.ranks.sum(side[form.shared])
        box = tight_box(form, matrices, outwards=True)
        return View(form, matrices, limits, box, np.minimum(np.maximum(box.lower, 0.0), box.upper))


def tight_box(form: Form, matrices: Matrices, outwards: bool) -> Box:
    """Intersect the bounds with the one-entry rows, with room for rounding on the chosen side."""
    box = Box(form.lower.copy(), form.upper.copy())
    room = EPSILON if outwards else -4 * EPSILON
    _tighten(matrices.G, matrices.is_bound, form.row_lower, form.row_upper, room, *box)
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
