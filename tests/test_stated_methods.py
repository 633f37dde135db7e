"""algorithm="idg" and "idfg" through the public interfaces, and the constants that they rest on."""

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.sparse as sp

import dualdecomp_pyomo  # noqa: F401
from dualdecomp import DUALDECOMP, ModelError, Problem, Status, solve
from dualdecomp.linalg import spectrum
from dualdecomp.methods.paper import dual as quadratic_dual
from dualdecomp.methods.paper import pcd
from dualdecomp.runtime.arrays import canonical
from dualdecomp.runtime.threads import using_threads
from reference import objective, solve_with_clarabel

both_methods = pytest.mark.parametrize("algorithm", ["idg", "idfg"])


def mixed_rows(seed, n=6):
    """An equality, a range, a lower and an upper limit and a free row; half the box is open."""
    rng = np.random.default_rng(seed)
    root, lower = rng.normal(size=(n, n)), np.where(np.arange(n) % 2, -np.inf, -1)
    return Problem(
        H=root.T @ root + 2 * np.eye(n) if seed % 2 else rng.uniform(1, 3, n),
        q=5 * rng.normal(size=n),
        G=rng.normal(size=(5, n)),
        row_lower=[0.3, -0.5, -0.5, -np.inf, -np.inf],
        row_upper=[0.3, 0.5, np.inf, 0.5, np.inf],
        lower=lower,
        upper=1,
    )


@pytest.mark.parametrize("algorithm, tol", [("idg", 1e-2), ("idfg", 1e-5)])
@pytest.mark.parametrize("seed", range(4))
def test_every_kind_of_row_agrees_with_clarabel(algorithm, tol, seed):
    problem = mixed_rows(seed)
    best = solve_with_clarabel(problem._form)[1]
    result, optimum = solve(problem, algorithm=algorithm, tol=tol), objective(problem._form, best.x)
    assert result.status is Status.OPTIMAL and list(result.iterations) == [algorithm]
    assert result.certificate.lower_bound <= optimum + 1e-8
    assert result.objective == pytest.approx(optimum, rel=2 * tol)
    assert result.multipliers == pytest.approx(best.y, abs=3 * tol**0.5)


def test_the_callback_sees_the_averages_of_idg_at_the_given_step():
    # Minimise (x₀² + x₁²)/2 with x₀ + x₁ ≥ 2: the inner solution is (λ, λ), and h = 2 - 2λ.
    seen, problem = [], Problem(H=[1, 1], G=[[1, 1]], row_lower=2)
    solve(problem, algorithm="idg", step=0.1, max_iters=20, callback=seen.append)
    lam = 1 - 0.8 ** np.arange(21)
    assert [iterate.iteration for iterate in seen] == list(range(1, 21))
    for k, iterate in enumerate(seen, 1):
        assert iterate.x == pytest.approx([lam[:k].mean()] * 2)
        assert iterate.multipliers == pytest.approx([-lam[1 : k + 1].mean()])


@both_methods
def test_watching_changes_nothing(algorithm):
    plain = solve(mixed_rows(1), algorithm=algorithm, tol=3e-2)
    watched = solve(mixed_rows(1), algorithm=algorithm, tol=3e-2, callback=lambda _: None)
    assert plain.iterations == watched.iterations and np.array_equal(plain.x, watched.x)


@both_methods
@pytest.mark.parametrize("q", [[-1, -2, 1], [-1, -1, -1]])  # the second has its optimum at zero
def test_a_limit_of_zero_does_not_keep_a_solve_from_ending(algorithm, q):
    result = solve(
        Problem(H=[1, 1, 1], q=q, G=[[1, 1, 1]], row_upper=0), algorithm=algorithm, tol=5e-2
    )
    assert result.status is Status.OPTIMAL and result.total_iterations < 50_000
    assert result.x == pytest.approx(np.mean(q) - np.array(q), abs=0.1)


def test_eps_in_sets_the_inner_accuracy():
    H = np.array([[2.0, 1.9], [1.9, 2.0]])
    problem, least = Problem(H=H, q=[1, -1]), -10.0
    errors = [
        solve(problem, algorithm="idg", eps_in=eps_in, max_iters=1).objective - least
        for eps_in in (1.0, 1e-6)
    ]
    assert 1e-2 < errors[0] <= 1 / 3 and 1e-8 < errors[1] <= 1e-6 / 3


@both_methods
def test_a_step_that_is_too_long_ends_with_a_true_certificate(algorithm):
    problem = Problem(H=[1, 1, 1], G=[[1, 1, 1]], row_lower=3, row_upper=3)
    result = solve(problem, algorithm=algorithm, step=50.0)
    assert result.status is not Status.OPTIMAL and result.total_iterations < 1000
    assert np.isfinite(result.x).all() and result.certificate.lower_bound <= 1.5


@both_methods
@pytest.mark.parametrize("radius", [5, np.inf])
def test_an_infeasible_problem_is_found_out_early(algorithm, radius):
    problem = Problem(
        H=[1, 2, 3],
        q=[1, 0, -1],
        G=[[1, 1, 0], [0, 1, 1], [1, 2, 1]],
        row_lower=[1, 1, -np.inf],
        row_upper=[np.inf, np.inf, 1],
        lower=-radius,
        upper=radius,
    )
    result = solve(problem, algorithm=algorithm)
    assert result.status is Status.INFEASIBLE and result.total_iterations < 20_000


def test_a_flat_variable_is_named():
    problem = Problem(H=[1, 0], q=[0, 1], G=[[1, 1]], row_lower=1, names=["wind", "coal"])
    with pytest.raises(ModelError, match=r'strongly convex.*coal.*algorithm="auto"'):
        solve(problem, algorithm="idfg")


def test_an_exponential_cone_is_refused():
    x = cp.Variable(3)
    model = cp.Problem(cp.Minimize(cp.sum_squares(x)), [cp.log_sum_exp(x) <= 0])
    with pytest.raises(Exception, match='algorithm="auto"'):
        model.solve(solver=DUALDECOMP, algorithm="idfg")


@pytest.mark.parametrize(
    "limit",
    [
        lambda x: cp.norm(x) <= 1,
        lambda x: cp.sum_squares(x) <= 2,
        lambda x: cp.norm(x[1:]) <= 0.5 * x[0] + 0.2,
        lambda x: 1 - x[0] >= cp.quad_form(x[1:], np.array([[2.0, 1], [1, 2]])),
    ],
)
def test_a_curved_row_from_cvxpy_gets_an_ordinary_multiplier(limit):
    x = cp.Variable(3)
    model = cp.Problem(cp.Minimize(cp.sum_squares(x - np.array([1, 2, -2]))), [limit(x)])
    optimum, price = model.solve(solver=cp.CLARABEL), model.constraints[0].dual_value
    model.solve(solver=DUALDECOMP, algorithm="idfg", tol=1e-4)
    assert model.status == cp.OPTIMAL and model.value == pytest.approx(optimum, rel=2e-4)
    assert model.constraints[0].dual_value == pytest.approx(price, rel=2e-2)


@both_methods
def test_pyomo_reaches_the_stated_methods(algorithm):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(2), bounds=(0, 5))
    model.cost = pyo.Objective(expr=(model.x[0] - 3) ** 2 + (model.x[1] - 2) ** 2)
    model.cap = pyo.Constraint(expr=model.x[0] + model.x[1] <= 3)
    pyo.SolverFactory("dualdecomp").solve(model, options={"algorithm": algorithm, "tol": 1e-3})
    assert [model.x[0].value, model.x[1].value] == pytest.approx([2, 1], abs=1e-2)


def ill_conditioned():
    return Problem(H=[[1, 1 - 1e-9], [1 - 1e-9, 1]], q=[1, -1], G=[[1, 2]], row_upper=1)


def test_a_time_limit_ends_a_very_long_inner_solve():
    result = solve(ill_conditioned(), algorithm="idg", time_limit=0.05)
    assert result.status is Status.TIME_LIMIT


def test_pausing_an_inner_solve_changes_nothing(monkeypatch):
    whole = solve(mixed_rows(1), algorithm="idfg", tol=1e-3)
    monkeypatch.setattr(quadratic_dual, "BATCH", 200)
    paused = solve(mixed_rows(1), algorithm="idfg", tol=1e-3)
    assert whole.iterations == paused.iterations and np.array_equal(whole.x, paused.x)


def test_pcd_runs_over_the_users_blocks():
    # The start is (1, 1)/2, where the gap is 0.5. One iteration moves each entry by -1/(4M).
    problem = Problem(H=[[2, 1], [1, 2]], q=[-1, -1])
    result = solve(problem, algorithm="idg", blocks=[[0], [1]], eps_in=0.1, max_iters=1)
    assert result.x == pytest.approx([0.375, 0.375])


def test_an_average_that_only_lags_is_not_called_stalled():
    rng = np.random.default_rng(0)
    for _ in range(10):
        root = rng.normal(size=(5, 5))
        problem = Problem(H=root.T @ root + np.eye(5), q=1e3 * rng.normal(size=5))
        assert solve(problem, algorithm="idg", tol=3e-2).status is Status.OPTIMAL


def chain(n):
    return canonical(sp.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)))


def test_pcd_gives_the_same_bits_on_any_number_of_threads(monkeypatch):
    monkeypatch.setattr("dualdecomp.runtime.threads.PASS", 100)
    H, c, ends = chain(300), np.sin(np.arange(300.0)), []
    for threads in (1, 3):
        solver, u = pcd.Pcd(H, np.ones(300), np.arange(300, dtype=np.int32) // 100), 0 * c
        with using_threads(threads):
            solver.descend(solver.table(c - np.inf, c + np.inf), c, u, 1e-20, 10**4)
        ends.append(u)
    assert np.array_equal(*ends) and H @ ends[0] == pytest.approx(-c, abs=1e-9)


def test_unlinked_blocks_do_not_shorten_each_others_steps():
    H = canonical(sp.block_diag([chain(4), chain(2), chain(2)]))
    assert pcd.linked_blocks(H, np.int32([0, 0, 1, 1, 2, 2, 3, 3])).tolist() == [2] * 4 + [1] * 4


@pytest.mark.parametrize("dense_order, loosest", [(1200, 1 + 1e-4), (6, 100), (0, 100)])
def test_the_lipschitz_constants_are_upper_bounds(monkeypatch, dense_order, loosest):
    monkeypatch.setattr(spectrum, "DENSE_ORDER", dense_order)
    for seed in range(30):
        rng = np.random.default_rng(seed)
        n, p = rng.integers(1, 12, 2)
        root = rng.normal(size=(n, n)) * (rng.random((n, n)) < seed % 3 / 3)
        unit, G = 10 ** rng.uniform(-3, 3, n), rng.normal(size=(p, n))
        plain = root.T @ root + np.eye(n)
        H, curvature = (
            unit[:, None] * plain * unit,
            unit**2 * plain.diagonal() if np.count_nonzero(plain) == n else unit**2,
        )
        truth = np.linalg.eigvalsh(G @ np.linalg.solve(plain, G.T))[-1]
        L = spectrum.dual_lipschitz(canonical(H), canonical(G * unit), curvature)
        assert truth <= L <= loosest * truth
        blocks = np.unique(rng.integers(0, 3, n), return_inverse=True)[1].astype(np.int32)
        for b, bound in enumerate(spectrum.block_smoothness(canonical(H), blocks)):
            truth = np.linalg.eigvalsh(H[blocks == b][:, blocks == b])[-1]
            assert truth <= bound <= loosest * truth
