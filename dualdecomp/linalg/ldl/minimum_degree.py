"""Approximate minimum degree, after Amestoy, Davis and Duff (1996).

An eliminated node becomes an *element*, which stands for the clique of its neighbours. Each
remaining *variable* lists its elements first and then the variables that no element covers.
Variables with equal lists merge into one of greater weight.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dualdecomp.linalg.ldl.graph import Graph
from dualdecomp.runtime.arrays import Index, Mask, Unsigned
from dualdecomp.runtime.clock import heed_limit
from dualdecomp.runtime.compiled import inlined, vector_helper, vector_kernel
from dualdecomp.runtime.grain import BATCH

Wide = NDArray[np.int64]


class _Graph(NamedTuple):
    start: Wide  #: where each node's list begins in the pool
    length: Index
    elements: Index  #: how many entries of a variable's list are elements
    weight: Index  #: the nodes that a variable stands for; negated while it is in the front
    size: Index  #: the weight of an element's variables; 0 once it is absorbed
    degree: Index
    head: Index  #: the first variable of each degree
    after: Index
    before: Index
    outside: Wide  #: the stamp, plus the weight of an element that lies outside the front
    seen: Wide
    bucket: Index  #: the first variable of the front with each hash
    follower: Index  #: the next node that was merged into the same variable
    last: Index
    halo: Mask


def minimum_degree(pattern: Graph, chosen: Mask, delay: Index, halo: Mask | None = None) -> Index:
    """Order the chosen nodes. `delay` is added to a degree until a neighbour is eliminated.

    Those in the `halo` count in the degrees but stay out (Pellegrini, Roman and Amestoy, 2000).
    """
    n, halo = chosen.size, np.zeros_like(chosen) if halo is None else halo
    wide, narrow = np.zeros((3, n), np.int64), np.zeros((5, n), np.int32)
    links = np.full((6, n), -1, np.int32)
    graph = _Graph(wide[0], *narrow, *links[:3], wide[1], wide[2], *links[3:], halo)  # type: ignore[call-arg]
    total = int(np.count_nonzero(chosen))
    order = np.empty(total - np.count_nonzero(halo), np.int32)
    pool = np.empty(2 * (pattern.indices.size + n), np.int32)
    done, used = 0, _load(*pattern, chosen, delay, graph, pool)
    while done < order.size:
        heed_limit()
        if used + n > pool.size:
            pool = np.concatenate([pool, np.empty_like(pool)])
        done, used = _eliminate(graph, pool, used, order, done, total)
    return order


@inlined
def _enlist(head: Index, after: Index, before: Index, i: int, degree: int) -> None:
    after[i], before[i] = head[degree], -1
    if head[degree] >= 0:
        before[head[degree]] = i
    head[degree] = i


@inlined
def _delist(head: Index, after: Index, before: Index, i: int, degree: int) -> None:
    if after[i] >= 0:
        before[after[i]] = before[i]
    if before[i] >= 0:
        after[before[i]] = after[i]
    else:
        head[degree] = after[i]


@vector_kernel
def _load(
    indptr: Unsigned, indices: Unsigned, chosen: Mask, delay: Index, graph: _Graph, pool: Index
) -> int:
    used = 0
    for i in range(chosen.size - 1, -1, -1):
        if chosen[i]:
            graph.start[i] = used
            for p in range(indptr[i], indptr[i + 1]):
                if chosen[indices[p]] and indices[p] != i:
                    pool[used] = indices[p]
                    used += 1
            graph.length[i] = used - graph.start[i]
            graph.weight[i], graph.last[i] = 1, i
            graph.degree[i] = min(graph.length[i] + delay[i], chosen.size - 1)
            if not graph.halo[i]:
                _enlist(graph.head, graph.after, graph.before, i, graph.degree[i])
    return used


@vector_kernel
def _eliminate(
    graph: _Graph, pool: Index, used: int, order: Index, done: int, total: int
) -> tuple[int, int]:
    """Eliminate variables of least degree until none is left, or the pool or a batch is full."""
    start, length, _, weight, size, degree, head, after, before = graph[:9]
    n, least, work = weight.size, 0, 0
    while done < order.size and used + n <= pool.size and work < BATCH:
        while head[least] < 0:
            least += 1
        pivot = head[least]
        _delist(head, after, before, pivot, least)
        stop = _gather_front(graph, pool, pivot, used)
        _update_lists(graph, pool, pivot, used, stop, (done + 1) * (n + 1))
        _merge_twins(graph, pool, used, stop)
        node = pivot
        while node >= 0:
            order[done] = node
            done += 1
            node = graph.follower[node]
        start[pivot] = used
        for p in range(used, stop):
            size[pivot] -= weight[pool[p]]
            work += 10 * length[pool[p]]
        for p in range(used, stop):
            i = pool[p]
            if weight[i] < 0:
                weight[i] = -weight[i]
                degree[i] = min(degree[i] + size[pivot], total - done) - weight[i]
                if not graph.halo[i]:
                    _enlist(head, after, before, i, degree[i])
                    least = min(least, degree[i])
                pool[used] = i
                used += 1
        length[pivot] = used - start[pivot]
    return done, used


@vector_helper
def _gather_front(graph: _Graph, pool: Index, pivot: int, stop: int) -> int:
    """Append the pivot's neighbours to the pool, absorbing its elements."""
    start, length, elements, weight, size, degree, head, after, before = graph[:9]
    weight[pivot] = 0
    for k in range(elements[pivot] + 1):
        if k < elements[pivot]:
            e = pool[start[pivot] + k]
            first, end = start[e], start[e] + length[e]
            size[e] = 0
        else:
            first, end = start[pivot] + k, start[pivot] + length[pivot]
        for p in range(first, end):
            i = pool[p]
            if weight[i] > 0:
                weight[i] = -weight[i]
                if not graph.halo[i]:
                    _delist(head, after, before, i, degree[i])
                pool[stop] = i
                stop += 1
    return stop


@vector_helper
def _update_lists(
    graph: _Graph, pool: Index, pivot: int, first: int, stop: int, stamp: int
) -> None:
    """Prune the lists of the front, bound each degree outside it, and hash the lists."""
    start, length, elements, weight, size, degree, _, after, before, outside, _, bucket = graph[:12]
    for f in range(first, stop):
        i = pool[f]
        for p in range(start[i], start[i] + elements[i]):
            e = pool[p]
            if outside[e] < stamp:
                outside[e] = stamp + size[e]
            outside[e] += weight[i] if size[e] else 0
    for f in range(first, stop):
        i = pool[f]
        kept, reach, checksum = start[i], 0, 0
        for p in range(start[i], start[i] + elements[i]):
            e = pool[p]
            if outside[e] > stamp:
                reach += outside[e] - stamp
                checksum += e
                pool[kept] = e
                kept += 1
            else:
                size[e] = 0
        boundary = kept
        for p in range(start[i] + elements[i], start[i] + length[i]):
            j = pool[p]
            if weight[j] > 0:
                reach += weight[j]
                checksum += j
                pool[kept] = j
                kept += 1
        if reach == 0 and not graph.halo[i]:  # with no neighbour beyond the front, it goes too
            _absorb(graph.follower, graph.last, weight, pivot, i)
            weight[pivot] = 0
            continue
        pool[kept] = pool[boundary]  # there is room: the pivot or one of its elements has left
        pool[boundary] = pivot
        elements[i], length[i] = boundary + 1 - start[i], kept + 1 - start[i]
        degree[i] = min(degree[i], reach)
        before[i] = checksum % weight.size  # the links are free while i is in no degree list
        after[i] = bucket[before[i]]
        bucket[before[i]] = i


@vector_helper
def _merge_twins(graph: _Graph, pool: Index, first: int, stop: int) -> None:
    start, length, _, weight, _, _, _, after, before, _, seen, bucket, follower, last, halo = graph
    for f in range(first, stop):
        if weight[pool[f]] == 0:
            continue
        i = bucket[before[pool[f]]]
        bucket[before[pool[f]]] = -1
        while i >= 0 and after[i] >= 0:
            if weight[i]:
                stamp = first * weight.size + i + 1
                for p in range(start[i], start[i] + length[i]):
                    seen[pool[p]] = stamp
                j = after[i]
                while j >= 0:
                    if weight[j] and length[j] == length[i] and halo[j] == halo[i]:
                        p = start[j]
                        while p < start[j] + length[j] and seen[pool[p]] == stamp:
                            p += 1
                        if p == start[j] + length[j]:
                            _absorb(follower, last, weight, i, j)
                    j = after[j]
            i = after[i]


@vector_helper
def _absorb(follower: Index, last: Index, weight: Index, leader: int, other: int) -> None:
    follower[last[leader]] = other
    last[leader] = last[other]
    weight[leader] += weight[other]
    weight[other] = 0
