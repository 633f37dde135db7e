"""Values and derivatives of the terms."""

import math
from typing import NamedTuple

import numpy as np

from dualdecomp.form.terms import Term, Terms
from dualdecomp.runtime.arrays import EPSILON, Vector
from dualdecomp.runtime.compiled import inlined, kernel

#: Kernels compare kinds as plain numbers.
NEG_LOG, EXP, NEG_ENTROPY = Term.NEG_LOG.value, Term.EXP.value, Term.NEG_ENTROPY.value
LOGISTIC, ABS, HUBER = Term.LOGISTIC.value, Term.ABS.value, Term.HUBER.value
TINY = 1e-300  # keeps a logarithm's argument inside its domain


class Expansion(NamedTuple):
    """Each column's cost, and its first two derivatives in x."""

    value: Vector
    slope: Vector
    curvature: Vector


def expand(terms: Terms, x: Vector) -> Expansion:
    """Evaluate the terms at x. An argument that rounding left on its domain's edge is moved in."""
    _expand(terms, x, expansion := Expansion(*np.zeros((3, x.size))))
    return expansion


@kernel
def _expand(terms: Terms, x: Vector, out: Expansion) -> None:
    for j in range(x.size):
        kind, weight, scale, p = terms.kind[j], terms.weight[j], terms.scale[j], terms.parameter[j]
        u = scale * x[j] + terms.shift[j]
        if kind not in (EXP, LOGISTIC):
            u = max(u, EPSILON * abs(terms.shift[j]) + 1e-100)
        if kind:
            first, second = derivatives(kind, p, u)
            out.value[j], out.slope[j] = weight * value_of(kind, p, u), weight * first * scale
            out.curvature[j] = weight * second * scale**2


def with_slope(terms: Terms, slope: Vector) -> Vector:
    """Return the x at which each term has the given slope; not finite where there is none."""
    t, u = slope / (terms.weight * terms.scale), np.full(slope.size, np.nan)
    with np.errstate(all="ignore"):
        for kind in _kinds(terms):
            own = terms.kind == kind
            u[own] = _invert(kind, t[own], terms.parameter[own])
    return np.asarray((u - terms.shift) / terms.scale)


def _kinds(terms: Terms) -> list[Term]:
    return [Term(int(kind)) for kind in np.bincount(terms.kind).nonzero()[0] if kind]


def _invert(kind: Term, t: Vector, p: Vector) -> Vector:
    match kind:
        case Term.NEG_LOG:
            return np.where(t < 0, -1 / t, np.nan)
        case Term.EXP:
            return np.log(t)
        case Term.NEG_ENTROPY:
            return np.exp(t - 1)
        case Term.LOGISTIC:
            return np.log(t) - np.log1p(-t)
        case Term.POWER:
            return np.exp(np.log(np.sign(p - 1) * t / np.abs(p)) / (p - 1))
    raise ValueError(f"The term {kind.name} is not smooth.")


@inlined
def derivatives(kind: int, p: float, u: float) -> tuple[float, float]:
    if kind == EXP:
        return math.exp(u), math.exp(u)
    if kind == NEG_ENTROPY:
        return math.log(u) + 1, 1 / u
    if kind == NEG_LOG:
        return -1 / u, 1 / (u * u)
    if kind == LOGISTIC:
        share = 1 / (1 + math.exp(-u))
        return share, share / (1 + math.exp(u))
    first = (-p if 0 < p < 1 else p) * u ** (p - 1)
    return first, (p - 1) * first / u


@inlined
def value_of(kind: int, p: float, u: float) -> float:
    if kind == ABS:
        return abs(u)
    if kind == HUBER:
        return u * u if abs(u) <= p else p * (2 * abs(u) - p)
    if kind == EXP:
        return math.exp(u)
    if kind == LOGISTIC:
        return max(u, 0.0) + math.log1p(math.exp(-abs(u)))
    u = max(u, TINY)
    if kind == NEG_LOG:
        return -math.log(u)
    if kind == NEG_ENTROPY:
        return u * math.log(u)
    return -math.pow(u, p) if 0 < p < 1 else math.pow(u, p)
