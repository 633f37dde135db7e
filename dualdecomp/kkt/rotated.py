"""Second-order cones that stand for ‖w‖² ≤ 2uv, in those coordinates.

Hosts write such a cone with the rows u + v and u - v. If u is 1e8 times v, as in a sum of squares
below 1e8, the cone's shape is then lost to cancellation. Here u and v have a row each.
"""

import numpy as np
from scipy.sparse import csr_array, diags_array

from dualdecomp.form import Cone, Form
from dualdecomp.runtime.arrays import Vector, canonical, where


class Rotation:
    """Replaces a cone's first two rows by their sum and difference, where that adds no entries."""

    def __init__(self, form: Form, near: Vector | None = None) -> None:
        """At a point `near` the optimum, u and v are also scaled to be equal."""
        size, head = np.diff(form.cones.start), form.linear_rows + form.cones.start[:-1]
        #: For each cone, whether it is rotated.
        self.chosen = (form.cones.kind == Cone.SECOND_ORDER) & (size > 2)
        self._matrix = None
        if self.chosen.any():
            first, second = (form.G[head[self.chosen] + k] for k in (0, 1))
            lengths = [np.diff(G.indptr) for G in (first + second, first - second, first, second)]
            self.chosen[self.chosen] = lengths[0] + lengths[1] <= lengths[2] + lengths[3]
        if self.chosen.any():
            head, rows = head[self.chosen], np.arange(form.rows)
            diagonal = np.ones(form.rows)
            diagonal[form.linear_rows + where(self.chosen.repeat(size))] = 2**0.5
            diagonal[head], diagonal[head + 1] = 1.0, -1.0
            places = np.r_[rows, head, head + 1], np.r_[rows, head + 1, head]
            self._matrix = csr_array((np.r_[diagonal, np.ones(2 * head.size)], places))
            self._square = np.asarray((self._matrix @ self._matrix).diagonal())
            self._balance = np.ones(form.rows)
            if near is not None:
                value = abs(self._matrix @ form.row_upper - (self._matrix @ form.G) @ near) + 1e-150
                k = np.sqrt(value[head + 1] / value[head]).clip(1e-15, 1e15)
                self._balance[head], self._balance[head + 1] = k, 1 / k
            self._matrix = csr_array(diags_array(self._balance) @ self._matrix)
            self._G = canonical(self._matrix @ form.G)

    def apply(self, form: Form) -> Form:
        if self._matrix is None:
            return form
        return form.changed(G=self._G, row_upper=self._matrix @ form.row_upper)

    def postsolve(self, y: Vector) -> Vector:
        return y if self._matrix is None else np.asarray(y @ self._matrix)

    def project(self, y: Vector) -> Vector:
        """Undo `postsolve`. Before its balance, the matrix squares to a diagonal one."""
        if self._matrix is None:
            return y
        return np.asarray(self._matrix @ y / (self._square * self._balance**2))
