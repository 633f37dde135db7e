"""LDLᵀ without pivoting, for matrices whose pivots have known signs."""

import numpy as np

from dualdecomp.arrays import Mask, Vector
from dualdecomp.linalg import panels
from dualdecomp.linalg.analysis import Analysis, inverse
from dualdecomp.linalg.layout import Layout
from dualdecomp.ranks import ALONE, Ranks


class Ldl:
    """The factor of one matrix after another, all of the analysed pattern.

    A pivot that has the wrong sign, or is lost to rounding, is replaced and reported. Across ranks
    the entries are summed, while the diagonal and right sides at shared nodes are the same on each.
    Call it under `serial_blas`.
    """

    def __init__(
        self, analysis: Analysis, layout: Layout, sign: Vector, ranks: Ranks = ALONE
    ) -> None:
        self._layout, self._ranks, self._shared = layout, ranks, analysis.shared
        self._order, self._position = analysis.order, inverse(analysis.order)
        self._supernodes = analysis.height.size
        self._batched = layout.batched.nonzero()[0].astype(np.uint32)
        n, strip = sign.size, panels.STRIP * int(analysis.height.max(initial=0))
        values, repaired = np.empty(layout.column_start[-1]), np.zeros(n, np.bool_)
        self._numbers = panels.Numbers(
            values, sign[self._order], np.empty(n), repaired, np.empty(strip), np.empty(strip)
        )

    def factorise(self, entries: Vector, diagonal: Vector) -> None:
        """Factorise the matrix with these entries in its pattern, plus a diagonal."""
        layout, numbers, tail = self._layout, self._numbers, max(self._supernodes - 1, 0)
        if self._shared and self._ranks.rank:
            diagonal = diagonal.copy()
            diagonal[self._order[-self._shared :]] = 0.0
        numbers.values.fill(0.0)
        panels.assemble(layout, numbers, self._order.view(np.uint32), entries, diagonal)
        panels.eliminate(layout, numbers, 0, tail)
        if self._batched.size:
            panels.update_tail(layout, numbers, self._batched)
        if self._shared:
            for part in numbers.values[-(self._shared**2) :], numbers.mass[-self._shared :]:
                part[:] = self._ranks.sum(part)
        panels.eliminate(layout, numbers, tail, self._supernodes)

    def repaired(self) -> Mask:
        """Tell which pivots the last factorisation replaced."""
        return self._numbers.repaired[self._position]

    def solve(self, right: Vector) -> Vector:
        layout, values, room = self._layout, self._numbers.values, self._numbers.product
        x, local = right.take(self._order), self._supernodes - bool(self._shared)
        if self._shared and self._ranks.rank:
            x[-self._shared :] = 0.0
        panels.forward(layout, values, x, room, 0, local)
        if self._shared:
            x[-self._shared :] = self._ranks.sum(x[-self._shared :])
            panels.forward(layout, values, x, room, local, self._supernodes)
        panels.backward(layout, values, x, room)
        return x.take(self._position)
