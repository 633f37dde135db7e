"""The shape and the cost of a factor, found in time near the size of the matrix itself.

Consecutive columns with nearly the same rows form a *supernode*, stored as one dense panel. The
last supernode is the *Schur complement*: the linking rows, or whatever else has filled in.
"""

from dataclasses import dataclass

import numpy as np

from dualdecomp.linalg.ldl.graph import Graph
from dualdecomp.linalg.ldl.subtrees import cut_into_subtrees
from dualdecomp.linalg.ldl.tree import Tree, find_tree
from dualdecomp.runtime.arrays import Index, Unsigned
from dualdecomp.runtime.compiled import inlined, vector_helper, vector_kernel

# Rough nanoseconds. They decide which columns share a panel, and add up to the estimate of work.
_PER_ENTRY = 2.0  # to fill it, and to read it in the solves that follow one factorisation
_PER_DENSE_FLOP = 0.04
_PER_SCATTER = 0.8
PER_COLUMN = 20.0
_PER_SUPERNODE = 300.0
_NARROW = 12  # rows, up to which a column gains little from a panel

_NONE = np.zeros(0, np.int32)


@dataclass(frozen=True, eq=False)
class Analysis:
    """An order of elimination: the low-degree pivots, then the supernodes of the *core* left."""

    graph: Graph
    pivots: Index
    order: Index  #: the node at each position of the core
    core: Graph  #: in a numbering of its own
    core_order: Index  #: the order in that numbering
    first: Index  #: the first position of each supernode, with the total at the end
    height: Index  #: the rows of each panel, its diagonal block included
    subtrees: Index  #: the first supernode of each, and then of the top
    shared: int  #: if not 0, the Schur complement has this many nodes and is summed over the ranks
    work: float  #: about the nanoseconds for one factorisation and a few solves

    @property
    def bytes(self) -> int:
        """About the memory that a factor takes, with its indices."""
        panels = np.diff(self.first).astype(np.int64) * self.height
        entries = int(panels.sum() + (self.subtrees.size - 1) * panels[self.subtrees[-1] :].sum())
        rows = int(self.height.sum(dtype=np.int64))
        nodes = self.graph.nodes + 2 * self.pivots.size
        return 10 * entries + 16 * rows + 10 * self.graph.indices.size + 64 * nodes


def analyse(graph: Graph) -> Analysis:
    """Order a symmetric pattern, and find its panels."""
    return with_panels(graph, find_tree(graph, np.zeros(graph.nodes, np.bool_), _NONE), 0)


def with_panels(graph: Graph, tree: Tree, shared: int) -> Analysis:
    """Count the factor's entries, and merge its columns into supernodes."""
    n, (order, position, parent, size, schur) = graph.nodes, tree
    count = np.zeros(n + 1, np.int32)
    scratch = np.full((2, n), -1, np.int32)
    roots = np.arange(n + 1, dtype=np.int32)
    _count_rows(*graph, order, position, parent, size, count, scratch[0], scratch[1], roots)
    height = np.zeros(n, np.int32)
    work = _form_supernodes(parent, count, max(schur, 1), shared > 0, height) if n else 0.0
    first = np.append(height.nonzero()[0], n).astype(np.int32)
    below = first[1:] - size[first[1:] - 1]
    return _with_subtrees(graph, order, first, height[first[:-1]], below, shared, work)


def analyse_as_dense(graph: Graph, component: Index) -> Analysis:
    """Give each connected component one full panel, which spares the search for an order."""
    height = np.bincount(component).astype(np.int32)
    first = np.append(0, height.cumsum()).astype(np.int32)
    order = np.argsort(component, kind="stable").astype(np.int32)
    work = (_PER_ENTRY / 2 + _PER_DENSE_FLOP / 3 * height) * height * height
    return _with_subtrees(graph, order, first, height, first[:-1], 0, float(work.sum()))


def _with_subtrees(
    graph: Graph, order: Index, first: Index, height: Index, below: Index, shared: int, work: float
) -> Analysis:
    """Finish an analysis in postorder, where each supernode's subtree begins at `below`."""
    width = np.diff(first).astype(np.int64)
    entries, update = (width * height).astype(np.float64), np.square(height - width)
    cost = PER_COLUMN * width + _PER_ENTRY * entries
    cost += update * (_PER_SCATTER / 2 + _PER_DENSE_FLOP * width)
    cost += _PER_DENSE_FLOP * width**2 * height / 3
    lowest = first.searchsorted(below).astype(np.int32)
    supernodes, subtrees = cut_into_subtrees(entries, cost, lowest)
    if subtrees.size > 1:
        width, old_first, height = width[supernodes], first[supernodes], height[supernodes]
        first = np.append(0, width.cumsum()).astype(np.int32)
        order = order[np.arange(order.size) + (old_first - first[:-1]).repeat(width)]
    return Analysis(graph, _NONE, order, graph, order, first, height, subtrees, shared, work)


@vector_kernel
def _count_rows(
    indptr: Unsigned,
    indices: Unsigned,
    order: Index,
    position: Index,
    parent: Index,
    size: Index,
    count: Index,
    last_column: Index,
    last_leaf: Index,
    root: Index,
) -> None:
    """Count each column's entries, after Gilbert, Ng and Peyton (1994).

    Row i of the factor is a subtree. It is marked by +1 at each leaf, and by -1 where two leaves
    meet and above i, so that the marks below a column add up to the rows that contain it.
    """
    for j in range(order.size):
        count[j] += last_leaf[j] < 0
        count[parent[j]] -= 1
        for p in range(indptr[order[j]], indptr[order[j] + 1]):
            i = position[indices[p]]
            if i <= j:
                continue
            if last_column[i] <= j - size[j]:
                count[j] += 1
                if last_leaf[i] >= 0:
                    meeting = last_leaf[i]
                    while root[meeting] != meeting:
                        root[meeting] = root[root[meeting]]
                        meeting = root[meeting]
                    count[meeting] -= 1
                last_leaf[i] = j
            last_column[i] = j
        root[j] = parent[j]
    for j in range(order.size):
        count[parent[j]] += count[j]


@inlined
def _cost(width: float, height: float) -> float:
    below = height - width
    cost = _PER_ENTRY * width * (height - width / 2) + _PER_SCATTER * below * below / 2
    if width == 1:
        return cost + PER_COLUMN
    flops = width * (height * below + width * width / 3)
    return cost + PER_COLUMN * width + _PER_SUPERNODE + _PER_DENSE_FLOP * flops


@vector_helper
def _cost_apart(parent: Index, first: int, stop: int, height: int, schur: int) -> float:
    """Cost a supernode, allowing for batches if it is one column below the Schur complement."""
    cost, n = _cost(stop - first, height), parent.size
    if stop - first == 1 and parent[first] >= n - schur:
        cost -= max(_PER_SCATTER * (height - 1) ** 2 / 2 - _PER_DENSE_FLOP * schur**2, 0.0)
    return cost


@inlined
def _band_goes_on(parent: Index, count: Index, low: int, columns: int) -> bool:
    """Guess whether so many more columns below `low` form a path, and are as tall."""
    far = low - columns
    return bool(far > 0 and parent[far] == far + 1 and count[far] >= count[low] > _NARROW)


@vector_kernel
def _form_supernodes(parent: Index, count: Index, schur: int, closed: bool, height: Index) -> float:
    """Write each supernode's height at its first column, merging downwards while that pays.

    The Schur complement starts with `schur` columns, and takes no more if it is `closed`. Returns
    the work.
    """
    n, work = parent.size, 0.0
    first, stop, rows = n - schur, n, schur  # the supernode that is growing
    while first > 0:
        low = first - 1  # the columns from `low` on have nested rows
        while low and parent[low - 1] == low and count[low - 1] == count[low] + 1 > _NARROW:
            low -= 1
        width, joins = first - low, False
        if stop == n:
            schur = rows
        if parent[first - 1] < stop and not (closed and stop == n):
            apart = _cost_apart(parent, low, first, int(np.int64(count[low])), schur)
            apart += _cost(stop - first, rows)
            together = _cost(stop - low, rows + width)
            joins = together <= apart
            grown = stop - first
            if _band_goes_on(parent, count, low, grown):  # then stop at the least cost per column
                joins &= together * grown <= _cost(grown, rows) * (grown + width)
            if stop == n and width == 1:
                joins = count[low] > 0.9 * rows - 2
        if joins:
            rows += width
        else:
            height[first] = rows
            work += _cost_apart(parent, first, stop, rows, schur)
            stop, rows = first, count[low]
        first = low
    height[0] = rows
    return work + _cost_apart(parent, first, stop, rows, schur)
