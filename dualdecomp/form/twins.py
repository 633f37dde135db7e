"""Columns that are multiples of each other, cost included, as `fill` and `draw` of a store are."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dualdecomp.form import Form
from dualdecomp.runtime.arrays import Csr, Index, Mask, Vector, unsigned, where
from dualdecomp.runtime.compiled import inlined, kernel


class Twins(NamedTuple):
    """Column `follower[k]` is `ratio[k]` times column `leader[k]`, which comes before it."""

    follower: Index
    leader: Index
    ratio: Vector
    is_exact: Mask  #: in real numbers too, and not only after rounding


def find_twins(form: Form, candidates: Mask) -> Twins | None:
    """Look among `candidates`, which must have no curvature. Empty columns have no twins."""
    G, columns = unsigned(form.G), form.columns
    head, key = np.zeros(columns), np.zeros(columns, np.int64)
    _hash_columns(G, candidates, head, key)
    leader, table = np.full(columns, -1, np.int32), np.zeros(2 << columns.bit_length(), np.int32)
    if not _match(form.q, head, key, table, leader):
        return None
    is_exact, surplus = np.ones(columns, np.bool_), np.zeros(columns, np.int32)
    entry = np.full(columns, -1, np.int64)
    _confirm(G, form.q, head, entry, surplus, leader, is_exact)
    follower = where(leader >= 0)
    leader = leader[follower]
    ratio = head[follower] / head[leader]
    return Twins(follower, leader, ratio, is_exact[follower]) if follower.size else None


@inlined
def _mixed(key: int, place: int, value: float) -> int:
    bits = np.float64(value + 0.0).view(np.int64)
    return int((key + place + (bits ^ bits >> 32)) * 0x2545F4914F6CDD1D)


@kernel
def _hash_columns(G: Csr, candidates: Mask, head: Vector, key: NDArray[np.int64]) -> None:
    """Hash each column in the units of its first entry, the `head`."""
    for i in range(G.indptr.size - 1):
        for p in range(G.indptr[i], G.indptr[i + 1]):
            j = G.indices[p]
            if candidates[j]:
                head[j] = head[j] if head[j] != 0 else G.data[p]
                key[j] = _mixed(key[j], i, G.data[p] / head[j])


@kernel
def _match(q: Vector, head: Vector, key: NDArray[np.int64], table: Index, leader: Index) -> bool:
    """Give each column the first one with its key. Columns are filed by their number plus one."""
    found = False
    for j in range(q.size):
        if head[j] != 0:
            key[j] = _mixed(key[j], 0, q[j] / head[j])
            slot = (key[j] >> 32) & (table.size - 1)
            while table[slot] and key[table[slot] - 1] != key[j]:
                slot = (slot + 1) & (table.size - 1)
            if table[slot]:
                leader[j], found = table[slot] - 1, True
            else:
                table[slot] = j + 1
    return found


@kernel
def _confirm(
    G: Csr,
    q: Vector,
    head: Vector,
    entry: NDArray[np.int64],
    length: Index,
    leader: Index,
    is_exact: Mask,
) -> None:
    """Compare the entries themselves, and strike out the followers that only hash alike."""
    for i in range(G.indptr.size - 1):
        for p in range(G.indptr[i], G.indptr[i + 1]):
            j = G.indices[p]
            entry[j], k = p, leader[j]
            length[j] += 1
            if k >= 0:
                if entry[k] < G.indptr[i] or G.data[entry[k]] / head[k] != G.data[p] / head[j]:
                    leader[j] = -1
                else:
                    is_exact[j] &= _same_product(G.data[p], head[k], G.data[entry[k]], head[j])
    for j in range(q.size):
        k = leader[j]
        if k >= 0:
            is_exact[j] &= _same_product(q[j], head[k], q[k], head[j])
            if length[j] != length[k] or q[j] / head[j] != q[k] / head[k]:
                leader[j] = -1


@kernel
def _same_product(a: float, b: float, c: float, d: float) -> bool:
    return a * b == c * d and _product_error(a, b) == _product_error(c, d)


@kernel
def _product_error(a: float, b: float) -> float:
    """Return ab less its rounded value, exactly (Dekker, 1971)."""
    split_a, split_b = 134217729.0 * a, 134217729.0 * b
    high_a, high_b = split_a - (split_a - a), split_b - (split_b - b)
    low_a, low_b = a - high_a, b - high_b
    return ((high_a * high_b - a * b) + high_a * low_b + low_a * high_b) + low_a * low_b
