"""The order of the nodes in memory: groups of like blocks in lanes, and then the *rest*.

The rest holds the linking nodes, and the blocks that lanes do not suit. A slot is of one kind.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dualdecomp.kkt.matrix import KktMatrix
from dualdecomp.linalg.ldl.graph import Graph
from dualdecomp.linalg.ldl.side_by_side import BlockRuns
from dualdecomp.linalg.ldl.templates import Ordered, Templates, list_factors, order_templates
from dualdecomp.linalg.sparse import positions
from dualdecomp.runtime.arrays import Csr, Index, Mask, Vector, everything, where
from dualdecomp.runtime.compiled import kernel
from dualdecomp.runtime.grain import LANE_PIECE
from dualdecomp.runtime.lanes import WIDTH, aligned, item
from dualdecomp.runtime.threads import Ranges, run_ranges
from dualdecomp.structure.patterns import Blocking, Members, Patterns, Roster, find_patterns

_WEAK, _NEGATIVE, _EXTRA = 1, 2, 4
_PASSES = 200  # nanoseconds for one slot in the vector passes of a step
_WIDEST = 600  # nodes of a border, whose clique a thread keeps in lanes
_CACHED = 128  # the same for a clique that stays in cache; a wider one slows each operation
_DENSEST = 120  # operations for each entry of L; BLAS does better beyond
_LITTLE = 3e5  # operations that are not worth the set-up of a sparse factorisation


class LaneBlocks(NamedTuple):
    templates: Templates
    runs: BlockRuns
    pieces: Ranges  #: of the runs, for the threads
    node: Index  #: at each place
    kind: NDArray[np.int8]  #: of each slot: 1 for columns, -1 for rows, 0 for extra nodes
    linking: Index  #: the nodes on some border
    pairs: Index  #: the two of them that meet at each entry of the Schur complement
    entries: Vector
    places: Index  #: of the cones' entries among those, or -1
    work: float  #: about the nanoseconds of a factorisation and a few solves


def lay_in_lanes(kkt: KktMatrix, blocking: Blocking, weak: Mask) -> LaneBlocks | None:
    """Return the blocks that are worth solving side by side, if there are any."""

    def with_extras(block: Index) -> Index:
        return np.concatenate([block, known[kkt.extra_rows], [np.int32(-1)]])

    def roster() -> Roster | None:
        if (before := blocking.roster()) is None:
            return None
        extras = everything(kkt.none + 1)[kkt.first_extra :]
        return Roster(with_extras(before.block), np.append(before.node, extras), before.columns)

    if (known := blocking.block).max(initial=-1) < 0:
        return None
    block, flags = with_extras(known), (_WEAK * weak + _NEGATIVE * (kkt.sign < 0)).astype(np.int32)
    flags[kkt.first_extra :] |= _EXTRA
    found = find_patterns(Graph(*kkt.rows[:2]), block, kkt.columns, flags, roster)
    blocks, width = np.bincount(found.template), np.diff(found.start) - found.size
    groups = -(-blocks // WIDTH)
    is_odd = 2 * blocks < WIDTH
    taken = (width <= _WIDEST) & ~(is_odd & (found.size[is_odd].sum() > _LITTLE / 100))
    distinct = found.attachment == everything(found.template.size)
    pairs = (taken * width**2)[found.template[distinct]].sum() / 2
    if (
        pairs > 3 * kkt.rows.data.size + _LITTLE / 100
        or 4 * (taken * blocks) @ found.size < block.size
    ):
        return None
    ordered = order_templates(found.graph, found.start, found.size, found.flags & _WEAK > 0, taken)
    entries = np.add.reduceat(ordered.height, found.start[:-1], dtype=float)
    operations = np.add.reduceat(np.square(ordered.height, dtype=float), found.start[:-1]) / 2
    taken &= (operations < _LITTLE) | (~is_odd & (operations < _DENSEST * entries))
    if not taken.any():
        return None
    ordered.height[~taken[ordered.template]] = 0
    sign = np.where(found.flags & _NEGATIVE, -1.0, 1.0)
    templates = list_factors(found.graph, found.start, found.size, sign, ordered)
    work = 1.2 * operations * np.maximum(width / _CACHED, 1.0) + 20 * entries
    return _in_groups(kkt, found, ordered, templates, groups * taken, work)


def _in_groups(
    kkt: KktMatrix, found: Patterns, ordered: Ordered, t: Templates, groups: Index, work: Vector
) -> LaneBlocks:
    """`groups` and `work` have an entry for each template; the latter is that of one group."""
    chosen = where(groups[found.template] > 0)
    chosen = chosen[np.lexsort((found.attachment[chosen], found.template[chosen]))]
    template, counts = everything(groups.size).repeat(groups), np.bincount(found.template[chosen])
    spare = WIDTH * groups[: counts.size] - counts
    block = np.full((template.size, WIDTH), -1, np.int32)
    block.ravel()[everything(chosen.size) + (spare.cumsum() - spare).repeat(counts)] = chosen
    attachment = found.attachment[np.where(block < 0, block[:, :1], block)]

    ends = t.start[:-1] + t.size
    sizes = (
        t.size,
        t.a_start[ends] - t.a_start[t.start[:-1]],
        t.l_start[ends] - t.l_start[t.start[:-1]],
    )
    offsets = np.zeros((template.size + 1, 3), np.int64)
    np.transpose(sizes)[template].cumsum(axis=0, out=offsets[1:])
    used = np.unique(attachment)
    linking, pairs, border_at, border, clique_at, clique = _cliques(found, used, kkt.none)

    done = (work + _PASSES * t.size)[template].cumsum()
    count = int(min(done[-1] / max(LANE_PIECE, 100 * pairs.size), 64))
    cuts = np.unique(
        done.searchsorted(done[-1] * np.arange(count - count % 2) / max(count - count % 2, 1))
    )
    begins = np.ones(template.size, np.bool_)
    begins[1:] = (template[1:] != template[:-1]) | (attachment[1:] != attachment[:-1]).any(axis=1)
    begins[cuts] = True
    first = where(begins)
    edges = np.append(first, template.size)
    table = np.column_stack([template[first], np.diff(edges), offsets[first]])
    which = used.searchsorted(attachment[first])
    runs = BlockRuns(table, border_at[which], border, clique_at[which], clique)
    pieces = list(pairwise([0, *first.searchsorted(cuts[1:]).tolist(), first.size]))

    node, entries = (
        np.empty(WIDTH * offsets[-1, 0], np.int32),
        aligned(WIDTH * (offsets[-1, 1] + 1)),
    )
    place = np.full(kkt.rows.data.size if kkt.cone_entries.size else 0, -1, np.int32)
    order = ordered.order, positions(ordered.order, ordered.order.size)
    given = kkt.rows, kkt.scale, found.members, t, *order, template, block, offsets

    def load(first: int, stop: int) -> None:
        _load(
            edges[first], edges[stop], *given, np.empty(t.sign.size, np.int64), node, entries, place
        )

    run_ranges(load, pieces)
    places = place[kkt.cone_entries].max(
        axis=0
    )  # those in the rest go to the spare slot at the end
    first_node = node.reshape(-1, WIDTH).min(axis=1)
    kind = np.where(first_node < kkt.first_extra, kkt.sign[first_node], 0).astype(np.int8)
    return LaneBlocks(
        t, runs, pieces, node, kind, linking, pairs, entries, places, float(work @ groups)
    )


def _cliques(
    found: Patterns, blocks: Index, nodes: int
) -> tuple[Index, Index, Index, Index, NDArray[np.int64], Index]:
    """Number the linking nodes of some blocks' borders, and the pairs of them that meet."""
    width = np.diff(found.border_start)[blocks].astype(np.int64)
    border_at, clique_at = width.cumsum() - width, (width * (width + 1) // 2).cumsum()
    border = found.border[
        np.arange(width.sum()) + (found.border_start[blocks] - border_at).repeat(width)
    ]
    linking, border = _numbered(border, nodes)
    keys = np.empty(clique_at[-1], np.int64)
    _list_pairs(border, width, linking.size, keys)
    pairs, clique = _numbered(keys, linking.size**2)
    ends = np.array(np.divmod(pairs, max(linking.size, 1)), np.int32)
    return (
        linking.astype(np.int32),
        ends,
        border_at.astype(np.int32),
        border,
        np.append(0, clique_at),
        clique,
    )


def _numbered(keys: NDArray[np.integer], bound: int) -> tuple[NDArray[np.integer], Index]:
    """Like `np.unique` with the inverse, but without sorting where a table will do."""
    if bound > 8 * keys.size:
        distinct, number = np.unique(keys, return_inverse=True)
        return distinct, number.astype(np.int32)
    is_present = np.zeros(bound, np.bool_)
    is_present[keys] = True
    return is_present.nonzero()[0], (is_present.cumsum(dtype=np.int32) - 1)[keys]


@kernel
def _list_pairs(
    border: Index, widths: NDArray[np.int64], nodes: int, keys: NDArray[np.int64]
) -> None:
    listed = first = 0
    for width in widths:
        for j in range(first, first + width):
            for i in range(j, first + width):
                keys[listed] = nodes * max(border[i], border[j]) + min(border[i], border[j])
                listed += 1
        first += width


@kernel
def _load(
    first: int,
    stop: int,
    K: Csr,
    scale: Vector,
    members: Members,
    t: Templates,
    order: Index,
    position: Index,
    template: Index,
    block: Index,
    offsets: NDArray[np.int64],
    slot_of: NDArray[np.int64],
    node_at: Index,
    entries: Vector,
    place: Index,
) -> None:
    """Fill in these groups' nodes and scaled entries, and each entry's `place` if it has room."""
    for group in range(first, stop):
        base = item(t.start, template[group])
        for j in range(item(t.size, template[group])):
            for p in range(item(t.a_start, base + j), item(t.a_start, base + j + 1)):
                slot_of[item(t.a_row, p)] = offsets[group, 1] + p - item(t.a_start, base)
            for lane in range(WIDTH):
                node, own = scale.size - 1, block[group, lane]
                if own >= 0 and members.node[members.start[own] + order[base + j] - base] >= 0:
                    node = members.node[members.start[own] + order[base + j] - base]
                node_at[WIDTH * (offsets[group, 0] + j) + lane] = node
                for p in range(K.indptr[node], K.indptr[node + 1]):
                    i = item(position, base + members.local[p]) - base
                    if i > j:
                        at = np.uint64(WIDTH * item(slot_of, i) + lane)
                        entries[at] = K.data[p] * scale[node] * scale[K.indices[p]]
                        if place.size:
                            place[p] = at
