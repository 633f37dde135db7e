"""Heat pumps on a winter day: the buildings store heat so that together they stay under a cap."""

from typing import Any

import numpy as np
import pyomo.environ as pyo
from numpy.typing import ArrayLike

from dualdecomp import Result
from dualdecomp_models._common import count, given, panels
from dualdecomp_models._common import solve_pyomo as solve

__all__ = ["build", "plot", "solve"]


def build(
    size: int = 300,
    seed: int = 0,
    *,
    leak: ArrayLike | None = None,
    gain: ArrayLike | None = None,
    rating: ArrayLike | None = None,
    wanted: ArrayLike | None = None,
    outside: ArrayLike | None = None,
    tariff: ArrayLike | None = None,
    cap: ArrayLike | None = None,
    band: float = 2.0,
) -> Any:
    """Heat `size` buildings, each within `band` °C of its wanted temperature, where it starts.

    For each building: `leak` (the share of its lead over the outside that it loses in an hour),
    `gain` (°C per kWh), `rating` (kW) and `wanted` (°C). For each hour, 24 by default:
    `outside` (°C), `tariff` (per kWh) and `cap` (kW).
    """
    rng = np.random.default_rng(seed)
    houses = count(size, leak, gain, rating, wanted)
    hour = np.arange(count(24, outside, tariff, cap))
    loss = given("leak", leak, rng.uniform(0.015, 0.04, houses))
    heat = given("gain", gain, rng.uniform(0.2, 0.4, houses))
    goal = given("wanted", wanted, rng.uniform(19.5, 22, houses))
    air = given("outside", outside, 1 + 4 * np.cos((hour - 14) * np.pi / 12))
    steady = loss / heat * (goal - air.mean())  # the power that holds each building where it is
    most = given("rating", rating, 2.5 * np.abs(steady))
    price = given("tariff", tariff, np.where(hour % 24 < 6, 0.2, 0.3))
    evening = (hour % 24 >= 17) & (hour % 24 < 20)
    limit = given("cap", cap, np.abs(steady).sum() * np.where(evening, 0.4, 1.3))

    m = pyo.ConcreteModel("buildings")
    m.hours = pyo.RangeSet(0, hour.size - 1)

    def building(b: Any, i: int) -> None:
        b.power = pyo.Var(m.hours, bounds=(0, most[i]))
        b.inside = pyo.Var(m.hours, bounds=(goal[i] - band, goal[i] + band))  # as each hour ends
        b.physics = pyo.Constraint(m.hours)
        for t in m.hours:
            before = b.inside[t - 1] if t else goal[i]
            b.physics[t] = (
                b.inside[t] == before + loss[i] * (air[t] - before) + heat[i] * b.power[t]
            )
        bill = sum(price[t] * p + 0.005 * p**2 for t, p in b.power.items())
        b.cost = pyo.Expression(expr=bill + 0.05 * sum((x - goal[i]) ** 2 for x in b.inside[:]))

    m.building = pyo.Block(range(houses), rule=building)
    m.cap = pyo.Constraint(m.hours, rule=lambda m, t: sum(m.building[:].power[t]) <= limit[t])
    m.cost = pyo.Objective(expr=sum(m.building[:].cost))
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def plot(m: Any, result: Result) -> Any:
    """Draw some temperatures, the load against the cap, and what the cap costs."""
    title, edges = f"Heating {len(m.building):,} buildings", np.arange(len(m.hours) + 1)
    labels = "inside (°C)", "load (kW)", "cap's price (per kWh)"
    figure, (inside, load, price) = panels(title, "hour", *labels)
    for b in list(m.building.values())[:20]:
        inside.plot(edges[1:], [x.value for x in b.inside[:]], color="C0", alpha=0.5, lw=1)
    caps = list(m.cap.values())
    load.stairs([pyo.value(c.body) for c in caps], edges, fill=True, alpha=0.6, label="all pumps")
    load.stairs([c.ub for c in caps], edges, baseline=None, color="C3", ls="--", label="cap")
    load.legend(loc="lower left")
    price.stairs([-m.dual[c] for c in caps], edges, color="C1")
    return figure
