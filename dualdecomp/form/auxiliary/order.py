"""The order in which auxiliary columns can be computed from each other."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dualdecomp.form import Form
from dualdecomp.linalg.sparse import positions
from dualdecomp.runtime.arrays import Csr, Index, Mask, Vector, unsigned, where
from dualdecomp.runtime.compiled import kernel


class Dependencies(NamedTuple):
    """Node k is `column[k]`, and depends on what occurs in `rows[start[k] : start[k + 1]]`."""

    column: Index
    start: Index
    rows: Index
    node: Index  #: of each column, or -1


class Order:
    """Groups the columns that depend on each other in a cycle, and sorts the groups into levels.

    Even levels have only columns that linear rows define one by one, in the order to take them.
    The groups of an odd level depend on earlier levels alone, so they can be settled all at once.
    """

    def __init__(self, form: Form, defines: Index) -> None:
        rows = where(defines >= 0)
        rows = rows.take(defines.take(rows).argsort(kind="stable"))
        owner = defines.take(rows)
        start = where(np.concatenate([[True], owner[1:] != owner[:-1], [True]]))
        column = owner.take(start[:-1])
        self.graph = Dependencies(column, start, rows, positions(column, form.columns))
        #: The cone that defines each node, or -1.
        self.cone = np.full(column.size, -1, np.int32)
        if form.cones.rows:
            owner = defines.take(form.linear_rows + form.cones.start[:-1])
            defining = where(owner >= 0)
            self.cone[self.graph.node.take(owner.take(defining))] = defining
        #: The coefficient of its own column in each of `graph.rows`.
        self.pivot = np.zeros(rows.size)
        self.component, self._level, self._sequence = np.full((3, column.size), -1, np.int32)
        found = self.pivot, self.component, self._level, self._sequence
        _search(
            unsigned(form.G),
            self.graph,
            self.cone >= 0,
            *found,
            np.zeros((6, column.size), np.int32),
        )

    def levels(self) -> Iterator[tuple[int, Index]]:
        level = self._level.take(self._sequence)
        for value in np.flatnonzero(np.bincount(level)):
            yield int(value), self._sequence[level == value]

    def has_one_cone(self, form: Form, nodes: Index) -> Mask:
        """Mark the nodes that a cone and nothing else defines."""
        cone = self.cone.take(nodes)
        rows = self.graph.start.take(nodes + 1) - self.graph.start.take(nodes)
        size = form.cones.start.take(cone + 1) - form.cones.start.take(cone)
        marked: Mask = (cone >= 0) & (rows == size)
        return marked

    def rows_of(self, nodes: Index) -> Index:
        chosen = positions(nodes, self.cone.size) >= 0
        return self.graph.rows[np.repeat(chosen, np.diff(self.graph.start))]


@kernel
def _search(
    G: Csr,
    graph: Dependencies,
    curved: Mask,
    pivot: Vector,
    component: Index,
    level: Index,
    sequence: Index,
    work: Index,
) -> None:
    """Tarjan's search for strong components, which ends each one after those that it needs."""
    nodes = curved.size
    path, stack, visit, low, rows_done, entries_done = (
        work[0], work[1], work[2], work[3], work[4], work[5]
    )  # fmt: skip
    visits = stacked = ended = 0
    for root in range(nodes):
        depth = 0 if visit[root] else 1
        path[0] = root
        while depth:
            k = path[depth - 1]
            if not visit[k]:
                visits += 1
                visit[k] = low[k] = visits
                level[k], stack[stacked] = 0, k
                stacked += 1
            child, r = -1, graph.start[k] + rows_done[k]
            while r < graph.start[k + 1] and child < 0:
                first = G.indptr[graph.rows[r]]
                for p in range(first + entries_done[k], G.indptr[graph.rows[r] + 1]):
                    other = graph.node[G.indices[p]]
                    if other < 0:
                        continue
                    if other == k:
                        pivot[r] = G.data[p]
                    elif not visit[other]:  # this entry is read again on the way back
                        child, entries_done[k] = other, p - first
                        break
                    elif component[other] < 0:
                        low[k] = min(low[k], low[other])
                    else:
                        level[k] = max(level[k], level[other])
                if child < 0:
                    curved[k] |= pivot[r] == 0
                    r, entries_done[k] = r + 1, 0
            rows_done[k] = r - graph.start[k]
            if child >= 0:
                path[depth] = child
                depth += 1
                continue
            depth -= 1
            if low[k] < visit[k]:
                continue
            bottom, needed = stacked - 1, level[k]
            while stack[bottom] != k:
                needed = max(needed, level[stack[bottom]])
                bottom -= 1
            needed += needed % 2 + (curved[k] or bottom < stacked - 1)
            for s in range(bottom, stacked):
                component[stack[s]], level[stack[s]], sequence[ended] = k, needed, stack[s]
                ended += 1
            stacked = bottom
