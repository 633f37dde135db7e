"""Reduce, solve the reduced form by Clarabel, restore, and check the original's conditions."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cvxpy_atoms import ATOMS, MIDDLE, MIX, quietly, total
from dualdecomp.form import Point
from dualdecomp.presolve.pipeline import Presolved
from dualdecomp_cvxpy.solver import read_problem
from optimality import FINDERS, assert_optimal, cost_of, solve_with_terms, worst_cone_miss
from reference import objective

#: What is left without a cone or a row of its own.
RECOVERED = [
    *("abs", "entr", "entr_mixed", "exp", "huber", "inv_pos", "kl_div", "log", "log1p"),
    *("log_mixed", "logistic", "logistic_mixed", "maximum", "minimum", "norm1", "pos", "power_0.3"),
    *("power_1.5", "power_3", "power_5_mixed", "power_-2", "power_exact_0.7", "power_exact_2.5"),
    *("power_exact_-0.5", "sqrt", "sqrt_shifted"),
]


def presolved(problem):
    form, _ = quietly(read_problem, problem)
    return form, Presolved.start(form).apply(FINDERS)


def model(name, seed, bounded):
    rng = np.random.default_rng(seed)
    x = cp.Variable(4, bounds=[0.05, 4] if bounded else None)
    cost = rng.uniform(0.2, 3) * total(name, x) + 0.3 * cp.sum_squares(x) + rng.normal(0, 2, 4) @ x
    return cp.Problem(cp.Minimize(cost), [rng.uniform(0.5, 1, 4) @ x <= 3, x[0] <= 0.9])


@pytest.mark.parametrize("name", RECOVERED)
@settings(max_examples=4)
@given(seed=st.integers(0, 10**6), bounded=st.booleans())
def test_the_restored_point_is_optimal(name, seed, bounded):
    form, reduced = presolved(model(name, seed, bounded))
    assert not reduced.form.cones.rows
    assert reduced.form.rows == 1 + 3 * name.endswith("mixed")
    assert_optimal(form, reduced.postsolve(solve_with_terms(reduced.form)))


@pytest.mark.parametrize("name", ATOMS)
def test_any_point_is_restored_with_its_cost_and_with_valid_multipliers(name):
    form, reduced = presolved(model(name, 1, bounded=False))
    small, rng = reduced.form, np.random.default_rng(2)
    for spread in (0.0, 1.0, 1e4):
        x = (spread * rng.normal(size=small.columns)).clip(small.lower, small.upper)
        y = np.r_[spread * rng.normal(size=small.linear_rows), np.zeros(small.cones.rows)]
        point = reduced.postsolve(Point(x, y, np.zeros(x.size)))
        assert all(np.isfinite(part).all() for part in point)
        assert worst_cone_miss(form, point.y, dual=True) <= 1e-9
    inside = rng.uniform(0.1, 0.8, small.columns) * np.where(small.upper > 0, 1, -1)
    inside = inside.clip(small.lower, small.upper)
    restored = reduced.postsolve(Point(inside, y, np.zeros(x.size)))
    assert objective(form, restored.x) == pytest.approx(cost_of(small, cp.Constant(inside)).value)


@pytest.mark.parametrize(
    "cost",
    [
        lambda x: cp.sum(cp.exp(x) - cp.log(x) - cp.entr(2 - x)),
        lambda x: cp.sum(cp.abs(x - 1) + cp.pos(x - 0.5) + cp.exp(-x)),
        lambda x: cp.sum(cp.power(x, 1.5)) + np.array([3, -1, 2, -2]) @ x,
        lambda x: cp.sum(cp.power(0.7 - 3 * x, 3)) - 5 * cp.sum(x),
        lambda x: cp.sum(cp.power(cp.pos(x - 0.2), 4)) - cp.sum(x),
        lambda x: cp.sum(cp.huber(3 * x - MIDDLE, 0.2) + cp.huber(x + 1)),
    ],
    ids=["three terms", "two kinks", "at the edge", "reversed", "nested", "two hubers"],
)
def test_terms_that_share_a_column_or_end_on_an_edge(cost):
    x = cp.Variable(4)
    form, reduced = presolved(cp.Problem(cp.Minimize(cost(x)), [cp.sum(x) <= 3]))
    assert reduced.form.terms is not None
    assert_optimal(form, reduced.postsolve(solve_with_terms(reduced.form)))


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[(name, 0.6) for name in ("entr", "exp", "log", "inv_pos", "power_0.3", "power_3")],
        *[(name, 0.0) for name in ("entr", "log1p", "power_1.5", "power_3", "sqrt")],
    ],
)
def test_the_term_of_a_fixed_variable_becomes_a_constant(name, value):
    x = cp.Variable(4)
    problem = cp.Problem(cp.Minimize(total(name, x)), [x[:2] == value, cp.sum(x) == 2])
    form, reduced = presolved(problem)
    assert (reduced.form.columns, reduced.form.cones.rows) == (2, 0)
    point = solve_with_terms(reduced.form)
    restored = reduced.postsolve(point)
    assert_optimal(form, restored)
    assert objective(form, restored.x) == pytest.approx(
        cost_of(reduced.form, cp.Constant(point.x)).value
    )


def test_a_square_stated_as_a_cone_becomes_curvature():
    x, t = cp.Variable(4), cp.Variable(7)
    squares = cp.square(cp.hstack([2 * x - MIDDLE, MIX @ x + 1]))
    cone = cp.SOC(t + 1, cp.vstack([t - 1, 2 * squares.args[0]]))
    form, reduced = presolved(cp.Problem(cp.Minimize(3 * cp.sum(t)), [cone]))
    assert reduced.form.terms is None and not reduced.form.cones.rows
    assert_optimal(form, reduced.postsolve(solve_with_terms(reduced.form)))


def test_a_limit_on_a_kink_narrows_its_variable_and_keeps_its_price():
    x = cp.Variable(4)
    size = cp.abs(2 * x - 1)
    cost = cp.sum(size) + cp.sum_squares(x) - np.array([9, -9, 1, 3]) @ x
    form, reduced = presolved(cp.Problem(cp.Minimize(cost), [size <= 0.5, cp.sum(x) <= 9]))
    assert (reduced.form.lower.tolist(), reduced.form.upper.tolist()) == ([0.25] * 4, [0.75] * 4)
    assert_optimal(form, reduced.postsolve(solve_with_terms(reduced.form)))


@pytest.mark.parametrize("atom", [cp.exp, cp.inv_pos, cp.logistic])
def test_an_epigraph_that_a_constraint_also_uses_stays(atom):
    x = cp.Variable(2)
    for limit in (atom(x) <= 2, cp.sum(atom(x)) <= 2):
        _, reduced = presolved(cp.Problem(cp.Minimize(cp.sum(atom(x))), [limit, cp.sum(x) == 1]))
        assert reduced.form.terms is None


@pytest.mark.parametrize("name", ["log", "power_3", "logistic_mixed", "abs", "huber"])
def test_new_vectors_reuse_the_reduction_unless_the_term_is_gone(name):
    x, weight, shift = cp.Variable(4), cp.Parameter(nonneg=True, value=1), cp.Parameter(value=0.5)
    weighted = [] if name == "huber" else [weight * total(name, x)]  # its weight is part of H
    for cost in (total(name, x + shift), *weighted):
        weight.value, shift.value = 1, 0.5
        problem = cp.Problem(cp.Minimize(cost + cp.sum_squares(x)), [cp.sum(x) == 2])
        _, first = presolved(problem)
        weight.value, shift.value = 2.5, 0.3
        form, _ = read_problem(problem)
        second = first.renewed(form)
        assert second.form.G is first.form.G and second.form.H is first.form.H
        assert_optimal(form, second.postsolve(solve_with_terms(second.form)))
        if cost.parameters()[0] is weight:
            weight.value = 0
            assert first.renewed(read_problem(problem)[0]) is None
