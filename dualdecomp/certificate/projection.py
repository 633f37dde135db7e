"""Move multipliers a little, to where they give a tight bound.

A column without curvature needs a gradient that leads back to its one bound, or none at all if it
is free. A method leaves that true only to its tolerance. So the multipliers are projected on those
conditions, by least squares with Dikin's weights: the nearer a quantity is to its forbidden sign,
the less it may move. Nothing here is trusted. It only proposes multipliers for a proof.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from dualdecomp.certificate.cones import depths_in_duals
from dualdecomp.certificate.evaluation import Evaluation
from dualdecomp.certificate.view import View
from dualdecomp.linalg.ldl.graph import Graph
from dualdecomp.linalg.sparse import row_lengths, submatrix
from dualdecomp.runtime.arrays import Index, Mask, Vector, canonical, unsigned, where

# These are shares of a row's or a column's unit.
MARGIN = 1e-9  #: by which a sign should hold
_REACH = 1e-5  # a move of a multiplier that counts as much as missing a margin
_RIGID = 1e-12  # the width of what must be zero
_SAFE = 1e-3  # a gradient of the right sign that no move will turn
_IDLE = 1e-6  # a cone's multipliers may be noise below this
_ZERO = 1e-13

_LOOSE = 5.0  # what has its margin gives way this much sooner than what lacks it
_ROUNDS = 10
_PATIENCE = 3  # rounds, after which a margin that is not reached is taken to be out of reach


class Needs(NamedTuple):
    sign: Vector  #: that a column's gradient must have, or 0
    is_level: Mask  #: the columns whose gradient must be zero
    row_unit: Vector  #: the size of each multiplier
    column_unit: Vector  #: and of each gradient


def projected(
    view: View, at: Evaluation, needs: Needs, most_work: float
) -> tuple[Vector, Mask] | None:
    """Return multipliers that come nearest to the needs, and the columns that they make level.

    A sign allows no margin where the optimal set has no end. It is then held at zero instead.
    """
    from dualdecomp.linalg.ldl.analysis import analyse
    from dualdecomp.linalg.ldl.factor import Ldl
    from dualdecomp.linalg.ldl.storage import lay_out

    conditions = _Conditions(view, at, needs)
    kkt, moves = conditions.kkt, conditions.rows.size
    if not moves or (analysis := analyse(Graph(*unsigned(kkt)[:2]))).work > most_work:
        return None
    factor = Ldl(analysis, lay_out(analysis), np.where(np.arange(kkt.shape[0]) < moves, 1.0, -1.0))
    last_misfit = np.inf
    for done in range(_ROUNDS):
        value = conditions.values()
        is_short = conditions.matters & ~conditions.is_level & (value < MARGIN / 2)
        misfit = np.abs(value[conditions.is_level]).max(initial=0.0)
        is_rounding = misfit < _ZERO / 100 or last_misfit / 4 < misfit < _ZERO
        if done and is_rounding and not is_short.any():
            break
        if done >= _PATIENCE:
            conditions.give_up_margins(is_short & (value > -100 * MARGIN))
        last_misfit, (diagonal, right) = misfit, conditions.least_squares(value, is_short)
        factor.factorise(kkt.data, diagonal)
        step = factor.solve(right)
        step += factor.solve(right - kkt @ step - diagonal * step)
        if not np.isfinite(step).all():
            return None
        conditions.move(step[:moves])
    return conditions.outcome()


class _Conditions:
    """The quantities that should be positive or zero, in their units.

    They are the multipliers that may move, then the gradients at risk, then each cone's depth. In
    this order they are also the nodes of the KKT matrix.
    """

    def __init__(self, view: View, at: Evaluation, needs: Needs) -> None:
        form, self._y, self._needs = view.form, at.point.y.copy(), needs
        self._form, gradient = form, at.columns.gradient / needs.column_unit
        self._columns = where(needs.is_level | (needs.sign != 0) & (needs.sign * gradient < _SAFE))
        self.rows, self._cones = _rows_in_touch(view, self._columns)
        self._unit, self._C = needs.row_unit[self.rows], submatrix(form.G, self.rows, self._columns)
        sign = np.where(needs.is_level, 1.0, needs.sign)[self._columns]
        self._gradient = sign * gradient[self._columns]
        self._C.data *= self._unit.repeat(row_lengths(self._C))
        self._C.data *= (sign / needs.column_unit[self._columns])[self._C.indices]

        lower, upper = view.limits.lower[self.rows], view.limits.upper[self.rows]
        is_lower = (lower > -np.inf) & ((upper == np.inf) | (self._y[self.rows] < 0))
        self._side, is_linear = np.where(is_lower, -1.0, 1.0), self.rows < form.linear_rows
        self._conic = where(~is_linear)
        self._entries = self.rows[self._conic] - form.linear_rows
        self._cone = np.arange(self._cones.size).repeat(np.diff(form.cones.start)[self._cones])
        self._depth = np.empty(form.cones.kind.size)
        self._normal, self._size = np.empty((2, form.cones.rows))

        others = np.ones(self._columns.size + self._cones.size, np.bool_)
        self.matters = np.concatenate([(lower != upper) & is_linear, others])
        is_free = (lower == -np.inf) & (upper == np.inf)
        levels = is_free, needs.is_level[self._columns], np.zeros(self._cones.size, np.bool_)
        self.is_level = np.concatenate(levels)
        self.kkt = self._kkt_matrix()

    def _kkt_matrix(self) -> csr_array:
        """Return [0 A; Aᵀ 0], where a column of A is what the moves do to a gradient or a depth."""
        C, moves, nodes = self._C, self.rows.size, self.matters.size
        self._measure_cones()
        slopes = self._normal[self._entries] * self._unit[self._conic]
        self._depth_unit = np.sqrt(np.bincount(self._cone, slopes**2))
        rows = np.concatenate([np.arange(moves).repeat(row_lengths(C)), self._conic])
        columns = moves + np.concatenate([C.indices, C.shape[1] + self._cone])
        data = np.concatenate([C.data, slopes / self._depth_unit[self._cone]])
        places = np.concatenate([rows, columns]), np.concatenate([columns, rows])
        return canonical(csr_array((np.concatenate([data, data]), places), (nodes, nodes)))

    def _measure_cones(self) -> None:
        if self._cones.size:
            y = self._y[self._form.linear_rows :]
            depths_in_duals(self._form.cones, y, self._depth, self._normal, self._size)

    def values(self) -> Vector:
        self._measure_cones()
        signs = self._side * self._y[self.rows] / self._unit
        return np.concatenate([signs, self._gradient, self._depth[self._cones] / self._depth_unit])

    def give_up_margins(self, lost: Mask) -> None:
        """Hold these at zero. For a cone that is its apex, if it is near."""
        first_cone = lost.size - self._cones.size
        self.is_level[:first_cone] |= lost[:first_cone]
        size = np.abs(self._y[self.rows] / self._unit)[self._conic]
        is_idle = lost[first_cone:] & (np.bincount(self._cone, size) < _IDLE)
        self.matters[first_cone:] &= ~is_idle
        apexes = self._conic[is_idle[self._cone]]
        self.is_level[apexes] = self.matters[apexes] = True

    def least_squares(self, value: Vector, is_short: Mask) -> tuple[Vector, Vector]:
        """Return the KKT matrix's diagonal and the right side."""
        moves, is_short = self.rows.size, is_short & self.matters
        pull = np.where(self.is_level, -value, np.where(is_short, MARGIN - value, 0.0))
        width = np.where(self.is_level, _RIGID, np.where(is_short, MARGIN, _LOOSE * value))
        give = (np.where(self.matters, width, 1.0) / _REACH) ** 2
        stiffness = 1 / give[:moves]
        pull[:moves] *= self._side * stiffness
        own_size = np.maximum(self._size[self._entries] / self._unit[self._conic], MARGIN)
        stiffness[self._conic] += (_REACH / own_size) ** 2
        return np.concatenate([1 + stiffness, -give[moves:]]), pull

    def move(self, step: Vector) -> None:
        self._y[self.rows] += self._unit * step
        self._gradient += step @ self._C

    def outcome(self) -> tuple[Vector, Mask]:
        moves, is_level = self.rows.size, self._needs.is_level.copy()
        is_zero = np.abs(self._y[self.rows]) < _ZERO * self._unit
        is_zero[self._conic] = False
        self._y[self.rows[is_zero | self.is_level[:moves]]] = 0.0
        is_level[self._columns] = self.is_level[moves : moves + self._columns.size]
        return self._y, is_level


def _rows_in_touch(view: View, columns: Index) -> tuple[Index, Index]:
    """Return the rows in which `columns` occur, each cone whole, and those cones."""
    form, is_chosen = view.form, np.zeros(view.form.columns)
    is_chosen[columns] = 1.0
    is_used = (view.matrices.magnitudes @ is_chosen > 0) & view.matrices.is_local
    if not form.cones.rows:
        return where(is_used), columns[:0]
    cones = np.logical_or.reduceat(is_used[form.linear_rows :], form.cones.start[:-1])
    is_used[form.linear_rows :] = cones.repeat(np.diff(form.cones.start))
    return where(is_used), where(cones)
