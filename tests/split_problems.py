"""Random problems in parts that share rows, each beside the whole that they make."""

import numpy as np
import scipy.sparse as sp

from reference import make_form

KINDS = ("separable", "budget", "dense", "linear", "free", "fixed", "empty")


def random_parts(seed, ranks, size=8, kinds=KINDS):
    """Return each rank's arrays with its shared rows, and the whole form. It is feasible."""
    rng = np.random.default_rng(seed)
    count = rng.integers(0, 5) if seed % 10 == 0 else rng.integers(1, 5)
    kinds = rng.choice(kinds, rng.integers(1, 4))
    parts = [_part(rng, rng.choice(kinds), rng.integers(1, size + 1), count) for _ in range(ranks)]
    lower, upper = _limits(rng, sum(part["C"] @ part["x"] for part in parts))

    def chained(name):
        return np.concatenate([part[name] for part in parts])

    whole = make_form(
        chained("q"),
        sp.block_diag([part["H"] for part in parts]),
        sp.vstack([sp.hstack([p["C"] for p in parts]), sp.block_diag([p["A"] for p in parts])]),
        np.r_[lower, chained("low")],
        np.r_[upper, chained("high")],
        chained("lower"),
        chained("upper"),
        constant=sum(part["constant"] for part in parts),
    )
    own = []
    for part in parts:
        order = rng.permutation(count + part["low"].size)
        arrays = {name: part[name] for name in ("H", "q", "constant", "lower", "upper")}
        arrays["G"] = sp.vstack([part["C"], part["A"]], format="csr")[order]
        arrays["row_lower"] = np.r_[lower, part["low"]][order]
        arrays["row_upper"] = np.r_[upper, part["high"]][order]
        own.append((arrays, np.argsort(order)[:count]))
    return own, whole


def _part(rng, kind, n, shared):
    n = 0 if kind == "empty" else n
    x, root = rng.normal(size=n), rng.normal(size=(n, n))
    H = root.T @ root + np.eye(n) if kind == "dense" else np.diag(rng.lognormal(size=n))
    H *= kind not in ("linear", "fixed")
    room = rng.lognormal(size=(2, n)) * {"free": np.inf, "fixed": 0}.get(kind, 1)
    rows = 1 if kind == "budget" else rng.integers(0, n // 2 + 1)
    A = np.ones((1, n)) if kind == "budget" else _sparse(rng, rows, n)
    low, high = _limits(rng, A @ x)
    return {
        "x": x,
        "H": sp.csr_array(H),
        "q": 3 * rng.normal(size=n),
        "constant": rng.normal(),
        "lower": x - room[0],
        "upper": x + room[1],
        "A": sp.csr_array(A),
        "low": low,
        "high": high,
        "C": sp.csr_array(_sparse(rng, shared, n)),
    }


def _sparse(rng, rows, columns):
    return rng.normal(size=(rows, columns)) * (rng.random((rows, columns)) < 0.6)


def _limits(rng, value):
    is_equality = rng.random(value.size) < 0.3
    room = np.where(is_equality, 0.0, rng.choice([0.3, 1.0, np.inf], (2, value.size)))
    return value - room[0], value + room[1]
