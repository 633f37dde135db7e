"""Membership of the cones and of their duals, with room for rounding."""

import math

import numpy as np

from dualdecomp.form import Cone, Cones
from dualdecomp.runtime.arrays import EPSILON, Index, Vector
from dualdecomp.runtime.compiled import inlined, kernel

_SECOND_ORDER, _EXPONENTIAL = int(Cone.SECOND_ORDER), int(Cone.EXPONENTIAL)
_TINY = 1e-100
_ROOM = 8 * EPSILON  # for a few operations, and for exp and log that are good to two last places


@kernel
def move_into_duals(cones: Cones, y: Vector) -> None:
    """Change the cone rows' multipliers `y` until they lie in the dual cones for certain.

    The entry that belongs to an epigraph column stays, because that column is usually free.
    """
    for k in range(cones.kind.size):
        first, stop = cones.start[k], cones.start[k + 1]
        if cones.kind[k] == _SECOND_ORDER:
            y[first] = max(y[first], 0.0)
            norm = _norm_from_above(y, y, 0.0, first + 1, stop)
            if norm >= y[first]:
                shrink = y[first] / norm if norm > 1e-150 else 0.0
                for i in range(first + 1, stop):
                    y[i] *= shrink
            continue
        u, v, w = y[first], y[first + 1], y[first + 2]
        if cones.kind[k] == _EXPONENTIAL:  # u < 0 < w and v ≥ u (1 + log(w / -u)), or the closure
            if u < 0 < w:
                v = max(v, _least_v(u, w))
            else:
                u, v, w = 0.0, max(v, 0.0), max(w, 0.0)
        else:  # |w| ≤ (u / α)^α (v / (1 - α))^(1 - α)
            u, v, alpha = max(u, 0.0), max(v, 0.0), cones.alpha[k]
            most = _mean_from_below(u / alpha, v / (1 - alpha), alpha)
            w = min(max(w, -most), most)
        y[first], y[first + 1], y[first + 2] = u, v, w


@kernel
def measure_cones(
    cones: Cones, slack: Vector, rounding: Vector, y: Vector, size: Vector, excess: Vector
) -> float:
    """Bound each cone's distance from `slack`, known to within `rounding`; return Σ |yᵀslack|.

    All rows of a cone get that bound as their `excess`, and their largest `size`.
    An excess of zero or less proves membership.
    """
    slackness = 0.0
    for k in range(cones.kind.size):
        first, stop = cones.start[k], cones.start[k + 1]
        product = largest = 0.0
        for i in range(first, stop):
            product += y[i] * slack[i]
            largest = max(largest, size[i])
        if cones.kind[k] == _SECOND_ORDER:
            norm = _norm_from_above(slack, rounding, 1.0, first + 1, stop)
            distance = norm - (slack[first] - rounding[first])
        else:
            a, b, c = slack[first], slack[first + 1], slack[first + 2]
            da, db, dc = rounding[first], rounding[first + 1], rounding[first + 2]
            if cones.kind[k] == _EXPONENTIAL:
                distance = max(
                    _outside_exponential(a + da, b - db, c - dc),
                    _outside_exponential(a + da, b + db, c - dc),
                )
            else:
                distance = _outside_power(a - da, b - db, abs(c) + dc, cones.alpha[k])
        for i in range(first, stop):
            excess[i], size[i] = distance, largest
        slackness += abs(product)
    return slackness


@kernel
def _norm_from_above(v: Vector, error: Vector, share: float, first: int, stop: int) -> float:
    """Bound the norm of |v| + share · error over a range.

    The sum is compensated, so its margin does not grow with the length. In (1 + t, 1 - t, 2u) with
    a large t, such a margin would outweigh u.
    """
    squares = lost = 0.0
    for i in range(first, stop):
        term = (abs(v[i]) + share * error[i]) ** 2
        total = squares + term
        lost += (max(squares, term) - total) + min(squares, term)
        squares = total
    return math.sqrt(squares + lost if squares < np.inf else squares) * (1 + 5 * EPSILON)


@kernel
def nearly_inside(cones: Cones, partner: Index, slack: Vector, play: Vector) -> bool:
    """Tell whether `slack` gets into the cones when each entry may move by its own `play`.

    A second-order cone comes rotated: the product of its first entry and its `partner` must cover
    the squares of the others.
    """
    for k in range(cones.kind.size):
        first, stop = cones.start[k], cones.start[k + 1]
        if cones.kind[k] == _SECOND_ORDER:
            rest, other = 0.0, partner[k] if partner[k] >= 0 else first
            for i in range(first + 1, stop):
                rest += max(abs(slack[i]) - play[i], 0.0) ** 2 if i != other else 0.0
            a, b = slack[first] + play[first], slack[other] + play[other]
            fits = a >= 0 and b >= 0 and rest <= a * b
        else:
            a, b, c = slack[first], slack[first + 1], slack[first + 2]
            da, db, dc = play[first], play[first + 1], play[first + 2]
            if cones.kind[k] == _EXPONENTIAL:
                fits = _outside_exponential(a - da, b if abs(b) > db else 0.0, c + dc) <= 0
            else:
                fits = _outside_power(a + da, b + db, max(abs(c) - dc, 0.0), cones.alpha[k]) <= 0
        if not fits:
            return False
    return True


@kernel
def _outside_exponential(a: float, b: float, c: float) -> float:
    """The shortest of three ways in: to the face b = 0, by raising c, or by lowering a."""
    distance = max(a, 0.0) + abs(b) + max(-c, 0.0)
    if b > 0:
        distance = min(distance, b * np.exp(a / b) * (1 + _ROOM * (1 + abs(a / b))) - c)
        if c > 0:
            log_ratio = math.log(c / b)
            distance = min(distance, a - b * (log_ratio - _ROOM * (1 + abs(log_ratio))))
    return distance


@kernel
def _outside_power(a: float, b: float, c: float, alpha: float) -> float:
    """The shortest of three ways in, once a and b are not negative: by c, by a or by b."""
    negative = max(-a, 0.0) + max(-b, 0.0)
    a, b = max(a, 0.0), max(b, 0.0)
    distance = c - _mean_from_below(a, b, alpha)
    if distance > 0:
        for raised, other, share in ((a, b, alpha), (b, a, 1 - alpha)):
            if other > 0:
                exponent = math.log(c / other) / share
                wanted = other * np.exp(exponent) * (1 + _ROOM * (1 + abs(exponent)) / share)
                distance = min(distance, wanted - raised)
    return negative + max(distance, 0.0) if negative > 0 else distance


@inlined
def _mean_from_below(a: float, b: float, alpha: float) -> float:
    """Bound a^α b^(1-α) from below."""
    if a == 0 or b == 0:
        return 0.0
    if alpha == 0.5:
        return math.sqrt(a) * math.sqrt(b) * (1 - _ROOM)
    log_a, log_b = math.log(a), math.log(b)
    mean = math.exp(alpha * log_a + (1 - alpha) * log_b)
    return mean * (1 - _ROOM * (1 + abs(log_a) + abs(log_b)))


@kernel
def depths_in_duals(cones: Cones, y: Vector, depth: Vector, normal: Vector, size: Vector) -> None:
    """Give each dual cone a concave function that is positive inside it, with its gradient.

    The gradient holds for moves that are small beside each entry's `size`. Nothing here is proved.
    """
    for k in range(cones.kind.size):
        first, stop = cones.start[k], cones.start[k + 1]
        if cones.kind[k] == _SECOND_ORDER:
            norm = _norm_from_above(y, y, 0.0, first + 1, stop)
            for i in range(first, stop):
                normal[i], size[i] = -y[i] / max(norm, _TINY), max(y[first], norm)
            depth[k], normal[first] = y[first] - norm, 1.0
            continue
        u, v, w = y[first], y[first + 1], y[first + 2]
        if cones.kind[k] == _EXPONENTIAL:
            log_ratio = math.log(max(w, _TINY) / max(-u, _TINY))
            depth[k] = min(v - u * (1 + log_ratio), v + w) if u < 0 < w else min(-u, w)
            slopes, sizes = (-log_ratio, 1.0, max(-u, _TINY) / max(w, _TINY)), (-u, abs(v) - u, w)
        else:
            alpha, a, b = cones.alpha[k], max(u, _TINY), max(v, _TINY)
            mean = _mean_from_below(a / alpha, b / (1 - alpha), alpha)
            depth[k] = mean - abs(w) + min(u, 0.0) + min(v, 0.0)
            slopes, sizes = (alpha * mean / a, (1 - alpha) * mean / b, -w / mean), (u, v, mean)
        for i in range(3):
            normal[first + i], size[first + i] = slopes[i], sizes[i]


@kernel
def stay_in_duals(cones: Cones, y: Vector, change: Vector) -> bool:
    """Prove that `y`, which is in the dual cones, stays there if it moves by up to `change`."""
    for k in range(cones.kind.size):
        first, stop, largest = cones.start[k], cones.start[k + 1], 0.0
        for i in range(first, stop):
            largest = max(change[i], largest)
        if largest == 0:
            continue
        if cones.kind[k] == _SECOND_ORDER:
            fits = _norm_from_above(y, change, 1.0, first + 1, stop) < y[first] - change[first]
        else:
            u, v, w = y[first], y[first + 1] - change[first + 1], y[first + 2]
            du, dw, alpha = change[first], change[first + 2], cones.alpha[k]
            if cones.kind[k] == _EXPONENTIAL:  # the least v is convex in u, so an end is the worst
                fits = u + du < 0 < w - dw
                fits = fits and v > max(_least_v(u - du, w - dw), _least_v(u + du, w - dw))
            else:
                fits = min(u - du, v) > 0
                fits = fits and abs(w) + dw < _mean_from_below(
                    (u - du) / alpha, v / (1 - alpha), alpha
                )
        if not fits:
            return False
    return True


@inlined
def _least_v(u: float, w: float) -> float:
    """Bound u (1 + log(w / -u)) from above."""
    log_w, log_u = math.log(w), math.log(-u)
    return u * (1 + log_w - log_u - _ROOM * (1 + abs(log_w) + abs(log_u)))
