"""Small blocks whose columns share a cost: an exact solve by a dual active-set method.

A block's bounds and own rows are its k constraints, with the normals N = [I; A]. Then
M = N H⁻¹ Nᵀ tells how each constraint's value answers each multiplier, and is all that is needed.
From the last active set, one small solve mostly ends on the answer.
"""

from typing import NamedTuple

import numpy as np

from dualdecomp.blocks.columns import Chunk, Columns, LocalRows
from dualdecomp.linalg.by_column import ByColumn
from dualdecomp.runtime.arrays import Csr, Index, Vector
from dualdecomp.runtime.compiled import vector_helper, vector_kernel

LARGEST = 40  # columns and rows together; coordinate descent is the cheaper way past that
_DEPENDENT = 1e-11  # a pivot below this share of its diagonal counts as zero


class Room(NamedTuple):
    """Scratch for one block, over its constraints."""

    lower: Vector
    upper: Vector
    free: Vector  #: their values with no multiplier
    value: Vector
    y: Vector
    limit: Vector  #: the one that an active constraint is held at
    step: Vector  #: this and `factor` are over the active ones
    factor: Vector
    active: Index

    @staticmethod
    def new() -> "Room":
        a, b, c, d, e, f, g = np.zeros((7, LARGEST))
        return Room(a, b, c, d, e, f, g, np.zeros((LARGEST, LARGEST)), np.zeros(LARGEST, np.int32))


def room_for_responses(chunk: Chunk) -> Vector:
    sizes = np.diff(chunk.column_start) + np.diff(chunk.row_start)
    return np.zeros(int(np.square(sizes, dtype=np.int64).sum()))


@vector_kernel
def find_responses(chunk: Chunk, diagonal: Vector, H: Csr, A: ByColumn, responses: Vector) -> None:
    """Fill zeros with each block's M, by Gauss-Jordan steps on the H of [[H, Aᵀ], [A, 0]]."""
    starts, tops, offset = chunk.column_start.view(np.int32), chunk.row_start.view(np.int32), 0
    for block in range(starts.size - 1):
        start, n = starts[block], starts[block + 1] - starts[block]
        k = n + tops[block + 1] - tops[block]
        M, offset = responses[offset : offset + k * k], offset + k * k
        for j in range(n):
            for p in range(H.indptr[start + j], H.indptr[start + j + 1]):
                M[j * k + np.int64(H.indices[p]) - start] = H.data[p]
            for p in range(A.indptr[start + j], A.indptr[start + j + 1]):
                row = n + np.int64(A.rows[p])
                M[j * k + row] = M[row * k + j] = A.data[p]
            M[j * k + j] = diagonal[start + j]
        for j in range(n):
            inverse = 1 / max(M[j * k + j], _DEPENDENT * diagonal[start + j])
            for i in range(k):
                share = M[i * k + j] * inverse
                if i != j:
                    for c in range(k):
                        M[np.uint64(i * k + c)] -= share * M[np.uint64(j * k + c)]
                    M[i * k + j] = share
            for c in range(k):
                M[j * k + c] = M[c * k + j]
            M[j * k + j] = -inverse
        for i in range(k):
            for c in range(k):
                M[i * k + c] *= -1.0 if (i < n) == (c < n) else 1.0


@vector_kernel
def solve_dense(
    chunk: Chunk, columns: Columns, rows: LocalRows, bound_y: Vector, responses: Vector, s: Room
) -> tuple[float, float, float]:
    """Minimise each block; return the value, 1 if some block has no solution, and the work."""
    starts, tops, offset = chunk.column_start.view(np.int32), chunk.row_start.view(np.int32), 0
    value, failed, work = 0.0, 0.0, 0.0
    for block in range(starts.size - 1):
        start, n, top = starts[block], starts[block + 1] - starts[block], tops[block]
        k = n + tops[block + 1] - top
        M, offset = responses[offset : offset + k * k], offset + k * k
        for i in range(k):
            total = 0.0
            for j in range(n):
                total -= M[np.uint64(i * k + j)] * columns.slope[np.uint64(start + j)]
            s.free[i] = total
            s.y[i] = bound_y[start + i] if i < n else rows.y[top + i - n]
            s.lower[i] = columns.lower[start + i] if i < n else rows.lower[top + i - n]
            s.upper[i] = columns.upper[start + i] if i < n else rows.upper[top + i - n]
        changes = _settle(M, k, s)
        failed, work = max(failed, 1.0 * (changes < 0)), work + abs(changes) * k * k
        for i in range(k):
            at = s.limit[i] if s.y[i] != 0 else s.value[i]
            value -= s.y[i] * at / 2
            if i < n:
                columns.x[start + i], bound_y[start + i] = (
                    min(max(at, s.lower[i]), s.upper[i]),
                    s.y[i],
                )
                value += columns.slope[start + i] * at / 2
            else:
                rows.y[top + i - n] = s.y[i]
    return value, failed, work


@vector_helper
def _settle(M: Vector, k: int, s: Room) -> int:
    """Change the active set until nothing is violated; return how often, negated on failure."""
    count, fresh = 0, -1
    for i in range(k):
        s.limit[i] = s.upper[i] if s.y[i] > 0 else s.lower[i]
        if s.y[i] != 0 and abs(s.limit[i]) < np.inf:
            s.active[count], count = i, count + 1
        else:
            s.y[i] = 0.0
    for change in range(1, 10 * k):
        rank = _find_step(M, k, count, s)
        if rank < count and s.active[rank] != fresh:  # a start from elsewhere can be dependent
            s.y[:k], count = 0.0, 0
            continue
        length, leaving = (1.0 if rank == count else np.inf), -1
        for a in range(count):
            i = s.active[a]
            side = 1.0 if s.limit[i] == s.upper[i] else -1.0
            if s.lower[i] != s.upper[i] and side * s.step[a] < 0 and -s.y[i] / s.step[a] < length:
                length, leaving = -s.y[i] / s.step[a], a
        if length == np.inf:
            return -change
        for a in range(count):
            s.y[s.active[a]] += length * s.step[a]
        if leaving >= 0:
            s.y[s.active[leaving]], count = 0.0, count - 1
            for a in range(leaving, count):
                s.active[a] = s.active[a + 1]
            continue
        fresh = _most_violated(M, k, count, s)
        if fresh < 0:
            return change
        s.active[count], count = fresh, count + 1
    return -10 * k


@vector_helper
def _find_step(M: Vector, k: int, count: int, s: Room) -> int:
    """Find the step to the multipliers that meet the active limits, and return the rank.

    If the newest constraint depends on the others, the step trades their multipliers for its.
    """
    L, rank = s.factor, count  # LDLᵀ, with D on the diagonal
    for a in range(count):
        i = s.active[a]
        pivot, rhs = M[i * k + i], s.free[i] - s.limit[i]
        for b in range(a):
            entry = M[i * k + s.active[b]]
            for c in range(b):
                entry -= L[c, a] * L[b, c]
            L[b, a], L[a, b] = entry, entry / L[b, b]
            pivot -= L[a, b] * entry
            rhs -= L[a, b] * s.step[b]
        L[a, a], s.step[a] = pivot, rhs
        if not pivot > _DEPENDENT * M[i * k + i]:
            rank = a
            break
    for a in range(count):
        s.step[a] = s.step[a] / L[a, a] if rank == count else 0.0
    if rank < count:
        s.step[rank] = 1.0 if s.limit[s.active[rank]] < s.value[s.active[rank]] else -1.0
    for a in range(min(rank, count - 1), 0, -1):
        for b in range(a):
            s.step[b] -= L[a, b] * s.step[a]
    for a in range(count if rank == count else 0):
        s.step[a] -= s.y[s.active[a]]
    return rank


@vector_helper
def _most_violated(M: Vector, k: int, count: int, s: Room) -> int:
    """Update the values; return the constraint that is farthest outside its limits, or -1."""
    worst, chosen = 0.0, -1
    for i in range(k):
        value, size, is_active = s.free[i], abs(s.free[i]), False
        for a in range(count):
            term = M[i * k + s.active[a]] * s.y[s.active[a]]
            value, size, is_active = value - term, size + abs(term), is_active | (s.active[a] == i)
        s.value[i], miss = value, max(value - s.upper[i], s.lower[i] - value)
        if not is_active and miss > 1e-12 * size and miss * miss > worst * M[i * k + i]:
            worst, chosen = miss * miss / M[i * k + i], i
    if chosen >= 0:
        s.limit[chosen] = min(max(s.value[chosen], s.lower[chosen]), s.upper[chosen])
    return chosen
