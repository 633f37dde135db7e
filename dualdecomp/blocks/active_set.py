"""The dual active-set method of Goldfarb and Idnani (1983), on the dual's own matrix.

The constraints of a strongly convex QP take the values v(y) = v(0) - Ky at multipliers y. The
method keeps a Cholesky factor of K on the active set. From the last set it needs few changes.
"""

from typing import NamedTuple

import numpy as np

from dualdecomp.runtime.arrays import Index, Vector
from dualdecomp.runtime.compiled import vector_helper, vector_kernel

DEPENDENT = 1e-11  #: a row whose pivot shrinks by this much lies in the span of the active ones
_MET = 1e-11  #: a relative excess below this is rounding


class Constraints(NamedTuple):
    K: Vector  #: flat, with rows as long as `free`
    free: Vector  #: v(0). Entries past the constraints' own are carried along.
    lower: Vector
    upper: Vector
    candidates: Index  #: those that may become active


class ActiveSet(NamedTuple):
    members: Index
    side: Vector  #: 1 at an upper bound, -1 at a lower one
    move: Vector
    L: Vector

    @staticmethod
    def of_size(most: int) -> "ActiveSet":
        side, move = np.empty((2, most))
        return ActiveSet(np.empty(most, np.int32), side, move, np.empty((most, most)))


@vector_kernel
def maximise_dual(
    given: Constraints, steps: int, y: Vector, v: Vector, work: ActiveSet
) -> tuple[int, bool]:
    """Improve `y` and its values `v`. Return the changes made, and whether it is solved."""
    K, free, lower, upper, candidates = given
    active, side, move, L = work
    size, n = 0, free.size
    for i in candidates:
        is_bounded = np.isfinite(upper[i] if y[i] > 0 else lower[i])
        if y[i] != 0 and is_bounded and size + 1 < len(L) and _extend(given, work, size, i):
            side[size] = np.sign(y[i])
            size += 1
        else:
            y[i] = 0.0

    taken, solved, dependent = 0, False, False
    while taken < steps:
        taken += 1
        known = size - dependent  # a dependent newcomer stands last, without a pivot
        for k in range(known):
            i = active[k]
            bound = upper[i] if side[k] > 0 else lower[i]
            move[k] = -side[known] * K[active[known] * n + i] if dependent else free[i] - bound
        _solve(L, known, move)
        if dependent:  # along this direction the dual function rises linearly
            move[known] = side[known]
        else:
            for k in range(size):
                move[k] -= y[active[k]]
        length, blocking = np.inf if dependent else 1.0, -1
        for k in range(known):
            i = active[k]
            if side[k] * move[k] < 0 and -y[i] / move[k] < length and lower[i] != upper[i]:
                length, blocking = -y[i] / move[k], k
        if length == np.inf:
            break
        for k in range(size):
            y[active[k]] += length * move[k]
        if blocking >= 0:
            y[active[blocking]] = 0.0
            _remove(L, known, blocking)
            size -= 1
            for k in range(blocking, size):
                active[k], side[k] = active[k + 1], side[k + 1]
            dependent = dependent and not _extend(given, work, size - 1, active[size - 1])
            continue
        _evaluate(given, y, active, size, v)
        worst = _most_violated(given, y, v)
        solved = worst < 0
        if solved or size == len(L):
            break
        side[size] = 1.0 if v[worst] > upper[worst] else -1.0
        dependent = not _extend(given, work, size, worst)
        size += 1
    if not solved:
        _evaluate(given, y, active, size, v)
    for k in range(size if solved else 0):
        if y[active[k]] != 0:
            v[active[k]] = upper[active[k]] if side[k] > 0 else lower[active[k]]
    return taken, solved


@vector_helper
def _evaluate(given: Constraints, y: Vector, active: Index, size: int, v: Vector) -> None:
    n = np.uint64(given.free.size)
    for j in range(n):
        v[j] = given.free[j]
    for k in range(size):
        factor, row = y[active[k]], np.uint64(active[k]) * n
        for j in range(n):
            v[j] -= factor * given.K[row + j]


@vector_helper
def _most_violated(given: Constraints, y: Vector, v: Vector) -> int:
    worst, largest = -1, 0.0
    for i in given.candidates:
        excess, pivot = max(v[i] - given.upper[i], given.lower[i] - v[i]), 0.0
        if y[i] == 0 and excess > _MET * (abs(v[i]) + abs(given.free[i])):
            pivot = given.K[i * given.free.size + i]
        if pivot > 0 and excess * excess > largest * pivot:
            worst, largest = i, excess * excess / pivot
    return worst


@vector_helper
def _extend(given: Constraints, work: ActiveSet, size: int, i: int) -> bool:
    """Put `i` after the active set and add its row to L. Tell whether it has a pivot."""
    row, L = i * given.free.size, work.L
    work.members[size], pivot = i, given.K[row + i]
    for k in range(size):
        total = given.K[row + work.members[k]]
        for j in range(k):
            total -= L[k, j] * L[size, j]
        L[size, k] = total / L[k, k]
        pivot -= L[size, k] ** 2
    L[size, size] = np.sqrt(abs(pivot))
    return bool(pivot > DEPENDENT * abs(given.K[row + i]))


@vector_helper
def _remove(L: Vector, size: int, gone: int) -> None:
    """Delete a row of L, and rotate the columns after it back into a triangle."""
    for k in range(gone, size - 1):
        for j in range(k + 2):
            L[k, j] = L[k + 1, j]
    for k in range(gone, size - 1):
        radius = np.hypot(L[k, k], L[k, k + 1])
        c, s = L[k, k] / radius, L[k, k + 1] / radius
        for i in range(k, size - 1):
            L[i, k], L[i, k + 1] = c * L[i, k] + s * L[i, k + 1], c * L[i, k + 1] - s * L[i, k]


@vector_helper
def _solve(L: Vector, size: int, b: Vector) -> None:
    """Overwrite `b` with (LLᵀ)⁻¹b."""
    for k in range(size):
        total = b[k]
        for j in range(k):
            total -= L[k, j] * b[j]
        b[k] = total / L[k, k]
    for k in range(size - 1, -1, -1):
        value = b[k] = b[k] / L[k, k]
        for j in range(k):
            b[j] -= L[k, j] * value
