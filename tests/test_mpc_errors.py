"""Bad input names the subsystem and the signal, and leaves everything usable."""

import control
import numpy as np
import pytest

from dualdecomp import ModelError, OptionError, mpc
from networks import A, B, carts

NAMES = {"states": ["level", "heat"], "inputs": ["flow"]}
START = [0.8, 0, 0, 0]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"A": [[1, 0, 0], [0, 1, 0]]}, r"A of 'tank' has shape \(2, 3\)"),
        ({"A": [[1, 0], [0]]}, "A of 'tank' must be real numbers"),
        ({"A": [[1, np.nan], [0, 1]]}, "A of 'tank' holds NaN"),
        ({"A": A * 1j}, "A of 'tank' must be real numbers"),
        ({"A": None}, "'tank' has no dynamics"),
        ({"B": [[0, 1]]}, r"B of 'tank' has shape \(1, 2\), but must have 2 rows"),
        ({"B": [0, np.inf]}, "B of 'tank' holds an infinity"),
        ({"Q": [1, 2, 3]}, r"Q of 'tank' has shape \(3,\)"),
        ({"Q": [1e9, -1e-9]}, "Q of 'tank' is indefinite.*'heat'"),
        ({"Q": [[1, 2], [2, 1]]}, "Q of 'tank' is indefinite"),
        ({"Q": [[1, 1], [0, 1]]}, "not symmetric between 'level' and 'heat'"),
        ({"R": -1}, "R of 'tank' is indefinite.*'flow'"),
        ({"states": ["level"]}, "A of 'tank' has 2 states"),
        ({"inputs": ["heat"]}, "'tank' has two signals named 'heat'"),
        ({"system": control.ss(A, B, [1, 0], 0)}, "both a system and A"),
        ({"A": None, "B": None, "system": control.ss(A, B, [1, 0], 0, 0.5)}, "sampled every 0.5"),
        ({"A": None, "B": None, "system": (A, B)}, "python-control"),
    ],
)
def test_a_bad_subsystem_is_refused_and_can_be_added_again(keywords, message):
    net, good = mpc.Network(), {"A": A, "B": B, **NAMES}
    with pytest.raises(ModelError, match=message):
        net.add("tank", **good | keywords)
    assert net.add("tank", **good) is net["tank"]


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda net, a: net.add("cart0", A=1), "already has something named 'cart0'"),
        (lambda net, a: net["cart7"], "no subsystem 'cart7'"),
        (lambda net, a: a["sped"], "'cart0' has no state or input 'sped'. Did you mean 'speed'"),
        (lambda net, a: a.limit(force=(0, 0), sped=(0, 1)), "'cart0' has no state or input"),
        (lambda net, a: a.limit(force=1), r"cart0\.force must be a pair"),
        (lambda net, a: a.limit(force=(1, -1)), r"cart0\.force is \(1, -1\)"),
        (lambda net, a: a.limit(force=(np.nan, 1)), r"cart0\.force holds NaN"),
        (lambda net, a: a.limit_rate(speed=(0, 1)), "'cart0' has no input 'speed'"),
        (lambda net, a: a.soften(speed=0), r"penalty on cart0\.speed"),
        (lambda net, a: net.couple(source=a, target="cart1", A=A, B=A), "from 'cart0' to 'cart1'"),
        (lambda net, a: net.couple(source=carts()[0]["cart1"], target=a, A=A), "another network"),
        (lambda net, a: net.require(carts()[0]["cart1"].u <= 1), "another network"),
        (lambda net, a: net.require(0 <= a["force"] <= 1), "cannot chain"),
        (lambda net, a: net.require(a["force"]), "must compare signals"),
        (lambda net, a: a["force"] * a["speed"], "must be linear"),
        (lambda net, a: np.ones((2, 3)) @ a.x, r"signals of 'cart0' has shape \(2, 3\)"),
        (lambda net, a: a.x + a.u, "2 and 1 entries"),
        (lambda net, a: mpc.Controller(net, 0), "The horizon is 0"),
        (lambda net, a: mpc.Controller(net, 5, terminal="lqr"), r"mpc\.Terminal"),
        (lambda net, a: with_terminal(net, cost="lgr"), "Did you mean 'lqr'"),
        (lambda net, a: with_terminal(net, cost=[1, 1, -1, 1]), r"indefinite.*cart1\.position"),
        (lambda net, a: with_terminal(net, cost={"cart0": 1}), "no weight for 'cart1'"),
        (lambda net, a: with_terminal(net, states=a["force"] <= 1), "only the states of 'cart0'"),
        (
            lambda net, a: with_terminal(net, states={"cart0": {"force": (0, 1)}}),
            "no state 'force'",
        ),
        (lambda net, a: with_terminal(net, gain=np.ones((4, 2))), r"shape \(2, 4\)"),
        (
            lambda net, a: with_terminal(net, gain=np.full((2, 4), 99), states="invariant"),
            "stabilises",
        ),
    ],
)
def test_a_bad_declaration_changes_nothing(mistake, message):
    net, _ = carts(2)
    with pytest.raises(ModelError, match=message):
        mistake(net, net["cart0"])
    assert (untouched(net).step(START).u == untouched().step(START).u).all()


def with_terminal(net, **terminal):
    return mpc.Controller(net, 5, terminal=mpc.Terminal(**terminal))


def untouched(net=None):
    """Its price jumps after one step, so its input shows whether the clock has moved."""
    return mpc.Controller(net or carts(2)[0], 5, price={"cart0": {"force": [0, 100]}})


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda c: c.step([0, 0, 0, np.nan]), r"measurement of cart1\.speed is NaN"),
        (lambda c: c.step({"cart0": [np.inf, 0], "cart1": [0, 0]}), r"cart0\.position is infinite"),
        (lambda c: c.step({"cart0": [0, 0]}), r"cart1\.position is NaN or missing"),
        (lambda c: c.step({"cart0": [0, 0, 0]}), r"'cart0' has shape \(3,\), but needs 2"),
        (lambda c: c.step({"cart0": {"force": 0}}), "'cart0' has no state 'force'"),
        (lambda c: c.step({"kart0": [0, 0]}), "Did you mean 'cart0'"),
        (lambda c: c.step(np.zeros((2, 2))), "needs 4 numbers"),
        (lambda c: c.step("0 0 0 0"), "must be real numbers"),
        (lambda c: c.step([1e200, 0, 0, 0]), r"cart0\.position is too large"),
        (lambda c: c.step(START, last_input=[0, np.nan]), r"last input of cart1\.force"),
        (
            lambda c: c.update(reference={"cart0": {"position": 1, "speed": np.nan}}),
            r"cart0\.speed",
        ),
        (lambda c: c.update(reference={"cart0": [1, 0]}), "must be a dictionary"),
        (lambda c: c.update(forecast={"cart0": {"speed": 1}}), "no disturbance 'speed'"),
        (lambda c: c.update(price={"cart0": {"force": []}}), r"price of cart0\.force has shape"),
        (lambda c: c.update(limits={"suply": 1}), "Did you mean 'supply'"),
        (lambda c: c.update(limits={"supply": (0, 1)}), "no pair"),
        (lambda c: c.update(limits={"cart1": {"force": ([0, 2], 1)}}), r"cart1\.force is \(2, 1\)"),
        (lambda c: c.update(rate_limits={"cart0": {"force": (0, 1)}}), "declared rate limit"),
        (lambda c: c.steady_state({"cart0": {"speed": 1}}), r"cart0\.position would move"),
        (lambda c: c.simulate({}, 2.5), "number of steps"),
        (lambda c: c.simulate({}, 2, plant=carts(3)[0]), r"only one has cart2\.force"),
        (lambda c: c.simulate({}, 2, plant=lambda x, u, t: x * np.nan), "After step 0"),
        (lambda c: c.simulate({}, 2)["cart0"]["wind"], "'cart0' has no"),
        (lambda c: c.simulate({}, 2).price("cart0"), "no requirement 'cart0'"),
    ],
)
def test_a_bad_call_leaves_the_controller_as_it_was(mistake, message):
    controller = untouched()
    with pytest.raises(ModelError, match=message):
        mistake(controller)
    assert (controller.step(START).u == untouched().step(START).u).all()


@pytest.mark.parametrize("cost", ["auto", "lqr", "local"])
def test_a_mode_that_no_input_reaches_is_named(cost):
    net, _ = carts(2)
    net.add("tank", A=[[0.5, 0], [0, 1.2]], B=[1, 0], **NAMES)
    with pytest.raises(ModelError, match=r"cannot be stabilised.*1\.2 in tank\.heat"):
        with_terminal(net, cost=cost)
    net.couple(source="cart0", target="tank", B=[0, 1])
    assert with_terminal(net, cost="lqr").guarantees.failed[0].startswith("Within the terminal set")


def test_a_cost_without_a_floor_is_named():
    net = mpc.Network()
    net.add("tank", A=A, B=B, Q=0, R=0, **NAMES)
    controller = mpc.Controller(net, 3, price={"tank": {"flow": 1}})
    with pytest.raises(ModelError, match=r"falls without end along tank\."):
        controller.step([0, 0])
    controller.update(limits={"tank": {"flow": (-2, None)}})
    assert controller.step([0, 0]).u == pytest.approx([-2])


def test_bad_budgets_are_refused():
    for budget in ({"max_iters": 0}, {"time_limit": -1}, {"tol": 2}):
        with pytest.raises(OptionError, match=next(iter(budget))):
            mpc.Controller(carts(2)[0], 5, **budget)
