"""A stochastic LP: fields are sown once, and each scenario of the harvest then trades and feeds."""

from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from dualdecomp import Result
from dualdecomp_models._common import count, given, panels
from dualdecomp_models._common import solve_cvxpy as solve

__all__ = ["build", "plot", "solve"]


def build(
    size: int = 1500,
    seed: int = 0,
    *,
    harvest: ArrayLike | None = None,
    price: ArrayLike | None = None,
    sowing: ArrayLike | None = None,
    land: float = 500.0,
    feed: float = 900.0,
) -> cp.Problem:
    """Maximise the mean profit over `size` equally likely scenarios.

    For each scenario (row) and crop: `harvest` (t/ha). For each crop: its `price` (per t) and the
    cost of `sowing` (per ha). The farm has `land` (ha), and its herd needs `feed` (t).
    """
    rng = np.random.default_rng(seed)
    crops = count(20, price, sowing, None if harvest is None else np.transpose(harvest))
    shape = count(size, harvest), crops
    weather = rng.normal(size=(shape[0], 3)) @ rng.normal(0, 0.15, (3, crops))
    grown = given("harvest", harvest, rng.uniform(3, 8, crops) * np.exp(weather))
    worth = given("price", price, rng.uniform(900, 1200, crops) / (1e-9 + grown.mean(axis=0)))
    cost = given("sowing", sowing, rng.uniform(300, 500, crops))
    farm, herd = float(given("land", land, 0.0)), float(given("feed", feed, 0.0))

    area = cp.Variable(crops, name="area", nonneg=True)
    sold, dumped, fed = (cp.Variable(shape, name=n, nonneg=True) for n in ("sold", "dumped", "fed"))
    bought = cp.Variable(shape[0], name="bought", nonneg=True)
    contract = grown.mean(axis=0) * farm / crops  # only so much fetches the full price
    rules = [
        sold + dumped + fed <= cp.multiply(grown, area[None, :]),
        sold <= contract[None, :],
        fed @ rng.uniform(0.6, 1.2, crops) + bought >= herd,
        cp.sum(area) <= farm,
    ]
    income = cp.sum((sold + 0.4 * dumped) @ worth) - 1.5 * worth.mean() * cp.sum(bought)
    return cp.Problem(cp.Maximize(income / shape[0] - cost @ area), rules)


def plot(problem: cp.Problem, result: Result) -> Any:
    """Draw the area of each crop, and how much of it is fed in the mean."""
    area, fed = (np.asarray(problem.var_dict[name].value) for name in ("area", "fed"))
    figure, (top, bottom) = panels(f"{len(fed):,} scenarios", "crop", "area (ha)", "fed (t)")
    top.bar(range(area.size), area)
    bottom.bar(range(area.size), fed.mean(axis=0), color="C1")
    return figure
