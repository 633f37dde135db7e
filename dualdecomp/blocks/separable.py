"""Blocks of one column: a clipped parabola, with or without a scalar term."""

import math

import numpy as np

from dualdecomp.blocks.columns import Columns
from dualdecomp.form.terms import Term, Terms
from dualdecomp.runtime.arrays import Vector
from dualdecomp.runtime.compiled import inlined, kernel, vector_kernel

_NEG_LOG, _EXP, _NEG_ENTROPY = Term.NEG_LOG.value, Term.EXP.value, Term.NEG_ENTROPY.value
_LOGISTIC, _ABS, _HUBER = Term.LOGISTIC.value, Term.ABS.value, Term.HUBER.value
_TINY = 1e-300  # keeps a logarithm's argument inside its domain


@vector_kernel
def solve_parabolas(start: int, stop: int, columns: Columns) -> float:
    """Minimise the columns in a range, and return the sum of their minima."""
    value = 0.0
    for j in range(np.uint64(start), np.uint64(stop)):
        x = min(max(-columns.slope[j] * columns.softness[j], columns.lower[j]), columns.upper[j])
        columns.x[j] = x
        value += x * (columns.curvature[j] * x / 2 + columns.slope[j])
    return value


@kernel
def solve_terms(start: int, stop: int, columns: Columns, terms: Terms) -> float:
    """The same for columns with a term, each solved in the term's own argument u."""
    value = 0.0
    for j in range(start, stop):
        kind, weight, p = terms.kind[j], terms.weight[j], terms.parameter[j]
        scale, shift = terms.scale[j], terms.shift[j]
        lower, upper = columns.lower[j], columns.upper[j]
        per_scale = 1 / scale
        h = columns.curvature[j] * per_scale**2
        c = columns.slope[j] * per_scale - h * shift
        if kind == _ABS:
            u = (max(-c - weight, 0.0) + min(weight - c, 0.0)) / h
        elif kind == _HUBER:
            u = -(c + 2 * weight * min(max(-c / (h + 2 * weight), -p), p)) / h
        elif kind == _NEG_LOG:
            root = math.sqrt(c * c + 4 * h * weight)
            u = 2 * weight / (c + root) if c > 0 else (root - c) / (2 * h) if h > 0 else np.inf
        else:
            a, b = scale * lower + shift, scale * upper + shift
            guess = scale * columns.x[j] + shift
            u = _find_root(kind, p, h / weight, c / weight, min(a, b), max(a, b), guess)
        x = min(max((u - shift) * per_scale, lower), upper)
        columns.x[j] = x
        value += x * (columns.curvature[j] * x / 2 + columns.slope[j])
        value += weight * _value(kind, p, scale * x + shift)
    return value


@kernel
def add_term_derivatives(terms: Terms, x: Vector, gradient: Vector, curvature: Vector) -> None:
    """Add the terms' derivatives. At a kink, take the slope that cancels most of the gradient."""
    for j in range(x.size):
        kind, p, scale = terms.kind[j], terms.parameter[j], terms.scale[j]
        if kind == 0:
            continue
        u, weight = scale * x[j] + terms.shift[j], terms.weight[j] * scale
        if kind == _ABS:
            at_kink = abs(u) <= 1e-15 * abs(terms.shift[j])
            slope, bend = min(max(-gradient[j] / weight, -1.0), 1.0) if at_kink else np.sign(u), 0.0
        elif kind == _HUBER:
            slope, bend = 2 * min(max(u, -p), p), 2.0
        else:
            slope, bend = _derivatives(kind, p, u if kind in (_EXP, _LOGISTIC) else max(u, _TINY))
            # Near an inflexion or in a flat tail, what the term does a little way off counts more.
            bend = max(bend, 1e-3 * abs(gradient[j] / weight) / (abs(u) + 1))
        gradient[j] += weight * slope
        curvature[j] += weight * scale * bend


@kernel
def _find_root(kind: int, p: float, h: float, c: float, low: float, high: float, u: float) -> float:
    """Minimise φ(u) + ½hu² + cu by Newton steps, which a shrinking bracket keeps safe."""
    if kind not in (_EXP, _LOGISTIC):
        low = max(low, _TINY)
    u, last_step, bottom, top = min(max(u, low), high), np.inf, low, high
    for _ in range(200):
        slope, curvature = _derivatives(kind, p, u)
        slope += h * u + c
        low, high = (low, u) if slope > 0 else (u, high)
        if slope == 0 or not high - low > 1e-15 * abs(u):
            break
        step = slope / (curvature + h)
        if low < u - step < high and abs(step) < last_step / 2:
            u, last_step = u - step, abs(step)
            if last_step <= 1e-9 * abs(u):
                break
        elif -np.inf < low == bottom > u - step:  # the answer is often an end of the box
            u, bottom = low, np.nan
        elif np.inf > high == top < u - step:
            u, top = high, np.nan
        else:
            u, last_step = _between(low, high), np.inf
    return u


@inlined
def _between(low: float, high: float) -> float:
    if high == np.inf:
        return low + max(1.0, 3 * abs(low))
    if low == -np.inf:
        return high - max(1.0, 3 * abs(high))
    return math.sqrt(low) * math.sqrt(high) if 0 < 1e3 * low < high else low / 2 + high / 2


@inlined
def _derivatives(kind: int, p: float, u: float) -> tuple[float, float]:
    if kind == _EXP:
        return math.exp(u), math.exp(u)
    if kind == _NEG_ENTROPY:
        return math.log(u) + 1, 1 / u
    if kind == _NEG_LOG:
        return -1 / u, 1 / (u * u)
    if kind == _LOGISTIC:
        share = 1 / (1 + math.exp(-u))
        return share, share * (1 - share)
    slope = (-p if 0 < p < 1 else p) * u ** (p - 1)
    return slope, (p - 1) * slope / u


@inlined
def _value(kind: int, p: float, u: float) -> float:
    if kind == _ABS:
        return abs(u)
    if kind == _HUBER:
        return u * u if abs(u) <= p else p * (2 * abs(u) - p)
    if kind == _EXP:
        return math.exp(u)
    if kind == _LOGISTIC:
        return max(u, 0.0) + math.log1p(math.exp(-abs(u)))
    u = max(u, _TINY)
    if kind == _NEG_LOG:
        return -math.log(u)
    if kind == _NEG_ENTROPY:
        return u * math.log(u)
    return -math.pow(u, p) if 0 < p < 1 else math.pow(u, p)
