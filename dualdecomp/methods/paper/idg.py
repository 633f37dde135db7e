"""The inexact dual gradient method, Algorithm IDG of Necoara and Nedelcu."""

from typing import NamedTuple

from dualdecomp.methods.paper.inexact_dual import InexactDual
from dualdecomp.runtime.arrays import Vector


class State(NamedTuple):
    k: int  #: steps taken
    lam: Vector  #: λᵏ, where the next gradient is taken
    S: float  #: Σ αʲ over j < k
    u_hat: Vector  #: Σ αʲ ūʲ / S
    lam_hat: Vector  #: Σ αʲ λʲ⁺¹ / S


def start(u: Vector, lam: Vector) -> State:
    """Start from λ⁰ = `lam`. The point `u` only stands in for the average until the first step."""
    return State(0, lam, 0.0, u, lam)


def step(dual: InexactDual, state: State, alpha: float) -> State:
    """Take one step of length α. The bounds hold for α ≤ 1/(2L)."""
    k, lam, S, u_hat, lam_hat = state
    u_bar, grad = dual.solve_inner(lam)  # line 1
    lam = dual.project(lam + alpha * grad)  # line 2
    S += alpha
    weight = alpha / S
    u_hat = u_hat + weight * (u_bar - u_hat)
    return State(k + 1, lam, S, u_hat, lam_hat + weight * (lam - lam_hat))
