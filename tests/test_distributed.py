"""Solves across ranks, with threads for ranks. tests/test_mpi.py runs real processes."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest

import distributed_models as models
import dualdecomp
from dualdecomp import DUALDECOMP, ModelError, OptionError, Problem, Status
from dualdecomp.ranks.team import Tag
from reference import objective, solve_with_clarabel
from split_problems import random_parts
from threaded_ranks import on_ranks, teams

STATUS = {"Solved": "optimal", "PrimalInfeasible": "infeasible", "DualInfeasible": "unbounded"}


@pytest.mark.parametrize("size", [2, 3, 5, 8])
def test_sums_are_right_and_have_the_same_bits_everywhere(size):
    parts = np.random.default_rng(size).normal(size=(size, 50)) * 10.0 ** np.arange(-25, 25)
    found = on_ranks(size, lambda r: (r.sum(parts[r.rank]), r.min(parts[r.rank]), r.first(r.rank)))
    assert len({total.tobytes() for total, _, _ in found}) == 1
    np.testing.assert_allclose(found[0][0], parts.sum(axis=0), rtol=1e-12)
    assert all((least == parts.min(axis=0)).all() and first == 0 for _, least, first in found)


@pytest.mark.parametrize("size", [1, 3])
def test_a_fleet_and_a_dispatch_agree_with_the_whole(size):
    models.check_fleet(on_ranks(size, models.solve_fleet))
    models.check_dispatch(on_ranks(size, models.solve_dispatch))


def solve_parts(own, **options):
    def solve(comm):
        arrays, shared = own[comm.rank]
        return dualdecomp.solve(Problem(**arrays), comm=comm, shared=shared, **options)

    results = on_ranks(len(own), solve)
    common = [
        (r.status, r.objective, replace(r.certificate, unbounded_columns=()), r.iterations)
        for r in results
    ]
    assert common == common[:1] * len(own)
    prices = [result.multipliers[shared] for result, (_, shared) in zip(results, own, strict=True)]
    assert (np.array(prices) == prices[0]).all()
    return results


@pytest.mark.parametrize("change", ["none", "limits", "bounds"])
def test_random_parts_end_as_their_whole_does(change, use_policy):
    seen = set()
    for seed in range(1, 25):
        use_policy(max_lbfgs_rows=seed % 2 * 100)  # IDFG takes the rest
        rng, (own, whole) = np.random.default_rng(seed), random_parts(seed, 2 + seed % 3)
        shift = 30 * rng.normal(size=own[0][1].size) * (change == "limits")
        for arrays, shared in own:
            arrays["row_lower"][shared] += shift
            arrays["row_upper"][shared] += shift
            arrays["upper"][(rng.random(arrays["q"].size) < 0.3) & (change == "bounds")] = np.inf
        whole.row_lower[: shift.size] += shift
        whole.row_upper[: shift.size] += shift
        whole.upper[:] = np.concatenate([arrays["upper"] for arrays, _ in own])
        results, (status, point) = solve_parts(own), solve_with_clarabel(whole)
        assert results[0].status == STATUS[status]
        seen |= {results[0].status, *results[0].iterations}
        if status == "Solved":
            best, x = objective(whole, point.x), np.concatenate([r.x for r in results])
            assert objective(whole, x) == pytest.approx(best, rel=1e-5, abs=1e-7)
            assert results[0].certificate.lower_bound <= best + 1e-8 * (1 + abs(best))
    ending = {"none": "optimal", "limits": "infeasible", "bounds": "unbounded"}[change]
    assert seen >= {"idfg", "lbfgs", "newton", ending}


@pytest.mark.parametrize("seed", range(1, 7))
def test_a_limit_stops_all_ranks_at_one_step_with_a_true_bound(seed):
    own, whole = random_parts(seed, 3, size=30, kinds=["budget", "linear", "dense"])
    best = objective(whole, solve_with_clarabel(whole)[1].x)
    for options in ({"max_iters": 2}, {"time_limit": 0}):
        result = solve_parts(own, tol=1e-12, **options)[0]
        assert result.status in (Status.ITERATION_LIMIT, Status.TIME_LIMIT)
        assert result.total_iterations <= 2
        assert result.certificate.lower_bound <= best + 1e-8 * abs(best)


@pytest.mark.parametrize(
    ("atoms", "method"),
    [
        (([], [], []), "lbfgs"),
        (([], [cp.square], []), "lbfgs"),
        (([cp.square], [cp.square, cp.abs], [cp.square]), "lbfgs"),
        (([cp.square], [cp.square, cp.huber], [cp.square]), "idfg"),
        (([cp.abs], [cp.huber], []), "newton"),
    ],
)
def test_large_parts_with_unlike_costs(atoms, method):
    def part(rank):
        rng, cars = np.random.default_rng(rank), (900, 300, 3)[rank]
        x = cp.Variable((cars, 8), bounds=[0, 1])
        cost = cp.sum(cp.multiply(rng.random(x.shape) + np.arange(8) / 8, x))
        cost += sum(cp.sum(atom(x - 0.5)) for atom in atoms[rank])
        return cost, cp.sum(x, axis=0), cp.sum(x, axis=1) == rng.uniform(1, 4, cars)

    def solve(comm):
        cost, load, need = part(comm.rank)
        problem = cp.Problem(cp.Minimize(cost), [need, feeder := load <= 400])
        problem.solve(solver=DUALDECOMP, comm=comm, shared=[feeder])
        return problem.solver_stats.extra_stats

    cost, load, needs = zip(*map(part, range(3)), strict=True)
    best = cp.Problem(cp.Minimize(sum(cost)), [sum(load) <= 400, *needs]).solve(cp.CLARABEL)
    for result in on_ranks(3, solve):
        assert result.status is Status.OPTIMAL
        assert result.objective == pytest.approx(best, rel=1e-6)
        assert method in result.iterations


@pytest.mark.parametrize(("limit", "status"), [(0.6, "optimal"), (0.7, "infeasible")])
def test_a_shared_row_of_fixed_variables_is_judged_without_pricing_its_rounding(limit, status):
    def solve(comm):
        fixed = (0.1, 0.2, 0.3)[comm.rank]
        box = {"lower": [fixed, 0], "upper": [fixed, 9]}
        rows = {"G": np.eye(2), "row_lower": [limit, 0], "row_upper": [limit, 3]}
        return dualdecomp.solve(
            Problem(H=[0, 1], q=[1, -5], **box, **rows), comm=comm, shared=[0, 1]
        )

    for result in on_ranks(3, solve):
        assert result.status == status
        if status == "optimal":
            assert result.multipliers == pytest.approx([0, 4], abs=1e-6)


def test_a_feasible_point_meets_the_shared_limit_exactly():
    outcomes = on_ranks(3, lambda comm: one_each(comm, lambda x: x <= 1, feasible=True))
    assert sum(x.value for x, _, _ in outcomes) <= 1
    assert all(result.certificate.feasible for _, _, result in outcomes)


def one_each(comm, constraint=lambda x: x <= 1, **options):
    """Minimise Σ (x - 5)² with one x on each rank."""
    x = cp.Variable(name="x")
    problem = cp.Problem(cp.Minimize(cp.square(x - 5)), [row := constraint(x)])
    problem.solve(solver=DUALDECOMP, **{"comm": comm, "shared": [row]} | options)
    return x, row, problem.solver_stats.extra_stats


@pytest.mark.parametrize(
    ("constraint", "each"),
    [
        (lambda x: x <= 6, 2),
        (lambda x: x + 1 <= 6, 1),
        (lambda x: cp.Parameter(value=21) <= x - 1, 8),
        (lambda x: x - 1 == 3, 2),
        (lambda x: cp.Parameter(value=3) == x - 1, 2),
        (lambda x: 3 * x <= x, 0),
        (lambda x: cp.abs(x - 1) <= 3, 2),
        (lambda x: x**2 <= 12, 2),
        (lambda x: cp.exp(x) <= 3 * np.e, 1),
        (lambda x: x + np.arange(4).reshape(2, 2) <= np.array([[9, 9], [9, 99]]), 1),
        (lambda x: x <= np.inf, 5),
    ],
)
def test_the_side_with_the_variables_is_summed_in_cvxpy(constraint, each):
    outcomes = on_ranks(3, lambda comm: one_each(comm, constraint))
    assert [x.value for x, _, _ in outcomes] == pytest.approx([each] * 3, abs=1e-5)


def one_each_in_pyomo(comm, constraint):
    m = pyo.ConcreteModel()
    m.x, m.fixed = pyo.Var(), pyo.Var()
    m.fixed.fix(3)
    m.cost = pyo.Objective(expr=-((m.x - 5) ** 2), sense=pyo.maximize)
    m.row = pyo.Constraint(expr=constraint(m, comm.rank))
    pyo.SolverFactory("dualdecomp", options={"comm": comm, "shared": [m.row]}).solve(m)
    return m.x.value


@pytest.mark.parametrize(
    ("constraint", "expected"),
    [
        (lambda m, rank: m.x + 1 <= 6, [1, 1, 1]),
        (lambda m, rank: (21, m.x - 1, 30), [8, 8, 8]),
        (lambda m, rank: m.x - rank == 3, [2, 2, 2]),
        (lambda m, rank: 3 * m.x <= m.x, [0, 0, 0]),
        (lambda m, rank: abs(m.x - 1) <= 3, [2, 2, 2]),
        (lambda m, rank: (m.x if rank else m.fixed) <= 3 - 1e-9, [5, 0, 0]),
    ],
)
def test_the_side_with_the_variables_is_summed_in_pyomo(constraint, expected):
    found = on_ranks(3, lambda comm: one_each_in_pyomo(comm, constraint))
    assert found == pytest.approx(expected, abs=1e-5)


def test_a_re_solve_may_change_one_rank_alone():
    def solves(comm):
        x, slope, limit = cp.Variable(2), cp.Parameter(value=1), cp.Parameter(value=4)
        problem = cp.Problem(
            cp.Minimize(cp.sum_squares(x - 5)), [row := slope * cp.sum(x) <= limit]
        )
        prices = []
        own = 1 + comm.rank
        for slope.value, limit.value, threads in (1, 4, 1), (1, 8, own), (own, 10, 1):
            problem.solve(solver=DUALDECOMP, comm=comm, shared=row, threads=threads)
            prices.append(row.dual_value)
        problem.solve(solver=DUALDECOMP)
        return [*prices, row.dual_value]

    np.testing.assert_allclose(on_ranks(2, solves), [[8, 6, 4, 0], [8, 6, 4, 2.5]], atol=1e-4)


def test_one_rank_alone_may_watch(capsys):
    steps = []

    def solve(comm):
        watching = {"verbose": True, "callback": steps.append} if comm.rank else {}
        return models.solve_fleet(comm, **watching)

    outcomes = on_ranks(2, solve)
    assert len(steps) == sum(outcomes[0]["common"][5].values())
    assert capsys.readouterr().out.count("lower bound") == 1


def test_only_shared_rows_and_scalars_travel():
    for solve, longest in (models.solve_fleet, 4), (models.solve_dispatch, models.HOURS):
        on_ranks(comms := teams(2), solve)
        assert comms[1].post.longest[Tag.SUM] <= 8 * longest * models.HOURS


def fail(kind):
    def callback(iterate):
        raise kind("boom")

    return callback


@pytest.mark.parametrize(
    ("fault", "kind", "text"),
    [
        ({"callback": fail(ZeroDivisionError)}, RuntimeError, "ZeroDivisionError: boom"),
        ({"callback": fail(SystemExit)}, RuntimeError, "SystemExit"),
        ({"callback": fail(KeyboardInterrupt)}, KeyboardInterrupt, "interrupted"),
        ({"constraint": lambda x: np.nan * x <= 1}, ModelError, r"coefficient of x .* is NaN"),
        ({"constraint": lambda x: x <= 2}, ModelError, r"\[-inf, 2.0\], but on rank 0 .* 1.0\]"),
        ({"constraint": lambda x: x == 1}, ModelError, "is an equality .* an inequality"),
        ({"constraint": lambda x: x <= np.ones(2)}, ModelError, r"shape \(2,\), but on rank 0"),
        ({"constraint": lambda x: 2 * x <= x + 1}, ModelError, "variables on both sides"),
        ({"constraint": lambda x: cp.Constant(0) <= 1}, ModelError, "Neither side"),
        ({"shared": []}, ModelError, "is nothing, but on rank 0"),
        ({"shared": None}, OptionError, "needs the option shared"),
        ({"shared": [cp.Variable() <= 1]}, OptionError, "not one of the problem's"),
        ({"shared": [3]}, OptionError, r"shared\[0\] is a int"),
        ({"tol": 1e-3}, OptionError, "tol is 0.001, but on rank 0 it is 1e-06"),
        ({"time_limit": 5}, OptionError, "time_limit is 5, but on rank 0 it is None"),
        ({"tool": 1}, OptionError, "Unknown option 'tool'"),
    ],
)
def test_a_fault_on_one_rank_ends_all_with_its_name_and_leaves_them_usable(fault, kind, text):
    comms = teams(3)
    errors = on_ranks(comms, lambda comm: one_each(comm, **fault if comm.rank == 2 else {}), True)
    assert len({(type(error), str(error)) for error in errors}) == 1
    with pytest.raises(kind, match=f"^On rank 2: .*{text}"):
        raise errors[0]
    assert on_ranks(comms, one_each)[0][0].value == pytest.approx(1 / 3)


def test_a_failure_at_any_message_ends_all_ranks():
    def solve(comm):
        return dualdecomp.solve(Problem(H=[1], q=[-5], G=[[1]], row_upper=1), comm=comm, shared=[0])

    on_ranks(comms := teams(3), solve)
    for count in range(comms[1].post.messages.total()):
        comms = teams(3)
        comms[1].post.fails_at = count
        errors = on_ranks(comms, solve, catch=True)
        assert set(map(repr, errors)) == {"MemoryError('On rank 1: full')"}


def test_pyomo_rows_in_another_order_are_refused():
    def solve(comm):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(["a", "b"], bounds=(0, 1))
        m.row = pyo.Constraint(["a", "b"][:: 1 - 2 * comm.rank], rule=lambda m, k: m.x[k] <= 1)
        pyo.SolverFactory("dualdecomp").solve(m, comm=comm, shared=[m.row])

    with pytest.raises(ModelError, match=r"On rank 1: .* b, a, but on rank 0 .* a, b"):
        on_ranks(2, solve)


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"comm": "world"}, "communicator of mpi4py"),
        ({"shared": [1]}, "row numbers from 0 to 0"),
        ({"shared": [0.0]}, "row numbers"),
        ({"shared": 0}, "row numbers"),
        ({"shared": [0, 0]}, "lists row 0 twice"),
        ({"algorithm": "idfg"}, "one process only"),
    ],
)
def test_bad_options_are_refused(options, text):
    problem = Problem(H=[1], G=[[1]], row_upper=1)
    with pytest.raises(OptionError, match=text):
        on_ranks(2, lambda c: dualdecomp.solve(problem, **{"comm": c, "shared": [0]} | options))
