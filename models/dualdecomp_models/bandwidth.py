"""Proportionally fair rates: each link sets a price, and each flow answers its route's total."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from dualdecomp import ModelError, Result
from dualdecomp_models._common import count, given, panels
from dualdecomp_models._common import solve_cvxpy as solve

__all__ = ["build", "plot", "solve"]


def build(
    size: int = 5000,
    seed: int = 0,
    *,
    routes: Any = None,
    capacity: ArrayLike | None = None,
    weight: ArrayLike | None = None,
    peak: ArrayLike | None = None,
) -> cp.Problem:
    """Maximise Σ weight · log(rate) over `size` flows.

    `routes` is a dense or sparse matrix, with a 1 where a link (row) carries a flow (column).
    For each link: `capacity` (Mbit/s). For each flow: `weight`, and its `peak` rate (Mbit/s).
    """
    rng = np.random.default_rng(seed)
    if routes is None:
        routes = _two_tiers(count(size, weight, peak), capacity, rng)
    if np.ndim(routes) != 2:
        raise ModelError("routes must be a matrix, with a row for each link.")
    routes = sp.csr_array(routes, dtype=float)
    links, flows = routes.shape
    room = given("capacity", capacity, (1 + routes.sum(axis=1)) * rng.uniform(4, 40, links))
    worth = given("weight", weight, rng.choice([1.0, 2.0, 4.0], flows, p=[0.6, 0.3, 0.1]))
    fastest = given("peak", peak, np.full(flows, 50.0), positive=True)

    rate = cp.Variable(flows, name="rate", bounds=[1e-6 * fastest, fastest])
    return cp.Problem(cp.Maximize(worth @ cp.log(rate)), [routes @ rate <= room])


def _two_tiers(flows: int, capacity: ArrayLike | None, rng: np.random.Generator) -> Any:
    """Send each flow up an access link, over a core link and down another access link."""
    links = count(flows // 20 + 3, capacity)
    core = links // 8 + 1
    hops = np.vstack([rng.integers(links, size=(2, flows)), rng.integers(core, size=flows)])
    crossings = (np.ones(hops.size), (hops.ravel(), np.tile(np.arange(flows), 3)))
    return sp.csr_array(crossings, shape=(links, flows)).sign()


def plot(problem: cp.Problem, result: Result) -> Any:
    """Draw how full each link is, and its price: only a full link has one."""
    links = problem.constraints[-1]
    traffic, capacity = (side.value for side in links.args)
    price, used = np.atleast_1d(links.dual_value), 100 * traffic / capacity
    order = np.lexsort((-price, -used.round(2)))
    title = f"{problem.var_dict['rate'].size:,} flows on {links.size:,} links"
    figure, (top, bottom) = panels(title, "links, fullest first", "use (%)", "price (per Mbit/s)")
    top.stairs(used[order], fill=True, alpha=0.6)
    bottom.stairs(price[order], color="C1")
    return figure
