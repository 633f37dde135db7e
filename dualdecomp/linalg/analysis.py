"""The shape and the cost of a factor, found in time near the size of the matrix itself.

Consecutive columns with nearly the same rows form a *supernode*, stored as one dense panel. The
last supernode is the *tail*: the coupling rows, or whatever else has filled in.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dualdecomp.arrays import Index, Mask, Unsigned
from dualdecomp.compiled import inlined, vector_helper, vector_kernel
from dualdecomp.linalg.branches import cut_into_branches
from dualdecomp.linalg.graph import Graph
from dualdecomp.linalg.leaves import split_off_leaves
from dualdecomp.linalg.ordering import fill_reducing_order, is_hub
from dualdecomp.linalg.rerooting import from_both_ends
from dualdecomp.threads import run_beside

# Rough nanoseconds. They decide which columns share a panel, and add up to the estimate of work.
_PER_ENTRY = 2.0  # to fill it, and to read it in the solves that follow one factorisation
_PER_DENSE_FLOP = 0.04
_PER_SCATTER = 0.8
_PER_COLUMN = 20.0
_PER_PANEL = 300.0
_COSTLY = 100.0  # for each entry; a second analysis then costs less than two factorisations

_NONE = np.zeros(0, np.int32)


@dataclass(frozen=True, eq=False)
class Analysis:
    """An order of elimination: the leaves, and then the supernodes of the *core* that is left."""

    graph: Graph
    leaves: Index
    order: Index  #: the node at each position of the core
    core: Graph  #: in a numbering of its own
    core_order: Index  #: the order in that numbering
    first: Index  #: the first position of each supernode, with the total at the end
    height: Index  #: the rows of each panel, its diagonal block included
    branches: Index  #: the first supernode of each, and then of the top
    shared: int  #: if not 0, the tail has this many nodes and is summed over the ranks
    work: float  #: about the nanoseconds for one factorisation and a few solves

    @property
    def bytes(self) -> int:
        """About the memory that a factor takes, with its indices."""
        panels = np.diff(self.first).astype(np.int64) * self.height
        entries = int(panels.sum() + (self.branches.size - 1) * panels[self.branches[-1] :].sum())
        rows = int(self.height.sum(dtype=np.int64))
        nodes = self.graph.nodes + 2 * self.leaves.size
        return 10 * entries + 16 * rows + 10 * self.graph.indices.size + 64 * nodes


def analyse_saddle(
    graph: Graph, weak: Mask, shared: Index, find_coupling: Callable[[], Mask | None] = lambda: None
) -> Analysis:
    """Like `analyse`, but with leaves, which must never have a poor pivot unless they are weak.

    Minimum degree cannot see a separator, such as the ramp limits between two periods of a grid.
    So where its factor is costly, an order that ends with the coupling nodes is tried too.
    """
    leaves, kept, core, weak = split_off_leaves(graph, weak, shared)
    last = np.searchsorted(kept, shared).astype(np.int32)
    is_cheap = False

    def by_degree() -> Analysis:
        nonlocal is_cheap
        found = analyse(core, weak, last)
        is_cheap = found.work <= _COSTLY * graph.indices.size
        return found

    def coupling_last() -> Analysis | None:
        """A spare thread starts on this before it is known to be needed."""
        if is_cheap or (coupling := find_coupling()) is None:
            return None
        late = coupling[kept] & ~is_hub(core)
        return analyse(core, weak, last, late) if late.any() and not is_cheap else None

    tried: list[Analysis] = run_beside(core.indices.size, by_degree, coupling_last)
    found = tried[0] if is_cheap else min(filter(None, tried), key=lambda each: each.work)
    work = found.work + _PER_COLUMN * leaves.size
    return replace(found, graph=graph, leaves=leaves, order=kept[found.order], work=work)


def analyse(
    graph: Graph, weak: Mask | None = None, shared: Index = _NONE, late: Mask | None = None
) -> Analysis:
    """Order a symmetric pattern, keeping the `shared` nodes for the tail, and find its panels."""
    n = graph.nodes
    weak = np.zeros(n, np.bool_) if weak is None else weak
    order, tail = fill_reducing_order(graph, weak, shared, late)
    tail = shared.size or tail
    tree = _in_postorder(graph, order, tail)
    if (order_in_halves := from_both_ends(graph, weak, *tree, tail)) is not None:
        tree = _in_postorder(graph, order_in_halves, tail)
    order, position, parent, size = tree

    count = np.zeros(n + 1, np.int32)
    scratch = np.full((2, n), -1, np.int32)
    roots = np.arange(n + 1, dtype=np.int32)
    _count_rows(*graph, order, position, parent, size, count, scratch[0], scratch[1], roots)
    height = np.zeros(n, np.int32)
    work = _form_supernodes(parent, count, max(tail, 1), shared.size > 0, height) if n else 0.0
    first = np.append(height.nonzero()[0], n).astype(np.int32)
    below = first[1:] - size[first[1:] - 1]
    return _with_branches(graph, order, first, height[first[:-1]], below, shared.size, work)


def _in_postorder(graph: Graph, order: Index, tail: int) -> tuple[Index, Index, Index, Index]:
    """Return the order, its inverse, and each position's parent and size in the tree."""
    n = order.size
    parent = np.full(n, n, np.int32)
    _find_parents(*graph, order, inverse(order), parent, parent.copy())
    parent[n - tail :] = np.arange(n - tail, n) + 1
    place, size = np.zeros(n + 1, np.int32), np.ones(n + 1, np.int32)
    _postorder(parent, size, place)
    moved = inverse(place[:n])
    order = order[moved]
    return order, inverse(order), place[parent[moved]], size[moved]


def analyse_as_dense(graph: Graph, component: Index) -> Analysis:
    """Give each connected component one full panel, which spares the search for an order."""
    height = np.bincount(component).astype(np.int32)
    first = np.append(0, height.cumsum()).astype(np.int32)
    order = np.argsort(component, kind="stable").astype(np.int32)
    work = (_PER_ENTRY / 2 + _PER_DENSE_FLOP / 3 * height) * height * height
    return _with_branches(graph, order, first, height, first[:-1], 0, float(work.sum()))


def _with_branches(
    graph: Graph, order: Index, first: Index, height: Index, below: Index, shared: int, work: float
) -> Analysis:
    """Finish an analysis in postorder, where each supernode's subtree begins at `below`."""
    width = np.diff(first).astype(np.int64)
    entries, update = (width * height).astype(np.float64), np.square(height - width)
    cost = _PER_COLUMN * width + _PER_ENTRY * entries
    cost += update * (_PER_SCATTER / 2 + _PER_DENSE_FLOP * width)
    cost += _PER_DENSE_FLOP * width**2 * height / 3
    lowest = first.searchsorted(below).astype(np.int32)
    supernodes, branches = cut_into_branches(entries, cost, lowest)
    if branches.size > 1:
        width, old_first, height = width[supernodes], first[supernodes], height[supernodes]
        first = np.append(0, width.cumsum()).astype(np.int32)
        order = order[np.arange(order.size) + (old_first - first[:-1]).repeat(width)]
    return Analysis(graph, _NONE, order, graph, order, first, height, branches, shared, work)


def inverse(order: Index) -> Index:
    position = np.empty_like(order)
    position[order] = np.arange(order.size, dtype=np.int32)
    return position


@vector_kernel
def _find_parents(
    indptr: Unsigned, indices: Unsigned, order: Index, position: Index, parent: Index, root: Index
) -> None:
    """Build the elimination tree by Liu's algorithm. The parent of a root is n."""
    for k in range(order.size):
        for p in range(indptr[order[k]], indptr[order[k] + 1]):
            j = position[indices[p]]
            while j < k:
                above = root[j]
                root[j] = k
                if above > k:
                    parent[j] = k
                j = above


@vector_kernel
def _postorder(parent: Index, size: Index, place: Index) -> None:
    """Renumber the tree so that each subtree is contiguous, and siblings keep their order."""
    n = parent.size
    for j in range(n):
        size[parent[j]] += size[j]
    place[n] = n
    for j in range(n - 1, -1, -1):  # `place` moves down as children claim their ranges
        place[j] = place[parent[j]] - 1
        place[parent[j]] -= size[j]
    for j in range(n + 1):
        place[j] += size[j] - 1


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
        return cost + _PER_COLUMN
    flops = width * (height * below + width * width / 3)
    return cost + _PER_COLUMN * width + _PER_PANEL + _PER_DENSE_FLOP * flops


@vector_helper
def _cost_apart(parent: Index, first: int, stop: int, height: int, tail: int) -> float:
    """Cost a supernode, allowing for batches if it is a lone column next to the tail."""
    cost, n = _cost(stop - first, height), parent.size
    if stop - first == 1 and parent[first] >= n - tail:
        cost -= max(_PER_SCATTER * (height - 1) ** 2 / 2 - _PER_DENSE_FLOP * tail**2, 0.0)
    return cost


@vector_kernel
def _form_supernodes(parent: Index, count: Index, tail: int, closed: bool, height: Index) -> float:
    """Write each supernode's height at its first column, merging downwards while that pays.

    The tail starts with `tail` columns, and takes no more if it is `closed`. Returns the work.
    """
    n, work = parent.size, 0.0
    first, stop, rows = n - tail, n, tail  # the supernode that is growing
    while first > 0:
        low = first - 1  # the columns from `low` on have nested rows
        while low and parent[low - 1] == low and count[low - 1] == count[low] + 1 > 12:
            low -= 1
        width, joins = first - low, False
        if stop == n:
            tail = rows
        if parent[first - 1] < stop and not (closed and stop == n):
            apart = _cost_apart(parent, low, first, int(np.int64(count[low])), tail)
            apart += _cost(stop - first, rows)
            joins = _cost(stop - low, rows + width) <= apart
            if stop == n and width == 1:
                joins = count[low] > 0.9 * rows - 2
        if joins:
            rows += width
        else:
            height[first] = rows
            work += _cost_apart(parent, first, stop, rows, tail)
            stop, rows = first, count[low]
        first = low
    height[0] = rows
    return work + _cost_apart(parent, first, stop, rows, tail)
