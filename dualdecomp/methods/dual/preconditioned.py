"""L-BFGS for a network: every row is dualised, and a whole batch of steps is one compiled call.

The minimiser then has a closed form, and the dual's Hessian is G H⁻¹ Gᵀ. Its diagonal block for one
subsystem's dynamics is banded in time. As a preconditioner those blocks settle each subsystem's own
horizon at once, and leave only the links between them to the iteration.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from dualdecomp.form import Form, Point
from dualdecomp.linalg import block_diagonal
from dualdecomp.linalg.block_diagonal import BandedFactor, in_turns
from dualdecomp.linalg.runs import Runs, add_runs, as_runs
from dualdecomp.linalg.sparse import row_lengths, row_product
from dualdecomp.methods.dual import lbfgs
from dualdecomp.methods.dual.lbfgs import History, Orthant
from dualdecomp.runtime.arrays import Csr, Index, Mask, Vector, canonical, unsigned, where
from dualdecomp.runtime.compiled import vector_helper, vector_kernel
from dualdecomp.runtime.grain import BATCH

_MEMORY = 4  # a pair costs a sixth of an evaluation
_STRONG = (
    0.15,
    0.2,
    0.3,
    0.45,
)  # cosines between two rows; the first that leaves small groups counts
_PATIENCE = 1000  # steps in which the error must halve


class _Operators(NamedTuple):
    G: Runs  #: the form's rows, and one for the bounds of each column that H links to another
    inverse_diagonal: Vector  #: H⁻¹ on the other columns
    half_diagonal: Vector  #: H/2 on those of them that are not fixed
    linked: Index
    inverse_linked: Csr  #: the rows of H⁻¹ for the linked columns
    factor: BandedFactor  #: of the grouped rows, which come first


class _Inner(NamedTuple):
    q: Vector
    lower: Vector
    upper: Vector
    x: Vector
    gradient: Vector


class Preconditioned(NamedTuple):
    """What follows from the matrices, in time and memory that are linear in them."""

    operators: _Operators
    rows: Index  #: in our order
    columns: Index
    diagonal: Vector  #: of the dual's Hessian
    from_fixed: csr_array  #: H, between the other columns and the fixed ones

    @staticmethod
    def of(H: csr_array, G: csr_array, group: Index, fixed: Mask) -> "Preconditioned | None":
        """Return None unless H has a sparse inverse on the free columns, and the factor is sparse.

        `group` numbers sets of equalities, and is -1 for the other rows.
        """
        moving, held = (sp.diags_array(1.0 * mask) for mask in (~fixed, fixed))
        if (inverse := block_diagonal.inverse(canonical(moving @ H @ moving + held))) is None:
            return None
        inverse = canonical(inverse - held)
        # The groups take turns, so that their like entries lie along diagonals.
        columns = in_turns(np.where(fixed, np.int32(-1), _column_groups(G, group)))[0]
        inverse = canonical(inverse[columns][:, columns])
        linked = where(row_lengths(inverse) > 1)
        G = sp.vstack([G[:, columns], sp.eye_array(columns.size, format="csr")[linked]], "csr")
        group, hessian = np.append(group, np.full(linked.size, -1, np.int32)), G @ inverse @ G.T
        if (banded := block_diagonal.factorise(canonical(hessian), group)) is None:
            return None
        rows, diagonal = banded[0], hessian.diagonal()[banded[0]]
        runs = as_runs(unsigned(canonical(G[rows]))).stored_once()
        half = np.where(row_lengths(inverse) == 1, H.diagonal()[columns] / 2, 0.0)
        parts = inverse.diagonal(), half, linked, unsigned(canonical(inverse[linked])), banded[1]
        diagonal[diagonal == 0] = 1.0
        from_fixed = canonical(moving @ H @ held)
        return Preconditioned(_Operators(runs, *parts), rows, columns, diagonal, from_fixed)


def row_groups(form: Form) -> Index:
    """Group the equalities that are tied strongly, as those of one subsystem's dynamics are."""
    rows, group = where(form.row_lower == form.row_upper), np.full(form.rows, -1, np.int32)
    scaled = form.G[rows] @ sp.diags_array(form.H.diagonal() ** -0.5)
    unit = sp.diags_array(np.maximum(scaled.power(2).sum(axis=1), 1e-300) ** -0.5) @ scaled
    cosines = abs(unit @ unit.T)
    for strong in _STRONG:
        group[rows] = connected_components(cosines > strong, directed=False)[1]
        if 16 * np.bincount(group[rows]).max() <= rows.size:
            break
    return group


def _column_groups(G: csr_array, group: Index) -> Index:
    """Put each column in the group of its largest entry."""
    entries, found = abs(G[where(group >= 0)]).tocoo(), np.full(G.shape[1], -1, np.int32)
    rising = np.argsort(entries.data, kind="stable")
    found[entries.col[rising]] = group[group >= 0][entries.row[rising]]
    return found


class PreconditionedLbfgs:
    """A `Method`."""

    name, error, stalled = "lbfgs", np.inf, False

    def __init__(self, prepared: Preconditioned, form: Form, start: Point) -> None:
        self._prepared, self._form, self._q = prepared, form, form.q
        columns, rows = prepared.columns, prepared.rows
        linked = self._linked = columns[prepared.operators.linked]
        if prepared.from_fixed.nnz:
            self._q = form.q + prepared.from_fixed @ np.clip(0.0, form.lower, form.upper)
        given = (v.take(columns) for v in (self._q, form.lower, form.upper))
        self._inner = _Inner(*given, *np.empty((2, form.columns)))
        lower = np.concatenate([form.row_lower, form.lower[linked]])[rows]
        upper = np.concatenate([form.row_upper, form.upper[linked]])[rows]
        self._orthant = Orthant.of(
            lower, upper, prepared.diagonal, prepared.operators.factor.pivots.size
        )
        self._history, self._pairs = History.of(_MEMORY, rows.size), 0
        self._vectors = np.empty((5, rows.size))
        y = self._vectors[0] = np.concatenate([start.y, start.z[linked]])[rows]
        self._vectors[0, np.isinf(np.where(y > 0, upper, lower))] = 0.0
        self._step_work = 3 * form.G.nnz + 10 * rows.size + 1
        self._best, self._waited, self.work, self.allowance = np.inf, 0, 0.0, np.inf
        self._point: Point | None = None

    def advance(self, steps: int, target: float) -> int:
        state = self._inner, self._orthant, self._history, self._vectors, self._pairs
        steps, self._point = min(steps, BATCH // self._step_work + 2, _PATIENCE), None
        taken, self._pairs, self.error = _run(self._prepared.operators, *state, steps, target)
        self._waited, self.work = self._waited + taken, self.work + taken * self._step_work
        if self.error < self._best / 2:
            self._best, self._waited = self.error, 0
        is_spent = self._waited >= _PATIENCE or self.work > self.allowance
        self.stalled = is_spent or not self.error > 1e-15 or (self.error > target and taken < steps)
        return taken

    def point(self) -> Point:
        if not self.work:
            self.advance(0, 0.0)
        if self._point is None:
            form, prepared = self._form, self._prepared
            (x, gradient), y = np.empty((2, form.columns)), np.empty(prepared.rows.size)
            x[prepared.columns], gradient[prepared.columns] = self._inner[3:]
            y[prepared.rows] = self._vectors[0]
            x = np.minimum(np.maximum(x, form.lower), form.upper)
            z = (self._q - form.q - gradient - form.H @ x) * ((x == form.lower) | (x == form.upper))
            z[self._linked] = y[form.rows :]
            self._point = Point(x, y[: form.rows], z)
        return self._point

    def dual_point(self) -> Point | None:
        return None


@vector_kernel
def _run(
    operators: _Operators,
    inner: _Inner,
    orthant: Orthant,
    history: History,
    vectors: Vector,
    pairs: int,
    steps: int,
    target: float,
) -> tuple[int, int, float]:
    """Take the steps of `Lbfgs`; return their number, that of the pairs, and the error."""
    y, activity, trial, reached, scaled = vectors[0], vectors[1], vectors[2], vectors[3], vectors[4]
    (value, size), taken, newest = _evaluate(operators, inner, y, activity), 0, -1
    while True:
        lbfgs.orient(orthant, history, y, activity)
        block_diagonal.solve(operators.factor, orthant.gradient, orthant.scaled)
        for i in range(orthant.grouped if newest >= 0 else 0):
            history.scaled[newest, i] = scaled[i] - orthant.scaled[i]
        gain = 0.0  # of a preconditioned gradient step
        for i in range(y.size):
            scaled[i] = orthant.scaled[i]
            gain += orthant.gradient[i] * (scaled[i] if orthant.free[i] else -y[i])
        error = 0.0 if gain <= 0 else np.sqrt(gain / max(size, gain))
        if taken == steps or (taken and not error > target):
            for i in range(y.size):
                vectors[0, i] = y[i]
            return taken, pairs, error
        lbfgs.find_direction(orthant, history, pairs, y)
        taken, bracket, ahead = taken + 1, (1.0, 0.0, np.inf), (value, size)
        for _ in range(lbfgs.MAX_TRIALS):
            predicted = lbfgs.move(orthant, y, bracket[0], trial)
            if predicted > 0:
                ahead = _evaluate(operators, inner, trial, reached)
            rise, paid, stake = lbfgs.along(orthant, y, trial, reached)
            gain, rounding = ahead[0] - value - paid, 1e-12 * (abs(value) + stake)
            bracket = lbfgs.next_length(bracket, predicted, gain, rise, rounding)
            if not bracket[0]:
                break
        if bracket[0]:  # the search failed, so start again without the pairs
            value, size = _evaluate(operators, inner, y, activity)
            steps, pairs, newest = steps if pairs else taken, 0, -1
            continue
        newest = lbfgs.remember(history, pairs, y, trial, activity, reached, orthant)
        (value, size), pairs = ahead, pairs + 1
        y, activity, trial, reached = trial, reached, y, activity


@vector_helper
def _evaluate(m: _Operators, inner: _Inner, y: Vector, activity: Vector) -> tuple[float, float]:
    """Minimise the Lagrangian; return its value without the bounds' part, and its terms' size."""
    q, lower, upper, x, gradient = inner
    for j in range(x.size):
        gradient[j] = q[j]
    add_runs(m.G, m.G.columns, m.G.rows, y, gradient)
    for j in range(x.size):
        x[j] = min(max(-gradient[j] * m.inverse_diagonal[j], lower[j]), upper[j])
    for k in range(m.linked.size):
        x[m.linked[k]] = -row_product(m.inverse_linked, k, gradient)
    value = size = 0.0
    for j in range(x.size):
        value += x[j] * (gradient[j] + m.half_diagonal[j] * x[j])
        size += abs(x[j] * gradient[j])
    for j in m.linked:  # there Hx is minus the gradient
        value -= x[j] * gradient[j] / 2
    for i in range(activity.size):
        activity[i] = 0.0
    add_runs(m.G, m.G.rows, m.G.columns, x, activity)
    return value, size
