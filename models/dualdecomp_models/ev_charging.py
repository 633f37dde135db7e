"""A day of charging at a large car park: every car gets its energy, and all share one supply."""

from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from dualdecomp import Result
from dualdecomp_models._common import count, given, panels
from dualdecomp_models._common import solve_cvxpy as solve

__all__ = ["build", "plot", "solve"]


def build(
    size: int = 5000,
    seed: int = 0,
    *,
    arrival: ArrayLike | None = None,
    departure: ArrayLike | None = None,
    energy: ArrayLike | None = None,
    charger: ArrayLike | None = None,
    tariff: ArrayLike | None = None,
    site_limit: ArrayLike | None = None,
    wear: float = 0.002,
) -> cp.Problem:
    """Charge `size` cars at the least cost of energy and battery wear.

    For each car: `arrival` and `departure` (hour of the day), `energy` (kWh) and `charger` (kW).
    For each slot, 48 unless you give another number: `tariff` (per kWh) and `site_limit` (kW).
    An hour at p kW costs `wear` p² in battery life.
    """
    rng = np.random.default_rng(seed)
    cars, slots = count(size, arrival, departure, energy, charger), count(48, tariff, site_limit)
    hours = 24 / slots
    start = hours * np.arange(slots)
    arrive = given("arrival", arrival, rng.triangular(4, 8, 15, cars))
    leave = given("departure", departure, np.minimum(arrive + rng.uniform(4, 11, cars), 24))
    rating = given("charger", charger, rng.choice([3.7, 7.4, 11.0], cars, p=[0.2, 0.5, 0.3]))
    plugged = np.minimum(leave[:, None], start + hours) - np.maximum(arrive[:, None], start)
    most = rating[:, None] * np.maximum(plugged / hours, 0)
    need = given("energy", energy, hours * most.sum(axis=1) * rng.uniform(0.1, 0.5, cars))
    price = given("tariff", tariff, 0.28 - 0.16 * np.exp(-(((start - 13) / 3) ** 2)))
    share = need / np.maximum(hours * most.sum(axis=1), 1e-9)
    # Steady charging would fit under the default limit, so it can always be met.
    limit = given("site_limit", site_limit, np.full(slots, 1.05 * (share @ most).max()))

    power = cp.Variable((cars, slots), name="power")
    load = cp.sum(power, axis=0)
    cost = hours * (price @ load + wear * cp.sum_squares(power))
    charged = hours * cp.sum(power, axis=1) == need
    return cp.Problem(cp.Minimize(cost), [power >= 0, power <= most, charged, load <= limit])


def plot(problem: cp.Problem, result: Result) -> Any:
    """Draw the site's load against its limit, and what that limit costs."""
    power, site = np.asarray(problem.var_dict["power"].value), problem.constraints[-1]
    edges = np.linspace(0, 24, site.size + 1)
    title = f"Charging {len(power):,} cars"
    figure, (load, price) = panels(title, "hour", "load (kW)", "limit's price (per kWh)")
    load.stairs(power.sum(axis=0), edges, fill=True, alpha=0.6, label="all cars")
    load.stairs(site.args[1].value, edges, baseline=None, color="C3", ls="--", label="site limit")
    load.legend(loc="center left")
    price.stairs(site.dual_value / edges[1], edges, color="C1")
    return figure
