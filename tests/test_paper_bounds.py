"""The paper's theorems, against exact optima and inner solutions that are as bad as is allowed.

Each test gathers the ratios of value to bound over seeded problems. The largest must not pass 1,
and must come near enough to 1 that a much smaller bound would fail.
"""

import functools
import math

import numpy as np
import pytest
from scipy.optimize import lsq_linear

from dualdecomp.guarantees import apriori
from dualdecomp.methods.paper import pcd
from dualdecomp.methods.paper.dual import PaperDual
from dualdecomp.methods.paper.inexact_dual import Inner
from dualdecomp.methods.paper.method import ALGORITHMS
from reference import make_form, objective, solve_with_clarabel

both_methods = pytest.mark.parametrize("name", ["idg", "idfg"])


def box_minimiser(H, c, lower, upper):
    root = np.linalg.cholesky(H).T
    target = -np.linalg.solve(root.T, c)
    return lsq_linear(root, target, (lower, upper), method="bvls", tol=1e-14).x.clip(lower, upper)


def dual_of(form, blocks=None):
    curvature = np.full(form.columns, np.linalg.eigvalsh(form.H.toarray())[0] * (1 - 1e-9))
    return PaperDual(form, curvature, np.int32(blocks or [0] * form.columns))


class Adversary:
    """A dual function that finds the exact inner solution and then spoils it up to the limit."""

    def __init__(self, dual, eps_in, spoil):
        self.dual, self.eps_in, self.spoil, self.project = dual, eps_in, spoil, dual.project
        self.H, self.G = dual.form.H.toarray(), dual.rows.G.toarray()
        self.box = dual.form.lower, dual.form.upper
        self.last, self.worst_start = None, 0.0

    def exact(self, lam):
        return box_minimiser(self.H, self.dual.form.q + lam @ self.G, *self.box)

    def lagrangian(self, u, lam):
        return u @ (self.H @ u / 2 + self.dual.form.q) + lam @ self.dual.h(u)

    def value(self, lam):
        return self.lagrangian(self.exact(lam), lam)

    def solve_inner(self, lam):
        u = self.exact(lam)
        if self.last is not None:
            error = self.lagrangian(self.last, lam) - self.lagrangian(u, lam)
            self.worst_start = max(self.worst_start, error)
        push = np.linalg.solve(self.H, self.spoil(self.G, self.dual.h(u)))
        ray = np.clip(u + 1e3 * push, *self.box) - u if self.eps_in > 0.1 else push
        ray = np.where(np.where(ray > 0, self.box[1] - u, u - self.box[0]) > 1e-9, ray, 0)
        if ray.any():
            slope, bend = (self.H @ u + self.dual.form.q + lam @ self.G) @ ray, ray @ self.H @ ray
            allowed = (math.sqrt(slope**2 + 2 * bend * self.eps_in / 3) - slope) / bend
            room = np.where(ray > 0, self.box[1] - u, self.box[0] - u)[ray != 0] / ray[ray != 0]
            u = u + min(allowed, room.min()) * ray
        self.last = u
        return Inner(u, self.dual.h(u))


def spoilers(rng):
    return [
        lambda G, h: G.sum(axis=0),  # raise every row
        lambda G, h: -G.sum(axis=0),
        lambda G, h: -h @ G,  # hide the gradient
        lambda G, h: h @ G,
        lambda G, h: rng.normal(size=G.shape[1]),
    ]


@functools.cache
def random_qp(seed, equality=False):
    """Return a form for which 0 is a Slater point, its optimal value, and its dual and λ*."""
    rng = np.random.default_rng(seed)
    n, p = rng.integers(1 + equality, 6), rng.integers(1, 4)
    root, G = rng.normal(size=(n, n)), rng.normal(size=(p, n))
    upper, lower = rng.uniform(0.1, 1, p), np.full(p, -np.inf)
    if equality:
        lower[0] = upper[0] = 0.0
    elif seed % 4 == 0:
        lower[0] = -0.3
    q = rng.normal(size=n) * 10 ** rng.uniform(-0.5, 0.7)
    box = 3.0
    if seed % 7 == 1 and not equality:  # one row just inside the box: the multiplier bound is sharp
        G, lower, upper, box = -np.sign(q)[None], None, n * rng.uniform(0.07, 0.095), 0.1
    form = make_form(q, root.T @ root + 0.5 * np.eye(n), G, lower, upper, -box, box)
    status, best = solve_with_clarabel(form, 1e-12)
    assert status == "Solved"
    dual = dual_of(form)
    return (
        form,
        objective(form, best.x),
        dual,
        dual.project(dual.rows.sign * best.y[dual.rows.source]),
    )


@both_methods
@pytest.mark.parametrize("warm", [False, True])
def test_all_four_bounds_hold_at_every_iteration(name, warm):
    method, ratios, starts = ALGORITHMS[name], [], []
    for seed in range(60):
        form, optimum, dual, lam_star = random_qp(seed, equality=seed % 3 == 2)
        rng = np.random.default_rng(seed)
        eps_in = 10 ** rng.uniform(-6, 0)
        adversary = Adversary(dual, eps_in, spoilers(rng)[seed % 5])
        lam_0 = dual.project(warm * rng.normal(size=lam_star.size) * 10 ** rng.uniform(-1, 1))
        R, state = np.linalg.norm(lam_star - lam_0), method.start(dual.u, lam_0)
        for K in range(1, 31):
            state = method.step(adversary, state, 1 / (2 * dual.L))
            excess = objective(form, state.u_hat) - optimum
            violation = np.linalg.norm(dual.project(dual.h(state.u_hat)))
            seen = np.array([optimum - adversary.value(state.lam_hat), violation, excess, -excess])
            promised = apriori.bounds(name, K, dual.L, R, eps_in, np.linalg.norm(lam_0))
            ratios.append(seen / (np.array(promised) + 1e-9))
            radius = apriori.multiplier_radius(name, K, dual.L, R, eps_in)
            assert np.linalg.norm(state.lam - lam_star) <= radius + 1e-9
        starts.append(adversary.worst_start / apriori.warm_start_gap(dual.L, radius, eps_in))
    worst = np.max(ratios, axis=0)
    assert (worst <= 1).all() and (worst > 0.1).all(), worst
    assert 0.01 < max(starts) <= 1


@both_methods
def test_averages_are_the_weighted_sums_of_the_paper(name):
    _, _, dual, _ = random_qp(3)
    exact, method, alpha = (
        Adversary(dual, 0.0, lambda G, h: 0 * G[0]),
        ALGORITHMS[name],
        0.4 / dual.L,
    )
    lams, inner = [np.full(dual.lam.size, 0.7)], []
    state = method.start(dual.u, lams[0])
    for k in range(12):
        state = method.step(exact, state, alpha)
        inner.append(exact.exact(lams[k]))
        grads = np.array([dual.h(u) for u in inner])
        stepped, weights = np.maximum(lams[k] + alpha * grads[k], 0), np.arange(1, k + 2)
        if name == "idg":
            lams.append(stepped)
            u_hat, lam_hat = np.mean(inner, axis=0), np.mean(lams[1:], axis=0)
        else:
            z = np.maximum(lams[0] + alpha * weights / 2 @ grads, 0)
            lams.append((k + 1) / (k + 3) * stepped + 2 / (k + 3) * z)
            u_hat, lam_hat = 2 * weights @ inner / ((k + 1) * (k + 2)), stepped
        assert np.r_[state.u_hat, state.lam_hat] == pytest.approx(np.r_[u_hat, lam_hat])
        assert state.lam == pytest.approx(lams[-1])


def slater_bound(dual):
    """Return the multiplier bound and the slack that come from the Slater point 0."""
    dual, origin = dual.renewed(dual.form), np.zeros(dual.u.size)
    dual.eps_in = 1e-3
    lower = dual.lower_bound(dual.solve_inner(dual.lam).u_bar, dual.lam)
    slack = -dual.h(origin).max()
    return apriori.multiplier_bound(dual.objective(origin), lower, slack), slack


def test_the_multiplier_bound_holds():
    cases = [random_qp(seed) for seed in range(60)]
    worst = max(lam_star.sum() / slater_bound(dual)[0] for _, _, dual, lam_star in cases)
    assert 0.3 < worst <= 1


def run(name, dual, plan, spoil):
    method = ALGORITHMS[name]
    adversary = Adversary(dual.renewed(dual.form, plan.tightening), plan.eps_in, spoil)
    state = method.start(dual.u, 0 * dual.lam)
    for _ in range(plan.steps):
        state = method.step(adversary, state, 1 / (2 * dual.L))
    return state.u_hat


@both_methods
def test_a_plan_reaches_its_accuracy(name):
    ratios, factor = [], {"idg": 2, "idfg": 6}[name]
    for seed in range(60):
        form, optimum, dual, lam_star = random_qp(seed, equality=seed % 3 == 2)
        R, rng = np.linalg.norm(lam_star) + 1e-3, np.random.default_rng(seed)
        eps = dual.L * R**2 * 10 ** rng.uniform(-1.3, 1)
        u = run(name, dual, apriori.plan(name, dual.L, R, eps), spoilers(rng)[seed % 5])
        excess, violation = objective(form, u) - optimum, np.linalg.norm(dual.project(dual.h(u)))
        ratios.append(np.array([excess - 1e-9, -excess / factor, violation * R / factor]) / eps)
    worst = np.max(ratios, axis=0)
    assert (worst <= 1).all() and (worst > 0.1).all(), worst


@both_methods
def test_tightening_gives_a_strictly_feasible_and_nearly_optimal_point(name):
    ratios = []
    for seed in range(60):
        form, optimum, dual, _ = random_qp(seed)
        (R, slack), rng = slater_bound(dual), np.random.default_rng(seed)
        eps = apriori.largest_tightened_eps(name, R, slack) * rng.uniform(0.2, 1)
        plan = apriori.tightened_plan(name, dual.L, R, slack, eps)
        if plan.steps <= 1000:
            u = run(name, dual, plan, spoilers(rng)[seed % 5])
            used = 1 + dual.h(u).max() / plan.tightening
            ratios.append([used, (objective(form, u) - optimum) / eps])
    worst = np.max(ratios, axis=0)
    assert len(ratios) >= 15 and (worst < 1).all() and (worst > 0.05).all(), worst


def test_pcd_keeps_its_linear_rate_and_its_count():
    rates, counts, tests = [], [], []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        n = rng.integers(2, 8)
        root, blocks = rng.normal(size=(n, n)), np.arange(n) % rng.integers(1, n + 1)
        H = root.T @ root + 10 ** rng.uniform(-0.5, 1.5) * np.eye(n)
        c, u = rng.normal(size=n) * 10 ** rng.uniform(0, 2), rng.uniform(-1, 1, n)
        form = make_form(c, H, lower=-1, upper=1)
        solver, best = dual_of(form, list(blocks)).pcd, box_minimiser(H, c, -1, 1)
        L = np.array([np.linalg.eigvalsh(H[blocks == b][:, blocks == b])[-1] for b in blocks])
        assert blocks.max() + 1 == solver.M
        table, least = solver.table(form.lower, form.upper), objective(form, best)
        error = objective(form, u) - least
        bound = L @ (u - best) ** 2 / 2 + error
        count, needed = pcd.iterations_needed(solver.M, solver.sigma_1, error, 1e-3), 0
        for _ in range(count + 1):
            needed += error > 1e-3 / 3
            stated = u + (np.clip(u - (H @ u + c) / L, -1, 1) - u) / solver.M
            _, gap = solver.descend(table, c, u, -1.0, 1)
            assert u == pytest.approx(stated, abs=1e-9)
            bound *= pcd.rate(solver.M, solver.sigma_1)
            error = objective(form, u) - least
            rates.append(error / (bound + 1e-10))
            tests.append(error / (gap + 1e-10))
        counts.append(needed / count)
    assert 0.5 < max(rates) <= 1
    assert 0.5 < max(counts) <= 1
    assert 0.9 < max(tests) <= 1


def worst_admissible_excess(form, optimum, name, plan):
    ends = [run(name, dual_of(form), plan, lambda G, h, s=s: s * G[0]) for s in (1, -1)]
    return max(objective(form, u) - optimum for u in ends)


def test_printed_inner_accuracy_of_idfg_fails_when_the_multiplier_is_small():
    form, R, eps = make_form([0], [[1]], [[1]], 1e-3, None, -1, 1), 1e-3, 1e-2
    ours = apriori.plan("idfg", 1, R, eps)
    printed = ours._replace(eps_in=eps / (2 * R * math.sqrt(1 / eps)))
    assert worst_admissible_excess(form, R**2 / 2, "idfg", printed) > 16 * eps
    assert worst_admissible_excess(form, R**2 / 2, "idfg", ours) <= eps


def test_printed_inner_accuracy_of_tightened_idfg_fails_likewise():
    form, eps, slack = make_form([0], [[1]], [[1]], None, 1, -1, 1), 7e-7, 0.999
    R, s = apriori.multiplier_bound(0.001**2 / 2, 0, slack), apriori.printed_divisor("idfg", 1)
    ours = apriori.tightened_plan("idfg", 1, R, slack, eps, s)
    printed = ours._replace(eps_in=eps / (math.sqrt(2) * s * 8 * math.sqrt(s * R**2 / eps)))
    assert worst_admissible_excess(form, 0, "idfg", printed) > 9 * eps
    assert worst_admissible_excess(form, 0, "idfg", ours) <= eps


def test_printed_count_of_pcd_overlooks_the_linear_term():
    def error_after(count):  # F = ‖u‖²/2 + 10⁴(u₁ + u₂) from (1, 1), with M = 2
        u = np.ones(2)
        for _ in range(count):
            u += (np.clip(u - (u + 1e4), -1, 1) - u) / 2
        return u @ u / 2 + 1e4 * u.sum() - (1 - 2e4)

    printed = math.floor(2 * math.log(3 * 8 / 1e-3))
    assert error_after(printed) > 100 * 1e-3 / 3
    assert error_after(pcd.iterations_needed(2, 1, error_after(0), 1e-3)) <= 1e-3 / 3


def test_an_inexact_lagrangian_is_no_lower_bound_for_the_multiplier_bound():
    form = make_form([-1], [[1]], [[1]], None, 0.1, -2, 2)  # λ* = 0.9, and 0 has a slack of 0.1
    dual, inexact = dual_of(form), np.array([0.05])
    assert apriori.multiplier_bound(0, dual.objective(inexact), 0.1) < 0.9
    assert apriori.multiplier_bound(0, dual.lower_bound(inexact, dual.lam), 0.1) >= 0.9


def test_twice_the_multiplier_does_not_bound_that_of_the_tightened_problem():
    def multiplier(limit):
        return solve_with_clarabel(make_form([-1], [[1]], [[1]], None, limit))[1].y[0]

    R = apriori.multiplier_bound(0, -0.5, 0.99)
    assert 2 * multiplier(0.99) < multiplier(0.99 / 2) <= 2 * R


# One step of MPC for x⁺ = x + u with Q = R = 1 and u ≤ 1. The Riccati weight is the golden ratio.
RICCATI = (1 + math.sqrt(5)) / 2


def mpc_step(x):
    """Return the paper's F, which lacks the terms in x alone, and its optimal input."""
    form = make_form([2 * RICCATI * x], [[2 + 2 * RICCATI]], [[1]], None, 1)
    return form, solve_with_clarabel(form)[1].x


def test_the_whole_cost_is_a_lyapunov_function_and_the_printed_one_is_not():
    form, u = mpc_step(x := 1.0)
    next_form, next_u = mpc_step(next_x := x + u[0])
    fall = objective(form, u) - objective(next_form, next_u)
    assert fall < 0 and fall + (1 + RICCATI) * (x**2 - next_x**2) >= x**2


def test_printed_rules_for_the_next_step_fail_near_the_target():
    x, eps = 1.0, 1e-2
    form, best = mpc_step(x + mpc_step(x)[1][0])
    shifted, s = best + 1e-3, apriori.printed_divisor("idfg", 1)
    slack = 1 - shifted[0]
    R = apriori.multiplier_bound(objective(form, shifted), objective(form, best), slack)
    printed_eps = min(x**2 / 2, s / 2 * slack)
    assert printed_eps / (s * R) > 1000 * slack
    assert apriori.tightened_plan("idfg", 1, R, slack, printed_eps, s).tightening < 0.501 * slack
    printed_R = (4 * eps - x**2) / slack  # no row is active, so its term in λ̂ is zero
    assert printed_R < 0 < R
