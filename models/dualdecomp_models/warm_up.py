"""Fill the cache of compiled kernels, by solving a model of each kind that has some of its own."""

import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib import import_module
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import dualdecomp
from dualdecomp import mpc

#: Sizes at which the ready models take the path that they take at any larger one.
_READY = {"ev_charging": 1500, "bandwidth": 3000, "dispatch": 150, "buildings": 100}
_READY |= {"reservoirs": 200, "crop_plan": 800}


def warm_up(report: Callable[[str], None]) -> None:
    """Run every kind, and `report` a line for each. What is in the cache is only loaded."""
    kinds: dict[str, Callable[[], None]] = {
        "linear programs": partial(_solve_all, _linear),
        "quadratic programs": partial(_solve_all, _quadratic),
        "cones and terms": partial(_solve_all, _conic),
        "infeasible and unbounded models": partial(_solve_all, _faulty),
        "ready models": _ready_models,
        "the paper's methods": _paper,
        "controllers": _controllers,
    }
    for kind, run in kinds.items():
        started = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            run()
        report(f"{kind:<34}{time.perf_counter() - started:6.1f} s")


def _solve_all(problems: Callable[[np.random.Generator], Iterator[tuple[Any, Any]]]) -> None:
    for cost, rows in problems(np.random.default_rng(0)):
        cp.Problem(cp.Minimize(cost), rows).solve(solver=dualdecomp.DUALDECOMP)


def _linear(rng: np.random.Generator) -> Iterator[tuple[Any, Any]]:
    x, A = cp.Variable(60), rng.normal(size=(90, 60))
    yield cp.norm1(A @ x - 1), [x[0] == 1, x[1] == x[2], x[3] + x[4] <= 1, x[3] + x[4] >= -1]
    angle = cp.Variable(6)  # only its differences count, so no bound holds it
    yield cp.norm1(cp.diff(angle) - 1) + cp.abs(angle[5] - angle[0]), [angle[2] - angle[4] >= 1]
    share = cp.Variable((3000, 10), nonneg=True)
    value = cp.sum(cp.multiply(rng.random(share.shape), share))
    yield -value, [cp.sum(share, axis=1) <= 1, cp.sum(share, axis=0) <= 200]
    size, (fill, draw, level) = cp.Variable((40, 1)), (_stock(40, 24) for _ in range(3))
    store = [level[:, 1:] == (0.9 * level + fill - draw)[:, :-1], level <= size]
    yield cp.sum(size) + cp.max(cp.sum(fill - draw, axis=0) + rng.random(24)), store
    order, sold = _stock(200, 4), cp.Variable((200, 4), bounds=[0, rng.random((200, 4)).round(1)])
    yield cp.sum(order - 2 * sold), [order[1:] == order[:-1], cp.cumsum(order - sold, axis=1) >= 0]
    flow, links = _stock(3000), _sparse(rng, 1000, 3000)
    yield rng.random(3000) @ flow, [links @ flow == links @ rng.random(3000)]


def _quadratic(rng: np.random.Generator) -> Iterator[tuple[Any, Any]]:
    for size in 30, 400:
        x, A = cp.Variable(size, bounds=[-1, 1]), rng.normal(size=(2 * size, size))
        cost = cp.quad_form(x, A.T @ A, True) + 10 * size * cp.sum(x)
        yield cost, [A[: size // 2] @ x <= 1]
    parts, A = cp.Variable((600, 8), bounds=[0, 1]), rng.normal(size=(12, 8))
    fit = cp.sum_squares(parts @ A.T - rng.random((600, 12)))
    yield fit, [cp.sum(parts, axis=1) == 1, cp.sum(parts, axis=0) <= 90]
    near = cp.sum_squares(parts - rng.random(parts.shape))
    yield near + cp.sum(cp.abs(parts - 0.5)), [cp.sum(parts, axis=0) <= 90]
    yield near + cp.sum(cp.huber(parts, 0.3)), [cp.sum(parts, axis=0) <= 90]
    accounts, A = [cp.Variable(80, bounds=[0, 1]) for _ in range(30)], rng.normal(size=(160, 80))
    risk = sum(cp.quad_form(w, A.T @ A, True) - 99 * rng.random(80) @ w for w in accounts)
    yield risk, [sum(accounts) <= 0.5, *(cp.sum(w) == 1 for w in accounts)]
    total, twice = cp.Variable(8), cp.Variable(8)
    yield near + cp.sum(twice), [total == cp.sum(parts, axis=0), twice == 2 * total + parts[0]]
    x, links = cp.Variable(20_000, bounds=[-1, 1]), _sparse(rng, 8000, 20_000)
    yield cp.sum_squares(x - rng.normal(size=x.size)), [links @ x == 0]
    yield cp.sum_squares(x - rng.normal(size=x.size)), [links[:2000] @ x <= 0]


def _conic(rng: np.random.Generator) -> Iterator[tuple[Any, Any]]:
    x, A = cp.Variable(12), rng.random((12, 12))
    balls = [cp.norm(A @ x) <= 9, cp.sum_squares(x) <= 9, cp.quad_over_lin(x[0], x[1]) <= 2]
    yield cp.sum(x) + cp.norm(x - 1, 3), balls
    yield cp.log_sum_exp(A @ x) - cp.geo_mean(x), [cp.sum(cp.entr(x)) >= 1, cp.exp(x) <= 3]
    yield cp.sum_squares(x - 1), [cp.PowCone3D(x[0], x[1], x[2] + 1, 0.3)]
    parts = cp.Variable((200, 6), bounds=[0, 1])
    yield cp.norm(parts - rng.random(parts.shape), "fro"), [cp.sum(parts, axis=1) == 1]
    for size in 20, 10_000:
        x = cp.Variable(size, bounds=[0.1, 5])
        terms = cp.logistic(x) + cp.inv_pos(x) + cp.power(x, 1.5) - cp.sqrt(x)
        for term in terms, cp.inv_pos(x), -cp.entr(x):
            yield cp.sum(term) + rng.random(size) @ x, [cp.sum(x) <= size / 4]


def _faulty(rng: np.random.Generator) -> Iterator[tuple[Any, Any]]:
    x = cp.Variable(200)
    yield cp.sum_squares(x), [cp.diff(x) >= 1, x >= 0, x <= 100]
    yield cp.sum(x), [cp.norm(x) <= 1, cp.sum(x) >= 100]
    yield -cp.sum(x), [rng.random((5, 200)) @ x >= 1]


def _stock(*shape: int) -> cp.Variable:
    return cp.Variable(shape, nonneg=True)


def _sparse(rng: np.random.Generator, rows: int, columns: int) -> sp.csr_array:
    """Each row has a few entries near the diagonal, as in a mesh."""
    row = np.arange(rows).repeat(5)
    column = (row * columns // rows + rng.integers(0, 60, row.size)) % columns
    return sp.csr_array((rng.normal(size=row.size), (row, column)), (rows, columns))


def _ready_models() -> None:
    for name, size in _READY.items():
        module = import_module(f"dualdecomp_models.{name}")
        module.solve(module.build(size=size))


def _paper() -> None:
    for H in np.ones(4), np.eye(4) + 0.1:
        problem = dualdecomp.Problem(H=H, q=-np.ones(4), G=np.ones((1, 4)), row_upper=1, lower=0)
        dualdecomp.solve(problem, algorithm="idg", max_iters=5)
        dualdecomp.guarantee(problem, eps=0.1, feasible=True).run()
        dualdecomp.solve(problem, feasible=True)


def _controllers() -> None:
    A, B, spring = [[1.0, 0.1], [-0.1, 0.98]], [[0.0], [0.1]], [[0.0, 0.0], [0.05, 0.0]]
    for size in 2, 150:
        net = mpc.Network(dt=0.1)
        carts = [net.add(f"cart{i}", A=A, B=B, inputs=["force"]) for i in range(size)]
        for i, cart in enumerate(carts):
            net.couple(source=carts[i - 1], target=cart, A=spring)
            cart.limit(force=(-0.2, 0.2))
        mpc.Controller(net, 20).simulate({"cart0": [1.0, 0.0]}, 3)
    grid = import_module("dualdecomp_models.power_grid")
    grid.solve(grid.build())
