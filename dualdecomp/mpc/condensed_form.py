"""The paper's problem in the inputs alone: ½UᵀHU + (Wx)ᵀU + xᵀYx subject to GU + Ex ≤ 1.

Each side of a limit is divided by its distance from the target. A plan then keeps its least
slack when it is shifted and continued by the terminal gain.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csr_array

from dualdecomp.errors import ModelError
from dualdecomp.form import Form, Point
from dualdecomp.linalg.sparse import add_product
from dualdecomp.methods.paper.dual import PaperDual
from dualdecomp.methods.paper.inexact_dual import Inner
from dualdecomp.mpc.condensed_qp import Condensed
from dualdecomp.mpc.horizon import Horizon
from dualdecomp.runtime.arrays import Vector, canonical, dot

_MOST_ENTRIES = 5_000_000
_MOST_GROWTH = 1e8  #: of the cost without control over the cost with it, since the two cancel


class Condensing:
    """Made for the limits of one form, which must lie strictly on both sides of the target."""

    def __init__(self, horizon: Horizon, sparse: Form) -> None:
        model, n = horizon.model, sparse.columns
        self._columns = n
        #: The sparse form's columns are Gamma U + Phi x.
        self.Gamma, self.Phi = _predictions(horizon)
        self._inputs = horizon.block_columns(np.arange(model.nx, horizon.planned))

        limits = np.array(
            [np.r_[sparse.lower, sparse.row_lower], np.r_[sparse.upper, sparse.row_upper]]
        )
        limits[:, np.r_[horizon.fixed, self._inputs, n + horizon.dynamics]] = np.inf
        side, at = np.isfinite(limits).nonzero()
        scaled = csr_array(
            (1 / limits[side, at], (np.arange(at.size), at)), (at.size, limits.shape[1])
        )
        rows = scaled @ sp.vstack([sp.eye_array(n), sparse.G], format="csr")
        G, E = canonical(rows @ self.Gamma), canonical(rows @ self.Phi)
        reached = np.diff(G.indptr) > 0  # a row that no input reaches would cap the slack
        self._scaled, self._E, self._unreached = scaled[reached], E[reached], E[~reached]
        H = self.Gamma.T @ sparse.H @ self.Gamma
        self._W = canonical(self.Gamma.T @ sparse.H @ self.Phi)
        self._Y = canonical(self.Phi.T @ sparse.H @ self.Phi / 2)
        growth = self._Y.diagonal() / horizon.terminal.P.diagonal()
        if growth.max() > _MOST_GROWTH:
            raise ModelError(
                f"Left alone, {model.signals.label(growth.argmax())} grows so much over the "
                "horizon that rounding would void the guarantee. Shorten the horizon."
            )
        self.at_target = Form(
            H=canonical((H + H.T) / 2),
            q=np.zeros(self._inputs.size),
            G=canonical(G[reached]),
            row_lower=np.full(reached.sum(), -np.inf),
            row_upper=np.ones(reached.sum()),
            lower=sparse.lower[self._inputs],
            upper=sparse.upper[self._inputs],
        )

    def form(self, x: Vector) -> Form | None:
        """Return the problem at `x`, or None if it breaks a limit that no input reaches."""
        if (self._unreached @ x > 1).any():
            return None
        constant = dot(x, self._Y @ x)
        return replace(self.at_target, q=self._W @ x, constant=constant, row_upper=1 - self._E @ x)

    def expanded(self, x: Vector, point: Point) -> Point:
        """Carry a point to the sparse form. The dynamics get no multipliers."""
        z, y = np.split(self._scaled.T @ point.y, [self._columns])
        z[self._inputs] = point.z
        return Point(self.Gamma @ point.x + self.Phi @ x, y, z)

    def multipliers(self, point: Point) -> Vector:
        """Carry the multipliers of the sparse form back."""
        lam: Vector = self._scaled @ np.concatenate([point.z, point.y]) / self._scaled.data**2
        return np.maximum(lam, 0)


class CondensedDual(PaperDual):
    """Solves the inner problem exactly where it is small, and by projected gradient steps if not.

    Condensing makes H ill-conditioned, and PCD over M subsystems would damp each step by 1/M too.
    """

    def __init__(self, form: Form, convexity: Vector) -> None:
        super().__init__(form, convexity, np.zeros(form.columns, np.int32))
        none = np.zeros(0)
        self._box = replace(form, G=canonical((0, form.columns)), row_lower=none, row_upper=none)
        self._exact = Condensed.of(form.H, self._box.G, np.zeros(0, np.int32))
        self._guess = Point(self.u, none, np.zeros(form.columns))

    def solve_inner(self, lam: Vector) -> Inner:
        if self._exact is None:
            return super().solve_inner(lam)
        q = self.form.q.copy()
        add_product(self.rows.columns, lam, q)
        method = self._exact.start(replace(self._box, q=q), self._guess)
        while not method.stalled:
            method.advance(q.size + 1, 0.0)
        self._guess = method.point()
        self.u, self.lam = self._guess.x, lam
        return Inner(self.u, self.h(self.u))


def _predictions(horizon: Horizon) -> tuple[csr_array, csr_array]:
    model, decisions = horizon.model, horizon.steps * horizon.model.nu
    state = canonical(sp.eye_array(model.nx, decisions + model.nx, k=decisions))
    blocks = [state, csr_array((model.nu, decisions + model.nx))]
    for t in range(horizon.steps):
        inputs = sp.eye_array(model.nu, decisions + model.nx, k=t * model.nu, format="csr")
        state = model.A @ state + model.B @ inputs
        blocks += [state, inputs]
        if sum(block.nnz for block in blocks) > _MOST_ENTRIES:
            raise ModelError(
                "The guaranteed scheme eliminates the states, and for this network that takes too "
                "much memory. Shorten the horizon, or leave out guaranteed=True."
            )
    both = sp.vstack(blocks, format="csr")
    return canonical(both[:, :decisions]), canonical(both[:, decisions:])
