"""Put off the equalities that an order would eliminate before enough columns.

A subtree with more equalities than columns is singular, so some of its pivots would be next to
zero. That happens where the separator takes columns away, such as the sources of a network.
"""

import numpy as np

from dualdecomp.linalg.ldl.graph import Graph
from dualdecomp.linalg.ldl.tree import Tree
from dualdecomp.linalg.sparse import positions
from dualdecomp.runtime.arrays import Index, Mask, Unsigned
from dualdecomp.runtime.compiled import vector_kernel


def put_off_equalities(
    graph: Graph, is_column: Mask, weak: Mask, late: Mask, kept: Index, tree: Tree
) -> Index:
    """Return a new order for the `tree` of the `kept` nodes. The others are low-degree pivots."""
    places, body = np.arange(kept.size, dtype=np.int32), kept.size - tree.schur
    nodes, behind = kept[tree.order], places.copy()
    position = positions(nodes, graph.nodes)
    kinds, scratch = (is_column.copy(), weak, late), np.zeros((3, body + 1), np.int32)
    _find_places(*graph, *kinds, nodes[:body], position, tree.parent, tree.size, scratch, behind)
    return tree.order[np.lexsort((behind > places, behind))]


@vector_kernel
def _find_places(
    indptr: Unsigned,
    indices: Unsigned,
    is_spare: Mask,
    weak: Mask,
    late: Mask,
    nodes: Index,
    position: Index,
    parent: Index,
    size: Index,
    scratch: Index,
    behind: Index,
) -> None:
    """Let an equality wait for the next column above it, or else for all its block's late nodes.

    `is_spare` marks the columns. It is cleared for a low-degree pivot once a subtree has counted
    that.
    """
    surplus, reach, stack, waiting = scratch[0], scratch[1], scratch[2], 0
    for j in range(nodes.size):
        node, above = nodes[j], min(parent[j], nodes.size)
        if late[node]:
            continue
        for p in range(indptr[node], indptr[node + 1]):
            other = indices[p]
            if late[other]:
                reach[j] = max(reach[j], position[other])
            elif position[other] < 0 and is_spare[other]:
                is_spare[other] = False
                surplus[j] += 1
        if is_spare[node] and waiting and stack[waiting - 1] > j - size[j]:
            waiting -= 1
            behind[stack[waiting]] = j
        elif is_spare[node]:
            surplus[j] += 1
        elif weak[node] and surplus[j]:
            surplus[j] -= 1
        elif weak[node]:
            stack[waiting] = j
            waiting += 1
        if above == nodes.size or late[nodes[above]]:
            while waiting and stack[waiting - 1] > j - size[j]:
                waiting -= 1
                behind[stack[waiting]] = max(reach[j], j)
        surplus[above] += surplus[j]
        reach[above] = max(reach[above], reach[j])
