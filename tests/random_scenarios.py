"""Random CVXPY models in parts that share variables and a constraint, with unlike atoms."""

import cvxpy as cp
import numpy as np

SHARED = 3
COSTS = {
    "linear": lambda u: 0,
    "square": cp.sum_squares,
    "abs": cp.norm1,
    "huber": lambda u: cp.sum(cp.huber(u)),
    "norm": cp.norm,
    "exp": lambda u: cp.sum(cp.exp(u / 3)),
    "log": lambda u: -cp.sum(cp.log(u + 4)),
    "entropy": lambda u: -cp.sum(cp.entr(u + 1)),
    "power": lambda u: cp.sum(cp.power(u + 2, 1.5, approx=False)),
    "softmax": cp.log_sum_exp,
}
LIMITS = {
    "none": lambda u: [],
    "ball": lambda u: [cp.norm(u) <= 3],
    "ellipsoid": lambda u: [cp.sum_squares(u) <= 8],
    "exp": lambda u: [cp.sum(cp.exp(u)) <= 3 * u.size],
}
ROLES = ("usual", "usual", "usual", "many", "idle", "pins", "copies")


def part(seed, rank, x, fault=None):
    """Return a rank's cost, its constraints and its load. Without a `fault`, zero is feasible."""
    rng = np.random.default_rng([seed, rank])
    role = rng.choice(ROLES) if rank != seed % 2 else "usual"
    if role == "idle":
        return 0 * cp.sum(x), [], 0 * x[0]
    y = cp.Variable((40 if role == "many" else rng.integers(1, 4), 2), name="y")
    cost = rng.normal(size=SHARED) @ x + cp.sum(cp.multiply(rng.normal(size=y.shape), y))
    cost += COSTS[rng.choice([*COSTS])](y[:, 0]) + COSTS[rng.choice([*COSTS, *6 * ["linear"]])](x)
    rows = [y[:, 0] + y[:, 1] + rng.normal(size=(y.shape[0], SHARED)) @ x <= rng.uniform(0.5, 2)]
    rows += [y >= -2, y <= 3, *LIMITS[rng.choice([*LIMITS])](cp.hstack([x, y[0]]))]
    if rank == seed % 2:
        rows += [x >= -3, cp.sum(x) <= 2]
    if role == "pins":
        rows += [x[1] == 0]
    if role == "copies":
        rows += [y[0, 0] == 2 * x[2]]
    if fault == "infeasible" and rank != seed % 2:
        rows += [x[0] + x[1] + x[2] >= 7 + y[0, 1]]
    if fault == "unbounded" and rank == seed % 2:
        far = cp.Variable(name="far")
        cost, rows = cost - far, [*rows, far >= x[0]]
    return cost, rows, cp.sum(y[0])


def whole(seed, ranks, fault=None):
    """Return the problem of all ranks, its shared variable, and its shared constraint."""
    x = cp.Variable(SHARED, name="x")
    costs, rows, loads = zip(*(part(seed, rank, x, fault) for rank in range(ranks)), strict=True)
    total = sum(loads) <= 0.5
    return cp.Problem(cp.Minimize(sum(costs)), [total, *(r for own in rows for r in own)]), x, total


def own(seed, rank, fault=None):
    """The same for one rank."""
    cost, rows, load = part(seed, rank, x := cp.Variable(SHARED, name="x"), fault)
    return cp.Problem(cp.Minimize(cost), [total := load <= 0.5, *rows]), x, total
