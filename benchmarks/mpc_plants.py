"""Plants for `mpc_step.py` in which most states have no weight, and limits bind."""

from itertools import pairwise

import numpy as np

from dualdecomp import mpc
from dualdecomp_models._common import ClosedLoop

STAGE = mpc.Terminal(cost="stage")


def _loop(net, settings, start, noisy, noise):
    rng = np.random.default_rng(0)
    names = list(net._subsystems)
    x0 = {name: {noisy: rng.uniform(*start)} for name in names}
    pushes = {name: {noisy: rng.normal(0, noise, 200)} for name in names}
    return ClosedLoop(net, settings | {"terminal": STAGE}, {"x0": x0, "disturbance": pushes})


def masses(size):
    """A row of masses on springs. Only their places are weighted, and the forces change slowly."""
    net, spring = mpc.Network(dt=0.2, hold_neighbours=True), [[0, 0], [0.5, 0]]
    model = {"A": [[0, 1], [-1, -0.1]], "B": [0, 1], "C": [1, 0], "continuous": True}
    parts = [net.add(f"mass{i}", **model, Q={"y0": 1}, R=0.05) for i in range(size)]
    for left, right in pairwise(parts):
        net.couple(source=left, target=right, A=spring)
        net.couple(source=right, target=left, A=spring)
    for part in parts:
        part.limit(u0=(-1, 1))
        part.limit_rate(u0=(-0.4, 0.4))
    return _loop(net, {"horizon": 25}, (-1, 1), "x0", 0.03)


def tanks(size):
    """A cascade, in which each valve empties one tank at once and fills the next a while later."""
    net = mpc.Network()
    parts = [net.add(f"tank{i}", A=1, B=-0.2, R=0.01, R_rate=0.3) for i in range(size)]
    for upper, lower in pairwise(parts):
        net.couple(source=upper, target=lower, B=0.18, delay=4)
    for part in parts:
        part.limit(u0=(-0.5, 0.5), x0=(-2, 2))
    return _loop(net, {"horizon": 25}, (-0.6, 0.6), "x0", 0.02)


def coolers(size):
    """Cold stores that buy power at a changing price through one feeder, within a soft band."""
    net, rng = mpc.Network(), np.random.default_rng(0)
    parts = [
        net.add(f"store{i}", A=rng.uniform(0.9, 0.96), B=-0.8, drift=0.4, Q=0, R=0.02)
        for i in range(size)
    ]
    for part in parts:
        part.limit(x0=(0, 3), u0=(0, 1))
        part.soften(x0=5)
    net.require(sum(part["u0"] for part in parts) <= 0.6 * size, name="feeder")
    tariff = 1 + 0.5 * np.sin(np.arange(200) * np.pi / 12)
    price = {part.name: {"u0": tariff} for part in parts}
    return _loop(net, {"horizon": 24, "price": price}, (1, 2), "x0", 0.05)
