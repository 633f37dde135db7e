"""The ring road of Necoara and Nedelcu, emptied of its queues by their guaranteed scheme.

States are queues and inputs are discharges per cycle, in thousands of vehicles above nominal.
Each junction owns the stretch of ring that arrives at it, and either an entry or an exit.
"""

import numpy as np
from numpy.typing import ArrayLike

from dualdecomp import ModelError, mpc
from dualdecomp_models._common import ClosedLoop, count, given
from dualdecomp_models._common import plot_run as plot
from dualdecomp_models._common import simulate as solve

__all__ = ["build", "plot", "solve"]


def build(
    size: int = 6,
    seed: int = 0,
    *,
    staying: ArrayLike | None = None,
    ring_queue: ArrayLike | None = None,
    entry_queue: ArrayLike | None = None,
) -> ClosedLoop:
    """Control `size` junctions. Each argument has one number for each of them.

    `staying` is the share of the traffic that stays on the ring; a junction where all of it does
    has an entry. `ring_queue` (up to 0.02) and `entry_queue` (up to 0.2) are the first queues.
    """
    rng = np.random.default_rng(seed)
    junctions = count(size, staying, ring_queue, entry_queue)
    exits = rng.permuted(np.tile([0.5, 1.0], (junctions // 2 + 1, 1)), axis=1)
    share = given("staying", staying, np.append([0.5, 1.0], exits)[:junctions])
    if share.min() < 0 or share.max() > 1 or share.min() == 1:
        raise ModelError("staying must lie between 0 and 1, and be below 1 at some exit.")
    ring = given("ring_queue", ring_queue, rng.uniform(0, 0.02, junctions))
    entry = given("entry_queue", entry_queue, rng.uniform(0.1, 0.2, junctions))

    net, parts, x0 = mpc.Network(), [], {}
    for i in range(junctions):
        roads = ["ring", "entry"] if share[i] == 1 else ["ring"]
        queues, flows = [f"{r}_queue" for r in roads], [f"{r}_flow" for r in roads]
        same = np.eye(len(roads))
        part = net.add(f"junction{i}", A=same, B=-same, Q=1, R=1, states=queues, inputs=flows)
        part.limit(**dict(zip(queues, [(-0.02, 0.02), (-0.2, 0.2)], strict=False)))
        part.limit(**dict.fromkeys(flows, (-0.06, 0.06)))
        parts.append(part)
        x0[part.name] = [ring[i], entry[i]][: len(roads)]
    for i, part in enumerate(parts):
        after = parts[(i + 1) % junctions]
        onward = np.zeros((len(after.states), len(part.inputs)))
        onward[0] = share[i]
        net.couple(source=part, target=after, B=onward)

    terminal = mpc.Terminal(cost="local", states="invariant")
    settings = {"horizon": 10, "terminal": terminal, "guaranteed": True}
    return ClosedLoop(net, settings, {"x0": x0, "steps": 20})
