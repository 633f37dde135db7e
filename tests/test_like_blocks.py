"""Blocks of one pattern, with linking rows and variables: how they are found and solved."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import dualdecomp
from benchmarks.kinds import MODELS
from dualdecomp import DUALDECOMP
from dualdecomp.form.labels import ListedLabels
from dualdecomp.options import Options
from dualdecomp.solver import Memory, solve_form
from dualdecomp.solver.plan import Plan
from dualdecomp_cvxpy.explaining import read
from dualdecomp_models import crop_plan, reservoirs


def solve(problem, **options):
    problem.solve(solver=DUALDECOMP, **options)
    return problem.solver_stats.extra_stats


def system_of(problem):
    return Plan(read(problem).form, ListedLabels(), None).ipm._system


@pytest.mark.parametrize("name", MODELS)
def test_each_kind_is_solved_in_lanes_with_a_bound(name):
    problem = MODELS[name](0.05, 1)
    optimum = problem.solve(solver="CLARABEL", canon_backend="COO")
    result = solve(problem)
    assert problem.value == pytest.approx(optimum, rel=2e-6)
    assert result.certificate.gap <= 1e-5 * abs(optimum)
    assert system_of(problem).blocks_in_lanes


def test_the_first_stage_is_found_and_named():
    problem = crop_plan.build(200)
    structure = solve(problem).structure
    assert (structure.blocks, structure.linking_variables.size) == (200, 20)
    assert (structure.column_block[structure.linking_variables] == -1).all()
    explanation = dualdecomp.explain(problem)
    assert "area: 20 linking variables" in str(explanation)
    assert "linking" in explanation.plot().axes[1].get_xlabel()


def test_shuffled_arrays_split_as_the_model_does():
    form, rng = read(MODELS["staffing"](0.05, 0)).form, np.random.default_rng(0)
    columns, rows = rng.permutation(form.columns), rng.permutation(form.rows)
    vectors = {name: getattr(form, name)[columns] for name in ("q", "lower", "upper")}
    vectors |= {name: getattr(form, name)[rows] for name in ("row_lower", "row_upper")}
    found = dualdecomp.solve(dualdecomp.Problem(G=form.G[rows][:, columns], **vectors))
    plain = solve_form(form, Options())
    assert found.objective + form.constant == pytest.approx(plain.objective, rel=1e-6)
    assert (found.structure.blocks, found.structure.coupling_rows.size) == (35, 1)
    linking = sorted(columns[found.structure.linking_variables])
    assert linking == sorted(plain.structure.linking_variables)
    assert len(linking) == 12


def test_a_variable_that_the_given_blocks_leave_out_and_share_is_linking():
    order, sold = cp.Variable(), cp.Variable((3, 2), bounds=[0, [[1, 1], [2, 2], [3, 3]]])
    problem = cp.Problem(cp.Maximize(cp.sum(sold) - 1.5 * order), [cp.sum(sold, axis=1) <= order])
    structure = solve(problem, blocks=[sold[k] for k in range(3)]).structure
    assert (structure.blocks, structure.linking_variables.size) == (3, 1)
    assert order.value == pytest.approx(4, abs=1e-5)


def test_blocks_that_presolve_made_unlike_and_odd_ones_are_solved_together():
    rng = np.random.default_rng(0)
    size = cp.Variable(2, nonneg=True)
    cost, rules = 30 * cp.sum(size), []
    for days, hours in (30, 12), (1, 700), (3, 5):
        output, bought = (cp.Variable((days, hours), nonneg=True) for _ in range(2))
        sun = rng.uniform(-0.3, 1, (days, hours)).clip(0)
        flow = output + bought - rng.uniform(1, 2, (days, hours))
        rules += [output <= size[0] * sun, cp.abs(cp.cumsum(flow, axis=1)) <= size[1]]
        cost += cp.sum(cp.multiply(rng.uniform(0.5, 1.5, bought.shape), bought))
    problem = cp.Problem(cp.Minimize(cost), rules)
    optimum = problem.solve(solver="HIGHS", canon_backend="COO")
    assert solve(problem).objective == pytest.approx(optimum, rel=1e-6)


def test_the_thread_count_changes_no_bit():
    form = read(reservoirs.build(500)).form
    one, two, five = (solve_form(form, Options(threads=threads)) for threads in (1, 2, 5))
    assert (one.x == two.x).all()
    assert (one.multipliers == five.multipliers).all()


@pytest.mark.parametrize("name", ["storage", "scenarios", "drones", "advertising"])
def test_a_warm_start_saves_steps(name):
    form, memory = read(MODELS[name](0.1, 0)).form, Memory()
    solve_form(form, Options(), memory=memory)
    form = form.changed(q=form.q * np.random.default_rng(0).normal(1, 0.01, form.columns))
    warm, cold = solve_form(form, Options(), memory=memory), solve_form(form, Options())
    assert warm.objective == pytest.approx(cold.objective, rel=1e-6)
    assert warm.total_iterations < cold.total_iterations


def test_a_time_limit_ends_the_ordering(monkeypatch):
    from dualdecomp.linalg.ldl import minimum_degree
    from dualdecomp.runtime.clock import Clock

    def heed_late():
        monkeypatch.setattr(Clock, "left", -1.0)
        heed()

    heed = minimum_degree.heed_limit
    monkeypatch.setattr(minimum_degree, "heed_limit", heed_late)
    G = sp.random_array((60, 120), density=0.1, rng=0)
    limits = {"row_lower": G @ np.ones(120), "row_upper": G @ np.ones(120)}
    problem = dualdecomp.Problem(q=np.ones(120), G=G, lower=0, upper=2, **limits)
    result = dualdecomp.solve(problem, time_limit=100)
    assert (result.status, result.iterations.get("newton", 0)) == ("time_limit", 0)


@pytest.mark.parametrize("tie", ["chain", "star", "ring"])
def test_copies_of_a_decision_become_one_and_keep_their_multipliers(tie):
    rng, count = np.random.default_rng(0), 40
    top = rng.uniform(2, 9, (count, 3)) * [1, 0.3, 1]
    order, sold = cp.Variable((count, 3), bounds=[0, top]), cp.Variable((count, 3), nonneg=True)
    other = {"chain": order[:-1], "star": order[[0] * (count - 1)], "ring": order[:-1]}[tie]
    rules = [2 * order[1:] == 2 * other, sold <= order, sold <= rng.uniform(1, 2, top.shape)]
    rules += [order[0] == order[-1]] * (tie == "ring")
    problem = cp.Problem(cp.Minimize(cp.sum(order - 3 * sold) + cp.sum_squares(order) / 50), rules)
    optimum = problem.solve(solver="CLARABEL")
    result = solve(problem)
    assert result.structure.presolve["copies merged"] == 3 * (count - 1)
    assert result.objective == pytest.approx(optimum, rel=1e-6)
    assert result.certificate.gap < 1e-6 * abs(optimum)  # it rests on the ties' multipliers
    assert result.given_up == ()


@pytest.mark.parametrize("tie", ["chain", "common"])
def test_a_scenario_stays_one_block_when_its_copies_are_merged(tie):
    rng, count = np.random.default_rng(0), 100
    sown, sold, bought = (cp.Variable((count, 3), nonneg=True) for _ in range(3))
    crop = cp.multiply(rng.uniform(2, 3, sown.shape), sown)
    rules = [cp.sum(sown, axis=1) <= 10, sold <= crop, crop + bought - sold >= 5]
    rules += [sown[1:] == sown[:-1] if tie == "chain" else sown == cp.Variable((1, 3))]
    problem = cp.Problem(cp.Minimize(cp.sum(sown + 4 * bought - sold @ np.diag([1, 2, 3]))), rules)
    optimum = problem.solve(solver="CLARABEL")
    result = solve(problem)
    assert result.objective == pytest.approx(optimum, rel=1e-6)
    assert (result.structure.blocks, result.structure.linking_variables.size) == (count, 3)
    assert "1 coupling row, over linking variables alone" in str(dualdecomp.explain(problem))


@pytest.mark.parametrize(
    ("cost", "row", "optimum"),
    [
        (lambda x: 0.1 * x[0] + 0.2 * x[1] - 0.3 * x[2], lambda x: [], 0),
        (lambda x: cp.sum_squares(x - 3) + 1, lambda x: [x[0] == cp.sum(x) / 40], 1),
        (lambda x: cp.sum_squares(x), lambda x: [x[0] == cp.sum(x) / 40 + 1], np.inf),
        (lambda x: cp.quad_form(x, cp.psd_wrap(np.eye(40) - 1 / 40)) + x[0], lambda x: [], -np.inf),
    ],
)
def test_what_cancels_among_copies_leaves_nothing(cost, row, optimum):
    x = cp.Variable(40)
    problem = cp.Problem(cp.Minimize(cost(x)), [x[1:] == x[:-1], *row(x)])
    assert problem.solve(solver=DUALDECOMP) == pytest.approx(optimum, abs=1e-6)
    assert problem.status in ("optimal", "infeasible", "unbounded")


def test_a_point_far_along_a_flat_ray_is_not_optimal():
    from dualdecomp.certificate.certifier import Certifier

    cost = (t := np.random.default_rng(2).normal(size=40)) - t.mean()
    G = np.diff(np.eye(40), axis=0)
    form = dualdecomp.Problem(q=cost, G=G, row_lower=0, row_upper=0)._form
    for level, passes in (1.0, True), (-1e28, False), (1e28, False):
        point = form.origin()._replace(x=np.full(40, level), y=cost.cumsum()[:-1])
        assert (Certifier(form, np.zeros(40)).assess(point).error < 1e-6) == passes


def recourse(count, order, seed=1):
    rng, extra = np.random.default_rng(seed), cp.Variable((count, 24), nonneg=True)
    cost = cp.sum(cp.multiply(rng.uniform(0.2, 0.8, extra.shape), extra))
    supply = extra + 0.1 * extra[:, np.roll(np.arange(24), 1)] + order @ rng.random((4, 24))
    return extra, cost, (supply >= rng.uniform(1, 9, extra.shape)).set_label("demand")


def test_copies_in_different_given_blocks_are_a_linking_variable():
    order = cp.Variable((60, 4), nonneg=True)
    extra, cost, demand = recourse(60, order)
    rules = [demand, (order[1:] == order[:-1]).set_label("tie")]
    problem = cp.Problem(cp.Minimize(cost + 3 * cp.sum(order)), rules)
    problem.solve(solver=DUALDECOMP, blocks=[*map(list, zip(order, extra, strict=True))])
    found = problem.solver_stats.extra_stats.structure
    assert (found.blocks, found.linking_variables.size, found.coupling_rows.size) == (60, 4, 0)
    advice = str(dualdecomp.explain(problem)).partition("Last solve")[2]
    assert "demand" in advice
    assert "tie" not in advice


def test_explain_shows_the_blocks_that_were_given():
    extra, cost, demand = recourse(60, order := cp.Variable((1, 4), nonneg=True))
    problem = cp.Problem(cp.Minimize(cost + 180 * cp.sum(order)), [demand])
    assert dualdecomp.explain(problem).structure.blocks == 60
    solve(problem, blocks=[extra[k : k + 3] for k in range(0, 60, 3)])
    assert "20 blocks of 72 variables" in str(dualdecomp.explain(problem))


def test_a_dense_matrix_is_not_taken_for_blocks_with_a_wide_border():
    rng, x = np.random.default_rng(0), cp.Variable(250, bounds=[-1, 1])
    problem = cp.Problem(cp.Minimize(rng.normal(size=250) @ x), [rng.random((500, 250)) @ x <= 1])
    assert not system_of(problem).blocks_in_lanes


def test_a_long_column_does_not_spoil_the_start_among_cones():
    order = cp.Variable((1, 4), nonneg=True)
    extra, cost, demand = recourse(211, order)
    cost += 633 * cp.sum(order) + cp.sum(cp.norm(extra, axis=1))
    problem = cp.Problem(cp.Minimize(cost), [demand])
    optimum, steps = problem.solve(solver="CLARABEL"), problem.solver_stats.num_iters
    result = solve(problem)
    assert result.objective == pytest.approx(optimum, rel=1e-6)
    assert result.total_iterations < 2.5 * steps


def test_a_norm_over_all_blocks_leaves_them_in_lanes():
    rng, power = np.random.default_rng(0), cp.Variable((100, 12), bounds=[0, 3])
    cost = cp.sum(cp.multiply(rng.random(power.shape), power)) + 5 * cp.norm(power - 1, "fro")
    problem = cp.Problem(cp.Minimize(cost), [cp.sum(power, axis=1) == rng.uniform(5, 20, 100)])
    optimum = problem.solve(solver="CLARABEL")
    assert solve(problem).objective == pytest.approx(optimum, rel=1e-6)
    assert system_of(problem).blocks_in_lanes


def test_nested_dissection_is_taken_where_it_fills_in_less(monkeypatch):
    pytest.importorskip("pymetis")
    from dualdecomp.linalg.ldl import quasidefinite

    side, rng = 22, np.random.default_rng(0)
    step, same = (
        sp.eye_array(side - 1, side) - sp.eye_array(side - 1, side, k=1),
        sp.eye_array(side),
    )
    axes = [[step if k == axis else same for k in range(3)] for axis in range(3)]
    G = sp.vstack([sp.kron(sp.kron(a, b), c) for a, b, c in axes])
    seen = rng.normal(size=side**3)
    form = dualdecomp.Problem(q=seen, G=G, row_lower=-1, row_upper=1, lower=-2, upper=2)._form
    dissected = Plan(form, ListedLabels(), None).ipm.work_per_step
    assert solve_form(form, Options()).certificate.gap < 1e-6 * side**3
    monkeypatch.setattr(quasidefinite, "dissect", lambda *given: None)
    assert dissected < Plan(form, ListedLabels(), None).ipm.work_per_step


def test_a_far_optimum_behind_a_slight_slope_is_not_missed():
    """Each link of the chain multiplies by 30, so the last column gains 1 only at 30⁶."""
    G = 30 * sp.eye_array(6, 7) - sp.eye_array(6, 7, k=1)
    problem = dualdecomp.Problem(
        q=[0] * 6 + [-(30.0**-6)], G=G, row_lower=0, lower=0, upper=[1] + [np.inf] * 6
    )
    assert dualdecomp.solve(problem).objective == pytest.approx(-1)
