"""Root an elimination tree in its middle, so that a long path becomes two that run side by side.

Minimum degree eats a chain of periods from one end. The cliques along that path can as well be
eliminated from the other end, with no more fill among them (Liu, 1988).
"""

import numpy as np

from dualdecomp.linalg.ldl.graph import Graph
from dualdecomp.runtime.arrays import Index, Mask, Unsigned, where
from dualdecomp.runtime.compiled import vector_kernel

_SHORTEST = 500  # nodes of a path that is worth a second thread
_MOST_GROWTH = 0.1


def from_both_ends(
    graph: Graph, weak: Mask, order: Index, position: Index, parent: Index, size: Index, schur: int
) -> Index | None:
    """Return another order, or None if there is no long path. The tree must be in postorder."""
    body = order.size - schur
    on_path = size[:body] > body // 2
    if (path := where(on_path)).size < _SHORTEST:
        return None
    nodes = np.concatenate([order[path], order[body:]])
    arrivals, joins = np.empty_like(nodes), np.full(order.size + 1, path.size, np.int32)
    _find_arrivals(*graph, nodes, position, parent, path, joins, arrivals)
    arrival, of_schur = arrivals[: path.size], arrivals[path.size :]
    if 2 * np.count_nonzero(arrival == 0) > path.size:  # it is mostly one clique
        return None
    # A Schur node that met only the path's far end would now be carried back to the middle.
    entries = (np.arange(1, path.size + 1) - arrival).sum() + (path.size - of_schur).sum()
    if of_schur.sum(where=of_schur < path.size) > _MOST_GROWTH * entries:
        return None
    backwards = path[np.lexsort((weak[order[path]], -arrival))]
    return np.concatenate([order[:body][~on_path], order[backwards], order[body:]])


@vector_kernel
def _find_arrivals(
    indptr: Unsigned,
    indices: Unsigned,
    nodes: Index,
    position: Index,
    parent: Index,
    path: Index,
    joins: Index,
    arrival: Index,
) -> None:
    """Find the first of the path's cliques that holds each node: where a neighbour `joins` it."""
    k = path.size - 1
    for j in range(path[k], -1, -1):
        if k >= 0 and path[k] == j:
            joins[j], k = k, k - 1
        else:
            joins[j] = joins[parent[j]]
    for k in range(nodes.size):
        arrival[k] = joins[position[nodes[k]]]
        for p in range(indptr[nodes[k]], indptr[nodes[k] + 1]):
            arrival[k] = min(arrival[k], joins[position[indices[p]]])
