"""Variables that the ranks share, with threads for ranks. tests/test_mpi.py runs real processes."""

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest

import distributed_models as models
import dualdecomp
import random_scenarios
from dualdecomp import DUALDECOMP, ModelError, OptionError, Problem
from dualdecomp.ranks.team import Tag
from threaded_ranks import on_ranks, teams


@pytest.mark.parametrize("size", [1, 3])
def test_scenarios_agree_with_the_whole(size):
    models.check_orders(on_ranks(size, models.solve_orders))
    models.check_stocks(on_ranks(size, models.solve_stocks))


def solve_random(seed, fault=None, **options):
    """Return the whole problem as Clarabel solves it, and each rank's result and shared values."""
    ranks = 2 + seed % 3
    parts = [random_scenarios.own(seed, rank, fault) for rank in range(ranks)]

    def solve(comm):
        problem, x, total = parts[comm.rank]
        problem.solve(solver=DUALDECOMP, comm=comm, shared=[total, x], **options)
        return problem.solver_stats.extra_stats, x.value

    results, values = zip(*on_ranks(ranks, solve), strict=True)
    assert (
        len({(r.status, r.objective, r.certificate.gap, r.total_iterations) for r in results}) == 1
    )
    assert len({np.asarray(x, float).tobytes() for x in values}) == 1
    (whole := random_scenarios.whole(seed, ranks, fault)[0]).solve(cp.CLARABEL)
    return whole, results[0], [problem for problem, _, _ in parts]


@pytest.mark.parametrize("seed", range(5))
def test_unlike_cones_and_terms_on_each_rank(seed):
    whole, result, parts = solve_random(seed, feasible=seed % 4 == 3)
    assert result.status == "optimal"
    assert [result.objective, sum(p.value for p in parts)] == pytest.approx([whole.value] * 2)
    assert result.certificate.lower_bound <= whole.value + 1e-7 * abs(whole.value)
    assert result.certificate.gap <= 1e-5 * abs(whole.value)
    assert max(np.max(row.violation()) for p in parts for row in p.constraints[1:]) < 1e-6


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("seed", [0, 1])
def test_a_stop_leaves_one_value_and_a_true_bound(seed):
    whole, result, _ = solve_random(seed, max_iters=3)
    assert result.status == "iteration_limit"
    assert result.certificate.lower_bound <= whole.value


@pytest.mark.parametrize(("seed", "fault"), [(1, "infeasible"), (3, "unbounded")])
def test_a_whole_without_an_optimum_is_told_on_every_rank(seed, fault):
    whole, result, _ = solve_random(seed, fault)
    assert result.status == whole.status == fault


def nearest(comm, shared=None, lower=-np.inf, upper=np.inf, names=None, **options):
    """Minimise Σ ‖x - (rank, 2 rank, 3 rank)‖² / 2. Columns 2 and 0 are shared, and x₁ ≤ x₀."""
    arrays = {"H": 1, "q": -comm.rank * np.arange(1.0, 4), "G": [[-1, 1, 0]], "row_upper": 0}
    problem = Problem(**arrays, lower=lower, upper=upper, names=names)
    return dualdecomp.solve(problem, comm=comm, shared=shared or {"columns": [2, 0]}, **options)


def test_columns_meet_every_ranks_bounds_and_the_ties_never_show(capsys):
    seen = [[], [], []]

    def solve(comm):
        upper, watch = [np.inf, np.inf, (9, 2.5, 7)[comm.rank]], seen[comm.rank].append
        return nearest(comm, upper=upper, callback=watch, verbose=True)

    for rank, result in enumerate(on_ranks(3, solve)):
        assert result.x == pytest.approx([1.8, min(2 * rank, 1.8), 2.5], abs=1e-5)
        assert result.multipliers == pytest.approx([max(2 * rank - 1.8, 0)], abs=1e-5)
        assert result.bound_multipliers == pytest.approx([0, 0, 1.5], abs=1e-5)
        assert result.structure.linking_variables.tolist() == [0, 2]
        assert result.structure.row_block.size == 1
        assert set(result.structure.coupling_rows) | set(result.structure.dualised_rows) <= {0}
    for steps in zip(*seen, strict=True):
        assert len({(*step.x[::2], step.multipliers.size) for step in steps}) == 1
    assert capsys.readouterr().out.count("0 coupling rows, 2 linking variables") == 2


def test_on_one_process_sharing_changes_nothing():
    (comm,) = teams(1)
    assert (nearest(comm, lower=1).x == nearest(comm, {"rows": []}, lower=1).x).all()


@pytest.mark.parametrize(
    ("fault", "kind", "text"),
    [
        ({"upper": 0.5}, ModelError, r"shared c must be at least 1 on rank 1, .* 0.5 on rank 2"),
        ({"shared": {"columns": [2]}}, ModelError, r"1 column\(s\) \(c\), but on rank 0 .*c, a"),
        ({"shared": {"columns": [0, 2]}}, ModelError, "lists a where rank 0 lists c"),
        ({"shared": {"columns": [0, 0]}}, OptionError, "lists a twice"),
        ({"shared": {"columns": [0, 3]}}, OptionError, "column numbers from 0 to 2"),
        ({"shared": {"cols": [2, 0]}}, OptionError, "the key 'cols'"),
    ],
)
def test_a_fault_names_the_variable_and_the_rank(fault, kind, text):
    def solve(comm):
        return nearest(comm, names=[*"abc"], **({}, {"lower": 1}, fault)[comm.rank])

    errors = on_ranks(3, solve, catch=True)
    assert len({(type(error), str(error)) for error in errors}) == 1
    with pytest.raises(kind, match=f"^On rank 2: .*{text}"):
        raise errors[0]


def in_cvxpy(ranks, build, **options):
    """`build` takes the rank, and returns its cost, its constraints and what is shared."""

    def solve(comm):
        cost, rows, shared = build(comm.rank)
        problem = cp.Problem(cp.Minimize(cost), rows)
        problem.solve(solver=DUALDECOMP, comm=comm, shared=shared, **options)
        return problem.solver_stats.extra_stats, problem

    return on_ranks(ranks, solve)


def test_constraints_of_two_ranks_that_exclude_each_other_are_the_conflict():
    def build(rank):
        x = cp.Variable(2, name="x")
        return cp.sum(x), [x[0] >= -5, [x[1] <= 1, x[1] <= 8, x[1] >= 2][rank]], x

    found = [(result.status, result.conflict) for result, _ in in_cvxpy(3, build)]
    assert found == [("infeasible", (1,)), ("infeasible", ()), ("infeasible", (1,))]


@pytest.mark.parametrize("attribute", [{}, {"symmetric": True}, {"diag": True}, {"complex": True}])
def test_a_slice_is_shared_whatever_the_variables_attributes(attribute):
    def build(rank):
        x = cp.Variable((2, 2), **attribute)
        return cp.sum_squares(x - rank * (1 + 1j if x.is_complex() else 1)), [], [x[0, :]]

    for rank, (_, problem) in enumerate(in_cvxpy(3, build)):
        value = problem.variables()[0].value @ np.eye(2) / (1 + 1j * ("complex" in attribute))
        off = (0, 0) if "diag" in attribute else (1, 1 if "symmetric" in attribute else rank)
        np.testing.assert_allclose(value, [[1, off[0]], [off[1], rank]], atol=1e-5)


@pytest.mark.parametrize(
    ("shared", "text"),
    [
        (lambda a, b: [b, a], "lists b where rank 0 lists a"),
        (lambda a, b: [a[:1], b], r"shape \(1,\) \(a\[0\]\), but on rank 0 .* \(2,\) \(a\)"),
        (lambda a, b: [a, cp.Variable(2, name="c")], "c, which is not in the problem"),
        (lambda a, b: [a, 2 * b], r"shared\[1\] is a multiply"),
    ],
)
def test_unlike_variables_are_refused_in_cvxpy(shared, text):
    def build(rank):
        a, b = cp.Variable(2, name="a"), cp.Variable(2, name="b")
        return cp.sum_squares(a) + cp.sum_squares(b), [], shared(a, b) if rank else [a, b]

    with pytest.raises((ModelError, OptionError), match=f"^On rank 1: .*{text}"):
        in_cvxpy(2, build)


def test_a_value_on_the_edge_of_another_ranks_domain_is_the_same_and_inside():
    def build(rank):
        x = cp.Variable(name="x")
        return cp.power(x - 1, 1.5, approx=False) if rank == 1 else x, [], x

    outcomes = in_cvxpy(3, build)
    (value,) = {float(problem.variables()[0].value) for _, problem in outcomes}
    assert 1 <= value < 1 + 1e-6
    assert all(result.status == "optimal" for result, _ in outcomes)


def test_a_feasible_point_meets_every_ranks_rows_exactly():
    def build(rank):
        x = cp.Variable(2, name="x")
        return cp.sum_squares(x - 5), [[3 * x[0] <= 9], [7 * x[0] <= 1], [cp.sum(x) <= 1]][rank], x

    for result, problem in in_cvxpy(3, build, feasible=True):
        assert result.certificate.feasible
        assert problem.constraints[0].violation() == 0
        assert problem.variables()[0].value == pytest.approx([1 / 7, 6 / 7], abs=1e-5)


def test_free_variables_get_a_proven_bound():
    A, b = np.random.default_rng(0).normal(size=(2, 3, 30, 4))

    def build(rank):
        x = cp.Variable(4)
        return cp.norm1(A[rank] @ x - b[rank, :, 0]), [], x

    misfit = np.vstack(A) @ cp.Variable(4) - b[..., 0].ravel()
    best = cp.Problem(cp.Minimize(cp.norm1(misfit))).solve(cp.HIGHS)
    for result, _ in in_cvxpy(3, build):
        assert best * (1 - 1e-5) <= result.certificate.lower_bound <= best * (1 + 1e-12)


def test_a_re_solve_may_change_one_ranks_bound_or_what_is_shared():
    def solves(comm):
        most, found = cp.Parameter(value=9), []
        x = cp.Variable(2, name="x")
        problem = cp.Problem(cp.Minimize(cp.norm(x - 4 * comm.rank) ** 2 + cp.sum(x)), [x <= most])
        for most.value, shared in (9, x), (9 - 8 * comm.rank, x), (9, x[0]), (9, x[1]), (9, []):
            problem.solve(solver=DUALDECOMP, comm=comm, shared=shared)
            found.append(x.value)
        return found

    for own, found in zip((-0.5, 3.5), on_ranks(2, solves), strict=True):
        expected = [[1.5, 1.5], [1, 1], [1.5, own], [own, 1.5], [own, own]]
        np.testing.assert_allclose(found, expected, atol=1e-4)


def in_pyomo(comm, change=lambda m: None, order="ab"):
    """Rank 0 has no use for x["b"], and a term with a column of its own."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var([*order], bounds=(0, 9)), pyo.Var()
    rest = (m.x["b"] - 4) ** 2 if comm.rank else abs(m.y - 7)
    m.cost = pyo.Objective(expr=(m.x["a"] - comm.rank) ** 2 + rest)
    change(m)
    pyo.SolverFactory("dualdecomp").solve(m, comm=comm, shared=m.x)
    return m.x["a"].value, m.x["b"].value, m.y.value


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (lambda m: None, [1, 4]),
        (lambda m: m.x["b"].setub(3), [1, 3]),
        (lambda m: m.x["a"].fix(0.1), [0.1, 4]),
    ],
)
def test_a_pyomo_variable_may_be_unused_or_fixed_on_a_rank(change, expected):
    found = on_ranks(3, lambda comm: in_pyomo(comm) if comm.rank else in_pyomo(comm, change))
    assert len({values[:2] for values in found}) == 1
    assert found[0] == pytest.approx([*expected, 7], abs=1e-5)


@pytest.mark.parametrize(
    ("fault", "text"),
    [
        ({"order": "ba"}, r"indices b, a \(x\), but on rank 0 .* a, b"),
        (
            {"change": lambda m: m.x["b"].fix(10)},
            r"x\[b\] must be at least 10 on rank 1, .* rank 0",
        ),
    ],
)
def test_unlike_variables_are_refused_in_pyomo(fault, text):
    with pytest.raises(ModelError, match=f"^On rank 1: .*{text}"):
        on_ranks(2, lambda comm: in_pyomo(comm, **fault if comm.rank else {}))


@pytest.mark.parametrize("empty", [0, 1])
def test_a_rank_without_variables_keeps_step_with_anothers_cones(empty):
    def solve(comm):
        m = pyo.ConcreteModel()
        if comm.rank != empty:
            m.x, m.y = pyo.Var(bounds=(0, None)), pyo.Var()
            m.cost = pyo.Objective(expr=m.y - pyo.log(m.x))
            m.disc = pyo.Constraint(expr=m.x**2 + m.y**2 <= 2)
        results = pyo.SolverFactory("dualdecomp").solve(m, comm=comm, shared=[])
        return results.extra_info.result.objective

    assert on_ranks(2, solve) == pytest.approx([-1, -1])


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_gradient_steps_go_on_after_a_stop_and_agree_on_the_variable(use_policy):
    use_policy(memory=lambda: 0.0)

    def part(rank, x):
        rng, cars = np.random.default_rng(rank), (60, 20, 1)[rank]
        y = cp.Variable((cars, 4), bounds=[0, 1])
        cost = cp.sum_squares(y - rng.random(y.shape)) + cars * cp.sum_squares(x)
        return cost, cp.sum(y, axis=0) <= cars * x

    def solve(comm):
        cost, row = part(comm.rank, x := cp.Variable(4))
        problem = cp.Problem(cp.Minimize(cost), [row])
        for limit in {"max_iters": 3}, {}:
            problem.solve(solver=DUALDECOMP, comm=comm, shared=x, **limit)
        return problem.solver_stats.extra_stats, x.value

    x = cp.Variable(4)
    costs, rows = zip(*(part(rank, x) for rank in range(3)), strict=True)
    best = cp.Problem(cp.Minimize(sum(costs)), rows).solve(cp.CLARABEL)
    outcomes = on_ranks(3, solve)
    for result, value in outcomes:
        assert (result.status, result.objective) == ("optimal", pytest.approx(best))
        assert set(result.iterations) - {"newton"}
        assert (value == outcomes[0][1]).all()
    assert value == pytest.approx(x.value, abs=1e-4)


def test_explain_makes_up_no_conflict_in_a_part_that_has_none():
    def solve(comm):
        problem = Problem(q=[-1], G=[[1]], **{"row_upper": 1} if comm.rank else {"row_lower": 2})
        return problem, dualdecomp.solve(problem, comm=comm, shared={"columns": [0]})

    for problem, result in on_ranks(2, solve):
        assert (result.status, result.conflict) == ("infeasible", (0,))
        assert "cannot all hold" not in str(dualdecomp.explain(problem, result))


def test_what_a_step_sends_grows_with_neither_scenarios_nor_ranks():
    def longest_message(ranks, scenarios):
        def build(rank):
            demand = np.random.default_rng(rank).uniform(2, 9, (scenarios, 30))
            stock, short = cp.Variable(30, nonneg=True), cp.Variable(demand.shape, nonneg=True)
            return cp.sum(stock + 3 * short), [stock[None, :] + short >= demand], stock

        comms = teams(ranks)
        assert in_cvxpy(comms, build)[0][0].status == "optimal"
        return max(comms[1].post.longest[tag] for tag in (Tag.SUM, Tag.MAX))

    assert longest_message(2, 5) == longest_message(2, 400) == longest_message(5, 5) == 8 * 30**2
