"""Certificates of infeasibility and unboundedness, and that none is found where none exists."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import dualdecomp
from dualdecomp import Status
from dualdecomp.certificate.diagnosis import diagnose
from dualdecomp.form import Cone, Cones, Point
from dualdecomp.options import Options
from dualdecomp.solver import solve_form
from dualdecomp_cvxpy.solver import read_problem
from exact import by_clarabel, nudged, planted, rational, rescaled
from reference import make_form
from threaded_ranks import on_ranks

inf = np.inf


def run(form, x=0.0, y=0.0, solve=by_clarabel):
    point = Point(np.full(form.columns, x, float), np.full(form.rows, y, float), 0 * form.q)
    return diagnose(form, np.zeros(form.columns), point, solve)


def support(multipliers, lower, upper):
    """The exact largest value of multipliersᵀv between the limits."""
    limits = np.where(multipliers > 0, upper, np.where(multipliers < 0, lower, 0))
    return multipliers @ rational(limits)


def assert_farkas(form, found):
    assert found.status is Status.INFEASIBLE
    y, z = found.multipliers, found.bound_multipliers
    assert (np.abs(form.G.T @ y + z) <= 1e-7 * (abs(form.G).T @ np.abs(y))).all()
    rows = support(rational(y), form.row_lower, form.row_upper)
    assert rows + support(rational(z), form.lower, form.upper) < 0
    assert sorted(found.conflict) == np.flatnonzero(y).tolist()


def conflicting(rng, boxed):
    """Add to a feasible form a row that three of its rows rule out."""
    form, _, best = planted(rng, columns=7, rows=9, boxed=boxed)
    G, weights = form.G.toarray(), np.r_[0, rng.uniform(0.5, 2, 3), np.zeros(5)]
    upper = np.minimum(form.row_upper, G @ best.x + 1)
    rows = np.vstack([G, weights @ G])
    row_lower = np.r_[form.row_lower, weights @ upper + 10.0 ** rng.integers(-3, 1)]
    return make_form(form.q, None, rows, row_lower, np.r_[upper, inf], form.lower, form.upper)


@pytest.mark.parametrize("boxed", [0, 1])
def test_conflicts_are_found_and_hold_exactly_where_columns_are_bounded(boxed):
    rng = np.random.default_rng(1)
    for _ in range(40):
        form = conflicting(rng, boxed)
        found = run(form)
        assert_farkas(form, found)
        if boxed:
            y = rational(found.multipliers)
            least = -support(-y @ rational(form.G), form.lower, form.upper)
            assert least > support(y, form.row_lower, form.row_upper)
            assert not found.assumptions


def test_very_loose_bounds_hide_no_conflict():
    rng = np.random.default_rng(3)
    for _ in range(20):
        form = conflicting(rng, boxed=0)
        y = run(form).multipliers * (1 + 1e-7 * rng.normal(size=form.rows))
        form = replace(form, lower=form.lower.clip(min=-1e13), upper=form.upper.clip(max=1e13))
        assert_farkas(form, run(form, y=y, solve=None))


@pytest.mark.parametrize("limits", [(3, None), (None, -3), (-4, -3)])
def test_one_row_beyond_the_box_needs_no_solve(limits):
    form = make_form([0, 0], None, [[1, 1]], *limits, lower=-1, upper=1)
    assert_farkas(form, run(form, solve=None))


def test_only_the_rows_in_conflict_are_listed():
    rows = [[1, 1, 0, 0], [0, 0, 1, 1], [1, 0, 0, 0], [0, -2, 0, 0], [1, 0, 1, 0], [3, 0, 0, 0]]
    form = make_form(
        [0] * 4, None, rows, [1.001, 1, -inf, -1.3, 0, -inf], [inf, 1, 0.35, inf, 9, 6]
    )
    found = run(form)
    assert_farkas(form, found)
    assert found.conflict[0] == 0 and sorted(found.conflict) == [0, 2, 3]


def test_cancelling_free_columns_are_an_assumption():
    form = make_form([0, 0], None, [[0.1, 0.7], [0.3, 2.1]], [1, -inf], [inf, 2])
    found = run(form, y=[-3.00001, 1], solve=None)
    assert_farkas(form, found)
    assert "relative 1e-11" in found.assumptions[0]


@pytest.mark.parametrize(
    "form",
    [
        make_form([0], None, [[2], [-3]], [4, -3], None),
        make_form([0], None, [[-2]], None, -4, upper=1),
        make_form([0], None, [[0]], None, -0.5),
    ],
)
def test_crossed_bounds_and_empty_rows(form):
    assert_farkas(form, run(form))


@pytest.mark.parametrize(
    "form",
    [
        make_form([0, 0], None, [[1, 1]], 0.1 + 0.2 + 1e-14, None, upper=[0.1, 0.2]),
        make_form([0], None, [[1]], 0.1 + 0.2, None, upper=0.3),
        make_form([0, 0], None, [[1, -1], [1, -1 - 1e-8]], [1, -inf], [inf, 0]),
        make_form([0, 0], None, [[1, 1e-12]], 2, None, upper=[1, inf]),
    ],
)
def test_rounded_data_and_distant_solutions_are_no_conflict(form):
    assert run(form) is None
    assert run(form, y=[-1, 1][: form.rows], solve=None) is None


@pytest.mark.parametrize("row", [[0, 0], [1, 0], [1, 1]])
def test_a_zero_that_was_rounded_is_no_conflict(row):
    def problem(limit):
        return dualdecomp.Problem(
            q=[1, 1], G=[row, [1, 2]], row_upper=[limit, 3], lower=[0, 0], upper=[2, 2]
        )

    assert run(problem(-1e-17)._form, y=[1, 0]) is None
    assert dualdecomp.solve(problem(-1e-17)).status is Status.OPTIMAL
    assert dualdecomp.solve(problem(-1e-8)).status is Status.INFEASIBLE


def test_solvable_problems_get_no_diagnosis_in_any_units():
    rng = np.random.default_rng(2)
    for _ in range(80):
        form, _, best = planted(rng, boxed=0.3)
        row_scale, column_scale = (10 ** rng.uniform(-6, 6, n) for n in form.G.shape)
        x, y, _ = nudged(rng, best, rng.choice([0, 1e6]))
        assert run(rescaled(form, row_scale, column_scale), x / column_scale, y / row_scale) is None


def test_a_ray_is_flat_feasible_and_downhill():
    H = [[2, -2, 0], [-2, 2, 0], [0, 0, 2]]
    form = make_form([-0.01, 0, -2], H, [[1, -3, 1]], None, 4, 0, [inf, inf, 5])
    for found in (run(form), run(form, x=[1e9, 1e9 + 3, 1], solve=None)):
        assert found.status is Status.UNBOUNDED
        assert found.ray / found.ray[0] == pytest.approx([1, 1, 0], abs=1e-11)
    assert run(replace(form, row_lower=np.array([-1e3]))) is None
    assert run(replace(form, q=-form.q), x=[1e9, 1e9, 1]) is None
    assert run(make_form([-1, 0], [[1, -1], [-1, 1 + 1e-8]]), x=1e8) is None


def test_a_ray_without_a_feasible_point_is_not_unboundedness():
    form = make_form([-1, -1], None, [[1, -1], [1, -1]], [1, -inf], [inf, 0])
    assert run(form, x=1e12, solve=None) is None
    assert run(form, x=1e12).status is Status.INFEASIBLE


@pytest.mark.parametrize("kind", Cone)
def test_cones(kind):
    cones = Cones(np.array([kind], np.uint8), np.array([0, 3], np.int32), np.array([0.4]))
    inside = np.array([[2, 1, 0], [-1, 1, 1], [1, 1, 0.5]][kind])
    outside = np.array([[1, 1, 1], [1, 1, 2], [1, 1, 1.5]][kind])
    for target, feasible in [(inside, True), (outside, False)]:
        mix = np.array([[1, 1, 0], [0, 1, 1], [1, 0, 1]])
        limits = np.r_[mix @ target, [-inf] * 3], np.r_[mix @ target, [0] * 3]
        found = run(make_form([0] * 3, None, np.vstack([mix, -np.eye(3)]), *limits, cones=cones))
        assert found is None if feasible else found.status is Status.INFEASIBLE
    assert found.multipliers[3:] @ outside < 0 < found.multipliers[3:] @ inside
    across = np.cross(inside, np.eye(3)[:2] + 0.1)
    limits = [0, 0, -inf, -inf, -inf], 0
    open_ended = make_form(-inside, None, np.vstack([across, -np.eye(3)]), *limits, cones=cones)
    ray = run(open_ended).ray
    assert ray / ray[1] == pytest.approx(inside, abs=1e-6)
    assert run(replace(open_ended, q=-open_ended.q)) is None


@pytest.mark.parametrize(("kind", "entry"), [(Cone.EXPONENTIAL, 2), (Cone.POWER, 0)])
def test_a_conflict_with_a_cones_domain_ignores_its_other_entries(kind, entry):
    cones = Cones(np.array([kind], np.uint8), np.array([0, 3], np.int32), np.array([0.4]))
    form = make_form([0] * 3, None, -np.eye(3), None, 0, cones=cones)
    form.upper[entry] = -1
    found = run(form, y=np.where(np.arange(3) == entry, 1, [-1e-9, 1e-7, 1e-9]), solve=None)
    assert found.status is Status.INFEASIBLE and found.conflict == (entry,)


@pytest.mark.parametrize("size", [1e4, 1e9])
def test_a_square_that_must_be_huge_is_no_conflict(size):
    # u ≥ size and u² ≤ t, as ‖(t - 1, 2u)‖ ≤ t + 1.
    cones = Cones(np.array([Cone.SECOND_ORDER], np.uint8), np.array([0, 3], np.int32), np.zeros(1))
    rows = [[0, -1], [0, -1], [-2, 0]]
    form = make_form([0, 0], None, rows, None, [1, -1, 0], [size, -inf], cones=cones)
    assert run(form, y=[size**2 + 1, 1 - size**2, -2 * size], solve=None) is None


@pytest.mark.parametrize(
    ("kind", "rows", "limits"),
    [
        (Cone.SECOND_ORDER, [[0, -1], [0, -1], [-2, 0]], [1, -1, 0]),
        (Cone.EXPONENTIAL, [[-1, 0], [0, 0], [0, -1]], [0, 1, 0]),
        (Cone.POWER, [[0, -1], [0, 0], [-1, 0]], [0, 1, 0]),
    ],
)
def test_a_steep_gain_against_a_convex_cost_is_no_ray(kind, rows, limits):
    cones = Cones(np.array([kind], np.uint8), np.array([0, 3], np.int32), np.array([0.5]))
    form = make_form([-1e9, 1], None, rows, None, limits, cones=cones)
    assert run(form, x=[1, 1e8], solve=None) is None
    assert run(replace(form, q=np.array([0, -1.0])), x=[1, 1e8], solve=None).ray[0] == 0


def every_period(periods=50):
    """Three plants cannot meet the demand on their fuel, and all lean on one reserve."""
    x, reserve = cp.Variable((3, periods), nonneg=True), cp.Variable(bounds=[0, 1])
    return x, [cp.sum(x, axis=0) + reserve >= 11, np.array([1, 1.5, 2]) @ x <= 9], 2


def draining_store(periods=200):
    """Any six periods in a row empty the store."""
    x, level = cp.Variable(periods, bounds=[0, 5]), cp.Variable(periods + 1, bounds=[0, 10])
    return cp.hstack([x, level]), [level[1:] == level[:-1] + x - 7], 6


def thin_lines(buses=60):
    """Every other bus of a ring needs more than its two lines carry."""
    flow, angle, output = cp.Variable(buses), cp.Variable(buses), cp.Variable(buses, nonneg=True)
    incidence, is_load = np.eye(buses) - np.roll(np.eye(buses), 1, 1), np.arange(buses) % 2
    balance = cp.multiply(1 - is_load, output) - incidence.T @ flow == 3 * is_load
    return output, [flow == incidence @ angle, balance, cp.abs(flow) <= 1], 5


def many_balls(count=30):
    x = cp.Variable((3, count))
    return x, [cp.norm(x, axis=0) <= 1, cp.sum(x, axis=0) >= 2], 6


@pytest.mark.parametrize("cost", [cp.sum, cp.sum_squares])
@pytest.mark.parametrize("build", [every_period, draining_store, thin_lines, many_balls])
def test_one_of_many_tied_conflicts_is_listed(build, cost):
    x, rows, size = build()
    problem = cp.Problem(cp.Minimize(cost(x)), rows)
    problem.solve(solver=dualdecomp.DUALDECOMP)
    result, (form, _) = problem.solver_stats.extra_stats, read_problem(problem)
    assert 0 < len(result.conflict) <= size and not result.certificate.assumptions
    if not form.cones.rows:
        assert_farkas(form, result)


@pytest.mark.parametrize("is_local", [False, True])
def test_ranks_agree_on_one_of_many_tied_conflicts(is_local, periods=20):
    def solve(comm):
        x = cp.Variable((2, periods), bounds=[0, 1])
        shared = [cp.sum(x, axis=0) >= 4, x[0] + 2 * x[1] <= (99 if is_local else 3)]
        own = [x[0, 1:] >= x[0, :-1] + 0.3] * is_local
        problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), shared + own)
        problem.solve(solver=dualdecomp.DUALDECOMP, comm=comm, shared=shared)
        assert problem.status == cp.INFEASIBLE
        return problem.solver_stats.extra_stats.conflict

    conflicts = on_ranks(3, solve)
    if is_local:
        assert sorted(map(len, conflicts)) == [0, 0, 4]
    else:
        assert len(conflicts[0]) == 2 and conflicts == conflicts[:1] * 3


def test_a_solve_narrows_a_conflict_that_does_not_fall_apart():
    rows = np.random.default_rng(0).normal(size=(300, 4))
    form = make_form([0] * 4, None, rows - rows.mean(axis=0), None, -1)
    assert len(run(form, y=1, solve=None).conflict) == 300
    point = Point(np.zeros(4), np.ones(300), np.zeros(4))
    found = diagnose(form, np.zeros(4), point, by_clarabel, thorough=False)
    assert_farkas(form, found)
    assert len(found.conflict) == 5
    clueless = Point(np.ones(4), np.zeros(300), np.zeros(4))
    assert diagnose(form, np.zeros(4), clueless, by_clarabel, thorough=False) is None


@pytest.mark.parametrize("seed", range(5))
def test_a_ray_along_a_cones_boundary_is_found_and_a_narrow_bowl_has_none(seed):
    rng, x = np.random.default_rng(seed), cp.Variable(4)
    A, c = rng.normal(size=(3, 4)), rng.normal(size=4)
    bowl = np.vstack([A, A[0] + 1e-3 * np.linalg.svd(A)[2][-1]])
    unbounded, bounded = (
        cp.Problem(cp.Minimize(c @ x), [cp.sum_squares(B @ x) <= 1 - c @ x]) for B in (A, bowl)
    )
    unbounded.solve(solver=dualdecomp.DUALDECOMP)
    assert unbounded.status == cp.UNBOUNDED
    assert run(read_problem(bounded)[0]) is None


@pytest.mark.parametrize("seed", range(6))
def test_a_bowl_that_is_narrow_to_eight_digits_is_not_called_unbounded(seed):
    rng, x = np.random.default_rng(seed), cp.Variable(4)
    A, c = rng.normal(size=(3, 4)), rng.normal(size=4)
    bowl = np.vstack([A, A[0] + 1e-8 * np.linalg.svd(A)[2][-1]])
    form, _ = read_problem(cp.Problem(cp.Minimize(c @ x), [cp.sum_squares(bowl @ x) <= 1 - c @ x]))
    assert solve_form(form, Options()).status in (Status.OPTIMAL, Status.STALLED)


@pytest.mark.parametrize("norm", [1, 2, "inf"])
@pytest.mark.parametrize("outer", [lambda t: t, lambda t: cp.maximum(t, 2 * t)])
def test_rounding_noise_along_a_flat_direction_is_no_descent(norm, outer):
    x = cp.Variable(2)
    misfit = cp.hstack([x[0] - x[1] - 1, 3 * x[0] - 3 * x[1]])
    form, layout = read_problem(cp.Problem(cp.Minimize(outer(cp.norm(misfit, norm)))))
    far = np.full(form.columns, -1e-13)
    far[layout.columns_of(x)[0]] = 1e6
    assert run(form, far) is None


@pytest.mark.parametrize("seed", range(8))
def test_a_ray_is_found_where_the_steepest_one_grazes_a_cone(seed):
    rng, x = np.random.default_rng(seed), cp.Variable(5)
    misfit = cp.norm(rng.normal(size=(3, 5)) @ x - rng.normal(size=3))
    form, _ = read_problem(cp.Problem(cp.Minimize(rng.normal(size=5) @ x + 1e-3 * misfit)))
    result = solve_form(form, Options())
    assert result.status is Status.UNBOUNDED and form.q @ result.ray < 0
    head, *tail = -form.G @ result.ray
    assert np.linalg.norm(tail) <= head + 1e-13 * (abs(form.G) @ np.abs(result.ray)).max()
