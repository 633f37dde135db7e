"""The solver as a Pyomo user meets it: both interfaces, the command line, and bad input."""

import gc
import io
import json
import logging
import math
import os
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest
from pyomo import dae, gdp
from pyomo.contrib.solver.common import results as new
from pyomo.contrib.solver.common.factory import SolverFactory as NewFactory
from pyomo.contrib.solver.common.util import IncompatibleModelError, NoOptimalSolutionError

import dualdecomp.solver
import dualdecomp_pyomo.solver
from dualdecomp import ModelError, OptionError, Result, Status

Ended = pyo.TerminationCondition


def near(wanted):
    return pytest.approx(wanted, rel=1e-4, abs=1e-5)


def with_suffixes(m):
    m.dual, m.rc = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    return m


def sharing(sense=1):
    """Three parts want 4 each and share 7; the first may have only 1. The optimum is 11."""
    m = pyo.ConcreteModel()
    m.part = pyo.Block(range(3))
    for part in m.part.values():
        part.x = pyo.Var(bounds=(0, 9), initialize=0.5)
    m.part[0].x.setub(1)
    m.supply = pyo.Param(initialize=7, mutable=True)
    m.limit = pyo.Constraint(expr=sum(m.part[:].x) <= m.supply)
    m.cost = pyo.Objective(expr=sense * sum((x - 4) ** 2 for x in m.part[:].x), sense=sense)
    return m


def values(m):
    return [x.value for x in m.part[:].x]


def solve(m, **keywords):
    return pyo.SolverFactory("dualdecomp").solve(m, **keywords)


@pytest.fixture
def calls(monkeypatch):
    """The arguments of each call of the core."""
    seen, real = [], dualdecomp.solver.solve_form
    monkeypatch.setattr(dualdecomp.solver, "solve_form", lambda *a: seen.append(a) or real(*a))
    return seen


@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize("factory", [pyo.SolverFactory, NewFactory])
def test_values_prices_bounds_and_result(factory, sense):
    m = with_suffixes(sharing(sense))
    results = factory("dualdecomp").solve(m)
    assert values(m) == near([1, 3, 3])
    assert [m.dual[m.limit], *(m.rc[x] for x in m.part[:].x)] == near(
        [-2 * sense, -4 * sense, 0, 0]
    )
    if factory is NewFactory:
        bound, reached = results.objective_bound, results.incumbent_objective
    else:
        bound, reached = (results.problem.lower_bound, results.problem.upper_bound)[::sense]
    assert sense * bound <= 11 and [bound, reached] == near([11 * sense] * 2)
    assert isinstance(results.extra_info.result, Result)
    assert results.extra_info.labels.row(0) == "limit"


def test_a_nonlinear_row_has_the_ordinary_multiplier():
    m = with_suffixes(pyo.ConcreteModel())
    m.p, m.q, m.u = pyo.Var(), pyo.Var(), pyo.Var()
    m.disc = pyo.Constraint(expr=m.p**2 + m.q**2 <= 62_500)
    m.service = pyo.Constraint(expr=pyo.log(m.u) >= 1)
    m.gain = pyo.Objective(expr=3 * m.p + 4 * m.q - 20 * m.u, sense=pyo.maximize)
    solve(m)
    assert [m.p.value, m.q.value, m.u.value] == near([150, 200, math.e])
    assert [m.dual[m.disc], m.dual[m.service]] == near([0.01, -20 * math.e])


def test_a_large_offset_does_not_hide_a_small_decision():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(1e8, None))
    m.total = pyo.Constraint(expr=sum(m.x.values()) <= 3e8 + 4)
    m.cost = pyo.Objective(expr=sum((m.x[i] - (1e8 + a)) ** 2 for i, a in enumerate([4, 1, -2])))
    assert solve(m).problem.lower_bound <= 4.5
    assert pyo.value(m.cost) == near(4.5)


def test_a_re_solve_hands_the_core_its_matrices_and_memory(calls):
    m, other, solver = sharing(), sharing(), pyo.SolverFactory("dualdecomp")
    solver.solve(m)
    m.supply = 5
    solver.solve(m)
    solver.solve(other)
    assert values(m) == near([1, 2, 2]) and values(other) == near([1, 3, 3])
    first, second, third = calls
    assert first[0].G is second[0].G and first[0].H is second[0].H
    assert first[3] is second[3] is not third[3]


def test_the_keywords_of_a_call_do_not_outlast_it(calls, capsys):
    m, solver = sharing(), pyo.SolverFactory("dualdecomp", options={"tol": 1e-5})
    solver.solve(m, options={"tol": 1e-3}, timelimit=50, threads=1, warmstart=False, tee=True)
    assert capsys.readouterr().out
    solver.solve(m)
    assert not capsys.readouterr().out
    seen = [(o.tol, o.time_limit, o.threads, o.warm_start) for _, o, *_ in calls]
    assert seen == [(1e-3, 50, 1, False), (1e-5, None, None, True)]


def test_the_log_goes_to_streams_and_files(tmp_path, capsys):
    stream = io.StringIO()
    results = NewFactory("dualdecomp").solve(sharing(), tee=[stream])
    assert "optimal" in results.solver_log and results.solver_log == stream.getvalue()
    solve(sharing(), logfile=tmp_path / "log")
    assert "optimal" in (tmp_path / "log").read_text(encoding="utf-8")
    assert not capsys.readouterr().out


def test_a_solution_can_be_loaded_later_with_the_suffixes_asked_for():
    m = sharing()
    results = solve(m, load_solutions=False, suffixes=["dual"])
    assert values(m) == [0.5] * 3
    m.solutions.load_from(results)
    assert [*values(m), m.dual[m.limit]] == near([1, 3, 3, -2])


def test_solvers_and_results_can_be_pickled():
    m, solver = sharing(), pyo.SolverFactory("dualdecomp", options={"tol": 1e-4})
    results = solver.solve(m)
    solver, results = pickle.loads(pickle.dumps((solver, results)))
    assert solver.options["tol"] == 1e-4 and pyo.check_optimal_termination(solver.solve(m.clone()))
    assert results.extra_info.labels.column(2) == "part[2].x"
    assert results.extra_info.result.objective == near(11)


@pytest.mark.parametrize("factory", [pyo.SolverFactory, NewFactory])
def test_blocks_are_given_in_the_models_own_parts(factory, calls):
    m, solver = sharing(), factory("dualdecomp")
    a, b, c = m.part.values()
    for blocks in (m.part, [a, [b.x, c]], [[a.x], c.x], [m.part[:].x]):
        solver.solve(m, solver_options={"blocks": blocks})
        assert values(m) == near([1, 3, 3])
    solver.config.solver_options["blocks"] = [c, [a, b]]
    solver.solve(m)
    labels = [options.blocks.tolist() for _, options, *_ in calls]
    assert labels == [[0, 1, 2], [0, 1, 1], [0, -1, 1], [0, 0, 0], [1, 1, 0]]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        (lambda m: {"blocks": [m.part, m.part[1].x]}, r"part\[1\].x in both"),
        (lambda m: {"blocks": [m.limit]}, "not limit"),
        (lambda m: {"blocks": m}, "a list"),
        (lambda m: {"blocks": [sharing()]}, "no free variable"),
        (lambda m: {"options": {"toll": 1e-3}}, "Did you mean 'tol'"),
        (lambda m: {"options": "tol"}, "name=value"),
        (lambda m: {"tol": 2}, "between 0 and 1"),
        (lambda m: {"suffixes": ["slack"]}, "slack"),
    ],
)
def test_bad_options_are_named(keywords, message):
    m = sharing()
    with pytest.raises(OptionError, match=message):
        solve(m, **keywords(m))
    assert values(m) == [0.5] * 3


def add(m, **components):
    for name, component in components.items():
        m.add_component(name, component)
    return m


def cut(m, expression):
    return add(m, cut=pyo.Constraint(expr=expression <= 9))


def unset(m, **settings):
    return add(m, k=pyo.Param(mutable=True, **settings)).k


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda m, x: setattr(x, "domain", pyo.Binary), r"part\[1\].x is integer"),
        (lambda m, x: x.setlb(10), r"part\[1\].x fits its bounds"),
        (lambda m, x: x.setub(math.nan), r"bound of part\[1\].x"),
        (lambda m, x: m.supply.set_value(math.nan), "limit.*NaN"),
        (lambda m, x: cut(m, math.inf * x), r"part\[1\].x in cut is inf"),
        (lambda m, x: cut(m, x + unset(m, initialize=math.inf)), "cut: the constant term is inf"),
        (lambda m, x: cut(m, math.nan * x**2), "cut: .*NaN"),
        (lambda m, x: cut(m, math.nan * pyo.exp(x)), "cut: exp.* nan"),
        (lambda m, x: m.cost.set_value(unset(m, initialize=math.nan) * x**2), "cost: k is NaN"),
        (lambda m, x: cut(m, x + add(m, v=pyo.Var()).v).v.fix(math.nan), "cut: v is fixed at NaN"),
        (lambda m, x: cut(m, unset(m) * x), "cut: k has no numerical value"),
        (lambda m, x: cut(m, x / unset(m, initialize=0)), "cut: .* divides by zero"),
        (lambda m, x: cut(m, x + pyo.log(-m.supply)), r"cut: log\(- supply\) has no finite"),
        (lambda m, x: cut(m, x + add(m, v=pyo.Var()).v).v.fix(), "cut: v is fixed but has no"),
        (lambda m, x: cut(m, x + add(m, e=pyo.Expression()).e), "cut: e has no expression"),
        (lambda m, x: add(m, c=pyo.Constraint(expr=(x, m.part[0].x, 3))), "variable lower bound"),
        (lambda m, x: m.cost.set_sense(pyo.maximize), r"convex|concave"),
        (lambda m, x: add(m, aim=pyo.Objective(expr=x)), "2 active objectives"),
        (lambda m, x: add(m, either=gdp.Disjunct()), "Disjunct either"),
        (lambda m, x: add(m, t=dae.ContinuousSet(bounds=(0, 1))), "t is not discretised"),
        (
            lambda m, x: add(m, v=pyo.Var([1, 2])).add_component(
                "one", pyo.SOSConstraint(var=m.v, sos=1)
            ),
            "SOSConstraint one",
        ),
    ],
)
def test_bad_models_are_named_and_keep_their_values(spoil, message):
    m, solver = sharing(), pyo.SolverFactory("dualdecomp")
    solver.solve(m, load_solutions=False)
    spoil(m, m.part[1].x)
    for _ in range(2):
        with pytest.raises(ModelError, match=message):
            solver.solve(m)
    assert values(m) == [0.5] * 3


def test_an_abstract_model_is_refused_under_pyomos_own_exception_too():
    with pytest.raises(IncompatibleModelError, match="create_instance"):
        solve(pyo.AbstractModel())


def test_an_infeasible_model_names_its_conflict_and_keeps_its_values():
    m = sharing()
    m.floor = pyo.Constraint(expr=m.part[1].x + m.part[2].x >= 8)
    results = solve(m)
    assert results.solver.termination_condition == Ended.infeasible
    assert "limit" in results.solver.termination_message
    with pytest.raises(NoOptimalSolutionError, match="floor"):
        NewFactory("dualdecomp").solve(m)
    assert values(m) == [0.5] * 3


def test_a_row_of_fixed_variables_is_held_to_tol_and_its_violation_reported():
    m = sharing()
    for x, value in zip(m.part[:].x, [1, 3, 3 + 1e-8], strict=True):
        x.fix(value)
    results = solve(m)
    assert results.solver.termination_condition == Ended.optimal
    assert results.extra_info.result.certificate.violation == pytest.approx(1e-8, rel=1e-3)
    assert not results.extra_info.result.certificate.feasible
    m.part[2].x.fix(3.001)
    assert solve(m).solver.termination_condition == Ended.infeasible


def test_a_referenced_constraint_counts_once_and_an_inner_suffix_is_filled():
    m = sharing()
    m.alias = pyo.Reference(m.limit)
    m.skipped = pyo.Constraint(rule=lambda _: pyo.Constraint.Skip)
    m.part[1].dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    assert solve(m).problem.number_of_constraints == 1
    assert m.part[1].dual[m.limit] == near(-2)


def test_threads_can_share_a_solver():
    solver, models = pyo.SolverFactory("dualdecomp"), [sharing() for _ in range(3)]

    def sweep(m):
        for supply in (5, 7, 3, 6) * 3:
            m.supply = supply
            solver.solve(m)
            assert sum(values(m)) == near(supply)

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(sweep, models))
    assert gc.isenabled()


def test_an_empty_model_solves():
    assert pyo.check_optimal_termination(solve(pyo.ConcreteModel()))


def test_a_stalled_solve_is_not_optimal_and_still_gives_its_point(monkeypatch):
    real = dualdecomp.solver.solve_form
    monkeypatch.setattr(
        dualdecomp.solver, "solve_form", lambda *a: replace(real(*a), status=Status.STALLED)
    )
    m = sharing()
    results = solve(m, load_solutions=False)
    assert results.solver.termination_condition == Ended.minStepLength
    m.solutions.load_from(results)
    assert values(m) == near([1, 3, 3])
    results = NewFactory("dualdecomp").solve(m, raise_exception_on_nonoptimal_result=False)
    assert results.solution_status is not new.SolutionStatus.optimal


def test_the_time_limit_also_stops_the_reading(monkeypatch, calls):
    monkeypatch.setattr(dualdecomp_pyomo.solver, "_GRACE", 0.0)
    m = sharing()
    m.rows = pyo.Constraint(range(5000), rule=lambda m, i: m.part[1].x <= 9 + i)
    assert solve(m, timelimit=0).solver.termination_condition == Ended.maxTimeLimit
    assert not calls and values(m) == [0.5] * 3


def test_a_kernel_model_follows_its_changes():
    m, solver = pmo.block(), pyo.SolverFactory("dualdecomp")
    m.x = pmo.variable_list(pmo.variable(lb=0) for _ in range(2))
    m.need, m.dual = pmo.parameter(4), pmo.suffix(direction=pmo.suffix.IMPORT)
    m.total = pmo.constraint(m.x[0] + m.x[1] >= m.need)
    m.cost = pmo.objective(m.x[0] ** 2 + m.x[1] ** 2)
    for change, wanted in ((int, 2), (lambda: setattr(m.total, "lb", 6), 3)):
        change()
        solver.solve(m, blocks=[m.x])
        assert [m.x[0].value, m.dual[m.total]] == near([wanted, 2 * wanted])


def python(*arguments, cwd=None):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    done = subprocess.run(
        [sys.executable, *arguments], cwd=cwd, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_importing_the_adapter_loads_no_numerical_code():
    loaded = python("-c", "import sys, dualdecomp_pyomo; print(*sys.modules)").split()
    assert "dualdecomp_pyomo" in loaded
    assert not {"cvxpy", "dualdecomp", "numba", "scipy"} & set(loaded)


def test_the_command_line(tmp_path):
    (tmp_path / "plan.py").write_text(
        "import pyomo.environ as pyo\n"
        "model = pyo.ConcreteModel()\n"
        "model.x, model.unused = pyo.Var(), pyo.Var(bounds=(2, 5))\n"
        "model.floor = pyo.Constraint(expr=model.x >= 3)\n"
        "model.cost = pyo.Objective(expr=model.x**2)\n"
    )
    options = ["--solver-options=tol=1e-8 algorithm=auto", "--solver-suffix=dual", "--json"]
    command = ["-m", "pyomo.scripting.pyomo_main", "solve", "--solver=dualdecomp", "--summary"]
    assert "Solution Summary" in python(*command, *options, "plan.py", cwd=tmp_path)
    saved = json.loads((tmp_path / "results.json").read_text())["Solution"][1]
    assert [saved["Variable"]["x"]["Value"], saved["Constraint"]["floor"]["Dual"]] == near([3, 6])


def small_lp():
    m = pyo.ConcreteModel()
    m.x = pyo.Var([1, 2], bounds=(0, 10))
    m.demand = pyo.Constraint(expr=m.x[1] + m.x[2] >= 3)
    m.cost = pyo.Objective(expr=m.x[1] + 2 * m.x[2])
    return m


def test_the_log_goes_to_its_streams_without_touching_stdout(tmp_path, caplog):
    stdout, seen, logger = sys.stdout, [], logging.getLogger("tee")
    with caplog.at_level(logging.INFO, "tee"):
        pyo.SolverFactory("dualdecomp").solve(
            small_lp(),
            tee=logger,
            logfile=str(tmp_path / "log"),
            callback=lambda _: seen.append(sys.stdout is stdout),
        )
    assert seen and all(seen)
    assert caplog.messages == (tmp_path / "log").read_text(encoding="utf-8").splitlines()


def test_loading_clears_the_suffixes_of_other_solvers():
    m = small_lp()
    m.earlier, m.scale = pyo.Suffix(direction=pyo.Suffix.IMPORT), pyo.Suffix()
    m.earlier[m.x[1]] = m.scale[m.x[1]] = 5.0
    pyo.SolverFactory("dualdecomp").solve(m)
    assert (len(m.earlier), len(m.scale)) == (0, 1)


def test_a_kernel_model_gets_the_suffixes_that_are_asked_for():
    block = pmo.block()
    block.x = pmo.variable(lb=0)
    block.floor, block.cost = pmo.constraint(block.x >= 2), pmo.objective(3 * block.x)
    pyo.SolverFactory("dualdecomp").solve(block, suffixes=["dual"])
    assert block.dual[block.floor] == pytest.approx(3, rel=1e-5)
