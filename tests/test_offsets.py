"""Statuses stay true far from the origin, far from unit size, and at the edge of a domain."""

import cvxpy as cp
import numpy as np
import pytest

import dualdecomp
from dualdecomp.certificate.diagnosis import diagnose
from dualdecomp.form import Point
from dualdecomp_cvxpy.solver import read_problem

FAR = [1e6, 1.7e9]


def solved(cost, rows=()):
    problem = cp.Problem(cp.Minimize(cost), list(rows))
    problem.solve(solver=dualdecomp.DUALDECOMP)
    return problem


@pytest.mark.parametrize("now", FAR)
@pytest.mark.parametrize(
    ("loss", "optimum"), [(cp.sum_squares, 0.5), (cp.norm1, 1), (cp.norm, 0.5**0.5)]
)
def test_an_offset_hides_no_decision(now, loss, optimum):
    x = cp.Variable(2)
    for row in x[0] <= x[1], x[0] == x[1], cp.sum(x) <= 2 * now:
        problem = solved(loss(x - [now + 1, now]), [row])
        assert problem.status == cp.OPTIMAL
        assert problem.value == pytest.approx(optimum, abs=1e-4)


@pytest.mark.parametrize("now", FAR)
def test_an_offset_hides_no_conflict(now):
    x, spare = cp.Variable(4), cp.Variable()
    chain = cp.diff(x) >= [1, 2, 3]
    for cost, rows in [
        (cp.sum_squares(x - now), [chain, x[3] <= x[0] + 5]),
        (x[3], [x[0] >= now, x[1] == 1, x[0] + x[1] <= x[3], x[3] <= x[0]]),
        (cp.sum(x), [chain, x[0] >= now, x[3] <= now + 5]),
        (spare, [chain, x[0] >= now, x[3] <= now + 5]),
        (x[0], [x[0] >= now + 1, x[0] <= now]),
    ]:
        assert solved(cost, rows).status == cp.INFEASIBLE
    assert solved(x[3] - now, [chain, x[0] >= now, x[3] <= now + 6]).value == pytest.approx(6, 1e-4)


@pytest.mark.parametrize("unit", [1, 1e6])
def test_totals_that_differ_by_rounding_balance(unit):
    rounded = np.vectorize(lambda value: float(f"{value:.10g}"))
    for seed in range(5):
        rng, sent = np.random.default_rng(seed), cp.Variable((4, 7), nonneg=True)
        plan, cost = unit * rng.uniform(1, 9, (4, 7)), cp.vdot(rng.uniform(1, 5, (4, 7)), sent)
        exact = cp.Problem(cp.Minimize(cost), [cp.sum(sent, k) == plan.sum(k) for k in (0, 1)])
        problem = solved(cost, [cp.sum(sent, k) == rounded(plan.sum(k)) for k in (0, 1)])
        assert problem.status == cp.OPTIMAL
        assert problem.value == pytest.approx(exact.solve(solver="HIGHS"), rel=1e-6)


@pytest.mark.parametrize("unit", [1e4, 1e9])
@pytest.mark.parametrize("loss", [cp.norm, cp.sum_squares, cp.norm1])
def test_an_exact_fit_is_optimal_in_any_units(unit, loss):
    rng, x = np.random.default_rng(1), cp.Variable(5)
    design, truth = rng.random((12, 5)), unit * rng.uniform(1, 2, 5)
    assert solved(loss(design @ x - design @ truth), [x >= 0]).status == cp.OPTIMAL
    assert x.value == pytest.approx(truth, rel=1e-9)


@pytest.mark.parametrize("weight", [1e-12, 1e-9, 1e9, 1e12])
def test_a_reciprocal_of_any_weight_has_an_optimum_and_no_ray(weight):
    x = cp.Variable()
    problem = solved((weight * cp.inv_pos(x) + x) / min(weight, 1))
    assert problem.status == cp.OPTIMAL
    assert x.value == pytest.approx(weight**0.5, rel=1e-3)
    form, _ = read_problem(problem)
    for ray in [1, -2 / weight], [-2 / weight, 1]:
        far = Point(1e9 * np.array(ray), np.zeros(form.rows), np.zeros(2))
        assert diagnose(form, np.zeros(2), far, None) is None


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_a_pole_is_no_optimum():
    x = cp.Variable(2)
    assert solved(cp.inv_pos(1 - cp.sum(x)), [x >= 0.5]).status != cp.OPTIMAL


@pytest.mark.parametrize(
    "term", [cp.inv_pos, lambda u: -cp.log(u), lambda u: -cp.sqrt(u), lambda u: cp.power(u, -2)]
)
def test_rows_that_leave_a_term_no_domain_are_infeasible(term):
    x = cp.Variable(2)
    for rows in [x >= 1], [np.array([[1, 2], [2, 1]]) @ x >= 3]:
        assert solved(term(1 - cp.sum(x)) + cp.inv_pos(x[1]), rows).status == cp.INFEASIBLE
