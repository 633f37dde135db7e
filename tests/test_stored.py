"""What a release pickled opens in every later one, and behaves like a new object."""

import gzip
import pickle
from pathlib import Path

import numpy as np
import pytest

from dualdecomp import ModelError, Problem, Result, mpc, solve
from stored.objects import build, tanks

FRESH = build()
with gzip.open(Path(__file__).parent / "stored/format_1.pickle.gz") as file:
    FORMAT_1 = pickle.load(file)


def behaviour(thing):
    if isinstance(thing, Problem):
        thing = solve(thing)
    if isinstance(thing, mpc.Network):
        thing = mpc.Controller(thing, 5)
    if isinstance(thing, mpc.Controller):
        thing = thing.step(np.full(thing.terminal_cost.shape[0], 2.0))
        return thing.u if thing.status == "optimal" else thing.u.size
    if isinstance(thing, Result):
        assert thing.structure.dualised_rows.ndim == 1 and "status" in str(thing)
        return np.r_[thing.x, thing.multipliers, thing.objective]
    if isinstance(thing, mpc.Step):
        thing = thing.plan
    return thing.x if isinstance(thing, mpc.Trajectory) else thing.convexity


@pytest.mark.parametrize("name", FORMAT_1)
def test_format_1_opens_and_can_be_stored_again(name):
    old = pickle.loads(FORMAT_1[name])
    again, new = (pickle.loads(pickle.dumps(thing)) for thing in (old, FRESH[name]))
    expected = behaviour(FRESH[name])
    for thing in (old, again, new):
        assert type(thing) is type(FRESH[name])
        if name != "unweighted controller":  # it has many best plans
            assert behaviour(thing) == pytest.approx(expected, abs=2e-2)


def test_a_controller_stores_no_working_state():
    stored = pickle.dumps(FRESH["large controller"])
    assert len(stored) < len(FORMAT_1["large controller"]) / 10
    assert b"planner" not in stored


def test_a_stored_guaranteed_controller_still_beats_its_last_plan():
    settings = {"terminal": mpc.Terminal(states="invariant"), "guaranteed": True, "max_iters": 1}
    controller = mpc.Controller(tanks(2), 5, **settings)
    first = controller.step([3, 3])
    twin = pickle.loads(pickle.dumps(controller))
    assert twin.step(first.plan.x[1]).cost <= first.cost - 18


def test_a_long_chain_of_subsystems_can_be_stored():
    assert pickle.loads(pickle.dumps(tanks(1500)))["t1499"].states == ("level",)


def test_a_later_format_asks_for_an_upgrade(monkeypatch):
    monkeypatch.setattr("dualdecomp.problem.FORMAT", 99)
    with pytest.raises(ModelError, match="in format 99"):
        pickle.loads(pickle.dumps(FRESH["problem"]))
