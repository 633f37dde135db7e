"""A change of units, or an entry that is next to nothing, does not change the outcome."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog, nnls

import dualdecomp
from dualdecomp import DUALDECOMP

W = np.array([1.0, 4.0, 9.0])

#: For a unit u: the objective, the constraints and the optimal x.
MODELS = {
    "exp": lambda x, u: (cp.sum(cp.exp(x)) - u * W @ x, [], np.log(u * W)),
    "log": lambda x, u: (cp.sum(x) - u * W @ cp.log(x), [], u * W),
    "inverse": lambda x, u: (u**2 * W @ cp.inv_pos(x) + cp.sum(x), [], u * W**0.5),
    "inverse, row": lambda x, u: (W @ cp.inv_pos(x), [cp.sum(x) <= 6 * u], u * W**0.5),
    "power": lambda x, u: (cp.sum(cp.power(x, 4)), [cp.sum(x) >= 3 * u], np.full(3, u)),
    "root": lambda x, u: (cp.sum(x) - 2 * u**0.5 * W @ cp.sqrt(x), [], u * W**2),
    "ball": lambda x, u: (-W @ x, [cp.sum(cp.square(x)) <= 98 * u**2], u * W),
    "sum of squares": lambda x, u: (-W @ x, [cp.sum_squares(x) <= 98 * u**2], u * W),
    "norm": lambda x, u: (-W @ x, [cp.norm(x) <= 98**0.5 * u], u * W),
    "mean": lambda x, u: (-cp.geo_mean(x), [W @ x <= 3 * u], u / W),
}


@pytest.mark.filterwarnings("ignore:.*approximated")
@pytest.mark.parametrize("name", MODELS)
@settings(max_examples=8, derandomize=True, deadline=None)
@given(exponent=st.floats(-5, 6))
def test_a_change_of_units_keeps_the_optimum(name, exponent):
    x = cp.Variable(3)
    cost, constraints, best = MODELS[name](x, 10**exponent)
    problem = cp.Problem(cp.Minimize(cost), constraints)
    problem.solve(solver=DUALDECOMP)
    assert problem.status == "optimal"
    assert x.value == pytest.approx(best, rel=2e-3, abs=1e-4 * (name == "exp"))


@pytest.mark.parametrize("width", [1.0, 2.0, 4.0])
def test_the_tails_of_peaks_do_not_spoil_a_fit(width):
    shapes = np.exp(-(((np.arange(70)[:, None] - np.arange(3, 70, 7)) / width) ** 2))
    seen = shapes[:, ::2].sum(axis=1) + np.random.default_rng(0).normal(0, 0.05, 70)
    height = cp.Variable(10, nonneg=True)
    cp.Problem(cp.Minimize(cp.norm(shapes @ height - seen))).solve(solver=DUALDECOMP)
    assert height.value == pytest.approx(nnls(shapes, seen)[0], abs=1e-4)


@pytest.mark.parametrize("rate", [0.7, 0.1, 1e-3])
def test_rows_and_whole_columns_may_fade_away(rate):
    effect = rate ** abs(np.arange(10)[:, None] - np.arange(-20, 30)).astype(float)
    cost = np.linspace(1, 2, 50)
    result = dualdecomp.solve(dualdecomp.Problem(q=cost, G=effect, row_lower=1, lower=0))
    assert result.status == "optimal"
    assert result.objective == pytest.approx(linprog(cost, -effect, -np.ones(10)).fun, rel=1e-6)


def test_a_point_does_not_drift_along_a_free_loop():
    """Any flow around the three lines is optimal, and presolve cannot see that."""
    rng = np.random.default_rng(0)
    flow, made = cp.Variable((3, 40), nonneg=True), cp.Variable((3, 40), bounds=[0, 3])
    balance = made + flow[[2, 0, 1]] - flow == rng.uniform(0, 2, (3, 40))
    problem = cp.Problem(cp.Minimize(cp.sum(cp.multiply(rng.random((3, 40)), made))), [balance])
    optimum = problem.solve(solver="HIGHS")
    assert problem.solve(solver=DUALDECOMP) == pytest.approx(optimum, rel=1e-6)
    assert flow.value.max() < 300


def test_squares_under_a_limit_keep_their_multipliers():
    x, y, z = cp.Variable(4), cp.Variable(4), cp.Variable(2)
    limits = [2 * cp.square(x - 1) + cp.square(y + x) <= [1, 4, 9, 1e3], cp.sum_squares(3 * z) <= 5]
    cost = cp.sum_squares(x - 6) - W[:2] @ z + cp.sum_squares(y - 2)
    problem = cp.Problem(cp.Minimize(cost), limits)
    problem.solve(solver="CLARABEL")
    expected = [limit.dual_value for limit in limits]
    problem.solve(solver=DUALDECOMP)
    assert problem.solver_stats.extra_stats.structure.presolve["squares joined into balls"] == 9
    for limit, multiplier in zip(limits, expected, strict=True):
        assert limit.dual_value == pytest.approx(multiplier, rel=1e-3, abs=1e-5)


def test_a_method_that_is_given_up_is_reported(monkeypatch, capsys):
    from dualdecomp.methods.dual.method import DualAscent

    def fail(self, steps, target):
        self.error, self.stalled = np.nan, True
        return 1

    monkeypatch.setattr(DualAscent, "advance", fail)
    problem = dualdecomp.Problem(H=1, q=-W, G=np.ones((1, 3)), row_upper=2)
    result = dualdecomp.solve(problem, verbose=True)
    assert result.x == pytest.approx(W - 4, abs=1e-6)
    for text in capsys.readouterr().out, str(dualdecomp.explain(problem, result)):
        assert "given up, since their values were not finite" in " ".join(text.split())
