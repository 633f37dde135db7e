"""What the driver needs from a method."""

from typing import Protocol

from dualdecomp.form import Point


class Method(Protocol):
    """An iteration on a presolved form. It never prints, reads the clock or declares success."""

    name: str  #: the key under which its steps are counted
    error: float  #: a cheap estimate of the relative error, which tells when to certify
    stalled: bool  #: further steps will not help

    def advance(self, steps: int, target: float) -> int:
        """Take at least one step and at most `steps`, and return how many were taken.

        It returns early once `error` is at most `target`, and soon enough to answer Ctrl-C.
        """

    def point(self) -> Point:
        """Return the current answer, finite and inside the box, even before the first step."""

    def dual_point(self) -> Point | None:
        """Return multipliers with a near minimiser of their Lagrangian, if `point` is not that."""
