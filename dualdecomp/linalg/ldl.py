"""LDLᵀ without pivoting, for matrices whose pivots have known signs."""

import numpy as np

from dualdecomp.arrays import Csr, Mask, Vector
from dualdecomp.linalg import leaves, panels
from dualdecomp.linalg.analysis import Analysis
from dualdecomp.linalg.layout import Layout
from dualdecomp.ranks import ALONE, Ranks


class Ldl:
    """The factor of one matrix after another, all of the analysed pattern.

    A pivot that has the wrong sign, or is lost to rounding, is replaced and reported; those of the
    leaves are taken as they are. Across ranks the entries are summed, while the diagonal and the
    right sides at shared nodes are the same on each. Call it under `serial_blas`.
    """

    def __init__(
        self, analysis: Analysis, layout: Layout, sign: Vector, ranks: Ranks = ALONE
    ) -> None:
        self._graph, self._layout, self._ranks = analysis.graph, layout, ranks
        self._order, self._leaves = analysis.order.astype(np.intp), analysis.leaves.view(np.uint32)
        self._shared, self._supernodes = analysis.shared, analysis.height.size
        #: Nodes at which the first rank alone adds what all ranks know.
        self._repeated = self._order[self._order.size - (self._shared if ranks.rank else 0) :]
        self._batched = layout.batched.nonzero()[0].astype(np.uint32)
        n, strip = self._order.size, panels.STRIP * int(analysis.height.max(initial=0))
        values, repaired = np.empty(layout.column_start[-1]), np.zeros(n, np.bool_)
        self._numbers = panels.Numbers(
            values, sign[self._order], np.empty(n), repaired, np.empty(strip), np.empty(strip)
        )
        self._diagonal, self._mass = np.empty(sign.size), np.zeros(sign.size)

    def factorise(self, entries: Vector, diagonal: Vector) -> None:
        """Factorise the matrix with these entries in its pattern, plus a diagonal.

        The entries must stay as they are for as long as the factor is used.
        """
        layout, numbers, tail = self._layout, self._numbers, max(self._supernodes - 1, 0)
        self._matrix = Csr(*self._graph, entries)
        self._diagonal[:] = diagonal
        self._diagonal[self._repeated] = self._mass[self._order] = 0.0
        numbers.values.fill(0.0)
        if self._leaves.size:
            leaves.eliminate(
                self._matrix, self._leaves, layout.pairs, self._diagonal, self._mass, numbers.values
            )
        numbers.mass[:] = self._mass[self._order]
        panels.assemble(layout, numbers, entries, self._diagonal[self._order])
        panels.eliminate(layout, numbers, 0, tail)
        if self._batched.size:
            panels.update_tail(layout, numbers, self._batched)
        if self._shared:
            for part in numbers.values[-(self._shared**2) :], numbers.mass[-self._shared :]:
                part[:] = self._ranks.sum(part)
        panels.eliminate(layout, numbers, tail, self._supernodes)

    def repaired(self) -> Mask:
        """Tell which pivots the last factorisation replaced."""
        repaired = np.zeros(self._graph.nodes, np.bool_)
        repaired[self._order] = self._numbers.repaired
        return repaired

    def solve(self, right: Vector) -> Vector:
        layout, values, room = self._layout, self._numbers.values, self._numbers.product
        x, local = right.copy(), self._supernodes - bool(self._shared)
        x[self._repeated] = 0.0
        if self._leaves.size:
            leaves.forward(self._matrix, self._leaves, self._diagonal, x)
        core = x[self._order]
        panels.forward(layout, values, core, room, 0, local)
        if self._shared:
            core[-self._shared :] = self._ranks.sum(core[-self._shared :])
            panels.forward(layout, values, core, room, local, self._supernodes)
        panels.backward(layout, values, core, room)
        x[self._order] = core
        if self._leaves.size:
            leaves.backward(self._matrix, self._leaves, self._diagonal, x)
        return x
