"""Terminal costs xᵀPx, and gains u = Kx under which they pay for all later steps."""

import warnings
from bisect import bisect_left

import numpy as np
import scipy.sparse as sp
from scipy.linalg import solve_discrete_are, solve_discrete_lyapunov
from scipy.sparse import csr_array

from dualdecomp.errors import ModelError
from dualdecomp.linalg import block_diagonal
from dualdecomp.mpc.matrices import (
    approximate_inverse,
    assemble,
    components,
    diagonal_blocks,
    grouped,
    is_definite,
    semidefinite,
)
from dualdecomp.mpc.model import Model
from dualdecomp.runtime.arrays import Index, Vector, canonical

_STABLE = 1 - 1e-9  #: a mode this near the unit circle does not count as decaying
_SPEEDUPS = (1.0, 1.1, 1.3)  #: local designs for a plant this much less stable leave room for links
_SCALES = [2 ** (k / 4) for k in range(33)]


def linked_groups(model: Model) -> list[Index]:
    """List the states and inputs that dynamics or weights tie together."""
    return components(abs(_plant(model)) + sp.block_diag([abs(model.Q), abs(model.R)]))


def riccati_cost(model: Model, groups: list[Index]) -> csr_array | None:
    """Return the cost of LQR, or None if the weights define no LQR that stabilises."""
    blocks = []
    for states, (A, B, Q, R) in _cut(model, groups):
        if (P := _riccati(A, B, Q, R)) is None:
            _check_modes(model, states, A, B)
            return None
        blocks.append((states, states, P))
    return assemble(blocks, model.A.shape)


def local_cost(model: Model) -> csr_array | None:
    """Look for a P with one block for each subsystem that passes `falls` on the whole network."""
    parts = _cut(model, grouped(model.signals.owner[: model.nx + model.nu]))
    for speedup in _SPEEDUPS:
        blocks = []
        for states, (A, B, Q, R) in parts:
            Q = Q + np.diag(Q.diagonal() == 0) * 1e-3 * (Q.max() or 1)
            P = _riccati(speedup * A, speedup * B, Q, R)
            blocks.append((states, states, Q if P is None else P))
        P = assemble(blocks, model.A.shape)
        if falls(model, _SCALES[-1] * P):
            break
    else:
        return None
    return P * _SCALES[bisect_left(_SCALES, True, key=lambda scale: falls(model, scale * P))]


def best_gain(model: Model, P: csr_array) -> csr_array | None:
    """Return K = -(R + BᵀPB)⁻¹BᵀPA, or a sparse gain near it where that one would fill in."""
    S = canonical(model.R + model.B.T @ P @ model.B)
    fills_in = max(map(len, components(S))) ** 2 > 10_000 + 10 * S.nnz
    inverse = approximate_inverse(S) if fills_in else block_diagonal.inverse(S)
    return None if inverse is None else canonical(-inverse @ (model.B.T @ P @ model.A))


def falls(model: Model, P: csr_array, K: csr_array | None = None) -> bool:
    """Test (A+BK)ᵀP(A+BK) - P + Q + KᵀRK ⪯ 0, up to rounding. K defaults to the best gain."""
    if (K := best_gain(model, P) if K is None else K) is None:
        return False
    closed, weights = model.A + model.B @ K, model.Q.diagonal()
    fall = P - closed.T @ P @ closed - model.Q - K.T @ model.R @ K
    # Beside a huge P, the room for rounding would excuse a cost that does not fall at all.
    room = np.minimum(1e-9 * P.diagonal(), np.where(weights > 0, 1e-3 * weights, np.inf))
    rounding = sp.diags_array(room + 1e-100)
    return is_definite(canonical((fall + fall.T) / 2 + rounding))


def check_each_subsystem(model: Model) -> None:
    """Refuse a subsystem with an unstable mode that neither inputs nor neighbours act on."""
    acting = model.dynamics[:, : model.nx + model.nu]
    for states in grouped(model.signals.owner[: model.nx]):
        rows = acting[states[0] : states[-1] + 1]
        used = np.union1d(rows.indices, states)
        block, own = rows[:, used].toarray(), np.isin(used, states)
        _check_modes(model, states, block[:, own], block[:, ~own])


def _check_modes(model: Model, states: Index, A: Vector, B: Vector) -> None:
    """Apply the test of Hautus to each mode that does not decay."""
    B = B / np.maximum(np.abs(B).max(axis=0, initial=0), 1e-300)
    modes = np.linalg.eigvals(A)
    for mode in modes[np.abs(modes) >= _STABLE]:
        left, singular, _ = np.linalg.svd(np.hstack([A - mode * np.eye(len(A)), B]))
        if singular[-1] <= 1e-10 * max(singular[0], 1):
            label = model.signals.label(states[np.abs(left[:, -1]).argmax()])
            raise ModelError(
                f"The network cannot be stabilised: no input reaches a mode of size "
                f"{abs(mode):.3g} in {label}. Check A, B and the links. If that signal need not "
                'settle, declare it as a disturbance, or use Terminal(cost="stage").'
            )


def _riccati(A: Vector, B: Vector, Q: Vector, R: Vector) -> Vector | None:
    """Return the stabilising solution of the Riccati equation, if there is one."""
    try:
        with warnings.catch_warnings(action="ignore"):
            P = solve_discrete_are(A, B, Q, R) if B.size else solve_discrete_lyapunov(A.T, Q)
        K = -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
        stable = np.abs(np.linalg.eigvals(A + B @ K)).max() < _STABLE
    except ValueError:  # LinAlgError is one
        return None
    return semidefinite((P + P.T) / 2) if stable else None


def _plant(model: Model) -> csr_array:
    """Return [A B], made square by rows of zeros."""
    width = model.nx + model.nu
    return canonical(sp.vstack([model.dynamics[:, :width], csr_array((model.nu, width))]))


def _cut(model: Model, groups: list[Index]) -> list[tuple[Index, tuple[Vector, ...]]]:
    """Return the states of each group that has some, with its dense A, B, Q and R."""
    plants = diagonal_blocks(_plant(model), groups)
    weights = diagonal_blocks(canonical(sp.block_diag([model.Q, model.R])), groups)
    return [
        (group[:k], (plant[:k, :k], plant[:k, k:], weight[:k, :k], weight[k:, k:]))
        for group, plant, weight in zip(groups, plants, weights, strict=True)
        if (k := np.count_nonzero(group < model.nx))
    ]
