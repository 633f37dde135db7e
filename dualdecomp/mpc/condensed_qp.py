"""Exact dual ascent for a small problem, with its equalities condensed away once.

With the equalities kept in the inner problem, the bounds and other rows take the values
v(y) = v(0) - Ky at prices y. The dual active-set method of Goldfarb and Idnani maximises that
quadratic dual function. Started from the last step's active set, it needs few changes.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csr_array

from dualdecomp.form import Form, Point
from dualdecomp.runtime.arrays import Index, Vector
from dualdecomp.runtime.compiled import vector_kernel

_MOST_UNKNOWNS = 1600  #: beyond this, dense tables cost more than sparse iterations
_DEPENDENT = 1e-11  #: a row whose pivot shrinks by this much lies in the span of the active ones
_MET = 1e-11  #: a relative excess below this is rounding
_BATCH_WORK = 50_000_000  #: table entries between two looks at the clock


class _Tables(NamedTuple):
    """The unknowns are the variables, then the values of the rows, then the equalities' prices."""

    response: Vector  #: row j: the unknowns for a unit entry j of (-q, the equalities' limits)
    to_price: Vector  #: row i: what a unit price on the variable or row i takes off them
    equalities: Index  #: positions among the variables and rows
    others: Index


class Condensed:
    """Built once. `start` gives the `Method` for one step."""

    def __init__(self, tables: _Tables) -> None:
        self._tables = tables

    @staticmethod
    def of(H: csr_array, G: csr_array, equalities: Index) -> "Condensed | None":
        """Return None for a problem that is large, or not strongly convex on its equalities.

        Those are given as positions among the variables and then the rows.
        """
        rows, columns = G.shape
        if rows + columns > _MOST_UNKNOWNS:
            return None
        C = sp.vstack([sp.eye_array(columns), G], format="csr")
        # Inverting the KKT matrix, rather than forming powers of A, also suits unstable plants.
        kkt = sp.block_array([[H, C[equalities].T], [C[equalities], None]]).toarray()
        try:
            inverse = np.linalg.inv(kkt)
        except np.linalg.LinAlgError:
            return None
        response = np.hstack([(C @ inverse[:columns]).T, inverse[columns:].T])
        if not np.abs(inverse @ (kkt @ np.ones(len(kkt))) - 1).max() < 1e-4:
            return None
        others = np.setdiff1d(np.arange(rows + columns), equalities).astype(np.int32)
        to_price = np.ascontiguousarray(C @ response[:columns])
        return Condensed(_Tables(np.ascontiguousarray(response), to_price, equalities, others))

    def start(self, form: Form, guess: Point) -> "ActiveSet":
        return ActiveSet(self._tables, form, guess)


class ActiveSet:
    """A `Method`. One step adds or drops one limit."""

    name = "active_set"
    error = np.inf
    stalled = False

    def __init__(self, tables: _Tables, form: Form, guess: Point) -> None:
        self._tables, self._form = tables, form
        self._lower = np.concatenate([form.lower, form.row_lower])
        self._upper = np.concatenate([form.upper, form.row_upper])
        self._prices = np.concatenate([guess.z, guess.y])
        self._unknowns = np.empty(tables.response.shape[1])
        self._allowance = 4 * tables.others.size  # more changes than this mean a cycle

    def advance(self, steps: int, target: float) -> int:
        most = min(self._tables.others.size, self._form.columns) + 1
        steps = min(steps, self._allowance, _BATCH_WORK // (most * self._unknowns.size) + 2)
        taken, solved = _ascend(
            *self._tables,
            self._form.q,
            self._lower,
            self._upper,
            steps,
            self._prices,
            self._unknowns,
            np.empty((most, most)),
            np.empty(most, np.int32),
            np.empty((3, most)),
            np.empty(self._unknowns.size),
        )
        self._allowance -= taken
        self.error = 0.0 if solved else np.inf
        self.stalled = solved or taken < steps or self._allowance <= 0
        return taken

    def point(self) -> Point:
        form, n = self._form, self._form.columns
        x = np.minimum(np.maximum(self._unknowns[:n], form.lower), form.upper)
        return Point(x, self._prices[n:].copy(), self._prices[:n].copy())

    def dual_point(self) -> None:
        return None


@vector_kernel
def _ascend(
    response: Vector,
    K: Vector,
    equalities: Index,
    others: Index,
    q: Vector,
    lower: Vector,
    upper: Vector,
    steps: int,
    y: Vector,
    v: Vector,
    L: Vector,
    active: Index,
    work: Vector,
    unpriced: Vector,
) -> tuple[int, bool]:
    """Improve the prices `y`, and leave their unknowns in `v`. LLᵀ is K on the active set."""
    side, move = work[0], work[1]
    unpriced[:] = 0.0
    for j in range(q.size):
        _subtract(q[j], response[j], unpriced)
    for k in range(equalities.size):
        _subtract(-upper[equalities[k]], response[q.size + k], unpriced)
    size = 0
    for i in others:
        is_limited = np.isfinite(upper[i] if y[i] > 0 else lower[i])
        if y[i] != 0 and is_limited and size + 1 < len(L) and _extend(K, L, active, size, i):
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
            limit = upper[i] if side[k] > 0 else lower[i]
            move[k] = -side[known] * K[active[known], i] if dependent else unpriced[i] - limit
        _solve(L, known, move)
        if dependent:  # along this direction the dual function rises linearly
            move[known] = side[known]
        else:
            for k in range(size):
                move[k] -= y[active[k]]
        length, blocking = np.inf if dependent else 1.0, -1
        for k in range(known):
            if side[k] * move[k] < 0 and -y[active[k]] / move[k] < length:
                length, blocking = -y[active[k]] / move[k], k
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
            dependent = dependent and not _extend(K, L, active, size - 1, active[size - 1])
            continue
        _evaluate(K, unpriced, y, active, size, v)
        worst, largest = -1, 0.0
        for i in others:
            excess = max(v[i] - upper[i], lower[i] - v[i])
            is_violated = y[i] == 0 and excess > _MET * (abs(v[i]) + abs(unpriced[i]))
            if is_violated and K[i, i] > 0 and excess * excess > largest * K[i, i]:
                worst, largest = i, excess * excess / K[i, i]
        solved = worst < 0
        if solved or size == len(L):
            break
        side[size] = 1.0 if v[worst] > upper[worst] else -1.0
        dependent = not _extend(K, L, active, size, worst)
        size += 1
    _evaluate(K, unpriced, y, active, size, v)
    for k in range(size):
        if solved and y[active[k]] != 0:
            v[active[k]] = upper[active[k]] if side[k] > 0 else lower[active[k]]
    for k in range(equalities.size):
        y[equalities[k]] = v[y.size + k]
    return taken, solved


@vector_kernel
def _subtract(factor: float, row: Vector, total: Vector) -> None:
    if factor != 0:
        for j in range(total.size):
            total[j] -= factor * row[j]


@vector_kernel
def _evaluate(K: Vector, unpriced: Vector, y: Vector, active: Index, size: int, v: Vector) -> None:
    for j in range(v.size):
        v[j] = unpriced[j]
    for k in range(size):
        _subtract(y[active[k]], K[active[k]], v)


@vector_kernel
def _extend(K: Vector, L: Vector, active: Index, size: int, i: int) -> bool:
    """Put `i` after the active set and add its row to L. Tell whether it has a pivot."""
    active[size], pivot = i, K[i, i]
    for k in range(size):
        total = K[i, active[k]]
        for j in range(k):
            total -= L[k, j] * L[size, j]
        L[size, k] = total / L[k, k]
        pivot -= L[size, k] ** 2
    L[size, size] = np.sqrt(abs(pivot))
    return bool(pivot > _DEPENDENT * abs(K[i, i]))


@vector_kernel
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


@vector_kernel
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
