"""IDFG of Necoara and Nedelcu in momentum form, with a diagonal D in place of L, and restarts.

    ŷᵏ = [yᵏ + D⁻¹ ∇d(yᵏ)]₊        yᵏ⁺¹ = [ŷᵏ + (ŷᵏ - ŷᵏ⁻¹)]₊

The momentum is dropped for a step when the gradient turns against it, as in O'Donoghue and Candès
(2015). That does all the damping: the weight (k - 1)/(k + 2) took half as many steps again.
"""

from typing import NamedTuple

import numpy as np

from dualdecomp.methods.dual.dual import Dual, DualMethod
from dualdecomp.runtime.arrays import Vector, dot
from dualdecomp.runtime.compiled import vector_kernel
from dualdecomp.runtime.grain import CALL
from dualdecomp.runtime.threads import run_ranges

OVERSTEP = 1.3  # full momentum is stable on a quadratic for steps up to 4/3 of 1/L
STEPS_PER_MEASUREMENT = 4


class State(NamedTuple):
    y: Vector  #: yᵏ
    stepped: Vector  #: ŷᵏ


class RowData(NamedTuple):
    lower: Vector
    upper: Vector
    D: Vector
    step: Vector  #: 1 / D
    weight: Vector  #: D, on the rows that this rank counts


class Accelerated(DualMethod):
    """All ranks test for a restart once in a round of up to `interval` steps."""

    name = "idfg"

    def __init__(self, dual: Dual, y: Vector, interval: int = 1) -> None:
        super().__init__(dual, y)
        self.state, self._checks, self._interval = State(y, y.copy()), 0, interval
        self.accuracy = 0.1 if interval == 1 else 0.01

    def maximise(self, steps: int, target: float, work: float) -> int:
        taken = 0
        while True:
            if self.is_fresh:
                self._begin()
                taken += 1
            else:
                taken += self.take(steps - taken, target, work)
            self.measure(self.rows.D)
            if taken == steps or self.error <= target or self.has_spent(work):
                return taken

    def _begin(self) -> None:
        self.at, self.is_fresh = self.dual.evaluate(self.y, self.accuracy), False
        self.state.stepped[:], self._round_length = self.y, 1
        self._precondition(self.dual.preconditioner(is_bound=True) / OVERSTEP)
        self.dual.work += CALL  # a proximal loop may do nothing but begin

    def _precondition(self, D: Vector) -> None:
        self.rows = RowData(self.dual.lower, self.dual.upper, D, 1 / D, D * self.dual.counted)

    def take(self, most: int, target: float, work: float) -> int:
        """Take the steps up to the next measurement."""
        if self._interval > 1:
            return self._round(min(most, self._round_length))
        return sum(self._round(1) for _ in range(min(most, STEPS_PER_MEASUREMENT)))

    def _round(self, steps: int) -> int:
        dual, rows, size, agreements = self.dual, self.rows, self.y.size, np.empty(steps)
        for k in range(steps):
            origin, activity = None if dual.is_quadratic else self.y.copy(), self.at.activity
            given = self.state, rows, activity
            agreements[k] = sum(run_ranges(take_step, size, *given, size=4 * size))
            if k == steps - 1 and dual.ranks.sum(agreements).min() < 0:
                drop_momentum(self.state)
            self.at = dual.evaluate(self.y, self.accuracy)
        dual.work += steps * (3 * size + CALL)
        if origin is not None:
            self._check_bound(self.y - origin, activity - self.at.activity)
        # Steps that proved too long are watched closely until they have held for a while.
        self._round_length = min(2 * self._round_length, self._interval) if self.rows is rows else 1
        return steps

    def _check_bound(self, move: Vector, response: Vector) -> None:
        """Shorten the steps, and restart, if the dual curved more than D allows."""
        dual, D, counted = self.dual, self.rows.D, self.dual.counted * move
        sums = np.array([dot(counted, response), dot(counted, D * move)])
        curvature, allowed = dual.ranks.sum(sums)
        self._checks += 1
        if curvature > OVERSTEP * allowed:
            self._precondition(D * min(curvature / allowed * 1.5, 10.0))
            self.state.stepped[:] = self.y
        elif self._checks % 8 == 0 and dual.has_terms:  # their curvature changes as x moves
            self._precondition(np.clip(dual.preconditioner(is_bound=True), D / 2, 100 * D))


@vector_kernel
def take_step(first: int, stop: int, state: State, rows: RowData, activity: Vector) -> float:
    """Find ŷᵏ and yᵏ⁺¹; return the product of the gradient step with the move from ŷᵏ⁻¹."""
    agreement = 0.0
    for i in range(np.uint64(first), np.uint64(stop)):
        y, before = state.y[i], state.stepped[i]
        above = y + rows.step[i] * (activity[i] - rows.upper[i])
        below = y + rows.step[i] * (activity[i] - rows.lower[i])
        stepped = state.stepped[i] = max(above, 0.0) + min(below, 0.0)
        agreement += rows.weight[i] * (stepped - y) * (stepped - before)
        ahead = stepped + (stepped - before)
        keeps_side = (ahead * stepped > 0) | (rows.lower[i] == rows.upper[i])
        state.y[i] = ahead if keeps_side else 0.0
    return agreement


@vector_kernel
def drop_momentum(state: State) -> None:
    for i in range(state.y.size):
        state.y[i] = state.stepped[i]
