"""Terminal costs xᵀPx, and gains u = Kx under which they pay for all later steps."""

import math
from bisect import bisect_left

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csr_array

from dualdecomp.errors import ModelError
from dualdecomp.linalg import block_diagonal
from dualdecomp.mpc.entries import Entries, joined
from dualdecomp.mpc.matrices import (
    approximate_inverse,
    assemble,
    component_labels,
    diagonal_blocks,
    grouped,
    hidden_mode,
    is_definite,
)
from dualdecomp.mpc.model import Model
from dualdecomp.mpc.riccati import riccati
from dualdecomp.runtime.arrays import Index, Vector, canonical

_SPEEDUPS = (1.0, 1.1, 1.3)  #: local designs for a plant this much less stable leave room for links
_SCALES = [2 ** (k / 4) for k in range(33)]
_TIME_CONSTANTS = 14  #: of the slowest subsystem, after which the cost of a tail has settled
_LONGEST_TAIL, _TAIL_COLUMNS = 200, 120_000


def linked_groups(model: Model) -> list[Index]:
    """List the states and inputs that dynamics or weights tie together."""
    return grouped(component_labels(joined([model.plant, model.stage_cost]), model.nx + model.nu))


def riccati_cost(model: Model, groups: list[Index]) -> csr_array | None:
    """Return the cost of LQR, or None if the weights define no LQR that stabilises."""
    blocks = []
    for states, (A, B, Q, R, S) in _cut(model, groups):
        if (P := riccati(A, B, Q, R, S)[0]) is None:
            _check_modes(model, states, A, B)
            return None
        blocks.append((states, states, P))
    return assemble(blocks, (model.nx, model.nx))


def local_cost(model: Model) -> csr_array | None:
    """Look for a P with one block for each subsystem that passes `falls` on the whole network."""
    for speedup in _SPEEDUPS:
        P = own_costs(model, speedup)[0]
        if falls(model, _SCALES[-1] * P):
            break
    else:
        return None
    return P * _SCALES[bisect_left(_SCALES, True, key=lambda scale: falls(model, scale * P))]


def own_costs(model: Model, speedup: float = 1.0) -> tuple[csr_array, int]:
    """Return each subsystem's Riccati cost without its links, and the steps until all rest."""
    blocks, slowest = [], 0.0
    for states, (A, B, Q, R, S) in _cut(model, grouped(model.signals.owner[model.signals.planned])):
        Q = Q + np.diag(Q.diagonal() == 0) * 1e-3 * (Q.max() or 1)
        P, decay = riccati(speedup * A, speedup * B, Q, R, S)
        blocks.append((states, states, Q if P is None else P))
        slowest = max(slowest, decay)
    affordable = min(_LONGEST_TAIL, _TAIL_COLUMNS // (model.nx + model.nu))
    steps = min(math.ceil(_TIME_CONSTANTS / (1 - slowest)), affordable)
    return assemble(blocks, (model.nx, model.nx)), steps


def best_gain(model: Model, P: csr_array) -> csr_array | None:
    """Return K = -(R + BᵀPB)⁻¹(BᵀPA + Sᵀ), or a sparse gain near it if that would fill in."""
    S = canonical(model.R + model.B.T @ P @ model.B)
    largest = np.bincount(component_labels(Entries.of_matrix(S), model.nu)).max()
    fills_in = largest**2 > 10_000 + 10 * S.nnz
    inverse = approximate_inverse(S) if fills_in else block_diagonal.inverse(S)
    return None if inverse is None else canonical(-inverse @ (model.B.T @ P @ model.A + model.S.T))


def falls(model: Model, P: csr_array, K: csr_array | None = None) -> bool:
    """Test (A+BK)ᵀP(A+BK) - P + Q + KᵀRK + 2SK ⪯ 0 up to rounding, at K or the best gain."""
    if (K := best_gain(model, P) if K is None else K) is None:
        return False
    closed, weights = model.A + model.B @ K, model.Q.diagonal()
    fall = P - closed.T @ P @ closed - model.Q - K.T @ model.R @ K - 2 * model.S @ K
    # Beside a huge P, the room for rounding would excuse a cost that does not fall at all.
    room = np.minimum(1e-9 * P.diagonal(), np.where(weights > 0, 1e-3 * weights, np.inf))
    rounding = sp.diags_array(room + 1e-100)
    return is_definite(canonical((fall + fall.T) / 2 + rounding))


def check_each_subsystem(model: Model) -> None:
    """Refuse a subsystem with an unstable mode that neither inputs nor neighbours act on."""
    plant, owner = model.plant, model.signals.owner
    order = owner[plant.rows].argsort(kind="stable")
    edges = owner[plant.rows[order]].searchsorted(np.arange(len(model.signals.index) + 1))
    for number, states in enumerate(grouped(owner[: model.nx])):
        rows, columns, values = plant.where(order[edges[number] : edges[number + 1]])
        used = np.union1d(columns, states)
        block, own = np.zeros((states.size, used.size)), np.isin(used, states)
        np.add.at(block, (states.searchsorted(rows), used.searchsorted(columns)), values[0])
        _check_modes(model, states, block[:, own], block[:, ~own])


def unweighted_mode(model: Model) -> int | None:
    """Return a state that may stay away from its target at no cost, or that cannot be tested."""
    shown = len(model.signals.shown)
    if is_definite(model.Q[:shown, :shown]):  # registers only repeat signals that have a weight
        return None
    groups = linked_groups(model)
    if max(map(len, groups)) > block_diagonal.DENSE_LIMIT:
        return int(model.Q.diagonal()[:shown].argmin())
    for states, (A, _, Q, _, _) in _cut(model, groups):
        if found := hidden_mode(A, Q):
            return int(states[np.abs(found[1]).argmax()])
    return None


def _check_modes(model: Model, states: Index, A: Vector, B: Vector) -> None:
    if found := hidden_mode(A.T, B.T):
        label = model.signals.label(states[np.abs(found[1]).argmax()])
        raise ModelError(
            f"The network cannot be stabilised: no input reaches a mode of size "
            f"{found[0]:.3g} in {label}. Check A, B and the links. If that signal need not "
            'settle, declare it as a disturbance, or use Terminal(cost="stage").'
        )


def _cut(model: Model, groups: list[Index]) -> list[tuple[Index, tuple[Vector, ...]]]:
    """Return the states of each group that has some, with its dense A, B, Q, R and S."""
    plants, costs = (diagonal_blocks(matrix, groups) for matrix in (model.plant, model.stage_cost))
    return [
        (group[:k], (plant[:k, :k], plant[:k, k:], cost[:k, :k], cost[k:, k:], cost[:k, k:]))
        for group, plant, cost in zip(groups, plants, costs, strict=True)
        if (k := np.count_nonzero(group < model.nx))
    ]
