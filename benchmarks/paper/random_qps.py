"""The two figures: predicted against real iterations, and the effect of the inner accuracy."""

from itertools import islice

import numpy as np
from matplotlib.figure import Figure
from tqdm import tqdm

import dualdecomp
from benchmarks.paper.problems import random_qp
from benchmarks.paper.report import table
from dualdecomp.guarantees import apriori

EPS = 1e-3
METHODS = ("idg", "idfg")
PROMISED = {"idg": 2, "idfg": 6}  # a plan leaves at most this many EPS of error in the cost
KINDS = ("promised by the Slater bound", "promised by the true ‖λ*‖", "real")


def errors(instance, u):
    return abs(instance.cost(u) - instance.solution[0]), np.linalg.norm(instance.h(u).clip(0))


def counts(instance, algorithm):
    """Return the three `KINDS` of count. The real run stops once it meets the plan's promises."""
    promise = dualdecomp.guarantee(
        instance.problem, EPS, algorithm=algorithm, slater=np.zeros(instance.w.size)
    )
    R, factor = np.linalg.norm(instance.solution[1]), PROMISED[algorithm]
    plan = apriori.plan(algorithm, instance.dual.L, R, EPS)
    for steps, u in enumerate(islice(instance.averages(algorithm, plan), plan.steps), 1):
        cost_error, violation = errors(instance, u)
        if max(cost_error, violation * R) <= factor * EPS:
            return promise.outer_iterations, plan.steps, steps
    raise AssertionError(f"{algorithm} broke its promise after {plan.steps} steps")


def outer_iterations(sizes, seeds, folder):
    found = {(n, algorithm): [] for n in sizes for algorithm in METHODS}
    for n, seed in tqdm([(n, s) for n in sizes for s in range(seeds)], "outer iterations"):
        instance = random_qp(n, seed)
        for algorithm in METHODS:
            found[n, algorithm].append(counts(instance, algorithm))
    means = {key: np.mean(value, axis=0) for key, value in found.items()}

    figure = Figure(figsize=(8, 3.4), layout="constrained")
    for axes, algorithm in zip(figure.subplots(1, 2, sharey=True), METHODS, strict=True):
        axes.semilogy(sizes, [means[n, algorithm] for n in sizes], "o-", label=KINDS)
        axes.set(title=algorithm.upper(), xlabel="variables", xticks=sizes)
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel(f"outer iterations, mean of {seeds}")
    figure.legend(handles=figure.axes[0].lines, loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(folder / "outer_iterations.png", dpi=90)
    rows = [[name.upper(), n, *means[n, name]] for name in METHODS for n in sizes]
    return table(f"Outer iterations for eps = {EPS:g}", ["method", "n", *KINDS], rows)


def inner_accuracy(n, folder):
    """Run each method for the count that the true ‖λ*‖ gives, at the plan's eps_in and above."""
    instance, rows = random_qp(n, 0), []
    R = np.linalg.norm(instance.solution[1])
    figure = Figure(figsize=(8, 5.4), layout="constrained")
    grid = figure.subplots(2, 2, sharex="col", sharey="row")
    runs = [(column, eps_in) for column in range(2) for eps_in in (None, 1e-2, 1e-1, 1.0)]
    for column, eps_in in tqdm(runs, "inner accuracy"):
        algorithm = METHODS[column]
        plan = apriori.plan(algorithm, instance.dual.L, R, EPS)
        plan = plan._replace(eps_in=eps_in or plan.eps_in)
        shown = set(np.geomspace(1, plan.steps, 150).round().astype(int).tolist())
        run = enumerate(islice(instance.averages(algorithm, plan), plan.steps), 1)
        curve = np.array([(k, *errors(instance, u)) for k, u in run if k in shown])
        label = f"{eps_in:g}" if eps_in else "as planned"
        for row in range(2):
            grid[row, column].loglog(curve[:, 0], curve[:, row + 1], label=label)
        rows.append([algorithm.upper(), plan.eps_in, plan.steps, *curve[-1, 1:]])
    for column, algorithm in enumerate(METHODS):
        grid[0, column].set_title(f"{algorithm.upper()}, {n} variables")
        grid[0, column].axhline(PROMISED[algorithm] * EPS, color="grey", linestyle=":")
        grid[1, column].set_xlabel("outer iteration")
    grid[0, 0].set_ylabel("|F(û) - F*|")
    grid[1, 0].set_ylabel("‖[h(û)]₊‖")
    figure.legend(
        handles=grid[1, 0].lines, title="eps_in", loc="outside lower center", ncols=4, frameon=False
    )
    figure.savefig(folder / "inner_accuracy.png", dpi=90)
    header = ["method", "eps_in", "steps", "error in the cost", "violation"]
    return table(f"Inner accuracy, n = {n}", header, rows)
