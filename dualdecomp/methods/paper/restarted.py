"""What algorithm="auto" runs on the user's functions: IDFG, made quick to finish.

It scales the rows, restarts when the gradient turns against the momentum, lets the inner accuracy
follow the outer error, and answers with the last inner solution rather than the average.
"""

import math
from collections.abc import Callable

from dualdecomp.form import Point
from dualdecomp.methods.paper import idfg
from dualdecomp.methods.paper.functions import FunctionDual
from dualdecomp.methods.paper.inexact_dual import Paused
from dualdecomp.methods.paper.method import shows_conflict
from dualdecomp.runtime.arrays import dot


class Restarted:
    name = "idfg"

    def __init__(self, dual: FunctionDual, refutes: Callable[[Point], bool]) -> None:
        self.error, self.stalled, self._refutes = math.inf, False, refutes
        self.dual, self._steps = dual, dual.row_steps()
        self._state, self._taken = idfg.start(dual.u, dual.lam), 0
        self._accuracy = 1e-2
        dual.pauses = True
        dual.eps_in = self._accuracy**2 * dual.cost_scale()

    def advance(self, steps: int, target: float) -> int:
        """Take one step, or none if a long inner solve has to pause."""
        dual, old = self.dual, self._state
        try:
            new = idfg.step(dual, old, self._steps)
        except Paused:
            return 0
        if dot((new.lam_hat - old.lam) / self._steps, new.lam_hat - old.lam_hat) < 0:
            new = idfg.start(dual.u, new.lam_hat)
        self._state, self._taken = new, self._taken + 1
        self.error = max(dual.error(dual.u, dual.lam), self._accuracy)
        self._accuracy = max(min(self._accuracy, 0.1 * self.error), 0.1 * target)
        self.stalled = shows_conflict(dual, self._taken, self._refutes)
        dual.eps_in = self._accuracy**2 * dual.cost_scale() / self._taken
        return 1

    def point(self) -> Point:
        return self.dual.point(self.dual.u, self.dual.lam)

    def dual_point(self) -> None:
        return None
