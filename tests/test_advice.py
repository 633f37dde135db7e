"""What the summary and `explain` tell the user to change."""

import pickle
import re
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import dualdecomp_pyomo  # noqa: F401
from dualdecomp import DUALDECOMP, ModelError, Problem, explain, solve, solver
from dualdecomp.form.labels import ListedLabels
from dualdecomp.options import Options
from dualdecomp.solver import as_written


def advice(model, result=None):
    return " ".join(str(explain(model, result)).partition("Last solve")[2].split())


def solved(objective, rows):
    problem = cp.Problem(objective, rows)
    problem.solve(solver=DUALDECOMP)
    return problem


def evening(limit):
    """Forty cars must each draw 2 in the third hour."""
    power, need = cp.Variable((40, 4), name="power", bounds=[0, 3]), np.array([0, 0, 2.0, 0])
    rows = [(power >= need[None]).set_label("need"), (power.sum(0) <= limit).set_label("feeder")]
    rows.append(power.sum(1) <= 9)
    return solved(cp.Minimize(cp.sum_squares(power - np.array([[0, 2, 3, 1.5]]))), rows)


def test_each_constraint_that_can_cure_a_conflict_alone_is_offered():
    text = advice(evening(38.8))
    assert "cures it: raise feeder[2] by 41.2. Or else: lower need[" in text
    assert evening(38.8 + 41.2).status == "optimal"


def test_a_cure_is_rounded_up_so_that_it_works():
    (amount,) = re.findall(r"feeder\[2\] by ([\d.]+)\.", advice(evening(80 - 1 / 3)))
    assert 1 / 3 <= float(amount) < 0.334


def test_separate_conflicts_are_cured_together():
    x = cp.Variable(4, bounds=[0, 1])
    rows = [(x[0] + x[1] >= 5).set_label("coal"), (x[2] + x[3] == -0.25).set_label("gas")]
    assert "it: lower coal by 3, raise gas by 0.25." in advice(solved(cp.Minimize(0), rows))


def test_of_equal_cures_one_is_chosen():
    rows = np.vstack([np.eye(3), np.ones(3)])
    names = ["cap[0]", "cap[1]", "cap[2]", "total"]
    problem = Problem(
        G=rows, row_upper=[1, 1, 1, np.inf], row_lower=[-np.inf] * 3 + [5], row_names=names
    )
    text = advice(problem, solve(problem))
    assert re.search(r"it: lower total by 2\. Or else: raise cap\[\d\] by 2\.$", text)


@pytest.mark.parametrize(
    ("write", "cure"),
    [
        (lambda x, y: cp.norm(x + 3) <= 1, "raise c by 3.243"),
        (lambda x, y: cp.Parameter(value=5.0) == cp.sum(x), "lower c by 3"),
        (lambda x, y: cp.sum(x) >= y + 4, "loosen c by 2"),
        (lambda x, y: cp.sum(x) == y + 4, "lower the right side of c by 2"),
        (lambda x, y: cp.NonNeg(cp.sum(x) - 4), "lower c by 2"),
    ],
)
def test_the_direction_is_that_of_the_limit_as_written(write, cure):
    x, y = cp.Variable(2, bounds=[0, 1]), cp.Variable(nonneg=True)
    assert f"{cure}." in advice(solved(cp.Minimize(y), [write(x, y).set_label("c")]))


def workshop():
    m = pyo.ConcreteModel()
    m.chairs, m.tables = pyo.Var(bounds=(0, 50)), pyo.Var(bounds=(0, 50))
    m.wood = pyo.Constraint(expr=2 * m.chairs + 4 * m.tables <= 40)
    m.hours = pyo.Constraint(expr=3 * m.chairs + 2 * m.tables <= 36)
    m.room = pyo.Constraint(expr=m.chairs + m.tables <= 30)
    m.profit = pyo.Objective(expr=3 * m.chairs + 5 * m.tables, sense=pyo.maximize)
    return m


def test_a_pyomo_model_is_cured():
    m = workshop()
    m.order = pyo.Constraint(expr=m.tables + m.chairs >= 15)
    pyo.SolverFactory("dualdecomp").solve(m, load_solutions=False)
    assert "lower order by 1." in advice(m) and "raise wood by 8." in advice(m)


def test_the_dearest_shared_limits_come_first_and_slack_ones_not_at_all():
    text = advice(evening(np.array([70, 70, 80, 70])))
    assert "a price on 2 shared limits" in text
    assert text.index("raise feeder[2]") < text.index("raise feeder[1]: 0.5")
    assert "No shared limit has a price" in advice(evening(130))


def test_a_maximised_model_is_summed_up_in_its_own_sense(capsys):
    m = workshop()
    result = pyo.SolverFactory("dualdecomp").solve(m, tee=True).extra_info.result
    assert "raise wood: 1.125 - raise hours: 0.25" in advice(m) and "room" not in advice(m)
    assert result.objective == pytest.approx(-54) and result.certificate.lower_bound <= -54
    objective, bound = re.findall(r"(?:objective|upper bound)  +([\d.]+)\n", str(result))
    assert float(objective) == pytest.approx(54) and float(bound) >= 54
    assert capsys.readouterr().out.endswith(f"{result}\n")
    x = cp.Variable(bounds=[0, 2])
    assert "upper bound  2" in str(solved(cp.Maximize(x), []).solver_stats.extra_stats)


@pytest.mark.parametrize(
    ("columns", "named"), [((1,), "to flow[1]."), (range(31), "to flow, a\\x1b (31 entries).")]
)
def test_without_a_proof_the_gap_is_called_an_estimate(columns, named, monkeypatch):
    def unproved(*arguments, solve_form=solver.solve_form):
        result = solve_form(*arguments)
        blamed = {"lower_bound": -np.inf, "gap": np.inf, "unbounded_columns": tuple(columns)}
        return replace(result, certificate=replace(result.certificate, **blamed))

    monkeypatch.setattr(solver, "solve_form", unproved)
    form = Problem(H=1, G=np.ones((1, 31)), row_lower=1)._form
    labels = ListedLabels([f"flow[{j}]" for j in range(30)] + ["a\x1b"])
    result = pickle.loads(pickle.dumps(as_written.solve_as_written(form, Options(), labels)))
    assert result.certificate.gap == np.inf and result.estimated_gap < 1e-6
    assert "(estimated, not proved)" in str(result) and str(result).endswith(named)


def diet():
    G = pd.DataFrame({"rice": [1, 4], "beans": [3, 1]}, ["protein", "energy"])
    q, need = pd.Series({"beans": 2, "rice": 1}), pd.Series({"energy": 6, "protein": 7})
    return {"q": q, "G": G, "row_lower": need, "lower": 0}


def test_pandas_objects_are_lined_up_by_their_labels():
    problem = Problem(**diet())
    assert (problem.names, problem.row_names) == (("beans", "rice"), ("protein", "energy"))
    assert solve(problem).x == pytest.approx([2, 1], abs=1e-5)
    assert solve(Problem(**diet(), names=["rice", "beans"])).x == pytest.approx([1, 2], abs=1e-5)
    H = pd.DataFrame([[0, 1], [4, 0]], ["rice", "beans"], ["beans", "rice"])
    assert solve(Problem(H=H, q=diet()["q"])).x == pytest.approx([-0.5, -1], abs=1e-5)
    shuffled = Problem(q=pd.Series([1, 1]), lower=pd.Series([5, 3], [1, 0]))
    assert solve(shuffled).x == pytest.approx([3, 5])


def test_labels_that_differ_are_refused():
    with pytest.raises(ModelError, match="labels of upper do not match those of q: 'rice' is miss"):
        Problem(**diet(), upper=pd.Series({"beans": 9, "Rice": 9}))


@pytest.mark.parametrize("zone", [None, "UTC"])
def test_dates_are_labels_but_not_numbers(zone):
    days = pd.date_range("2030-01-01", periods=2, tz=zone)
    assert Problem(q=pd.Series([1, 2], days)).names[0].startswith("2030-01-01")
    for dates in pd.Series(days), days - days[0], [*days]:
        with pytest.raises(ModelError, match="upper holds dates"):
            Problem(q=[1, 2], upper=dates)
