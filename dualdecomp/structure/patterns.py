"""Find the blocks of a symmetric matrix that have one pattern, or nearly so.

A pattern's *template* is a graph on one block's own nodes, in their order, and then on its
*border*: the nodes outside all blocks that it touches, in the order in which it does.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dualdecomp.linalg.ldl.graph import Graph
from dualdecomp.linalg.sparse import grouped, pick, positions
from dualdecomp.runtime.arrays import Index, everything, where
from dualdecomp.runtime.compiled import kernel
from dualdecomp.runtime.lanes import WIDTH, item
from dualdecomp.runtime.threads import run_ranges

Keys = NDArray[np.int64]

_MOST_PADDING = 2.0  # a common template may have so many times the entries of its blocks
_LITTLE_WASTE = 1.25
_MIXER = 0x2545F4914F6CDD1D


class Roster(NamedTuple):
    """The nodes of the blocks before presolve took some, which is when like blocks still agreed."""

    block: Index
    node: Index  #: or -1 for one that has gone
    columns: int  #: so many come first


class Blocking(NamedTuple):
    """How a form splits."""

    block: Index  #: of each column and then each row, or -1
    roster: Callable[[], Roster | None] = lambda: None
    linking_rows: Index = everything(0)


class Members(NamedTuple):
    start: Index  #: of each block
    node: Index  #: block by block; -1 where a block lacks one
    local: Index  #: for each entry in a block's rows, the node of the template that it leads to


class Patterns(NamedTuple):
    members: Members
    template: Index  #: of each block
    size: Index  #: each template's own nodes
    start: Index  #: where it begins in `graph`
    graph: Graph  #: all templates side by side
    flags: Index  #: for each of its nodes, the union of those of the nodes that it stands for
    attachment: Index  #: for each block, the first one with the same border
    border_start: Index  #: of each block
    border: Index


def find_patterns(
    graph: Graph, block: Index, columns: int, flags: Index, roster: Callable[[], Roster | None]
) -> Patterns:
    """`block` is -1 for a node outside the blocks. The first `columns` nodes are of one kind."""
    found = _find(graph, block, Roster(block, everything(block.size), columns), flags)
    if found.size.size == 1 or _waste(found) <= _LITTLE_WASTE or not (before := roster()):
        return found
    before = _trimmed(before)
    found = min(found, _find(graph, block, before, flags), key=_waste)
    # Blocks that each touch most of the linking nodes agree once they are taken to touch all.
    is_broad = 2 * found.border.size >= found.template.size * np.count_nonzero(block < 0) > 0
    if is_broad and _waste(found) > _LITTLE_WASTE:
        return min(found, _find(graph, block, before, flags, has_one_border=True), key=_waste)
    return found


def _trimmed(roster: Roster) -> Roster:
    """Leave out the places from which all blocks of one size have lost their node."""
    order, start = grouped(roster.block + np.int32(1), int(roster.block.max()) + 2)
    sizes = np.diff(start)
    distinct, kind = np.unique(sizes, return_inverse=True)
    place = np.empty(order.size, np.int32)
    place[order] = everything(order.size) + (
        (distinct.cumsum() - distinct)[kind] - start[:-1]
    ).repeat(sizes)
    is_used = np.zeros(distinct.sum(), np.bool_)
    is_used[place[(roster.node >= 0) & (roster.block >= 0)]] = True
    kept = where(is_used.take(place) & (roster.block >= 0))
    return Roster(
        roster.block.take(kept), roster.node.take(kept), int(kept.searchsorted(roster.columns))
    )


def _waste(found: Patterns) -> float:
    """Return the lanes that the patterns would fill, for each node that there is."""
    groups = -(-np.bincount(found.template) // WIDTH)
    return float(WIDTH * groups @ found.size) / max(int((found.members.node >= 0).sum()), 1)


def _find(
    graph: Graph, block: Index, roster: Roster, flags: Index, has_one_border: bool = False
) -> Patterns:
    count, outside = int(block.max()) + 1, where((block < 0) & (graph.degrees() > 0))
    order, start = grouped(roster.block + np.int32(1), count + 1)
    members = Members(start[1:], pick(roster.node, order), np.empty(graph.indices.size, np.int32))
    members.node[: start[1]] = -1
    code = -1 - positions(outside, block.size)
    run_ranges(_rank, count, members, code, size=block.size)
    keys, most = np.empty((5, count), np.int64), int(graph.degrees()[outside].sum()) + 1

    common = outside.size * has_one_border
    most += common * count

    def describe(first: int, stop: int) -> Index:
        seen, touched = np.full((outside.size, 2), -1, np.int32), np.empty(most, np.int32)
        listed = _describe(first, stop, graph, members, code, flags, common, seen, touched, keys)
        return touched[:listed].copy()  # a view would keep room for all borders for each range

    border = outside[np.concatenate(run_ranges(describe, count, size=graph.indices.size))]
    exact, attached, width, entries, shape = keys
    shape += np.bincount(roster.block[: roster.columns] + 1, minlength=count + 1)[1:]
    examples, kind = _classes(exact + shape)
    merged = _classes(shape[examples])[1]
    size, start, union, flagged = _templates(graph, members, examples, merged, width, flags)
    if merged.max() + 1 < examples.size:
        own = np.diff(union.indptr[start]) * np.bincount(merged[kind])
        is_loose = own > _MOST_PADDING * np.bincount(merged[kind], entries)
        if is_loose.any():
            merged = _classes(np.where(is_loose[merged], -1 - everything(merged.size), merged))[1]
            size, start, union, flagged = _templates(graph, members, examples, merged, width, flags)
    first, same = _classes(attached)
    border_start = np.append(0, width.cumsum()).astype(np.int32)
    return Patterns(
        members, merged[kind], size, start, union, flagged, first[same], border_start, border
    )


def _classes(keys: Keys) -> tuple[Index, Index]:
    """Return the first item with each key, and each item's class."""
    if (keys == keys[0]).all():
        return np.zeros(1, np.int32), np.zeros(keys.size, np.int32)
    _, first, kind = np.unique(keys, return_index=True, return_inverse=True)
    return first.astype(np.int32), kind.astype(np.int32)


def _templates(
    graph: Graph, members: Members, examples: Index, template: Index, width: Keys, flags: Index
) -> tuple[Index, Index, Graph, Index]:
    order, edges = grouped(template, int(template.max()) + 1)
    examples = examples[order]
    leaders = examples[edges[:-1]]
    size = members.start[leaders + 1] - members.start[leaders]
    start = np.append(0, (size + width[leaders]).cumsum()).astype(np.int32)
    indptr, indices = (
        np.zeros(start[-1] + 1, np.uint32),
        np.empty(2 * graph.indices.size, np.uint32),
    )
    flagged, seen = np.zeros((2, start[-1]), np.int32)
    _unite(graph, members, flags, examples, edges, start, Graph(indptr, indices), flagged, seen)
    return size, start, Graph(indptr, indices[: indptr[-1]]), flagged


@kernel
def _rank(first: int, stop: int, members: Members, code: Index) -> None:
    for block in range(first, stop):
        for k in range(members.start[block], members.start[block + 1]):
            if members.node[k] >= 0:
                code[members.node[k]] = k - members.start[block]


@kernel
def _describe(
    first: int,
    stop: int,
    graph: Graph,
    members: Members,
    code: Index,
    flags: Index,
    common: int,
    seen: Index,
    touched: Index,
    keys: Keys,
) -> int:
    """List the blocks' borders. Hash each one's pattern, border and shape, and count the rest."""
    listed = 0
    for block in range(first, stop):
        begin, size = members.start[block], members.start[block + 1] - members.start[block]
        exact = attached = entries = extras = 0
        width = common  # so many nodes begin every border
        for outer in range(common):
            seen[outer, 0], seen[outer, 1], touched[listed + outer] = block, outer, outer
        for k in range(size):
            node = members.node[begin + k]
            if node < 0:
                continue
            row, extras = k, extras + (flags[node] >> 2)
            for p in range(graph.indptr[node], graph.indptr[node + 1]):
                local = item(code, graph.indices[p])
                if local < 0:
                    outer = -1 - local
                    if seen[outer, 0] != block:
                        seen[outer, 0], seen[outer, 1], touched[listed + width] = (
                            block,
                            width,
                            outer,
                        )
                        attached, width = (attached + outer + 1) * _MIXER, width + 1
                    local, entries = size + seen[outer, 1], entries + 1
                members.local[p], row, entries = local, row * 65599 + local + 1, entries + 1
            exact = ((exact ^ exact >> 31) + row) * _MIXER
        keys[0, block], keys[1, block], keys[2, block], keys[3, block] = (
            exact,
            attached,
            width,
            entries,
        )
        keys[4, block], listed = (
            ((size * _MIXER + width) * _MIXER + extras) * _MIXER,
            listed + width,
        )
    return listed


@kernel
def _unite(
    graph: Graph,
    members: Members,
    flags: Index,
    examples: Index,
    edges: Index,
    start: Index,
    union: Graph,
    flagged: Index,
    seen: Index,
) -> None:
    """Give each template the edges of all its examples."""
    indptr, indices = union
    filled = 0
    for t in range(edges.size - 1):
        leader, base = examples[edges[t]], start[t]
        border = base + members.start[leader + 1] - members.start[leader]
        for j in range(base, border):
            for example in examples[edges[t] : edges[t + 1]]:
                node = members.node[members.start[example] + j - base]
                if node < 0:
                    continue
                flagged[j] |= flags[node]
                for p in range(graph.indptr[node], graph.indptr[node + 1]):
                    i = base + members.local[p]
                    if seen[i] != j + 1:
                        seen[i], indices[filled], filled = j + 1, i, filled + 1
                        if i >= border:
                            indptr[i + 1] += 1
            indptr[j + 1] = filled
        for i in range(border, start[t + 1]):  # the border's rows mirror the others'
            seen[i], filled = filled, filled + indptr[i + 1]
            indptr[i + 1] = filled
        for j in range(base, border):
            for p in range(indptr[j], indptr[j + 1]):
                if indices[p] >= border:
                    indices[seen[indices[p]]] = j
                    seen[indices[p]] += 1
