"""LDLᵀ of like blocks side by side: each operation serves one block in each lane.

A *group* is the blocks in one set of lanes, and a *run* is consecutive groups with the same
template and the same borders. What a run adds to its borders is summed in the lanes first.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dualdecomp.linalg.ldl.dense import NOISE, REPAIR
from dualdecomp.linalg.ldl.templates import Templates
from dualdecomp.runtime.arrays import Index, Vector
from dualdecomp.runtime.compiled import helper, steady_kernel
from dualdecomp.runtime.lanes import (
    AHEAD,
    WIDTH,
    Lanes,
    item,
    larger,
    load,
    prefetch,
    read,
    select,
    splat,
    store,
    write,
)


class BlockRuns(NamedTuple):
    #: A row for each run: its template, its groups, and its first slot among the nodes, the
    #: matrix's entries and the factor's.
    table: NDArray[np.int64]
    border_at: Index  #: for each run and lane, where its border begins in `border`
    border: Index  #: linking nodes
    clique_at: NDArray[np.int64]  #: the same for `clique`
    clique: Index  #: the place in the Schur complement of each pair in a border, by columns


@helper
def _shape(t: Templates, template: int) -> tuple[int, int, int]:
    """Return its first node, and the number of its own nodes and of all."""
    first = item(t.start, template)
    return first, item(t.size, template), item(t.start, template + 1) - first


@helper
def _gather(
    runs: BlockRuns, run: int, size: int, nodes: int, linking: Vector, work: Vector
) -> None:
    for lane in range(WIDTH):
        at = runs.border_at[run, lane] - size
        for i in range(size, nodes):
            work[WIDTH * i + lane] = linking[runs.border[at + i]]


@helper
def _scatter(
    runs: BlockRuns, run: int, size: int, nodes: int, work: Vector, linking: Vector
) -> None:
    """Add the border's part of `work` to the linking nodes, and clear it."""
    for lane in range(WIDTH):
        at = runs.border_at[run, lane] - size
        for i in range(size, nodes):
            linking[runs.border[at + i]] += work[WIDTH * i + lane]
            work[WIDTH * i + lane] = 0.0


@helper
def _clear(vector: Vector, first: int, stop: int) -> None:
    for i in range(first, stop):
        store(vector, i, 0.0)


@helper
def _multiplier(
    t: Templates, k: int, first: int, L: Vector, at: int, D: Vector, change: Lanes, mass: Lanes
) -> tuple[Lanes, Lanes, Lanes]:
    entry = load(L, at + item(t.update_entry, k))
    factor = entry * load(D, item(t.update_column, k) - first)
    return factor, change + factor * entry, mass + abs(factor * entry)


@helper
def _update(
    t: Templates, node: int, first: int, L: Vector, at: int, D: Vector, work: Vector, to: int
) -> tuple[Lanes, Lanes]:
    """Subtract earlier columns from a node's. Return what they take off its pivot, and its size."""
    change = mass = splat(0.0)
    k, stop = item(t.update_start, node), item(t.update_start, node + 1)
    while k < stop:
        entry, end = item(t.update_entry, k), item(t.l_start, item(t.update_column, k) + 1)
        own, change, mass = _multiplier(t, k, first, L, at, D, change, mass)
        if not item(t.leads_four, k):
            for p in range(entry + 1, end):
                i = to + item(t.l_row, p)
                store(work, i, load(work, i) - own * load(L, at + p))
            k += 1
            continue
        second, change, mass = _multiplier(t, k + 1, first, L, at, D, change, mass)
        third, change, mass = _multiplier(t, k + 2, first, L, at, D, change, mass)
        fourth, change, mass = _multiplier(t, k + 3, first, L, at, D, change, mass)
        b, c = item(t.update_entry, k + 1) - entry, item(t.update_entry, k + 2) - entry
        d = item(t.update_entry, k + 3) - entry
        for p in range(at + entry + 1, at + end):
            i = to + item(t.l_row, p - at)
            value = load(work, i) - own * load(L, p) - second * load(L, p + b)
            store(work, i, value - third * load(L, p + c) - fourth * load(L, p + d))
        k += 4
    return change, mass


@steady_kernel
def factorise(
    begin: int,
    end: int,
    t: Templates,
    runs: BlockRuns,
    A: Vector,
    diagonal: Vector,
    L: Vector,
    scratch: tuple[Vector, Vector, Vector],
    schur: Vector,
    terms: Vector,
) -> None:
    """Set `schur` to these runs' part of the Schur complement, and `terms` to its pivots' sizes."""
    work, D, clique = scratch
    schur[:], terms[:] = 0.0, 0.0
    for run in range(begin, end):
        first, size, nodes = _shape(t, runs.table[run, 0])
        slot, a, at = runs.table[run, 2], runs.table[run, 3], runs.table[run, 4]
        pairs = (nodes - size) * (nodes - size + 1) // 2
        _clear(work, 0, nodes)
        _clear(clique, 0, pairs)
        _clear(D, size, nodes)
        for _ in range(runs.table[run, 1]):
            a_at, l_at = a - item(t.a_start, first), at - item(t.l_start, first)
            for j in range(size):
                node, sign = first + j, t.sign[first + j]
                for p in range(item(t.a_start, node), item(t.a_start, node + 1)):
                    store(work, item(t.a_row, p), read(A, a_at + p))
                change, mass = _update(t, first + j, first, L, l_at, D, work, 0)
                pivot, mass = (
                    load(diagonal, slot + j) - change,
                    mass + abs(load(diagonal, slot + j)),
                )
                repaired = sign * larger(larger(REPAIR * mass, 1e-100), abs(pivot))
                pivot = select(sign * pivot > NOISE * mass, pivot, repaired)
                store(D, j, pivot)
                write(L, l_at + item(t.l_start, node), 1 / pivot)
                for p in range(item(t.l_start, node) + 1, item(t.l_start, node + 1)):
                    write(L, l_at + p, load(work, item(t.l_row, p)) * (1 / pivot))
                    store(work, item(t.l_row, p), 0.0)
            corner = 0
            for j in range(size, nodes):
                change, mass = _update(t, first + j, first, L, l_at, D, clique, corner - j)
                store(clique, corner, load(clique, corner) - change)
                store(D, j, load(D, j) + mass)
                corner += nodes - j
            slot, a, at = (
                slot + size,
                a_at + item(t.a_start, first + size),
                l_at + item(t.l_start, first + size),
            )
        _scatter(runs, run, size, nodes, D, terms)
        for k in range(pairs):
            for lane in range(WIDTH):
                schur[runs.clique[runs.clique_at[run, lane] + k]] += clique[WIDTH * k + lane]


@steady_kernel
def forward(
    begin: int,
    end: int,
    t: Templates,
    runs: BlockRuns,
    L: Vector,
    right: Vector,
    x: Vector,
    work: Vector,
    linking: Vector,
) -> None:
    """Apply (L D)⁻¹, and set `linking` to what that adds to the linking nodes."""
    linking[:] = 0.0
    for run in range(begin, end):
        first, size, nodes = _shape(t, runs.table[run, 0])
        slot, at = runs.table[run, 2], runs.table[run, 4] - item(t.l_start, first)
        _clear(work, size, nodes)
        for _ in range(runs.table[run, 1]):
            for j in range(size):
                store(work, j, load(right, slot + j))
            for j in range(size):
                known, head = load(work, j), item(t.l_start, first + j)
                write(x, slot + j, known * read(L, at + head))
                for p in range(head + 1, item(t.l_start, first + j + 1)):
                    store(
                        work,
                        item(t.l_row, p),
                        load(work, item(t.l_row, p)) - known * read(L, at + p),
                    )
            slot, at = slot + size, at + item(t.l_start, first + size) - item(t.l_start, first)
        _scatter(runs, run, size, nodes, work, linking)


@steady_kernel
def backward(
    begin: int,
    end: int,
    t: Templates,
    runs: BlockRuns,
    L: Vector,
    x: Vector,
    work: Vector,
    linking: Vector,
) -> None:
    """Apply L⁻ᵀ, given the solution at the linking nodes."""
    for run in range(end - 1, begin - 1, -1):
        first, size, nodes = _shape(t, runs.table[run, 0])
        _gather(runs, run, size, nodes, linking, work)
        for group in range(runs.table[run, 1] - 1, -1, -1):
            entries = item(t.l_start, first + size) - item(t.l_start, first)
            slot = runs.table[run, 2] + group * size
            at = runs.table[run, 4] + group * entries - item(t.l_start, first)
            for j in range(size - 1, -1, -1):
                value, head = load(x, slot + j), item(t.l_start, first + j)
                for p in range(item(t.l_start, first + j + 1) - 1, head, -1):
                    prefetch(L, at + p - 2 * AHEAD)
                    value -= load(L, at + p) * load(work, item(t.l_row, p))
                prefetch(L, at + head - 2 * AHEAD)
                prefetch(x, slot + j - AHEAD)
                store(work, j, value)
                store(x, slot + j, value)


@steady_kernel
def multiply(
    begin: int,
    end: int,
    t: Templates,
    runs: BlockRuns,
    A: Vector,
    x: Vector,
    out: tuple[Vector, Vector],
    scratch: tuple[Vector, Vector, Vector],
    linking: tuple[Vector, Vector, Vector],
) -> None:
    """Multiply by the part off the diagonal. The second output sums the terms' magnitudes.

    `linking` has x at the linking nodes, and then takes what these runs add to them.
    """
    own, product, terms = scratch
    linking[1][:], linking[2][:] = 0.0, 0.0
    for run in range(begin, end):
        first, size, nodes = _shape(t, runs.table[run, 0])
        slot, at = runs.table[run, 2], runs.table[run, 3] - item(t.a_start, first)
        _gather(runs, run, size, nodes, linking[0], own)
        _clear(product, 0, nodes)
        _clear(terms, 0, nodes)
        for _ in range(runs.table[run, 1]):
            for j in range(size):
                store(own, j, load(x, slot + j))
            for j in range(size):
                x_j, total, magnitude = load(own, j), load(product, j), load(terms, j)
                for p in range(item(t.a_start, first + j), item(t.a_start, first + j + 1)):
                    i, entry = item(t.a_row, p), read(A, at + p)
                    here, there = entry * load(own, i), entry * x_j
                    total, magnitude = total + here, magnitude + abs(here)
                    store(product, i, load(product, i) + there)
                    store(terms, i, load(terms, i) + abs(there))
                write(out[0], slot + j, total)
                write(out[1], slot + j, magnitude)
                store(product, j, 0.0)
                store(terms, j, 0.0)
            slot, at = slot + size, at + item(t.a_start, first + size) - item(t.a_start, first)
        _scatter(runs, run, size, nodes, product, linking[1])
        _scatter(runs, run, size, nodes, terms, linking[2])
