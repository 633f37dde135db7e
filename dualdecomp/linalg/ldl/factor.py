"""LDLᵀ without pivoting, for matrices whose pivots have known signs."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dualdecomp.linalg.ldl import pivot_steps, supernodes
from dualdecomp.linalg.ldl.analysis import Analysis
from dualdecomp.linalg.ldl.pivot_lists import LowDegree
from dualdecomp.linalg.ldl.storage import Storage
from dualdecomp.linalg.ldl.supernodes import Numbers, Span
from dualdecomp.linalg.sparse import pick, put
from dualdecomp.ranks import ALONE, Ranks
from dualdecomp.runtime.arrays import Mask, Unsigned, Vector
from dualdecomp.runtime.serial_blas import serial_blas
from dualdecomp.runtime.threads import run_slices, run_tasks


class _Part(NamedTuple):
    """A subtree or the top, with all that one thread needs for it."""

    span: Span
    nodes: slice  #: its own positions
    values: slice  #: its own panels
    entries: slice  #: its own, among the layout's
    copy: tuple[slice, slice]  #: its copy of the top, among the positions and among the values
    batched: Unsigned
    numbers: Numbers  #: with room of its own
    low_degree: LowDegree | None
    factor: Vector  #: the entry of L for each link of the low-degree pivots


class Ldl:
    """The factor of one matrix after another, all of the analysed pattern.

    A pivot that has the wrong sign, or is lost to rounding, is replaced and reported; those of the
    low-degree pivots are taken as they are. Across ranks the entries and right sides are summed,
    while the diagonal at shared nodes is the same on each. Call it under `serial_blas`.
    """

    def __init__(
        self,
        analysis: Analysis,
        storage: Storage,
        sign: Vector,
        low_degree: Sequence[LowDegree] = (),
        ranks: Ranks = ALONE,
    ) -> None:
        self._storage = storage
        self._order, self._ranks, n = analysis.order, ranks, analysis.order.size
        self._shared = analysis.shared
        #: Positions at which the first rank alone adds what all ranks know.
        self._repeated = slice(n - (self._shared if ranks.rank else 0), n)

        edges, end = analysis.subtrees.tolist(), analysis.height.size
        top, size = int(storage.first[edges[-1]]), int(storage.column_start[-1])
        copies, top_nodes, top_values = (
            len(edges) - 1,
            n - top,
            size - int(storage.column_start[top]),
        )
        values, mass = np.empty(size + copies * top_values), np.empty(n + copies * top_nodes)
        self._diagonal, self._reciprocal = np.empty(mass.size), np.empty(sign.size)
        shared = values, sign[self._order], mass, np.zeros(n, np.bool_)
        strip = supernodes.STRIP * int(analysis.height.max(initial=0))

        def part(begin: int, end: int, copy: int, pivots: LowDegree | None) -> _Part:
            span = Span(begin, end, top, copy * top_values, copy * top_nodes)
            nodes = slice(*storage.first[[begin, end]].tolist())
            own = slice(*storage.column_start[[nodes.start, nodes.stop]].tolist())
            entries = slice(*storage.target.searchsorted([own.start, own.stop]).tolist())
            of_top = (
                slice(top + span.to_nodes, n + span.to_nodes),
                slice(size - top_values + span.to_values, size + span.to_values),
            )
            batched = (begin + storage.batched[begin:end].nonzero()[0]).astype(np.uint32)
            numbers = Numbers(*shared, np.empty(strip), np.empty(strip))
            factor = np.empty(pivots.links.row.size if pivots else 0)
            return _Part(span, nodes, own, entries, of_top, batched, numbers, pivots, factor)

        lists = iter(low_degree)  # the top gets one only if no subtree took it
        self._subtrees = [
            part(*ends, copy, next(lists, None)) for copy, ends in enumerate(pairwise(edges), 1)
        ]
        self._top = part(edges[-1], end, 0, next(lists, None))
        schur = max(end - 1, 0)
        self._body = self._top.span._replace(end=schur)
        self._schur = self._top.span._replace(begin=schur)

    def factorise(self, entries: Vector, diagonal: Vector, terms: Vector | None = None) -> None:
        """Factorise the matrix with these entries in its pattern, plus a diagonal.

        If that is a sum, `terms` has their size, so that a pivot lost to rounding can be told.
        """
        storage, top, core_diagonal = self._storage, self._top, self._diagonal
        values, mass = top.numbers.values, top.numbers.mass

        def load(part: _Part) -> None:
            self._gather(diagonal, part, core_diagonal)
            if part is top:
                core_diagonal[self._repeated] = 0.0
            for nodes, own in (part.nodes, part.values), part.copy:
                mass[nodes] = values[own] = 0.0
            if part.low_degree:
                given = (
                    *part.low_degree,
                    part.span,
                    entries,
                    diagonal,
                    self._reciprocal,
                    part.factor,
                )
                pivot_steps.eliminate(*given, core_diagonal, mass, values)

        def eliminate(part: _Part, span: Span) -> None:
            supernodes.assemble(
                storage, part.numbers, part.span, part.entries, entries, core_diagonal
            )
            supernodes.eliminate(storage, part.numbers, span)
            if part.batched.size:
                supernodes.update_schur(storage, part.numbers, span, part.batched)

        def factorise_subtree(part: _Part) -> None:
            load(part)
            with serial_blas():  # some libraries have a limit for each thread
                eliminate(part, part.span)

        load(top)
        if terms is not None:
            mass[top.nodes] += terms[self._order[top.nodes]]
        self._on_subtrees(factorise_subtree)
        self._add_copies(values, top.values)
        self._add_copies(mass, top.nodes)
        self._add_copies(core_diagonal, top.nodes)
        eliminate(top, self._body)
        if self._shared:
            for part in values[top.values][-(self._shared**2) :], mass[top.nodes][-self._shared :]:
                part[:] = self._ranks.sum(part)
        supernodes.eliminate(storage, top.numbers, self._schur)

    def repaired(self) -> Mask:
        """Tell which pivots the last factorisation replaced."""
        repaired = np.zeros(self._reciprocal.size, np.bool_)
        repaired[self._order] = self._top.numbers.repaired
        return repaired

    def solve(self, right: Vector, out: Vector | None = None) -> Vector:
        x, core, top = (
            np.empty(right.size) if out is None else out,
            np.empty(self._diagonal.size),
            self._top,
        )

        def sweep(kernel: Callable[..., None], part: _Part, span: Span) -> None:
            kernel(self._storage, part.numbers.values, core, part.numbers.product, span)

        def load(part: _Part) -> None:
            self._gather(right, part, core)
            if part.low_degree:
                pivot_steps.forward(part.low_degree.links, part.factor, part.span, right, core)

        def forward(part: _Part) -> None:
            load(part)
            sweep(supernodes.forward, part, part.span)

        def backward(part: _Part) -> None:
            sweep(supernodes.backward, part, part.span)
            put(core[part.nodes], self._order[part.nodes], x)
            if part.low_degree:
                pivots, links, _ = part.low_degree
                pivot_steps.backward(pivots, links, part.factor, self._reciprocal, right, core, x)

        load(top)
        self._on_subtrees(forward)
        self._add_copies(core, top.nodes)
        sweep(supernodes.forward, top, self._body)
        if self._shared:
            shared = core[top.nodes][-self._shared :]
            shared[:] = self._ranks.sum(shared)
        sweep(supernodes.forward, top, self._schur)
        backward(top)
        self._on_subtrees(backward)
        return x

    def _gather(self, vector: Vector, part: _Part, core: Vector) -> None:
        """Bring a part's entries into the order of elimination, and clear its copy of the top."""
        core[part.copy[0]] = 0.0
        pick(vector, self._order[part.nodes], out=core[part.nodes])

    def _on_subtrees(self, work: Callable[[_Part], None]) -> None:
        if self._subtrees:
            run_tasks(
                self._top.numbers.values.size, *[partial(work, part) for part in self._subtrees]
            )

    def _add_copies(self, numbers: Vector, top: slice) -> None:
        if self._subtrees:
            run_slices(_add_up, *numbers[top.start :].reshape(-1, top.stop - top.start))


def _add_up(total: Vector, *copies: Vector) -> None:
    for copy in copies:
        total += copy
