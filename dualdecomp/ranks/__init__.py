"""The few sums that cross processes, in the version for a single process."""

from typing import Any, TypeVar

import numpy as np

from dualdecomp.runtime.arrays import Mask, Vector

Summand = TypeVar("Summand", float, Vector)


class Ranks:
    """The processes that solve one problem together. Every rank makes the same calls in order."""

    size = 1
    rank = 0
    on_machine = 1  #: how many of them share this one's cores and memory

    def sum(self, part: Summand) -> Summand:
        """Add up the parts, entry by entry. Every rank gets the same bits."""
        return part

    def max(self, part: Summand) -> Summand:
        """Take the largest part, entry by entry."""
        return part

    def min(self, part: Summand) -> Summand:
        """Take the smallest part, entry by entry."""
        return -self.max(-part)

    @property
    def owns_shared(self) -> bool | Mask:
        """Which shared rows this rank counts, so that each counts once in a sum over all rows."""
        return self.rank == 0

    def sum_shared(self, part: Vector) -> Vector:
        """Like `sum`, where the last axis runs over the shared rows. Neighbours may do it alone."""
        return self.sum(part)

    def max_shared(self, part: Vector) -> Vector:
        """The same for `max`."""
        return self.max(part)

    def first(self, value: Any) -> Any:
        """Return rank 0's value, which must be made of lists, numbers and text."""
        return value

    def any(self, holds: bool | np.bool_) -> bool:
        """Tell whether something holds on at least one rank."""
        return self.max(float(holds)) > 0

    def all(self, holds: bool | np.bool_) -> bool:
        """Tell whether something holds on every rank."""
        return not self.any(not holds)


ALONE = Ranks()
