"""The entries of chosen cones, as affine functions of x."""

import numpy as np
from scipy.sparse import csr_array

from dualdecomp.form import Cone, Form
from dualdecomp.linalg.sparse import add_product, row_lengths, submatrix
from dualdecomp.runtime.arrays import Index, Mask, Vector, canonical, unsigned, where
from dualdecomp.runtime.compiled import kernel


class ConeEntries:
    """The entries `constants(form) + matrix @ x`, cone after cone.

    A rotated second-order cone (e₀, e₁, c) is given as (a, b, c) = (e₀ + e₁, e₀ - e₁, c). It then
    reads ‖c‖ ≤ √(ab), like a power cone with α = ½.
    """

    def __init__(self, form: Form, cones: Index, rotated: Mask | None = None) -> None:
        """Rotate the second-order cones that `rotated` marks, or else all of them."""
        self.kind = form.cones.kind.take(cones)
        self.size = form.cones.start.take(cones + 1) - form.cones.start.take(cones)
        self.first = np.empty(cones.size, np.int32)
        #: For each entry: its cone among the chosen ones, its place in there, and its row.
        self.cone, self.place, self.rows = np.empty((3, self.size.sum()), np.int32)
        first_rows = form.cones.start.take(cones) + np.int32(form.linear_rows)
        _number(first_rows, self.size, self.first, self.cone, self.place, self.rows)
        self.alpha = np.where(self.kind == Cone.POWER, form.cones.alpha.take(cones), 0.5)
        self.rotated = (self.kind == Cone.SECOND_ORDER) & (self.size > 1)
        if rotated is not None:
            self.rotated &= rotated
        self._a = self.first[self.rotated]
        self.matrix = submatrix(form.G, self.rows)
        self.matrix.data *= -1
        if self._a.size:
            self.matrix = canonical(self._rotation() @ self.matrix)
        self.length = row_lengths(self.matrix)

    def rotate(self, values: Vector) -> Vector:
        """Rotate in place. The map is symmetric, so it also takes multipliers back to the rows."""
        if self._a.size:
            first, second = values.take(self._a), values.take(self._a + 1)
            values[self._a], values[self._a + 1] = first + second, first - second
        return values

    def constants(self, form: Form) -> Vector:
        return self.rotate(form.row_upper.take(self.rows))

    def values(self, form: Form, x: Vector) -> Vector:
        values = self.constants(form)
        add_product(unsigned(self.matrix), x, values)
        return values

    def entry_of_coefficients(self) -> Index:
        """Return the entry that each stored coefficient belongs to."""
        return np.repeat(np.arange(self.length.size, dtype=np.int32), self.length)

    def lone_columns(self) -> tuple[Index, Vector]:
        """Give each entry's column and its coefficient; -1 and 0 unless there is exactly one."""
        column, slope = np.full(self.length.size, -1, np.int32), np.zeros(self.length.size)
        single = where(self.length == 1)
        stored = self.matrix.indptr.take(single)
        column[single], slope[single] = self.matrix.indices[stored], self.matrix.data[stored]
        return column, slope

    def _rotation(self) -> csr_array:
        a, steps = self._a, np.arange(self.rows.size)
        signs = np.ones(steps.size + 2 * a.size)
        signs[a + 1] = -1
        places = np.concatenate([steps, a, a + 1]), np.concatenate([steps, a + 1, a])
        return csr_array((signs, places), (steps.size, steps.size))


@kernel
def _number(
    first_rows: Index, size: Index, first: Index, cone: Index, place: Index, rows: Index
) -> None:
    entry = 0
    for k in range(size.size):
        first[k] = entry
        for i in range(size[k]):
            cone[entry], place[entry], rows[entry] = k, i, first_rows[k] + i
            entry += 1
