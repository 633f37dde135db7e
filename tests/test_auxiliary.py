import pickle

import cvxpy as cp
import numpy as np
import pytest

from cvxpy_atoms import ATOMS, INEXACT, MIX, quietly, total
from dualdecomp.form.auxiliary import Auxiliary
from dualdecomp_cvxpy.solver import read_problem
from reference import make_form, objective, solve_with_clarabel


def settled(problem, variable, value, seed=0):
    """Settle a point with `value` for the variable and noise in all other columns."""
    form, layout = quietly(read_problem, problem)
    (columns,) = layout.columns_of(variable)
    x = np.random.default_rng(seed).normal(size=form.columns).clip(form.lower, form.upper)
    x[columns] = value
    holds = Auxiliary(form).settle(form, x)
    variable.value = x[columns]
    return form, x, holds


@pytest.mark.parametrize("name", ATOMS)
@pytest.mark.parametrize("bounds", [None, [0.01, 5]])
def test_the_form_has_the_users_objective_and_violation(name, bounds):
    x, value = cp.Variable(4, bounds=bounds), np.array([0.7, 2.2, 0.1, 1.6])
    form, point, holds = settled(cp.Problem(cp.Minimize(total(name, x))), x, value)
    found, truth = [objective(form, point)], total(name, x).value
    form, point, also_holds = settled(cp.Problem(cp.Minimize(0), [total(name, x) <= -50]), x, value)
    found.append((form.G @ point - form.row_upper)[form.defines < 0].max() - 50)
    assert holds and also_holds
    assert np.array_equal(x.value, value)
    assert min(found) >= truth - 1e-11
    if name not in INEXACT:
        assert found == pytest.approx([truth, truth], abs=1e-11)


@pytest.mark.parametrize("name", sorted(INEXACT))
def test_a_bound_from_inner_columns_is_tight_at_the_optimum(name):
    x = cp.Variable(4)
    problem = cp.Problem(cp.Minimize(total(name, x) + cp.sum_squares(x - np.arange(4))))
    form, _ = read_problem(problem)
    point = np.array(solve_with_clarabel(form)[1].x)
    Auxiliary(form).settle(form, point)
    assert objective(form, point) == pytest.approx(problem.solve(solver=cp.CLARABEL), abs=1e-6)


@pytest.mark.parametrize(
    "name",
    [
        *("entr", "geo_mean", "geo_mean_of_three", "harmonic_mean", "inv_pos", "kl_div", "log"),
        *(
            "log1p",
            "log_of_min",
            "pnorm_concave",
            "power_0.3",
            "power_1.5",
            "power_3",
            "power_-2",
            "rel_entr",
        ),
        *("power_exact_0.7", "power_exact_-0.5", "quad_over_lin", "sqrt", "sqrt_shifted"),
    ],
)
def test_a_variable_is_moved_into_the_domain_of_its_own_term(name):
    x = cp.Variable(4)
    form, point, holds = settled(cp.Problem(cp.Minimize(total(name, x))), x, [-3, 0, 2, -0.5])
    assert holds
    assert np.isfinite(total(name, x).value)
    assert x.value[2] == 2
    if name not in ("log1p", "sqrt_shifted"):  # at a shifted edge, rounding decides the value
        assert objective(form, point) == pytest.approx(total(name, x).value, rel=1e-9, abs=1e-9)


@pytest.mark.parametrize("atom", [cp.log, cp.sqrt, cp.entr, lambda u: -cp.power(u, 1.5)])
def test_a_point_just_outside_the_domain_of_a_mixed_term_moves_just_inside(atom):
    x, edge = cp.Variable(4), np.linalg.pinv(MIX) @ [-1e-9, 2, -1e-13]
    problem = cp.Problem(cp.Maximize(cp.sum(atom(MIX @ x))))
    form, point, holds = settled(problem, x, edge)
    assert holds
    assert x.value == pytest.approx(edge, abs=1e-8)
    assert -objective(form, point) == pytest.approx(problem.objective.value, rel=1e-4)


@pytest.mark.parametrize("atom", [cp.log, cp.sqrt, lambda u: cp.power(u, 0.3)])
def test_a_domain_that_is_out_of_reach_is_reported(atom):
    x = cp.Variable(4, nonpos=True)
    _, point, holds = settled(cp.Problem(cp.Maximize(cp.sum(atom(MIX @ x - 1)))), x, -np.ones(4))
    assert not holds
    assert np.isfinite(point).all()


@pytest.mark.parametrize("term", [cp.logistic, cp.log_sum_exp, lambda u: cp.pnorm(u, 3)])
@pytest.mark.parametrize("value", [[1e9, -1e9, 800, 0], [0, 0, 0, 0]])
def test_extreme_arguments_neither_overflow_nor_divide_by_zero(term, value):
    x = cp.Variable(4)
    form, point, holds = settled(cp.Problem(cp.Minimize(cp.sum(term(x)))), x, value)
    assert holds
    assert objective(form, point) == pytest.approx(cp.sum(term(x)).value, rel=1e-12)


def test_a_slack_that_the_user_wrote_is_left_alone():
    x, t = cp.Variable(), cp.Variable()
    form, _ = read_problem(cp.Problem(cp.Minimize(t), [t >= x, t >= -x]))
    assert form.defines is None


def test_rows_that_define_each_other_are_only_checked():
    defines = np.array([0, 1], np.int32)
    form = make_form([1, 1], G=[[-1, 0.5], [0.5, -1]], row_upper=[-1, -1], defines=defines)
    for value, expected in ((3.0, True), (1.0, False)):
        holds = Auxiliary(form).settle(form, x := np.full(2, value))
        assert (x.tolist(), holds) == ([value, value], expected)


def test_it_survives_pickling_after_use():
    form, _ = read_problem(cp.Problem(cp.Minimize(total("power_3", cp.Variable(4)))))
    auxiliary, x = Auxiliary(form), np.full(form.columns, 2.0)
    auxiliary.settle(form, first := x.copy())
    pickle.loads(pickle.dumps(auxiliary)).settle(form, x)
    assert np.array_equal(x, first)
