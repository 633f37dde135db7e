"""Postsolve, auxiliary columns and the hosts' signs, where tidy models would hide a fault.

CVXPY writes its own rows with coefficients of one and no offsets, so these tests disguise them.
"""

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory
from scipy.sparse import diags_array

import dualdecomp_pyomo  # noqa: F401
from cvxpy_atoms import MIDDLE, quietly, total
from dualdecomp import DUALDECOMP
from dualdecomp.form import NO_CONES, Cone, Cones, Point
from dualdecomp.form.auxiliary import Auxiliary
from dualdecomp.presolve import epigraph_limits
from dualdecomp.presolve.pipeline import Presolved
from dualdecomp.runtime.arrays import canonical
from dualdecomp_cvxpy.solver import read_problem
from optimality import FINDERS, assert_optimal, solve_with_terms
from reference import make_form, objective, solve_with_clarabel


def disguised(cost, constraints=(), offset=0.0):
    """Scale the linear rows by both signs, and move the auxiliary columns by `offset`."""
    form, layout = quietly(read_problem, cp.Problem(cp.Minimize(cost), list(constraints)))
    factor = np.r_[np.resize([3, -0.25, -5], form.linear_rows), np.ones(form.cones.rows)]
    shift = offset * np.isin(np.arange(form.columns), form.defines)
    ends = [factor * (limit + form.G @ shift) for limit in (form.row_lower, form.row_upper)]
    return layout, form.changed(
        G=canonical(diags_array(factor) @ form.G),
        row_lower=np.minimum(*ends),
        row_upper=np.maximum(*ends),
        lower=form.lower + shift,
        upper=form.upper + shift,
        q=form.q - form.H @ shift,
        constant=form.constant - form.q @ shift + shift @ form.H @ shift / 2,
    )


def settle(cost, x, value, offset=0.0):
    layout, form = disguised(cost, offset=offset)
    (columns,), point = layout.columns_of(x), np.full(form.columns, 7.0)
    point[columns] = value
    holds = Auxiliary(form).settle(form, point := point.clip(form.lower, form.upper))
    return form, point, point[columns], holds


@pytest.mark.parametrize(
    "term",
    [
        lambda x: cp.abs(2 * x - MIDDLE),
        lambda x: cp.maximum(x, 3 * x - 2),
        lambda x: cp.huber(x - MIDDLE, 0.3),
        lambda x: cp.huber(x - MIDDLE, 2),
    ],
)
def test_kinks_in_scaled_rows_are_restored(term):
    x = cp.Variable(4)
    _, form = disguised(cp.sum(term(x)) + cp.sum_squares(x) - np.array([19, -19, 1, 3]) @ x)
    reduced = Presolved.start(form).apply(FINDERS)
    assert reduced.form.terms is not None
    assert_optimal(form, reduced.postsolve(solve_with_terms(reduced.form)))


def test_of_two_rising_pieces_the_one_that_meets_the_limit_gets_its_price():
    x = cp.Variable(2)
    height = cp.maximum(x, 3 * x - 2)
    _, form = disguised(cp.sum(height) + cp.sum_squares(x) - 20 * cp.sum(x), [height <= [0.5, 4]])
    reduced = Presolved.start(form).apply(FINDERS)
    assert reduced.form.upper == pytest.approx([0.5, 2])
    assert_optimal(form, reduced.postsolve(solve_with_terms(reduced.form)))


@pytest.mark.parametrize("limit", [lambda x: 1.5, lambda x: 1 + x[0] / 4])
def test_a_limit_that_was_folded_into_its_cone_gets_its_price(limit):
    x = cp.Variable(4)
    _, form = disguised(cp.sum_squares(x) - 6 * MIDDLE @ x, [cp.norm(x - 0.1) <= limit(x)])
    reduced = Presolved.start(form).apply([epigraph_limits.find])
    assert reduced.form.columns < form.columns
    assert_optimal(form, reduced.postsolve(solve_with_clarabel(reduced.form, 1e-12)[1]), 1e-4)


@pytest.mark.parametrize(
    "name", ["abs", "exp", "log", "log_of_min", "norm2", "power_exact_2.5", "rel_entr", "square"]
)
def test_auxiliary_columns_with_offsets_are_settled(name):
    x = cp.Variable(4, value=[0.7, 2.2, 0.1, 1.6])
    form, point, _, holds = settle(total(name, x), x, x.value, offset=0.4)
    assert holds and objective(form, point) == pytest.approx(total(name, x).value, abs=1e-11)


def test_the_domain_of_a_minimum_is_found_through_scaled_rows():
    x = cp.Variable(4)
    _, _, moved, holds = settle(-cp.log(cp.min(2 * x - MIDDLE)), x, [-3, 0, 2, -1])
    assert holds and (2 * moved > MIDDLE).all()
    assert moved == pytest.approx([0.5, 0.2, 2, 0.65], abs=1e-12)


def test_a_domain_beyond_the_box_leaves_the_point_in_the_box():
    x = cp.Variable(2, bounds=[-2, -1])
    _, _, moved, holds = settle(-cp.sum(cp.log(x)), x, [-2, -1.5])
    assert not holds and moved.tolist() == [-1, -1]


@pytest.mark.parametrize("atom", [cp.sqrt, cp.entr])
def test_the_edge_of_a_closed_domain_is_allowed(atom):
    x = cp.Variable(2)
    _, _, moved, holds = settle(-cp.sum(atom(x)), x, [0, 1])
    assert holds and moved.tolist() == [0, 1]


@pytest.mark.parametrize(("x", "holds"), [(-1.0, True), (1.0, False), (-np.inf, False)])
def test_defining_rows_that_conflict_or_overflow_are_reported(x, holds):
    # x ≤ t ≤ 0
    form = make_form([0, 1], G=[[1, -1], [0, 1]], row_upper=0, defines=np.ones(2, np.int32))
    assert Auxiliary(form).settle(form, np.array([x, 0.0])) == holds


def conic(kind, entries, constants, defines, linear_rows=0, **box):
    """The first rows say `entries @ x + constants ≥ 0`; each three after them lie in a cone."""
    G = -np.array(entries, float)
    count = (len(G) - linear_rows) // 3
    start = 3 * np.arange(count + 1, dtype=np.int32)
    cones = Cones(np.full(count, kind, NO_CONES.kind.dtype), start, np.zeros(count))
    form = make_form(np.zeros(G.shape[1]), G=G, row_upper=constants, **box)
    return form.changed(cones=cones, defines=np.array(defines, np.int32))


def attempt(form, *x):
    holds = Auxiliary(form).settle(form, point := np.array(x, float))
    return point.tolist(), holds


def test_every_cone_of_a_cycle_is_checked():
    # s ≥ ‖(t/2, 1)‖ and t ≥ ‖(s/2, 1)‖
    entries = [[1, 0], [0, 0.5], [0, 0], [0, 1], [0.5, 0], [0, 0]]
    form = conic(Cone.SECOND_ORDER, entries, [0, 0, 1] * 2, [0, 0, 0, 1, 1, 1])
    assert not attempt(form, 3, 1)[1] and not attempt(form, 1, 3)[1]
    assert attempt(form, 3, 3)[1]


def test_a_column_with_a_cone_and_a_row_must_meet_both():
    # t ≥ 5 and t ≥ ‖(x, 1)‖
    form = conic(Cone.SECOND_ORDER, [[0, 1], [0, 1], [1, 0], [0, 0]], [-5, 0, 0, 1], [1] * 4, 1)
    assert attempt(form, 2, 4) == ([2, 4], False)
    assert attempt(form, 2, 6) == ([2, 6], True)


def test_a_column_in_two_entries_of_its_cone_is_only_checked():
    # exp(t) ≤ t + x
    form = conic(Cone.EXPONENTIAL, [[0, 1], [0, 0], [1, 1]], [0, 1, 0], [1] * 3)
    assert attempt(form, 0.5, 0) == ([0.5, 0], False)
    assert attempt(form, 2, 0) == ([2, 0], True)


@pytest.mark.parametrize("x", [-1, 1])
def test_a_perspective_at_zero_is_finite_on_one_side_only(x):
    # y exp(x/y) ≤ t
    form = conic(Cone.EXPONENTIAL, np.eye(3), 0, [2] * 3, upper=[9, 0, 9])
    assert attempt(form, x, 0, 4)[1] == (x < 0)


def test_a_tower_outside_its_domain_keeps_its_columns():
    x = cp.Variable(2, bounds=[-2, -1])
    _, point, moved, holds = settle(-cp.pnorm(x, 0.4), x, [-1, -1])
    assert not holds and set(point) == {*moved, 7}


def test_one_infinite_term_does_not_spoil_the_others():
    x = cp.Variable(2)
    _, form = disguised(cp.sum(cp.inv_pos(x) + x))
    point = Point(np.array([0, 4.0]), np.zeros(0), np.zeros(2))
    restored = Presolved.start(form).apply(FINDERS).postsolve(point)
    assert np.isfinite(restored.x).all() and np.isclose(restored.x, 1 / 4).any()


@pytest.mark.parametrize("power", [-2, 0.3, 0.9, 3])
@pytest.mark.parametrize("price", [-1e300, -1e-300, 0, 1e-300, 1e300])
def test_a_power_has_finite_multipliers_at_any_price(power, price):
    x, sign = cp.Variable(2), -1 if 0 < power < 1 else 1
    _, form = disguised(sign * cp.sum(cp.power(x, power)), [cp.sum(x) == 1])
    point = Point(np.array([0, 1.0]), np.array([price], float), np.zeros(2))
    restored = Presolved.start(form).apply(FINDERS).postsolve(point)
    assert np.isfinite(restored.y).all() and np.isfinite(restored.x).all()


def test_a_hypograph_rises_to_its_least_limit():
    # t ≤ x and t ≤ 3
    form = make_form([0, -1], G=[[-1, 1], [0, 1]], row_upper=[0, 3], defines=np.ones(2, np.int32))
    assert attempt(form, 2, -9) == ([2, 2], True)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_every_way_to_read_pyomos_prices_gives_the_slope_of_the_optimum(sense):
    # With x ≥ a = 1 and y ≥ b = 2 the optimum is ±(a² + b²).
    model, sign = pyo.ConcreteModel(), int(sense)
    model.x, model.y = pyo.Var(), pyo.Var(bounds=(2, None))
    model.floor = pyo.Constraint(expr=model.x >= 1)
    model.cost = pyo.Objective(expr=sign * (model.x**2 + model.y**2), sense=sense)
    loader = SolverFactory("dualdecomp").solve(model).solution_loader
    assert loader.get_duals()[model.floor] == pytest.approx(2 * sign)
    assert loader.get_reduced_costs()[model.y] == pytest.approx(4 * sign)

    model.dual, model.rc = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    model.solutions.load_from(pyo.SolverFactory("dualdecomp").solve(model, load_solutions=False))
    assert (model.dual[model.floor], model.rc[model.y]) == pytest.approx((2 * sign, 4 * sign))


def test_cvxpys_duals_prove_a_conflict():
    x = cp.Variable(2)
    floor, cap = x >= 1, cp.sum(x) <= 1
    cp.Problem(cp.Minimize(cp.sum_squares(x)), [floor, cap]).solve(solver=DUALDECOMP)
    assert cap.dual_value > 0 and floor.dual_value == pytest.approx([cap.dual_value] * 2)
