"""All of a network that can have limits."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from dualdecomp.mpc.entries import Entries, joined
from dualdecomp.mpc.expression import sides
from dualdecomp.mpc.network import Network
from dualdecomp.mpc.signals import Signals
from dualdecomp.runtime.arrays import Mask, Vector


class Quantities(NamedTuple):
    """Each state, input and output, then the limited rates, and then the requirements' rows.

    With z = (x, u, y), quantity k is `(rows z + earlier z⁻ + offset)[k]`; z⁻ is one step older.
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


def quantities_of(network: Network, signals: Signals) -> Quantities:
    """`has_input` is left to the model, since it depends on the outputs' matrices."""
    width = len(signals.tracked)
    labels = [signals.label(k) for k in signals.tracked]
    table = [(-np.inf, np.inf, 0.0, 0.0)] * width  # lower, upper, offset, penalty
    blocks, rates, requirements = [], {}, {}
    for part in network._subsystems.values():
        own = signals.index[part.name]
        for signal, limits in part._limits.items():
            table[own[signal]] = (*limits, 0.0, 0.0)
        for signal, penalty in part._soft.items():
            table[own[signal]] = (*table[own[signal]][:3], penalty)
        for signal, limits in part._rate_limits.items():
            rates[own[signal]] = len(labels)
            labels.append(f"rate of {part.name}.{signal}")
            table.append((*limits, 0.0, 0.0))
    for name, (comparison, penalty) in network._requirements.items():
        expression, size = comparison.expression, comparison.limit.size
        at = range(len(labels), len(labels) + size)
        requirements[name] = at, comparison.sense
        for part, coefficients in expression._terms.items():
            blocks.append((at, list(signals.of(part.name, signals.tracked).values()), coefficients))
        labels += [name] if size == 1 else [f"{name}[{k}]" for k in range(size)]
        lower, upper = sides(comparison.sense, comparison.limit)
        table += zip(lower, upper, expression._offset, [penalty] * size, strict=True)

    shape, rated = (len(labels), width), Entries.of(list(rates.values()), list(rates))
    rows = joined([Entries.of(range(width), range(width)), rated, Entries.of_blocks(blocks)])
    lower, upper, offset, soft = np.array(table).T.copy()
    matrices = rows.matrix(*shape), rated.scaled(-1).matrix(*shape)
    has_input = np.zeros(len(labels), np.bool_)
    return Quantities(labels, *matrices, offset, lower, upper, soft, has_input, rates, requirements)
