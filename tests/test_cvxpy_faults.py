"""What we do about CVXPY's own faults. Each test fails without its workaround."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from cvxpy_atoms import BACKENDS, MIX, quietly
from dualdecomp import DUALDECOMP, ModelError, explain

LOPSIDED = np.array([[2.0, 2.0], [0.0, 3.0]])


def backend_of(problem, solver=DUALDECOMP, **keywords):
    reductions = quietly(problem.get_problem_data, solver, **keywords)[1].reductions
    return next(each.canon_backend for each in reductions if hasattr(each, "canon_backend"))


@pytest.mark.parametrize("limit", [3.0, cp.Parameter(value=3.0), cp.Parameter(value=2.0) ** 3])
def test_the_backend_is_the_linear_one_unless_the_user_names_another(limit, monkeypatch):
    def problem():
        x = cp.Variable(4000)
        return cp.Problem(cp.Minimize(cp.sum_squares(x)), [cp.sum(x) >= limit])

    assert backend_of(problem()) == backend_of(problem(), ignore_dpp=True) == "COO"
    assert backend_of(problem(), canon_backend="SCIPY") == "SCIPY"
    assert backend_of(problem(), cp.CLARABEL) != "COO"
    monkeypatch.setenv("CVXPY_DEFAULT_CANON_BACKEND", "SCIPY")
    assert backend_of(problem()) in (None, "SCIPY")


@pytest.mark.skipif("DIFFENGINE" not in BACKENDS, reason="it came with CVXPY 1.10")
def test_only_a_small_problem_without_parameters_gets_the_quick_backend():
    x = cp.Variable(3)
    costs = [cp.norm(x), cp.Parameter(value=1.0) * x[0], cp.norm1(np.ones((4000, 3)) @ x)]
    costs.append(cp.sum(cp.Variable((2, 2, 2))))
    found = [backend_of(cp.Problem(cp.Minimize(cost))) for cost in costs]
    assert found == ["DIFFENGINE", "COO", "COO", "COO"]


def test_a_bound_that_cvxpy_derives_wrongly_is_ignored():
    x = cp.Variable(4)
    cost = cp.Minimize(cp.sum(cp.abs(2 * (MIX @ x))) + cp.sum_squares(x - 9))
    ours = cp.Problem(cost).solve(solver=DUALDECOMP)
    assert ours == pytest.approx(cp.Problem(cost).solve(solver=cp.CLARABEL), rel=1e-5)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("kind", [np.array, sp.csc_array, lambda P: cp.Parameter((2, 2), value=P)])
def test_only_the_symmetric_part_of_a_quadratic_form_counts(backend, kind):
    x = cp.Variable(2)
    cost = cp.quad_form(x, cp.psd_wrap(kind(LOPSIDED))) - cp.sum(x)
    quietly(cp.Problem(cp.Minimize(cost)).solve, DUALDECOMP, canon_backend=backend)
    assert x.value == pytest.approx([0.2, 0.1], abs=1e-5)


def test_the_same_holds_in_a_constraint():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Maximize(cp.sum(x)), [cp.quad_form(x, LOPSIDED, True) <= 1])
    assert problem.solve(solver=DUALDECOMP) == pytest.approx(np.sqrt(0.6), rel=1e-5)


@pytest.mark.parametrize("p", [4 / 3, 1.6])
def test_a_fractional_power_keeps_its_argument_from_going_negative(p):
    x, slope = cp.Variable(2), np.array([1.0, -1.0])
    problem = cp.Problem(cp.Minimize(cp.sum(cp.power(x, p)) + slope @ x))
    problem.solve(solver=DUALDECOMP)
    best = p ** (1 / (1 - p))
    assert x.value == pytest.approx([0, best], abs=1e-4)
    assert problem.value == pytest.approx(best**p - best, abs=1e-6)


def test_other_solvers_get_the_powers_that_cvxpy_writes():
    problem = cp.Problem(cp.Minimize(cp.power(cp.Variable(), 4 / 3)))
    assert problem.get_problem_data(cp.CLARABEL)[0]["dims"].soc == [3, 3]


def test_a_power_cone_follows_its_exponent():
    x, alpha = cp.Variable(3), cp.Parameter(value=0.5)
    problem = cp.Problem(
        cp.Maximize(x[2]), [cp.PowCone3D(x[0], x[1], x[2], alpha), x[:2] == [2, 8]]
    )
    for alpha.value in (0.3, 0.7):
        assert problem.solve(solver=DUALDECOMP) == pytest.approx(8 / 4**alpha.value, rel=1e-5)


@pytest.mark.parametrize("backend", [None, *BACKENDS])
def test_a_nan_is_named_under_any_backend(backend):
    x = cp.Variable(3, name="power", nonneg=True)
    problem = cp.Problem(cp.Minimize(np.array([1, np.nan, 1]) @ x))
    with pytest.raises(ModelError, match=r"power\[1\]"):
        quietly(problem.solve, solver=DUALDECOMP, canon_backend=backend)
    problem = cp.Problem(cp.Minimize(0), [np.array([1, 1, np.nan]) @ x <= 1])
    with pytest.raises(ModelError, match=r"coefficient of power\[2\]"):
        quietly(problem.solve, solver=DUALDECOMP, canon_backend=backend)


def test_an_unpickled_problem_keeps_the_users_names():
    x = cp.Variable(3)
    rows = [(cp.norm1(x) <= 1).set_label("ball"), (cp.sum(x) >= 2).set_label("floor")]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), rows)
    problem.solve(solver=DUALDECOMP)
    copy = pickle.loads(pickle.dumps(problem))
    copy.solve(solver=DUALDECOMP)
    assert "ball" in str(explain(copy)) and str(explain(copy)) == str(explain(problem))


@pytest.mark.parametrize("keywords", [{"gp": True}, {"use_quad_obj": False}, {"ignore_dpp": True}])
def test_explain_compiles_as_the_last_solve_did(keywords):
    x = cp.Variable(2, pos=True)
    goal = cp.Maximize(x[0] * x[1]) if "gp" in keywords else cp.Minimize(cp.sum_squares(x - 3))
    problem = cp.Problem(goal, [cp.sum(x) <= 2, (x[0] >= 3).set_label("floor")])
    assert "Infeasible" not in str(explain(problem))
    problem.solve(solver=DUALDECOMP, **keywords)
    assert "Infeasible" in str(explain(problem)) and "floor" in str(explain(problem))
