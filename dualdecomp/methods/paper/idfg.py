"""The inexact dual fast gradient method, Algorithm IDFG of Necoara and Nedelcu."""

from typing import NamedTuple

from dualdecomp.methods.paper.inexact_dual import InexactDual
from dualdecomp.runtime.arrays import Vector


class State(NamedTuple):
    k: int  #: steps taken
    lam: Vector  #: λᵏ, where the next gradient is taken
    ascent: Vector  #: λ⁰ + α Σ (s+1)/2 ∇d(λˢ) over s < k
    u_hat: Vector  #: Σ 2(s+1) ūˢ / (k(k+1)) over s < k
    lam_hat: Vector  #: where the last gradient step ended


def start(u: Vector, lam: Vector) -> State:
    """Start from λ⁰ = `lam`. The point `u` only stands in for the average until the first step."""
    return State(0, lam, lam, u, lam)


def step(dual: InexactDual, state: State, alpha: float | Vector) -> State:
    """Take one step. The paper's α is 1/(2L), the same at every step; a vector rescales rows."""
    k, lam, ascent, u_hat, _ = state
    u_bar, grad = dual.solve_inner(lam)  # line 1
    lam_hat = dual.project(lam + alpha * grad)  # line 2
    ascent = ascent + alpha * (k + 1) / 2 * grad
    lam = (k + 1) / (k + 3) * lam_hat + 2 / (k + 3) * dual.project(ascent)  # line 3
    return State(k + 1, lam, ascent, u_hat + 2 / (k + 2) * (u_bar - u_hat), lam_hat)
