"""A step by the dual active-set method, with the equalities condensed away by a sparse factor.

The dual's matrix is worked out only for limits that come into question, and kept for later steps.
So a step costs two sparse solves, and dense work in the number of active limits.
"""

import copy
from typing import NamedTuple

import numpy as np

from dualdecomp.blocks.active_set import ActiveSet, Constraints, maximise_dual
from dualdecomp.form import Form, Point
from dualdecomp.mpc import elimination, working_set
from dualdecomp.mpc.elimination import LANES
from dualdecomp.mpc.horizon import Horizon
from dualdecomp.mpc.working_set import Cache, Members, Tables, Vectors
from dualdecomp.runtime.arrays import Index, Vector, unsigned, where
from dualdecomp.runtime.grain import BATCH
from dualdecomp.solver.policy import DEFAULT

_SLOTS = 2500  # in the cache
_IN_ADVANCE = 1e9  # nanoseconds that the constructor spends on filling it
_NEWCOMERS = 64  # join a small working set at once; a larger one may double
_TINY = 1e-300  # a multiplier that only points to a side


class _Scratch(NamedTuple):
    lanes: Vector
    limits: Index
    excess: Vector


class Condensed:
    """Built once for a model. `start` gives the `Method` for one step."""

    def __init__(self, tables: Tables, order: Index, most: int) -> None:
        self.tables, self.order, self.most = tables, order, most
        factor = tables.factor
        #: About the nanoseconds for each limit that enters the cache.
        self.work = (factor.L.data.size + factor.U.data.size) // 3 + 5 * factor.reciprocal.size
        self._known_at_first = 0
        self._allocate()

    @staticmethod
    def of(horizon: Horizon, order: Index | None = None) -> "Condensed | None":
        """Return None if the cost is not strongly convex on the equalities, or they fill in."""
        H, G, (rows, columns), carried = horizon.H, horizon.G, horizon.shape, horizon.carried.size
        is_limit = np.ones(columns + rows, np.bool_)
        moving = is_limit[:columns]
        moving.reshape(-1, horizon.width)[:, carried:] = moving[: horizon.width] = False
        moving = moving.copy()
        kkt = elimination.kkt_entries(H, G, horizon.equalities, moving)
        order = elimination.find_order(kkt, horizon.defined, moving) if order is None else order
        if order is None or not (factor := elimination.factorise(kkt, horizon.defined, order)):
            return None
        is_limit[columns + horizon.equalities] = False
        excess = np.full(is_limit.size, -1, np.int32)
        if soft := horizon.soft.size:
            at = horizon.stage_rows(horizon.defining + horizon.rowed.searchsorted(horizon.soft))
            excess[columns + at] = horizon.block_columns(carried + np.arange(soft))
        matrices = factor, unsigned(H), unsigned(G), horizon.equalities
        tables = Tables(*matrices, moving, where(is_limit), excess, soft)
        # Beyond this many members, their dense factor costs more than Newton steps would.
        most = max(int((16_000 * (G.nnz + H.nnz + columns)) ** (1 / 3)), 300)
        is_small = rows + columns <= DEFAULT.max_condensed
        return Condensed(
            tables, order, min(2 * (rows + columns) if is_small else most, _SLOTS // 2)
        )

    def _allocate(self) -> None:
        count, size = self.tables.limits.size, self.tables.factor.reciprocal.size
        slots = min(count, _SLOTS)
        slot = np.full(self.tables.excess.size, -1, np.int32)
        self.cache = Cache(slot, np.empty(slots, np.int32), np.empty(slots * (slots + 1) // 2))
        self.scratch = _Scratch(np.empty(LANES * size), np.empty(count, np.int32), np.empty(count))
        self.known = 0

    def learn_in_advance(self, horizon: Horizon, form: Form) -> None:
        """Fill the cache from the first steps on, where limits are most often active."""
        limits, n = self.tables.limits, form.columns
        if limits.size * self.work > BATCH:  # too many to include those that are free for now
            lower, upper = (
                np.append(form.lower, form.row_lower),
                np.append(form.upper, form.row_upper),
            )
            limits = limits[(np.isfinite(lower) | np.isfinite(upper))[limits]]
        step = np.where(limits < n, limits // horizon.width - 1, (limits - n) // horizon.height)
        room = _SLOTS if self.tables.limits.size <= _SLOTS else _SLOTS - self.most
        limits = limits[step.argsort(kind="stable")][: min(room, int(_IN_ADVANCE / self.work))]
        while self.learn(limits):
            pass
        self._known_at_first = self.known

    def learn(self, limits: Index) -> bool:
        """Put limits into the cache. Return True if the time for that ran out first."""
        cache, most = self.cache, LANES * (BATCH // (LANES * self.work) + 1)
        may_overflow = min(self.tables.limits.size, self.known + limits.size) > _SLOTS
        if may_overflow and self.known + np.count_nonzero(cache.slot[limits] < 0) > _SLOTS:
            self._keep_only(limits)
        before = self.known
        self.known = working_set.learn(self.tables, cache, before, limits, most, self.scratch.lanes)
        return self.known - before == most

    def _keep_only(self, limits: Index) -> None:
        slot, limit, K = self.cache
        kept = np.unique(slot[limits][slot[limits] >= 0]).astype(np.int64)
        a, b = np.tril_indices(kept.size)
        K[: a.size] = K[kept[a] * (kept[a] + 1) // 2 + kept[b]]
        slot[limit[: self.known]] = -1
        limit[: kept.size] = limit[kept]
        slot[limit[: kept.size]] = np.arange(kept.size)
        self.known, self._known_at_first = kept.size, 0

    def afresh(self) -> "Condensed":
        """Return a copy that knows only what the constructor taught it."""
        twin, known = copy.copy(self), self._known_at_first
        twin._allocate()
        twin.known, entries = known, known * (known + 1) // 2
        twin.cache.limit[:known], twin.cache.K[:entries] = (
            self.cache.limit[:known],
            self.cache.K[:entries],
        )
        twin.cache.slot[self.cache.limit[:known]] = np.arange(known)
        return twin

    def start(self, form: Form, guess: Point) -> "ActiveSetMethod | None":
        """Return None if too many limits were active."""
        method = ActiveSetMethod(self, form, guess)
        return None if method.stalled else method


class ActiveSetMethod:
    """A `Method`. One step adds or drops one limit."""

    name, error, stalled = "active_set", np.inf, False

    def __init__(self, condensed: Condensed, form: Form, guess: Point) -> None:
        self._condensed, self._tables, most = condensed, condensed.tables, condensed.most
        self._given = Vectors(form.q, form.lower, form.upper, form.row_lower, form.row_upper)
        is_in, limits = np.zeros(self._tables.excess.size, np.bool_), self._tables.limits
        self._members = Members(np.empty(most, np.int32), np.empty(most), np.empty(most), is_in)
        self._size, self._allowance = 0, 4 * most  # more changes than this mean a cycle
        self._free: Point | None = None
        self._latest: Point | None = None
        self._admit(limits, np.concatenate([guess.z, guess.y])[limits])

    def advance(self, steps: int, target: float) -> int:
        size, taken, solved = self._size, 1, True
        self._latest = self._free = self._free or self._respond(0)
        if size:
            if self._condensed.learn(self._members.limit[:size]):
                return 1
            steps = min(steps, self._allowance, 2 * BATCH // size**2 + 2)
            taken, solved = self._maximise(self._free, steps)
            self._latest = self._respond(size)
        self._allowance -= taken
        self.stalled = (not solved and taken < steps) or self._allowance <= 0
        if solved and not self._admit_violated(self._latest.x):
            self.error, self.stalled = 0.0, True
        return taken

    def point(self) -> Point:
        x, y, z = self.dual_point() or self._minimiser()
        return Point(np.minimum(np.maximum(x, self._given.lower), self._given.upper), y, z)

    def dual_point(self) -> Point | None:
        return self._minimiser() if self.error else None

    def _minimiser(self) -> Point:
        latest = self._latest = self._latest or self._respond(self._size)
        out = Point(*map(np.empty_like, latest))
        working_set.finish(self._tables, self._given, latest, not self.error, out)
        return out

    def _maximise(self, free: Point, steps: int) -> tuple[int, bool]:
        size, members = self._size, self._members
        work = np.empty((4, size))
        dual = Constraints(
            np.empty(size * size), work[0], work[1], work[2], np.empty(size, np.int32)
        )
        working_set.restrict(
            self._tables, self._given, self._condensed.cache, members, free.x, dual
        )
        return maximise_dual(dual, steps, members.y[:size], work[3], ActiveSet.of_size(size + 1))

    def _respond(self, size: int) -> Point:
        given, w = self._given, self._condensed.scratch.lanes
        out = Point(np.empty(given.q.size), np.empty(given.row_upper.size), np.empty(given.q.size))
        working_set.respond(self._tables, given, self._members, size, w, out)
        return out

    def _admit_violated(self, x: Vector) -> bool:
        _, limits, excess = self._condensed.scratch
        is_in, most = self._members.is_in, self._condensed.most
        count = working_set.violations(self._tables, self._given, is_in, x, limits, excess)
        if not count:
            return False
        self.stalled |= count > 5 * most
        limits, excess, room = limits[:count], excess[:count], max(_NEWCOMERS, self._size)
        if self._size + 2 * min(count, room) > most:
            self._drop_idle()
            room = max((most - self._size) // 4, 1)
        if count > room:
            worst = np.argsort(-np.abs(excess), kind="stable")[:room]
            limits, excess = limits[worst], excess[worst]
        size = self._size
        self._admit(limits, _TINY * np.sign(excess))
        self._members.y[size : self._size] *= np.abs(self._members.y[size : self._size]) > _TINY
        return True

    def _drop_idle(self) -> None:
        limit, side, y, is_in = self._members
        size, follows = self._size, np.append(False, side[: self._size - 1] != 0)
        kept = (y[np.arange(size) - follows] != 0).nonzero()[0]
        is_in[:] = False
        limit[: kept.size], side[: kept.size], y[: kept.size] = limit[kept], side[kept], y[kept]
        is_in[limit[: kept.size][side[: kept.size] == 0]] = True
        self._size = kept.size

    def _admit(self, limits: Index, y: Vector) -> None:
        size = working_set.admit(self._tables, self._given, self._members, self._size, limits, y)
        if size > self._condensed.most:
            self.stalled = True
        else:
            self._size = size
