"""The user's own functions, against CVXPY's version of the same models."""

import functools

import cvxpy as cp
import numpy as np
import pytest
from scipy.special import expit

from dualdecomp import (
    BlockCost,
    Coupling,
    Interrupted,
    ModelError,
    Problem,
    Status,
    guarantee,
    solve,
)

TARGETS = np.array([[2.0, -1.0], [1.5, 2.5], [-0.5, 3.0]])


def softplus_cost(target, x):
    return ((x - target) @ (x - target)) / 2 + np.logaddexp(0, x).sum(), x - target + expit(x)


def ball(x):
    return x @ x, 2 * x


def plant(total=None, radius=2.0, cost=softplus_cost, limit=ball, constants=None, lipschitz=10):
    """Three blocks under a ball and a linear row, which is an equality if `total` is given."""
    costs = [
        BlockCost(
            function=functools.partial(cost if b == 1 else softplus_cost, target),
            columns=slice(2 * b, 2 * b + 2),
            name=f"unit {b}",
            **{"convexity": 1, "smoothness": 1.25} | (constants if b == 1 and constants else {}),
        )
        for b, target in enumerate(TARGETS)
    ]
    return Problem(
        lower=np.full(6, -2.0),
        upper=2,
        G=np.ones((1, 6)),
        row_lower=-np.inf if total is None else total,
        row_upper=1 if total is None else total,
        costs=costs,
        couplings=[
            Coupling(
                function=limit, upper=radius**2, lipschitz=lipschitz, smoothness=2, name="risk"
            )
        ],
    )


@functools.cache
def reference(total=None):
    x = cp.Variable(6, bounds=[-2, 2])
    rows = [cp.sum(x) <= 1 if total is None else cp.sum(x) == total, cp.sum_squares(x) <= 4]
    cost = cp.sum_squares(x - TARGETS.ravel()) / 2 + cp.sum(cp.logistic(x))
    optimum = cp.Problem(cp.Minimize(cost), rows).solve(solver=cp.CLARABEL)
    return optimum, x.value, np.ravel([np.ravel(row.dual_value) for row in rows])


@pytest.mark.parametrize("algorithm, tol", [("auto", 1e-6), ("idfg", 1e-4), ("idg", 3e-2)])
@pytest.mark.parametrize("total", [None, 3.0])
def test_the_answer_agrees_with_clarabel(algorithm, tol, total):
    optimum, x, prices = reference(total)
    result = solve(plant(total), algorithm=algorithm, tol=tol)
    assert result.status is Status.OPTIMAL and result.structure.blocks == 3
    assert result.objective == pytest.approx(optimum, rel=2 * tol)
    assert result.x == pytest.approx(x, abs=max(10 * tol, 1e-4))
    assert result.multipliers == pytest.approx(prices, abs=max(10 * tol, 1e-3))
    assert "constants given" in result.certificate.assumptions[0]


@pytest.mark.parametrize("algorithm", ["auto", "idfg", "idg"])
@pytest.mark.parametrize("steps", [1, 4, 15])
def test_the_certificate_is_true_at_any_stop(algorithm, steps):
    result = solve(plant(), algorithm=algorithm, max_iters=steps)
    certificate, x = result.certificate, result.x
    assert result.status is Status.ITERATION_LIMIT and result.total_iterations == steps
    assert -np.inf < certificate.lower_bound <= reference()[0] + 1e-7
    assert certificate.gap >= result.objective - certificate.lower_bound
    assert certificate.violation == pytest.approx(max(x.sum() - 1, x @ x - 4, 0), abs=1e-12)


@pytest.mark.parametrize("settings", [{}, {"max_iters": 2}, {"algorithm": "idfg", "tol": 1e-3}])
def test_feasible_meets_every_inequality(settings):
    result = solve(plant(), feasible=True, **settings)
    assert result.certificate.feasible and result.x.sum() <= 1 and result.x @ result.x <= 4
    assert -1e-7 <= result.objective - reference()[0] <= result.certificate.gap + 1e-7
    assert result.status is Status.OPTIMAL or "max_iters" in settings


def test_feasible_keeps_an_equality_to_tol():
    result = solve(plant(3.0), feasible=True)
    assert result.status is Status.OPTIMAL and result.x @ result.x <= 4
    assert result.x.sum() == pytest.approx(3, rel=1e-5)


def test_the_users_blocks_and_overlapping_costs_give_the_same_optimum():
    def square(x):
        return (x.sum() - 3) ** 2 / 2, np.full(x.size, x.sum() - 3)

    costs = [
        BlockCost(function=square, columns=c, convexity=0, smoothness=2) for c in ([0, 1], [1, -1])
    ]
    H = np.eye(3) + np.array([[1, 1, 0], [1, 2, 1], [0, 1, 1]])
    for blocks in (None, [[0], [1], [2]]):
        result = solve(Problem(H=np.ones(3), costs=costs), blocks=blocks)
        assert result.status is Status.OPTIMAL
        assert result.x == pytest.approx(np.linalg.solve(H, [3, 6, 3]), rel=1e-5)


@pytest.mark.parametrize("scale, offset", [(1e-8, 0), (1e8, 0), (1, 1e6), (1, -0.5)])
def test_units_offsets_and_an_optimum_at_zero_do_not_matter(scale, offset):
    def cost(x):
        return scale * (x[0] - 1) ** 2 / 2 + offset, scale * (x - 1)

    costs = BlockCost(function=cost, convexity=scale / 2, smoothness=3 * scale)
    result = solve(Problem(G=[[1]], row_upper=0, costs=costs), max_iters=2000)
    assert result.status is Status.OPTIMAL and result.x == pytest.approx([0], abs=1e-5)
    assert result.multipliers == pytest.approx([scale], rel=1e-4)


@pytest.mark.parametrize("algorithm", ["auto", "idfg"])
def test_a_conflict_is_proved(algorithm):
    result = solve(plant(total=5.0, radius=1.0), algorithm=algorithm)
    assert result.status is Status.INFEASIBLE and set(result.conflict) == {0, 1}


def test_a_conflict_of_linear_rows_is_found_without_a_box():
    costs = [BlockCost(function=ball, convexity=2, smoothness=2)]
    rows = {"G": [[1, 1], [2, 2]], "row_lower": [1, -np.inf], "row_upper": [np.inf, 1]}
    assert solve(Problem(costs=costs, **rows), max_iters=5000).status is Status.INFEASIBLE


def test_a_guarantee_covers_curved_rows():
    eps = 0.05
    promise = guarantee(plant(), eps, feasible=True)
    result = promise.run()
    assert promise.multiplier_bound >= reference()[2].sum() and promise.assumptions
    assert result.total_iterations == promise.outer_iterations > 0
    assert result.x.sum() < 1 and result.x @ result.x < 4
    assert result.objective - reference()[0] <= eps


def wrong_gradient(target, x):
    value, gradient = softplus_cost(target, x)
    return value, gradient + 1


@pytest.mark.parametrize(
    "fault, message",
    [
        ({"constants": {"convexity": 2, "smoothness": 3}}, "unit 1 has convexity=2"),
        ({"constants": {"convexity": 0.5, "smoothness": 0.9}}, "unit 1 has smoothness=0.9"),
        ({"lipschitz": 1}, "risk has lipschitz=1"),
        ({"limit": lambda x: (-x @ x, -2 * x)}, "risk must be convex"),
        ({"cost": wrong_gradient}, "values of unit 1 do not fit its gradient"),
        ({"cost": lambda target, x: (np.nan, x)}, "unit 1 returned the value nan"),
        ({"limit": lambda x: (0.0, x + np.inf)}, "risk returned .* free of NaN"),
        ({"cost": lambda target, x: 1.0}, "unit 1 must return a pair"),
        ({"cost": lambda target, x: (1.0, [1, 2, 3])}, "unit 1 must .* 2 entries"),
        ({"cost": lambda target, x: (None, x)}, "unit 1 must return a pair"),
        ({"constants": {"convexity": 0}}, r"strongly convex.*x\[2\]"),
        ({"constants": {"convexity": 2}}, "unit 1 has smoothness=1.25"),
        ({"lipschitz": np.nan}, "risk has lipschitz=nan"),
    ],
)
def test_a_fault_is_reported_with_its_name(fault, message):
    with pytest.raises(ModelError, match=message):
        solve(plant(**fault))


@pytest.mark.parametrize("columns", [[], [2], [0, 0], [0.5], [[0, 1]], "a"])
def test_bad_columns_are_refused(columns):
    cost = BlockCost(function=ball, columns=columns, convexity=2, smoothness=2)
    with pytest.raises(ModelError, match=r"columns of costs\[0\]"):
        Problem(q=[0, 0], costs=[cost])


def test_a_bare_function_is_refused():
    with pytest.raises(ModelError, match="BlockCost"):
        Problem(q=[0, 0], costs=[ball])


def test_an_exception_keeps_its_cause():
    with pytest.raises(ModelError, match="unit 1 raised ZeroDivisionError") as caught:
        solve(plant(cost=lambda target, x: 1 / 0))
    assert isinstance(caught.value.__cause__, ZeroDivisionError)


def test_a_function_stays_in_its_box_and_may_overwrite_its_argument():
    def careless(target, x):
        assert abs(x).max() <= 2
        answer = softplus_cost(target, x)
        x[:] = np.nan
        return answer

    assert np.array_equal(solve(plant(cost=careless)).x, solve(plant()).x)


def test_single_precision_is_not_taken_for_a_contradiction():
    def rough(target, x):
        return softplus_cost(np.float32(target), np.float32(x))

    assert solve(plant(cost=rough), tol=1e-4).objective == pytest.approx(reference()[0], rel=2e-4)


def test_ctrl_c_inside_a_function_carries_the_best_point():
    calls = iter(range(10**6))

    def impatient(target, x):
        if next(calls) == 30:
            raise KeyboardInterrupt
        return softplus_cost(target, x)

    with pytest.raises(Interrupted) as caught:
        solve(plant(cost=impatient))
    assert -np.inf < caught.value.result.certificate.lower_bound <= reference()[0]


def test_limits_log_and_callback_work_as_elsewhere(capsys):
    seen = []
    result = solve(plant(), verbose=True, callback=seen.append)
    assert [it.iteration for it in seen] == list(range(1, result.total_iterations + 1))
    assert "assuming" in capsys.readouterr().out
    assert solve(plant(), time_limit=0).status is Status.TIME_LIMIT
