"""Finish from rough multipliers by the interior-point method, on the few blocks left in doubt.

At the optimum of an LP with p multipliers, at most about p blocks are off a corner of their own
feasible set. So pin each bound and local row whose multiplier is clearly not zero, let presolve
take those blocks away, and solve the rest. A pin whose multiplier comes back with the wrong sign
is released, and the rest is solved again.
"""

from functools import partial
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from dualdecomp.form import Form, Point
from dualdecomp.methods.ipm.method import InteriorPoint
from dualdecomp.presolve.pipeline import TIDY, Presolved
from dualdecomp.runtime.arrays import Csr, Index, Vector, unsigned, where
from dualdecomp.runtime.compiled import kernel
from dualdecomp.runtime.threads import row_ranges, run_ranges, run_slices, run_tasks
from dualdecomp.solver.policy import Policy

Signs: TypeAlias = NDArray[np.int8]


class WorkingSet:
    """A `Method` that stalls as soon as it is of no use."""

    name = InteriorPoint.name
    _rest: Presolved
    _ipm: InteriorPoint

    def __init__(self, form: Form, rough: Point, dualised: Index, policy: Policy) -> None:
        self._form, self._point, self._policy = form, rough, policy
        #: For the columns and then the rows: the side that each is held at, and how clearly.
        self._clarity, self._side = run_tasks(
            form.columns, lambda: _clarity(form, rough), lambda: _sides(form, rough, dualised)
        )
        self._doubts, self._rounds = policy.doubts_per_multiplier * (dualised.size + 20), 0
        self._restrict()

    def advance(self, steps: int, target: float) -> int:
        taken = self._ipm.advance(steps, target)
        self.error = self._ipm.error
        if self.error <= target:
            self._point = self._rest.postsolve(self._ipm.point())
            multipliers = self._point.z, self._point.y
            wrong = self._side * np.concatenate([_signs(part) for part in multipliers]) < 0
            if self._form.ranks.any(wrong.any()):
                self._side[wrong] = 0
                self._restrict()
        elif self._ipm.stalled:  # the pins may leave no feasible point
            self._doubts *= 2
            self._restrict()
        return taken

    def point(self) -> Point:
        return self._point

    def dual_point(self) -> None:
        return None

    def _restrict(self) -> None:
        """Release the least clear pins, and set up the interior-point method on the rest."""
        form, doubts = self._form, self._doubts
        is_spent = (
            form.ranks.all(np.count_nonzero(self._side) <= doubts)
            or self._rounds == self._policy.working_set_rounds
        )
        self.error, self.stalled = np.inf, is_spent
        if self.stalled:
            return

        def least_clear(held: Index) -> Index:
            if held.size <= doubts:
                return held
            order: NDArray[np.intp] = self._clarity[held].argpartition(doubts)
            return held[order[:doubts]]

        def among(first: int, stop: int) -> Index:
            return least_clear(first + where(self._side[first:stop] != 0))

        self._side[least_clear(np.concatenate(run_ranges(among, self._side.size)))] = 0
        lower, upper = _pinned(form.lower, form.upper, self._side[: form.columns])
        row_lower, row_upper = _pinned(form.row_lower, form.row_upper, self._side[form.columns :])
        pinned = form.changed(lower=lower, upper=upper, row_lower=row_lower, row_upper=row_upper)
        self._rest = Presolved.start(pinned).apply(3 * TIDY)
        self.stalled = (
            form.ranks.sum(self._rest.form.columns - self._policy.max_working_share * form.columns)
            > 0
        )
        self._rounds += 1
        if not self.stalled:
            self._ipm = InteriorPoint(self._rest.form)


def _signs(values: Vector) -> Signs:
    return (values > 0).view(np.int8) - (values < 0).view(np.int8)


def _sides(form: Form, point: Point, dualised: Index) -> Signs:
    side = np.concatenate([_signs(point.z), _signs(point.y)])
    side *= np.concatenate([form.lower != form.upper, form.row_lower != form.row_upper])
    side[form.columns + dualised] = 0
    return side


def _pinned(lower: Vector, upper: Vector, side: Signs) -> list[Vector]:
    ends = partial(np.where, side > 0, upper, lower), partial(np.where, side < 0, lower, upper)
    return run_tasks(side.size, *ends)


def _clarity(form: Form, point: Point) -> Vector:
    """Measure each multiplier against the other forces on its columns."""
    G, force, clarity = unsigned(form.G), np.zeros(form.columns), np.empty(form.columns + form.rows)
    _add_forces(G, point.y, force)

    def on_columns(force: Vector, q: Vector, z: Vector, out: Vector) -> None:
        force += np.abs(q) + np.abs(z, out=out) + 1e-300
        out /= force

    run_slices(on_columns, force, form.q, point.z, clarity[: form.columns])
    run_ranges(_on_rows, row_ranges(G.indptr), G, point.y, force, clarity[form.columns :])
    return clarity


@kernel
def _add_forces(G: Csr, y: Vector, force: Vector) -> None:
    for i in range(y.size):
        for p in range(G.indptr[i], G.indptr[i + 1]):
            force[G.indices[p]] += abs(G.data[p] * y[i])


@kernel
def _on_rows(first: int, stop: int, G: Csr, y: Vector, force: Vector, rows: Vector) -> None:
    for i in range(first, stop):
        rows[i] = 0.0
        for p in range(G.indptr[i], G.indptr[i + 1]):
            rows[i] = max(rows[i], abs(G.data[p] * y[i]) / force[G.indices[p]])
