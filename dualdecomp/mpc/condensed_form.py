"""The paper's problem in the inputs alone: ½UᵀHU + (Wx)ᵀU + xᵀYx subject to GU + Ex ≤ 1.

Each side of a limit is divided by its distance from the target. A plan then keeps its least
slack when it is shifted and continued by the terminal gain.
"""

import copy
from dataclasses import replace
from typing import Self

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csr_array

from dualdecomp.blocks.active_set import ActiveSet, Constraints, maximise_dual
from dualdecomp.certificate.convexity import prove_convexity
from dualdecomp.errors import ModelError
from dualdecomp.form import Form, Point
from dualdecomp.form.labels import ListedLabels
from dualdecomp.linalg.sparse import add_product
from dualdecomp.methods.paper.dual import PaperDual
from dualdecomp.methods.paper.inexact_dual import Inner
from dualdecomp.mpc.horizon import Horizon
from dualdecomp.runtime.arrays import Vector, canonical, dot, everything
from dualdecomp.solver.policy import DEFAULT

_MOST_ENTRIES = 5_000_000
_MOST_GROWTH = 1e8  #: of the cost without control over the cost with it, since the two cancel


class Condensing:
    """Made for the limits of one form, which must lie strictly on both sides of the target."""

    def __init__(self, horizon: Horizon, sparse: Form) -> None:
        self.horizon, self._sparse = horizon, sparse
        model, n = horizon.model, sparse.columns
        #: The sparse form's columns are Gamma U + Phi x.
        self.Gamma, self.Phi = _predictions(horizon)
        self._inputs = horizon.block_columns(np.arange(model.nx, horizon.planned))
        self._limits = np.array(
            [np.r_[sparse.lower, sparse.row_lower], np.r_[sparse.upper, sparse.row_upper]]
        )
        self._limits[:, np.r_[horizon.fixed, self._inputs, n + horizon.dynamics]] = np.inf
        G = self._take_rows(self._limits)
        H = self.Gamma.T @ sparse.H @ self.Gamma
        self._W = canonical(self.Gamma.T @ sparse.H @ self.Phi)
        self._Y = canonical(self.Phi.T @ sparse.H @ self.Phi / 2)
        controlled = horizon.terminal.P.diagonal()
        growth = self._Y.diagonal() / np.where(
            controlled > 1e-12 * controlled.max(), controlled, np.inf
        )
        if growth.max() > _MOST_GROWTH:
            raise ModelError(
                f"Left alone, {model.signals.label(growth.argmax())} grows so much over the "
                "horizon that rounding would void the guarantee. Shorten the horizon."
            )
        self.at_target = at_target(H, G, sparse.lower[self._inputs], sparse.upper[self._inputs])
        self.convexity = np.tile(
            2 * prove_convexity(model.input_weight, ListedLabels()), horizon.steps
        )

    def _take_rows(self, limits: Vector) -> csr_array:
        """Scale each finite side of the sparse form's limits, and return its row of G."""
        scaled, sparse = sides_scaled(limits), self._sparse
        rows = scaled @ sp.vstack([sp.eye_array(sparse.columns), sparse.G], format="csr")
        G, E = canonical(rows @ self.Gamma), canonical(rows @ self.Phi)
        reached = np.diff(G.indptr) > 0  # a row that no input reaches would cap the slack
        self._scaled, self._E, self._unreached = scaled[reached], E[reached], E[~reached]
        return canonical(G[reached])

    def form(self, x: Vector) -> Form | None:
        """Return the problem at `x`, or None if it breaks a limit that no input reaches."""
        if (self._unreached @ x > 1).any():
            return None
        constant = dot(x, self._Y @ x)
        return replace(self.at_target, q=self._W @ x, constant=constant, row_upper=1 - self._E @ x)

    def continued(self, x: Vector, begun: Vector, target: Vector | None = None) -> Vector:
        """Complete the first inputs of a plan by the terminal gain, about some steady state."""
        horizon, form = self.horizon, self.at_target
        model, K, nx, nu = horizon.model, horizon.terminal.K, horizon.model.nx, horizon.model.nu
        assert K is not None
        plan, target = np.zeros(self._inputs.size), np.zeros(nx + nu) if target is None else target
        plan[: begun.size] = begun
        inputs, first = plan.reshape(-1, nu), begun.size // nu
        x = (self.Gamma @ plan + self.Phi @ x).reshape(len(inputs) + 1, -1)[first, :nx]
        for u in inputs[first:]:
            u[:] = np.clip(target[nx:] + K @ (x - target[:nx]), form.lower[:nu], form.upper[:nu])
            x = model.A @ x + model.B @ u
        return plan

    def artificial(self, plan: Vector) -> Vector | None:
        """Return the steady state that a plan heads for, unless that is the target."""
        return None

    def expanded(self, x: Vector, point: Point) -> Point:
        """Carry a point to the sparse form. The dynamics get no multipliers."""
        inputs, rows = self._inputs.size, self._scaled.shape[0]
        z, y = np.split(self._scaled.T @ point.y[:rows], [self._sparse.columns])
        z[self._inputs] = point.z[:inputs]
        return Point(self.Gamma @ point.x[:inputs] + self.Phi @ x, y, z)

    def next_multipliers(self, point: Point, lam: Vector) -> Vector:
        """Shift the multipliers `lam`, whose `expanded` point is given, by one step."""
        point, lam = self.horizon.shifted(point), lam.copy()
        own = self._scaled @ np.concatenate([point.z, point.y]) / self._scaled.data**2
        lam[: own.size] = np.maximum(own, 0)
        return lam


def sides_scaled(limits: Vector) -> csr_array:
    """Pick each finite side of (lower, upper), and divide by it."""
    side, at = np.isfinite(limits).nonzero()
    return csr_array((1 / limits[side, at], (np.arange(at.size), at)), (at.size, limits.shape[1]))


def at_target(H: csr_array, G: csr_array, lower: Vector, upper: Vector) -> Form:
    free = np.full(G.shape[0], np.inf)
    rows = {"G": canonical(G), "row_lower": -free, "row_upper": np.ones(free.size)}
    return Form(
        H=canonical((H + H.T) / 2), q=np.zeros(lower.size), lower=lower, upper=upper, **rows
    )


class DenseQp:
    """The dual active-set method on a small, strongly convex form."""

    def __init__(self, H: csr_array, G: csr_array) -> None:
        C = sp.vstack([sp.eye_array(H.shape[0]), G], format="csr")
        self._response = np.ascontiguousarray(C @ np.linalg.inv(H.toarray()))
        self._K = np.ravel(C @ self._response.T)
        self.y = np.zeros(
            C.shape[0]
        )  #: of the bounds and then the rows, where the next solve starts

    @staticmethod
    def of(H: csr_array, G: csr_array) -> "DenseQp | None":
        return DenseQp(H, G) if sum(G.shape) <= DEFAULT.max_condensed else None

    def solve(self, q: Vector, lower: Vector, upper: Vector, steps: int) -> tuple[Vector, int]:
        """Take the limits of the columns and then the rows. Return a point and its steps."""
        free, values = -np.einsum("ij,j", self._response, q), np.empty(lower.size)
        given = Constraints(self._K, free, lower, upper, everything(lower.size))
        taken, _ = maximise_dual(given, steps, self.y, values, ActiveSet.of_size(q.size + 2))
        return np.minimum(np.maximum(values, lower), upper)[: q.size], taken


class CondensedDual(PaperDual):
    """Solves the inner problem exactly where it is small, and by projected gradient steps if not.

    Condensing makes H ill-conditioned, and PCD over M subsystems would damp each step by 1/M too.
    """

    def __init__(self, form: Form, convexity: Vector) -> None:
        super().__init__(form, convexity, np.zeros(form.columns, np.int32))
        self._exact = DenseQp.of(form.H, canonical((0, form.columns)))

    def renewed(self, form: Form, tightening: Vector | float = 0.0) -> Self:
        dual = super().renewed(form, tightening)
        if self._exact:
            dual._exact = exact = copy.copy(self._exact)
            exact.y = np.zeros(form.columns)
        return dual

    def solve_inner(self, lam: Vector) -> Inner:
        if self._exact is None:
            return super().solve_inner(lam)
        form, q = self.form, self.form.q.copy()
        add_product(self.rows.columns, lam, q)
        self.u, self.lam = self._exact.solve(q, form.lower, form.upper, 4 * q.size + 1)[0], lam
        return Inner(self.u, self.h(self.u))


def _predictions(horizon: Horizon) -> tuple[csr_array, csr_array]:
    model, decisions = horizon.model, horizon.steps * horizon.model.nu
    state = canonical(sp.eye_array(model.nx, decisions + model.nx, k=decisions))
    readout = model.readout.matrix(model.one, model.one + 1)[horizon.lifted]
    late = sp.diags_array(1.0 * model.quantities.has_input[horizon.lifted])
    C, D = readout[:, : model.nx], readout[:, model.nx : horizon.planned]
    now = C - late @ C
    blocks = [state, csr_array((model.nu, decisions + model.nx)), now @ state]
    for t in range(horizon.steps):
        inputs = sp.eye_array(model.nu, decisions + model.nx, k=t * model.nu, format="csr")
        earlier, state = state, model.A @ state + model.B @ inputs
        blocks += [state, inputs, now @ state + late @ C @ earlier + D @ inputs]
        if sum(block.nnz for block in blocks) > _MOST_ENTRIES:
            raise ModelError(
                "The guaranteed scheme eliminates the states, and for this network that takes too "
                "much memory. Shorten the horizon, or leave out guaranteed=True."
            )
    both = sp.vstack(blocks, format="csr")
    return canonical(both[:, :decisions]), canonical(both[:, decisions:])
