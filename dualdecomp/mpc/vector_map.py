"""A horizon's vectors are linear in a schedule's values, so one product gives them all."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csr_array

from dualdecomp.mpc.schedule import Schedule
from dualdecomp.mpc.staging import Staging
from dualdecomp.runtime.arrays import Vector, canonical


class VectorMap:
    """Its argument is the values of N + 1 steps, the number 1, and the terminal set's shrinkage."""

    def __init__(self, horizon: Staging) -> None:
        self._horizon, self._limited = horizon, horizon.model.quantities
        schedule, self._blocks = Schedule.of(horizon.model), np.arange(horizon.steps + 1)[:, None]
        self._one = self._blocks.size * schedule.final.size
        #: Where each of the schedule's values lies in the argument.
        self._at = schedule.split(np.arange(float(self._one)).reshape(self._blocks.size, -1))

    def matrix(self, G: csr_array) -> csr_array:
        """Stack the maps to the origin, q, lower, upper, row_lower and row_upper."""
        horizon, at, penalty = self._horizon, self._at, self._limited.soft
        is_soft, terminal = penalty[: horizon.planned] > 0, horizon.terminal.set
        origin = self._columns(at.reference, 0.0, 0.0, first=0)
        q = self._columns(at.price, 0.0, np.tile(penalty[horizon.soft], 2))
        lower = self._columns(at.lower, np.where(is_soft, -np.inf, 0), 0.0) - origin
        upper = self._columns(at.upper, np.where(is_soft, np.inf, 0), np.inf) - origin
        at_origin = G[: horizon.steps * horizon.height] @ origin
        parts = [origin, q, lower, upper]
        for side, last in ((at.lower, terminal.lower), (at.upper, terminal.upper)):
            parts += [self._stages(side) - at_origin, self._picking(self._one + 1, last)]
        return canonical(sp.vstack(parts))

    def _columns(self, at: Vector, instead: Any, slacks: Any, first: int = 1) -> csr_array:
        """From block `first` on, give each signal its value, or `instead` if that is not zero."""
        planned, shape = self._horizon.planned, (self._blocks.size, self._horizon.width)
        places, factor = np.full(shape, self._one), np.empty(shape)
        places[:, :planned] = np.where(instead, self._one, self._by_block(at)[:, :planned])
        factor[:, :planned], factor[:, planned:] = np.where(instead, instead, 1), slacks
        factor[:first] = 0
        return self._picking(places, factor)

    def _stages(self, side: Vector) -> csr_array:
        """Give the dynamics the disturbances' effect, and each other row a side of its limits."""
        horizon, N, rowed = self._horizon, self._horizon.steps, self._horizon.rowed
        pushes = sp.kron(sp.eye_array(N), horizon.model.E) @ self._picking(self._at.forecast[:N])
        offsets = self._picking(self._one, np.tile(self._limited.offset[rowed], N))
        limits = self._picking(self._by_block(side)[1:, rowed]) - offsets
        others = horizon.stage_rows(np.arange(horizon.model.nx, horizon.height))
        order = np.argsort(np.concatenate([horizon.dynamics, others]))
        return sp.vstack([pushes, limits], format="csr")[order]

    def _by_block(self, at: Vector) -> Vector:
        """Block t holds the states of step t, but the inputs of the step before."""
        times = np.maximum(self._blocks - self._limited.has_input[: at.shape[1]], 0)
        return np.take_along_axis(at, times, 0)

    def _picking(self, at: Any, factor: Any = 1.0) -> csr_array:
        at, factor = (part.ravel() for part in np.broadcast_arrays(at, factor))
        entries = factor, (np.arange(at.size), at.astype(np.int64))
        return canonical(sp.coo_array(entries, shape=(at.size, self._one + 2)))
