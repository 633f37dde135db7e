"""The controller across ranks, against the one in a single process."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

import distributed_models as models
from dualdecomp import ModelError, OptionError, Status, mpc
from dualdecomp.methods.dual.accelerated import Accelerated
from dualdecomp.mpc.distributed import DistributedController
from dualdecomp.mpc.export import exported
from dualdecomp.ranks.team import Tag
from dualdecomp_models import traffic_ring
from networks import carts, random_network
from threaded_ranks import on_ranks, teams

PUSHED = {"cart0": [0.8, 0.0], "cart2": [-0.8, 0.0]}


@pytest.mark.parametrize(("size", "guaranteed"), [(1, False), (3, False), (2, True)])
def test_the_ring_road_runs_as_in_one_process(size, guaranteed):
    models.check_ring(on_ranks(size, lambda comm: models.drive_ring(comm, guaranteed)))


def compare(ranks, net, x0, **settings):
    def run(comm):
        return mpc.Controller(net, comm=comm, **settings).simulate(x0, 2)

    alone = run(None)
    for found in on_ranks(ranks, run):
        assert found.statuses == alone.statuses
        np.testing.assert_allclose(found.costs, alone.costs, rtol=1e-5)
        np.testing.assert_allclose(found.u, alone.u, atol=1e-4)
        np.testing.assert_allclose(found.price("supply"), alone.price("supply"), 1e-3, 1e-4)
        assert found.certificates[0].lower_bound <= alone.costs[0] * (1 + 1e-6)


@pytest.mark.parametrize(
    ("weights", "cost"), [({}, "local"), ({}, "lqr"), ({"Q": (10, 0), "R_rate": 0.1}, "stage")]
)
def test_weights_and_terminal_costs_of_every_kind(weights, cost):
    compare(2, carts(3, **weights)[0], PUSHED, horizon=10, terminal=mpc.Terminal(cost=cost))


def test_references_forecasts_and_more_ranks_than_subsystems():
    data = {
        "reference": {"cart1": {"position": [0, 0.1, 0.3]}},
        "forecast": {"cart2": {"wind": 0.2}},
    }
    compare(4, carts(3)[0], PUSHED, horizon=6, **data)


@pytest.mark.parametrize("seed", [0, 2])
def test_random_networks(seed):
    net, plain = random_network(seed)
    compare(2, net, 0.4 * plain.x_box[1], horizon=6)


def test_a_rank_measures_and_plans_its_own_subsystems_alone():
    net, state = carts(4)[0], {f"cart{k}": [0.2 * k - 0.3, 0.0] for k in range(4)}
    alone = mpc.Controller(net, 8).step(state)

    def step(comm):
        controller = mpc.Controller(net, 8, comm=comm)
        return controller.subsystems, controller.step({n: state[n] for n in controller.subsystems})

    outcomes = on_ranks(2, step)
    assert [names for names, _ in outcomes] == [("cart0", "cart1"), ("cart2", "cart3")]
    for names, found in outcomes:
        assert np.isnan(found.u).tolist() == [name not in names for name in state]
        assert found.certificate == outcomes[0][1].certificate
        for name in names:
            for signal, series in alone.plan[name].items():
                np.testing.assert_allclose(found.plan[name][signal], series, atol=1e-4)


def traffic(ranks, guaranteed):
    """Take steps on a ring with two junctions for each rank, and return what each rank sent."""
    ring = traffic_ring.build(staying=[0.5, 1.0] * ranks, ring_queue=[0.01] * 2 * ranks)
    terminal = mpc.Terminal(cost="local", states=(-0.02, 0.02))
    if guaranteed:  # with this gain, a box is invariant
        B = mpc.Controller(ring.network, 1)._model.B.toarray()
        gain, box = -0.25 * np.linalg.inv(B), (-0.01, 0.01)
        terminal = mpc.Terminal(cost=20 * np.eye(len(B)), gain=gain, states=box)
    comms, settings = teams(ranks), {"terminal": terminal, "guaranteed": guaranteed}

    def steps(comm):
        controller = mpc.Controller(ring.network, 10, comm=comm, **settings)
        for counter in comm.post.bytes, comm.post.messages, comm.post.longest:
            counter.clear()
        step = controller.step(ring.scenario["x0"])
        assert step.status is Status.OPTIMAL
        return step.iterations["idfg"]

    return [comm.post for comm in comms], on_ranks(comms, steps)[0]


@pytest.mark.parametrize("guaranteed", [False, True])
def test_vectors_pass_between_neighbours_only_and_do_not_grow_with_the_ring(guaranteed):
    per_step = []
    for ranks in (4, 8):
        posts, steps = traffic(ranks, guaranteed)
        for post in posts:
            sent = {peer: size for (tag, peer), size in post.bytes.items() if tag is Tag.NEIGHBOUR}
            assert set(sent) == {(post.rank - 1) % ranks, (post.rank + 1) % ranks}
            assert max(n for tag, n in post.longest.items() if tag is not Tag.NEIGHBOUR) <= 8 * 12
            assert post.messages[Tag.SUM, post.rank ^ 1] < steps / 2
        per_step.append(sum(sent.values()) / steps)
    assert per_step[1] <= 1.1 * per_step[0]


@pytest.mark.parametrize("budget", [{"max_iters": 1}, {"time_limit": 0}, {"max_iters": 15}])
def test_the_guarantees_hold_at_any_budget(budget):
    ring = traffic_ring.build(6)

    def run(comm):
        controller = mpc.Controller(ring.network, comm=comm, **ring.settings | budget)
        return controller.simulate(ring.scenario["x0"], 12)

    found = on_ranks(3, run)[0]
    assert all(certificate.feasible for certificate in found.certificates)
    assert (found.iterations[1:] <= budget.get("max_iters", 0)).all()
    assert max(np.abs(found[name]["ring_queue"]).max() for name in found) <= 0.02
    assert (np.diff(found.costs) <= -0.5 * (found.x[:-2] ** 2).sum(axis=1)).all()


def test_a_conflict_is_named_on_every_rank():
    def run(comm):
        mpc.Controller(carts(3)[0], 6, comm=comm).simulate({"cart2": [0, 0.9]}, 2)

    alone = on_ranks(1, run, catch=True)[0]
    for failure in on_ranks(2, run, catch=True):
        assert isinstance(failure, mpc.StepFailed)
        assert failure.step.conflict == alone.step.conflict != ()
        np.testing.assert_allclose(failure.step.u, alone.step.u, atol=1e-6)


def test_a_fault_on_one_rank_reaches_all_and_changes_nothing():
    def run(comm):
        controller, errors = mpc.Controller(carts(2)[0], 4, comm=comm), []
        for call in (
            lambda: controller.step([0.1, 0, np.nan, 0]),
            lambda: controller.update(limits={"supply": 1.0 + comm.rank}),
            lambda: mpc.Controller(carts(2, R=1 + comm.rank)[0], 4, comm=comm),
            lambda: mpc.Controller(carts(2)[0], 4 + comm.rank, comm=comm),
            lambda: controller.simulate({}, 2, plant=lambda x, u, t: x[comm.rank :]),
        ):
            with pytest.raises((ModelError, OptionError), match=r"^On rank 1: ") as caught:
                call()
            errors.append(str(caught.value))
        return errors, controller.step([-0.5, 0, -0.5, 0]).u[comm.rank]

    (errors, first), (same, second) = on_ranks(2, run)
    assert errors == same
    for error, text in zip(
        errors, ["cart1.position", "limits", "weights", "horizon"], strict=False
    ):
        assert text in error
    assert first + second == pytest.approx(0.5, abs=1e-5)


def test_a_cost_without_a_floor_is_refused_after_few_iterations(monkeypatch):
    net, begun, begin = mpc.Network(), itertools.count(), Accelerated._begin
    for name in "ab":
        net.add(name, A=0.5, B=1, Q=0, R=0)

    def counted(self):
        assert next(begun) < 20_000
        begin(self)

    def run(comm):
        settings = {"terminal": mpc.Terminal(cost="stage"), "price": {"b": {"u0": 1}}}
        mpc.Controller(net, 3, comm=comm, **settings).step([0, 0])

    monkeypatch.setattr(Accelerated, "_begin", counted)
    assert all("falls without end" in str(error) for error in on_ranks(2, run, catch=True))


def test_ranks_must_have_the_same_series_and_noise_but_in_any_order():
    def run(comm):
        controller, own = mpc.Controller(carts(2)[0], 4, comm=comm), f"cart{comm.rank}"
        prices = {f"cart{i}": {"force": [1 + i, 0]} for i in (comm.rank, 1 - comm.rank)}
        with pytest.raises(ModelError, match="prices or limits differ"):
            controller.update(price={own: {"force": [1, 0]}})
        controller.update(price=prices)
        with pytest.raises(ModelError, match="plant's states differ"):
            controller.simulate({}, 2, disturbance={own: {"speed": 0.01}})

    on_ranks(2, run)


@pytest.mark.parametrize(("extra", "feasible"), [(1.0, True), (-1e-9, False)])
def test_rank_0_cannot_replace_a_safe_plan_by_a_worse_one(monkeypatch, extra, feasible):
    ring, safely = traffic_ring.build(4), DistributedController._safely

    def stalled(self, *arguments):
        self.safe = safely(self, *arguments)._replace(status=Status.STALLED)
        return self.safe

    def worse(self, *_):
        proof = replace(self.safe.certificate, feasible=feasible)
        return self.safe._replace(status=Status.OPTIMAL, cost=self.safe.cost + extra, proof=proof)

    def run(comm):
        controller = mpc.Controller(ring.network, comm=comm, **ring.settings)
        return controller.step(ring.scenario["x0"]).cost == controller.safe.cost

    monkeypatch.setattr(DistributedController, "_safely", stalled)
    monkeypatch.setattr(DistributedController, "_solve_centrally", worse)
    assert all(on_ranks(2, run))


def test_an_export_asks_for_the_inputs_of_other_ranks():
    def run(comm):
        controller = mpc.Controller(carts(2)[0], 4, comm=comm)
        controller.step(np.zeros(4))
        with pytest.raises(ModelError, match="last_input"):
            exported(controller, np.zeros(4), None)
        exported(controller, np.zeros(4), np.zeros(2))

    on_ranks(2, run)


def tanks(delay=0):
    net = mpc.Network()
    given = {"A": [[0.8, 0.2], [0, 0.5]], "B": [0, 1], "E": [0, 1], "C": [1, 0.5], "delay": delay}
    parts = [net.add(name, **given, Q={"y0": 1, "x0": 1, "x1": 1}) for name in "abc"]
    net.couple(source="a", target="c", A=np.eye(2) / 10, delay=delay)
    for part in parts:
        part.limit_rate(u0=(-0.2, 0.2))
    net.require(sum(part["u0"] for part in parts) <= 0.3, name="supply")
    return net


@pytest.mark.parametrize("observer", [None, mpc.Observer(estimate={"c": "d0"})])
def test_outputs_set_points_moves_and_a_new_model(observer):
    def run(comm):
        settings = {"observer": observer, "terminal": mpc.Terminal(cost="stage"), "comm": comm}
        controller = mpc.Controller(
            tanks(), 3, moves=2, tol=1e-4, set_point={"c": {"y0": 1}}, **settings
        )
        measured = {name: [-1.0] * (1 if observer else 2) for name in controller.subsystems}
        first = controller.step(measured).u
        controller.update(model={"c": {"B": [0, 0.5]}})
        return np.array([first, controller.step(measured).u, controller.simulate({}, 1).u[0]])

    alone = run(None)
    for found, own in zip(on_ranks(2, run), ([0, 1], [2]), strict=True):
        np.testing.assert_allclose(found[:, own], alone[:, own], atol=1e-3)


def test_each_rank_remembers_what_its_delays_hold():
    def run(comm):
        controller = mpc.Controller(tanks(delay=1), 3, max_iters=5, comm=comm)
        last = controller.step(-np.ones(6)).u
        kept = controller._belief.state[6:9]
        # A simulated plant gets the inputs of all ranks, one step late.
        return last, kept, controller.simulate({}, 1).x[1, [1, 3]]

    for (last, kept, moved), own in zip(found := on_ranks(2, run), ([0, 1], [2]), strict=True):
        assert last[own].all() and (kept[own] == last[own]).all()
        assert (moved == found[0][0][:2]).all()


def test_a_step_cut_short_keeps_a_limit_that_spans_ranks():
    def run(comm):
        controller = mpc.Controller(tanks(), 4, max_iters=2, comm=comm)
        return np.nan_to_num(controller.step(np.full(6, -5.0)).u)

    u = sum(on_ranks(3, run))
    assert 0 < u.sum() <= 0.3 + 1e-12 and np.abs(u).max() <= 0.2


def test_a_rank_builds_only_its_own_part():
    def entries(comm):
        controller = mpc.Controller(carts(16)[0], 5, comm=comm, terminal=mpc.Terminal(cost=2))
        controller.step(np.zeros(32))
        assert not {"G", "H"} & vars(controller._prepared.horizon).keys()
        return controller._region.ranks.matrix.nnz

    assert sum(on_ranks(4, entries)) == mpc.Controller(carts(16)[0], 5)._prepared.horizon.G.nnz
