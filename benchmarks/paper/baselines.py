"""The two methods that the paper compares with. It only cites them, so the details are ours."""

import math
from typing import NamedTuple

import numpy as np

from dualdecomp.methods.paper.pcd import Pcd
from dualdecomp.runtime.arrays import canonical


def jacobi(instance):
    """Yield u¹, u², ...: each block moves 1/M of the way to its minimiser, the others fixed."""
    blocks, n = instance.blocks.astype(np.int32), instance.w.size
    own = instance.H * (blocks[:, None] == blocks)
    others = instance.H - own
    solver = Pcd(canonical(own), instance.curvature, blocks)
    table = solver.table(np.full(n, -instance.radius), np.full(n, instance.radius))
    u, v = np.zeros(n), np.zeros(n)
    while True:
        solver.descend(table, instance.w + others @ u, v, 1e-12, 10**6)
        u = u + (v - u) / (blocks.max() + 1)
        yield u


class SubgradientPlan(NamedTuple):
    steps: int
    step: float
    inner_gap: float
    tightening: float


def subgradient_plan(instance, R, slack, eps):
    """Plan for a feasible and eps-suboptimal average, given the Slater bound R on ‖λ*‖."""
    eps = min(eps, R * slack)
    reach = instance.radius * abs(instance.G).sum(axis=1) + abs(instance.g)
    squared, tightening = reach @ reach, eps / (2 * R)  # ‖h‖² ≤ squared on the box
    step = eps / (2 * squared)
    steps = max(8 * R / (step * tightening), 8 * squared / tightening**2)
    return SubgradientPlan(math.ceil(steps), step, eps / 4, tightening)


def dual_subgradient(instance, plan):
    """Yield the plain averages of the inner solutions under λ ← [λ + step h(ū)]₊, from λ = 0."""
    dual = instance.dual.tightened(plan.tightening)
    dual.eps_in = 3 * plan.inner_gap
    lam, total, count = dual.lam, np.zeros(instance.w.size), 0
    while True:
        u_bar, h = dual.solve_inner(lam)
        lam = np.maximum(lam + plan.step * h, 0)
        total, count = total + u_bar, count + 1
        yield total / count
