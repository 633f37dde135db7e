"""The dual function d(λ) = min F(u) + λᵀh(u) over the box, as IDG and IDFG see it."""

from typing import NamedTuple, Protocol

import numpy as np

from dualdecomp.runtime.arrays import Vector, dot


class Inner(NamedTuple):
    u_bar: Vector  #: in the box, with a Lagrangian at most eps_in / 3 above d(λ)
    grad: Vector  #: h(ū), the inexact gradient of d


class InexactDual(Protocol):
    """A method cannot tell whether a closed form, PCD or the user's own functions answered."""

    def solve_inner(self, lam: Vector) -> Inner:
        """Minimise the Lagrangian at `lam`. The arrays that come back are never written to."""

    def project(self, lam: Vector) -> Vector:
        """Return [λ]₊, the nearest admissible multipliers. Those of equalities are free."""


class Paused(Exception):
    """An inner solve has used its share of work. Repeating the step takes it up where it was."""


class Gauge:
    """Estimates a pair's relative error, to tell when a certificate is worth its cost.

    An estimate that stayed too high would keep a solve from ending, so sizes that vanish at the
    optimum are held up by the largest ones seen.
    """

    def __init__(self) -> None:
        self._reach: Vector | float = 0.0

    def lengths(self, u: Vector) -> Vector:
        """Return the size of each column, from which the caller works out those of the rows."""
        self._reach = np.maximum(self._reach, 0.1 * abs(u) + 0.01 * abs(u).sum() / max(u.size, 1))
        lengths: Vector = np.maximum(self._reach, abs(u))
        return lengths

    def error(self, cost: float, gap: float, lam: Vector, violation: Vector, size: Vector) -> float:
        """Here `gap` is the cost less the Lagrangian at the last inner solution."""
        stake = max(abs(cost), 0.1 * dot(abs(lam), size), 1e-300)
        in_cost = (abs(gap) + dot(abs(lam), violation)) / stake
        return max(in_cost, float((violation / (size + 1e-300)).max(initial=0)))
