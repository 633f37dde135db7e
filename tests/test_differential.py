"""Random LPs and QPs in wild units, against what Clarabel and HiGHS say in tame ones.

Set DUALDECOMP_TRIALS for a longer run.
"""

import os

import highspy
import numpy as np
import pytest

import dualdecomp
from dualdecomp import Status
from exact import rescaled
from reference import make_form, objective, solve_with_clarabel

TRIALS = int(os.environ.get("DUALDECOMP_TRIALS", "200"))
KINDS = ["plain", "degenerate", "deficient", "infeasible", "unbounded"]


def random_form(rng, kind):
    """Small integers keep dependent rows and flat directions exact."""
    n, m = rng.integers(2, 25), rng.integers(2, 25)

    def sparse(rows):
        return rng.integers(-5, 6, (rows, n)) * (rng.random((rows, n)) < rng.uniform(0.15, 0.8))

    G, root = sparse(m), sparse(rng.choice([0, rng.integers(1, n), 2 * n]))
    if kind == "deficient":
        G = np.vstack([G, rng.integers(-1, 2, (rng.integers(1, 6), m)) @ G, G[:1]])
        m = len(G)
    ray = np.r_[1, rng.integers(-1, 2, n - 1)] * (kind == "unbounded")
    G[:, 0] -= G @ ray * (rng.random(m) < 0.7)
    root[:, 0] -= root @ ray
    x = rng.integers(-8, 9, n) / 4 * (rng.random(n) < (0.5 if kind == "degenerate" else 1))

    def limits(value, drift, active):
        size = value.size
        tight = rng.random((2, size)) < active
        room = np.where(rng.random((2, size)) < 0.5, rng.integers(1, 20, (2, size)) / 4, np.inf)
        lower, upper = (
            value - np.where(tight[0], 0, room[0]),
            value + np.where(tight[1], 0, room[1]),
        )
        prices = tight * rng.integers(0 if kind == "degenerate" else 1, 4, (2, size))
        lower[drift < 0], upper[drift > 0] = -np.inf, np.inf
        return lower, upper, prices[1] - prices[0]

    row_lower, row_upper, y = limits(G @ x, G @ ray, 0.5 if kind != "plain" else 0.25)
    lower, upper, z = limits(x, ray, 0.3 if kind == "degenerate" else 0.15)
    H = root.T @ root
    q = -(H @ x + G.T @ y + z)
    if kind == "plain":
        q = q + rng.normal(size=n)
    if kind == "unbounded":
        q[0] -= q @ ray + 2.0 ** rng.integers(-6, 3)
    if kind == "infeasible":
        weights = rng.integers(0, 3, m) * np.isfinite(row_upper) * (rng.random(m) < 0.4)
        least = weights @ np.where(weights, row_upper, 0) + 2.0 ** rng.integers(-6, 3)
        G = np.vstack([G, weights @ G])
        row_lower, row_upper = np.r_[row_lower, least], np.r_[row_upper, np.inf]
    return make_form(q, H, G, row_lower, row_upper, lower, upper, constant=float(rng.integers(2)))


def by_highs(form):
    """Return the status and the optimum of a linear program."""
    highs, G = highspy.Highs(), form.G
    highs.silent()
    highs.setOptionValue("presolve", "off")
    highs.addVars(form.columns, form.lower, form.upper)
    highs.changeColsCost(form.columns, np.arange(form.columns), form.q)
    highs.addRows(form.rows, form.row_lower, form.row_upper, G.nnz, G.indptr, G.indices, G.data)
    highs.run()
    status = highs.modelStatusToString(highs.getModelStatus()).lower()
    return status, highs.getObjectiveValue() + form.constant


def truth(form, kind):
    """Return the status and the optimum, or None where the peers do not settle them."""
    if kind in ("infeasible", "unbounded"):
        return kind, np.inf if kind == "infeasible" else -np.inf
    word, point = solve_with_clarabel(form, tol=1e-11)
    status = {"Solved": "optimal", "DualInfeasible": "unbounded"}.get(word)
    optimum = objective(form, point.x) if status == "optimal" else -np.inf
    if not form.H.nnz:
        other, value = by_highs(form)
        if other != status or (status == "optimal" and abs(value - optimum) > 1e-7):
            return None
    return status and (status, optimum)


def trial(seed):
    """Solve one problem, fail on any false claim, and tell whether the solver settled it."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    form = random_form(rng, kind)
    if not (known := truth(form, kind)):
        return True
    (status, optimum), spread = known, rng.choice([0, 10, 20])
    # Powers of two, up to a million either way, so that the rescaled problem is exactly the same.
    rows, columns, (cost,) = (
        2.0 ** rng.integers(-spread, spread + 1, k) for k in (*form.G.shape, 1)
    )
    scaled = rescaled(form, rows, columns, cost)
    names = "H", "q", "constant", "G", "row_lower", "row_upper", "lower", "upper"
    problem = dualdecomp.Problem(**{name: getattr(scaled, name) for name in names})
    result = dualdecomp.solve(problem, max_iters=5000, threads=1)

    size = 1 + abs(optimum) if status == "optimal" else 0
    assert result.certificate.lower_bound / cost <= optimum + 1e-8 * size, seed
    if result.status not in (Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED):
        return False
    assert result.status == status, seed
    if status == "optimal":
        x = columns * result.x
        activity, terms = form.G @ x, 1 + abs(form.G) @ np.abs(x)
        outside = np.maximum(activity - form.row_upper, form.row_lower - activity)
        assert (outside <= 1e-5 * terms).all(), seed
        assert abs(objective(form, x) - optimum) <= 1e-5 * size, seed
    return True


@pytest.mark.parametrize("first", range(len(KINDS)), ids=KINDS)
def test_no_wrong_status_and_no_false_bound(first):
    seeds = range(first, TRIALS, len(KINDS))
    unsettled = [seed for seed in seeds if not trial(seed)]
    assert len(unsettled) <= 0.03 * len(seeds), unsettled
