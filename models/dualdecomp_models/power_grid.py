"""Frequency control of a meshed power grid, whose areas follow their loads and share a reserve."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dualdecomp import ModelError, mpc
from dualdecomp_models._common import ClosedLoop, count, given
from dualdecomp_models._common import plot_run as plot
from dualdecomp_models._common import simulate as solve

__all__ = ["build", "plot", "solve"]

VALVE_LIMIT = 0.08
_DROOP = 5.0  #: the governors' own answer to frequency


def build(
    size: int = 4,
    seed: int = 0,
    *,
    inertia: ArrayLike | None = None,
    lag: ArrayLike | None = None,
    ties: ArrayLike | None = None,
    stiffness: ArrayLike | None = None,
    load: ArrayLike | None = None,
    noise: float = 0.01,
) -> ClosedLoop:
    """Control `size` areas four times a second. Powers are per-unit deviations from a schedule.

    For each area: `inertia` and its turbine's `lag` (s). For each tie line: a pair of areas in
    `ties` (a square mesh by default) and its `stiffness`. `load` is the forecast, with a row for
    each area and a column for each step. The true load differs from it by `noise`.
    """
    rng = np.random.default_rng(seed)
    areas = count(size, inertia, lag, load)
    mass = given("inertia", inertia, rng.uniform(6, 12, areas), positive=True)
    tau = given("lag", lag, rng.uniform(0.4, 0.8, areas), positive=True)
    pairs = _mesh(areas) if ties is None else np.asarray(ties)
    if pairs.shape[1:] != (2,) or not np.isin(pairs, np.arange(areas)).all():
        raise ModelError(f"ties must be pairs of areas, numbered from 0 to {areas - 1}.")
    pull = given("stiffness", stiffness, rng.uniform(1, 3, len(pairs)))
    steps = np.asarray(load).shape[1] if np.asarray(load).ndim == 2 else 80
    spell = (np.arange(steps) + rng.integers(20, size=(areas, 1))) // 20
    levels = rng.uniform(-0.05, 0.09, (areas, spell.max() + 1))
    forecast = given("load", load, np.take_along_axis(levels, spell, axis=1) * (spell > 0))

    net = mpc.Network(dt=0.25, hold_neighbours=True)
    parts = [
        net.add(
            f"area{i}",
            A=[[0, 1, 0], [0, -1 / m, 1 / m], [0, -_DROOP / t, -1 / t]],
            B=[0, 0, 1 / t],
            E=[0, -1 / m, 0],
            continuous=True,
            Q=[20, 200, 1],
            R=1,
            states=["angle", "frequency", "power"],
            inputs=["valve"],
            disturbances=["load"],
        )
        for i, (m, t) in enumerate(zip(mass, tau, strict=True))
    ]
    for (i, j), k in zip(pairs.astype(int), pull, strict=True):
        for here, there in ((i, j), (j, i)):
            flow = np.outer([0, k / mass[here], 0], [1, 0, 0])
            net.couple(source=parts[there], target=parts[here], A=flow)
            net.couple(source=parts[here], target=parts[here], A=-flow)
    for area in parts:
        area.limit(valve=(-VALVE_LIMIT, VALVE_LIMIT), frequency=(-0.01, 0.01))
    net.require(sum(area["valve"] for area in parts) <= 0.025 * areas, name="reserve")

    loads = dict(zip((area.name for area in parts), forecast, strict=True))
    settings = {
        "horizon": 12,
        "forecast": {name: {"load": d} for name, d in loads.items()},
        "reference": {name: {"power": d, "valve": d} for name, d in loads.items()},
    }
    actual = {name: {"load": d + rng.normal(0, noise, steps)} for name, d in loads.items()}
    return ClosedLoop(net, settings, {"x0": {}, "steps": steps, "disturbance": actual})


def _mesh(areas: int) -> Any:
    side = math.isqrt(areas - 1) + 1
    pairs = [(i, i + 1) for i in range(areas - 1) if (i + 1) % side]
    return np.reshape(pairs + [(i, i + side) for i in range(areas - side)], (-1, 2))
