"""The few sums that cross processes, in the version for a single process."""

from typing import TypeVar

import numpy as np

from dualdecomp.arrays import Vector

Summand = TypeVar("Summand", float, Vector)


class Ranks:
    """The processes that solve one problem together. Every rank makes the same calls in order."""

    size = 1
    rank = 0

    def sum(self, part: Summand) -> Summand:
        """Add up the parts, entry by entry. Every rank gets the same bits."""
        return part

    def max(self, part: Summand) -> Summand:
        """Take the largest part, entry by entry."""
        return part

    def min(self, part: Summand) -> Summand:
        """Take the smallest part, entry by entry."""
        return -self.max(-part)

    def any(self, holds: bool | np.bool_) -> bool:
        """Tell whether something holds on at least one rank."""
        return self.max(float(holds)) > 0

    def all(self, holds: bool | np.bool_) -> bool:
        """Tell whether something holds on every rank."""
        return not self.any(not holds)


ALONE = Ranks()
