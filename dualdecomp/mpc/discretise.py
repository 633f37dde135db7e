"""Zero-order hold for the continuous-time part of a network."""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import expm
from scipy.sparse import csr_array

from dualdecomp.errors import ModelError
from dualdecomp.linalg.block_diagonal import DENSE_LIMIT, within
from dualdecomp.mpc.matrices import assemble, components, diagonal_blocks
from dualdecomp.mpc.signals import Signals
from dualdecomp.runtime.arrays import Mask, canonical


def discretise(
    dynamics: csr_array, continuous: Mask, signals: Signals, dt: float, hold_neighbours: bool
) -> csr_array:
    """Replace the `continuous` rows of [A B E], which give rates, by their effect over `dt`.

    With dx/dt = Mx + w and w held, x⁺ = x + Ψ(Mx + w), where Ψ = ∫ exp(Ms) ds over [0, dt].
    M links the states that move together; all other signals belong to w.
    """
    if not continuous.any():
        return dynamics
    size = continuous.size
    moves = sp.diags_array(continuous.astype(float))
    M = canonical(moves @ dynamics[:, :size] @ moves)
    if hold_neighbours:
        M = within(M, signals.owner[:size])
    groups = components(M)
    if (largest := max(groups, key=len)).size > DENSE_LIMIT:
        raise ModelError(
            f"Exact discretisation would tie {signals.label(largest[0])} to {largest.size - 1} "
            "other states. Use Network(dt, hold_neighbours=True), or give discrete-time matrices."
        )
    integrals = []
    for group, block in zip(groups, diagonal_blocks(M, groups), strict=True):
        k = group.size
        joint = np.zeros((2 * k, 2 * k))
        joint[:k] = dt * np.hstack([block, np.eye(k)])
        with np.errstate(over="ignore", invalid="ignore"):
            integral = expm(joint)[:k, k:] if continuous[group[0]] else np.eye(k)
        if not np.isfinite(integral).all():
            raise ModelError(f"{signals.label(group[0])} overflows within one step. Shorten dt.")
        # Where no path leads from one state to another, rounding must not make one.
        reaches = np.isfinite(sp.csgraph.shortest_path(block != 0, unweighted=True))
        integrals.append(integral * reaches)
    Psi = assemble(zip(groups, groups, integrals, strict=True), (size, size))
    return canonical(moves @ sp.eye_array(*dynamics.shape) + Psi @ dynamics)
