"""Second-order cones under the scaling of Nesterov and Todd.

W is η² times the identity, except along two opposite rays of the cone, which it stretches by ℓ²
and by ℓ⁻². Each of these two changes of rank one gets a node, so that a large cone stays sparse.
"""

import numpy as np

from dualdecomp.runtime.arrays import Index, Unsigned, Vector
from dualdecomp.runtime.compiled import kernel, vector_kernel


class SecondOrderCones:
    """A `Family`. The first row of each cone is its head, and the others are its body."""

    def __init__(self, size: Index) -> None:
        self.degree = size.size
        self._cone = np.arange(size.size).repeat(size)
        self._start = np.append(0, size.cumsum()).astype(np.uint32)
        self._head = size.cumsum() - size
        self.centre = np.zeros(self._cone.size)
        self.centre[self._head] = 1.0
        self._body, self._mirror = 1 - self.centre, 2 * self.centre - 1
        self.extra_signs = np.repeat([1.0, -1.0], size.size)

    def pattern(self, nodes: Index, first_extra: int) -> tuple[Index, Index]:
        long, short = first_extra + self._cone, first_extra + self.degree + self._cone
        return (
            np.concatenate([nodes, nodes, nodes, long, short], dtype=np.int32),
            np.concatenate([nodes, long, short, nodes, nodes], dtype=np.int32),
        )

    def rescale(self, s: Vector, z: Vector) -> None:
        cone, root_s, root_z = self._cone, self._root_determinant(s), self._root_determinant(z)
        unit_s, unit_z = s / root_s[cone], z / root_z[cone]
        body = self._body * (unit_s - unit_z) / np.sqrt(2 + 2 * self._sum(unit_s * unit_z))[cone]
        norm = np.sqrt(self._sum(body * body))
        self._eta, self._ell = np.sqrt(root_s / root_z), norm + np.hypot(1, norm)
        self._long = (self.centre + body / np.maximum(norm, 1e-300)[cone]) / np.sqrt(2)
        self._short = self._mirror * self._long
        self._s, self._point, self._determinant = s, self._root_power(z, 1), root_s * root_z

    def entries(self) -> Vector:
        eta, ell, cone = self._eta, self._ell, self._cone
        long = (eta * np.sqrt(ell**2 - 1))[cone] * self._long
        short = (eta * np.sqrt(1 - ell**-2))[cone] * self._short
        return np.concatenate([-(eta**2)[cone], long, short, long, short])

    def times(self, dz: Vector) -> Vector:
        return self._root_power(dz, 2)

    def offset(self, target: float, ds: Vector, dz: Vector) -> Vector:
        head, cone, point = self._head, self._cone, self._point
        a, b = self._root_power(ds, -1), self._root_power(dz, 1)
        product = a[head][cone] * b + b[head][cone] * a  # in the cone's Jordan algebra
        product[head] = self._sum(a * b) - target
        first = self._sum(self._mirror * point * product) / self._determinant
        quotient = (product - first[cone] * point) / point[head][cone]
        quotient[head] = first
        return self._s + self._root_power(quotient, 1)

    def reach(self, v: Vector, dv: Vector, dual: bool) -> float:
        """Turn the cone so that v is its centre, and read off the least eigenvalue of the step."""
        head, cone, root = self._head, self._cone, self._root_determinant(v)
        unit = v / root[cone]
        first = self._sum(self._mirror * unit * dv)
        body = self._body * (dv - ((first + dv[head]) / (unit[head] + 1))[cone] * unit)
        fall = (np.sqrt(self._sum(body * body)) - first) / root
        return float(1 / max(fall.max(), 1e-300))

    def least_product(self, s: Vector, z: Vector) -> float:
        mean, determinant = self._sum(s * z), self._root_determinant(s) * self._root_determinant(z)
        greater = mean + np.sqrt(np.maximum(mean**2 - determinant**2, 0))
        return float((determinant**2 / greater).min())

    def _sum(self, v: Vector) -> Vector:
        sums = np.empty(self.degree)
        _sum_each(self._start, v, sums)
        return sums

    def _root_determinant(self, v: Vector) -> Vector:
        norm = np.sqrt(self._sum(self._body * v * v))
        return np.asarray(np.sqrt((v[self._head] - norm) * (v[self._head] + norm)))

    def _root_power(self, v: Vector, power: int) -> Vector:
        """Apply a power of the square root of W."""
        out = np.empty_like(v)
        _stretch(self._start, self._long, self._eta**power, self._ell**power, v, out)
        return out


@vector_kernel
def _sum_each(start: Unsigned, v: Vector, sums: Vector) -> None:
    for k in range(sums.size):
        total = 0.0
        for i in range(start[k], start[k + 1]):
            total += v[i]
        sums[k] = total


@kernel
def _stretch(
    start: Unsigned, long: Vector, scale: Vector, stretch: Vector, v: Vector, out: Vector
) -> None:
    """Scale each cone's part of v, and stretch it along the long ray and against its mirror."""
    for k in range(scale.size):
        head, body = start[k], 0.0
        for i in range(head + 1, start[k + 1]):
            body += long[i] * v[i]
        along = (stretch[k] - 1) * (long[head] * v[head] + body)
        against = (1 / stretch[k] - 1) * (long[head] * v[head] - body)
        out[head] = scale[k] * (v[head] + along * long[head] + against * long[head])
        for i in range(head + 1, start[k + 1]):
            out[i] = scale[k] * (v[i] + along * long[i] - against * long[i])
