"""Parts that share rows get one certificate, the same as the whole problem's."""

import threading
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp

from dualdecomp import Status
from dualdecomp.certificate.certifier import Certifier
from dualdecomp.certificate.diagnosis import diagnose
from dualdecomp.form import Point
from dualdecomp.ranks import Ranks
from dualdecomp.runtime.threads import using_threads
from exact import exact_violations, planted
from reference import make_form, solve_with_clarabel

PARTS = 3


class Threads(Ranks):
    size = PARTS

    def __init__(self, rank, board, barrier):
        self.rank, self._board, self._barrier = rank, board, barrier

    def gather(self, part):
        self._board[self.rank] = part
        self._barrier.wait()
        parts = list(self._board)
        self._barrier.wait()
        return parts

    def sum(self, part):
        return sum(self.gather(np.copy(part)[()]))

    def max(self, part):
        return np.max(self.gather(np.copy(part)), axis=0)


def on_ranks(work, parts):
    board, barrier = [None] * PARTS, threading.Barrier(PARTS, timeout=60)
    forms = [replace(part, ranks=Threads(k, board, barrier)) for k, part in enumerate(parts)]
    with ThreadPoolExecutor(PARTS) as pool:
        runs = [pool.submit(work, form) for form in forms]
        for run in as_completed(runs):
            if error := run.exception():
                barrier.abort()
                raise error
    return [run.result() for run in runs]


def joined(parts):
    """Return the whole form, and for each part the places of its columns and of its rows."""
    columns, rows, first_column, first_row = [], [], 0, parts[0].shared.size
    for part in parts:
        own = np.setdiff1d(np.arange(part.rows), part.shared)
        place = np.empty(part.rows, int)
        place[part.shared], place[own] = (
            np.arange(part.shared.size),
            first_row + np.arange(own.size),
        )
        columns.append(first_column + np.arange(part.columns))
        rows.append(place)
        first_column, first_row = first_column + part.columns, first_row + own.size

    def chained(name):
        return np.concatenate([getattr(part, name) for part in parts])

    add = sp.eye_array(first_row, format="csc")[:, np.concatenate(rows)]
    H, G = (sp.block_diag([getattr(part, name) for part in parts]) for name in "HG")
    limits = (
        add @ chained("row_lower"),
        add @ chained("row_upper"),
        *map(chained, ("lower", "upper")),
    )
    constant = sum(part.constant for part in parts)
    return make_form(chained("q"), H, add @ G, *limits, constant=constant), columns, rows


def solve_together(form):
    whole, columns, rows = joined(form.ranks.gather(form))
    (x, y, z), rank = solve_with_clarabel(whole)[1], form.ranks.rank
    x, y, z = x[columns[rank]], y[rows[rank]], z[columns[rank]]
    return SimpleNamespace(status=None, x=x, multipliers=y, bound_multipliers=z)


def sharing(rng, limit, boxed=1):
    """Parts with two shared rows: one of them has a single entry on each rank."""
    parts = []
    for _ in range(PARTS):
        form, _, best = planted(rng, rows=3, equalities=False, boxed=boxed)
        rows = np.vstack([rng.uniform(1, 2, 6), form.G.toarray(), np.eye(6)[2]])
        level = rows @ best.x
        lower = np.r_[level[0] - 9 + limit, form.row_lower, -np.inf]
        upper = np.r_[level[0] + limit, form.row_upper, level[-1] + 0.01]
        shared = np.array([4, 0], np.int32)
        parts.append(
            make_form(
                form.q,
                np.eye(6),
                rows,
                lower,
                upper,
                form.lower,
                form.upper,
                constant=1.0,
                shared=shared,
            )
        )
    return parts


@pytest.mark.parametrize("seed", [0, 2, 3, 4])
@pytest.mark.parametrize("feasible", [False, True])
def test_all_ranks_get_the_whole_problems_certificate(seed, feasible):
    parts = sharing(np.random.default_rng(seed), -0.1)
    whole, columns, rows = joined(parts)
    x, y, z = solve_with_clarabel(whole)[1]
    x = x + 1e-4

    def work(form):
        own, rank = Certifier(form, np.ones(6), feasible, solve_together), form.ranks.rank
        return own.assess(Point(x[columns[rank]], y[rows[rank]], z[columns[rank]]))

    found, alone = on_ranks(work, parts), Certifier(whole, np.ones(18)).assess(Point(x, y, z))
    assert len({each[1:] for each in found}) == 1
    claim = found[0].certificate
    assert claim.lower_bound == pytest.approx(alone.certificate.lower_bound, rel=1e-12)
    assert claim.feasible == feasible
    if feasible:
        assert max(exact_violations(whole, np.concatenate([each.point.x for each in found]))) <= 0
    else:
        assert claim.violation == pytest.approx(alone.certificate.violation)
        assert alone.error / 4 < found[0].error < 4 * alone.error


def test_a_shared_row_bounds_no_column_of_one_rank():
    shared = np.zeros(1, np.int32)
    buyer = make_form([-1], None, [[1]], None, 1, lower=0, shared=shared)
    seller = make_form([0], None, [[-1]], None, 1, lower=0, upper=10, shared=shared)

    def work(form):
        zero = np.zeros(1)
        return Certifier(form, zero).assess(Point(zero, zero, zero)).certificate.lower_bound

    assert max(on_ranks(work, [buyer, seller, seller])) <= -23


def diagnosed(form):
    zero = np.zeros(form.columns)
    return diagnose(form, zero, Point(zero, np.zeros(form.rows), zero), solve_together)


def test_all_ranks_see_a_conflict_in_a_shared_row():
    found = on_ranks(diagnosed, sharing(np.random.default_rng(0), -100))
    assert all(each.status is Status.INFEASIBLE and not each.assumptions for each in found)
    assert len({each.multipliers[0] for each in found}) == 1 and found[0].multipliers[0] > 0
    assert on_ranks(diagnosed, sharing(np.random.default_rng(0), -0.1)) == [None] * PARTS


def test_a_ray_may_span_the_ranks():
    shared = np.zeros(1, np.int32)
    sells, buys, idles = (
        make_form([cost], None, [[sign]], 0, 0, 0, top, shared=shared)
        for cost, sign, top in [(-2, 1, np.inf), (1, -3, np.inf), (1, 1, 1)]
    )
    ray = np.concatenate([each.ray for each in on_ranks(diagnosed, [sells, buys, idles])])
    assert ray / ray[1] == pytest.approx([3, 1, 0])


def test_the_thread_count_changes_no_bit():
    n, rng = 400_000, np.random.default_rng(0)
    G = sp.vstack([sp.eye_array(n), sp.eye_array(n) - sp.eye_array(n, k=1)])
    form = make_form(rng.normal(size=n), sp.eye_array(n), G, -1, 1, -2, 2)
    point, found = Point(*(rng.normal(size=size) for size in (n, 2 * n, n))), []
    for threads in (1, 3):
        with using_threads(threads):
            found.append(Certifier(form, np.ones(n)).assess(point))
    assert found[0][1:] == found[1][1:]
    assert all(map(np.array_equal, found[0].point, found[1].point))
