"""Pass the gradient of a column that nothing bounds on to columns that can bear it.

A row's multiplier may take any real value of its allowed sign, so a value near the given one
cancels a chosen column's gradient exactly. It is never computed: knowing how near it is widens the
other columns' gradients enough.
"""

from collections.abc import Iterator

import numpy as np

from dualdecomp.certificate.box import Box
from dualdecomp.certificate.cones import stay_in_duals
from dualdecomp.certificate.dependence import dependent_columns
from dualdecomp.certificate.evaluation import Evaluation
from dualdecomp.certificate.levelling import joint_change
from dualdecomp.certificate.view import View
from dualdecomp.linalg.sparse import row_lengths
from dualdecomp.runtime.arrays import EPSILON, Csr, Index, Mask, Vector, dot, where
from dualdecomp.runtime.compiled import kernel
from dualdecomp.runtime.serial_blas import serial_blas
from dualdecomp.runtime.threads import run_slices

_SWEEPS = 16
_LITTLE_WORK = 1e7  # nanoseconds
_LEVEL = 1e-5  # a share of a column's terms below which its gradient, or a row's pull, is noise
_LEAST_PLAY = 1e-12  # of its unit, for a multiplier to be worth moving


def transfer_gradients(
    view: View, at: Evaluation, box: Box, loss: Vector, jointly: bool
) -> Evaluation:
    """Return an evaluation, good only for a bound, with fewer columns of infinite `loss`.

    Rows relieve one column each. With `jointly`, those that are left are tried all at once.
    """
    (gradient, _, _, size), y = at.columns, np.abs(at.point.y)
    fragile = np.empty(gradient.size, np.bool_)
    run_slices(_mark_fragile, gradient, size, view.matrices.convexity, *box, loss, fragile)
    moves = _Moves(view, at)
    moves.play[view.form.linear_rows :] = 0.0
    pivots = moves.pivots(fragile, moves.play)
    if jointly and fragile.any():
        reach = np.minimum(moves.play, np.maximum(y, 1e-3 * y.max(initial=0.0) or 1.0))
        with serial_blas(), np.errstate(all="ignore"):
            if not moves.level_jointly(fragile, reach, _LITTLE_WORK):
                moves.forget()
    moves.level_pivots(pivots)
    return moves.evaluation()


def level_columns(
    view: View, at: Evaluation, chosen: Mask, is_signed: Mask, unit: Vector, most_work: float
) -> Iterator[Evaluation]:
    """Yield evaluations, good only for a bound, in which `chosen` columns are level.

    `unit` is the size of each multiplier. Pivots are cheap, but an error may grow along a chain of
    them, so the second attempt does without.
    """
    form, moves, linear = view.form, _Moves(view, at), view.form.linear_rows
    # A direction that costs nothing may have zero prices all along, and they must stay so.
    is_zero = chosen & is_signed & (at.columns.rounding == 0)
    moves.play[(view.matrices.magnitudes @ is_zero > 0) | (moves.play < _LEAST_PLAY * unit)] = 0.0
    for strength in np.minimum(moves.play, 100 * unit), np.zeros(form.rows):
        pivots = moves.pivots(left := chosen & ~is_zero, strength)
        fits = not left.any() or moves.level_jointly(left, unit * (moves.play > 0), most_work)
        if form.ranks.all(fits):
            moves.level_pivots(pivots)
            fits = stay_in_duals(form.cones, at.point.y[linear:], moves.change[linear:])
            if form.ranks.all(fits):
                yield moves.evaluation()
        if not form.ranks.any(pivots.size > 0):
            return
        moves.forget()


class _Moves:
    """Bounds on a change of the multipliers, and the gradients that it leaves."""

    def __init__(self, view: View, at: Evaluation) -> None:
        self._view, self._at = view, at
        #: How far a multiplier may move. A cone's has to be checked afterwards.
        self.play, self._distance = np.empty((2, view.form.rows))
        given = view.matrices.is_local, *view.limits, at.point.y, *at.rows[:3]
        run_slices(_measure_rows, *given, self.play, self._distance)
        cones = self.play[view.form.linear_rows :]
        cones[cones > 0] = np.inf
        self.forget()

    def forget(self) -> None:
        self._gradient, self._rounding = (part.copy() for part in self._at.columns[:2])
        self.change, self._cost = np.zeros(self.play.size), 0.0

    def pivots(self, fragile: Mask, strength: Vector) -> Index:
        """Pair `fragile` columns with rows of enough `strength`, and unmark those."""
        rows = where(strength > 0)
        pivots = np.empty((rows.size, 2), np.int32)
        G, size = self._view.matrices.G, self._at.columns.size
        return pivots[: _choose_pivots(G, rows, strength, size, fragile, pivots)]

    def level_jointly(self, columns: Mask, scale: Vector, most_work: float) -> bool:
        """Come before the pivots, whose rows hold none of these columns. Tell if there is play."""
        view, doubt = self._view, np.abs(self._gradient) + self._rounding
        self.change, levelled = joint_change(view.form.G, scale, columns, doubt, most_work)
        if levelled.size < np.count_nonzero(columns):
            levelled = self._with_dependents(columns, levelled, scale, doubt, most_work)
        self._rounding += 2 * (self.change @ view.matrices.magnitudes)
        self._rounding *= 1 + 2 * EPSILON
        self._gradient[levelled] = self._rounding[levelled] = 0.0
        self._cost = dot(self.change, np.where(self.change > 0, self._distance, 0.0))
        return bool((self.change <= self.play).all())

    def _with_dependents(
        self, columns: Mask, levelled: Index, scale: Vector, doubt: Vector, most_work: float
    ) -> Index:
        """Level what is left without the columns that depend on it, and so those as well."""
        form, left = self._view.form, columns & (row_lengths(self._view.form.H) == 0)
        left[levelled] = False
        is_priced = (self._at.point.y != 0) & ~self._view.matrices.is_bound
        rows = where(is_priced | (self.play > 0))
        if not (dependent := dependent_columns(form, rows, where(left), scale, most_work)).size:
            return levelled
        left[dependent] = False
        change, spanning = joint_change(form.G, scale, left, doubt, most_work)
        is_apart = not (change @ self._view.matrices.magnitudes)[levelled].any()
        if spanning.size < np.count_nonzero(left) or not is_apart:
            return levelled
        self.change += change
        return np.concatenate([levelled, spanning, dependent])

    def level_pivots(self, pivots: Index) -> None:
        given = self.play, self._distance, self._gradient, self._rounding, self.change
        self._cost += _transfer(self._view.matrices.G, pivots, *given)

    def evaluation(self) -> Evaluation:
        at, cost = self._at, self._view.form.ranks.sum(self._cost)
        columns = at.columns._replace(gradient=self._gradient, rounding=self._rounding)
        return at._replace(columns=columns, objective_rounding=at.objective_rounding + 2 * cost)


@kernel
def _mark_fragile(
    gradient: Vector, size: Vector, m: Vector, lower: Vector, upper: Vector, loss: Vector, out: Mask
) -> None:
    """Mark the columns whose loss is infinite, or would be if their gradient were a little off."""
    for j in range(out.size):
        is_open = m[j] <= 0 and upper[j] - lower[j] == np.inf
        out[j] = loss[j] == np.inf or (is_open and abs(gradient[j]) <= _LEVEL * size[j])


@kernel
def _measure_rows(
    is_local: Mask,
    lower: Vector,
    upper: Vector,
    y: Vector,
    residual: Vector,
    rounding: Vector,
    excess: Vector,
    play: Vector,
    distance: Vector,
) -> None:
    """Find how much `play` the multipliers have, and bound each row's `distance` from its limit."""
    for i in range(y.size):
        play[i] = 0.0 if not is_local[i] else np.inf if lower[i] == upper[i] else abs(y[i])
        distance[i] = abs(residual[i]) + rounding[i] + max(excess[i], 0.0)


@kernel
def _choose_pivots(
    G: Csr, rows: Index, play: Vector, size: Vector, fragile: Mask, pivots: Index
) -> int:
    """Pair fragile columns with rows whose other columns are sturdy, or were paired before.

    The sweeps go to and fro between `first` and `last`. Each packs the rows that it keeps for the
    next towards the end of `rows` at which it began.
    """
    count, first, last = 0, 0, rows.size - 1
    for sweep in range(_SWEEPS):
        before, kept, step = count, first, -1 if sweep % 2 else 1
        for k in range(first, last + step, step):
            i, found, entry = rows[k], 0, np.int64(0)
            for p in range(G.indptr[i], G.indptr[i + 1]):
                is_fragile = fragile[G.indices[p]]
                found, entry = found + is_fragile, max(entry, np.int64(p) * is_fragile)
                if found > 1:  # only such a row is worth another look
                    rows[kept], kept = i, kept + step
                    break
            if found == 1 and play[i] * abs(G.data[entry]) > _LEVEL * size[G.indices[entry]]:
                fragile[G.indices[entry]] = False
                pivots[count, 0], pivots[count, 1] = i, entry
                count += 1
        if count == before:
            break
        first, last = kept - step, first
    return count


@kernel
def _transfer(
    G: Csr,
    pivots: Index,
    play: Vector,
    distance: Vector,
    gradient: Vector,
    rounding: Vector,
    changes: Vector,
) -> float:
    """Level the pivots' columns, last first, and return how far the Lagrangian may fall by it."""
    up, cost = 1 + 4 * EPSILON, 0.0
    for k in range(len(pivots) - 1, -1, -1):
        i, entry = pivots[k, 0], pivots[k, 1]
        j = G.indices[entry]
        change = (abs(gradient[j]) + rounding[j]) / abs(G.data[entry]) * up
        if change < play[i]:
            for p in range(G.indptr[i], G.indptr[i + 1]):
                rounding[G.indices[p]] = (rounding[G.indices[p]] + change * abs(G.data[p])) * up
            gradient[j] = rounding[j] = 0.0
            changes[i] = change
            cost += change * distance[i]
    return cost
