"""Keep the user's variables where the terms that they appear in are finite."""

import numpy as np

from dualdecomp.arrays import EPSILON, Mask, Vector, where
from dualdecomp.auxiliary.cones import INSIDE, defining_entries, own_places
from dualdecomp.auxiliary.order import Order
from dualdecomp.form import Cone, Form
from dualdecomp.sparse import submatrix

_SWEEPS = 50


class Domains:
    """The entries of defining cones that cannot be negative and hold the user's variables alone."""

    def __init__(self, form: Form, order: Order) -> None:
        nodes = where(order.cone >= 0)
        entries = self._entries = defining_entries(form, order, nodes)
        exponential = (entries.kind == Cone.EXPONENTIAL).take(entries.cone)
        product = (entries.rotated | (entries.kind == Cone.POWER)).take(entries.cone)
        signed = (exponential & (entries.place > 0)) | (product & (entries.place < 2))
        is_auxiliary = order.graph.node.take(entries.matrix.indices) >= 0
        signed[entries.entry_of_coefficients()[is_auxiliary]] = False
        self._chosen = where(signed & (entries.length > 0))
        self._matrix = submatrix(entries.matrix, self._chosen)
        self._sizes = abs(self._matrix)
        self._is_single = entries.length.take(self._chosen) == 1
        self._is_rotated = entries.rotated.take(entries.cone.take(self._chosen))
        # The edge itself is out of bounds for the argument of a logarithm, and for a divisor.
        is_open: Mask = exponential & (entries.place == 2)
        if product.any():
            is_mean = own_places(entries, order.graph.column.take(nodes))[0] == 2
            is_constant = entries.length.take(entries.first + 2, mode="clip") == 0
            is_open |= product & (~is_mean | is_constant).take(entries.cone)
        self._depth = INSIDE * is_open.take(self._chosen)

    def settle(self, form: Form, x: Vector) -> bool:
        """Move x inside where that is easy. The cones' own stages tell whether it is inside."""
        shift = self._entries.constants(form).take(self._chosen)
        # The host rounds the argument in its own way, and a rotation has rounded the shift.
        depth = self._depth + 8 * EPSILON * (np.abs(shift) + self._is_rotated) * (shift != 0)
        self._clip(form, x, depth - shift)
        if not self._is_single.all():
            self._reflect(form, x, depth - shift)
        return True

    def _clip(self, form: Form, x: Vector, least: Vector) -> None:
        """An entry of one variable is a bound on it."""
        if (outside := where((self._matrix @ x < least) & self._is_single)).size:
            stored = self._matrix.indptr.take(outside)
            columns, slope = self._matrix.indices.take(stored), self._matrix.data.take(stored)
            edge = least.take(outside) / slope
            np.maximum.at(x, columns[slope > 0], edge[slope > 0])
            np.minimum.at(x, columns[slope < 0], edge[slope < 0])
            x[columns] = x.take(columns).clip(form.lower.take(columns), form.upper.take(columns))

    def _reflect(self, form: Form, x: Vector, least: Vector) -> None:
        """Reflect x in the edges that it is behind. This mends an optimum that lies on one."""
        matrix, trial = self._matrix, x
        for _ in range(_SWEEPS):
            rounding = 8 * EPSILON * (self._sizes @ np.abs(trial)) * ~self._is_single
            short = least + rounding - matrix @ trial
            if not (behind := short > 0).any():
                x[:] = trial
                return
            # Scaling each variable by the number of edges that pull on it keeps the sweep stable.
            pulls = np.bincount(matrix.indices, np.repeat(behind, np.diff(matrix.indptr)), x.size)
            step = np.where(behind, (2 * short + rounding) / (matrix.power(2) @ pulls), 0.0)
            trial = (trial + matrix.T @ step).clip(form.lower, form.upper)
            self._clip(form, trial, least)
