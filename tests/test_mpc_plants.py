"""Outputs, delays, operating points, moves and changing models, against the same MPC in CVXPY."""

import pickle

import control
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import signal

import dualdecomp_cvxpy
import dualdecomp_pyomo
from dualdecomp import ModelError, Status, mpc
from networks import carts

plt.switch_backend("agg")
STAGE = mpc.Terminal(cost="stage")
A, B, E = np.array([[0.9, 0.3], [-0.1, 0.8]]), np.array([[0.1, 0], [0.5, 0.2]]), np.array([0, 0.3])
C, D = np.array([[1, 0.5], [0.2, -1], [0.3, 0.3]]), np.array([[0, 0], [0.4, 0], [0, 0]])
NAMES = {"states": ["p", "v"], "inputs": ["a", "b"], "outputs": ["y", "z", "w"]}


def rig(**changes):
    net, given = mpc.Network(), {"A": A, "B": B, "E": E, "C": C, "D": D, "R": 0.1, **NAMES}
    part = net.add("rig", **given | {"Q": {"y": 4, "z": 1}} | changes)
    return net, part


def solved(cost, rules):
    problem = cp.Problem(cp.Minimize(cost), rules)
    return problem.solve(solver="CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)


def test_everything_takes_outputs(method):
    about = {"p": 3, "v": -1, "a": 2, "d0": 5, "y": 10}
    net, part = rig(Q={"y": 4, "z": 1, "p": 0.1, "v": 0.1}, R_rate=0.2, about=about)
    x0, u0 = np.array([3.0, -1]), np.array([2.0, 0])
    y0 = C @ x0 + D @ u0
    y0[0] = 10
    part.limit(y=(None, 10.9), z=(y0[1] - 0.3, None), w=(None, y0[2] + 0.3), a=(1, 3))
    part.soften(y=3)
    net.require(part["z"] + part["b"] <= y0[1] + 0.25, name="mix")
    wave, push = 11 + 0.1 * np.sin(np.arange(9)), 5 + 0.2 * np.cos(np.arange(9))
    data = {"reference": {"rig": {"y": wave}}, "forecast": {"rig": {"d0": push}}}
    price = {"rig": {"w": 0.3, "z": -0.2}}
    controller = mpc.Controller(net, 8, terminal=STAGE, moves=[1, 2, 3], price=price, **data)

    x, u = cp.Variable((9, 2)), cp.Variable((8, 2))
    y, w = (y0[k] + (x - x0[None]) @ C[k] for k in (0, 2))
    z, du = y0[1] + (x[:-1] - x0[None]) @ C[1] + (u - u0[None]) @ D[1], u - u0[None]
    moved = (x[:-1] - x0[None]) @ A.T + du @ B.T + np.outer(push[:8] - 5, E)
    rules = [x[0] == [3.2, -1], x[1:] == x0[None] + moved, cp.abs(du[:, 0]) <= 1]
    rules += [z >= y0[1] - 0.3, w[1:] <= y0[2] + 0.3, z + u[:, 1] <= y0[1] + 0.25]
    rules += [u[t] == u[t - 1] for t in (2, 4, 5, 6, 7)]
    excess = cp.pos(y[1:] - 10.9)
    cost = 4 * cp.sum_squares(y - wave) + cp.sum_squares(z - y0[1]) + 3 * cp.sum(excess + excess**2)
    cost += 0.1 * cp.sum_squares(x - x0[None]) + 0.1 * cp.sum_squares(du)
    cost += 0.2 * cp.sum_squares(du - cp.vstack([np.zeros((1, 2)), du[:-1]]))
    best = solved(cost + 0.3 * cp.sum(w[1:]) - 0.2 * cp.sum(z), rules)

    export = dualdecomp_cvxpy.from_mpc(controller, [3, -1])
    model, step = dualdecomp_pyomo.from_mpc(controller, [3.2, -1]), controller.step([3.2, -1])
    assert step.status is Status.OPTIMAL and step.cost == pytest.approx(best, rel=1e-5)
    assert step.plan.u == pytest.approx(u.value, abs=1e-3)
    export.x0.value = np.array([3.2, -1])
    assert export.problem.solve(solver="CLARABEL") == pytest.approx(best, rel=1e-6)
    for name, series in {"y": y, "z": z, "w": w}.items():
        assert step.plan["rig"][name] == pytest.approx(series.value, abs=1e-3)
        assert export["rig"][name].value == pytest.approx(series.value, abs=1e-4)
    assert step.plan.price("rig", "w") == pytest.approx(rules[4].dual_value, abs=1e-2)
    if method == "active_set":
        pyo.SolverFactory("highs").solve(model)
        assert pyo.value(model.cost) == pytest.approx(best, rel=1e-5)


def test_weights_on_outputs_with_feedthrough_give_lqr():
    W = np.diag([4, 1, 0])
    gain = control.dlqr(A, B, C.T @ W @ C, 0.1 * np.eye(2) + D.T @ W @ D, C.T @ W @ D)[0]
    controller = mpc.Controller(rig()[0], 2)
    assert controller.step([1, -1]).u == pytest.approx(-gain @ [1, -1])
    assert controller.guarantees.stability


def test_an_outputs_reference_is_reached_with_the_default_terminal_cost():
    net, _ = rig(Q={"y": 1}, R=0, R_rate=0.1)
    controller = mpc.Controller(net, 3, reference={"rig": {"y": 2}})
    assert controller.simulate({}, 150)["rig"]["y"][-1] == pytest.approx(2, abs=1e-4)
    with pytest.raises(ModelError, match=r"rig\.w has no weight"):
        controller.update(reference={"rig": {"w": 1}})


def test_an_output_can_be_limited_later():
    controller = mpc.Controller(rig()[0], 6)
    assert controller.step([1, 1]).plan["rig"]["w"][1:].min() < 0.3
    controller.update(limits={"rig": {"w": (0.3, None)}})
    assert controller.step([1, 1]).plan["rig"]["w"][1:].min() == pytest.approx(0.3)
    controller.update(limits={"rig": {"a": (0, 0), "b": (0, 0)}})
    assert any(limit.startswith("rig.w at step") for limit in controller.step([0, 0]).conflict)


@pytest.mark.parametrize(
    "system",
    [
        signal.TransferFunction([2], [1, 3, 2]),
        signal.ZerosPolesGain([], [-1, -2], 2),
        signal.StateSpace([[0, 1], [-2, -3]], [[0], [2]], [[1, 0]], 0),
        signal.lti([2], [1, 3, 2]).to_ss().to_discrete(0.2),
        control.tf([2], [1, 3, 2]),
    ],
)
def test_systems_bring_their_outputs(system):
    net = mpc.Network(dt=0.2)
    net.add("lag", system=system, inputs=["u"], outputs=["y"], Q={"y": 1}).limit(u=(1, 1))
    run = mpc.Controller(net, 3).simulate({}, 10)
    assert run["lag"]["y"] == pytest.approx((1 - np.exp(-run.time)) ** 2)


def test_a_system_names_its_disturbances_and_its_measured_states():
    names = {"states": ["p", "v"], "inputs": ["load", "push"], "outputs": ["p", "push"]}
    system, net = control.ss(A, B, np.eye(2), 0, 1, **names), mpc.Network()
    part = net.add("rig", system=system, disturbances=["load"])
    assert (part.inputs, part.outputs) == (("push",), ("push_output",))
    controller = mpc.Controller(net, 3, observer=mpc.Observer(), forecast={"rig": {"load": 1}})
    step = controller.step({"rig": {"p": 0, "push_output": 0}})
    assert step.plan.x[1] == pytest.approx(B @ [1, step.u[0]])


def test_delays_on_inputs_and_links(method):
    net = mpc.Network()
    net.add("up", A=0.9, B=[[1, 0.5]], delay={"u0": 2}).limit(u0=(-0.3, 0.3))
    net.add("down", A=0.8, B=0.3, delay=1).limit(x0=(None, 1.2))
    net.couple(source="up", target="down", A=0.4, delay=2)
    net.couple(source="up", target="down", B=[[0.2, 0]])
    run = mpc.Controller(net, 7, terminal=STAGE, last_input=[0.1, 0, -0.2]).simulate([1, 0.5], 4)
    xs, us = [np.array([1, 0.5])] * 3, [np.array([0.1, 0, -0.2])] * 2

    def after(x, u):
        up = 0.9 * x[-1][0] + u[-3][0] + 0.5 * u[-1][1]
        return [up, 0.8 * x[-1][1] + 0.3 * u[-2][2] + 0.4 * x[-3][0] + 0.2 * u[-1][0]]

    for t in range(4):
        x, u, rules = cp.Variable((7, 2)), cp.Variable((7, 3)), []
        for k in range(7):
            rules.append(
                x[k] == cp.hstack(after([*xs, *x][: len(xs) + k], [*us, *u][: len(us) + k + 1]))
            )
        cost = xs[-1] @ xs[-1] + cp.sum_squares(x) + cp.sum_squares(u)
        best = solved(cost, [*rules, cp.abs(u[:, 0]) <= 0.3, x[:, 1] <= 1.2])
        assert run.costs[t] == pytest.approx(best, rel=1e-4)
        us.append(run.u[t])
        xs.append(np.array(after(xs, us)))
        assert run.x[t + 1] == pytest.approx(xs[-1])


def test_a_delay_holds_the_input_that_the_plant_really_got():
    net = mpc.Network(dt=0.5)
    net.add("pipe", A=-1, B=1, continuous=True, delay=2)
    controller = mpc.Controller(net, 5)
    controller.step([1])
    controller = pickle.loads(pickle.dumps(controller))
    plan, decay = controller.step([1], last_input=[3]).plan, np.exp(-0.5)
    assert plan.x[:3, 0] == pytest.approx([1, decay, decay**2 + 3 * (1 - decay)])


def test_an_operating_point_only_shifts_the_signals():
    runs, shift = [], {"p": 300.0, "v": 2.0, "a": 50.0, "b": -4.0, "d0": 7.0, "y": 90.0}
    for about in (dict.fromkeys(shift, 0.0), shift):
        net, part = rig(continuous=True, about=about, delay=[1, 0])
        part.limit(a=(about["a"] - 0.2, about["a"] + 0.2))
        net.couple(source=part, target=net.add("tail", A=0.5), A=[1, 0], delay=1)
        runs.append(mpc.Controller(net, 6).simulate({"rig": {"p": about["p"] + 1}}, 8))
    for name in ("p", "v", "a", "b", "y"):
        assert runs[1]["rig"][name] == pytest.approx(runs[0]["rig"][name] + shift[name], abs=1e-7)
    assert runs[1]["tail"]["x0"] == pytest.approx(runs[0]["tail"]["x0"], abs=1e-7)


@pytest.mark.parametrize("continuous", [False, True])
@pytest.mark.parametrize(
    "change",
    [
        {"A": 0.5 * A.T, "B": B + 0.1},
        {"C": C[::-1], "D": 0},
        {"Q": {"w": 2, "v": 1}, "R": [1, 2], "R_rate": 0.5},
        {"E": [1, 0], "drift": [0.1, 0]},
    ],
)
def test_a_new_model_equals_a_new_controller(change, continuous):
    def controller(link, **changes):
        net, part = rig(continuous=continuous, **changes)
        net.couple(source=part, target=net.add("tail", A=0.5, B=1), A=link)
        part.limit(a=(-0.2, 0.2))
        net.require(part["z"] >= -0.4)
        return mpc.Controller(net, 6, forecast={"rig": {"d0": 0.1}})

    old = controller([1, 0])
    old.step([1, 0, 0])
    old.update(model={"rig": change, ("rig", "tail"): {"A": [0, 2]}})
    ours = old.step([0.5, 0.2, 1], last_input=[0, 0, 0])
    theirs = controller([0, 2], **change).step([0.5, 0.2, 1])
    assert ours.status is Status.OPTIMAL and ours.cost == pytest.approx(theirs.cost)
    assert ours.plan.u == pytest.approx(theirs.plan.u, abs=1e-7)


def test_a_series_of_models_moves_on_with_the_steps(method):
    t, net = np.arange(12), mpc.Network()
    As, gains = A * (1 + 0.2 * np.sin(t))[:, None, None], 1 + 0.5 * np.cos(t)
    Cs, weights = np.column_stack([np.ones(12), t / 10]), 1 + t % 3
    net.add("rig", A=A, B=[0, 1], C=[1, 0], Q={"y0": 1, "x0": 1, "x1": 1}).limit(y0=(0.2, None))
    controller = mpc.Controller(net, 5, terminal=STAGE)
    Qs = [{"y0": w, "x0": 1, "x1": 1} for w in weights]
    series = {"A": As, "B": np.outer(gains, [0, 1]), "C": Cs, "Q": Qs}
    controller.update(model={"rig": series})
    assert "model changes" in str(controller.guarantees)
    run = controller.simulate([1, 0], 9)
    for now in (0, 1, 8):
        at, x, u = np.minimum(now + np.arange(6), 11), cp.Variable((6, 2)), cp.Variable(5)
        y, rules = cp.sum(cp.multiply(Cs[at], x), axis=1), [x[0] == run.x[now]]
        rules += [
            x[k + 1] == As[at[k]] @ x[k] + np.array([0, gains[at[k]]]) * u[k] for k in range(5)
        ]
        cost = weights[at] @ y**2 + cp.sum_squares(x) + cp.sum_squares(u)
        assert run.costs[now] == pytest.approx(solved(cost, [*rules, y[1:] >= 0.2]), rel=1e-5)
        assert run.x[now + 1] == pytest.approx(x.value[1], abs=1e-3)
        assert run["rig"]["y0"][now] == pytest.approx(Cs[now] @ run.x[now])


def test_relinearising_swings_a_pendulum_to_a_tilt():
    def f(x, u):
        return np.array([x[0] + 0.1 * x[1], x[1] + 0.1 * (u[0] - 4 * np.sin(x[0]))])

    net, x = mpc.Network(dt=0.1), np.zeros(2)
    net.add("rod", A=[[1, 0.1], [-0.4, 1]], B=[0, 0.1], R=0.01).limit(u0=(-5, 5))
    controller = mpc.Controller(net, 15, set_point={"rod": {"x0": 2}})
    for _ in range(120):
        local = {"A": [[1, 0.1], [-0.4 * np.cos(x[0]), 1]], "drift": f(x, [0]) - x}
        controller.update(model={"rod": local | {"about": {"x0": x[0], "x1": x[1]}}})
        x = f(x, controller.step(x).u)
    assert x == pytest.approx([2, 0], abs=1e-4)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"rig": {"A": np.eye(3)}}, r"A of 'rig' has shape \(3, 3\)"),
        ({"rig": {"B": [B, B * np.nan]}}, "B of 'rig' holds NaN"),
        ({"rig": {"A": A / 2, "Q": {"y": -1}}}, "indefinite.*'y'"),
        ({"rig": {"Q": [1, 1, 1, 1, 1]}}, "Weigh outputs by name"),
        ({"rig": {"E": np.ones((2, 2))}}, r"E of 'rig' has shape \(2, 2\)"),
        ({"rig": {"F": A}}, "no matrix or weight 'F'"),
        ({"rug": {"A": A}}, "Did you mean 'rig'"),
        ({("rig", "rig"): {"A": A}}, "no such link"),
        ({"rig": {"A": 2 * np.eye(2), "B": 0 * B}}, r"cannot be stabilised.*rig\."),
    ],
)
def test_a_bad_model_leaves_the_controller_as_it_was(model, message):
    controller = mpc.Controller(rig()[0], 4)
    with pytest.raises(ModelError, match=message):
        controller.update(model=model, reference={"rig": {"p": 5}})
    assert (controller.step([1, 0]).u == mpc.Controller(rig()[0], 4).step([1, 0]).u).all()


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: rig(delay=0.5), "delay of 'rig', in steps"),
        (lambda: rig(delay={"p": 1}), "no input 'p'"),
        (lambda: rig(about={"q": 1}), "no signal 'q'"),
        (lambda: rig(C=np.ones((3, 3))), r"C of 'rig' has shape \(3, 3\)"),
        (lambda: rig(C=None), "D but no C"),
        (lambda: rig(Q={"a": 1}), "Q of 'rig' has no signal 'a'"),
        (lambda: rig(outputs=["p", "z", "w"]), "two signals named 'p'"),
        (lambda: rig(R=pd.Series({"left": 1, "right": 2})), "no signal 'left'"),
        (lambda: rig(B=pd.DataFrame(B, ["x", "v"])), "B of 'rig' has the labels 'x', 'v'"),
        (lambda: rig()[1].limit(a=pd.Series({"max": 1, "min": 0})), "needs 'lower', 'upper'"),
        (lambda: mpc.Controller(rig()[0], 4, moves=5), "1 to 4 steps"),
        (lambda: mpc.Controller(rig()[0], 4, last_input=[1]), "needs 2 numbers"),
        (lambda: mpc.Controller(rig()[0], 4).step(pd.Series([1, 0], [1, 0])), "no subsystem 1"),
    ],
)
def test_bad_input_is_named(mistake, message):
    with pytest.raises(ModelError, match=message):
        mistake()


def test_labels_are_read_by_name():
    Q, x = np.array([[3, 1], [1, 2]]), {"p": 1, "v": -0.5}
    net, part = rig(Q=Q, R=[1, 2])
    part.limit(a=(-0.1, 0.3))
    net.require(np.array([1, 2]) @ part.u <= 0.1)
    right = mpc.Controller(net, 4, reference={"rig": {"v": [1, 2]}}).step({"rig": x}).u

    def table(values, rows, columns):
        return pd.DataFrame(values, list(rows), list(columns)).iloc[::-1, ::-1]

    tables = {"A": table(A, "pv", "pv"), "B": table(B, "pv", "ab"), "Q": table(Q, "pv", "pv")}
    net, part = rig(**tables, R=pd.Series({"b": 2, "a": 1}))
    part.limit(a=pd.Series({"upper": 0.3, "lower": -0.1}))
    net.require(np.ones(2) @ (pd.Series({"b": 2, "a": 1}) * part.u) <= 0.1)
    reference = pd.DataFrame({("rig", "v"): [1, 2]}, pd.date_range("2030", periods=2))
    flat = pd.Series(x)[::-1]
    for given in (flat, flat.add_prefix("rig."), flat.to_frame("rig"), flat.to_frame("rig").T):
        assert mpc.Controller(net, 4, reference=reference).step(given).u == pytest.approx(right)


def test_a_plot_shows_the_signals_that_are_picked():
    net, part = rig()
    part.limit(a=(-0.1, 0.1))
    run = mpc.Controller(net, 4, set_point={"rig": {"y": 0.1}}).simulate([1, 0], 5)
    assert run.to_frame()["rig", "z"].iloc[:-1].to_numpy() == pytest.approx(run["rig"]["z"])
    for signals in (["y", "a", "price of a"], {"rig": ["y", "a", "price of a"]}):
        axes = run.plot(signals=signals).axes
        assert [panel.get_title("left") for panel in axes] == ["y", "a", "price of a"]
        assert axes[0].lines[0].get_ydata() == pytest.approx(run.x @ C[0])
        assert axes[0].lines[1].get_ydata() == pytest.approx([0.1] * 6)
    plt.close("all")
    with pytest.raises(ModelError, match="no signal or requirement 'yy'"):
        run.plot(signals="yy")


def test_a_failure_can_be_pickled():
    with pytest.raises(mpc.StepFailed) as caught:
        mpc.Controller(carts(1)[0], 4).simulate([0, 5], 2)
    again = pickle.loads(pickle.dumps(caught.value))
    assert str(again) == str(caught.value) and again.step.input == caught.value.step.input
    assert (again.run.x == caught.value.run.x).all()
