"""The rounds of a step on its working set, in one compiled call.

A round solves the dual on the members, works out the whole plan, and admits what that violates.
Python is needed only for what is rare.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from dualdecomp.blocks.active_set import ActiveSet, Constraints, maximise_dual
from dualdecomp.form import Point
from dualdecomp.mpc.working_set import (
    POINTER,
    Cache,
    Members,
    Tables,
    Vectors,
    admit,
    finish,
    respond,
    restrict,
    violations,
)
from dualdecomp.runtime.arrays import Index, Vector
from dualdecomp.runtime.compiled import inlined, vector_kernel
from dualdecomp.runtime.grain import BATCH

NEWCOMERS = 64  #: join a small working set at once; a larger one may double


class Outcome(IntEnum):
    SOLVED = 0
    PAUSED = 1  #: the steps or the time for one call are used up
    UNKNOWN = 2  #: some members are not in the cache
    NOT_FIRM = 3  #: soft members need their slacks
    CROWDED = 4  #: more limits are violated than may join; the scratch lists them
    CONFLICT = 5
    TOO_MANY = 6


class Scratch(NamedTuple):
    lanes: Vector
    limits: Index
    excess: Vector
    dense: Vector  #: two square matrices and six vectors for the members
    places: Index  #: two more


class State(NamedTuple):
    """One step's own."""

    members: Members
    columns: Vector  #: x with no limit active; x and z of the last round; the same, finished
    rows: Vector  #: y of the last round, and finished


@vector_kernel
def take_rounds(
    tables: Tables,
    given: Vectors,
    cache: Cache,
    scratch: Scratch,
    state: State,
    guess: Point,
    size: int,
    steps: int,
) -> tuple[int, int, int, int]:
    """Return the outcome, the members' number, the steps taken and the violated limits' number.

    A `size` of -1 begins from the guess. With no `steps`, it only answers the multipliers.
    """
    members, columns, rows = state
    latest, w, most = Point(columns[1], rows[0], columns[2]), scratch.lanes, members.y.size
    begins, none = size < 0, 0 * size  # literals would each compile a callee anew
    if begins:
        for k, limit in enumerate(tables.limits):
            row = limit - guess.z.size
            scratch.excess[k] = guess.z[limit] if row < 0 else guess.y[row]
        size = admit(tables, given, members, none, tables.limits, scratch.excess, begins)
        if size > most:
            return Outcome.TOO_MANY.value, 0, 0, 0
        respond(tables, given, members, none, w, Point(columns[0], rows[0], columns[2]))
        for j in range(given.q.size):
            latest.x[j] = columns[0, j]
    outcome, taken, count, work = Outcome.PAUSED.value, 0, 0, 0
    if size and not steps:
        respond(tables, given, members, size, w, latest)
    while outcome == Outcome.PAUSED.value and taken < steps and work < BATCH:
        if not _are_known(tables, cache, members.limit[:size]):
            return Outcome.UNKNOWN.value, size, taken, 0
        allowed, changes, solved = min(steps - taken, 2 * BATCH // (size * size + 1) + 2), 1, True
        holds = True
        if size:
            dual, active, values = _room(scratch, size)
            restrict(tables, given, cache, members, columns[0], dual)
            changes, solved = maximise_dual(dual, allowed, members.y[:size], values, active)
            holds = respond(tables, given, members, size, w, latest)
        taken += changes
        work += (changes + size // 8) * size * size // 2 + 2 * tables.factor.L.data.size
        if not holds:
            outcome = Outcome.NOT_FIRM.value
        elif solved:
            count = violations(
                tables, given, members.is_in, latest.x, scratch.limits, scratch.excess
            )
            if count > max(NEWCOMERS, size) or size + 2 * count > most:
                outcome = Outcome.CROWDED.value
            elif count:
                for k in range(count):
                    scratch.excess[k] = POINTER * np.sign(scratch.excess[k])
                newcomers = scratch.limits[:count]
                size = admit(tables, given, members, size, newcomers, scratch.excess, not solved)
            else:
                outcome = Outcome.SOLVED.value
        elif changes < allowed:
            outcome = Outcome.CONFLICT.value
    finish(
        tables,
        given,
        latest,
        outcome == Outcome.SOLVED.value,
        Point(columns[3], rows[1], columns[4]),
    )
    return outcome, size, taken, count


@inlined
def _are_known(tables: Tables, cache: Cache, limits: Index) -> bool:
    known = True
    for limit in limits:
        known &= cache.slot[limit] >= 0 or (limit < tables.moving.size and not tables.moving[limit])
    return known


@inlined
def _room(scratch: Scratch, size: int) -> tuple[Constraints, ActiveSet, Vector]:
    dense, places, k = scratch.dense, scratch.places, size + 1
    v, K, L = dense[: 6 * k].reshape(6, k), dense[6 * k :], dense[(6 + k) * k : (6 + 2 * k) * k]
    dual = Constraints(K, v[0][:size], v[1][:size], v[2][:size], places[:size])
    return dual, ActiveSet(places[k : 2 * k], v[3], v[4], L.reshape(k, k)), v[5][:size]
