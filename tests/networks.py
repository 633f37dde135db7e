"""Networks for the MPC tests, each beside its plain matrices, and MPC written out in CVXPY."""

from itertools import pairwise
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
from scipy.linalg import block_diag

from dualdecomp import mpc

A, B = np.array([[1.0, 0.1], [-0.1, 0.98]]), np.array([[0.0], [0.1]])
SPRING, PUSH = np.array([[0.0, 0.0], [0.05, 0.0]]), np.array([[0.0], [0.02]])
NAMES = {"states": ["position", "speed"], "inputs": ["force"], "disturbances": ["wind"]}


def carts(size=3, limits=True, Q=(10, 1), R=0.1, R_rate=0.0):
    """A chain of carts. The plain matrices are built without the product's help."""
    net = mpc.Network(dt=0.1)
    parts = [
        net.add(f"cart{i}", A=A, B=B, E=[0, 0.1], Q=Q, R=R, R_rate=R_rate, **NAMES)
        for i in range(size)
    ]
    for left, right in pairwise(parts):
        net.couple(source=left, target=right, A=SPRING, B=PUSH)
        net.couple(source=right, target=left, A=SPRING)
    if limits:
        for cart in parts:
            cart.limit(force=(-1, 1), speed=(-0.5, 0.5))
        net.require(sum(cart["force"] for cart in parts) <= 0.5, name="supply")
    eye, after = np.eye(size), np.eye(size, k=-1)
    plain = SimpleNamespace(
        A=np.kron(eye, A) + np.kron(after + after.T, SPRING),
        B=np.kron(eye, B) + np.kron(after, PUSH),
        E=np.kron(eye, [[0], [0.1]]),
        Q=np.kron(eye, np.diag(Q) if np.ndim(Q) == 1 else Q),
        R=R * eye,
    )
    return net, plain


def cart_limits(x, u):
    return [cp.abs(u) <= 1, cp.abs(x[1:, 1::2]) <= 0.5, cp.sum(u, axis=1) <= 0.5]


def squares(rows, weight):
    values, vectors = np.linalg.eigh(weight)
    return cp.sum_squares(rows @ (vectors * np.sqrt(np.maximum(values, 0))))


def textbook(plain, P, horizon, x0, limits=cart_limits, extra=None, x_ref=0, u_ref=0, d=None):
    """Solve one step with Clarabel. Returns the cost, the states, the inputs and the limits."""
    nx, nu = plain.B.shape
    x, u = cp.Variable((horizon + 1, nx)), cp.Variable((horizon, nu))
    error = x - x_ref
    cost = squares(error[:-1], plain.Q) + squares(u - u_ref, plain.R) + squares(error[-1], P)
    pushed = 0 if d is None else d @ plain.E.T
    own = limits(x, u)
    problem = cp.Problem(
        cp.Minimize(cost + (extra(x, u) if extra else 0)),
        [x[0] == x0, x[1:] == x[:-1] @ plain.A.T + u @ plain.B.T + pushed, *own],
    )
    problem.solve(solver="CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    assert problem.status in ("optimal", "optimal_inaccurate")
    return problem.value, x.value, u.value, own


def random_network(seed):
    """A few subsystems, some unstable, with links of both kinds, lopsided limits and a supply."""
    rng = np.random.default_rng(seed)
    sizes = [(rng.integers(1, 4), rng.integers(1, 3)) for _ in range(rng.integers(2, 5))]
    x_at, u_at = (np.split(np.arange(sum(k)), np.cumsum(k)[:-1]) for k in zip(*sizes, strict=True))
    net, parts, blocks = mpc.Network(), [], []
    for i, (nx, nu) in enumerate(sizes):
        a = rng.normal(size=(nx, nx))
        a *= rng.uniform(0.7, 1.15) / np.abs(np.linalg.eigvals(a)).max()
        root = rng.normal(size=(nx, nx))
        q, r = root @ root.T / nx + 0.3 * np.eye(nx), np.diag(rng.uniform(0.3, 2, nu))
        blocks.append((a, 0.5 * rng.normal(size=(nx, nu)), q, r))
        parts.append(net.add(f"s{i}", **dict(zip("ABQR", blocks[-1], strict=True))))
    plain = SimpleNamespace(
        **{k: block_diag(*m) for k, m in zip("ABQR", zip(*blocks, strict=True), strict=True)}
    )
    for i, target in enumerate(parts):
        for matrix, at in ((plain.A, x_at), (plain.B, u_at)):
            j = (i + rng.integers(1, len(parts))) % len(parts)
            link = 0.08 * rng.normal(size=(x_at[i].size, at[j].size))
            matrix[np.ix_(x_at[i], at[j])] += link
            net.couple(source=parts[j], target=target, **{"A" if at is x_at else "B": link})
    nx, nu = plain.B.shape
    plain.x_box = rng.uniform(0.7, 2, (2, nx)) * [[-1], [1]]
    plain.u_box = rng.uniform(0.2, 0.8, (2, nu)) * [[-1], [1]]
    plain.supply = rng.uniform(0.2, 0.6)
    for part, xs, us in zip(parts, x_at, u_at, strict=True):
        part.limit(**dict(zip(part.states, plain.x_box[:, xs].T, strict=True)))
        part.limit(**dict(zip(part.inputs, plain.u_box[:, us].T, strict=True)))
    net.require(sum(np.ones(len(p.inputs)) @ p.u for p in parts) <= plain.supply, name="supply")
    return net, plain


def random_limits(plain):
    return lambda x, u: [
        x[1:] >= plain.x_box[:1],
        x[1:] <= plain.x_box[1:],
        u >= plain.u_box[:1],
        u <= plain.u_box[1:],
        cp.sum(u, axis=1) <= plain.supply,
    ]


def hard_start(plain, controller, horizon, seed, share=0.97):
    """Return a state near the edge of those from which the terminal set can be reached."""
    nx, nu = plain.B.shape
    direction = np.random.default_rng(seed).normal(size=nx)
    x, u, reach = cp.Variable((horizon + 1, nx)), cp.Variable((horizon, nu)), cp.Variable()
    F, lower, upper = controller.terminal_set
    rules = [x[0] == reach * direction, x[1:] == x[:-1] @ plain.A.T + u @ plain.B.T, reach <= 10]
    if lower.size:
        rules += [F @ x[-1] >= lower, F @ x[-1] <= upper]
    cp.Problem(cp.Maximize(reach), rules + random_limits(plain)(x, u)).solve(solver="CLARABEL")
    return share * reach.value * direction
