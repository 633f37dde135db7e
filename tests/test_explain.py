import sys

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest

import dualdecomp
import dualdecomp_pyomo  # noqa: F401
from dualdecomp import DUALDECOMP, explain


def words(explanation):
    return " ".join(str(explanation).split())


def cars(limit=20.0, label="feeder"):
    power = cp.Variable((30, 4), name="power", bounds=[0, 1])
    feeder = cp.Parameter(value=limit)
    rows = [cp.sum(power, axis=1) == 2, (cp.sum(power, axis=0) <= feeder).set_label(label)]
    return cp.Problem(cp.Minimize(cp.sum_squares(power - 1)), rows), feeder


def plants(demand=6):
    model = pyo.ConcreteModel()

    @model.Block(range(5))
    def plant(block, _):
        block.output = pyo.Var(range(3), bounds=(0, 2))
        block.fuel = pyo.Constraint(expr=sum(block.output.values()) <= 5)

    outputs = [[block.output[t] for block in model.plant.values()] for t in range(3)]
    model.demand = pyo.Constraint(range(3), rule=lambda _, t: sum(outputs[t]) >= (demand, 1, 1)[t])
    model.cost = pyo.Objective(expr=sum(x**2 for hour in outputs for x in hour))
    return model


def test_a_cvxpy_problem_is_explained_in_its_own_names_without_a_solve():
    problem, _ = cars()
    text = words(explain(problem))
    assert "30 blocks of 4 variables" in text
    assert "power[0, 0], power[0, 1]" in text
    assert "30 rows of constraints[0]" in text
    assert "feeder: 4 coupling rows, each over 30 blocks" in text
    assert "Only feeder ties" in text
    assert "Columns substituted: 120" in text
    assert "IDFG" in text
    assert problem.status is problem.variables()[0].value is None


def test_a_pyomo_model_is_explained_in_its_own_names():
    text = words(explain(plants()))
    assert "5 blocks of 3 variables" in text
    assert "plant[*].fuel" in text
    assert "demand: 3 coupling rows" in text


@pytest.mark.parametrize("curvature", [0, 1])
def test_the_method_named_is_the_one_that_runs(curvature):
    problem = dualdecomp.Problem(H=curvature, q=[-1, -2], G=[[1, 1]], row_upper=1, lower=0)
    (method,) = dualdecomp.solve(problem).iterations
    assert f"method {method}" in words(explain(problem)).lower()


def test_a_conflict_is_named_only_while_it_lasts():
    problem, feeder = cars(limit=10.0)
    problem.solve(solver=DUALDECOMP)
    assert "cannot all hold: feeder[" in words(explain(problem))
    feeder.value = 20.0
    assert "Infeasible" not in words(explain(problem))


def test_a_large_conflict_names_every_constraint_in_it():
    power = cp.Variable(300, name="power")
    rows = [(power >= 1).set_label("need"), (cp.sum(power) <= 299).set_label("feeder")]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(power)), rows)
    problem.solve(solver=DUALDECOMP)
    conflict = words(explain(problem)).partition("cannot all hold")[2]
    assert "need (300 rows such as need[" in conflict and "feeder" in conflict


def test_rows_added_for_an_atom_keep_the_number_of_their_constraint():
    problem, _ = cars()
    (power,) = problem.variables()
    rows = [problem.constraints[0], cp.abs(cp.sum(power, axis=0)) <= 20]
    assert "a term of constraints[1]: 4 coupling rows" in words(
        explain(cp.Problem(problem.objective, rows))
    )


def test_a_pyomo_conflict_is_named():
    model = plants(demand=11)
    pyo.SolverFactory("dualdecomp").solve(model, load_solutions=False)
    assert "cannot all hold: demand[0]." in words(explain(model))


def test_a_pyomo_conflict_names_constraints_and_not_the_rows_added_for_them():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var()
    m.reach = pyo.Constraint(expr=pyo.sqrt(m.x**2 + m.y**2) + abs(m.x - m.y) <= 1)
    m.need = pyo.Constraint(expr=m.x + m.y >= 2)
    m.cost = pyo.Objective(expr=m.x)
    results = pyo.SolverFactory("dualdecomp").solve(m, load_solutions=False)
    message, text = results.solver.termination_message, words(explain(m))
    assert sorted(message.partition("conflict: ")[2][:-1].split(", ")) == ["need", "reach"]
    assert sorted(text.partition("all hold: ")[2].partition(".")[0].split(", ")) == [
        "need",
        "reach",
    ]
    assert "rows of a term" not in text and "a term of reach:" not in text


def test_a_pyomo_conflict_names_the_objectives_term_whose_domain_it_needs():
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1])
    m.debt = pyo.Constraint(expr=m.x[0] + m.x[1] <= -1)
    m.cost = pyo.Objective(expr=-pyo.log(m.x[0]) - pyo.sqrt(m.x[1]))
    pyo.SolverFactory("dualdecomp").solve(m, load_solutions=False)
    conflict = words(explain(m)).partition("all hold: ")[2]
    assert "debt" in conflict and conflict.count("of cost") == 2


def test_an_unbounded_direction_is_named():
    problem = dualdecomp.Problem(H=[1, 0], q=[0, -1], names=["coal", "gas"])
    assert "without end along gas." in words(explain(problem, dualdecomp.solve(problem)))


def test_a_cost_that_ties_everything_is_named():
    weight = cp.Variable(20, name="weight")
    risk = cp.quad_form(weight, np.eye(20) + 1)
    text = words(explain(cp.Problem(cp.Minimize(risk), [cp.sum(weight) == 1])))
    assert "quadratic term in weight ties 20 variables" in text
    assert "little to decompose" in text


def test_a_constraint_that_ties_everything_is_named():
    problem, _ = cars()
    (power,) = problem.variables()
    mixing = np.random.default_rng(0).normal(size=(100, 120))
    web = (mixing @ cp.vec(power, order="C") <= 9).set_label("web")
    text = words(explain(cp.Problem(problem.objective, [*problem.constraints, web])))
    assert "web ties everything together" in text


def test_a_cost_term_that_couples_the_blocks_is_named():
    model = plants()
    model.demand.deactivate()
    model.cost.expr -= pyo.log(sum(model.plant[:].output[0]))
    assert "Only a term of the objective ties" in words(explain(model))


def test_a_constraint_inside_the_blocks_is_not_blamed_for_tying_them():
    x = cp.Variable((30, 3))
    gain = cp.sum(cp.log(x)) - cp.square(cp.sum(x[:, 1]))
    rows = [cp.sum(x, axis=1) == 1, cp.norm(x[:, 0]) <= 1]
    assert "constraints[0] ties" not in words(explain(cp.Problem(cp.Maximize(gain), rows)))


def test_rows_without_names_go_by_their_matrix():
    assert "G: 1 coupling row" in words(explain(dualdecomp.Problem(H=1, G=[[1, 1]], row_upper=1)))


def test_an_index_with_brackets_does_not_split_a_pyomo_constraint():
    model = pyo.ConcreteModel()

    @model.Block(["a", "b]", "c[d"])
    def site(block, _):
        block.x = pyo.Var([0, 1])
        block.need = pyo.Constraint(expr=block.x[0] + block.x[1] >= 1)

    model.cost = pyo.Objective(expr=sum(x**2 for x in model.site[:].x[:]))
    assert "3 rows of site[*].need." in words(explain(model))


def test_a_kernel_model_is_explained():
    model = pmo.block()
    model.x = pmo.variable_list(pmo.variable() for _ in range(8))
    model.total = pmo.constraint_list([pmo.constraint(sum(model.x) == 1)])
    model.cost = pmo.objective(sum(x**2 for x in model.x))
    assert "total: 1 coupling row" in words(explain(model))


def test_names_stay_text():
    explanation = explain(cars(label="<b>$x$\x1b[2J")[0])
    assert "<b>" not in explanation._repr_html_()
    assert "&lt;b&gt;" in explanation._repr_html_()
    assert "\x1b" not in str(explanation)


def test_the_plot_shows_each_block_on_the_diagonal():
    local, coupling = (panel.lines[0] for panel in explain(cars()[0]).plot().axes)
    assert np.array_equal(local.get_xdata() // 4, local.get_ydata())
    assert np.array_equal(coupling.get_xdata() % 4, coupling.get_ydata())


def test_a_result_plots_its_history():
    rows = np.random.default_rng(0).normal(size=(8, 10))
    result = dualdecomp.solve(dualdecomp.Problem(H=1, G=rows, row_upper=-1), verbose=True)
    _, violation = result.plot().axes[0].lines
    assert len(violation.get_xdata()) > 3
    assert violation.get_xdata()[-1] == result.total_iterations


def test_a_missing_extra_gives_the_line_that_installs_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.raises(ImportError, match=r"pip install matplotlib$"):
        explain(cars()[0]).plot()


def test_anything_else_is_refused():
    with pytest.raises(dualdecomp.ModelError, match="not Variable"):
        explain(cp.Variable())
