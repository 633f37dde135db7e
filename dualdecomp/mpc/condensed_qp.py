"""A step by the dual active-set method, with the equalities condensed away by a sparse factor.

The dual's matrix is worked out only for limits that come into question, and kept for later steps.
So a step costs two sparse solves, and dense work in the number of active limits.
"""

import copy

import numpy as np

from dualdecomp.form import Form, Point
from dualdecomp.mpc import elimination, working_set
from dualdecomp.mpc.elimination import LANES
from dualdecomp.mpc.entries import Entries, joined
from dualdecomp.mpc.exactness import exact_objective
from dualdecomp.mpc.horizon import Horizon
from dualdecomp.mpc.proximal import proximal_weights
from dualdecomp.mpc.rounds import NEWCOMERS, Outcome, Scratch, State, take_rounds
from dualdecomp.mpc.working_set import POINTER, Cache, Members, Tables, Vectors
from dualdecomp.runtime.arrays import Index, Vector, unsigned, where
from dualdecomp.runtime.grain import BATCH

_SLOTS = 2500  # in the cache
_IN_ADVANCE = 1e9  # nanoseconds that the constructor spends on filling it
_NEWTON, _FEW = 10_000, 250  # members cubed for each entry, and the least that is allowed
_MOST_PASSES, _AT_REST = 30, 1e-12  # of the proximal loop; its pull beside the largest price


class Condensed:
    """Built once for a model. `start` gives the `Method` for one step."""

    def __init__(self, tables: Tables, order: Index, most: int, pull: Vector | None) -> None:
        self.tables, self.order, self.most, self.pull = tables, order, most, pull
        factor = tables.factor
        #: About the nanoseconds for each limit that enters the cache.
        self.work = (factor.L.data.size + factor.U.data.size) // 3 + 5 * factor.reciprocal.size
        self._known_at_first = 0
        self._allocate()

    @staticmethod
    def of(horizon: Horizon, form: Form, order: Index | None = None) -> "Condensed | None":
        """Return None if the factor would be too large or too inexact."""
        H, G, (rows, columns), carried = horizon.H, horizon.G, horizon.shape, horizon.carried.size
        is_limit = np.ones(columns + rows, np.bool_)
        moving = is_limit[:columns]
        moving.reshape(-1, horizon.width)[:, carried:] = moving[: horizon.width] = False
        moving = moving.copy()
        kkt = elimination.kkt_entries(H, G, horizon.equalities, moving)
        if (pull := proximal_weights(horizon, form)) is not None:
            kkt = joined([kkt, Entries.of(at := where(pull > 0), at, pull[at])])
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
        most = max(int((_NEWTON * (G.nnz + H.nnz + columns)) ** (1 / 3)), _FEW)
        return Condensed(tables, order, min(most, _SLOTS // 2), pull)

    def _allocate(self) -> None:
        count, size = self.tables.limits.size, self.tables.factor.reciprocal.size
        slots = min(count, _SLOTS)
        slot = np.full(self.tables.excess.size, -1, np.int32)
        self.cache = Cache(slot, np.empty(slots, np.int32), np.zeros(slots * (slots + 1) // 2))
        k, listed = self.most + 1, (np.empty(count, np.int32), np.empty(count))
        dense = np.empty((6 + 2 * k) * k), np.empty(2 * k, np.int32)
        self.scratch = Scratch(np.empty(LANES * size), *listed, *dense)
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
        if self.known == self.tables.limits.size:
            return False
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

    def start(self, form: Form, guess: Point) -> "ActiveSetMethod":
        return ActiveSetMethod(self, form, guess)


class ActiveSetMethod:
    """A `Method`. One step adds or drops one limit."""

    name, error, stalled = "active_set", np.inf, False

    def __init__(self, condensed: Condensed, form: Form, guess: Point) -> None:
        self._condensed, self._allowance = condensed, 4 * condensed.most  # more mean a cycle
        self._true = Vectors(form.q, form.lower, form.upper, form.row_lower, form.row_upper)
        self._passes = 0
        self._begin(guess)

    def _begin(self, guess: Point) -> None:
        most, n, pull, true = self._condensed.most, guess.x.size, self._condensed.pull, self._true
        self._given = true if pull is None else true._replace(q=true.q - pull * guess.x)
        self._guess, self._size, self._passes = guess, -1, self._passes + 1
        is_in = np.zeros(n + guess.y.size, np.bool_)
        self._members = Members(np.empty(most, np.int32), np.empty(most), np.empty(most), is_in)
        self._state = State(self._members, np.empty((5, n)), np.empty((2, guess.y.size)))
        self._is_current = False  # whether the state's point is that of the members' multipliers

    def advance(self, steps: int, target: float) -> int:
        outcome, taken, count = self._take(steps := min(steps, self._allowance))
        while outcome == Outcome.UNKNOWN and taken < steps:
            if self._condensed.learn(self._members.limit[: self._size]):
                break
            outcome, more, count = self._take(steps - taken)
            taken += more
        if outcome == Outcome.SOLVED:
            if self._is_at_rest():
                self.error, self.stalled = 0.0, True
            else:
                self._begin(self._minimiser())
            return taken
        is_firm = (np.abs(self._members.side[: self._size]) == 2).any()
        if outcome == Outcome.NOT_FIRM or (outcome == Outcome.CONFLICT and is_firm):
            self._readmit(idle=True)
        elif outcome == Outcome.CROWDED:
            self._admit_worst(count)
        self._allowance -= (taken := max(taken, 1))
        self.stalled |= self._allowance <= 0 or (outcome == Outcome.CONFLICT and not is_firm)
        return taken

    def _is_at_rest(self) -> bool:
        """Tell whether the pull towards the last plan has all but vanished, or is given up on."""
        if (pull := self._condensed.pull) is None or self._passes == _MOST_PASSES:
            return True
        x, _, z = self._minimiser()
        return bool(np.abs(pull * (x - self._guess.x)).max() <= _AT_REST * np.abs(z).max())

    def point(self) -> Point:
        point, given = self._minimiser(), self._given
        return point._replace(x=np.clip(point.x, given.lower, given.upper)) if self.error else point

    def exact_objective(self, constant: float, tol: float) -> float:
        """Return NaN unless `point` passes a strict test on the form."""
        (_, H, G, *_), work = self._condensed.tables, self._condensed.scratch.lanes
        return exact_objective(H, G, self._true, constant, self._minimiser(), tol, work)

    def dual_point(self) -> Point | None:
        return self._minimiser() if self.error else None

    def _minimiser(self) -> Point:
        while not self._is_current:
            self._take(0)
        _, columns, rows = self._state
        return Point(columns[3], rows[1], columns[4])

    def _take(self, steps: int) -> tuple[int, int, int]:
        own, state = self._condensed, (self._state, self._guess, self._size, steps)
        outcome, self._size, taken, count = take_rounds(
            own.tables, self._given, own.cache, own.scratch, *state
        )
        self._is_current = outcome not in (Outcome.UNKNOWN, Outcome.TOO_MANY)
        if outcome == Outcome.TOO_MANY:  # any later call starts from no limit
            self._guess, self._size, self.stalled = (
                Point(*map(np.zeros_like, self._guess)),
                -1,
                True,
            )
        return outcome, taken, count

    def _admit_worst(self, count: int) -> None:
        (_, limits, excess, _, _), most = self._condensed.scratch, self._condensed.most
        self.stalled |= count > 5 * most
        room = max(NEWCOMERS, self._size)
        if self._size + 2 * min(count, room) > most:
            self._readmit(idle=False)
            room = max((most - self._size) // 4, 1)
        worst = np.argsort(-np.abs(excess[:count]), kind="stable")[:room]
        self._admit(limits[worst], POINTER * np.sign(excess[worst]))

    def _readmit(self, idle: bool) -> None:
        """Give every soft member its slack. Soft ones without a price stay if `idle`."""
        members, size = self._members, self._size
        limit, side, y = members.limit[:size], members.side[:size], members.y[:size]
        y = np.where(y != 0, y, POINTER * np.sign(side) * idle)
        y[1:][np.abs(side[:-1]) == 1] = 0.0  # the slacks' bounds
        members.is_in[:], self._size = False, 0
        self._admit(limit.copy(), y)

    def _admit(self, limits: Index, y: Vector) -> None:
        given = self._condensed.tables, self._given, self._members, self._size
        if (size := working_set.admit(*given, limits, y, False)) > self._condensed.most:
            self.stalled = True
        else:
            self._size = size
