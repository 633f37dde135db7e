"""Every atom, in the objective and in a constraint, against Clarabel."""

import cvxpy as cp
import numpy as np
import pytest

from cvxpy_atoms import ATOMS, quietly, total
from dualdecomp import DUALDECOMP

START, TARGET = np.array([0.9, 0.6, 1.2, 0.8]), np.array([3.0, -1.0, 0.5, 2.0])


def in_the_objective(name):
    x = cp.Variable(4)
    cost = total(name, x) + 0.2 * cp.sum_squares(x - TARGET)
    return cp.Problem(cp.Minimize(cost), [cp.sum(x) <= 3.5, x >= [0.08, 0.05, 0.11, 0.14]])


def in_a_constraint(name):
    x = cp.Variable(4, bounds=[0.05, 4], value=START)
    limit = total(name, x) <= total(name, x).value + 0.05
    return cp.Problem(cp.Minimize(cp.sum_squares(x - TARGET)), [limit, cp.sum(x) == 3.5])


@pytest.mark.parametrize("name", ATOMS)
@pytest.mark.parametrize("build", [in_the_objective, in_a_constraint])
def test_the_certificate_is_true_at_any_stop_and_the_answer_is_right(build, name):
    problem = build(name)
    optimum = quietly(problem.solve, solver=cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9)
    prices = [np.array(c.dual_value) for c in problem.constraints]
    slack = 1e-7 * (1 + abs(optimum))
    for limit in ({"max_iters": 1}, {"max_iters": 3}, {"max_iters": 10}, {"max_iters": 20_000}):
        value = quietly(problem.solve, solver=DUALDECOMP, warm_start=False, **limit)
        certificate = problem.solver_stats.extra_stats.certificate
        violation = max(np.max(c.violation()) for c in problem.constraints)
        assert certificate.lower_bound <= optimum + slack
        assert value - certificate.lower_bound <= certificate.gap + 1e-12 * (1 + abs(value))
        assert violation <= certificate.violation * (1 + 1e-9) + 1e-12
        assert violation <= 1e-12 or not certificate.feasible
    assert problem.status == cp.OPTIMAL
    assert value == pytest.approx(optimum, rel=1e-5, abs=1e-6)
    for constraint, price in zip(problem.constraints, prices, strict=True):
        assert constraint.dual_value == pytest.approx(price, rel=1e-2, abs=1e-2)


@pytest.mark.parametrize("nonneg", [False, True])
def test_a_variable_that_only_its_logarithm_holds(nonneg):
    x, price = cp.Variable(2, nonneg=nonneg), np.array([0.5, 0.25])
    problem = cp.Problem(cp.Maximize(cp.sum(cp.log1p(x)) - price @ x))
    problem.solve(solver=DUALDECOMP)
    assert problem.status == cp.OPTIMAL
    assert x.value == pytest.approx(1 / price - 1, rel=1e-4)


def steep_cost(x):
    return cp.sum(cp.exp(cp.abs(x - 2))) + cp.sum(cp.power(x[1:] - x[0] + 1, 4)), []


def endless_room(x):
    return cp.sum(cp.pos(x - 0.5)) + cp.sum(x), [cp.sum(cp.log(cp.sqrt(x + 1))) >= 0.1]


@pytest.mark.parametrize("build", [steep_cost, endless_room])
def test_an_exactly_feasible_point_is_optimal_where_the_feasible_set_is_unbounded(build):
    cost, constraints = build(cp.Variable(3, nonneg=True))
    problem = cp.Problem(cp.Minimize(cost), constraints)
    optimum = quietly(problem.solve, solver=cp.CLARABEL)
    assert quietly(problem.solve, solver=DUALDECOMP, feasible=True) == pytest.approx(optimum, 1e-5)
    assert problem.status == cp.OPTIMAL
    assert problem.solver_stats.extra_stats.certificate.feasible


def test_the_cones_of_the_objective_hide_no_conflict_among_the_rows():
    rng = np.random.default_rng(0)
    x, spare = cp.Variable((500, 8), nonneg=True), cp.Variable(2)
    cost = -cp.sum(cp.multiply(rng.uniform(1, 5, x.shape), cp.log(x + 0.01))) - spare[0]
    limits = [cp.sum(x, axis=1) <= 1, rng.uniform(1, 3, 500) @ x <= 200]
    needs = [spare[0] - spare[1] + x[0, 0] <= 1, x[1, 0] + x[1, 1] >= 1.001]
    problem = cp.Problem(cp.Minimize(cost), limits + needs)
    quietly(problem.solve, solver=DUALDECOMP)
    assert problem.status == cp.INFEASIBLE
    assert len(problem.solver_stats.extra_stats.conflict) == 2


def collinear_residual():
    rng, z = np.random.default_rng(0), cp.Variable(35)
    A = rng.normal(size=(1000, 30))
    A = np.c_[A, A[:, :5]]
    return z, A @ z - (A @ rng.normal(size=35) + rng.normal(size=1000))


@pytest.mark.parametrize("size", [cp.norm, cp.sum_squares])
def test_a_residual_of_free_variables_that_cannot_be_so_small_is_infeasible(size):
    z, residual = collinear_residual()
    problem = cp.Problem(cp.Minimize(z[10]), [size(residual) <= 20])
    quietly(problem.solve, solver=DUALDECOMP)
    assert problem.status == cp.INFEASIBLE


def test_a_cost_along_collinear_columns_is_unbounded():
    z, residual = collinear_residual()
    problem = cp.Problem(cp.Minimize(cp.sum_squares(residual) + z[0]))
    quietly(problem.solve, solver=DUALDECOMP)
    assert problem.status == cp.UNBOUNDED


@pytest.mark.parametrize("seed", range(6))
def test_an_early_stop_is_exactly_feasible_and_within_the_domains_at_once(seed):
    rng, x = np.random.default_rng(seed), cp.Variable(4)
    A, B = rng.normal(size=(2, 6, 4))
    cost = 30 * rng.normal(size=4) @ x - cp.sum(cp.sqrt(A @ x + 0.1))
    problem = cp.Problem(cp.Minimize(cost), [B @ x <= 0.1, x >= -0.05, x <= 3])
    for steps in (1, 2, 4):
        value = quietly(problem.solve, solver=DUALDECOMP, feasible=True, max_iters=steps)
        assert problem.solver_stats.extra_stats.certificate.feasible and np.isfinite(value)
        assert max(np.max(c.violation()) for c in problem.constraints) == 0


@pytest.mark.parametrize(("size", "link", "steps"), [(8, 1e-4, 16), (16, 0.1, 16), (16, 1e-3, 8)])
def test_a_conflict_that_fades_along_free_states_is_proved(size, link, steps):
    A = 0.9 * np.eye(size) + link * (np.eye(size, k=1) + np.eye(size, k=-1))
    x, u = cp.Variable((steps + 1, size)), cp.Variable((steps, size), bounds=[-0.01, 0.01])
    rows = [x[0] == 2, x[1:] == x[:-1] @ A + u, x[steps, 0] <= 0.01]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) + cp.sum_squares(u)), rows)
    problem.solve(solver=DUALDECOMP)
    assert problem.status == cp.INFEASIBLE
    assert problem.solver_stats.extra_stats.certificate.assumptions == ()


@pytest.mark.parametrize("written", ["squares", "norm", "each"])
def test_a_risk_budget_over_many_assets(written):
    rng, assets, budget = np.random.default_rng(1), 600, 0.004
    weight = cp.Variable(assets, nonneg=True)
    exposure = rng.normal(0.02, 0.05, (20, assets)) @ weight
    own = cp.multiply(rng.uniform(0.2, 0.4, assets), weight)
    limit = {
        "squares": cp.sum_squares(exposure) + cp.sum_squares(own) <= budget,
        "norm": cp.norm(cp.hstack([exposure, own])) <= budget**0.5,
        "each": cp.sum_squares(exposure) + cp.sum(cp.square(own)) <= budget,
    }[written]
    gain = cp.Maximize(rng.normal(0.05, 0.02, assets) @ weight)
    problem = cp.Problem(gain, [cp.sum(weight) == 1, limit])
    truth = problem.solve(solver=cp.CLARABEL)
    assert problem.solve(solver=DUALDECOMP) == pytest.approx(truth, rel=1e-5)
    assert problem.status == cp.OPTIMAL


@pytest.mark.parametrize("squared", [False, True])
def test_a_small_ball_inside_a_box_of_many_dimensions(squared):
    rng, radius = np.random.default_rng(0), 0.5
    centre, cost = rng.uniform(0.2, 0.8, 5000), rng.normal(size=5000)
    x = cp.Variable(5000, bounds=[0, 1])
    ball = cp.sum_squares(x - centre) <= radius**2 if squared else cp.norm(x - centre) <= radius
    cp.Problem(cp.Minimize(cost @ x), [ball]).solve(solver=DUALDECOMP)
    assert x.value == pytest.approx(centre - radius * cost / np.linalg.norm(cost), abs=1e-5)


@pytest.mark.parametrize(
    ("atom", "least"), [(cp.exp, 20.0), (cp.square, 1e4), (lambda x: x**4, 100.0)]
)
def test_an_epigraph_far_beyond_the_data_takes_few_steps(atom, least):
    x, t = cp.Variable(), cp.Variable()
    problem = cp.Problem(cp.Minimize(t), [atom(x) <= t, x >= least])
    optimum = pytest.approx(atom(cp.Constant(least)).value, rel=1e-5)
    assert problem.solve(solver=DUALDECOMP) == optimum
    # Later steps may go to the row's last absolute digits, as if it held an offset.
    first = problem.solver_stats.extra_stats.history[0]
    assert first.objective == optimum
    assert first.iteration < 60


@pytest.mark.parametrize("unit", [1e-3, 1, 1e3, 1e6])
@pytest.mark.parametrize("cars", [5, 400])
def test_a_signal_that_can_be_tracked_exactly(unit, cars):
    plan = unit * np.random.default_rng(0).uniform(1, 6, (cars, 24))
    power = cp.Variable(plan.shape, bounds=[0, 7 * unit])
    miss = cp.sum(power, axis=0) - plan.sum(axis=0)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(miss)), [cp.sum(power, 1) == plan.sum(1)])
    problem.solve(solver=DUALDECOMP)
    assert problem.status == cp.OPTIMAL
    assert miss.value == pytest.approx(0, abs=1e-6 * unit * cars)


@pytest.mark.parametrize("unit", [1e-4, 1, 1e3])
def test_a_minimax_fit_with_many_exact_solutions(unit):
    rng, x = np.random.default_rng(120), cp.Variable(120, nonneg=True)
    A = rng.normal(size=(60, 120))
    problem = cp.Problem(cp.Minimize(cp.norm_inf(A @ x - unit * A @ rng.random(120))))
    assert problem.solve(solver=DUALDECOMP) == pytest.approx(0, abs=1e-7 * unit)
    assert problem.status == cp.OPTIMAL
