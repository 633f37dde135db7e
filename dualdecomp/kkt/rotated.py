"""Second-order cones that stand for ‖w‖² ≤ 2uv, in those coordinates.

Hosts write such a cone with the rows u + v and u - v. If u is 1e8 times v, as in a sum of squares
below 1e8, the cone's shape is then lost to cancellation. Here u and v have a row each, and every
calculation first balances them by (u, v) -> (k u, v / k), which maps the cone onto itself.
"""

import numpy as np
from scipy.sparse import csr_array

from dualdecomp.form import Cone, Form
from dualdecomp.kkt.second_order import SecondOrderCones
from dualdecomp.runtime.arrays import Index, Vector, canonical, where

_ROOT_HALF = 0.5**0.5


class Rotation:
    """Replaces a cone's first two rows by their sum and difference, where that adds no entries."""

    def __init__(self, form: Form) -> None:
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
            self._G = canonical(self._matrix @ form.G)

    def apply(self, form: Form) -> Form:
        if self._matrix is None:
            return form
        return form.changed(G=self._G, row_upper=self._matrix @ form.row_upper)

    def postsolve(self, y: Vector) -> Vector:
        return y if self._matrix is None else np.asarray(self._matrix @ y)


class RotatedCones:
    """A `Family`, which hands its balanced vectors to ordinary second-order cones."""

    def __init__(self, size: Index) -> None:
        self._plain = SecondOrderCones(size)
        self._u = size.cumsum() - size
        self._v = self._u + 1
        self.degree, self.extra_signs = self._plain.degree, self._plain.extra_signs
        self.centre = self._from_plain(self._plain.centre, np.ones(size.size))

    def pattern(self, nodes: Index, first_extra: int) -> tuple[Index, Index]:
        return self._plain.pattern(nodes, first_extra)

    def rescale(self, s: Vector, z: Vector) -> None:
        self._k = k = self._balance(s, z)
        self._plain.rescale(self._to_plain(s, k), self._to_plain(z, 1 / k))

    def entries(self) -> Vector:
        diagonal, *vectors = self._plain.entries().reshape(5, -1)
        diagonal[self._u] /= self._k**2
        diagonal[self._v] *= self._k**2
        return np.concatenate([diagonal, *(self._from_plain(v, self._k) for v in vectors)])

    def times(self, dz: Vector) -> Vector:
        return self._from_plain(self._plain.times(self._to_plain(dz, 1 / self._k)), self._k)

    def offset(self, target: float, ds: Vector, dz: Vector) -> Vector:
        steps = self._to_plain(ds, self._k), self._to_plain(dz, 1 / self._k)
        return self._from_plain(self._plain.offset(target, *steps), self._k)

    def reach(self, v: Vector, dv: Vector, dual: bool) -> float:
        k = np.sqrt(v[self._v] / v[self._u])
        return self._plain.reach(self._to_plain(v, k), self._to_plain(dv, k), dual)

    def least_product(self, s: Vector, z: Vector) -> float:
        k = self._balance(s, z)
        return self._plain.least_product(self._to_plain(s, k), self._to_plain(z, 1 / k))

    def _balance(self, s: Vector, z: Vector) -> Vector:
        return np.asarray((s[self._v] / s[self._u] * z[self._u] / z[self._v]) ** 0.25)

    def _to_plain(self, vector: Vector, k: Vector) -> Vector:
        plain, u, v = (
            vector.copy(),
            _ROOT_HALF * vector[self._u] * k,
            _ROOT_HALF * vector[self._v] / k,
        )
        plain[self._u], plain[self._v] = u + v, u - v
        return plain

    def _from_plain(self, plain: Vector, k: Vector) -> Vector:
        vector, head, second = (
            plain.copy(),
            _ROOT_HALF * plain[self._u],
            _ROOT_HALF * plain[self._v],
        )
        vector[self._u], vector[self._v] = (head + second) / k, (head - second) * k
        return vector
