"""Merge columns that are multiples of each other, so that `fill - draw` is one column.

Apart, the two can grow together at no cost. The optimal set then has no end, an interior-point
method drifts along it, and the user finds megawatts passing through a tank.
"""

import numpy as np

from dualdecomp.form import Form, Point
from dualdecomp.form.twins import Twins, find_twins
from dualdecomp.linalg.sparse import pick, row_lengths
from dualdecomp.presolve.selection import Selection
from dualdecomp.runtime.arrays import Vector
from dualdecomp.runtime.compiled import kernel


def find(form: Form) -> "ParallelColumns | None":
    linear = row_lengths(form.H) == 0
    if form.terms is not None:
        linear &= form.terms.kind == 0
    twins = find_twins(form, linear) if np.count_nonzero(linear) > 1 else None
    return None if twins is None else ParallelColumns(form, twins)


class ParallelColumns(Selection):
    """Each leader stands for itself plus its followers, each times its ratio."""

    name = "parallel columns merged"

    def __init__(self, form: Form, twins: Twins) -> None:
        super().__init__(form, twins.follower, twins.follower[:0])
        self._twins, self.count = twins, twins.follower.size

    def reduce(self, form: Form) -> Form | None:
        follower, leader, ratio, _ = self._twins
        cost = pick(form.q, follower)
        if (np.abs(cost - ratio * pick(form.q, leader)) > 1e-15 * np.abs(cost)).any():
            return None
        ends = ratio * pick(form.lower, follower), ratio * pick(form.upper, follower)
        lower = form.lower + np.bincount(leader, np.minimum(*ends), form.columns)
        upper = form.upper + np.bincount(leader, np.maximum(*ends), form.columns)
        kept = self.columns
        return self.restricted(form, lower=pick(lower, kept), upper=pick(upper, kept))

    def postsolve(self, form: Form, point: Point) -> Point:
        point = self.padded(form, point)
        _share_out(self._twins, form.lower, form.upper, point.x, point.z)
        return point


@kernel
def _share_out(twins: Twins, lower: Vector, upper: Vector, x: Vector, z: Vector) -> None:
    """Rest the followers as near to zero as they may, and move them only where the leader can't."""
    follower, leader, ratio, _ = twins
    for k in range(follower.size):
        j, total = follower[k], leader[k]
        x[j], z[j] = min(max(0.0, lower[j]), upper[j]), ratio[k] * z[total]
        x[total] -= ratio[k] * x[j]
    for k in range(follower.size):
        j, total = follower[k], leader[k]
        own = min(max(x[total], lower[total]), upper[total])
        wanted = x[j] + (x[total] - own) / ratio[k]
        moved = min(max(wanted, lower[j]), upper[j])
        x[total] = own if moved == wanted else x[total] - ratio[k] * (moved - x[j])
        x[j] = moved
