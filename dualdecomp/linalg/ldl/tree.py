"""The elimination tree of an order: a column's parent is the first later one that it updates."""

from typing import NamedTuple

import numpy as np

from dualdecomp.linalg.ldl.graph import Graph
from dualdecomp.linalg.ldl.ordering import fill_reducing_order
from dualdecomp.linalg.ldl.rerooting import from_both_ends
from dualdecomp.linalg.sparse import positions
from dualdecomp.runtime.arrays import Index, Mask, Unsigned
from dualdecomp.runtime.compiled import vector_kernel


class Tree(NamedTuple):
    """It is in postorder, so each subtree is a range of positions that ends with its root."""

    order: Index  #: the node at each position
    position: Index
    parent: Index  #: of each position; for a root, the number of nodes
    size: Index  #: of each position's subtree
    schur: int  #: so many last positions count as one path


def find_tree(graph: Graph, weak: Mask, shared: Index, late: Mask | None = None) -> Tree:
    """Order a pattern as `fill_reducing_order` does, with the `shared` nodes last."""
    order, schur = fill_reducing_order(graph, weak, shared, late)
    tree = tree_of(graph, order, shared.size or schur)
    in_halves = from_both_ends(graph, weak, *tree)
    return tree if in_halves is None else tree_of(graph, in_halves, tree.schur)


def tree_of(graph: Graph, order: Index, schur: int) -> Tree:
    n = order.size
    parent = np.full(n, n, np.int32)
    _find_parents(*graph, order, positions(order, n), parent, parent.copy())
    parent[n - schur :] = np.arange(n - schur, n) + 1
    place, size = np.zeros(n + 1, np.int32), np.ones(n + 1, np.int32)
    _postorder(parent, size, place)
    moved = positions(place[:n], n)
    order = order[moved]
    return Tree(order, positions(order, n), place[parent[moved]], size[moved], schur)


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
