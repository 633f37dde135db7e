"""A network, frozen and stacked into sparse matrices for one time step."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csr_array

from dualdecomp.errors import ModelError
from dualdecomp.mpc.discretise import discretise
from dualdecomp.mpc.expression import sides
from dualdecomp.mpc.matrices import assemble
from dualdecomp.mpc.network import Network, Subsystem
from dualdecomp.mpc.signals import Signals
from dualdecomp.runtime.arrays import Mask, Vector, canonical


class Quantities(NamedTuple):
    """All that can have limits: each state and input, the limited rates, the requirements' rows.

    With z = (x, u), quantity k is `(rows z + earlier z⁻ + offset)[k]`, where z⁻ is one step older.
    """

    labels: list[str]
    rows: csr_array
    earlier: csr_array
    offset: Vector
    lower: Vector
    upper: Vector
    soft: Vector  #: the penalty on passing a limit, or 0 if it is hard
    has_input: Mask  #: these are limited at steps 0 to N-1, and the others at steps 1 to N
    rates: dict[int, int]  #: from an input's position to that of its rate
    requirements: dict[str, tuple[range, str]]  #: the positions and the sense of each


class Model:
    """x⁺ = Ax + Bu + Ed, with its weights and limits. Later changes to the network leave it be."""

    def __init__(self, network: Network) -> None:
        if not isinstance(network, Network):
            raise ModelError(f"Expected an mpc.Network, not {type(network).__name__}.")
        parts = list(network._subsystems.values())
        self.dt = network.dt
        self.signals = signals = Signals(parts)
        self.nx, self.nu = nx, nu = len(signals.states), len(signals.inputs)
        if not nu:
            raise ModelError("The network has no inputs. Add a subsystem that has a B.")
        self.dynamics = _dynamics(network, parts, signals)  #: [A B E]
        self.A = canonical(self.dynamics[:, :nx])
        self.B = canonical(self.dynamics[:, nx : nx + nu])
        self.E = canonical(self.dynamics[:, nx + nu :])
        self.Q, self.R, self.R_rate = (
            canonical(sp.block_diag([part._weights[key] for part in parts]))
            for key in ("Q", "R", "R_rate")
        )
        self.quantities = _quantities(network, parts, signals)


def _dynamics(network: Network, parts: list[Subsystem], signals: Signals) -> csr_array:
    at = {part.name: list(signals.index[part.name].values()) for part in parts}
    blocks = (
        (at[target.name][: len(target.states)], at[source], block)
        for target in parts
        for source, block in target._driven_by.items()
    )
    nx = len(signals.states)
    stacked = assemble(blocks, (nx, len(signals.names)))
    continuous = np.array([part._continuous for part in parts])[signals.owner[:nx]]
    return discretise(stacked, continuous, signals, network.dt, network._hold_neighbours)


def _quantities(network: Network, parts: list[Subsystem], signals: Signals) -> Quantities:
    width, one = len(signals.planned), np.ones((1, 1))
    labels = [signals.label(k) for k in signals.planned]
    table = [(-np.inf, np.inf, 0.0, 0.0)] * width  # lower, upper, offset, penalty
    blocks: list[tuple[object, object, Vector]] = []
    rates, requirements = {}, {}
    for part in parts:
        own = signals.index[part.name]
        for signal, limits in part._limits.items():
            table[own[signal]] = (*limits, 0.0, 0.0)
        for signal, penalty in part._soft.items():
            table[own[signal]] = (*table[own[signal]][:3], penalty)
        for signal, limits in part._rate_limits.items():
            rates[own[signal]] = len(labels)
            blocks.append(([len(labels)], [own[signal]], one))
            labels.append(f"rate of {part.name}.{signal}")
            table.append((*limits, 0.0, 0.0))
    rate_blocks = list(blocks)
    for name, (comparison, penalty) in network._requirements.items():
        expression, size = comparison.expression, comparison.limit.size
        at = range(len(labels), len(labels) + size)
        requirements[name] = at, comparison.sense
        for part, coefficients in expression._terms.items():
            blocks.append((at, list(signals.of(part.name, signals.planned).values()), coefficients))
        labels += [name] if size == 1 else [f"{name}[{k}]" for k in range(size)]
        lower, upper = sides(comparison.sense, comparison.limit)
        table += zip(lower, upper, expression._offset, [penalty] * size, strict=True)

    shape = len(labels), width
    rows = canonical(sp.eye_array(*shape) + assemble(blocks, shape))
    lower, upper, offset, soft = np.array(table).T.copy()
    has_input = np.diff(rows[:, signals.inputs.start :].indptr) > 0
    earlier = -assemble(rate_blocks, shape)
    return Quantities(
        labels, rows, earlier, offset, lower, upper, soft, has_input, rates, requirements
    )
