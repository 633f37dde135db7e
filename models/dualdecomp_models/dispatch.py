"""Economic dispatch: plants with ramp limits meet a day's demand, at one price for each hour."""

from typing import Any

import numpy as np
import pyomo.environ as pyo
from numpy.typing import ArrayLike

from dualdecomp import Result
from dualdecomp_models._common import count, given, panels
from dualdecomp_models._common import solve_pyomo as solve

__all__ = ["build", "plot", "solve"]


def build(
    size: int = 500,
    seed: int = 0,
    *,
    capacity: ArrayLike | None = None,
    minimum: ArrayLike | None = None,
    ramp: ArrayLike | None = None,
    linear_cost: ArrayLike | None = None,
    quadratic_cost: ArrayLike | None = None,
    demand: ArrayLike | None = None,
) -> Any:
    """Run `size` plants at the least cost.

    For each plant: `capacity` and `minimum` (MW), `ramp` (MW per hour), and the cost of an hour at
    p MW, `linear_cost` p + `quadratic_cost` p². For each hour, 24 by default: `demand` (MW).
    """
    rng = np.random.default_rng(seed)
    plants = count(size, capacity, minimum, ramp, linear_cost, quadratic_cost)
    hour = np.arange(count(24, demand))
    agility = rng.uniform(0, 1, plants)  # small plants are quick and dear
    high = given("capacity", capacity, 600 - 550 * agility)
    low = given("minimum", minimum, 0.25 * (1 - agility) * high)
    step = given("ramp", ramp, (0.1 + 0.5 * agility) * high)
    b = given("linear_cost", linear_cost, 15 + 70 * agility * rng.uniform(0.7, 1.3, plants))
    a = given("quadratic_cost", quadratic_cost, rng.uniform(5, 15, plants) / np.maximum(high, 1))
    peaks = 0.22 * np.exp(-(((hour - 9) / 3) ** 2)) + 0.33 * np.exp(-(((hour - 19) / 3.5) ** 2))
    load = given("demand", demand, (0.5 + peaks) * high.sum())

    m = pyo.ConcreteModel("dispatch")
    m.plants, m.hours = pyo.RangeSet(0, plants - 1), pyo.RangeSet(0, hour.size - 1)
    m.demand = pyo.Param(m.hours, initialize=dict(enumerate(load)), mutable=True)
    m.output = pyo.Var(m.plants, m.hours, bounds=lambda m, i, t: (low[i], high[i]))
    m.ramp = pyo.Constraint(
        m.plants,
        range(1, hour.size),
        rule=lambda m, i, t: (-step[i], m.output[i, t] - m.output[i, t - 1], step[i]),
    )
    m.balance = pyo.Constraint(m.hours, rule=lambda m, t: sum(m.output[:, t]) == m.demand[t])
    m.cost = pyo.Objective(expr=sum(b[i] * p + a[i] * p**2 for (i, _), p in m.output.items()))
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def plot(m: Any, result: Result) -> Any:
    """Draw the output, stacked from the steadiest plants up, and the market price."""
    output = np.array([[m.output[i, t].value for t in m.hours] for i in m.plants])
    order = np.argsort(np.ptp(output, axis=1) / np.maximum(output.mean(axis=1), 1e-9))
    groups = [output[group].sum(axis=0) for group in np.array_split(order, 3)]
    title = f"Dispatch of {len(output):,} plants"
    figure, (stack, price) = panels(title, "hour", "output (MW)", "price (per MWh)")
    stack.stackplot(list(m.hours), groups, labels=["base", "middle", "peak"], alpha=0.7)
    stack.plot([m.demand[t].value for t in m.hours], "k--", label="demand")
    stack.legend(loc="upper left", ncols=4)
    price.plot([m.dual[m.balance[t]] for t in m.hours], color="C1")
    return figure
