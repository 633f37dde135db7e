import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from dualdecomp.form import Cone, Cones
from dualdecomp.form.labels import ListedLabels
from dualdecomp.form.term_calculus import expand, with_slope
from dualdecomp.form.terms import Term, Terms
from dualdecomp.methods.ipm.method import InteriorPoint
from dualdecomp.ranks import Ranks
from dualdecomp.runtime.threads import using_threads
from dualdecomp.solver.plan import Plan
from planted import phi, planted, total_cost
from reference import make_form, solve_with_clarabel

SMOOTH = [Term.NEG_LOG, Term.EXP, Term.NEG_ENTROPY, Term.LOGISTIC, Term.POWER]
seeds = st.integers(0, 10**6)


def finish(method, target=1e-10, most=80):
    """Return the point and the number of steps."""
    steps = 0
    while method.error > target and not method.stalled:
        steps += method.advance(most, target)
        assert steps < most
    return method.point(), steps


def solve(form):
    return finish(InteriorPoint(form))[0]


def assert_optimal(form, optimum, tol=1e-8):
    x, y, z = solve(form)
    assert total_cost(form, x) == pytest.approx(optimum, rel=10 * tol, abs=0)
    assert np.all((form.lower <= x) & (x <= form.upper))
    rows, size = slice(form.linear_rows), abs(form.G) @ abs(x)
    excess = np.maximum(form.G @ x - form.row_upper, form.row_lower - form.G @ x)
    assert np.all((excess <= tol * size)[rows])
    if form.terms is None:
        residual = form.H @ x + form.q + form.G.T @ y + z
        terms = abs(form.H) @ abs(x) + abs(form.q) + abs(form.G.T) @ abs(y)
        assert abs(residual) @ abs(x) <= tol * (terms @ abs(x))


def terms_of(kind, n, p=1.0):
    return Terms(np.full(n, kind, np.uint8), np.ones(n), np.ones(n), np.zeros(n), np.full(n, p))


def cone(kind, size, alpha=0.0):
    return Cones(np.array([kind], np.uint8), np.array([0, size], np.int32), np.array([alpha]))


@given(seeds, st.sampled_from([0, 5, 40]), st.sampled_from([0, 6]))
def test_degenerate_and_badly_scaled_lps_and_qps(seed, rank, spread):
    assert_optimal(*planted(seed, rank=rank, spread=spread))


@pytest.mark.parametrize("kinds", [[kind] for kind in Cone] + [list(Cone)])
@settings(max_examples=15)
@given(seed=seeds)
def test_cones(kinds, seed):
    assert_optimal(*planted(seed, m=8, cones=3 * kinds, spread=2))


@pytest.mark.parametrize("kinds", [[kind] for kind in SMOOTH] + [SMOOTH])
@settings(max_examples=15)
@given(seed=seeds)
def test_smooth_terms(kinds, seed):
    assert_optimal(*planted(seed, m=8, terms=kinds, spread=2))


@pytest.mark.parametrize("kind", SMOOTH)
@pytest.mark.parametrize("p", [-1.0, 0.5, 3.0])
def test_derivatives_of_terms(kind, p):
    terms = terms_of(kind, 3, p)._replace(scale=np.array([2.0, -0.5, 1.0]), shift=np.full(3, 1.5))
    x = np.array([-0.5, 1.0, 4.0])
    exact = phi(terms.kind, terms.scale * (x + 1e-30j) + terms.shift, p)
    value, slope, curvature = expand(terms, x)
    assert value == pytest.approx(exact.real)
    assert slope == pytest.approx(exact.imag * 1e30)
    change = expand(terms, x + 1e-6).slope - expand(terms, x - 1e-6).slope
    assert curvature == pytest.approx(change / 2e-6, rel=1e-5)
    assert with_slope(terms, slope) == pytest.approx(x)


@pytest.mark.parametrize("total", [1e-9, 1e-3, 1e3, 1e9])
@pytest.mark.parametrize(
    ("kind", "p"),
    [
        (Term.NEG_LOG, 1),
        (Term.NEG_ENTROPY, 1),
        (Term.POWER, 0.5),
        (Term.POWER, -1),
        (Term.POWER, 4),
    ],
)
def test_terms_share_a_budget_of_any_size_evenly(kind, p, total):
    at_least = total if kind == Term.NEG_ENTROPY or p > 1 else None
    form = make_form([0] * 4, None, [[1] * 4], at_least, total, 0, terms=terms_of(kind, 4, p))
    x, y, _ = solve(form)
    assert x == pytest.approx(np.full(4, total / 4), rel=1e-6, abs=0)
    assert -y[0] == pytest.approx(expand(form.terms, x).slope[0], rel=1e-5, abs=0)


@pytest.mark.parametrize("slope", [1e-9, 0.3, 1e9])
def test_an_exponential_is_minimised_from_far_away(slope):
    form = make_form([-slope], terms=terms_of(Term.EXP, 1))
    assert solve(form).x == pytest.approx([np.log(slope)])


def test_a_large_ball_stays_sparse():
    n = 20_000
    q = np.cos(np.arange(n))
    G = sp.vstack([sp.csr_array((1, n)), sp.eye_array(n)])
    form = make_form(q, G=G, row_upper=np.eye(1, n + 1)[0], cones=cone(Cone.SECOND_ORDER, n + 1))
    method = InteriorPoint(form)
    assert method.bytes < 3000 * n
    assert finish(method)[0].x == pytest.approx(-q / np.linalg.norm(q), abs=1e-8)


@pytest.mark.parametrize("limit", [1e-9, 1.0, 1e9])
def test_a_sum_of_squares_below_a_limit_of_any_size(limit):
    G, b = np.vstack([np.zeros((2, 4)), -2 * np.eye(4)]), [1 + limit, 1 - limit, 0, 0, 0, 0]
    x, y, _ = solve(make_form([1] * 4, G=G, row_upper=b, cones=cone(Cone.SECOND_ORDER, 6)))
    assert x == pytest.approx(np.full(4, -(limit**0.5) / 2), rel=1e-6)
    assert y[0] == pytest.approx(np.linalg.norm(y[1:]))
    assert y[2:] == pytest.approx(np.full(4, 0.5))


def test_an_optimum_far_beyond_the_size_of_the_data():
    """Minimise t with exp(x) ≤ t and x ≥ 15."""
    G, exponential = [[-1, 0], [0, 0], [0, -1]], cone(Cone.EXPONENTIAL, 3)
    form = make_form([0, 1], G=G, row_upper=[0, 1, 0], lower=[15, -np.inf], cones=exponential)
    assert solve(form).x == pytest.approx([15, np.exp(15)])


def test_a_point_on_a_curved_boundary_is_as_accurate_as_its_objective():
    """Maximise a^0.3 b^0.7 with a + b = 1."""
    G, b = np.vstack([[1, 1, 0], -np.eye(3)]), [1, 0, 0, 0]
    form = make_form([0, 0, -1], None, G, [1, *[-np.inf] * 3], b, cones=cone(Cone.POWER, 3, 0.3))
    assert finish(InteriorPoint(form), target=1e-8)[0].x[:2] == pytest.approx([0.3, 0.7], abs=1e-7)


@pytest.mark.parametrize("factor", [1e-10, 1.0, 1e10])
@pytest.mark.parametrize("offset", [0.0, 1e6])
def test_units_and_offsets_do_not_move_the_minimiser(factor, offset):
    centre = offset + np.array([4.0, 1.0, -2.0])
    form = make_form(
        -factor * centre, factor * np.eye(3), [[1, 1, 1]], -1e30, 3 * offset + 4, offset, 1e20
    )
    x, y, z = finish(InteriorPoint(form), target=0)[0]
    assert x - offset == pytest.approx([3.5, 0.5, 0], abs=1e-6)
    assert np.r_[y, z] / factor == pytest.approx([0.5, 0, 0, -2.5], abs=1e-5)


def test_fixed_and_empty_columns_beside_empty_and_free_rows():
    G = [[1, 1, 0, 0], [0, 0, 0, 0], [0, 0, 0, 0], [3, 1, 0, 0], [2, 2, 0, 0]]
    limits = [3, 0, -1, -np.inf, 6], [3, 0, 2, np.inf, 6]
    bounds = [1, 0, -np.inf, 2], [1, 9, np.inf, 5]
    x, y, z = solve(make_form([5, 2, 0, 1], None, G, *limits, *bounds))
    assert x == pytest.approx([1, 2, 0, 2])
    assert [y[0] + 2 * y[4], y[3], *z] == pytest.approx([-2, 0, -3, 0, 0, -1], abs=1e-7)


def test_forms_without_rows_columns_or_objective():
    assert solve(make_form([2, -6], [[3, 1], [1, 2]])).x == pytest.approx([-2, 4])
    assert solve(make_form([], G=np.zeros((1, 0)), row_upper=1)).x.size == 0
    assert solve(make_form([])).x.size == 0
    x = solve(make_form([0, 0], None, [[1, 2]], 9, 9, lower=1)).x
    assert x[0] + 2 * x[1] == pytest.approx(9)


def test_regularisation_does_not_bias_an_ill_conditioned_fit():
    """The best convex fit to concave data is its regression line, at prices near n²."""
    t = np.linspace(0, 1, 3000)
    bends = sp.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(t.size - 2, t.size))
    x = solve(make_form(-np.sqrt(t), sp.eye_array(t.size), bends, row_lower=0)).x
    assert x == pytest.approx(np.polyval(np.polyfit(t, np.sqrt(t), 1), t), abs=1e-6)


@settings(max_examples=30)
@given(seeds, st.sampled_from([(), (Cone.SECOND_ORDER, Cone.EXPONENTIAL)]), st.booleans())
def test_it_gives_up_soon_when_there_is_no_optimum(seed, cones, infeasible):
    form, _ = planted(seed, cones=cones)
    if infeasible:  # the last linear row is the sum of the first two
        lower, upper = form.row_lower.copy(), form.row_upper.copy()
        lower[[0, 1, 19]], upper[[0, 1, 19]] = [1, 1, -np.inf], [np.inf, np.inf, 1.9]
        form = replace(form, row_lower=lower, row_upper=upper)
    else:
        form = replace(form, lower=np.full(30, -np.inf), upper=np.full(30, np.inf), q=form.q + 1)
    method = InteriorPoint(form)
    point, steps = finish(method)
    assert method.stalled
    assert method.error > 1e-6
    assert steps < 45
    assert np.isfinite(np.concatenate(point)).all()


def test_every_early_point_is_inside_the_domains():
    form, _ = planted(3, terms=SMOOTH)
    method = InteriorPoint(form)
    for _ in range(5):
        x = method.point().x
        assert np.all((form.lower <= x) & (x <= form.upper))
        assert np.isfinite(total_cost(form, x))
        assert method.advance(1, 0.0) == 1


def test_a_renewed_method_gives_the_cold_answer():
    form, _ = planted(1, rank=40)
    first = InteriorPoint(form)
    before = finish(first)[0]
    other = replace(form, q=-form.q, lower=form.lower - 1, row_upper=form.row_upper + 1)
    assert finish(first.renewed(other))[0].x == pytest.approx(solve(other).x, abs=1e-7)
    assert np.array_equal(first.point().x, before.x)


def test_the_thread_count_changes_no_bit():
    rng = np.random.default_rng(0)
    form = make_form(rng.normal(size=300), None, rng.normal(size=(1000, 300)), row_upper=1)
    assert np.array_equal(*(after_steps(form, threads) for threads in (1, 2)))


def after_steps(form, threads):
    with using_threads(threads):
        method = InteriorPoint(form)
        for _ in range(3):
            method.advance(1, 0.0)
    return np.concatenate(method.point())


def test_a_long_chain_is_solved_to_the_same_bits_on_any_number_of_threads():
    rng, n = np.random.default_rng(0), 200_000
    G = sp.diags_array([-0.9, 1.0], offsets=[0, 1], shape=(n - 1, n))
    best, y = rng.uniform(-1, 1, n), rng.normal(size=n - 1) * (rng.random(n - 1) < 0.5)
    limit = G @ best + (y == 0)
    form = make_form(-best - G.T @ y, sp.eye_array(n), G, limit - 2 * (y == 0), limit, -2, 2)
    assert np.array_equal(*(after_steps(form, threads) for threads in (1, 3)))
    assert np.abs(finish(InteriorPoint(form))[0].x - best).max() < 1e-6


class ThreadRanks(Ranks):
    def __init__(self, rank, parts, barrier):
        self.rank, self.size, self._parts, self._barrier = rank, len(parts), parts, barrier

    def _combine(self, part, how):
        self._parts[self.rank] = part
        self._barrier.wait(60)
        whole = how.reduce(self._parts)
        self._barrier.wait(60)
        return whole

    def sum(self, part):
        return self._combine(part, np.add)

    def max(self, part):
        return self._combine(part, np.maximum)


@pytest.mark.parametrize("sizes", [(12, 7), (9, 0, 14)])
@pytest.mark.parametrize("curvature", [0.0, 1.0])
def test_ranks_find_the_answer_to_the_whole(sizes, curvature):
    rng = np.random.default_rng(5)
    parts, barrier, forms = [None] * len(sizes), threading.Barrier(len(sizes)), []
    for rank, n in enumerate(sizes):
        G = np.vstack([np.ones(n), rng.random((3, n))])
        middle, H = G.sum(axis=1) / 3, curvature * (rank == 0) * np.eye(n)
        lower, upper = middle - [0, 0, np.inf, 0.1], middle + np.array([0, 0, 0, 0.1])
        ranks = {
            "shared": np.array([3, 1, 2], np.int32),
            "ranks": ThreadRanks(rank, parts, barrier),
        }
        forms.append(make_form(rng.normal(size=n), H, G, lower, upper, 0, 1, **ranks))
    with ThreadPoolExecutor(len(sizes)) as pool:
        points = list(pool.map(solve, forms))

    def whole(name):
        vectors = [getattr(form, name) for form in forms]
        return np.r_[sum(vectors)[1:], [vector[0] for vector in vectors]]

    G = sp.vstack([sp.hstack([f.G[1:] for f in forms]), sp.block_diag([f.G[:1] for f in forms])])
    q, H = np.concatenate([f.q for f in forms]), sp.block_diag([f.H for f in forms])
    _, truth = solve_with_clarabel(make_form(q, H, G, whole("row_lower"), whole("row_upper"), 0, 1))
    assert np.concatenate([point.x for point in points]) == pytest.approx(truth.x, abs=1e-6)
    assert points[0].y[1:] == pytest.approx(truth.y[:3], abs=1e-6)
    assert all(np.array_equal(point.y[1:], points[0].y[1:]) for point in points)


def test_the_work_on_a_chain_of_meshes_grows_with_their_number():
    def differences(size):
        return sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(size - 1, size))

    path, eye = differences(30), sp.eye_array(30)
    lines = sp.vstack([sp.kron(path, eye), sp.kron(eye, path)], format="csr")
    lines = lines[np.random.default_rng(0).random(lines.shape[0]) < 0.75]
    period = sp.hstack([lines.T @ lines, sp.eye_array(900, format="csc")[:, ::8]])
    outputs = sp.eye_array(period.shape[1], format="csr")[900:]

    def work(periods):
        ramps = sp.kron(differences(periods), outputs)
        G = sp.vstack([sp.kron(sp.eye_array(periods), period), ramps])
        limit = np.r_[np.zeros(900 * periods), np.ones(ramps.shape[0])]
        form = make_form(np.ones(G.shape[1]), None, G, -limit, limit, -9, 9)
        return Plan(form, ListedLabels(), None).ipm.work_per_step

    assert work(40) < 2.3 * work(20)
