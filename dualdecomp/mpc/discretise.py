"""Zero-order hold for the continuous-time part of a network."""

from typing import Any

import numpy as np
from scipy.linalg import expm

from dualdecomp.errors import ModelError
from dualdecomp.linalg.block_diagonal import DENSE_LIMIT
from dualdecomp.mpc.entries import Entries, joined
from dualdecomp.mpc.matrices import component_labels, grouped
from dualdecomp.mpc.signals import Signals
from dualdecomp.runtime.arrays import Mask, Vector


def discretise(
    motion: Entries, continuous: Mask, signals: Signals, dt: float, hold_neighbours: bool
) -> Entries:
    """Replace the rows of the `continuous` signals, which give rates, by their effect over `dt`.

    With dx/dt = Mx + w and w held, x⁺ = x + Ψ(Mx + w), where Ψ = ∫ exp(Ms) ds over [0, dt].
    M links the states that move together; all other signals belong to w.
    """
    if not continuous.any():
        return motion
    rates, size = motion.where(continuous[motion.rows]), len(signals.shown)
    moving = rates.where(continuous[rates.columns])
    if hold_neighbours:
        moving = moving.where(signals.owner[moving.rows] == signals.owner[moving.columns])
    label = component_labels(moving, size)
    groups, order = grouped(label), label[rates.rows].argsort(kind="stable")
    if (largest := max(groups, key=len)).size > DENSE_LIMIT:
        raise ModelError(
            f"Exact discretisation would tie {signals.label(largest[0])} to {largest.size - 1} "
            "other states. Use Network(dt, hold_neighbours=True), or give discrete-time matrices."
        )
    edges, blocks = label[rates.rows[order]].searchsorted(np.arange(len(groups) + 1)), []
    for number, group in enumerate(groups):
        if continuous[group[0]]:
            own = rates.where(order[edges[number] : edges[number + 1]])
            used = np.union1d(own.columns, group)
            block = np.zeros((len(own.values), group.size, used.size))
            at: Any = slice(None), group.searchsorted(own.rows), used.searchsorted(own.columns)
            np.add.at(block, at, own.values)
            inside = used.searchsorted(group)
            integral = _integral(block[:, :, inside], dt)
            if not np.isfinite(integral).all():
                state = signals.label(group[0])
                raise ModelError(f"{state} overflows within one step. Shorten dt.")
            block = integral @ block
            block[:, np.arange(group.size), inside] += 1
            blocks.append((group, used, block))
    return joined([motion.where(~continuous[motion.rows]), Entries.of_blocks(blocks)])


def _integral(M: Vector, dt: float) -> Vector:
    steps, k, _ = M.shape
    joint = np.zeros((steps, 2 * k, 2 * k))
    joint[:, :k, :k], joint[:, :k, k:] = dt * M, dt * np.eye(k)
    # Where no path leads from one state to another, rounding must not make one.
    reaches = np.eye(k) + M.any(axis=0)
    for _ in range(k.bit_length()):
        reaches = np.sign(reaches @ reaches)
    with np.errstate(over="ignore", invalid="ignore"):
        integral: Vector = expm(joint)[:, :k, k:] * reaches
    return integral
