"""Root an elimination tree in its middle, so that a long path becomes two that run side by side.

Minimum degree eats a chain of periods from one end. The cliques along that path can as well be
eliminated from the other end, with no more fill (Liu, 1988).
"""

import numpy as np

from dualdecomp.arrays import Index, Mask, Unsigned, where
from dualdecomp.compiled import vector_kernel
from dualdecomp.linalg.graph import Graph

_SHORTEST = 500  # nodes of a path that is worth a second thread


def from_both_ends(
    graph: Graph, weak: Mask, order: Index, position: Index, parent: Index, size: Index, tail: int
) -> Index | None:
    """Return another order, or None if there is no long path. The tree must be in postorder."""
    body = order.size - tail
    on_path = size[:body] > body // 2
    if (path := where(on_path)).size < _SHORTEST:
        return None
    arrival = np.empty_like(path)
    _find_arrivals(*graph, order, position, parent, path, np.empty(body, np.int32), arrival)
    if 2 * np.count_nonzero(arrival == 0) > path.size:  # it is mostly one clique
        return None
    backwards = path[np.lexsort((weak[order[path]], -arrival))]
    return np.concatenate([order[:body][~on_path], order[backwards], order[body:]])


@vector_kernel
def _find_arrivals(
    indptr: Unsigned,
    indices: Unsigned,
    order: Index,
    position: Index,
    parent: Index,
    path: Index,
    joins: Index,
    arrival: Index,
) -> None:
    """Find where each node of the path first is in a clique of it: where a neighbour `joins` it."""
    k = path.size - 1
    for j in range(path[k], -1, -1):
        if k >= 0 and path[k] == j:
            joins[j], k = k, k - 1
        else:
            joins[j] = joins[parent[j]] if parent[j] <= path[-1] else path.size
    for k in range(path.size):
        node, first = order[path[k]], k
        for p in range(indptr[node], indptr[node + 1]):
            if position[indices[p]] < path[k]:
                first = min(first, joins[position[indices[p]]])
        arrival[k] = first
