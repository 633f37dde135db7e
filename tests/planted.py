"""Random forms that are built around a point which meets the optimality conditions."""

import numpy as np
import scipy.sparse as sp

from dualdecomp.form import Cone, Cones
from dualdecomp.form.terms import Term, Terms
from reference import make_form, objective


def planted(seed, n=30, m=20, rank=0, cones=(), terms=(), density=0.3, spread=0):
    """Return a form and its optimal value. `spread` rescales everything by up to 10**spread."""
    rng = np.random.default_rng(seed)
    pairs = [_complementary(rng, kind) for kind in cones]
    s, z = (np.concatenate([[], *(pair[k] for pair in pairs)]) for k in (0, 1))
    G = rng.normal(size=(m + s.size, n)) * (rng.random((m + s.size, n)) < density)
    if m > 3:
        G[m - 1] = G[0] + G[1]
    root = rng.normal(size=(rank, n)) * (rng.random((rank, n)) < density)
    H, x = root.T @ root, rng.normal(size=n)
    lower, upper, bound_prices = _limits(rng, x)
    row_lower, row_upper, prices = _limits(rng, G[:m] @ x)
    smooth, values, slopes = _terms(rng, terms, x, lower, upper)
    q = -(H @ x + G.T @ np.r_[prices, z] + bound_prices + slopes)

    sizes = [pair[0].size for pair in pairs]
    column, row = 10 ** rng.uniform(-spread, spread, n), 10 ** rng.uniform(-spread, spread, m)
    row = np.r_[row, np.repeat(10 ** rng.uniform(-spread, spread, len(sizes)), sizes)]
    cost = 10 ** rng.uniform(-spread, spread)
    form = make_form(
        cost * q * column,
        cost * H * np.outer(column, column),
        sp.csr_array(G * np.outer(row, column)),
        np.r_[row_lower, np.full(s.size, -np.inf)] * row,
        np.r_[row_upper, G[m:] @ x + s] * row,
        lower / column,
        upper / column,
        terms=smooth and smooth._replace(weight=cost * smooth.weight, scale=smooth.scale * column),
        cones=Cones(
            np.array(cones, np.uint8),
            np.cumsum([0, *sizes], dtype=np.int32),
            np.array([pair[2] for pair in pairs]),
        ),
    )
    return form, objective(form, x / column) + cost * values.sum()


def total_cost(form, x):
    if form.terms is None:
        return objective(form, x)
    kind, weight, scale, shift, p = form.terms
    return objective(form, x) + weight @ phi(kind, scale * x + shift, p)


def phi(kind, u, p):
    """Evaluate the terms from their definitions, for complex arguments too."""
    with np.errstate(all="ignore"):
        power = np.where((p > 0) & (p < 1), -1, 1) * u**p
        return np.choose(
            kind, [0 * u, -np.log(u), np.exp(u), u * np.log(u), np.log(1 + np.exp(u)), power]
        )


def _terms(rng, kinds, x, lower, upper):
    """Draw terms, and narrow the bounds to their domains."""
    if not kinds:
        return None, np.zeros(x.size), np.zeros(x.size)
    kind = rng.choice([*kinds, *kinds, Term.NONE], x.size).astype(np.uint8)
    edged = np.isin(kind, [Term.NEG_LOG, Term.NEG_ENTROPY, Term.POWER])
    u = np.where(edged, rng.lognormal(0, 1.5, x.size), rng.normal(0, 3, x.size))
    scale, p = rng.choice([-2.0, 0.3, 1.0], x.size), rng.choice([-2, -1, 0.5, 1.5, 4], x.size)
    np.maximum(lower, x - u / scale, out=lower, where=edged & (scale > 0))
    np.minimum(upper, x - u / scale, out=upper, where=edged & (scale < 0))
    terms = Terms(kind, rng.lognormal(size=x.size), scale, u - scale * x, p)
    return (
        terms,
        terms.weight * phi(kind, u, p),
        terms.weight * phi(kind, u + 1e-30j * scale, p).imag * 1e30,
    )


def _limits(rng, value):
    """Make each entry free, slack, fixed or tight at one side, at times with a price of zero."""
    kind = rng.choice(["slack", "lower", "upper", "equal"], value.size, p=[0.4, 0.25, 0.2, 0.15])
    room = np.where(rng.random((2, value.size)) < 0.5, np.inf, rng.lognormal(size=(2, value.size)))
    lower = value - np.where((kind == "lower") | (kind == "equal"), 0, room[0])
    upper = value + np.where((kind == "upper") | (kind == "equal"), 0, room[1])
    price = rng.lognormal(size=value.size) * (rng.random(value.size) < 0.85)
    return lower, upper, price * np.select([kind == "slack", kind == "lower"], [0, -1], 1)


def _complementary(rng, kind):
    alpha, (a, b), t = rng.uniform(0.05, 0.95), rng.lognormal(size=2), rng.normal() * 2
    if kind == Cone.SECOND_ORDER:
        body = rng.normal(size=rng.choice([1, 2, 3, 12]))
        s, z = a * np.r_[np.linalg.norm(body), body], np.r_[np.linalg.norm(body), -body]
        inward = np.eye(s.size)[0]
    elif kind == Cone.EXPONENTIAL:
        s, z, inward = a * np.r_[t, 1, np.exp(t)], np.r_[-1, t - 1, np.exp(-t)], np.r_[0, 0, 1]
    else:
        mean = a**alpha * b ** (1 - alpha)
        s = np.r_[a, b, np.sign(t) * mean]
        z, inward = np.r_[alpha * mean / a, (1 - alpha) * mean / b, -np.sign(t)], np.r_[1, 1, 0]
    return (s, b * z, alpha) if rng.random() < 0.7 else (s + inward, 0 * z, alpha)
