"""List each subtree's low-degree pivots, and where they update the core."""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dualdecomp.linalg.ldl.analysis import Analysis
from dualdecomp.linalg.ldl.graph import Graph
from dualdecomp.linalg.ldl.low_degree import MOST_NEIGHBOURS
from dualdecomp.linalg.ldl.storage import Storage
from dualdecomp.linalg.sparse import grouped, pick, positions
from dualdecomp.runtime.arrays import Index, Unsigned
from dualdecomp.runtime.compiled import vector_kernel
from dualdecomp.runtime.threads import run_tasks


class Pivots(NamedTuple):
    node: Unsigned
    entry: Unsigned  #: its diagonal entry in the matrix, or the number of entries


class Links(NamedTuple):
    """The other entries in the low-degree pivots' rows."""

    pivot: Unsigned
    entry: Unsigned
    row: Unsigned  #: the position of the neighbour


class Fill(NamedTuple):
    """Each two neighbours of a low-degree pivot."""

    link: Unsigned  #: to the one
    entry: Unsigned  #: to the other
    target: NDArray[np.uint64]  #: where they meet among the values


class LowDegree(NamedTuple):
    """The low-degree pivots that one thread eliminates."""

    pivots: Pivots
    links: Links
    pairs: Fill


def list_low_degree(analysis: Analysis, storage: Storage) -> list[LowDegree]:
    """Return one for each subtree, or else one for the Schur complement, if there are pivots."""
    if not analysis.pivots.size:
        return []
    graph, top = analysis.graph, int(analysis.first[analysis.subtrees[-1]])
    position = positions(analysis.order, graph.nodes)
    position[analysis.pivots] = analysis.order.size

    def of_subtree(nodes: Index, copy: int) -> LowDegree:
        lists = np.empty((5, MOST_NEIGHBOURS * nodes.size), np.uint32)
        own = Pivots(nodes.view(np.uint32), np.empty(nodes.size, np.uint32))
        pairs = Fill(lists[3], lists[4], np.empty(lists.shape[1], np.uint64))
        shift = copy * int(storage.column_start[-1] - storage.column_start[top])
        linked, paired = _place(graph, position, storage, top, shift, own, Links(*lists[:3]), pairs)
        return LowDegree(own, Links(*lists[:3, :linked]), Fill._make(a[:paired] for a in pairs))

    tasks = [partial(of_subtree, *own) for own in _pivots_by_subtree(analysis, position)]
    return run_tasks(graph.indices.size, *tasks)


def _pivots_by_subtree(analysis: Analysis, position: Index) -> list[tuple[Index, int]]:
    """Return each subtree's low-degree pivots, and which copy of the top it adds to.

    A low-degree pivot's neighbours lie on one path to the root, so in one subtree at most, and in
    the top.
    """
    (indptr, indices), pivots, count = analysis.graph, analysis.pivots, analysis.subtrees.size - 1
    if not count:
        return [(pivots, 0)]
    neighbours = np.append(pick(position, indices.view(np.int32)), np.int32(position.size))
    lowest = np.minimum.reduceat(neighbours, indptr[:-1])[pivots]
    subtree = analysis.first[analysis.subtrees[1:]].searchsorted(lowest, "right")
    subtree = np.where(subtree < count, subtree, np.arange(pivots.size) * count // pivots.size)
    order, start = grouped(subtree.astype(np.int32), count)
    return [(own, k + 1) for k, own in enumerate(np.split(pivots[order], start[1:-1]))]


@vector_kernel
def _place(
    graph: Graph,
    position: Index,
    storage: Storage,
    top: int,
    shift: int,
    pivots: Pivots,
    links: Links,
    pairs: Fill,
) -> tuple[int, int]:
    """Fill in the lists, and count links and pairs. Those in the `top` lie `shift` further on."""
    link = pair = 0
    for k in range(pivots.node.size):
        j, earliest = pivots.node[k], link
        pivots.entry[k] = graph.indices.size
        for p in range(graph.indptr[j], graph.indptr[j + 1]):
            if graph.indices[p] == j:
                pivots.entry[k] = p
                continue
            links.pivot[link], links.entry[link], links.row[link] = j, p, position[graph.indices[p]]
            for other in range(earliest, link):
                a, b = links.row[link], links.row[other]
                column, panel = min(a, b), storage.owner[min(a, b)]
                start = low = storage.row_start[panel]
                high = storage.row_start[panel + 1] - 1
                while low < high:  # bisect for the other one's row
                    middle = (low + high) // 2
                    is_below = storage.rows[middle] < max(a, b)
                    low, high = (middle + 1, high) if is_below else (low, middle)
                target = storage.column_start[column] + low - start
                pairs.target[pair] = target + shift * (column >= top)
                pairs.link[pair], pairs.entry[pair] = link, links.entry[other]
                pair += 1
            link += 1
    return link, pair
