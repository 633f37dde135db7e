"""Random forms that are built around a point which meets the optimality conditions."""

import numpy as np
import scipy.sparse as sp

from dualdecomp.form import Cone, Cones
from reference import make_form, objective


def planted(seed, n=30, m=20, rank=0, cones=(), density=0.3, spread=0):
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
    q = -(H @ x + G.T @ np.r_[prices, z] + bound_prices)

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
        cones=Cones(
            np.array(cones, np.uint8),
            np.cumsum([0, *sizes], dtype=np.int32),
            np.array([pair[2] for pair in pairs]),
        ),
    )
    return form, objective(form, x / column)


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
