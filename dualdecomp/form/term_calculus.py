"""Values and derivatives of the smooth terms, for many columns at once."""

from typing import NamedTuple

import numpy as np

from dualdecomp.form.terms import Term, Terms
from dualdecomp.runtime.arrays import EPSILON, Vector


class Expansion(NamedTuple):
    """Each column's cost, and its first two derivatives in x."""

    value: Vector
    slope: Vector
    curvature: Vector


def expand(terms: Terms, x: Vector) -> Expansion:
    """Evaluate the terms at x. An argument that rounding left on its domain's edge is moved in."""
    u = terms.scale * x + terms.shift
    inside = np.maximum(u, EPSILON * np.abs(terms.shift) + 1e-100)
    parts = np.zeros((3, x.size))
    for kind in _kinds(terms):
        own = terms.kind == kind
        argument = u if kind in (Term.EXP, Term.LOGISTIC) else inside
        parts[:, own] = _expand(kind, argument[own], terms.parameter[own])
    parts *= terms.weight
    return Expansion(parts[0], parts[1] * terms.scale, parts[2] * terms.scale**2)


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


def _expand(kind: Term, u: Vector, p: Vector) -> tuple[Vector, Vector, Vector]:
    match kind:
        case Term.NEG_LOG:
            return -np.log(u), -1 / u, 1 / u**2
        case Term.EXP:
            return (value := np.exp(u)), value, value
        case Term.NEG_ENTROPY:
            return u * np.log(u), np.log(u) + 1, 1 / u
        case Term.LOGISTIC:
            value, mirrored = np.logaddexp(0, u), np.logaddexp(0, -u)
            return value, np.exp(-mirrored), np.exp(-value - mirrored)
        case Term.POWER:
            power = np.sign(p * (p - 1)) * u ** (p - 1)
            return power * u, p * power, p * (p - 1) * power / u
    raise ValueError(f"The term {kind.name} is not smooth.")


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
