"""The observer against Kalman's recursion, and set points against plants that differ."""

import pickle
from itertools import pairwise

import numpy as np
import pytest

from dualdecomp import ModelError, mpc

A, B = np.array([[0.9, 0.2], [0, 0.7]]), np.array([[0.1], [0.5]])


def rig(gain=1.0, limit=5.0, **changes):
    net, given = mpc.Network(), {"A": A, "B": gain * B, "E": B, "C": [1, 0], "outputs": ["y"]}
    net.add("rig", **given | {"Q": {"y": 1}, "R": 0.5} | changes).limit(u0=(-limit, limit))
    return net


def test_the_estimate_is_that_of_kalmans_recursion_with_gaps():
    C, rng = np.array([[1, 0, 0], [1, 1, 0.0]]), np.random.default_rng(0)
    net = rig(C=C[:, :2], D=[0, 0.3], outputs=["y", "z"])
    process, noise = {"rig": {"x0": 0.1, "x1": 0.2, "d0": 0.05}}, {"rig": {"y": 0.1, "z": 0.3}}
    observer = mpc.Observer(noise=noise, estimate={"rig": "d0"}, process=process, initial=[1, 0])
    controller, F = mpc.Controller(net, 4, observer=observer), np.block([[A, B], [0, 0, 1]])
    x, P, u = np.array([1.0, 0, 0]), np.diag([0.1, 0.2, 0.5]) ** 2, 0.0
    for t in range(12):
        y, at = rng.normal(size=2), [[0, 1], [1], [], [0]][t % 4]
        given = [y[k] if k in at else None for k in range(2)]
        step = controller.step({"rig": dict(zip("yz", given, strict=True))}, last_input=[u])
        gain = (
            P @ C[at].T @ np.linalg.inv(C[at] @ P @ C[at].T + np.diag(np.array([0.01, 0.09])[at]))
        )
        x, P = x + gain @ (y - C @ x - [0, 0.3 * u])[at], P - gain @ C[at] @ P
        assert list(step.estimate["rig"].values()) == pytest.approx(x)
        u = step.u[0] + 0.1
        x, P = F @ x + np.append(B * u, 0), F @ P @ F.T + np.diag([0.1, 0.2, 0.05]) ** 2
        controller = pickle.loads(pickle.dumps(controller)) if t == 5 else controller


@pytest.mark.parametrize("estimate", ["d0", "y", "u0", "x1"])
@pytest.mark.parametrize("changes", [{}, {"delay": 2, "about": {"x0": 40, "u0": 1, "y": 0}}])
def test_a_set_point_is_held_without_offset(estimate, changes):
    observer = mpc.Observer(estimate={"rig": [estimate]})
    target = {"rig": {"y": [0] * 10 + [2]}}
    controller = mpc.Controller(rig(**changes), 8, observer=observer, set_point=target)
    pushes = {"rig": {"d0": [0] * 40 + [0.3], "y": 0.1}}
    run = controller.simulate({}, 200, plant=rig(0.8, **changes), disturbance=pushes)
    assert run["rig"]["y"][-1] == pytest.approx(2, abs=1e-4)


@pytest.mark.parametrize("unit", [1e-5, 1e5])
def test_the_default_noise_does_not_depend_on_units(unit):
    def run(unit):
        observer = mpc.Observer(estimate={"rig": ["d0"]})
        controller = mpc.Controller(
            rig(E=B * unit), 8, observer=observer, set_point={"rig": {"y": 0}}
        )
        return controller.simulate({}, 30, disturbance={"rig": {"d0": 1 / unit}})

    assert run(unit).u == pytest.approx(run(1).u, abs=1e-6)
    assert run(unit).estimate["rig"]["d0"][-1] == pytest.approx(1 / unit, rel=0.02)


def test_a_set_point_out_of_reach_gives_the_nearest_steady_state():
    controller = mpc.Controller(rig(limit=1), 8, set_point={"rig": {"y": 100}})
    best = np.linalg.solve(np.eye(2) - A, B[:, 0])
    assert list(controller.step([0, 0]).target["rig"].values()) == pytest.approx(
        [*best, 1, best[0]]
    )
    controller.update(limits={"rig": {"x1": (None, 1)}})
    assert controller.simulate({}, 150).x[-1] == pytest.approx(best / best[1], abs=1e-4)
    controller.update(reference={"rig": {"y": 0}})  # which takes the set point's place
    assert controller.step([0, 0]).u == pytest.approx([0])


def test_a_second_input_takes_over_where_the_first_is_at_its_limit():
    net = mpc.Network()
    net.add("tank", A=0.5, B=[[1, 0.1]]).limit(u0=(0, 1))
    target = mpc.Controller(net, 3, set_point={"tank": {"x0": 4}}).step([0]).target["tank"]
    assert target == pytest.approx({"x0": 4, "u0": 1, "u1": 10}, abs=1e-5)


def chain(size, every=1, gain=1.0):
    """Integrators, of which some are seen only through their neighbours."""
    net = mpc.Network()
    for i in range(size):
        sensor = {"C": [1, 0], "outputs": ["y"]} if i % every == every - 1 else {}
        net.add(f"s{i}", A=[[1 if every > 1 else 0.9, 0.2], [0, 0.7]], B=gain * B, E=B, **sensor)
    for left, right in pairwise(net._subsystems):
        net.couple(source=left, target=right, A=[[0.05, 0], [0, 0]])
        if every == 1:
            net.couple(source=right, target=left, A=[[0.04, 0], [0, 0]])
    return net


def test_a_large_network_is_estimated_in_clusters_of_one_size():
    sizes = []
    for size in (200, 50):
        names = [f"s{i}" for i in range(size)]
        observer = mpc.Observer(estimate=dict.fromkeys(names, "d0"))
        settings = {"observer": observer, "terminal": mpc.Terminal(cost="stage")}
        controller = mpc.Controller(
            chain(size), 4, set_point={name: {"y": 1} for name in names}, **settings
        )
        controller.step(np.zeros(size))
        sizes.append(controller._belief.covariance.size / size)
    assert sizes[0] < 1.2 * sizes[1]
    assert controller.simulate({}, 120, plant=chain(50, gain=0.9)).y[-1] == pytest.approx(
        1, abs=1e-3
    )


def test_a_subsystem_without_sensors_is_seen_through_its_neighbour():
    controller = mpc.Controller(
        chain(66, 3), 3, observer=mpc.Observer(), terminal=mpc.Terminal(cost=9)
    )
    run = controller.simulate(np.tile([0.1, 0], 66), 200)
    assert run.estimate["s30"]["x0"][-1] == pytest.approx(run["s30"]["x0"][-2], abs=1e-3)


@pytest.mark.parametrize(
    ("net", "observer", "message"),
    [
        (rig(A=np.diag([0.5, 1.1])), {}, r"not detectable.*1\.1 in rig\.x1\."),
        (rig(A=[[1, 1], [0, 1]], C=[0, 1]), {}, r"not detectable.*rig\.x0\."),
        (rig(), {"estimate": {"rig": ["d0", "y"]}}, r"not detectable.*rig\.y bias"),
        (rig(A=[[1, 1], [0, 0.5]]), {"estimate": {"rig": "y"}}, r"not detectable.*rig\.y bias"),
        (chain(100, 3), {}, r"not detectable.*s99\.x0"),
        (rig(), {"estimate": {"rig": ["d1"]}}, "'rig' has no signal 'd1'"),
        (rig(), {"noise": {"rig": {"y": 0}}}, r"noise of rig\.y"),
        (rig(), {"noise": {"rig": {"u0": 1}}}, "no state or output 'u0'"),
        (rig(), {"process": {"rig": {"d0": 1}}}, "no state or estimated signal 'd0'"),
    ],
)
def test_a_bad_observer_is_refused_by_name(net, observer, message):
    with pytest.raises(ModelError, match=message):
        mpc.Controller(
            net, 3, terminal=mpc.Terminal(cost="stage"), observer=mpc.Observer(**observer)
        )


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"rig": {"y": np.inf}}, r"rig\.y is infinite"),
        ({"rig": {"x0": 1}}, "no sensor for 'x0'"),
        ({"rig": {}}, r"rig\.y is left out"),
        ([1, 2], r"needs 1 numbers: rig\.y"),
    ],
)
def test_a_bad_measurement_leaves_the_estimate_as_it_was(given, message):
    controller, twin = (mpc.Controller(rig(), 3, observer=mpc.Observer()) for _ in range(2))
    assert controller.step([1]).u == twin.step([1]).u
    with pytest.raises(ModelError, match=message):
        controller.step(given)
    controller.simulate([5, 5], 2, noise={"rig": {"y": 0.1}})
    assert controller.step([0.5]).u == twin.step([0.5]).u


def test_no_guarantee_is_claimed_with_an_observer():
    settings = {"terminal": mpc.Terminal(states="invariant")}
    assert mpc.Controller(rig(delay=2), 5, **settings).guarantees.stability
    assert "moves" in str(mpc.Controller(rig(), 5, moves=2, **settings).guarantees)
    held = mpc.Controller(rig(), 5, observer=mpc.Observer(), **settings).guarantees
    assert not (held.feasibility or held.stability) and "observer" in held.failed[0]
    with pytest.raises(ModelError, match="observer"):
        mpc.Controller(rig(), 5, observer=mpc.Observer(), guaranteed=True, **settings)


@pytest.mark.parametrize(("output", "between"), [(1, 1), (2, 1.5)])
def test_set_points_may_repeat_or_contradict_each_other(output, between):
    controller = mpc.Controller(rig(), 3, set_point={"rig": {"x0": 1, "y": output}})
    assert controller.step([0, 0]).target["rig"]["y"] == pytest.approx(between, abs=1e-6)
