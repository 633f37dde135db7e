"""A solve that was stopped goes on where it was."""

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest

import dualdecomp_pyomo  # noqa: F401
from cvxpy_atoms import quietly
from dualdecomp import DUALDECOMP, BlockCost, Interrupted, Problem, solve

RNG = np.random.default_rng(0)
G, Q = RNG.normal(size=(60, 80)), RNG.normal(size=80)


def stop_at(step):
    def callback(iterate):
        if iterate.iteration == step:
            raise KeyboardInterrupt

    return callback


def model(ridge, limit=0.1):
    x = cp.Variable(80, bounds=[-1, 1])
    return cp.Problem(cp.Minimize(Q @ x + ridge * cp.sum_squares(x)), [G @ x <= limit])


def steps(problem, **options):
    quietly(problem.solve, solver=DUALDECOMP, **options)
    return problem.solver_stats.num_iters


@pytest.mark.parametrize("ridge", [0.0, 0.5])
def test_many_short_solves_add_up_to_one_long_one(ridge):
    whole, problem = model(ridge), model(ridge)
    needed, taken = steps(whole), steps(problem, max_iters=4)
    while problem.status != cp.OPTIMAL and taken < 1.2 * needed:
        taken += steps(problem, max_iters=4)
    assert problem.status == cp.OPTIMAL and taken > 4
    assert problem.value == pytest.approx(whole.value, rel=1e-5)


@pytest.mark.parametrize("ridge", [0.0, 0.5])
def test_a_changed_model_or_warm_start_false_starts_afresh(ridge):
    problem = model(ridge, limit := cp.Parameter(value=0.1))
    steps(problem, max_iters=3)
    assert steps(problem, warm_start=False) == steps(model(ridge))
    steps(problem, max_iters=3, warm_start=False)
    limit.value = 0.3
    assert steps(problem) == steps(fresh := model(ridge, 0.3))
    assert problem.value == fresh.value


@pytest.mark.parametrize("options", [{}, {"algorithm": "idfg", "tol": 1e-2}])
@pytest.mark.parametrize("with_function", [False, True])
def test_a_problem_goes_on_after_ctrl_c_and_only_then(options, with_function):
    cost = BlockCost(function=lambda u: (u @ u / 2, u), convexity=1, smoothness=1)
    given = {"costs": [cost]} if with_function else {"H": 1}
    problem = Problem(q=Q[:20], G=G[:8, :20], row_upper=0.1, lower=-1, upper=1, **given)
    options = options | {"callback": stop_at(0)}
    needed = solve(problem, **options).total_iterations
    with pytest.raises(Interrupted, match="interrupted"):
        solve(problem, **options | {"callback": stop_at(needed // 2)})
    rest = solve(problem, **options)
    assert rest.status == "optimal" and rest.total_iterations == needed - needed // 2
    solve(problem, **options, max_iters=2)
    assert solve(problem, **options).total_iterations == needed


def test_any_pyomo_solver_goes_on_after_ctrl_c():
    def run(m, step):
        results = pyo.SolverFactory("dualdecomp").solve(m, callback=stop_at(step))
        return results.extra_info.result.total_iterations

    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(20), bounds=(-1, 1))
    m.cost = pyo.Objective(expr=sum(Q[j] * m.x[j] for j in m.x))
    m.rows = pyo.Constraint(range(8), rule=lambda m, i: sum(G[i, j] * m.x[j] for j in m.x) <= 0.1)
    needed = run(m, 0)
    with pytest.raises(Interrupted):
        run(m, 3)
    assert run(m, 0) == needed - 3
