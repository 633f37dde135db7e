"""Presolve, an outside solve and postsolve together meet the original optimality conditions."""

from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from dualdecomp import Problem, solve
from dualdecomp.presolve import free_columns, parallel_columns, squares
from dualdecomp.presolve.pipeline import SMOOTH, Presolved
from reference import make_form, objective, solve_with_clarabel

INF = np.inf


def lifted_form(seed, vectors=0):
    """A feasible QP with every pattern that presolve knows; `vectors` redraws all but H and G."""
    rng, redraw = np.random.default_rng(seed), np.random.default_rng([seed, vectors])
    n, lifted = rng.integers(2, 7), rng.integers(1, 4)
    size = n + lifted + 2
    unit, rows, equal = np.eye(size), [], []

    def add(row, is_equality=False):
        rows.append(row)
        equal.append(is_equality)

    def factor():
        return rng.choice([-4, -1, -0.5, 0.5, 1, 2])

    body = np.r_[rng.integers(1, 4, n) * rng.choice([-1, 1], n), np.zeros(size - n)]
    other = np.r_[rng.normal(size=n), np.zeros(size - n)]
    for k in range(lifted):  # t = slope x + shift
        add(factor() * unit[n + k] + factor() * unit[rng.integers(n)], True)
    add(body + factor() * unit[-2], True)  # a total, and limits on multiples of it
    for row in body, body, other, other, other:
        add(factor() * row)
    for _ in range(rng.integers(0, 2 * n)):
        add(factor() * unit[rng.integers(size - 1)], rng.random() < 0.1)
    add(0 * body)
    G, equal = np.array(rows), np.array(equal)
    root = np.eye(size - 1) + rng.choice([0, 0.3]) * rng.normal(size=(size - 1, size - 1))
    H = np.pad(root @ root.T, (0, 1))  # the last column is linear and in no row

    def limits(centre, pinned):
        room = redraw.choice([0.05, 0.5, INF], (2, centre.size)) * redraw.uniform(1, 2, centre.size)
        return centre - np.where(pinned, 0, room[0]), centre + np.where(pinned, 0, room[1])

    x = redraw.normal(size=size)
    lower, upper = limits(x, rng.random(size) < 0.15)
    lower[-1], upper[-1] = x[-1] - 1, x[-1] + 1
    q = 3 * redraw.normal(size=size)
    return make_form(q, H, G, *limits(G @ x, equal), lower, upper, constant=redraw.normal())


def assert_optimal(form, point, tol=2e-6):
    x, y, z = point
    assert form.H @ x + form.q + form.G.T @ y + z == pytest.approx(0, abs=tol)
    for value, multiplier, lower, upper in (
        (form.G @ x, y, form.row_lower, form.row_upper),
        (x, z, form.lower, form.upper),
    ):
        assert np.all((lower - tol <= value) & (value <= upper + tol))
        slack = np.where(multiplier > 0, upper - value, value - lower)
        assert np.all(np.abs(multiplier) * np.minimum(slack, 1e3) <= tol)


def solve_through(presolved):
    reduced = presolved.form
    if reduced.columns:
        _, point = solve_with_clarabel(reduced, 1e-12)
    else:
        point = type(solve_with_clarabel(make_form([1], lower=0))[1])(
            np.zeros(0), np.zeros(reduced.rows), np.zeros(0)
        )
    restored = presolved.postsolve(point)
    original = presolved.forms[0]
    assert objective(original, restored.x) == pytest.approx(objective(reduced, point.x), abs=1e-9)
    return restored


@settings(max_examples=300)
@given(st.integers(0, 10**6))
def test_postsolve_meets_the_original_conditions(seed):
    form = lifted_form(seed)
    assert_optimal(form, solve_through(Presolved.start(form).apply(SMOOTH)))


def test_the_generated_forms_reach_every_linear_reduction():
    used = set()
    for seed in range(20):
        used |= set(Presolved.start(lifted_form(seed)).apply(SMOOTH).counts())
    assert len(used) == 4


def test_reductions_repeated_on_new_vectors_are_right_or_refuse():
    renewals = 0
    for seed in range(150):
        first = lifted_form(seed)
        second = lifted_form(seed, vectors=1).changed(H=first.H, G=first.G)
        if presolved := Presolved.start(first).apply(SMOOTH).renewed(second):
            renewals += 1
            assert_optimal(second, solve_through(presolved))
    assert renewals > 50


def test_a_column_that_is_freed_is_not_kept_fixed():
    form = make_form([1, 1], np.eye(2), lower=[2, -1], upper=[2, 1])
    presolved = Presolved.start(form).apply(SMOOTH)
    assert presolved.renewed(form.changed(lower=np.array([0.0, -1.0]))) is None


def test_a_shifted_square_gets_its_curvature_back():
    # t = x - 3 with the cost t², as CVXPY sends sum_squares(x - 3)
    form = make_form([0, 0], np.diag([0, 2]), [[-1, 1]], -3, -3)
    reduced = Presolved.start(form).apply(SMOOTH).form
    assert (reduced.H.toarray().tolist(), reduced.q.tolist()) == ([[2]], [-6])
    assert (reduced.rows, reduced.constant) == (0, 9)


def reporting_form(seed, vectors=0):
    """A QP, and free columns with linear costs that each report on the columns before them."""
    rng, redraw = np.random.default_rng(seed), np.random.default_rng([seed, vectors])
    n, reports = rng.integers(2, 6, 2)
    G = np.tril(rng.normal(size=(reports + 1, n + reports)), n - 1)
    G[0, :n], x = 1.0, redraw.normal(size=n + reports)
    lower, upper = np.r_[x[:n] - 1, np.full(reports, -INF)], np.r_[x[:n] + 1, np.full(reports, INF)]
    row_lower = np.r_[-INF, (G @ x)[1:]]
    H, q = np.diag(np.arange(x.size) < n).astype(float), redraw.normal(size=x.size)
    i, j = rng.permutation(reports + 1), rng.permutation(x.size)
    limits = row_lower[i], (G @ x)[i], lower[j], upper[j]
    return make_form(q[j], H[j][:, j], G[i][:, j], *limits), int(reports)


@given(st.integers(0, 10**6))
def test_a_chain_of_reporting_columns_goes_with_its_rows(seed):
    form, reports = reporting_form(seed)
    presolved = Presolved.start(form).apply([free_columns.find])
    assert (presolved.form.rows, presolved.form.columns) == (1, form.columns - reports)
    assert_optimal(form, solve_through(presolved))
    other = reporting_form(seed, vectors=1)[0].changed(H=form.H, G=form.G)
    assert_optimal(other, solve_through(presolved.renewed(other)))
    assert presolved.renewed(form.changed(upper=np.minimum(form.upper, 1e3))) is None
    assert presolved.renewed(form.changed(row_lower=form.row_lower - 1)) is None


@pytest.mark.parametrize("growth", [0.5, 1.5])
def test_a_recurrence_is_not_solved_far_in_its_unstable_direction(growth):
    steps = 3000
    states = sp.diags_array([-growth, 1.0], offsets=[0, 1], shape=(steps, steps + 1))
    G, is_input = sp.hstack([sp.eye_array(steps), states]), np.arange(2 * steps + 1) < steps
    form = make_form(-1.0 * is_input, sp.diags_array(1.0 * is_input), G, 0, 0)
    assert_optimal(form, solve_through(Presolved.start(form).apply([free_columns.find])))


def test_free_columns_whose_costs_cancel_leave_no_cost():
    form = make_form([0.1 * 3, 0.7 * 3, 0], np.diag([0, 0, 1]), [[0.1, 0.7, 1]], 1, 1)
    reduced = Presolved.start(form).apply([free_columns.find]).form
    assert (reduced.q[0], reduced.q[1]) == (0, pytest.approx(-3))


@pytest.mark.parametrize(
    "q, G",
    [
        ([-210.8, -134.2, -69.0, 3.8], [[-2, -3, 0, 0], [-3, -2, -1, 0], [1, -1, 0, -1]]),
        ([0.3, 14.8, -0.1, -15.0], [[-3, 1, 0, 0], [3, -2, -1, 0], [0, 1, 0, -1]]),
        ([0.1 * 3, -0.3, 1, 0], [[0, 0, 1, 1], [1, -1, 0, 0], [0, 0, 1, 0]]),
    ],
)
def test_the_rounding_of_costs_that_cancel_is_no_reason_to_run_off(q, G):
    result = solve(Problem(q=q, G=G, row_lower=[1, 1, 1], row_upper=[INF, 1, 1]))
    prices = np.linalg.lstsq(np.transpose(G), q)[0]
    assert (result.status, result.objective) == ("optimal", pytest.approx(prices.sum()))


def test_opposite_rows_become_one_range():
    form = make_form([0, 0], np.eye(2), [[1, -1], [-2, 2]], row_upper=[3, 4])
    reduced = Presolved.start(form).apply(SMOOTH).form
    assert (reduced.row_lower.tolist(), reduced.row_upper.tolist()) == ([-2], [3])


def test_a_limit_on_a_named_total_becomes_its_bound():
    G = [[1, 1, 1, -1], [2, 2, 2, 0]]
    form = make_form(np.zeros(4), np.eye(4), G, [-5, -INF], [-5, 8])
    reduced = Presolved.start(form).apply(SMOOTH).form
    assert (reduced.rows, reduced.upper[3]) == (1, 9)


def fitted_blocks(shapes, vectors):
    """Blocks of x under one total, with a misfit for each row that costs a square and a slope."""
    rng, redraw = np.random.default_rng(0), np.random.default_rng(vectors)
    A = sp.block_diag([rng.normal(size=shape) for shape in shapes])
    (m, n), pivots = A.shape, sp.diags_array(rng.choice([-2.0, 0.5], A.shape[0]))
    G = sp.block_array([[A, pivots], [np.ones((1, n)), None]])
    H = sp.diags_array(np.r_[rng.random(n) < 0.1, rng.uniform(0.5, 2, m)])
    limit, box = redraw.normal(size=m + 1), np.r_[np.full(n, 0.4), np.full(m, INF)]
    return make_form(redraw.normal(size=n + m), H, G, limit, limit, -box, box)


@pytest.mark.parametrize(("height", "width", "count"), [(12, 5, 1500), (70, 50, 15)])
def test_dense_squares_are_multiplied_out_and_restored(height, width, count):
    shapes = [(height, width)] * count + [(3, 20), (210, 205)]  # too flat, and too wide
    find = partial(squares.find, least_entries=10_000, most_columns=200)
    assert find(fitted_blocks(shapes[count // 2 :], 0)) is None  # they are a minority
    presolved = Presolved.start(fitted_blocks(shapes, 0)).apply([find])
    assert presolved.counts() == {"squares multiplied out": height * count}
    form = fitted_blocks(shapes, 1)
    presolved = presolved.renewed(form)
    point = solve_with_clarabel(presolved.form)[1]
    x, y, z = presolved.postsolve(point)
    best = objective(form, solve_with_clarabel(form)[1].x)
    assert objective(presolved.form, point.x) == pytest.approx(best, rel=1e-7)
    assert objective(form, x) == pytest.approx(best, rel=1e-7)
    assert form.G @ x == pytest.approx(form.row_upper, abs=1e-7)
    assert form.H @ x + form.q + form.G.T @ y + z == pytest.approx(0, abs=1e-6)
    assert presolved.renewed(form.changed(upper=np.minimum(form.upper, 9))) is None
    assert presolved.renewed(form.changed(row_lower=form.row_lower - 1)) is None


def stores(seed, vectors=0):
    """Three columns come again, each in one or two other multiples and with any kind of box."""
    rng, redraw = np.random.default_rng(seed), np.random.default_rng([seed, vectors])
    source, ratio = np.r_[0:6, 0, 1, 1, 2], np.r_[np.ones(6), rng.choice([-4, -1, 0.5, 1], 4)]
    G = (rng.normal(size=(5, 6)) * (rng.random((5, 6)) < 0.8) + np.eye(5, 6))[:, source] * ratio
    x, room = redraw.normal(size=10), redraw.choice([0.1, 2, INF], (2, 10))
    q = redraw.normal(size=5) @ G
    return make_form(q, np.diag(np.eye(10)[5]), G, G @ x - 1, G @ x, x - room[0], x + room[1])


@pytest.mark.parametrize("seed", range(30))
def test_parallel_columns_are_merged_and_restored(seed):
    form = stores(seed)
    presolved = Presolved.start(form).apply([parallel_columns.find])
    assert presolved.form.columns == 6
    assert_optimal(form, solve_through(presolved))
    other = stores(seed, vectors=1).changed(H=form.H, G=form.G)
    assert_optimal(other, solve_through(presolved.renewed(other)))
    assert presolved.renewed(form.changed(q=form.q + np.eye(10)[6])) is None


@pytest.mark.parametrize("rate", [1e6, INF])
def test_a_lossless_store_is_never_filled_and_drawn_at_once(rate):
    hours = 24
    eye, need = np.eye(hours), 2 + np.sin(np.arange(hours))
    G = np.block([[eye, -eye, eye, 0 * eye], [0 * eye, -eye, eye, eye - np.roll(eye, 1, 0)]])
    q, limit = np.r_[1 + np.arange(hours) % 5, np.zeros(3 * hours)], np.r_[need, 0 * need]
    upper = np.repeat([INF, rate, rate, 6], hours)
    result = solve(Problem(q=q, G=G, row_lower=limit, row_upper=limit, lower=0, upper=upper))
    _, fill, draw, _ = result.x.reshape(4, hours)
    assert result.status == "optimal" and not (fill * draw).any() and 1 < fill.max() < 7
