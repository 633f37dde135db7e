"""The dual function d(λ) = min F(u) + λᵀh(u) over the box, as IDG and IDFG see it."""

from typing import NamedTuple, Protocol

from dualdecomp.arrays import Vector, dot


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


def relative_error(cost: float, lam: Vector, h: Vector, violation: Vector, size: Vector) -> float:
    """Estimate a pair's error from its violation and complementarity, given the rows' sizes."""
    priced = (abs(dot(lam, h)) + dot(abs(lam), violation)) / max(abs(cost), 1e-300)
    return max(priced, float(violation.max(initial=0) / size.max(initial=1e-300)))
