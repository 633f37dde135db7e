"""LDLᵀ without pivoting, for matrices whose pivots have known signs."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dualdecomp.arrays import Csr, Mask, Unsigned, Vector
from dualdecomp.linalg import leaves, panels
from dualdecomp.linalg.analysis import Analysis
from dualdecomp.linalg.layout import Layout
from dualdecomp.linalg.panels import Numbers, Span
from dualdecomp.ranks import ALONE, Ranks
from dualdecomp.sparse import pick, put
from dualdecomp.threads import run_beside, run_parts, run_slices
from dualdecomp.vectors import copied


class _Part(NamedTuple):
    """A branch or the top, with all that one thread needs for it."""

    span: Span
    entries: slice  #: its own, among the layout's
    batched: Unsigned
    numbers: Numbers  #: with room of its own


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
        self._order, self._leaves = analysis.order, analysis.leaves.view(np.uint32)
        self._shared, n = analysis.shared, analysis.order.size
        #: Nodes at which the first rank alone adds what all ranks know.
        self._repeated = self._order[n - (self._shared if ranks.rank else 0) :]
        self._diagonal, self._mass = np.empty(sign.size), np.zeros(sign.size)

        edges, end = analysis.branches.tolist(), analysis.height.size
        top, size = int(layout.first[edges[-1]]), int(layout.column_start[-1])
        copies = len(edges) - 1
        #: Where the top lies among the values and among the nodes. The branches' copies follow it.
        self._top_values, self._top_nodes = range(layout.column_start[top], size), range(top, n)
        values = np.empty(size + copies * len(self._top_values))
        mass = np.empty(n + copies * len(self._top_nodes))
        shared = values, sign[self._order], mass, np.zeros(n, np.bool_)
        strip = panels.STRIP * int(analysis.height.max(initial=0))

        def part(begin: int, end: int, copy: int) -> _Part:
            span = Span(begin, end, top, copy * len(self._top_values), copy * len(self._top_nodes))
            own = layout.target.searchsorted(layout.column_start[layout.first[[begin, end]]])
            batched = (begin + layout.batched[begin:end].nonzero()[0]).astype(np.uint32)
            numbers = Numbers(*shared, np.empty(strip), np.empty(strip))
            return _Part(span, slice(*own.tolist()), batched, numbers)

        self._branches = [part(*ends, copy) for copy, ends in enumerate(pairwise(edges), 1)]
        self._top = part(edges[-1], end, 0)
        tail = max(end - 1, 0)
        self._body = self._top.span._replace(end=tail)
        self._tail = self._top.span._replace(begin=tail)

    def factorise(self, entries: Vector, diagonal: Vector) -> None:
        """Factorise the matrix with these entries in its pattern, plus a diagonal.

        The entries must stay as they are for as long as the factor is used.
        """
        layout, numbers, n = self._layout, self._top.numbers, self._order.size
        self._matrix = Csr(*self._graph, entries)
        self._diagonal[:] = diagonal
        self._diagonal[self._repeated] = self._mass[:] = numbers.mass[n:] = 0.0
        run_slices(np.ndarray.fill, numbers.values, 0.0)
        if self._leaves.size:
            leaves.eliminate(
                self._matrix, self._leaves, layout.pairs, self._diagonal, self._mass, numbers.values
            )
        pick(self._mass, self._order, out=numbers.mass[:n])
        core_diagonal = pick(self._diagonal, self._order)

        def eliminate(part: _Part, span: Span) -> None:
            panels.eliminate(layout, part.numbers, span)
            if part.batched.size:
                panels.update_tail(layout, part.numbers, span, part.batched)

        def assemble(part: _Part) -> None:
            panels.assemble(layout, part.numbers, part.span, part.entries, entries, core_diagonal)

        def factorise_branch(part: _Part) -> None:
            assemble(part)
            eliminate(part, part.span)

        self._on_branches(factorise_branch)
        assemble(self._top)
        self._add_copies(numbers.values, self._top_values)
        self._add_copies(numbers.mass, self._top_nodes)
        eliminate(self._top, self._body)
        if self._shared:
            values, mass = numbers.values[: self._top_values.stop], numbers.mass[:n]
            for part in values[-(self._shared**2) :], mass[-self._shared :]:
                part[:] = self._ranks.sum(part)
        panels.eliminate(layout, numbers, self._tail)

    def repaired(self) -> Mask:
        """Tell which pivots the last factorisation replaced."""
        repaired = np.zeros(self._graph.nodes, np.bool_)
        repaired[self._order] = self._top.numbers.repaired
        return repaired

    def solve(self, right: Vector) -> Vector:
        x, n = copied(right), self._order.size
        x[self._repeated] = 0.0
        if self._leaves.size:
            leaves.forward(self._matrix, self._leaves, self._diagonal, x)
        core = np.empty(self._top.numbers.mass.size)
        core[n:] = 0.0
        pick(x, self._order, out=core[:n])

        def sweep(kernel: Callable[..., None], part: _Part, span: Span | None = None) -> None:
            kernel(self._layout, part.numbers.values, core, part.numbers.product, span or part.span)

        self._on_branches(partial(sweep, panels.forward))
        self._add_copies(core, self._top_nodes)
        sweep(panels.forward, self._top, self._body)
        if self._shared:
            core[n - self._shared : n] = self._ranks.sum(core[n - self._shared : n])
        sweep(panels.forward, self._top, self._tail)
        sweep(panels.backward, self._top)
        self._on_branches(partial(sweep, panels.backward))
        put(core, self._order, x)
        if self._leaves.size:
            run_parts(
                leaves.backward,
                self._leaves.size,
                self._matrix,
                self._leaves,
                self._diagonal,
                x,
                size=5 * self._leaves.size,
            )
        return x

    def _on_branches(self, work: Callable[[_Part], None]) -> None:
        if self._branches:
            run_beside(
                self._top.numbers.values.size, *[partial(work, part) for part in self._branches]
            )

    def _add_copies(self, numbers: Vector, top: range) -> None:
        if self._branches:
            run_slices(_add_up, *numbers[top.start :].reshape(-1, len(top)))


def _add_up(total: Vector, *copies: Vector) -> None:
    for copy in copies:
        total += copy
