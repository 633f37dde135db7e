"""Undo the rotation with which a host writes c² ≤ ab as ‖(a - b, 2c)‖ ≤ a + b.

Where a and b are far apart, as in `1e9 * inv_pos(x) + x`, their sum and difference have lost the
smaller one. As a power cone with α = ½ the same set keeps all its digits.
"""

import numpy as np
from scipy.sparse import csr_array

from dualdecomp.form import Cone, Form
from dualdecomp.runtime.arrays import EPSILON, Csr, Index, Mask, Vector, unsigned, where
from dualdecomp.runtime.compiled import kernel


class Rotation:
    """Replaces the entries e₀ and e₁ of some cones by e₀ + e₁ and e₀ - e₁."""

    def __init__(self, form: Form, cones: Index, G: csr_array) -> None:
        kind, alpha = form.cones.kind.copy(), form.cones.alpha.copy()
        kind[cones], alpha[cones] = Cone.POWER, 0.5
        self._G, self._cones = G, form.cones._replace(kind=kind, alpha=alpha)
        self._heads = form.cones.start.take(cones) + np.int32(form.linear_rows)

    @staticmethod
    def find(form: Form) -> "Rotation | None":
        """Take the cones of three entries whose coefficients rotate without rounding."""
        cones = form.cones
        if not cones.rows:
            return None
        triples = where((cones.kind == Cone.SECOND_ORDER) & (np.diff(cones.start) == 3))
        if not triples.size:
            return None
        heads = cones.start.take(triples) + np.int32(form.linear_rows)
        fits, data = np.empty(triples.size, np.bool_), form.G.data.copy()
        _rotate_rows(unsigned(form.G), heads, fits, data)
        if not fits.any():
            return None
        G = csr_array((data, form.G.indices.copy(), form.G.indptr.copy()), form.G.shape)
        G.eliminate_zeros()
        return Rotation(form, triples[fits], G)

    def of_form(self, form: Form) -> Form:
        """A limit may round once, which `evaluate` charges to its row in any case."""
        return form.changed(G=self._G, cones=self._cones, row_upper=self.back(form.row_upper))

    def of_multipliers(self, y: Vector) -> Vector:
        y = y.copy()
        _rotate_multipliers(self._heads, y)
        return y

    def back(self, values: Vector) -> Vector:
        """Return the host's multipliers. The map is symmetric, so it also rotates the limits."""
        values, first, second = values.copy(), values[self._heads], values[self._heads + 1]
        values[self._heads], values[self._heads + 1] = first + second, first - second
        return values


@kernel
def _rotate_rows(G: Csr, heads: Index, fits: Mask, data: Vector) -> None:
    for k in range(heads.size):
        first, second = np.int64(G.indptr[heads[k]]), np.int64(G.indptr[heads[k] + 1])
        length = second - first
        fits[k] = 0 < length == np.int64(G.indptr[heads[k] + 2]) - second
        for p in range(first, second if fits[k] else first):
            fits[k] &= G.indices[p] == G.indices[p + length]
            fits[k] &= abs(G.data[p]) == abs(G.data[p + length])
        for p in range(first, second if fits[k] else first):
            data[p] = G.data[p] + G.data[p + length]
            data[p + length] = G.data[p] - G.data[p + length]


@kernel
def _rotate_multipliers(heads: Index, y: Vector) -> None:
    """On the cone's boundary w² = 4uv, which restores what rounding took from the smaller one."""
    for i in heads:
        u, v = (y[i] + y[i + 1]) / 2, (y[i] - y[i + 1]) / 2
        larger = max(u, v)
        smaller = y[i + 2] ** 2 / (4 * larger)
        if abs(min(u, v) - smaller) <= 4 * EPSILON * larger:
            u, v = (u, smaller) if u > v else (smaller, v)
        y[i], y[i + 1] = u, v
