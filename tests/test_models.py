"""The ready models run by name, agree with a peer, and take the user's arrays."""

import matplotlib.pyplot as plt
import numpy as np
import pyomo.environ as pyo
import pytest

from dualdecomp import ModelError, Status
from dualdecomp_models import (
    MODELS,
    bandwidth,
    buildings,
    crop_plan,
    dispatch,
    ev_charging,
    power_grid,
    reservoirs,
    traffic_ring,
)
from dualdecomp_models.__main__ import main

plt.switch_backend("agg")


@pytest.mark.parametrize("name", MODELS)
def test_each_runs_by_name_and_draws(name, tmp_path, capsys):
    assert main([name, "--size", "5", "--plot", str(tmp_path / "plot.png")]) == 0
    assert "gap" in capsys.readouterr().out
    assert plt.imread(tmp_path / "plot.png").std() > 0.05
    plt.close("all")


@pytest.mark.parametrize(
    "arguments", [["ev"], ["dispatch", "--size", "0"], ["dispatch", "--seed", "-1"]]
)
def test_a_bad_command_gets_a_message(arguments, capsys):
    with pytest.raises(SystemExit):
        main(arguments)
    assert "error:" in capsys.readouterr().err


@pytest.mark.parametrize("module", [ev_charging, bandwidth, reservoirs, crop_plan])
def test_cvxpy_models_agree_with_clarabel(module):
    problem = module.build(60)
    assert module.solve(problem).status is Status.OPTIMAL
    assert problem.value == pytest.approx(module.build(60).solve(solver="CLARABEL"), rel=1e-5)


@pytest.mark.parametrize("module", [dispatch, buildings])
def test_pyomo_models_agree_with_highs(module):
    model, same = module.build(6), module.build(6)
    assert module.solve(model).status is Status.OPTIMAL
    pyo.SolverFactory("highs").solve(same)
    assert pyo.value(model.cost) == pytest.approx(pyo.value(same.cost), rel=1e-5)


def test_a_car_charges_in_the_cheap_half_of_the_day_up_to_the_limit():
    own = {"arrival": [0], "departure": 24, "energy": 36, "charger": 11}
    problem = ev_charging.build(**own, tariff=[0.1, 0.4], site_limit=2)
    ev_charging.solve(problem)
    assert problem.var_dict["power"].value[0] == pytest.approx([2, 1], abs=1e-4)


def test_flows_share_a_link_by_their_weights():
    problem = bandwidth.build(routes=[[1, 1]], capacity=12, weight=[1, 3])
    bandwidth.solve(problem)
    assert problem.var_dict["rate"].value == pytest.approx([3, 9], rel=1e-3)


def test_plants_run_at_equal_marginal_cost():
    own = {"capacity": [50, 50], "minimum": 0, "linear_cost": [10, 20], "quadratic_cost": 0.5}
    dispatch.solve(model := dispatch.build(**own, demand=[30]))
    assert [p.value for p in model.output.values()] == pytest.approx([20, 10], abs=1e-4)
    assert model.dual[model.balance[0]] == pytest.approx(30, abs=1e-3)


def test_a_building_without_power_cools_towards_the_outside():
    buildings.solve(model := buildings.build(leak=[0.05], wanted=20, outside=[10, 10], cap=0))
    assert [x.value for x in model.building[0].inside.values()] == pytest.approx([19.5, 19.025])


def test_the_grid_settles_with_each_area_carrying_its_load():
    load = np.outer([0.03, -0.02, 0.01], np.ones(150))
    run = power_grid.solve(power_grid.build(ties=[[0, 1], [1, 2]], load=load, noise=0))
    assert run.u[-1] == pytest.approx(load[:, 0], abs=1e-5)


def test_the_ring_empties_within_its_limits_on_one_iteration_a_step():
    run = traffic_ring.solve(traffic_ring.build(staying=[1, 0.5, 1, 0.4]), max_iters=1)
    assert np.abs(run.u).max() <= 0.06 and (np.diff(run.costs) < 0).all()
    assert max(np.abs(run[name]["ring_queue"]).max() for name in run) <= 0.02
    assert np.abs(run.x[-1]).max() < 0.05 * np.abs(run.x[0]).max()


def test_arrays_that_do_not_fit_are_named():
    with pytest.raises(ModelError, match=r"energy must be a number, or numbers of shape \(2,\)"):
        ev_charging.build(arrival=[1, 2], energy=[1, 2, 3])
    with pytest.raises(ModelError, match="demand holds NaN"):
        dispatch.build(2, demand=[1, np.nan])
