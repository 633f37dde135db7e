"""The linopy adapter, against linopy's own solves with HiGHS."""

import numpy as np
import pandas as pd
import pytest

import dualdecomp_linopy
from dualdecomp import ModelError, OptionError, explain

linopy = pytest.importorskip("linopy")
PLANTS = pd.Index(["coal", "gas", "idle", "wind"], name="plant")
HOURS = pd.date_range("2030-01-01", periods=3, freq="h", name="hour")


def dispatch(sense="min", curved=False, scaled=False, peak=9.0):
    m, factor = linopy.Model(), (lambda value: {"scaling": value} if scaled else {})
    m.add_variables(0, 1, name="unused")
    running = pd.Series(PLANTS != "idle", PLANTS)
    made = m.add_variables(0, 4, [PLANTS, HOURS], name="made", mask=running, **factor(50.0))
    made, need = made.fillna(0), pd.Series([5.0, 7.0, peak], HOURS)
    m.add_constraints(made.sum("plant") >= need, name="need", **factor(0.01))
    cap, is_capped = pd.Series([8, np.inf, 1, 10.0], PLANTS), pd.Series(PLANTS != "idle", PLANTS)
    m.add_constraints(made.sum("hour") <= cap, name="fuel", mask=is_capped)
    cost = (pd.Series([2.0, 5, 0, 1], PLANTS) * made).sum()
    if curved:
        cost = cost + (m.variables["made"] ** 2).sum()
    m.add_objective(cost if sense == "min" else -cost, sense=sense, **factor(3.0))
    return m


@pytest.mark.parametrize(
    "kind", [{}, {"sense": "max"}, {"curved": True, "sense": "max", "scaled": True}], ids=str
)
def test_values_and_duals_come_back_under_the_models_labels(kind):
    ours, theirs = dispatch(**kind), dispatch(**kind | {"scaled": False})
    result = dualdecomp_linopy.solve(ours, tol=1e-8)
    theirs.solve("highs", io_api="direct", log_to_console=False)
    assert (ours.status, ours.termination_condition) == ("ok", "optimal")
    assert ours.objective.value == pytest.approx(theirs.objective.value, rel=1e-6)
    assert result.objective == pytest.approx(abs(theirs.objective.value), rel=1e-6)
    made = [m.solution["made"].sum("hour", skipna=False) for m in (ours, theirs)]
    np.testing.assert_allclose(*made, atol=1e-4)
    np.testing.assert_allclose(ours.dual["need"], theirs.dual["need"], atol=1e-4)
    np.testing.assert_allclose(ours.dual["fuel"][[0, 3]], theirs.dual["fuel"][[0, 3]], atol=1e-4)


def test_a_failure_leaves_the_model_as_it_was_and_is_explained(caplog):
    m = dispatch()
    dualdecomp_linopy.solve(m)
    before = m.solution.copy(deep=True), m.objective.value
    m.add_constraints(m.variables["made"].sel(hour=HOURS[2]).sum() <= 6.5, name="line")
    assert dualdecomp_linopy.solve(m).status == "infeasible" and "infeasible" in caplog.text
    assert m.solution.equals(before[0]) and m.objective.value == before[1]
    text = " ".join(str(explain(m)).split())
    assert "raise line by 2.5" in text and "lower need[2030-01-01 02:00:00] by 2.5" in text


def test_a_limit_loads_its_point_and_says_so():
    m = dispatch()
    dualdecomp_linopy.solve(m, max_iters=1)
    assert m.termination_condition == "iteration_limit" and m.solution["made"].notnull().any()


def test_bad_models_are_refused_by_name():
    m = dispatch(peak=-np.inf)
    m.add_variables(binary=True, name="on")
    with pytest.raises(ModelError, match="binary variables: on"):
        dualdecomp_linopy.solve(m)
    assert m.status == "initialized"
    crossed = dispatch()
    crossed.add_variables(pd.Series([0, 0, 2.0], HOURS), 1, name="level")
    with pytest.raises(ModelError, match=r"level\[2030-01-01 02:00:00\]"):
        dualdecomp_linopy.solve(crossed)
    with pytest.raises(ModelError, match=r"takes a pypsa\.Network"):
        dualdecomp_linopy.optimize(m)


def test_blocks_are_selections_from_variables():
    m = dispatch(curved=True)
    hours = [m.variables["made"].sel(hour=hour) for hour in HOURS]
    block = dualdecomp_linopy.solve(m, blocks=hours).structure.column_block[1:].reshape(3, 3)
    assert (block == block[0]).all() and len(set(block[0])) == 3
    with pytest.raises(OptionError, match=r"made\[coal, 2030.* is in both"):
        dualdecomp_linopy.solve(m, blocks=[hours[0], hours[:2]])


@pytest.mark.parametrize("periods", [False, True])
def test_a_network_gets_the_tables_that_its_own_optimize_fills(periods):
    pypsa, seen = pytest.importorskip("pypsa"), []

    def build():
        n = pypsa.Network(snapshots=HOURS)
        if periods:
            n.investment_periods = [2030, 2040]
        n.add("Bus", "town")
        n.add("Load", "homes", bus="town", p_set=pd.Series([5, 7, 9] * (1 + periods), n.snapshots))
        n.add("Generator", "gas", bus="town", p_nom=20, marginal_cost=5)
        n.add("Generator", "wind", bus="town", p_nom_extendable=True, capital_cost=1)
        return n

    def cap(n, snapshots):
        seen.append(snapshots)
        n.model.add_constraints(n.model["Generator-p_nom"].sum() <= 6, name="land")

    ours, theirs = build(), build()
    keywords = {"extra_functionality": cap, "multi_investment_periods": periods}
    keywords |= {"include_objective_constant": False, "log_to_console": False}
    dualdecomp_linopy.optimize(ours, **keywords)
    theirs.optimize(**keywords)
    assert seen[0].equals(seen[1]) and ours.objective == pytest.approx(theirs.objective)
    np.testing.assert_allclose(ours.generators_t.p, theirs.generators_t.p, atol=1e-4)
    np.testing.assert_allclose(*(n.buses_t.marginal_price for n in (ours, theirs)), atol=1e-4)
