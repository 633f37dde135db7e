"""Replace a large conflict by a small one, where that takes little work.

Diverging multipliers add up all the conflicts that a model has. What is found here is only a
guess, until `check_farkas` has passed it.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy.sparse import csr_array

from dualdecomp.certificate.box import Box
from dualdecomp.certificate.farkas import Farkas, check_farkas
from dualdecomp.certificate.relaxation import relax, violable
from dualdecomp.certificate.view import View
from dualdecomp.form import Form
from dualdecomp.result import Result
from dualdecomp.runtime.arrays import HUGE, Csr, Index, Vector, where
from dualdecomp.runtime.compiled import kernel

_FEW = 6  # rows; a reader takes in so many at a glance
_MANY = 100  # rows; a longer list is worth another solve
_CHEAP = 300_000  # entries in the rows of such a solve
_PARTS = 3  # to try, as a part may be no more than rows that cancel each other
_HOPS = 8  # from rank to rank
_SWEEPS = 16
_PROGRESS = 1e-3  # a bound that moves by less than this share of its range is not worth a row
_VIOLATION = 1e-6  # the share of its terms by which a row must be out of reach


def narrowed(
    view: View, farkas: Farkas, width: Vector, solve: Callable[[Form], Result] | None
) -> Farkas:
    """Return a checked certificate with no more rows than `farkas`, and no new assumption."""
    for guesses in (_parts, _traced, partial(_solved_anew, solve), _parts):
        if (count := _count(view, farkas.y)) <= _FEW:
            break
        for y in guesses(view, farkas.y, width):
            found = check_farkas(view, y, width)
            if found and found.proved >= farkas.proved and _count(view, found.y) < count:
                farkas = found
                break
    return farkas


def _count(view: View, y: Vector) -> float:
    return view.form.ranks.sum(float(np.count_nonzero(y * view.matrices.weight)))


def _first_with_most(view: View, score: float) -> bool:
    """Tell whether this is the one rank that is chosen for its score."""
    ranks = view.form.ranks
    rank = ranks.rank if score == ranks.max(score) else ranks.size
    return ranks.min(float(rank)) == ranks.rank


def _parts(view: View, y: Vector, width: Vector) -> Iterator[Vector]:
    """Yield parts of y between which nothing cancels, the weightiest first.

    Their shortfalls add up to that of the whole, so one at least is a conflict by itself.
    """
    form, ranks = view.form, view.form.ranks
    y = np.where(view.matrices.is_bound, 0.0, y)
    part, weight = _connected(view, y), np.abs(y) * width
    for _ in range(_PARTS):
        is_chosen = np.zeros(form.rows + form.columns, np.bool_)
        if _first_with_most(view, top := float(weight.max(initial=0.0))) and top:
            is_chosen[part[weight.argmax()]] = True
        for _ in range(_HOPS if ranks.size > 1 else 0):
            shared = part[form.shared]
            is_chosen[shared[ranks.max_shared(is_chosen[shared].astype(float)) > 0]] = True
        kept = is_chosen[part]
        if _count(view, y * kept) in (0, _count(view, y)):
            return
        yield y * kept
        weight[kept] = 0.0


def _connected(view: View, y: Vector) -> Index:
    """Label the rows. Those of one cone go together, as do those that pull a column both ways."""
    from scipy.sparse.csgraph import connected_components

    form, used, nodes = view.form, where(y != 0), view.form.rows + view.form.columns
    entries = form.G[used].tocoo()
    rows, columns = used[entries.row], entries.col
    pulled = np.zeros((2, form.columns), np.bool_)
    pulled[1 * ((y[rows] > 0) == (entries.data > 0)), columns] = True
    cancels = (pulled[0] & pulled[1])[columns]
    heads = form.linear_rows + form.cones.start[:-1].repeat(np.diff(form.cones.start))
    ends = (
        np.r_[rows[cancels], np.arange(form.linear_rows, form.rows)],
        np.r_[form.rows + columns[cancels], heads],
    )
    graph = csr_array((np.ones(ends[0].size), ends), (nodes, nodes))
    part: Index = connected_components(graph, directed=False)[1][: form.rows]
    return part


def _traced(view: View, y: Vector, width: Vector) -> Iterator[Vector]:
    """Tighten bounds until a row is out of reach, and yield the rows that led there."""
    form, matrices = view.form, view.matrices
    rows, y = where(matrices.is_local[: form.linear_rows]), np.zeros(form.rows)
    box = Box(view.box.lower.copy(), view.box.upper.copy())
    log = np.empty((4 * form.columns + rows.size + 1, 3), np.int32)
    if steps := _tighten(matrices.G, rows, view.limits, box, log):
        _trace_back(matrices.G, log[:steps], y, np.zeros(form.columns))
    is_chosen = _first_with_most(view, 1 / np.count_nonzero(y) if steps else 0.0)
    yield y * is_chosen


def _solved_anew(
    solve: Callable[[Form], Result] | None, view: View, y: Vector, width: Vector
) -> Iterator[Vector]:
    """Find the worst conflict among the rows of y. Only a solve cuts the noise out of a mesh."""
    form, is_bound, kept = view.form, view.matrices.is_bound, y != 0
    if solve is None or _count(view, y * ~is_bound) <= _MANY:
        return
    if form.cones.rows:
        cones, start = kept[form.linear_rows :], form.cones.start
        cones[:] = np.logical_or.reduceat(cones, start[:-1]).repeat(np.diff(start))
    if form.ranks.sum(float(np.diff(form.G.indptr)[kept].sum())) <= _CHEAP:
        # Unlike widths break ties, so that the solution is not the mean of several conflicts.
        uneven = width.copy()
        uneven[: form.linear_rows] *= np.random.default_rng(0).uniform(1, 2, form.linear_rows)
        relaxation = relax(view, violable(view), uneven, kept | is_bound)
        yield relaxation.postsolve(solve(relaxation.form)).y


@kernel
def _tighten(G: Csr, rows: Index, limits: Box, box: Box, log: Index) -> int:
    """Log each row, side and entry that moves a bound. Return the count if a conflict ends it."""
    steps = 0
    for sweep in range(_SWEEPS):
        before = steps
        for k in range(2 * rows.size):
            i, side = rows[rows.size - 1 - k // 2 if sweep % 2 else k // 2], 1 - 2 * (k % 2)
            room = limits.upper[i] if side > 0 else -limits.lower[i]
            if room >= HUGE:
                continue
            terms, open_terms = abs(room), 0
            for p in range(G.indptr[i], G.indptr[i + 1]):
                j, a = G.indices[p], side * G.data[p]
                easiest = box.lower[j] if a > 0 else box.upper[j]
                if abs(easiest) < HUGE:
                    room, terms = room - a * easiest, terms + abs(a * easiest)
                else:
                    open_terms += 1
            if not open_terms and room < -_VIOLATION * terms:
                log[steps, 0], log[steps, 1] = i, side
                return steps + 1
            if open_terms > 1 or (not open_terms and room < 0):
                continue
            for p in range(G.indptr[i], G.indptr[i + 1]):
                j, a = G.indices[p], side * G.data[p]
                easiest, other = (box.lower, box.upper) if a > 0 else (box.upper, box.lower)
                if open_terms and abs(easiest[j]) < HUGE:
                    continue
                end = room / a + (0.0 if open_terms else easiest[j])
                span = abs(end) if open_terms else abs(room / a)
                if (other[j] - end) * np.sign(a) > _PROGRESS * span and steps + 1 < len(log):
                    other[j], log[steps, 0], log[steps, 1], log[steps, 2] = end, i, side, p
                    steps += 1
        if steps == before:
            break
    return 0


@kernel
def _trace_back(G: Csr, log: Index, y: Vector, gradient: Vector) -> None:
    """Start with the last row, and replace each bound that it leans on by the row that gave it."""
    share = 1.0
    for step in range(len(log) - 1, -1, -1):
        i, side = log[step, 0], log[step, 1]
        if step < len(log) - 1:
            share = max(share, -side * gradient[G.indices[log[step, 2]]] / G.data[log[step, 2]])
        # The bounds that one visit gave are all replaced at once, so a long row is read once.
        if share and (step == 0 or log[step - 1, 0] != i or log[step - 1, 1] != side):
            y[i] += side * share
            for p in range(G.indptr[i], G.indptr[i + 1]):
                gradient[G.indices[p]] += side * share * G.data[p]
            share = 0.0
