"""Terminal ingredients, the stated guarantees, and the scheme that keeps them at any budget."""

import os

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import linprog

from dualdecomp import ModelError, Status, mpc
from dualdecomp.mpc.condensed_form import DenseQp
from networks import carts, hard_start, random_limits, random_network, textbook

INVARIANT = mpc.Terminal(cost="lqr", states="invariant")
NETWORKS = int(os.environ.get("DUALDECOMP_MPC_NETWORKS", "6"))


def check_closed_loop(plain, run):
    """No limit is passed by any amount, and the cost falls by each stage's cost."""
    x, u = run.x, run.u
    assert np.allclose(x[1:], x[:-1] @ plain.A.T + u @ plain.B.T, rtol=0, atol=1e-12)
    assert (plain.x_box[0] <= x[1:]).all() and (x[1:] <= plain.x_box[1]).all()
    assert (plain.u_box[0] <= u).all() and (u <= plain.u_box[1]).all()
    assert (u.sum(axis=1) <= plain.supply).all()
    stage = np.sum(x[:-1] @ plain.Q * x[:-1], axis=1) + np.sum(u @ plain.R * u, axis=1)
    assert (run.costs[1:] <= run.costs[:-1] * (1 + 1e-8) - stage[:-1]).all()
    assert all(certificate.feasible for certificate in run.certificates)


@pytest.mark.parametrize("seed", range(NETWORKS))
def test_any_budget_keeps_the_limits_and_reaches_the_target(seed):
    net, plain = random_network(seed)
    for budget in ({"max_iters": 1}, {"max_iters": 4}, {"max_iters": 60}, {}, {"time_limit": 0}):
        controller = mpc.Controller(net, 5, terminal=INVARIANT, guaranteed=True, **budget)
        x0 = hard_start(plain, controller, 5, seed)
        run = controller.simulate(x0, 40)
        check_closed_loop(plain, run)
        while run.costs[-1] > 1e-8 * (x0 @ x0):
            check_closed_loop(plain, run := controller.simulate(run.x[-1], 40))
        assert run.iterations[1:].max() <= budget.get("max_iters", 10_000)


@pytest.mark.parametrize("seed", range(3))
def test_certificate_and_multiplier_bound_hold_for_the_true_optimum(seed):
    net, plain = random_network(seed)
    controller = mpc.Controller(net, 5, terminal=INVARIANT, guaranteed=True)
    x, (F, lower, upper) = hard_start(plain, controller, 5, seed, 0.9), controller.terminal_set

    def limits(x, u):
        return [*random_limits(plain)(x, u), F @ x[-1] >= lower, F @ x[-1] <= upper]

    for _ in range(3):
        step = controller.step(x)
        best, _, _, rules = textbook(plain, controller.terminal_cost.toarray(), 5, x, limits)
        assert step.status is Status.OPTIMAL
        assert step.certificate.lower_bound <= best * (1 + 1e-8)
        assert best * (1 - 1e-8) <= step.cost <= best * (1 + 1.01e-3)
        sizes = [*plain.x_box, 0, 0, plain.supply, lower, upper]
        norm = sum(np.sum(r.dual_value * np.abs(s)) for r, s in zip(rules, sizes, strict=True))
        assert norm <= step.bounds.multiplier_bound + 1e-6
        assert step.iterations.get("idfg", 0) <= step.bounds.iterations
        x = step.plan.x[1]


def test_a_push_is_survived_and_an_impossible_state_is_reported():
    controller = mpc.Controller(carts(2)[0], 20, terminal=INVARIANT, guaranteed=True, max_iters=3)
    controller.step([0.5, 0, 0, 0])
    pushed = controller.step([-0.5, 0.3, 0.2, 0])
    assert pushed.certificate.feasible and np.abs(pushed.plan.x[1:, 1::2]).max() <= 0.5
    assert controller.step([0, 3, 0, 0]).status is Status.INFEASIBLE
    at_rest = controller.step(np.zeros(4))
    assert at_rest.status is Status.OPTIMAL and not at_rest.u.any()


def test_the_guarantee_follows_a_new_set_point_and_refuses_a_bad_one():
    controller = mpc.Controller(carts(2)[0], 25, terminal=INVARIANT, guaranteed=True, max_iters=5)
    target = controller.steady_state({"cart0": {"position": 0.3}, "cart1": {"position": -0.1}})
    controller.update(reference=target)
    with pytest.raises(ModelError, match=r"no steady state: cart0\.speed"):
        controller.update(reference={"cart0": {"position": 0.4}})
    run = controller.simulate({}, 80)
    assert run.x[-1] == pytest.approx([0.3, 0, -0.1, 0], abs=1e-4)
    assert (np.diff(run.costs) < 0).all() and run.u.sum(axis=1).max() <= 0.5


@pytest.mark.parametrize("seed", range(3))
def test_the_computed_set_is_invariant_and_within_the_limits(seed):
    net, plain = random_network(seed)
    controller = mpc.Controller(net, 3, terminal=INVARIANT)
    F, lower, upper = controller.terminal_set
    F, K = F.toarray(), controller.terminal_gain.toarray()
    rows = np.vstack([F @ (plain.A + plain.B @ K), np.eye(len(plain.A)), K, K.sum(axis=0)])
    low = np.r_[lower, plain.x_box[0], plain.u_box[0], -np.inf]
    high = np.r_[upper, plain.x_box[1], plain.u_box[1], plain.supply]
    inside = {"A_ub": np.vstack([F, -F]), "b_ub": np.r_[upper, -lower], "bounds": (None, None)}
    for row, least, most in zip(rows, low, high, strict=True):
        assert linprog(row, **inside).fun >= least - 1e-7
        assert -linprog(-row, **inside).fun <= most + 1e-7


def test_a_local_cost_is_block_diagonal_and_pays_for_the_future():
    net, plain = carts(60, limits=False)
    controller = mpc.Controller(net, 3, terminal=mpc.Terminal(cost="local"))
    P, K = controller.terminal_cost.toarray(), controller.terminal_gain.toarray()
    assert not (P * (1 - np.kron(np.eye(60), np.ones((2, 2))))).any()
    closed = plain.A + plain.B @ K
    assert np.linalg.eigvalsh(P - closed.T @ P @ closed - plain.Q - K.T @ plain.R @ K)[0] > -1e-6
    assert controller.guarantees.stability


def test_a_large_network_gets_an_invariant_box():
    net = mpc.Network()
    cells = [net.add(f"cell{i}", A=1.05, B=1) for i in range(210)]
    for cell, other in zip(cells, np.roll(np.arange(210), 1), strict=True):
        net.couple(source=cells[other], target=cell, A=0.1)
        cell.limit(u0=(-0.3, 0.4))
    controller = mpc.Controller(net, 4, terminal=mpc.Terminal(states="invariant"))
    (F, _, w), K = controller.terminal_set, controller.terminal_gain.toarray()
    closed = 1.05 * np.eye(210) + 0.1 * np.roll(np.eye(210), 1, axis=0) + K
    assert F.nnz == 210 and (np.abs(closed) @ w <= w).all() and (np.abs(K) @ w <= 0.3 + 1e-12).all()
    assert controller.guarantees.stability


@pytest.mark.parametrize(("size", "holds"), [(1.0, True), (1.5, False)])
def test_the_users_own_polyhedron_is_checked(size, holds):
    net, _ = carts(1)
    F, lower, upper = mpc.Controller(net, 3, terminal=INVARIANT).terminal_set
    rows = F.toarray() @ net["cart0"].x
    terminal = mpc.Terminal(cost="lqr", states=[rows <= size * upper, rows >= size * lower])
    assert mpc.Controller(net, 3, terminal=terminal).guarantees.feasibility is holds


def scalar(a=1.0, **keywords):
    net = mpc.Network()
    net.add("tank", A=a, B=1, states=["level"], inputs=["flow"], **keywords).limit(flow=(-1, 1))
    return net


@pytest.mark.parametrize(
    ("terminal", "failure"),
    [
        ({"cost": 2, "gain": -0.5, "states": (-2, 2)}, None),
        ({"cost": {"tank": 2}, "gain": -0.5, "states": {"tank": {"level": (-1, 2)}}}, None),
        ({"cost": 1.6, "gain": -0.5, "states": (-2, 2)}, "does not pay"),  # it needs 5/3
        ({"cost": 2, "gain": -0.5, "states": (-2, 2.1)}, r"break the limit on tank\.flow"),
        ({"cost": 9, "gain": -1.5, "states": (-0.1, 0.5)}, "not invariant"),
        ({"cost": 2, "gain": -0.5, "states": (0, 0)}, "not strictly inside"),
        ({}, r"break the limit on tank\.flow"),
    ],
)
def test_the_users_own_ingredients_are_checked(terminal, failure):
    settings = {"terminal": mpc.Terminal(**terminal), "guaranteed": True}
    if failure is None:
        assert mpc.Controller(scalar(), 3, **settings).guarantees.at_any_budget
    else:
        with pytest.raises(ModelError, match=failure):
            mpc.Controller(scalar(), 3, **settings)


@pytest.mark.parametrize(
    ("change", "feasibility", "reason"),
    [
        ({"price": {"tank": {"flow": 1}}}, True, "Prices"),
        ({"reference": {"tank": {"level": [0, 1]}}}, False, "change over time"),
        ({"reference": {"tank": {"flow": 0.5}}}, False, "no steady state: tank.level"),
        ({"limits": {"tank": {"flow": (0.1, 1)}}}, False, "outside the limits of tank.flow"),
        ({"limits": {"tank": {"level": (-9, 9)}}}, False, "computed before tank.level"),
    ],
)
def test_guarantees_name_the_assumption_that_fails(change, feasibility, reason):
    controller = mpc.Controller(scalar(), 3, terminal=INVARIANT)
    assert controller.guarantees.stability and not controller.guarantees.at_any_budget
    controller.update(**change)
    after = controller.guarantees
    assert after.feasibility is feasibility and not after.stability and reason in str(after)


def test_a_horizon_that_rounding_would_spoil_is_refused():
    check = {"terminal": INVARIANT, "guaranteed": True, "max_iters": 2}
    assert abs(mpc.Controller(scalar(2), 10, **check).simulate([0.95], 30).x[-1, 0]) < 1e-6
    with pytest.raises(ModelError, match=r"tank\.level grows"):
        mpc.Controller(scalar(2), 40, **check)


def test_the_scheme_holds_with_inexact_inner_solves(monkeypatch):
    monkeypatch.setattr(DenseQp, "of", lambda *matrices: None)
    net, plain = random_network(1)
    controller = mpc.Controller(net, 5, terminal=INVARIANT, guaranteed=True)
    check_closed_loop(plain, run := controller.simulate(hard_start(plain, controller, 5, 1), 10))
    assert set(run.statuses) == {Status.OPTIMAL}


def test_a_terminal_polyhedron_binds_the_plan():
    net, plain = carts(2)
    gap = net["cart0"]["position"] - net["cart1"]["position"]
    controller = mpc.Controller(net, 10, terminal=mpc.Terminal(cost="stage", states=gap + 1 == 1))

    def limits(x, u):
        return [
            cp.abs(u) <= 1,
            cp.abs(x[1:, 1::2]) <= 0.5,
            cp.sum(u, axis=1) <= 0.5,
            x[-1, 0] == x[-1, 2],
        ]

    cost, _, u, _ = textbook(plain, plain.Q, 10, [0.4, 0, 0, 0], limits)
    step = controller.step([0.4, 0, 0, 0])
    assert step.cost == pytest.approx(cost) and step.plan.u == pytest.approx(u, abs=1e-5)


@pytest.mark.parametrize("cost", [1e2, 1e10, 1e15])
def test_a_huge_terminal_cost_does_not_hide_a_state_that_never_moves(cost):
    net = mpc.Network()
    net.add("tank", A=np.diag([1, 0.5]), B=[0, 1])
    assert not mpc.Controller(net, 5, terminal=mpc.Terminal(cost=cost)).guarantees.stability


def rail(**changes):
    net, given = mpc.Network(dt=0.1), {"A": [[1, 0.1], [0, 1]], "B": [0.005, 0.1]}
    part = net.add("cart", states=["x", "v"], inputs=["f"], **given | changes)
    part.limit(x=(-10, 10), v=(-1, 1), f=(-1, 1))
    return net


@pytest.mark.parametrize("budget", [{}, {"max_iters": 1}, {"time_limit": 0}])
@pytest.mark.parametrize("changes", [{}, {"delay": 2, "C": [1, 0.1], "Q": {"y0": 5}}])
def test_a_far_target_is_reached_within_the_limits_at_a_falling_cost(budget, changes):
    settings = {"terminal": INVARIANT, "guaranteed": True, "set_point": {"cart": {"x": 5}}}
    controller = mpc.Controller(rail(**changes), 10, **settings, **budget)
    assert controller.guarantees.at_any_budget
    run = controller.simulate([0, 0], 160 if not budget else 260)
    assert np.abs(run["cart"]["v"]).max() <= 1 and np.abs(run.u).max() <= 1
    assert all(certificate.feasible for certificate in run.certificates)
    assert (np.diff(run.costs[run.costs > 1e-12]) < 0).all()
    assert run.x[-1] == pytest.approx([5, 0], abs=1e-2)


def test_a_new_target_takes_over_the_last_plan():
    controller = mpc.Controller(rail(), 10, terminal=INVARIANT, guaranteed=True, max_iters=3)
    step = controller.step([0, 0])
    for t in range(150):
        if t in (0, 15):
            controller.update(set_point={"cart": {"x": -3 if t else 50}})
        step = controller.step(step.plan.x[1])
        assert sum(step.iterations.values()) <= 3  # a search for a first plan would take more
        assert step.certificate.feasible and np.abs(step.plan["cart"]["v"]).max() <= 1
        if t == 14:
            assert 0 < step.target["cart"]["x"] < 9.8 and step.target["cart"]["v"] == pytest.approx(
                0
            )
    assert step.plan.x[0] == pytest.approx([-3, 0], abs=1e-2)


def test_the_users_own_set_follows_a_far_target_too():
    terminal = mpc.Terminal(cost=2, gain=-0.5, states=(-2, 2))
    controller = mpc.Controller(scalar(), 3, terminal=terminal, guaranteed=True)
    run = controller.simulate([-20], 40)
    assert (np.diff(run.costs[:30]) < 0).all() and abs(run.x[-1, 0]) < 1e-3
