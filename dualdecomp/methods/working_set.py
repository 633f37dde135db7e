"""Finish from rough prices with Newton steps on the few blocks that they leave in doubt.

At the optimum of an LP with p prices, at most about p blocks are off a corner of their own
feasible set. So pin each bound and local row whose multiplier is clearly not zero, let presolve
take those blocks away, and solve the rest. A pin whose multiplier comes back with the wrong sign
is released, and the rest is solved again.
"""

import numpy as np

from dualdecomp.arrays import Csr, Index, Vector, unsigned
from dualdecomp.compiled import kernel
from dualdecomp.form import Form, Point
from dualdecomp.methods.newton import Newton
from dualdecomp.presolve.pipeline import TIDY, Presolved

_DOUBTS_PER_PRICE = 10
_ROUNDS = 4
_LARGEST_REST = 1 / 3  # of the columns; beyond that, the whole form is solved as quickly


class WorkingSet:
    """A `Method` that stalls as soon as it is of no use."""

    name = Newton.name
    _rest: Presolved
    _newton: Newton

    def __init__(self, form: Form, rough: Point, priced: Index) -> None:
        self._form, self._point = form, rough
        #: For the columns and then the rows: the side that each is held at, and how clearly.
        self._side = np.sign(np.concatenate([rough.z, rough.y]))
        self._side[form.columns + priced] = 0
        self._side[np.concatenate([form.lower == form.upper, form.row_lower == form.row_upper])] = 0
        self._clarity = _clarity(form, rough)
        self._doubts, self._rounds = _DOUBTS_PER_PRICE * (priced.size + 20), 0
        self._restrict()

    def advance(self, steps: int, target: float) -> int:
        taken = self._newton.advance(steps, target)
        self.error = self._newton.error
        if self.error <= target:
            self._point = self._rest.restore(self._newton.point())
            wrong = self._side * np.concatenate([self._point.z, self._point.y]) < 0
            if self._form.ranks.any(wrong.any()):
                self._side[wrong] = 0
                self._restrict()
        elif self._newton.stalled:  # the pins may leave no feasible point
            self._doubts *= 2
            self._restrict()
        return taken

    def point(self) -> Point:
        return self._point

    def dual_point(self) -> None:
        return None

    def _restrict(self) -> None:
        """Release the least clear pins, and set up Newton steps on what the others leave."""
        form, held = self._form, np.flatnonzero(self._side)
        is_spent = form.ranks.all(held.size <= self._doubts) or self._rounds == _ROUNDS
        self.error, self.stalled = np.inf, is_spent
        if self.stalled:
            return
        if held.size > self._doubts:
            held = held[self._clarity[held].argpartition(self._doubts)[: self._doubts]]
        self._side[held] = 0
        lower, upper = _pinned(form.lower, form.upper, self._side[: form.columns])
        row_lower, row_upper = _pinned(form.row_lower, form.row_upper, self._side[form.columns :])
        pinned = form.changed(lower=lower, upper=upper, row_lower=row_lower, row_upper=row_upper)
        self._rest = Presolved.start(pinned).apply(3 * TIDY)
        self.stalled = form.ranks.sum(self._rest.form.columns - _LARGEST_REST * form.columns) > 0
        self._rounds += 1
        if not self.stalled:
            self._newton = Newton(self._rest.form)


def _pinned(lower: Vector, upper: Vector, side: Vector) -> tuple[Vector, Vector]:
    return np.where(side > 0, upper, lower), np.where(side < 0, lower, upper)


def _clarity(form: Form, point: Point) -> Vector:
    """Measure each multiplier against the other forces on its columns."""
    force, rows = np.abs(form.q) + np.abs(point.z) + 1e-300, np.empty(form.rows)
    _weigh(unsigned(form.G), point.y, force, rows)
    return np.concatenate([np.abs(point.z) / force, rows])


@kernel
def _weigh(G: Csr, y: Vector, force: Vector, rows: Vector) -> None:
    for i in range(y.size):
        for p in range(G.indptr[i], G.indptr[i + 1]):
            force[G.indices[p]] += abs(G.data[p] * y[i])
    for i in range(y.size):
        rows[i] = 0.0
        for p in range(G.indptr[i], G.indptr[i + 1]):
            rows[i] = max(rows[i], abs(G.data[p] * y[i]) / force[G.indices[p]])
