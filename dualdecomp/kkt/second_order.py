"""Second-order cones under the scaling of Nesterov and Todd.

W is η² times the identity, except along two opposite rays of the cone, which it stretches by ℓ²
and by ℓ⁻². Each of these two changes of rank one gets a node, so that a large cone stays sparse.

A rotated cone ‖w‖² ≤ 2uv has a row each for u and v. Every calculation first balances them by
(u, v) -> (k u, v / k), which maps the cone onto itself, and turns them into a plain cone's.
"""

import math
from typing import NamedTuple

import numpy as np

from dualdecomp.runtime.arrays import Index, Mask, Vector
from dualdecomp.runtime.compiled import helper, kernel
from dualdecomp.runtime.lanes import item
from dualdecomp.runtime.threads import run_ranges

_ROOT_HALF = 0.5**0.5


class _Scaling(NamedTuple):
    start: Index
    k: Vector  #: 0 for a cone that is not rotated
    eta: Vector
    ell: Vector
    long: Vector  #: the unit ray that is stretched; its mirror image is the other
    point: Vector  #: √W z
    a: Vector  #: workspace
    b: Vector


class SecondOrderCones:
    """A `Family`. The first row of each cone is its head, and the others are its body."""

    def __init__(self, size: Index, rotated: Mask) -> None:
        start = np.append(0, size.cumsum()).astype(np.int32)
        self.degree, self.extras, self._size = size.size, 2 * size.size, size
        self.centre = np.zeros(start[-1])
        self.centre[start[:-1]] = np.where(rotated, _ROOT_HALF, 1.0)
        self.centre[start[:-1][rotated] + 1] = _ROOT_HALF
        self._W = _Scaling(
            start, rotated.astype(float), *np.ones((2, size.size)), *np.zeros((4, start[-1]))
        )
        self._work = 20 * self.centre.size

    def pattern(self, nodes: Index, first_extra: int) -> Index:
        extra = first_extra + 2 * np.arange(self.degree, dtype=np.int32).repeat(self._size)
        return np.array([nodes.repeat(2), (extra[:, None] + [0, 1]).ravel()], np.int32)

    def rescale(self, s: Vector, z: Vector, diagonal: Vector, entries: Vector) -> None:
        run_ranges(_rescale, self.degree, self._W, s, z, diagonal, entries, size=self._work)

    def times(self, dz: Vector, out: Vector) -> None:
        run_ranges(_times, self.degree, self._W, dz, out, size=self._work // 2)

    def offset(
        self, s: Vector, z: Vector, target: float, ds: Vector, dz: Vector, out: Vector
    ) -> None:
        run_ranges(_offset, self.degree, self._W, s, target, ds, dz, out, size=self._work)

    def reach(self, s: Vector, z: Vector, ds: Vector, dz: Vector) -> float:
        return 1 / max(run_ranges(_fall, self.degree, self._W, s, z, ds, dz, size=self._work))

    def least_product(self, s: Vector, z: Vector) -> float:
        return min(run_ranges(_least_product, self.degree, self._W, s, z, size=self._work // 2))


@helper
def _rows(W: _Scaling, c: int) -> tuple[int, int]:
    """Once LLVM knows that they are not negative, it drops Numba's test for that at each entry."""
    return max(item(W.start, c), 0), max(item(W.start, c + 1), 0)


@helper
def _to_plain(v: Vector, head: int, stop: int, k: float, out: Vector) -> None:
    for i in range(head, stop):
        out[i] = v[i]
    if 0 < k < np.inf:
        first, second = _ROOT_HALF * out[head] * k, _ROOT_HALF * out[head + 1] / k
        out[head], out[head + 1] = first + second, first - second


@helper
def _from_plain(first: float, second: float, k: float) -> tuple[float, float]:
    return _ROOT_HALF * (first + second) / k, _ROOT_HALF * (first - second) * k


@helper
def _dot(a: Vector, b: Vector, first: int, stop: int) -> float:
    total = 0.0
    for i in range(first, stop):
        total += a[i] * b[i]
    return total


@helper
def _root_determinant(v: Vector, head: int, stop: int) -> float:
    norm = np.sqrt(_dot(v, v, head + 1, stop))
    return float(np.sqrt((v[head] - norm) * (v[head] + norm)))


@helper
def _stretch(long: Vector, head: int, stop: int, scale: float, stretch: float, v: Vector) -> None:
    """Scale v, and stretch it along the long ray and against its mirror image."""
    top, body = long[head] * v[head], _dot(long, v, head + 1, stop)
    along, against = (stretch - 1) * (top + body), (1 / stretch - 1) * (top - body)
    v[head] = scale * (v[head] + along * long[head] + against * long[head])
    for i in range(head + 1, stop):
        v[i] = scale * (v[i] + along * long[i] - against * long[i])


@helper
def _balanced(W: _Scaling, c: int, s: Vector, z: Vector) -> tuple[float, float, float]:
    """Leave s and z as plain cones in the workspace; return k and their determinants' roots."""
    (head, stop), k = _rows(W, c), 0.0
    if W.k[c]:
        k = np.sqrt(np.sqrt(s[head + 1] / s[head] * z[head] / z[head + 1]))
    _to_plain(s, head, stop, k, W.a)
    _to_plain(z, head, stop, 1 / k, W.b)
    return k, _root_determinant(W.a, head, stop), _root_determinant(W.b, head, stop)


@kernel
def _rescale(
    first: int, last: int, W: _Scaling, s: Vector, z: Vector, diagonal: Vector, entries: Vector
) -> None:
    for c in range(first, last):
        (head, stop), (k, root_s, root_z) = _rows(W, c), _balanced(W, c, s, z)
        width = np.sqrt(2 + 2 * _dot(W.a, W.b, head, stop) / (root_s * root_z))
        for i in range(head, stop):
            W.long[i], W.point[i] = W.a[i] * (1 / root_s) - W.b[i] * (1 / root_z), W.b[i]
        length = np.sqrt(_dot(W.long, W.long, head + 1, stop))
        eta, ell = np.sqrt(root_s / root_z), length / width + np.sqrt(1 + (length / width) ** 2)
        more, less = eta * np.sqrt(ell**2 - 1), eta * np.sqrt(1 - 1 / ell**2)
        for i in range(head, stop):
            W.long[i] = _ROOT_HALF if i == head else W.long[i] * (_ROOT_HALF / max(length, 1e-300))
            diagonal[i], entries[2 * i] = -(eta**2), more * W.long[i]
            entries[2 * i + 1] = less * W.long[i] if i == head else -less * W.long[i]
        if W.k[c]:
            diagonal[head], diagonal[head + 1] = -((eta / k) ** 2), -((eta * k) ** 2)
            for p in range(2 * head, 2 * head + 2):
                entries[p], entries[p + 2] = _from_plain(entries[p], entries[p + 2], k)
        _stretch(W.long, head, stop, eta, ell, W.point)
        W.k[c], W.eta[c], W.ell[c] = k, eta, ell


@kernel
def _times(first: int, last: int, W: _Scaling, dz: Vector, out: Vector) -> None:
    for c in range(first, last):
        head, stop = _rows(W, c)
        _to_plain(dz, head, stop, 1 / W.k[c], out)
        _stretch(W.long, head, stop, W.eta[c] ** 2, W.ell[c] ** 2, out)
        if W.k[c]:
            out[head], out[head + 1] = _from_plain(out[head], out[head + 1], W.k[c])


@kernel
def _offset(
    first: int,
    last: int,
    W: _Scaling,
    s: Vector,
    target: float,
    ds: Vector,
    dz: Vector,
    out: Vector,
) -> None:
    a, b, point = W.a, W.b, W.point
    for c in range(first, last):
        head, stop = _rows(W, c)
        _to_plain(ds, head, stop, W.k[c], a)
        _to_plain(dz, head, stop, 1 / W.k[c], b)
        _stretch(W.long, head, stop, 1 / W.eta[c], 1 / W.ell[c], a)
        _stretch(W.long, head, stop, W.eta[c], W.ell[c], b)
        for i in range(head + 1, stop):  # their product in the cone's Jordan algebra
            out[i] = a[head] * b[i] + b[head] * a[i]
        top = point[head] * (_dot(a, b, head, stop) - target) - _dot(point, out, head + 1, stop)
        out[head] = top / _root_determinant(point, head, stop) ** 2  # divided by the point
        for i in range(head + 1, stop):
            out[i] = (out[i] - out[head] * point[i]) / point[head]
        _stretch(W.long, head, stop, W.eta[c], W.ell[c], out)
        if W.k[c]:
            out[head], out[head + 1] = _from_plain(out[head], out[head + 1], W.k[c])
        for i in range(head, stop):
            out[i] += s[i]


@kernel
def _fall(
    first: int, last: int, W: _Scaling, s: Vector, z: Vector, ds: Vector, dz: Vector
) -> float:
    """Turn each cone so that the point is its centre, and read off the step's least eigenvalue."""
    a, b, fall = W.a, W.b, 1e-300
    for c in range(first, last):
        head, stop = _rows(W, c)
        for v, dv in ((s, ds), (z, dz)):
            k = np.sqrt(v[head + 1] / v[head]) if W.k[c] else 0.0
            _to_plain(v, head, stop, k, a)
            _to_plain(dv, head, stop, k, b)
            per_root, squares = 1 / _root_determinant(a, head, stop), 0.0
            along = (a[head] * b[head] - _dot(a, b, head + 1, stop)) * per_root
            share = (along + b[head]) / (a[head] * per_root + 1) * per_root
            for i in range(head + 1, stop):
                squares += (b[i] - share * a[i]) ** 2
            fall = max(fall, (math.sqrt(squares) - along) * per_root)
    return fall


@kernel
def _least_product(first: int, last: int, W: _Scaling, s: Vector, z: Vector) -> float:
    least = np.inf
    for c in range(first, last):
        _, root_s, root_z = _balanced(W, c, s, z)
        mean, square = _dot(W.a, W.b, _rows(W, c)[0], _rows(W, c)[1]), (root_s * root_z) ** 2
        product = square / (mean + np.sqrt(max(mean**2 - square, 0.0)))
        least = min(least, product if product > 0 else 0.0)
    return least
