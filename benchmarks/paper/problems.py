"""The paper's two families of problems, with our own choices for what it leaves open."""

from dataclasses import dataclass
from functools import cached_property

import clarabel
import numpy as np
import scipy.sparse as sp

import dualdecomp
from dualdecomp.methods.paper.dual import PaperDual
from dualdecomp.methods.paper.method import ALGORITHMS


@dataclass(frozen=True, eq=False)
class Instance:
    """Minimise ½ uᵀHu + wᵀu + constant subject to Gu + g ≤ 0 and |u| ≤ radius."""

    H: np.ndarray
    w: np.ndarray
    G: np.ndarray
    g: np.ndarray
    radius: float
    blocks: np.ndarray
    constant: float = 0.0

    def cost(self, u):
        return u @ (self.H @ u / 2 + self.w) + self.constant

    def h(self, u):
        return self.G @ u + self.g

    @cached_property
    def problem(self):
        return dualdecomp.Problem(
            H=self.H,
            q=self.w,
            constant=self.constant,
            G=self.G,
            row_upper=-self.g,
            lower=-self.radius,
            upper=self.radius,
        )

    @cached_property
    def curvature(self):
        return np.full(self.w.size, np.linalg.eigvalsh(self.H)[0] * (1 - 1e-6))

    @cached_property
    def dual(self):
        return PaperDual(self.problem._form, self.curvature, self.blocks.astype(np.int32))

    @cached_property
    def solution(self):
        """Return F* and λ*, from Clarabel where the paper has Quadprog."""
        box = sp.eye_array(self.w.size)
        rows = sp.vstack([sp.csr_array(self.G), box, -box], format="csc")
        limits = np.r_[-self.g, np.full(2 * self.w.size, self.radius)]
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-10
        cones, hessian = [clarabel.NonnegativeConeT(limits.size)], sp.triu(self.H, format="csc")
        answer = clarabel.DefaultSolver(hessian, self.w, rows, limits, cones, settings).solve()
        if "Solved" not in str(answer.status):
            raise RuntimeError(f"The reference solver ended with {answer.status}.")
        return self.cost(np.array(answer.x)), np.array(answer.z[: self.g.size])

    def averages(self, algorithm, plan):
        """Yield ûᵏ for k = 0, 1, ... without end, under the plan's eps_in and tightening."""
        method, dual = ALGORITHMS[algorithm], self.dual.tightened(plan.tightening)
        dual.eps_in = plan.eps_in
        state = method.start(dual.u, dual.lam)
        while True:
            state = method.step(dual, state, 1 / (2 * dual.L))
            yield state.u_hat


def random_qp(n, seed):
    """The paper's random family, with w in [-1, 1] and g in [-1, -0.1], so that 0 is interior."""
    rng = np.random.default_rng(seed)
    root, G = rng.normal(size=(n, n)), rng.normal(size=(2 * n, n))
    w, g = rng.uniform(-1, 1, n), -rng.uniform(0.1, 1, 2 * n)
    return Instance(root.T @ root + np.eye(n), w, G, g, 1.0, np.zeros(n))


def box_qp(n, seed, blocks=10):
    """The same family with no rows, and a w large enough to make bounds active."""
    rng = np.random.default_rng(seed)
    root, w = rng.normal(size=(n, n)), rng.uniform(-100, 100, n)
    split = np.arange(n) * blocks // n
    return Instance(root.T @ root + np.eye(n), w, np.zeros((0, n)), np.zeros(0), 1.0, split)


def traffic_ring(junctions, seed, horizon=10):
    """One MPC step on a ring road, condensed, with one block for each junction.

    The states are queues and the inputs are discharges, both as deviations in thousands of
    vehicles. Of each two junctions one has an entry road, and the other an exit.
    """
    rng = np.random.default_rng(seed)
    pairs = junctions // 2
    ring, links = np.arange(junctions), 3 * pairs
    entries = 2 * np.arange(pairs) + rng.integers(0, 2, pairs)
    owner = np.r_[ring, entries]
    B = -np.eye(links)
    B[(owner + 1) % junctions, np.arange(links)] = np.where(np.isin(owner, entries), 1.0, 0.5)
    gain = -0.25 * np.linalg.inv(B)  # the terminal controller shrinks every queue by a quarter
    terminal_weight = (1 + np.linalg.norm(gain, 2) ** 2) / (1 - 0.75**2)
    terminal_room = min(0.02, 0.06 / np.linalg.norm(gain, np.inf))

    x0 = np.r_[rng.uniform(0, 0.02, junctions), rng.uniform(0.1, 0.2, pairs)]
    forced, free = np.kron(np.tri(horizon), B), np.tile(x0, horizon)
    weight = np.r_[np.ones(links * (horizon - 1)), np.full(links, terminal_weight)]
    stage_room = np.r_[np.full(junctions, 0.02), np.full(pairs, 0.2)]
    room = np.r_[np.tile(stage_room, horizon - 1), np.full(links, terminal_room)]
    H = forced.T @ (weight[:, None] * forced) + np.eye(links * horizon)
    return Instance(
        H=H + H.T,
        w=2 * forced.T @ (weight * free),
        G=np.r_[forced, -forced],
        g=np.r_[free - room, -free - room],
        radius=0.06,
        blocks=np.tile(owner, horizon),
        constant=x0 @ x0 + free @ (weight * free),
    )
