"""Exponential and power cones, with the scaling and corrector of Dahl and Andersen (2022).

F is a barrier of the dual cone. The shadow of z is s̃ = -∇F(z), and the shadow of s is the z̃ with
s = -∇F(z̃). W maps z to s and z̃ to s̃. ∇²F has a condition near 1/μ², so only its square root is
ever formed. An α of 0 stands for the exponential cone, and β is 1 - α.

    exponential:  F(u, v, w) = -log(v - u - u log(-w/u)) - log(-u) - log w
    power:        F(u, v, w) = -log(p + w) - log(p - w) - β log u - α log v,  p = (u/α)^α (v/β)^β
"""

from typing import TypeAlias

import numpy as np

from dualdecomp.runtime.arrays import Index, Vector
from dualdecomp.runtime.compiled import kernel, vector_helper
from dualdecomp.runtime.threads import run_ranges

Triple: TypeAlias = tuple[float, float, float]
Rows: TypeAlias = tuple[Triple, Triple, Triple]

_CENTRAL = 1e-5  # nearer to the central path than this, the two conditions on W are one
_EXPONENTIAL_CENTRE = -1.051383945322714, 0.556409619469370, 1.258967884768947


class NonsymmetricCones:
    """A `Family` of cones with three rows."""

    def __init__(self, alpha: Vector) -> None:
        power = np.sqrt(np.stack([1 + alpha, 2 - alpha, 0 * alpha], axis=1))
        self.centre = np.where(alpha[:, None] > 0, power, _EXPONENTIAL_CENTRE).ravel()
        self.degree, self.extras, self._alpha = self.centre.size, 0, alpha
        self._root = np.empty(9 * alpha.size)  # three vectors for each cone, whose squares sum to W
        self._work = 150 * alpha.size

    def pattern(self, nodes: Index, first_extra: int) -> Index:
        return np.array([nodes, np.roll(nodes.reshape(-1, 3), -1, axis=1).ravel()])

    def rescale(self, s: Vector, z: Vector, diagonal: Vector, entries: Vector) -> None:
        given = self._alpha, s, z, self._root, diagonal, entries
        run_ranges(_rescale, self._alpha.size, *given, size=2 * self._work)

    def times(self, dz: Vector, out: Vector) -> None:
        run_ranges(_times, self._alpha.size, self._root, dz, out, size=self._work // 10)

    def offset(
        self, s: Vector, z: Vector, target: float, ds: Vector, dz: Vector, out: Vector
    ) -> None:
        run_ranges(
            _offset, self._alpha.size, self._alpha, s, z, target, ds, dz, out, size=self._work
        )

    def reach(self, s: Vector, z: Vector, ds: Vector, dz: Vector) -> float:
        return min(run_ranges(_reach, self._alpha.size, self._alpha, s, z, ds, dz, size=self._work))

    def least_product(self, s: Vector, z: Vector) -> float:
        return min(run_ranges(_least_product, self._alpha.size, self._alpha, s, z, size=self._work))


@vector_helper
def _at(vector: Vector, k: int) -> Triple:
    return vector[3 * k], vector[3 * k + 1], vector[3 * k + 2]


@vector_helper
def _put(vector: Vector, k: int, v: Triple) -> None:
    vector[3 * k], vector[3 * k + 1], vector[3 * k + 2] = v


@vector_helper
def _dot(u: Triple, v: Triple) -> float:
    return u[0] * v[0] + u[1] * v[1] + u[2] * v[2]


@vector_helper
def _mix(a: float, u: Triple, b: float, v: Triple) -> Triple:
    return a * u[0] + b * v[0], a * u[1] + b * v[1], a * u[2] + b * v[2]


@vector_helper
def _entrywise(u: Triple, v: Triple) -> Triple:
    return u[0] * v[0], u[1] * v[1], u[2] * v[2]


@vector_helper
def _apply(R: Rows, v: Triple) -> Triple:
    return _dot(R[0], v), _dot(R[1], v), _dot(R[2], v)


@vector_helper
def _combine(R: Rows, v: Triple) -> Triple:
    """Return Rᵀv."""
    return _mix(1.0, _mix(v[0], R[0], v[1], R[1]), v[2], R[2])


@vector_helper
def _solve_transposed(R: Rows, v: Triple) -> Triple:
    a = v[0] / R[0][0]
    b = (v[1] - R[0][1] * a) / R[1][1]
    return a, b, (v[2] - R[0][2] * a - R[1][2] * b) / R[2][2]


@vector_helper
def _barrier(
    alpha: float, z: Triple
) -> tuple[Triple, Triple, Triple, Triple, Triple, Triple, Triple]:
    """Describe F = -log ψ₊ - log ψ₋ - Σ c log|z|, where each ψ has the Hessian -κ h hᵀ.

    Return each ∇ψ/ψ, (1/ψ₊, 1/ψ₋, κ), ∇κ, h, c, and 1/z where c is not zero.
    """
    u, v, w = z
    if alpha == 0:
        log = np.log(-w / u)
        per = 1 / (v - u - u * log)
        plus, numbers = (-log * per, per, -u / w * per), (per, 0.0, -u)
        return (
            plus,
            (0.0, 0.0, 0.0),
            numbers,
            (-1.0, 0.0, 0.0),
            (1 / u, 0.0, -1 / w),
            (1.0, 0.0, 1.0),
            (1 / u, 0.0, 1 / w),
        )
    beta = 1 - alpha
    p = (u / alpha) ** alpha * (v / beta) ** beta
    rise, more, less = (alpha * p / u, beta * p / v, 0.0), 1 / (p + w), 1 / (p - w)
    plus, minus = _mix(more, rise, more, (0.0, 0.0, 1.0)), _mix(less, rise, -less, (0.0, 0.0, 1.0))
    numbers, change = (more, less, alpha * beta * p), _mix(alpha * beta, rise, 0.0, rise)
    return (
        plus,
        minus,
        numbers,
        change,
        (1 / u, -1 / v, 0.0),
        (beta, alpha, 0.0),
        (1 / u, 1 / v, 0.0),
    )


@vector_helper
def _rotated(pivot: Triple, row: Triple, k: int) -> tuple[Triple, Triple]:
    """Clear entry k of a row by a Givens rotation."""
    if row[k] == 0:
        return pivot, row
    per = 1 / np.sqrt(pivot[k] ** 2 + row[k] ** 2)
    c, s = pivot[k] * per, row[k] * per
    rest = _mix(c, row, -s, pivot)
    return _mix(c, pivot, s, row), (0.0, rest[1] if k < 1 else 0.0, rest[2])


@vector_helper
def _hessian_root(alpha: float, z: Triple) -> Rows:
    """Return the triangular R with ∇²F(z) = RᵀR."""
    plus, minus, (more, less, kappa), _, h, c, inverse = _barrier(alpha, z)
    d = _entrywise((np.sqrt(c[0]), np.sqrt(c[1]), np.sqrt(c[2])), inverse)
    first, second, third = (d[0], 0.0, 0.0), (0.0, d[1], 0.0), (0.0, 0.0, d[2])
    for row in (plus, minus, _mix(np.sqrt(kappa * (more + less)), h, 0.0, h)):
        first, row = _rotated(first, row, 0)
        second, row = _rotated(second, row, 1)
        third = _rotated(third, row, 2)[0]
    return first, second, third


@vector_helper
def _margin(alpha: float, v: Triple, dual: bool) -> float:
    """Return a concave function that is positive inside the cone, and else NaN or not."""
    a, b, c = v
    if alpha == 0:
        a, b = (a - b, -a) if dual else (a, b)
        return float(b * (np.log(c) - np.log(b)) - a)
    a, b = (a / alpha, b / (1 - alpha)) if dual else (a, b)
    return float(np.exp(alpha * np.log(a) + (1 - alpha) * np.log(b)) - abs(c))


@vector_helper
def _shadow(alpha: float, s: Triple) -> Triple:
    """Return z̃, by Newton's method on one number from which the rest follows."""
    (a, b, c), beta, margin = s, 1 - alpha, _margin(alpha, s, alpha < 0)
    if alpha == 0:  # with u = -1/(b t), the conditions are t + log(1 + t) = log(c/b) - a/b
        t = margin / b / 2
        for _ in range(4):
            t -= (t + np.log1p(t) - margin / b) * (1 + t) / (2 + t)
        u, w = -1 / (b * t), (1 + 1 / t) / c
        return u, 1 / b + u + u * np.log(-w / u), w
    margin = min(2 * np.log1p(margin / abs(c)), 80.0)
    r = np.expm1(margin) / 2  # it stands for (p² - w²) / w²
    for _ in range(5):
        value, slope = -np.log1p(r) - margin, -r / (1 + r)
        for power in (alpha, beta):
            part = r * (1 + power) / (2 * power)
            value, slope = value + 2 * power * np.log1p(part), slope + 2 * power * part / (1 + part)
        r *= np.exp(-value / slope)
    u, v = (2 * alpha / r + 1 + alpha) / a, (2 * beta / r + 1 + beta) / b
    return u, v, -c / 2 * _margin(alpha, (u, v, 0.0), alpha > 0) ** 2 * r / (1 + r)


@kernel
def _rescale(
    first: int,
    stop: int,
    alpha: Vector,
    S: Vector,
    Z: Vector,
    root: Vector,
    diagonal: Vector,
    entries: Vector,
) -> None:
    for k in range(first, stop):
        s, z = _at(S, k), _at(Z, k)
        R, mu = _hessian_root(alpha[k], z), _dot(s, z) / 3
        # In the coordinates that R gives, ∇²F is the identity and s̃ is z.
        s, shadow, z = _solve_transposed(R, s), _apply(R, _shadow(alpha[k], s)), _apply(R, z)
        off_s, (a, b, c) = _mix(1.0, s, -mu, z), _mix(1.0, z, -mu, shadow)
        off = _dot(off_s, (a, b, c))
        normal = z[1] * c - z[2] * b, z[2] * a - z[0] * c, z[0] * b - z[1] * a
        columns, squares = (s, off_s, normal), (1 / (3 * mu), 1 / off, mu / _dot(normal, normal))
        if not (off > _CENTRAL * mu and squares[1] + squares[2] < np.inf):
            columns, squares = ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0)), (mu, mu, mu)
        own = beside = (0.0, 0.0, 0.0)
        for j in range(3):
            v = _combine(R, _mix(np.sqrt(squares[j]), columns[j], 0.0, s))
            _put(root, 3 * k + j, v)
            own = _mix(1.0, own, -1 - 1e-15, _entrywise(v, v))  # definite in spite of rounding
            beside = _mix(1.0, beside, -1.0, _entrywise(v, (v[1], v[2], v[0])))
        _put(diagonal, k, own)
        _put(entries, k, beside)


@kernel
def _times(first: int, stop: int, root: Vector, dz: Vector, out: Vector) -> None:
    for k in range(first, stop):
        rows = _at(root, 3 * k), _at(root, 3 * k + 1), _at(root, 3 * k + 2)
        _put(out, k, _combine(rows, _apply(rows, _at(dz, k))))


@kernel
def _offset(
    first: int,
    stop: int,
    alpha: Vector,
    S: Vector,
    Z: Vector,
    target: float,
    ds: Vector,
    dz: Vector,
    out: Vector,
) -> None:
    """Find s - target s̃ - ½ ∇³F[a, b], for a = ∇²F⁻¹ Δs and b = Δz."""
    for k in range(first, stop):
        z, b = _at(Z, k), _at(dz, k)
        R = _hessian_root(alpha[k], z)
        plus, minus, (more, less, kappa), change, h, c, inverse = _barrier(alpha[k], z)
        u, v, w = _solve_transposed(R, _at(ds, k))
        w /= R[2][2]
        v = (v - R[1][2] * w) / R[1][1]
        a = (u - R[0][1] * v - R[0][2] * w) / R[0][0], v, w
        relative, h_a, h_b = _entrywise(inverse, b), _dot(h, a), _dot(h, b)
        turn, weights = _entrywise(h, relative), _entrywise(c, inverse)
        third = _mix(_dot(change, b) * h_a - kappa * _dot(turn, a), h, -kappa * h_a, turn)
        third = _mix(
            more + less,
            third,
            -2.0,
            _entrywise(_entrywise(weights, relative), _entrywise(inverse, a)),
        )
        for g, per in ((plus, more), (minus, less)):
            g_a, g_b, bend = _dot(g, a), _dot(g, b), kappa * per
            part = _mix(-2 * g_a * g_b - bend * h_a * h_b, g, -bend * (h_b * g_a + h_a * g_b), h)
            third = _mix(1.0, third, 1.0, part)
        shadow = _mix(1.0, _mix(1.0, plus, 1.0, minus), 1.0, weights)
        _put(out, k, _mix(1.0, _mix(1.0, _at(S, k), -target, shadow), -0.5, third))


@kernel
def _reach(
    first: int, stop: int, alpha: Vector, s: Vector, z: Vector, ds: Vector, dz: Vector
) -> float:
    step = 2.0
    for k in range(first, stop):
        for v, dv, dual in ((_at(s, k), _at(ds, k), False), (_at(z, k), _at(dz, k), True)):
            inside, outside = 0.0, step
            while not _margin(alpha[k], _mix(1.0, v, step, dv), dual) > 0 and step > 1e-9:
                outside, step = step, step / 2
            for _ in range(10 if step < outside else 0):
                inside, middle = step, (step + outside) / 2
                fits = _margin(alpha[k], _mix(1.0, v, middle, dv), dual) > 0
                step, outside = (middle, outside) if fits else (inside, middle)
    return step if step > 1e-9 else 0.0


@kernel
def _least_product(first: int, stop: int, alpha: Vector, s: Vector, z: Vector) -> float:
    """Return the least 3 / s̃ᵀz̃, the harmonic mean of a cone's products."""
    least = np.inf
    for k in range(first, stop):
        plus, minus, _, _, _, c, inverse = _barrier(alpha[k], _at(z, k))
        shadow = _mix(1.0, _mix(1.0, plus, 1.0, minus), 1.0, _entrywise(c, inverse))
        product = 3 / _dot(shadow, _shadow(alpha[k], _at(s, k)))
        least = min(least, product if product > 0 else 0.0)
    return least
