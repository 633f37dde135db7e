"""The baselines, the ranking on the traffic ring, and the command that redraws the experiments."""

from itertools import islice

import numpy as np

from benchmarks.paper import baselines, inner_solvers, problems, random_qps, traffic


def test_on_the_ring_idfg_beats_idg_which_beats_the_subgradient_method():
    found = traffic.measure(problems.traffic_ring(6, seed=0))
    assert found["IDFG, real"] < found["IDG, real"] < found["subgradient, real"]
    assert found["IDFG, promised"] < found["IDG, promised"] < found["subgradient, promised"]
    for name in ("IDG", "IDFG"):
        assert found[f"{name}, stopped by the certificate"] <= found[f"{name}, promised"] / 10


def test_the_subgradient_method_keeps_its_own_promise():
    # F = u²/2 - u with u ≤ 1/2 has F* = -3/8, and the Slater point 0 gives R = 1.
    one = np.ones(1)
    instance = problems.Instance(np.eye(1), -one, np.eye(1), -one / 2, 1.0, 0 * one)
    plan = baselines.subgradient_plan(instance, R=1.0, slack=0.5, eps=0.1)
    first, *_, last = islice(baselines.dual_subgradient(instance, plan), plan.steps)
    assert last <= 0.5 < first and instance.cost(last) <= -3 / 8 + 0.1


def test_jacobi_takes_fewer_iterations_than_pcd():
    pcd, _, jacobi, _ = inner_solvers.measure(problems.box_qp(50, seed=0))
    assert 1 < jacobi < pcd


def test_both_figures_are_drawn(tmp_path):
    assert "IDFG" in random_qps.outer_iterations((4, 6), 1, tmp_path)
    assert "IDFG" in random_qps.inner_accuracy(4, tmp_path)
    assert len([path for path in tmp_path.glob("*.png") if path.stat().st_size > 5000]) == 2
