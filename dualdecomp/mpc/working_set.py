"""The kernels that tie a few of a horizon's limits to the dense dual active-set method.

Limits are numbered as the columns and then the rows. Slacks stay out of the sparse factor: a soft
limit joins the working set by one side at a time, and the bound on that side's slack follows it.
A side that held at the last step is tried as *firm* first, with no slack, which halves its rows.
"""

from typing import NamedTuple

import numpy as np

from dualdecomp.blocks.active_set import Constraints
from dualdecomp.form import Point
from dualdecomp.linalg.sparse import row_product
from dualdecomp.mpc.elimination import LANES, Factor, substitute, substitute_lanes
from dualdecomp.runtime.arrays import Csr, Index, Mask, Vector
from dualdecomp.runtime.compiled import inlined, vector_helper, vector_kernel

_MET = 1e-11  #: a relative excess below this is rounding
POINTER = 1e-300  #: a multiplier that only points to a side


class Tables(NamedTuple):
    factor: Factor
    H: Csr
    G: Csr
    equalities: Index
    moving: Mask  #: the columns that are neither fixed nor slacks
    limits: Index  #: all that may become active, slacks' bounds apart
    excess: Index  #: for each limit, the column of its upper side's slack, or -1 if it is hard
    shortfall: int  #: how far beyond that column the lower side's slack lies


class Vectors(NamedTuple):
    q: Vector
    lower: Vector
    upper: Vector
    row_lower: Vector
    row_upper: Vector


class Members(NamedTuple):
    limit: Index
    side: Vector  #: ±1 for one side of a soft limit, ±2 for a firm one, else 0
    y: Vector
    is_in: Mask  #: for each limit; a soft one is marked at its slack


class Cache(NamedTuple):
    """What a unit multiplier on one limit takes off the value of another."""

    slot: Index  #: of each limit, or -1
    limit: Index  #: in each slot
    K: Vector  #: the lower triangle, row after row


@inlined
def _value(G: Csr, limit: int, x: Vector) -> float:
    return x[limit] if limit < x.size else row_product(G, limit - x.size, x)


@inlined
def _bounds(given: Vectors, limit: int) -> tuple[float, float]:
    i = limit - given.q.size
    if i < 0:
        return given.lower[limit], given.upper[limit]
    return given.row_lower[i], given.row_upper[i]


@inlined
def _slack(tables: Tables, limit: int, side: float) -> int:
    """Return the position that marks one side of a limit as a member."""
    column = tables.excess[limit]
    return int(limit if column < 0 else column + (tables.shortfall if side < 0 else 0))


@vector_kernel
def admit(
    tables: Tables,
    given: Vectors,
    members: Members,
    size: int,
    limits: Index,
    y: Vector,
    firm: bool,
) -> int:
    """Add the sides that `y` points to, as far as there is room. Return the size that is needed."""
    for k in range(limits.size):
        limit, side = limits[k], np.sign(y[k])
        lower, upper = _bounds(given, limit)
        mark = _slack(tables, limit, side)
        if side == 0 or np.isinf(upper if side > 0 else lower) or members.is_in[mark]:
            continue
        kind = 0 if mark == limit else 2 if firm and abs(y[k]) < given.q[mark] else 1
        is_soft = kind == 1
        if size + is_soft < members.limit.size:
            members.is_in[mark] = True
            members.limit[size], members.side[size] = limit, side * kind
            members.y[size] = y[k] if abs(y[k]) > POINTER else 0.0
            if is_soft:
                members.limit[size + 1], members.side[size + 1] = mark, 0.0
                members.y[size + 1] = min(abs(y[k]) - given.q[mark], 0.0)
        size += 1 + is_soft
    return size


@vector_helper
def violations(
    tables: Tables, given: Vectors, is_in: Mask, x: Vector, limits: Index, excess: Vector
) -> int:
    """List the limits outside the working set that `x` passes, with a signed excess."""
    count = 0
    for limit in tables.limits:
        lower, upper = _bounds(given, limit)
        if lower > -np.inf or upper < np.inf:
            value = _value(tables.G, limit, x)
            over = value - min(max(value, lower), upper)
            if abs(over) > _MET * abs(value) and not is_in[_slack(tables, limit, over)]:
                limits[count], excess[count] = limit, over
                count += 1
    return count


@vector_kernel
def learn(tables: Tables, cache: Cache, known: int, limits: Index, most: int, w: Vector) -> int:
    """Put about `most` more of these limits into the cache. Return how many it then has."""
    G, factor, n, first = tables.G, tables.factor, tables.moving.size, known
    for limit in limits:
        is_slack = limit < n and not tables.moving[limit]
        if cache.slot[limit] < 0 and not is_slack and known - first < most:
            cache.slot[limit], cache.limit[known] = known, limit
            known += 1
    for start in range(first, known, LANES):
        w[:] = 0.0
        for lane in range(min(LANES, known - start)):
            limit = cache.limit[start + lane]
            if limit < n:
                w[LANES * factor.equation[limit] + lane] = 1.0
                continue
            for p in range(G.indptr[limit - n], G.indptr[limit - n + 1]):
                if tables.moving[G.indices[p]]:
                    w[LANES * factor.equation[G.indices[p]] + lane] = G.data[p]
        substitute_lanes(factor, w)
        for a in range(start, min(start + LANES, known)):
            row, lane = a * (a + 1) // 2, a - start
            for b in range(a + 1):
                limit, total = cache.limit[b], 0.0
                if limit < n:
                    total = w[LANES * factor.unknown[limit] + lane]
                else:
                    for p in range(G.indptr[limit - n], G.indptr[limit - n + 1]):
                        total += G.data[p] * w[LANES * factor.unknown[G.indices[p]] + lane]
                cache.K[row + b] = total
    return known


@vector_helper
def restrict(
    tables: Tables, given: Vectors, cache: Cache, members: Members, x: Vector, out: Constraints
) -> None:
    """State the dual on the working set, where `x` is the plan with no limit active."""
    size, K = out.free.size, out.K
    for a in range(size):
        limit, i = members.limit[a], np.int64(cache.slot[members.limit[a]])
        out.candidates[a], out.free[a] = a, _value(tables.G, limit, x)
        out.lower[a], out.upper[a] = _bounds(given, limit)
        for b in range(a + 1):
            j = np.int64(cache.slot[members.limit[b]])
            low, high = min(i, j), max(i, j)
            entry = cache.K[high * (high + 1) // 2 + low] if low >= 0 else 0.0
            K[a * size + b] = K[b * size + a] = entry
    for a in range(size):
        side, s = members.side[a], a + 1
        if side:
            (out.lower if side > 0 else out.upper)[a] = -side * np.inf
        if abs(side) == 1:
            column = members.limit[s]
            compliance = 1 / tables.H.data[tables.H.indptr[column]]
            out.free[s] = -given.q[column] * compliance
            out.free[a] -= side * out.free[s]
            K[a * size + a] += compliance
            K[s * size + s] = compliance
            K[a * size + s] = K[s * size + a] = -side * compliance


@vector_helper
def respond(
    tables: Tables, given: Vectors, members: Members, size: int, w: Vector, out: Point
) -> bool:
    """Minimise the Lagrangian of the first members over the equalities. Slacks are left at zero.

    Tell whether the firm ones are rightly so, with prices below their penalties.
    """
    holds = True
    (x, y, z), G, factor, n = out, tables.G, tables.factor, given.q.size
    y[:] = 0.0
    for j in range(n):
        z[j], x[j] = 0.0, given.q[j]
    for a in range(size):
        limit, multiplier = members.limit[a], members.y[a]
        if abs(members.side[a]) == 2:
            holds &= abs(multiplier) <= given.q[tables.excess[limit]]
        if limit < n:
            z[limit] = multiplier
            x[limit] += multiplier
        elif multiplier != 0:
            y[limit - n] += multiplier
            for p in range(G.indptr[limit - n], G.indptr[limit - n + 1]):
                x[G.indices[p]] += G.data[p] * multiplier
    for j in range(n):
        w[factor.equation[j]] = -x[j] if tables.moving[j] else given.lower[j]
    for e in range(tables.equalities.size):
        w[factor.equation[n + e]] = given.row_upper[tables.equalities[e]]
    substitute(factor, w)
    for j in range(n):
        x[j] = w[factor.unknown[j]] if tables.moving[j] else given.lower[j]
    for e in range(tables.equalities.size):
        y[tables.equalities[e]] = w[factor.unknown[n + e]]
    return holds


@vector_helper
def finish(tables: Tables, given: Vectors, point: Point, is_solved: bool, out: Point) -> None:
    """Complete a response by the slacks and the multipliers of the columns that do not move."""
    (x, y, z), G = out, tables.G
    for j in range(x.size):
        x[j], z[j] = point.x[j], point.z[j] if tables.moving[j] else -given.q[j]
        if is_solved and tables.moving[j] and z[j] != 0:
            x[j] = given.upper[j] if z[j] > 0 else given.lower[j]
        elif is_solved:
            x[j] = min(max(x[j], given.lower[j]), given.upper[j])
    for i in range(y.size):
        y[i] = point.y[i]
        for p in range(G.indptr[i], G.indptr[i + 1] if y[i] != 0 else G.indptr[i]):
            if not tables.moving[G.indices[p]]:
                z[G.indices[p]] -= G.data[p] * y[i]
    for j in range(x.size):
        if not tables.moving[j]:
            z[j] -= row_product(tables.H, j, x)
            if z[j] > 0 and given.upper[j] == np.inf:
                x[j], z[j] = z[j] / tables.H.data[tables.H.indptr[j]], 0.0
