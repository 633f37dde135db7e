"""Table 2: one MPC step on the traffic ring, solved to a feasible and eps-suboptimal point."""

from itertools import islice

import numpy as np
from tqdm import tqdm

import dualdecomp
from benchmarks.paper.baselines import dual_subgradient, subgradient_plan
from benchmarks.paper.problems import traffic_ring
from benchmarks.paper.report import table
from dualdecomp.guarantees import apriori

EPS = 1e-2
PATIENCE = 20_000  # the paper gives up on the subgradient method here
PRINTED = {
    "IDFG, promised": {6: 194, 12: 327, 18: 443},
    "IDG, promised": {6: 9452, 12: 26734, 18: 49113},
    "subgradient, promised": {6: 4.9e5, 12: 9.9e5, 18: 1.5e6},
    "IDFG, real": {6: 57, 12: 71, 18: 89},
    "IDFG, F - F*": {6: 1.3e-4, 12: 2.7e-4, 18: 3.8e-4},
    "IDG, real": {6: 726, 12: 1289, 18: 1836},
    "IDG, F - F*": {6: 1.8e-4, 12: 2.5e-4, 18: 3.4e-4},
    "subgradient, real": {6: 2e4, 12: 2e4, 18: 2e4},
    "subgradient, error in F": {6: 9.8e-3, 12: 5.8e-2, 18: 8.2e-2},
    "subgradient, largest h": {6: 1.2e-4, 12: 5.6e-4, 18: 2.4e-3},
}


def first_success(instance, averages, limit):
    """Return the first feasible and eps-suboptimal average with its count, or the last one."""
    for steps, u in enumerate(islice(averages, limit), 1):
        if instance.h(u).max() <= 0 and instance.cost(u) - instance.solution[0] <= EPS:
            return steps, u
    return limit, u


def certified_steps(instance, algorithm):
    """Count the steps of a solve that stops on its certificate, and so needs no F*."""
    # `tol` is relative. F* only converts the paper's absolute accuracy to it.
    result = dualdecomp.solve(
        instance.problem, algorithm=algorithm, tol=EPS / instance.solution[0], feasible=True
    )
    if not (result.certificate.feasible and result.certificate.gap <= EPS):
        raise AssertionError(f"{algorithm} ended with {result.certificate}")
    return result.total_iterations


def measure(instance):
    """Return one column of the table."""
    optimum, figures, slater = instance.solution[0], {}, None
    for algorithm in ("idfg", "idg"):
        promise = dualdecomp.guarantee(
            instance.problem, EPS, algorithm=algorithm, feasible=True, slater=slater
        )
        slater, R, slack = promise.slater_point, promise.multiplier_bound, promise.slack
        s, name = apriori.printed_divisor(algorithm, instance.g.size), algorithm.upper()
        printed = apriori.tightened_plan(algorithm, promise.lipschitz, R, slack, EPS, s)
        plan = apriori.Counts(promise.outer_iterations, promise.eps_in, promise.tightening)
        steps, u = first_success(instance, instance.averages(algorithm, plan), plan.steps)
        figures[f"{name}, promised"] = plan.steps
        figures[f"{name}, promised with the printed s"] = printed.steps
        figures[f"{name}, real"] = steps
        figures[f"{name}, F - F*"] = instance.cost(u) - optimum
        figures[f"{name}, stopped by the certificate"] = certified_steps(instance, algorithm)
    plan = subgradient_plan(instance, R, slack, EPS)
    steps, u = first_success(instance, dual_subgradient(instance, plan), PATIENCE)
    figures["subgradient, promised"] = plan.steps
    figures["subgradient, real"] = steps
    figures["subgradient, error in F"] = abs(instance.cost(u) - optimum)
    figures["subgradient, largest h"] = instance.h(u).max()
    figures["auto, stopped by the certificate"] = certified_steps(instance, "auto")
    return figures


def traffic(sizes, seeds):
    found = {M: [] for M in sizes}
    for M, seed in tqdm([(M, s) for M in sizes for s in range(seeds)], "traffic ring"):
        found[M].append(measure(traffic_ring(M, seed)))
    header = ["", *(name for M in sizes for name in (f"M = {M}", "paper"))]
    rows = []
    for name in found[sizes[0]][0]:
        ours = [np.mean([figures[name] for figures in found[M]]) for M in sizes]
        printed = [PRINTED.get(name, {}).get(M, "") for M in sizes]
        rows.append([name, *(cell for pair in zip(ours, printed, strict=True) for cell in pair)])
    return table(f"Table 2: the traffic ring at eps = {EPS:g}, mean of {seeds}", header, rows)
