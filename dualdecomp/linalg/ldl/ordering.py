"""A fill-reducing order: trees first, then minimum degree, and nodes of great degree last.

Minimum degree rescans a node's list whenever a neighbour goes, which is quadratic in the length of
a linking row. So it sees neither those rows nor the many leaves that hang on a block's own rows.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from dualdecomp.linalg.ldl.graph import Graph
from dualdecomp.linalg.ldl.minimum_degree import minimum_degree
from dualdecomp.linalg.sparse import positions
from dualdecomp.runtime.arrays import Index, Mask, Unsigned, where
from dualdecomp.runtime.compiled import vector_kernel

_FEW_DENSE_ROWS = 400  # their order hardly matters, since a dense factor of this size is cheap
_MOST_DENSE_LINKS = 5e7


def fill_reducing_order(
    graph: Graph, weak: Mask, last: Index, late: Mask | None = None
) -> tuple[Index, int]:
    """Return the order of elimination, ending with `last`, and the Schur complement's size.

    A weak node has next to nothing on its diagonal. It makes a poor pivot until a neighbour has
    been eliminated, so it waits for that where waiting is cheap. The `late` nodes count as dense
    rows.
    """
    degree = graph.degrees()
    free = np.ones(graph.nodes, np.bool_)
    free[last] = False
    dense = free & (is_dense(graph) if late is None else is_dense(graph) | late)
    ordinary = free & ~dense

    core, waiting = ordinary.copy(), weak.copy()
    queue = np.empty(graph.nodes, np.int32)
    parts = [queue[: _peel_trees(*graph, core, waiting, np.zeros_like(queue), queue)]]
    if core.any():
        parts.append(minimum_degree(graph, core, (degree + 8) * waiting))
    dense_rows = _order_dense_rows(graph, where(dense), ordinary)
    schur = dense_rows.size if dense_rows.size <= _FEW_DENSE_ROWS else 0
    return np.concatenate([*parts, dense_rows, last]), schur


def is_dense(graph: Graph) -> Mask:
    mean = graph.indices.size / max(graph.nodes, 1)
    return np.asarray(graph.degrees() > min(max(10 * mean, 60), 10 * graph.nodes**0.5))


def _order_dense_rows(graph: Graph, dense_rows: Index, gone: Mask) -> Index:
    """Order the dense rows on the graph that is left among them once the nodes in `gone` have gone.

    Dense rows that touch the same parts then form a clique, so each such *team* counts as one node.
    """
    by_degree = dense_rows[np.argsort(graph.degrees()[dense_rows], kind="stable")]
    if dense_rows.size <= _FEW_DENSE_ROWS or not gone.any():
        return by_degree
    pattern = np.ones(graph.indices.size, np.bool_), *(a.view(np.int32) for a in graph[::-1])
    rows = csr_array(pattern, shape=(graph.nodes, graph.nodes))[by_degree]
    touches = rows @ _membership(graph.components(gone))
    checksum = touches @ np.random.default_rng(0).integers(1, 2**40, touches.shape[1])
    checksum = np.where(np.diff(touches.indptr) > 0, checksum, -1 - by_degree)
    _, leader, team = np.unique(checksum, return_index=True, return_inverse=True)
    touches, teams = touches[leader], _membership(team)
    if np.square(np.bincount(touches.indices), dtype=float).sum() > _MOST_DENSE_LINKS:
        return by_degree
    links = csr_array(teams.T @ rows[:, by_degree] @ teams + touches @ touches.T)
    left = Graph(links.indptr.astype(np.uint32), links.indices.astype(np.uint32))
    order, _ = fill_reducing_order(left, np.zeros(leader.size, np.bool_), dense_rows[:0])
    return by_degree[np.argsort(positions(order, order.size)[team], kind="stable")]


def _membership(label: NDArray[np.integer]) -> csr_array:
    """Return the matrix that maps each item to its label. A negative one stands for none."""
    members = where(label >= 0)
    entries = np.ones(members.size, np.bool_), (members, label[members])
    return csr_array(entries, shape=(label.size, label.max() + 1))


@vector_kernel
def _peel_trees(
    indptr: Unsigned, indices: Unsigned, core: Mask, waiting: Mask, degree: Index, queue: Index
) -> int:
    """Move nodes with at most one neighbour from the core to the queue, and count them."""
    for i in range(core.size):
        neighbours = 0
        if core[i]:
            for p in range(indptr[i], indptr[i + 1]):
                neighbours += core[indices[p]] and indices[p] != i
        degree[i] = neighbours
    queued = 0
    for i in range(core.size):
        if core[i] and degree[i] <= 1 and not waiting[i]:
            core[i], queue[queued] = False, i
            queued += 1
    done = 0
    while done < queued:
        i = queue[done]
        done += 1
        for p in range(indptr[i], indptr[i + 1]):
            j = indices[p]
            if core[j]:
                degree[j] -= 1
                waiting[j] = False
                if degree[j] <= 1:
                    core[j], queue[queued] = False, j
                    queued += 1
    return queued
