"""Dual ascent for a large network, in a metric with one banded block for each subsystem.

Every row is priced, so the inner problem has a closed form, and the dual function's Hessian is
G H⁻¹ Gᵀ. The block of it that belongs to one subsystem's dynamics is banded in time. Solving with
those blocks settles each subsystem's own horizon at once, and leaves only the links between them
to the iteration: L-BFGS, kept within one orthant of the prices at each step.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csr_array

from dualdecomp.form import Form, Point
from dualdecomp.linalg.runs import Runs, as_runs
from dualdecomp.mpc.horizon import Horizon
from dualdecomp.mpc.matrices import block_inverse, triangular_factors, within
from dualdecomp.runtime.arrays import Csr, Index, Vector, canonical, unsigned, where
from dualdecomp.runtime.compiled import kernel, vector_helper, vector_kernel

_PAIRS = 4  # three at least, as a row of this length also holds the counters
_PATIENCE = 1000  #: steps in which the error must halve
_BATCH_WORK = 10_000_000  #: nonzeros between two looks at the clock


class _Matrices(NamedTuple):
    G: Runs  #: the form's rows, and one for the bounds of each column that H links to another
    transposed: Runs
    inverse_diagonal: Vector  #: H⁻¹ on the other columns
    linked: Index
    inverse_linked: Csr  #: the rows of H⁻¹ for the linked columns
    below: Runs  #: the metric is (I - below) diag(1 / inverse_pivots) (I - above)
    above: Runs
    inverse_pivots: Vector


class _Data(NamedTuple):
    q: Vector
    lower: Vector
    upper: Vector
    row_lower: Vector
    row_upper: Vector


class Decomposed:
    """Built once, in time and memory that are linear in the network. `start` gives a `Method`."""

    def __init__(self, horizon: Horizon, matrices: _Matrices, order: Index, columns: Index) -> None:
        #: The form's columns in our order, as `order` has its rows.
        self.columns = columns
        self.matrices, self.order, self.dynamics = matrices, order, horizon.dynamics
        self.from_fixed = canonical(horizon.H[horizon.width :, : horizon.width])
        self.states = horizon.block_columns(np.arange(horizon.model.nx))

    @staticmethod
    def of(horizon: Horizon) -> "Decomposed | None":
        """Return None unless every free column has a weight."""
        H, fixed, owner = horizon.H, horizon.width, horizon.model.signals.owner[: horizon.model.nx]
        if (inverse := block_inverse(canonical(H[fixed:, fixed:]))) is None:
            return None
        inverse = canonical(sp.block_diag([csr_array((fixed, fixed)), inverse]))
        # The subsystems take turns, so that their like entries lie along diagonals.
        turn = _turns(horizon.model.signals.owner[: horizon.planned])
        in_block = np.r_[np.argsort(turn, kind="stable"), np.arange(horizon.planned, fixed)]
        columns = np.concatenate([horizon.fixed, horizon.block_columns(in_block)])
        inverse = canonical(inverse[columns][:, columns])
        linked = where(np.diff(inverse.indptr) > 1)
        bounds = sp.eye_array(H.shape[0], format="csr")[linked]
        G = sp.vstack([horizon.G[:, columns], bounds], format="csr")
        block = -1 - np.arange(G.shape[0], dtype=np.int32)
        block[horizon.dynamics] = np.tile(owner, horizon.steps)
        states = np.argsort(turn[: owner.size], kind="stable")
        order = np.concatenate([horizon.stage_rows(states), where(block < 0)])
        level = np.zeros(order.size, np.int32)  # a row waits only for those of lower levels
        level[: horizon.dynamics.size] = horizon.stage_rows(turn[states])
        G = canonical(G[order])
        metric = within(G @ inverse @ G.T, block[order])
        metric = canonical(metric + sp.diags_array(1.0 * (metric.diagonal() == 0)))
        if (lu := triangular_factors(metric, "NATURAL")) is None:
            return None
        below = canonical(sp.tril(lu.L.tocsr()[lu.perm_c][:, lu.perm_c], -1))
        matrices = _Matrices(
            runs := as_runs(unsigned(G)).stored_once(),
            runs.transposed(),
            inverse.diagonal(),
            linked,
            unsigned(canonical(inverse[linked])),
            as_runs(unsigned(canonical(-below)), level),
            as_runs(unsigned(canonical(-below.T)), -level),
            1 / lu.U.diagonal()[lu.perm_c],
        )
        return Decomposed(horizon, matrices, order, columns)

    def start(self, form: Form, guess: Point) -> "QuasiNewton":
        return QuasiNewton(self, form, guess)


def _turns(owner: Index) -> Index:
    """Number each subsystem's signals from zero."""
    order = np.argsort(owner, kind="stable")
    turn = np.empty_like(owner)
    turn[order] = np.arange(owner.size) - np.searchsorted(owner[order], owner[order])
    return turn


class QuasiNewton:
    """A `Method`. One step evaluates the dual gradient once."""

    name = "quasi_newton"
    error = np.inf
    stalled = False
    _inner: Point | None = None

    def __init__(self, prepared: Decomposed, form: Form, guess: Point) -> None:
        self._prepared, self._form, q = prepared, form, form.q.copy()
        columns, order, fixed = prepared.columns, prepared.order, prepared.from_fixed.shape[1]
        linked = self._linked = columns[prepared.matrices.linked]
        q[fixed:] += prepared.from_fixed @ form.lower[:fixed]
        row_lower = np.concatenate([form.row_lower, form.lower[linked]])[order]
        row_upper = np.concatenate([form.row_upper, form.upper[linked]])[order]
        self._q, lower, upper = q, form.lower.take(columns), form.upper.take(columns)
        self._data = _Data(q.take(columns), lower, upper, row_lower, row_upper)
        self._y = y = np.concatenate([guess.y, guess.z[linked]])[order]
        y[np.isinf(np.where(y > 0, row_upper, row_lower))] = 0
        self._primal, self._dual = np.empty((2, form.columns)), np.empty((6, y.size))
        self._pairs, self._numbers = np.empty((3, _PAIRS, y.size)), np.zeros((3, _PAIRS))
        self._batch = min(_BATCH_WORK // (3 * form.G.nnz) + 2, _PATIENCE)
        self._best, self._waited = np.inf, 0

    def advance(self, steps: int, target: float) -> int:
        state = self._y, self._primal, self._dual, self._pairs, self._numbers
        steps = min(steps, self._batch)
        taken, self.error = _ascend(self._prepared.matrices, self._data, steps, target, *state)
        self._waited, self._inner = self._waited + taken, None
        if self.error < self._best / 2:
            self._best, self._waited = self.error, 0
        self.stalled = self._waited >= _PATIENCE or not self.error > 1e-15
        return taken

    def point(self) -> Point:
        """Return the inner solution's inputs, with the states that they really lead to."""
        form, prepared, point = self._form, self._prepared, self.dual_point()
        x = point.x.copy()
        _simulate(unsigned(form.G), form.row_upper, prepared.dynamics, prepared.states, x)
        return point._replace(x=np.minimum(np.maximum(x, form.lower), form.upper))

    def dual_point(self) -> Point:
        self._inner = self._inner or self._inner_point()
        return self._inner

    def _inner_point(self) -> Point:
        form, (x, slope), y = self._form, np.empty_like(self._primal), np.empty(self._y.size)
        x[self._prepared.columns], slope[self._prepared.columns] = self._primal
        y[self._prepared.order] = self._y
        x = np.minimum(np.maximum(x, form.lower), form.upper)
        z = -slope + (self._q - form.q) - form.H @ x
        z *= (x == form.lower) | (x == form.upper)
        z[self._linked] = y[form.rows :]
        return Point(x, y[: form.rows], z)


@kernel
def _simulate(G: Csr, limit: Vector, dynamics: Index, states: Index, x: Vector) -> None:
    for k in range(states.size):
        x[states[k]] += limit[dynamics[k]] - _row(G, dynamics[k], x)


@vector_kernel
def _ascend(
    matrices: _Matrices,
    data: _Data,
    steps: int,
    target: float,
    y: Vector,
    primal: Vector,
    dual: Vector,
    pairs: Vector,
    numbers: Vector,
) -> tuple[int, float]:
    """Improve `y`. The other arrays carry the state from one call to the next."""
    x, slope = primal[0], primal[1]
    grad, scaled, trial, value, direction, fresh = (
        dual[0],
        dual[1],
        dual[2],
        dual[3],
        dual[4],
        dual[5],
    )
    moves, changes, scaled_changes = pairs[0], pairs[1], pairs[2]
    curvature, weights, counters = numbers[0], numbers[1], numbers[2]
    lower, upper = data.row_lower, data.row_upper
    taken, stored, length, gamma = 0, int(counters[0]), counters[1], counters[2]
    if length == 0:  # the first call
        _respond(matrices, data, y, x, slope, value)
        _gradient(data, y, value, grad)
        _solve_metric(matrices, grad, scaled)
        taken, length, gamma = 1, 1.0, 0.5
    error, is_current = _relative(_dot(grad, scaled), x, slope), True
    while taken < steps and (error > target or not taken):
        taken += 1
        _direction(grad, scaled, pairs, curvature, weights, stored, gamma, fresh, direction)
        for i in range(y.size):
            price, rise, new = y[i], grad[i], y[i] + length * direction[i]
            side = price if price != 0 else rise
            trial[i] = new if (new * side > 0) | (lower[i] == upper[i]) else 0.0
        _respond(matrices, data, trial, x, slope, value)
        first = last = 0.0  # the slopes at both ends of the move
        for i in range(y.size):
            move, low, high = trial[i] - y[i], lower[i], upper[i]
            excess = value[i] - (high if trial[i] + y[i] > 0 else low)
            first += move * grad[i]
            last += move * (excess if move != 0 else 0.0)
        # The trapezoid rule gives the gain, since a difference of values would drown in rounding.
        is_current = first > 0 and first + last > 1e-4 * first
        if not is_current:
            if first > 0 and length > 1e-6:
                length *= max(first / (first - last), 0.1)
            else:
                stored, length, gamma = 0, 1.0, 0.5
            continue
        _gradient(data, trial, value, fresh)
        _solve_metric(matrices, fresh, direction)
        k = stored % _PAIRS
        _replace(y, trial, -1.0, moves[k])
        _replace(grad, fresh, 1.0, changes[k])
        _replace(scaled, direction, 1.0, scaled_changes[k])
        curvature[k] = _dot(moves[k], changes[k])
        if curvature[k] > 0:
            stored, gamma = stored + 1, curvature[k] / _dot(changes[k], scaled_changes[k])
        else:
            stored = 0
        length, error = 1.0, _relative(_dot(grad, scaled), x, slope)
    if not is_current:
        _respond(matrices, data, y, x, slope, value)
    counters[0], counters[1], counters[2] = stored, length, gamma
    return taken, error


@kernel
def _respond(m: _Matrices, data: _Data, y: Vector, x: Vector, slope: Vector, value: Vector) -> None:
    """Minimise the Lagrangian at `y`, and evaluate the rows there."""
    for j in range(x.size):
        slope[j] = data.q[j]
    _add_product(m.transposed, y, slope)
    for j in range(x.size):
        x[j] = min(max(-slope[j] * m.inverse_diagonal[j], data.lower[j]), data.upper[j])
    for k in range(m.linked.size):
        x[m.linked[k]] = -_row(m.inverse_linked, k, slope)
    value[:] = 0.0
    _add_product(m.G, x, value)


@vector_kernel
def _gradient(data: _Data, y: Vector, value: Vector, grad: Vector) -> None:
    """At a price of zero, where the dual function has a kink, take the least supergradient."""
    for i in range(y.size):
        lower, upper = data.row_lower[i], data.row_upper[i]
        nearest = min(max(value[i], lower), upper)
        grad[i] = value[i] - (upper if y[i] > 0 else lower if y[i] < 0 else nearest)


@kernel
def _solve_metric(m: _Matrices, b: Vector, out: Vector) -> None:
    for i in range(b.size):
        out[i] = b[i]
    _add_product(m.below, out, out)  # in the runs' order, this is a substitution
    for i in range(b.size):
        out[i] *= m.inverse_pivots[i]
    _add_product(m.above, out, out)


@vector_helper
def _add_product(matrix: Runs, x: Vector, out: Vector) -> None:
    runs = matrix.start.size - 1
    for run in range(runs):
        i, j, p = matrix.rows[run], matrix.columns[run], matrix.start[run]
        for k in range(np.uint64(matrix.length[run])):
            out[i + k] += matrix.data[p + k] * x[j + k]
    for k in range(np.uint64(matrix.rows.size - runs)):
        head, p = np.uint64(runs) + k, matrix.start[runs] + k
        out[matrix.rows[head]] += matrix.data[p] * x[matrix.columns[head]]


@vector_kernel
def _direction(
    grad: Vector,
    scaled: Vector,
    pairs: Vector,
    curvature: Vector,
    weights: Vector,
    stored: int,
    gamma: float,
    rest: Vector,
    out: Vector,
) -> None:
    """Run the two loops of L-BFGS, from `gamma` times the inverse metric."""
    moves, changes, scaled_changes = pairs[0], pairs[1], pairs[2]
    for i in range(out.size):
        rest[i] = grad[i]
    for i in range(out.size):
        out[i] = gamma * scaled[i]
    oldest = max(stored - _PAIRS, 0)
    for age in range(stored - 1, oldest - 1, -1):
        k = age % _PAIRS
        weights[k] = _dot(moves[k], rest) / curvature[k]
        _add(-weights[k], changes[k], rest)
        _add(-gamma * weights[k], scaled_changes[k], out)
    for age in range(oldest, stored):
        k = age % _PAIRS
        _add(weights[k] - _dot(changes[k], out) / curvature[k], moves[k], out)


@vector_kernel
def _relative(gain: float, x: Vector, slope: Vector) -> float:
    """Compare what a step of the metric would gain with the size of the cost."""
    size = 0.0
    for j in range(x.size):
        size += abs(x[j] * slope[j])
    return 0.0 if gain <= 0 else float(np.sqrt(gain / max(size, gain)))


@vector_kernel
def _replace(old: Vector, new: Vector, sign: float, difference: Vector) -> None:
    for i in range(old.size):
        difference[i] = sign * (old[i] - new[i])
        old[i] = new[i]


@vector_kernel
def _add(factor: float, a: Vector, total: Vector) -> None:
    for i in range(a.size):
        total[i] += factor * a[i]


@vector_kernel
def _dot(a: Vector, b: Vector) -> float:
    total = 0.0
    for i in range(a.size):
        total += a[i] * b[i]
    return total


@kernel
def _row(matrix: Csr, i: int, x: Vector) -> float:
    """Rows are short, and a vectorised sum would only slow them down."""
    total = 0.0
    for p in range(matrix.indptr[i], matrix.indptr[i + 1]):
        total += matrix.data[p] * x[matrix.indices[p]]
    return total
