"""LDLᵀ without pivoting, for matrices whose pivots have known signs."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dualdecomp.linalg.ldl import pivot_steps as leaf_steps
from dualdecomp.linalg.ldl import supernodes as panels
from dualdecomp.linalg.ldl.analysis import Analysis
from dualdecomp.linalg.ldl.pivot_lists import Foliage
from dualdecomp.linalg.ldl.storage import Layout
from dualdecomp.linalg.ldl.supernodes import Numbers, Span
from dualdecomp.linalg.sparse import pick, put
from dualdecomp.ranks import ALONE, Ranks
from dualdecomp.runtime.arrays import Mask, Unsigned, Vector
from dualdecomp.runtime.serial_blas import serial_blas
from dualdecomp.runtime.threads import run_beside, run_slices


class _Part(NamedTuple):
    """A branch or the top, with all that one thread needs for it."""

    span: Span
    nodes: slice  #: its own positions
    values: slice  #: its own panels
    entries: slice  #: its own, among the layout's
    copy: tuple[slice, slice]  #: its copy of the top, among the positions and among the values
    batched: Unsigned
    numbers: Numbers  #: with room of its own
    foliage: Foliage | None
    factor: Vector  #: the entry of L for each link of the foliage


class Ldl:
    """The factor of one matrix after another, all of the analysed pattern.

    A pivot that has the wrong sign, or is lost to rounding, is replaced and reported; those of the
    leaves are taken as they are. Across ranks the entries are summed, while the diagonal and the
    right sides at shared nodes are the same on each. Call it under `serial_blas`.
    """

    def __init__(
        self,
        analysis: Analysis,
        layout: Layout,
        sign: Vector,
        foliage: Sequence[Foliage] = (),
        ranks: Ranks = ALONE,
    ) -> None:
        self._layout = layout
        self._order, self._ranks, n = analysis.order, ranks, analysis.order.size
        self._shared = analysis.shared
        #: Positions at which the first rank alone adds what all ranks know.
        self._repeated = slice(n - (self._shared if ranks.rank else 0), n)

        edges, end = analysis.branches.tolist(), analysis.height.size
        top, size = int(layout.first[edges[-1]]), int(layout.column_start[-1])
        copies, top_nodes, top_values = (
            len(edges) - 1,
            n - top,
            size - int(layout.column_start[top]),
        )
        values, mass = np.empty(size + copies * top_values), np.empty(n + copies * top_nodes)
        self._diagonal, self._reciprocal = np.empty(mass.size), np.empty(sign.size)
        shared = values, sign[self._order], mass, np.zeros(n, np.bool_)
        strip = panels.STRIP * int(analysis.height.max(initial=0))

        def part(begin: int, end: int, copy: int, leaves: Foliage | None) -> _Part:
            span = Span(begin, end, top, copy * top_values, copy * top_nodes)
            nodes = slice(*layout.first[[begin, end]].tolist())
            own = slice(*layout.column_start[[nodes.start, nodes.stop]].tolist())
            entries = slice(*layout.target.searchsorted([own.start, own.stop]).tolist())
            of_top = (
                slice(top + span.to_nodes, n + span.to_nodes),
                slice(size - top_values + span.to_values, size + span.to_values),
            )
            batched = (begin + layout.batched[begin:end].nonzero()[0]).astype(np.uint32)
            numbers = Numbers(*shared, np.empty(strip), np.empty(strip))
            factor = np.empty(leaves.links.row.size if leaves else 0)
            return _Part(span, nodes, own, entries, of_top, batched, numbers, leaves, factor)

        lists = iter(foliage)  # the top gets one only if no branch took it
        self._branches = [
            part(*ends, copy, next(lists, None)) for copy, ends in enumerate(pairwise(edges), 1)
        ]
        self._top = part(edges[-1], end, 0, next(lists, None))
        tail = max(end - 1, 0)
        self._body = self._top.span._replace(end=tail)
        self._tail = self._top.span._replace(begin=tail)

    def factorise(self, entries: Vector, diagonal: Vector) -> None:
        """Factorise the matrix with these entries in its pattern, plus a diagonal."""
        layout, top, core_diagonal = self._layout, self._top, self._diagonal
        values, mass = top.numbers.values, top.numbers.mass

        def load(part: _Part) -> None:
            self._gather(diagonal, part, core_diagonal)
            for nodes, own in (part.nodes, part.values), part.copy:
                mass[nodes] = values[own] = 0.0
            if part.foliage:
                given = *part.foliage, part.span, entries, diagonal, self._reciprocal, part.factor
                leaf_steps.eliminate(*given, core_diagonal, mass, values)

        def eliminate(part: _Part, span: Span) -> None:
            panels.assemble(layout, part.numbers, part.span, part.entries, entries, core_diagonal)
            panels.eliminate(layout, part.numbers, span)
            if part.batched.size:
                panels.update_tail(layout, part.numbers, span, part.batched)

        def factorise_branch(part: _Part) -> None:
            load(part)
            with serial_blas():  # some libraries have a limit for each thread
                eliminate(part, part.span)

        load(top)
        self._on_branches(factorise_branch)
        self._add_copies(values, top.values)
        self._add_copies(mass, top.nodes)
        self._add_copies(core_diagonal, top.nodes)
        eliminate(top, self._body)
        if self._shared:
            for part in values[top.values][-(self._shared**2) :], mass[top.nodes][-self._shared :]:
                part[:] = self._ranks.sum(part)
        panels.eliminate(layout, top.numbers, self._tail)

    def repaired(self) -> Mask:
        """Tell which pivots the last factorisation replaced."""
        repaired = np.zeros(self._reciprocal.size, np.bool_)
        repaired[self._order] = self._top.numbers.repaired
        return repaired

    def solve(self, right: Vector) -> Vector:
        x, core, top = np.empty(right.size), np.empty(self._diagonal.size), self._top

        def sweep(kernel: Callable[..., None], part: _Part, span: Span) -> None:
            kernel(self._layout, part.numbers.values, core, part.numbers.product, span)

        def load(part: _Part) -> None:
            self._gather(right, part, core)
            if part.foliage:
                leaf_steps.forward(part.foliage.links, part.factor, part.span, right, core)

        def forward(part: _Part) -> None:
            load(part)
            sweep(panels.forward, part, part.span)

        def backward(part: _Part) -> None:
            sweep(panels.backward, part, part.span)
            put(core[part.nodes], self._order[part.nodes], x)
            if part.foliage:
                leaves, links, _ = part.foliage
                leaf_steps.backward(leaves, links, part.factor, self._reciprocal, right, core, x)

        load(top)
        self._on_branches(forward)
        self._add_copies(core, top.nodes)
        sweep(panels.forward, top, self._body)
        if self._shared:
            shared = core[top.nodes][-self._shared :]
            shared[:] = self._ranks.sum(shared)
        sweep(panels.forward, top, self._tail)
        backward(top)
        self._on_branches(backward)
        return x

    def _gather(self, vector: Vector, part: _Part, core: Vector) -> None:
        """Bring a part's entries into the order of elimination, and clear its copy of the top."""
        core[part.copy[0]] = 0.0
        pick(vector, self._order[part.nodes], out=core[part.nodes])
        if part is self._top:
            core[self._repeated] = 0.0

    def _on_branches(self, work: Callable[[_Part], None]) -> None:
        if self._branches:
            run_beside(
                self._top.numbers.values.size, *[partial(work, part) for part in self._branches]
            )

    def _add_copies(self, numbers: Vector, top: slice) -> None:
        if self._branches:
            run_slices(_add_up, *numbers[top.start :].reshape(-1, top.stop - top.start))


def _add_up(total: Vector, *copies: Vector) -> None:
    for copy in copies:
        total += copy
