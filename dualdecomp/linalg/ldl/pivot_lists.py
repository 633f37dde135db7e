"""List each branch's leaves, and where they update the core."""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dualdecomp.linalg.ldl.analysis import Analysis
from dualdecomp.linalg.ldl.graph import Graph
from dualdecomp.linalg.ldl.low_degree import MOST_NEIGHBOURS
from dualdecomp.linalg.ldl.storage import Layout
from dualdecomp.linalg.sparse import grouped, pick, positions
from dualdecomp.runtime.arrays import Index, Unsigned
from dualdecomp.runtime.compiled import vector_kernel
from dualdecomp.runtime.threads import run_beside


class Leaves(NamedTuple):
    node: Unsigned
    entry: Unsigned  #: its diagonal entry in the matrix, or the number of entries


class Links(NamedTuple):
    """The other entries in the leaves' rows."""

    leaf: Unsigned
    entry: Unsigned
    row: Unsigned  #: the position of the neighbour


class Pairs(NamedTuple):
    """Each two neighbours of a leaf."""

    link: Unsigned  #: to the one
    entry: Unsigned  #: to the other
    target: NDArray[np.uint64]  #: where they meet among the values


class Foliage(NamedTuple):
    """The leaves that one thread eliminates."""

    leaves: Leaves
    links: Links
    pairs: Pairs


def list_foliage(analysis: Analysis, layout: Layout) -> list[Foliage]:
    """Return one for each branch, or else one for the top. Without leaves there is none."""
    if not analysis.leaves.size:
        return []
    graph, top = analysis.graph, int(analysis.first[analysis.branches[-1]])
    position = positions(analysis.order, graph.nodes)
    position[analysis.leaves] = analysis.order.size

    def of_branch(nodes: Index, copy: int) -> Foliage:
        lists = np.empty((5, MOST_NEIGHBOURS * nodes.size), np.uint32)
        own = Leaves(nodes.view(np.uint32), np.empty(nodes.size, np.uint32))
        pairs = Pairs(lists[3], lists[4], np.empty(lists.shape[1], np.uint64))
        shift = copy * int(layout.column_start[-1] - layout.column_start[top])
        linked, paired = _place(graph, position, layout, top, shift, own, Links(*lists[:3]), pairs)
        return Foliage(own, Links(*lists[:3, :linked]), Pairs._make(a[:paired] for a in pairs))

    tasks = [partial(of_branch, *own) for own in _leaves_by_branch(analysis, position)]
    return run_beside(graph.indices.size, *tasks)


def _leaves_by_branch(analysis: Analysis, position: Index) -> list[tuple[Index, int]]:
    """Return each branch's leaves, and which copy of the top it adds to.

    A leaf's neighbours lie on one path to the root, so in one branch at most, and in the top.
    """
    (indptr, indices), leaves, count = analysis.graph, analysis.leaves, analysis.branches.size - 1
    if not count:
        return [(leaves, 0)]
    neighbours = np.append(pick(position, indices.view(np.int32)), np.int32(position.size))
    lowest = np.minimum.reduceat(neighbours, indptr[:-1])[leaves]
    branch = analysis.first[analysis.branches[1:]].searchsorted(lowest, "right")
    branch = np.where(branch < count, branch, np.arange(leaves.size) * count // leaves.size)
    order, start = grouped(branch.astype(np.int32), count)
    return [(own, k + 1) for k, own in enumerate(np.split(leaves[order], start[1:-1]))]


@vector_kernel
def _place(
    graph: Graph,
    position: Index,
    layout: Layout,
    top: int,
    shift: int,
    leaves: Leaves,
    links: Links,
    pairs: Pairs,
) -> tuple[int, int]:
    """Fill in the lists, and count links and pairs. Those in the `top` lie `shift` further on."""
    link = pair = 0
    for k in range(leaves.node.size):
        j, earliest = leaves.node[k], link
        leaves.entry[k] = graph.indices.size
        for p in range(graph.indptr[j], graph.indptr[j + 1]):
            if graph.indices[p] == j:
                leaves.entry[k] = p
                continue
            links.leaf[link], links.entry[link], links.row[link] = j, p, position[graph.indices[p]]
            for other in range(earliest, link):
                a, b = links.row[link], links.row[other]
                column, panel = min(a, b), layout.owner[min(a, b)]
                start = low = layout.row_start[panel]
                high = layout.row_start[panel + 1] - 1
                while low < high:  # bisect for the other one's row
                    middle = (low + high) // 2
                    is_below = layout.rows[middle] < max(a, b)
                    low, high = (middle + 1, high) if is_below else (low, middle)
                target = layout.column_start[column] + low - start
                pairs.target[pair] = target + shift * (column >= top)
                pairs.link[pair], pairs.entry[pair] = link, links.entry[other]
                pair += 1
            link += 1
    return link, pair
