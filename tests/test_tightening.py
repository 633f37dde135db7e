"""Finite bounds without bounds on the variables, and never a false one."""

from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import dualdecomp
from dualdecomp.certificate.certifier import Certifier
from dualdecomp.certificate.cones import move_into_duals, stay_in_duals
from dualdecomp.certificate.dependence import has_rank_at_most
from dualdecomp.certificate.levelling import joint_change
from dualdecomp.form import Cone, Point
from dualdecomp.form.twins import find_twins
from dualdecomp.runtime.arrays import canonical
from exact import exact_objective, nudged, planted
from reference import make_form
from test_certificate import boundary_pair, in_dual, one_cone

inf = np.inf


def final_bound(form, curvature, point):
    judge = Certifier(form, curvature)
    return judge.tightened(judge.assess(point)).certificate.lower_bound


def test_tightened_bounds_are_true_in_exact_arithmetic():
    rng, gained = np.random.default_rng(0), 0
    for _ in range(150):
        form, _, (x, y, z) = planted(rng, columns=5, rows=9, boxed=0.1)
        form = form.changed(H=canonical((5, 5)), q=-(form.G.T @ y + z))
        near, optimum = nudged(rng, Point(x, y, z), 1e-11), exact_objective(form, x)
        bound = final_bound(form, np.zeros(5), near)
        assert bound <= optimum
        plain = Certifier(form, np.zeros(5)).assess(near).certificate.lower_bound
        gained += plain < optimum - 1e-5 < bound
    assert gained > 5


@pytest.mark.parametrize(
    ("cost", "entry", "is_bounded"),
    [(-1, -3, True), (-1 - 1e-15, -3, False), (-1, -3 + 1e-15, False)],
)
def test_only_exact_twins_share_a_proof(cost, entry, is_bounded):
    form = make_form([1, cost, 0], None, [[3, entry, 1]], 1, 1, 0, [inf, inf, 2])
    optimum = Point(np.array([0, 1 / 3, 2]), np.array([-1 / 3]), np.array([0, 0, 1 / 3]))
    bound = final_bound(form, np.zeros(3), optimum)
    assert -1 / 3 - 1e-9 < bound <= Fraction(-1, 3) if is_bounded else bound == -inf


def test_twins_that_agree_only_after_rounding_are_not_exact():
    form = make_form([0] * 4, None, [[3, 1, -6, 3], [1, 1 / 3, -2, 0]], 0, 0)
    follower, leader, ratio, is_exact = find_twins(form, np.ones(4, np.bool_))
    assert (follower.tolist(), leader.tolist()) == ([1, 2], [0, 0])
    assert ratio.tolist() == [1 / 3, -2] and is_exact.tolist() == [False, True]


def test_a_joint_change_covers_the_least_one_and_refuses_dependent_columns():
    rng = np.random.default_rng(1)
    for _ in range(30):
        good = rng.normal(size=(7, 4)) * 10.0 ** rng.integers(-3, 3, 4)
        dependent = rng.integers(1, 9, (5, 2)) @ [[1, 0, 1], [0, 1, 1]]
        G, g = canonical(sp.block_diag([good, dependent])), rng.normal(size=7)
        change, levelled = joint_change(G, np.full(12, 0.5), np.ones(7, np.bool_), np.abs(g), inf)
        assert levelled.tolist() == [0, 1, 2, 3] and not change[7:].any()
        assert np.linalg.norm(np.linalg.lstsq(good.T, g[:4], rcond=None)[0]) <= change[:7].min()


@pytest.mark.parametrize("kind", Cone)
def test_multipliers_that_may_move_stay_in_the_dual_cone(kind):
    rng, cones, stays = np.random.default_rng(2), one_cone(kind), 0
    corners = np.indices((2, 2, 2)).reshape(3, -1).T * 2 - 1
    for _ in range(200):
        y = boundary_pair(rng, kind, 0.3)[1] + 0.1 * rng.normal(size=3)
        move_into_duals(cones, y)
        if stay_in_duals(cones, y, change := 0.05 * rng.random(3)):
            stays += 1
            assert all(in_dual(kind, y + corner * change, 0.3) for corner in corners)
    assert 10 < stays < 150


def regression(loss):
    rng, x = np.random.default_rng(3), cp.Variable(8)
    return loss(rng.normal(size=(40, 8)) @ x - rng.normal(size=40)), []


def implicit_oscillator(steps=400):
    """Free states that no single row determines, with the input's cost alone."""
    state, push = cp.Variable((2, steps + 1)), cp.Variable((1, steps))
    slope = (
        np.array([[0, 1], [-4, 0]]) @ (state[:, 1:] + state[:, :-1]) / 2 + np.eye(2)[:, 1:] @ push
    )
    rows = [cp.diff(state, axis=1) == 0.02 * slope, state[:, 0] == 1, state[:, -1] == 0]
    return cp.sum_squares(push), rows


def lossless_store(hours=48):
    fill, draw, level, buy = (cp.Variable(hours, nonneg=True) for _ in range(4))
    size, clock = cp.Variable(), np.arange(hours)
    rows = [buy + draw - fill == 2, level == 0.99 * level[clock - 1] + fill - draw, level <= size]
    return (2 + np.sin(clock)) @ buy + 0.7 * size, rows


def ring(unreferenced_angles, buses=30):
    """Nothing limits the flow round a loop of two-way lines, or the mean of the angles."""
    rng, output = np.random.default_rng(6), cp.Variable(buses, bounds=[0, 3])
    incidence = np.eye(buses) - np.roll(np.eye(buses), 1, 1)
    flow = cp.Variable(buses, nonneg=True) - cp.Variable(buses, nonneg=True)
    rows = [output - incidence.T @ flow == rng.uniform(1, 2, buses)]
    if unreferenced_angles:
        drop = cp.multiply(rng.uniform(1, 9, buses), incidence @ cp.Variable(buses))
        rows += [flow == drop, cp.abs(flow) <= 1]
    return rng.uniform(1, 9, buses) @ output, rows


def standard_form():
    rng, x = np.random.default_rng(4), cp.Variable(300, nonneg=True)
    A = rng.normal(size=(120, 300)) * (rng.random((120, 300)) < 0.1)
    return (rng.normal(size=120) @ A + rng.random(300)) @ x, [A @ x == A @ rng.random(300)]


@pytest.mark.parametrize(
    "build",
    [
        lambda: regression(cp.norm),
        lambda: regression(lambda u: cp.sum(cp.logistic(u))),
        lambda: regression(lambda u: cp.pnorm(u, 3)),
        lambda: regression(cp.norm_inf),
        implicit_oscillator,
        lossless_store,
        lambda: ring(False),
        lambda: ring(True),
        standard_form,
    ],
)
def test_models_without_boxes_get_a_tight_bound(build):
    cost, rows = build()
    problem = cp.Problem(cp.Minimize(cost), rows)
    optimum = problem.solve(solver=cp.CLARABEL, tol_gap_rel=1e-10, tol_gap_abs=1e-10)
    problem.solve(solver=dualdecomp.DUALDECOMP)
    bound = problem.solver_stats.extra_stats.certificate.lower_bound
    assert -1e-8 <= (optimum - bound) / abs(optimum) <= 2e-6


def test_a_low_rank_is_proved_only_where_it_is_exact():
    rng = np.random.default_rng(5)
    for _ in range(40):
        rank = int(rng.integers(1, 6))
        matrix = rng.integers(-99, 99, (9, rank)) @ rng.integers(-99, 99, (rank, 7)) / 8
        matrix *= 2.0 ** rng.integers(-30, 30, 7) * 2.0 ** rng.integers(-30, 30, (9, 1))
        assert has_rank_at_most(matrix, rank, inf) and not has_rank_at_most(matrix, rank - 1, inf)
        matrix[2, 3] = np.nextafter(matrix[2, 3] or 1.0, inf)
        assert not has_rank_at_most(matrix, rank, inf)
    # The determinant is the product of the first two primes.
    assert not has_rank_at_most(np.array([[2147483647.0, 1], [0, 2147483629]]), 1, inf)
