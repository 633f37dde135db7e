"""Order the templates of like blocks once, with their borders in view, and list their factors."""

from typing import NamedTuple

import numpy as np

from dualdecomp.linalg.ldl.graph import Graph
from dualdecomp.linalg.ldl.minimum_degree import minimum_degree
from dualdecomp.linalg.sparse import positions
from dualdecomp.runtime.arrays import Index, Mask, Unsigned, Vector, everything, where
from dualdecomp.runtime.compiled import kernel


class Templates(NamedTuple):
    """Each has its own nodes in the order of elimination, and then its border.

    Nodes and entries are numbered on from one template to the next. Rows count from its first node.
    """

    start: Index  #: each template's first node
    size: Index  #: its own nodes
    sign: Vector  #: of each pivot
    a_start: Unsigned  #: the matrix below its diagonal, by columns
    a_row: Unsigned
    l_start: Unsigned  #: L by columns, each led by the place of its 1/D
    l_row: Unsigned
    update_start: Unsigned  #: for each node, the entries of L in its row
    update_entry: Unsigned
    update_column: Unsigned
    #: Whether this update and the next three go on in the same rows, and so can share one pass.
    leads_four: Mask


class Ordered(NamedTuple):
    order: Index  #: the graph's node at each position
    height: Index  #: the entries of each column of L
    template: Index  #: of each position
    is_border: Mask


def order_templates(graph: Graph, start: Index, size: Index, weak: Mask, wanted: Mask) -> Ordered:
    """A template that is not `wanted` gets no factor."""
    template = everything(size.size).repeat(np.diff(start))
    halo = everything(graph.nodes) >= (start[:-1] + size)[template]
    # Minimum degree would rescan a long list whenever a neighbour goes.
    chosen = wanted[template] & (graph.degrees() <= np.maximum(10 * np.sqrt(size), 200)[template])
    order = minimum_degree(graph, chosen, (graph.degrees() + 8) * weak, halo & chosen)
    order = np.concatenate([order, where(~chosen & ~halo), where(halo)])
    if size.size > 1:
        order = order[template[order].argsort(kind="stable")]
    found = Ordered(order, (wanted[template] & ~halo).astype(np.int32), template, halo)
    _walk(graph, found, positions(order, order.size), np.full((2, order.size), -1, np.int32), None)
    return found


def list_factors(
    graph: Graph, start: Index, size: Index, sign: Vector, found: Ordered
) -> Templates:
    """A template whose counts are zero is left out."""
    n, entries = graph.nodes, int(found.height.sum())
    a_start, l_start, update_start = np.zeros((3, n + 1), np.uint32)
    found.height.cumsum(out=l_start[1:], dtype=np.uint32)
    l_row, entry, column = np.zeros((3, entries), np.uint32)
    lists = a_start, np.empty(graph.indices.size // 2, np.uint32), l_start, l_row, update_start
    templates = Templates(
        start, size, sign[found.order], *lists, entry, column, np.zeros(entries, np.bool_)
    )
    found = found._replace(height=np.minimum(found.height, 1))
    _walk(graph, found, positions(found.order, n), np.full((2, n), -1, np.int32), templates)
    _find_fours(templates)
    return templates


@kernel
def _walk(
    graph: Graph, found: Ordered, position: Index, tree: Index, out: Templates | None
) -> None:
    """Find each row of L on the paths up the elimination tree. Count its entries, or list them."""
    parent, seen, count, listed, below = tree[0], tree[1], found.height, 0, 0
    for i in range(position.size):
        base = 0 if out is None else out.start[found.template[i]]
        for p in range(graph.indptr[found.order[i]], graph.indptr[found.order[i] + 1]):
            j = position[graph.indices[p]]
            if out is not None and j > i and count[i]:
                out.a_row[below], below = j - base, below + 1
            while j < i and seen[j] != i and count[j]:
                if out is not None:
                    entry = out.l_start[j] + count[j]
                    out.l_row[entry] = i - base
                    out.update_entry[listed], out.update_column[listed] = entry, j
                    listed += 1
                count[j], seen[j] = count[j] + 1, i
                if parent[j] < 0:
                    parent[j] = i
                j = parent[j]
        if out is not None:
            out.a_start[i + 1], out.update_start[i + 1] = below, listed


@kernel
def _find_fours(t: Templates) -> None:
    for node in range(t.update_start.size - 1):
        alike = 0
        for k in range(np.int64(t.update_start[node]) + 1, np.int64(t.update_start[node + 1])):
            a, b = np.int64(t.update_entry[k - 1]), np.int64(t.update_entry[k])
            length = t.l_start[t.update_column[k] + 1] - b
            is_same = length == t.l_start[t.update_column[k - 1] + 1] - a
            for p in range(1, length if is_same else 0):
                is_same &= t.l_row[a + p] == t.l_row[b + p]
            alike = alike + 1 if is_same else 0
            if alike == 3:
                t.leads_four[k - 3], alike = True, -1
