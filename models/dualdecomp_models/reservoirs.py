"""A storage LP: hydro reservoirs and a thermal plant meet one demand for a week."""

from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from dualdecomp import Result
from dualdecomp_models._common import count, given, panels
from dualdecomp_models._common import solve_cvxpy as solve

__all__ = ["build", "plot", "solve"]


def build(
    size: int = 400,
    seed: int = 0,
    *,
    volume: ArrayLike | None = None,
    turbine: ArrayLike | None = None,
    inflow: ArrayLike | None = None,
    demand: ArrayLike | None = None,
    fuel: ArrayLike | None = None,
) -> cp.Problem:
    """Minimise the cost of fuel, with `size` reservoirs that start and end half full.

    For each reservoir: `volume` (MWh) and `turbine` (MW). For each period of two hours: `demand`
    (MW) and the price of `fuel` (per MWh). For each reservoir and period: `inflow` (MW).
    """
    rng, hours = np.random.default_rng(seed), 2.0
    shape = count(size, volume, turbine), count(84, demand, fuel)
    day = np.sin(2 * np.pi * (hours * np.arange(shape[1]) - 9) / 24)
    most = given("turbine", turbine, rng.uniform(5, 50, shape[0]), positive=True)[:, None]
    full = given("volume", volume, most[:, 0] * rng.uniform(4, 40, shape[0]), positive=True)[
        :, None
    ]
    rain = given("inflow", inflow, most * rng.gamma(2, 0.15, shape))
    load = given("demand", demand, most.sum() * (0.55 + 0.25 * day))
    price = given("fuel", fuel, 60 + 25 * day + rng.normal(0, 5, shape[1]))

    output, spill = (cp.Variable(shape, name=name, nonneg=True) for name in ("output", "spill"))
    level = cp.Variable((shape[0], shape[1] + 1), name="level", nonneg=True)
    thermal = cp.Variable(shape[1], name="thermal", nonneg=True)
    own = [
        level[:, 1:] == level[:, :-1] + hours * (rain - output - spill),
        level[:, [0, -1]] == full / 2,
        level <= full,
        output <= most,
    ]
    upkeep = rng.uniform(1, 5, shape[0]) @ cp.sum(output, axis=1)
    balance = load == cp.sum(output, axis=0) + thermal
    return cp.Problem(cp.Minimize(hours * (price @ thermal + upkeep)), [*own, balance])


def plot(problem: cp.Problem, result: Result) -> Any:
    """Draw who meets the demand, and at what price."""
    output, thermal = (np.asarray(problem.var_dict[name].value) for name in ("output", "thermal"))
    title = f"{len(output):,} reservoirs"
    figure, (top, bottom) = panels(title, "period", "power (MW)", "price (per MWh)")
    top.stackplot(range(thermal.size), output.sum(axis=0), thermal, labels=["hydro", "thermal"])
    top.legend()
    bottom.stairs(np.atleast_1d(problem.constraints[-1].dual_value) / 2, color="C2")
    return figure
