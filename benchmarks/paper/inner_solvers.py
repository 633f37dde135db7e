"""Table 1: PCD against Jacobi on problems with only a box, in ten blocks."""

import time

import numpy as np
from tqdm import tqdm

from benchmarks.paper.baselines import jacobi
from benchmarks.paper.problems import box_qp
from benchmarks.paper.report import table

EPS = 1e-3
PRINTED = {100: (262, 82), 500: (1244, 715), 800: (2702, 1274), 1000: (2851, 1375)}


def pcd_iterations(instance, goal):
    """Count the iterations until F ≤ goal. F only falls, so it is enough to look now and then."""
    pcd, form = instance.dual.pcd, instance.dual.form
    box, u, done = pcd.table(form.lower, form.upper), np.zeros(form.columns), 0
    for stride in (32, 1):
        while True:
            ahead = u.copy()
            pcd.descend(box, instance.w, ahead, -1.0, stride)
            if instance.cost(ahead) <= goal:
                break
            u, done = ahead, done + stride
    return done + 1


def jacobi_iterations(instance, goal):
    return next(k for k, u in enumerate(jacobi(instance), 1) if instance.cost(u) <= goal)


def measure(instance):
    goal, figures = instance.solution[0] + EPS, []
    for count in (pcd_iterations, jacobi_iterations):
        started = time.process_time()
        figures += [count(instance, goal), time.process_time() - started]
    return figures


def inner_solvers(sizes, seeds):
    pcd_iterations(box_qp(10, 0), np.inf)  # compile before anything is timed
    found = {n: [] for n in sizes}
    for n, seed in tqdm([(n, s) for n in sizes for s in range(seeds)], "PCD and Jacobi"):
        found[n].append(measure(box_qp(n, seed)))
    rows = [[n, *np.mean(found[n], axis=0), *PRINTED.get(n, ("", ""))] for n in sizes]
    header = ["n", "PCD", "CPU s", "Jacobi", "CPU s", "paper's PCD", "paper's Jacobi"]
    return table(f"Table 1: iterations to F - F* ≤ {EPS:g}, mean of {seeds}", header, rows)
