"""The controller against LQR, against the same MPC in CVXPY, and in trouble."""

import copy
import itertools
import pickle
from pathlib import Path

import control
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy.signal import cont2discrete

import dualdecomp_cvxpy
import dualdecomp_pyomo
from dualdecomp import Status, mpc
from networks import A, B, cart_limits, carts, hard_start, random_limits, random_network, textbook

plt.switch_backend("agg")
START = np.array([0.8, 0, 0, 0, -0.8, 0])


def check_step(step, method, cost, u):
    assert step.status is Status.OPTIMAL
    assert method == "general" or list(step.iterations) == [method]
    assert step.cost == pytest.approx(cost, rel=1e-5)
    assert step.certificate.lower_bound <= cost + 1e-8 * abs(cost)
    assert step.u == pytest.approx(u[0], abs=1e-4)


def test_the_manuals_five_carts_come_to_rest_in_twenty_lines():
    page = (Path(__file__).parents[1] / "docs" / "mpc.md").read_text(encoding="utf-8")
    example, names = page.split("```python")[1].split("```")[0], {}
    assert sum(map(bool, example.splitlines())) <= 20
    exec(example, names)
    plt.close("all")
    assert np.abs(names["run"].x[-1]).max() < 1e-4 and names["run"].price("supply").max() > 0.1


def test_without_active_limits_it_is_lqr(method):
    net, plain = carts()
    gain, P, _ = control.dlqr(plain.A, plain.B, plain.Q, plain.R)
    run = mpc.Controller(net, 4, terminal=mpc.Terminal(cost="lqr")).simulate(START / 100, 10)
    assert run.u == pytest.approx(-run.x[:-1] @ gain.T, abs=1e-6)
    assert run.costs == pytest.approx(np.sum(run.x[:-1] @ P * run.x[:-1], axis=1), rel=1e-5)


def test_the_closed_loop_equals_that_of_clarabel(method):
    net, plain = carts()
    P, x = control.dlqr(plain.A, plain.B, plain.Q, plain.R)[1], START
    terminal = mpc.Terminal(cost="lqr", states=(-0.3, 0.3))
    run = mpc.Controller(net, 20, terminal=terminal).simulate(START, 20)
    assert run.price("supply").max() > 0.01 and run.price("cart0", "speed").min() < -1
    for t in range(20):
        _, _, u, rules = textbook(
            plain, P, 20, x, lambda x, u: [*cart_limits(x, u), cp.abs(x[-1]) <= 0.3]
        )
        assert run.x[t] == pytest.approx(x, abs=1e-4) and run.u[t] == pytest.approx(u[0], abs=1e-4)
        assert run.price("supply")[t] == pytest.approx(rules[2].dual_value[0], abs=1e-3)
        x = plain.A @ x + plain.B @ u[0]


@pytest.mark.parametrize("seed", range(4))
def test_random_networks_agree_with_clarabel(seed, method):
    net, plain = random_network(seed)
    controller = mpc.Controller(net, 8)
    x, P = hard_start(plain, controller, 8, seed, 0.8), controller.terminal_cost.toarray()
    for _ in range(2):
        cost, states, u, _ = textbook(plain, P, 8, x, random_limits(plain))
        check_step(controller.step(x), method, cost, u)
        x = states[1]


def rich_controller():
    """Two carts with every kind of data, all changing over time."""
    net, plain = carts(2, Q=[[10, 1], [1, 1]], R_rate=0.3)
    first, second = net["cart0"], net["cart1"]
    first.limit_rate(force=(-0.3, 0.3))
    second.soften(speed=2)
    net.require(first["position"] - second["position"] + 1 <= 1.5, name="gap", soft=5)
    net.require(np.array([[1, 0], [1, 1]]) @ second.x + np.ones((2, 1)) @ first.u >= -2, name="mix")
    t = np.arange(30)
    data = {"wave": 0.5 * np.sin(t / 4), "wind": 0.3 * np.cos(t), "tariff": 0.2 * (t % 3)}
    data |= {"supply": 0.2 + 0.1 * (t % 2), "slow": np.where(t < 4, 0.5, 0.1)}
    controller = mpc.Controller(net, 8, reference={"cart1": {"position": -0.6, "force": -0.1}})
    controller.update(
        reference={"cart0": {"position": data["wave"]}},
        forecast={"cart1": {"wind": data["wind"]}},
        price={"cart0": {"force": data["tariff"]}, "cart1": {"speed": 0.1}},
        limits={"supply": data["supply"], "cart1": {"speed": (-data["slow"], None)}},
        rate_limits={"cart0": {"force": (-0.2, 0.25)}},
    )
    controller.update(limits={"gap": 1.3, "mix": [-0.1, -0.35]})
    return controller, plain, data


def rich_textbook(plain, P, data, now, x0, before):
    wave, wind, tariff, supply, slow = (series[now : now + 9] for series in data.values())

    def rates(u):
        return u - cp.vstack([before[None], u[:-1]])

    def limits(x, u):
        return [
            cp.abs(u) <= 1,
            cp.abs(x[1:, 1]) <= 0.5,
            cp.sum(u, axis=1) <= supply[:8],
            rates(u)[:, 0] >= -0.2,
            rates(u)[:, 0] <= 0.25,
            x[:-1, 2] + u[:, 0] >= -0.1,
            x[:-1, 2] + x[:-1, 3] + u[:, 0] >= -0.35,
        ]

    def extra(x, u):
        fast, wide = cp.pos(-slow[1:] - x[1:, 3]), cp.pos(x[1:, 0] - x[1:, 2] - 0.3)
        soft = 2 * cp.sum(fast + fast**2) + 5 * cp.sum(wide + wide**2)
        return soft + 0.3 * cp.sum_squares(rates(u)) + tariff[:8] @ u[:, 0] + 0.1 * cp.sum(x[1:, 3])

    x_ref = np.column_stack([wave, np.zeros(9), np.full(9, -0.6), np.zeros(9)])
    d = np.column_stack([np.zeros(8), wind[:8]])
    return textbook(plain, P, 8, x0, limits, extra, x_ref, np.tile([0, -0.1], (8, 1)), d)


def test_references_forecasts_prices_rates_and_soft_limits(method):
    controller, plain, data = rich_controller()
    x, before = np.array([0.3, 0.1, 0, -0.2]), np.array([0, -0.1])
    for now in range(6):
        cost, states, u, _ = rich_textbook(
            plain, controller.terminal_cost.toarray(), data, now, x, before
        )
        check_step(step := controller.step(x), method, cost, u)
        assert step.plan.x == pytest.approx(states, abs=1e-4)
        x, before = states[1], step.u


def test_exports_state_the_same_problem():
    controller, *_ = rich_controller()
    controller.step(x := [0.3, 0.1, 0, -0.2])
    export, model = (
        dualdecomp_cvxpy.from_mpc(controller, x),
        dualdecomp_pyomo.from_mpc(controller, x),
    )
    step = controller.step(x)
    assert export.problem.solve(solver="CLARABEL") == pytest.approx(step.cost, rel=1e-6)
    assert export["cart1"]["speed"].value == pytest.approx(step.plan["cart1"]["speed"], abs=1e-4)
    pyo.SolverFactory("highs").solve(model)
    assert pyo.value(model.cost) == pytest.approx(step.cost, rel=1e-6)
    forces = [model.signal["cart0", "force", t].value for t in range(8)]
    assert forces == pytest.approx(step.plan["cart0"]["force"], abs=1e-4)
    assert model.limit["supply", 0].ub == pytest.approx(0.3)


def test_an_export_follows_its_parameter():
    controller = mpc.Controller(carts()[0], 10)
    export = dualdecomp_cvxpy.from_mpc(controller, np.zeros(6))
    export.x0.value = START
    export.problem.solve(solver="CLARABEL")
    assert export.u.value[0] == pytest.approx(controller.step(START).u, abs=1e-4)


@pytest.mark.parametrize(("Q", "R"), [((10, 0), 0.1), ((10, 1), 0), ((0, 0), 0)])
@pytest.mark.parametrize("size", [2, 40])
def test_weights_may_vanish(Q, R, size):
    net, plain = carts(size, Q=Q, R=R)
    x0, price = np.resize(START / 2, 2 * size), {"cart0": {"force": 1}}
    step = mpc.Controller(net, 10, terminal=mpc.Terminal(cost="stage"), price=price).step(x0)
    cost = textbook(plain, plain.Q, 10, x0, extra=lambda x, u: cp.sum(u[:, 0]))[0]
    assert step.status is Status.OPTIMAL and step.cost == pytest.approx(cost, rel=1e-5)


def test_an_unstable_plant_over_a_long_horizon():
    net = mpc.Network()
    net.add("rod", A=2, B=1).limit(u0=(-1, 1))
    run = mpc.Controller(net, 60).simulate([0.99], 30)
    assert run.u[:4, 0].tolist() == [-1] * 4 and abs(run.x[-1, 0]) < 1e-6


def test_the_state_may_decay_through_underflow(method):
    controller = mpc.Controller(carts()[0], 5)
    unit = controller.step(START / 100).u * 100
    for size in (1e-20, 1e-150, 1e-160, 1e-200, 1e-320, 0):
        step = controller.step(START * size)
        assert step.status is Status.OPTIMAL
        assert step.u == pytest.approx(
            unit * size, rel=1e-3, abs=1e-6 if method == "general" else 1e-100
        )


def test_a_budget_gives_a_true_status_and_an_admissible_input(method):
    net, plain = carts()
    for budget, status in (
        ({"max_iters": 2}, "iteration_limit"),
        ({"time_limit": 0}, "time_limit"),
    ):
        controller = mpc.Controller(net, 20, **budget)
        step, best = (
            controller.step(START),
            textbook(plain, controller.terminal_cost.toarray(), 20, START)[0],
        )
        assert step.status in (status, "optimal" if "time_limit" in budget else status)
        assert np.abs(step.u).max() <= 1
        assert max(step.certificate.lower_bound, step.cost - step.certificate.gap) <= best + 1e-8


def test_an_infeasible_state_is_explained_and_survived(method):
    controller = mpc.Controller(carts()[0], 10)
    step = controller.step(
        {"cart0": [0, 0], "cart1": [0, 0], "cart2": {"position": 0, "speed": 0.9}}
    )
    assert step.status is Status.INFEASIBLE and step.cost == np.inf
    assert any(c.startswith("cart2.speed at step") and "upper" in c for c in step.conflict)
    assert any(c.startswith("cart2.force at step 0") and "lower" in c for c in step.conflict)
    assert not any("cart0.speed" in c for c in step.conflict)
    assert step.input["cart2"]["force"] == pytest.approx(-1, abs=1e-2)
    assert step.u.sum() <= 0.5 + 1e-6
    assert controller.step(START).status is Status.OPTIMAL


def test_the_terminal_set_gives_way_before_a_limit_does():
    controller = mpc.Controller(carts()[0], 6, terminal=mpc.Terminal(states=(-0.1, 0.1)))
    step = controller.step(START)
    assert any("terminal limit on" in c for c in step.conflict)
    assert np.abs(step.plan.x[:, 1::2]).max() <= 0.5 + 1e-5 and step.u[0] < -0.9


def test_a_rate_limit_gives_way_before_an_inputs_bound():
    net, _ = carts(1)
    net["cart0"].limit_rate(force=(-0.1, 0.1))
    step = mpc.Controller(net, 5).step([0, 0], last_input={"cart0": [-1.5]})
    assert any("rate of cart0.force at step 0" in c for c in step.conflict)
    assert step.u == pytest.approx([-1], abs=1e-2) and step.u[0] >= -1


def test_a_failed_simulation_names_the_step_or_keeps_going():
    controller, kick = mpc.Controller(carts()[0], 10), {"cart1": {"speed": [0, 0, 0.9, 0]}}
    with pytest.raises(
        mpc.StepFailed, match=r"Step 3, at time 0\.3, is infeasible.*cart1\.speed"
    ) as caught:
        controller.simulate({}, 30, disturbance=kick)
    assert caught.value.run.statuses[-2:] == (Status.OPTIMAL, Status.INFEASIBLE)
    run = controller.simulate({}, 30, disturbance=kick, keep_going=True)
    assert run.statuses[-1] is Status.OPTIMAL and run.u[3, 1] < -0.99


def test_other_plants_and_disturbances(capsys):
    net, plain = carts(1, limits=False)
    controller, heavy = mpc.Controller(net, 5), mpc.Network(dt=0.1)
    names = {"states": ["position", "speed"], "inputs": ["force"], "disturbances": ["wind"]}
    heavy.add("cart0", A=A, B=B / 2, E=[0, 0.1], **names)
    run = controller.simulate([1, 0], 5, plant=heavy, disturbance={"cart0": {"wind": 2}})
    assert run.x[1:] == pytest.approx(run.x[:-1] @ A.T + run.u @ B.T / 2 + 2 * plain.E.T)
    assert not capsys.readouterr().err
    same = controller.simulate(
        [1, 0], 5, plant=lambda x, u, t: A @ x + B @ u / 2 + [0, 0.2], progress=True
    )
    assert same.x == pytest.approx(run.x) and "0/5" in capsys.readouterr().err


def test_simulating_and_copying_leave_the_controller_as_it_was():
    controller, *_ = rich_controller()
    x = [0.3, 0.1, 0, -0.2]
    first, second = controller.simulate(x, 4), controller.simulate(x, 4)
    assert (first.x == second.x).all()
    for twin in (pickle.loads(pickle.dumps(controller)), copy.deepcopy(controller), controller):
        assert (twin.step(x).u == first.u[0]).all()


def test_a_completed_set_point_is_reached_without_offset():
    controller = mpc.Controller(carts(2)[0], 15, forecast={"cart0": {"wind": 0.2}})
    controller.update(reference=controller.steady_state({"cart0": {"position": 0.4}}))
    assert controller.simulate({}, 100)["cart0"]["position"][-1] == pytest.approx(0.4, abs=1e-6)


@pytest.mark.parametrize("hold", [False, True])
def test_continuous_networks_are_discretised(hold):
    a, b, link = np.array([[0, 1], [-2, -0.5]]), np.array([[0], [1]]), np.array([[0, 0], [0.7, 0]])
    net = mpc.Network(dt=0.3, hold_neighbours=hold)
    net.add("left", A=a, B=b, continuous=True)
    net.add("right", system=control.ss(a, b, np.eye(2), 0, states=["p", "v"], inputs=["f"]))
    net.add("clock", system=control.tf(1, [1, -0.5], 0.3))
    net.couple(source="left", target="right", A=link, B=[0, 0.2])
    net.couple(source="clock", target="left", A=[0, 1])
    run = mpc.Controller(net, 5).simulate([1, 0, -1, 0.5, 1], 3)
    links = np.kron([[0, 0], [1, 0]], link)
    held = np.column_stack([[0, 1, 0, 0.2], [0, 0, 0, 1], [0, 1, 0, 0], hold * links])
    F, G, *_ = cont2discrete((np.kron(np.eye(2), a) + (not hold) * links, held, 0, 0), 0.3)
    x, clock = run.x[:, :4], run.x[:, 4]
    expected = x[:-1] @ F.T + np.column_stack([run.u[:, :2], clock[:-1], x[:-1]]) @ G.T
    assert x[1:] == pytest.approx(expected) and list(run["right"])[:3] == ["p", "v", "f"]
    assert clock[1:] == pytest.approx(0.5 * clock[:-1] + run.u[:, 2])


def test_a_large_network_takes_memory_and_iterations_in_proportion():
    sizes, iterations = [], []
    for size in (120, 480):
        controller = mpc.Controller(carts(size)[0], 10)
        step = controller.step(np.resize([0.1, 0, -0.1, 0, 0, 0], 2 * size))
        assert step.status is Status.OPTIMAL
        sizes.append(len(pickle.dumps(controller)))
        iterations.append(step.iterations["quasi_newton"])
    assert sizes[1] < 4.2 * sizes[0] and iterations[1] < 2 * iterations[0]


def test_tables_and_plots_show_the_run():
    net, _ = carts(2)
    net.require(net["cart0"]["position"] >= -0.01, name="cost in $ or $^")
    run = mpc.Controller(net, 10).simulate({"cart0": [0.8, 0], "cart1": {"position": -0.8}}, 12)
    table = run.to_frame()
    assert table["cart1", "speed"].to_numpy() == pytest.approx(run.x[:, 3])
    assert table["supply", "value"].iloc[:-1].to_numpy() == pytest.approx(run.u.sum(axis=1))
    assert table.index[-1] == pytest.approx(1.2)
    figure = run.plot()
    figure.canvas.draw()
    panels = {axes.get_title("left"): axes for axes in figure.axes}
    assert panels["speed"].lines[1].get_ydata() == pytest.approx(run["cart1"]["speed"])
    assert {line.get_ydata()[0] for line in panels["speed"].lines[2:]} == {-0.5, 0.5}
    assert "price of speed" in panels
    plt.close(figure)


@pytest.mark.parametrize("soft", [False, True])
def test_a_conflict_that_fades_along_free_states_is_proved(soft):
    net = mpc.Network()
    tanks = [net.add(f"tank{i}", A=0.9, B=0.5 if i else 1) for i in range(8)]
    for left, right in itertools.pairwise(tanks):
        net.couple(source=left, target=right, A=0.01)
        net.couple(source=right, target=left, A=0.01)
        if soft:
            right.limit(x0=(-1, 1))
            right.soften(x0=1)
    for tank in tanks:
        tank.limit(u0=(-0.01, 0.01))
    terminal = mpc.Terminal(cost="stage", states={"tank0": {"x0": (-0.01, 0.01)}})
    step = mpc.Controller(net, 8, terminal=terminal).step(np.full(8, 2.0))
    assert step.status is Status.INFEASIBLE
    assert step.conflict[0] == "terminal limit on tank0.x0 (upper limit)"
    assert step.u[0] == pytest.approx(-0.01, abs=1e-5)


def test_a_labelled_series_is_read_by_name():
    controller = mpc.Controller(carts(2)[0], 3)
    x = {"cart0": pd.Series({"speed": 0.1, "position": 0.2}), "cart1": pd.Series([0.3, 0.4])}
    assert controller.step(x).plan.x[0] == pytest.approx([0.2, 0.1, 0.3, 0.4])


def test_the_riccati_cost_stays_convex_where_states_cost_nothing():
    for seed in range(30):
        rng, net = np.random.default_rng(seed), mpc.Network()
        dynamics = 0.3 * rng.normal(size=(4, 4))
        dynamics[:2, 2:] = 0  # the last two states act on nothing that has a weight
        drive, weights = rng.normal(size=(4, 2)), np.diag([1.0, 2, 0, 0])
        net.add("plant", A=dynamics, B=drive, Q=weights)
        K, P, _ = control.dlqr(dynamics, drive, weights, np.eye(2))
        for cost in ("lqr", P):
            step = mpc.Controller(net, 3, terminal=mpc.Terminal(cost=cost)).step(np.ones(4))
            assert step.status is Status.OPTIMAL
            assert step.u == pytest.approx(-K.sum(axis=1), abs=1e-6)
