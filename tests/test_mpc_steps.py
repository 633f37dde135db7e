"""Steps under a budget, on large networks with few weights, and after a fresh start."""

import subprocess
import sys
from itertools import pairwise
from pathlib import Path

import control
import numpy as np
import pytest

import dualdecomp_cvxpy
from dualdecomp import Status, mpc
from dualdecomp.mpc import condensed_qp, terminal
from networks import carts

STAGE = mpc.Terminal(cost="stage")


def platoon(cars, limited=True, **weights):
    net, link = mpc.Network(dt=0.1, hold_neighbours=True), np.outer([0, 1, 0], [0, 0, 1])
    A = [[0, 1, 0], [0, 0, -1], [0, 0, -2]]
    parts = [
        net.add(f"car{i}", A=A, B=[0, 0, 2], continuous=True, R=0.1, **weights) for i in range(cars)
    ]
    for ahead, behind in pairwise(parts):
        net.couple(source=ahead, target=behind, A=link)
    for car in parts if limited else ():
        car.limit(x0=(-1, 3), u0=(-3, 2))
    return net


@pytest.mark.parametrize(("cars", "weights", "budget"), [(20, {}, 500), (6, {"Q": [1, 0, 0]}, 25)])
@pytest.mark.parametrize("wild", [[-0.9, -3], [-1, -0.01], [1e6, 0]])
def test_wild_measurements_spoil_no_later_step(cars, weights, budget, wild):
    good = np.tile([0.5, 0, 0], cars)
    controller = mpc.Controller(platoon(cars, **weights), 30, terminal=STAGE, max_iters=budget)
    right = [controller.step(good) for _ in range(3)][-1]
    for _ in range(2):
        assert controller.step(np.r_[wild, good[2:]]).status is not Status.OPTIMAL
    assert controller.step(good).u == pytest.approx(right.u, abs=1e-2)


@pytest.mark.parametrize("budget", [{"max_iters": 1}, {"max_iters": 6}, {"time_limit": 0}])
def test_any_step_meets_the_limits_on_inputs(method, budget):
    net, _ = carts(3, Q=(100, 1))
    a, b, c = (net[f"cart{i}"]["force"] for i in range(3))
    for i in range(3):
        net[f"cart{i}"].limit_rate(force=(-0.2, 0.1))
    net.require(a - b == 0, name="pair")
    net.require(a + 1.001 * b + c + 1 >= 1.499 - 0.6, name="floor")
    supply = {"supply": [0.5] * 6 + [0.4, 0.3]}
    controller = mpc.Controller(net, 10, limits=supply, last_input=[0, 0, 0.1], **budget)
    u = controller.simulate([-2, 0, 2, 0, -2, 0], 12, keep_going=True).u
    rates, rounding = np.diff(u, axis=0, prepend=[[0, 0, 0.1]]), 1e-12
    assert rates.min() >= -0.2 - rounding and rates.max() <= 0.1 + rounding
    assert (u.sum(axis=1) <= np.take(supply["supply"], range(12), mode="clip") + rounding).all()
    assert np.abs(u[:, 0] - u[:, 1]).max() <= rounding
    assert (u @ [1, 1.001, 1]).min() >= -0.101 - rounding


def test_limits_on_inputs_that_meet_at_a_sharp_angle_hold():
    net = mpc.Network()
    part = net.add("mixer", A=0.5, B=[[1, 1]])
    net.require(part["u0"] + part["u1"] <= -1)
    net.require(part["u0"] + 1.001 * part["u1"] >= -0.99)
    u = mpc.Controller(net, 3, time_limit=0).step([1]).u
    assert u.sum() <= -1 + 1e-9 and u @ [1, 1.001] >= -0.99 - 1e-9


def test_a_tail_stands_in_for_a_riccati_cost_that_is_too_dense(monkeypatch):
    x, net = np.r_[0.5, np.zeros(29)], platoon(10, limited=False)
    model = mpc.Controller(net, 1)._model
    K, P, _ = control.dlqr(model.A.toarray(), model.B.toarray(), np.eye(30), 0.1 * np.eye(10))
    monkeypatch.setattr(terminal, "_AUTO_RICCATI", 0)
    monkeypatch.setattr(terminal, "DENSE_LIMIT", 0)
    controller = mpc.Controller(net, 5)
    step = controller.step(x)
    assert step.cost == pytest.approx(x @ P @ x, rel=1e-3)
    assert step.u == pytest.approx(-K @ x, abs=1e-3) and step.plan.x.shape == (6, 30)
    assert controller.terminal_cost.nnz <= 90 and not controller.guarantees.stability


def rooms(count):
    net = mpc.Network()
    A = [[0.85, 0.08], [0.02, 0.97]]
    parts = [net.add(f"room{i}", A=A, B=[0.4, 0], Q=0, R=0.01) for i in range(count)]
    for room, other in pairwise(parts):
        net.couple(source=room, target=other, A=[[0.02, 0], [0, 0]])
    for room in parts:
        room.limit(x0=(19, 20), u0=(0, 6))
        room.soften(x0=0.5)
    net.require(sum(room["u0"] for room in parts) <= 4 * count, soft=0.05)
    price = {room.name: {"u0": 0.3 * np.sin(np.arange(40) / 2)} for room in parts}
    return mpc.Controller(net, 16, terminal=STAGE, price=price), np.tile([21.0, 15], count)


def cars(count):
    net = platoon(count, Q=[1, 0, 0])
    for i in range(count):
        net[f"car{i}"].limit_rate(u0=(-0.3, 0.3))
    return mpc.Controller(net, 20, terminal=STAGE), np.resize([2.0, 0, 0, 0, 0, 0], 3 * count)


@pytest.mark.parametrize(
    ("plant", "size", "slots"), [(rooms, 3, 2500), (cars, 14, 2500), (cars, 14, 260)]
)
def test_few_weights_prices_and_soft_limits_stay_on_the_active_set(monkeypatch, plant, size, slots):
    monkeypatch.setattr(condensed_qp, "_SLOTS", slots)
    (controller, x), rng = plant(size), np.random.default_rng(0)
    for t in range(8):
        problem, step = dualdecomp_cvxpy.from_mpc(controller, x).problem, controller.step(x)
        assert step.status is Status.OPTIMAL
        assert list(step.iterations) == ["active_set"] or slots < 2500
        if t % 3 == 1:
            best = problem.solve(solver="CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10)
            assert step.cost == pytest.approx(best, rel=1e-7)
            assert (
                best - 1e-6 * abs(best) <= step.certificate.lower_bound <= best + 1e-8 * abs(best)
            )
        x = step.plan.x[1] + 0.05 * rng.normal(size=x.size)


FRESH_START = """
import numpy as np
from dualdecomp import mpc
from dualdecomp.runtime.clock import COMPILING
from networks import carts

safe = {"terminal": mpc.Terminal(states="invariant"), "guaranteed": True, "max_iters": 20}
for size, weights, settings in ((3, {}, {}), (2, {}, safe), (60, {"Q": (1, 0)}, {})):
    controller = mpc.Controller(carts(size, **weights)[0], 20, **settings)
    before = COMPILING.seconds
    for scale in (1, 3, 300):
        step = controller.step(scale * np.resize([0.8, 0, 0, 0.1, -0.8, 0], 2 * size))
    print(step.status, COMPILING.seconds - before)
"""


def test_no_step_compiles_or_loads_a_kernel():
    printed = subprocess.check_output(
        [sys.executable, "-c", FRESH_START], cwd=Path(__file__).parent, text=True
    )
    assert printed.splitlines() == ["infeasible 0.0"] * 3


@pytest.mark.parametrize("part", ["L", "reciprocal", "K"])
def test_a_plan_from_a_damaged_factor_is_not_taken_for_optimal(part):
    (controller, x), (twin, _) = cars(3), cars(3)
    own = controller._planner._prepared
    factor = own.tables.factor
    {"L": factor.L.data, "reciprocal": factor.reciprocal, "K": own.cache.K}[part][:] *= 1.001
    step = controller.step(x)
    assert "newton" in step.iterations and step.cost == pytest.approx(twin.step(x).cost, rel=1e-5)


@pytest.mark.parametrize("R", [0, [[1, 1], [1, 1]]])
def test_inputs_without_weight_stay_on_the_active_set(R):
    net, tariff = mpc.Network(), 1 + 0.5 * np.sin(np.arange(30) / 2)
    battery = net.add("battery", A=0.99, B=[[0.9, -1.1]], Q=0, R=R)
    battery.limit(x0=(0, 8), u0=(0, 2), u1=(0, 2))
    price, x = {"battery": {"u0": tariff, "u1": -0.95 * tariff}}, [4.0]
    controller = mpc.Controller(net, 16, terminal=STAGE, price=price)
    for _ in range(3):
        problem, step = dualdecomp_cvxpy.from_mpc(controller, x).problem, controller.step(x)
        assert list(step.iterations) == ["active_set"] and step.certificate.gap < 1e-6
        assert step.cost == pytest.approx(problem.solve(solver="CLARABEL"), rel=1e-6)
        x = step.plan.x[1]
