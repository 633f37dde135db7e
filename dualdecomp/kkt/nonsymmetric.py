"""Exponential and power cones, with the scaling and corrector of Dahl and Andersen (2022).

F is a barrier of the dual cone. The shadow of z is s̃ = -∇F(z), and the shadow of s is the z̃ with
s = -∇F(z̃). W maps z to s and z̃ to s̃. ∇²F has a condition near 1/μ², so only its square root is
ever formed. Arrays have one row for each cone.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dualdecomp.runtime.arrays import Index, Vector

Array = NDArray[Any]  # real or complex

_CENTRAL = 1e-5  # nearer to the central path than this, the two conditions on W are one
_IMAGINARY = 1e-40


class _Triples(ABC):
    """A `Family` of cones with three rows."""

    def __init__(self, centre: Vector) -> None:
        self.centre, self.degree = centre.ravel(), centre.size
        self.extra_signs = np.zeros(0)

    @abstractmethod
    def _margin(self, v: Vector, dual: bool) -> Vector:
        """Return a concave function that is positive inside the cone, and else NaN or not."""

    @abstractmethod
    def _hessian_root(self, z: Array) -> Array:
        """Return B with ∇²F(z) = BᵀB, by a formula that holds for complex z too."""

    @abstractmethod
    def _shadow(self, s: Vector) -> Vector:
        """Return z̃."""

    def pattern(self, nodes: Index, first_extra: int) -> tuple[Index, Index]:
        return nodes.repeat(3), nodes.reshape(-1, 3).repeat(3, axis=0).ravel()

    def rescale(self, s: Vector, z: Vector) -> None:
        self._s, self._z = s, z = s.reshape(-1, 3), z.reshape(-1, 3)
        R = np.asarray(np.linalg.qr(self._hessian_root(z), mode="r"))
        self._inverse = _invert_triangles(R)
        # In the coordinates that R gives, ∇²F is the identity and s̃ is z.
        near_s, near_z, shadow = (
            _apply(self._inverse.mT, s),
            _apply(R, z),
            _apply(R, self._shadow(s)),
        )
        self._s_shadow = _apply(R.mT, near_z)
        mu = _dot(s, z) / 3
        off_s, off_z = near_s - mu * near_z, near_z - mu * shadow
        off, normal = _dot(off_s, off_z), np.cross(near_z, off_z)
        columns = (
            near_s / np.sqrt(3 * mu),
            off_s / np.sqrt(off),
            normal * np.sqrt(mu / _dot(normal, normal)),
        )
        root = np.stack(columns, axis=2)
        usable = (off > _CENTRAL * mu) & np.isfinite(root.sum(axis=(1, 2)))[:, None]
        self._root = R.mT @ np.where(usable[:, None], root, np.sqrt(mu)[:, None] * np.eye(3))

    def entries(self) -> Vector:
        W = self._root @ self._root.mT
        return np.ravel(-W * (1 + 1e-15 * np.eye(3)))  # definite in spite of rounding

    def times(self, dz: Vector) -> Vector:
        return _apply(self._root, _apply(self._root.mT, dz.reshape(-1, 3))).ravel()

    def offset(self, target: float, ds: Vector, dz: Vector) -> Vector:
        """Return s - target s̃ - ½ ∇³F[Δz, ∇²F⁻¹ Δs], differentiating by a complex step."""
        v = _apply(self._inverse, _apply(self._inverse.mT, ds.reshape(-1, 3)))
        B = self._hessian_root(self._z + 1j * _IMAGINARY * dz.reshape(-1, 3))
        third = _apply(B.mT, _apply(B, v)).imag / _IMAGINARY
        return np.ravel(self._s - target * self._s_shadow - third / 2)

    def reach(self, v: Vector, dv: Vector, dual: bool) -> float:
        v, dv = v.reshape(-1, 3), dv.reshape(-1, 3)

        def inside(steps: Vector) -> Vector:
            margins = self._margin(v + steps[:, None, None] * dv, dual)
            return steps[np.logical_and.accumulate((margins > 0).all(axis=1))]

        steps = 2.0 * 4.0 ** np.arange(-15, 1)
        while steps.size and not inside(steps[-1:]).size:
            steps = steps[:-1]
        if steps.size in (0, 16):
            return 2.0 if steps.size else 0.0
        low, width = steps[-1], 3 * steps[-1]
        for _ in range(6):
            width /= 4
            low = inside(low + width * np.arange(1, 4)).max(initial=low)
        return float(low)

    def least_product(self, s: Vector, z: Vector) -> float:
        """Return 3 / s̃ᵀz̃, the harmonic mean of a cone's products."""
        s, z = s.reshape(-1, 3), z.reshape(-1, 3)
        B = self._hessian_root(z)
        return float((3 / _dot(_apply(B, z), _apply(B, self._shadow(s)))).min())


class ExponentialCones(_Triples):
    """F(u, v, w) = -log ψ - log(-u) - log w, with ψ = v - u - u log(-w/u)."""

    def __init__(self, count: int) -> None:
        super().__init__(np.tile([-1.051383945322714, 0.556409619469370, 1.258967884768947], count))

    def _margin(self, v: Vector, dual: bool) -> Vector:
        a, b, c = np.moveaxis(v, -1, 0)
        if dual:
            a, b = a - b, -a
        return np.asarray(b * (np.log(c) - np.log(b)) - a)

    def _hessian_root(self, z: Array) -> Array:
        u, v, w = z.T
        log = np.log(-w / u)
        psi = v - u - u * log
        bend = np.sqrt(-u / psi)
        B = np.zeros((u.size, 4, 3), z.dtype)
        B[:, 0, 0], B[:, 0, 1], B[:, 0, 2] = -log / psi, 1 / psi, -u / (w * psi)
        B[:, 1, 0], B[:, 1, 2] = bend / u, -bend / w
        B[:, 2, 0], B[:, 3, 2] = 1 / u, 1 / w
        return B

    def _shadow(self, s: Vector) -> Vector:
        """With u = -1/(b t), the conditions reduce to t + log(1 + t) = log(c/b) - a/b."""
        _, b, c = s.T
        margin = self._margin(s, False) / b
        t = margin / 2
        for _ in range(5):
            t -= (t + np.log1p(t) - margin) * (1 + t) / (2 + t)
        u, w = -1 / (b * t), (1 + 1 / t) / c
        return np.stack([u, 1 / b + u + u * np.log(-w / u), w], axis=1)


class PowerCones(_Triples):
    """F(u, v, w) = -log(p² - w²) - β log u - α log v, with β = 1 - α and p = (u/α)^α (v/β)^β."""

    def __init__(self, alpha: Vector) -> None:
        self._alpha, self._beta = alpha, 1 - alpha
        super().__init__(np.sqrt(np.stack([1 + alpha, 2 - alpha, 0 * alpha], axis=1)))

    def _mean(self, u: Array, v: Array, dual: bool) -> Array:
        alpha, beta = self._alpha, self._beta
        if dual:
            u, v = u / alpha, v / beta
        return np.asarray(u**alpha * v**beta)

    def _margin(self, v: Vector, dual: bool) -> Vector:
        return np.asarray(self._mean(v[..., 0], v[..., 1], dual) - abs(v[..., 2]))

    def _hessian_root(self, z: Array) -> Array:
        alpha, beta, (u, v, w) = self._alpha, self._beta, z.T
        p = self._mean(u, v, True)
        B = np.zeros((u.size, 5, 3), z.dtype)
        for row, sign in enumerate((1, -1)):
            psi = p + sign * w
            B[:, row, 0], B[:, row, 1] = alpha * p / (u * psi), beta * p / (v * psi)
            B[:, row, 2] = sign / psi
        bend = np.sqrt(alpha * beta * (p / (p + w) + p / (p - w)))
        B[:, 2, 0], B[:, 2, 1] = bend / u, -bend / v
        B[:, 3, 0], B[:, 4, 1] = np.sqrt(beta) / u, np.sqrt(alpha) / v
        return B

    def _shadow(self, s: Vector) -> Vector:
        """Find r = (p² - w²) / w² by Newton's method in log r; the rest follows from it."""
        alpha, beta, (a, b, c) = self._alpha, self._beta, s.T
        margin = np.minimum(2 * np.log(self._mean(a, b, False) / abs(c)), 80)
        r = np.expm1(margin) / 2
        for _ in range(5):
            value, slope = -np.log1p(r) - margin, -r / (1 + r)
            for power in alpha, beta:
                part = r * (1 + power) / (2 * power)
                value += 2 * power * np.log1p(part)
                slope += 2 * power * part / (1 + part)
            r *= np.exp(-value / slope)
        u, v = (2 * alpha / r + 1 + alpha) / a, (2 * beta / r + 1 + beta) / b
        return np.stack([u, v, -c / 2 * self._mean(u, v, True) ** 2 * r / (1 + r)], axis=1)


def _apply(matrices: Array, vectors: Array) -> Array:
    return np.asarray(np.einsum("kij,kj->ki", matrices, vectors))


def _dot(a: Vector, b: Vector) -> Vector:
    return np.asarray(np.einsum("ki,ki->k", a, b))[:, None]


def _invert_triangles(R: Vector) -> Vector:
    """Unlike `np.linalg.inv`, this lets a singular matrix through, as infinities."""
    inverse = np.zeros_like(R)
    for i in 2, 1, 0:
        inverse[:, i] = (np.eye(3)[i] - _apply(inverse.mT, R[:, i])) / R[:, i, i, None]
    return inverse
