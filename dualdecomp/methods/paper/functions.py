"""The dual function when the user's functions add to a quadratic form's cost and rows."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array, diags_array

from dualdecomp.errors import ModelError
from dualdecomp.form import Form
from dualdecomp.form.declared import Declared
from dualdecomp.form.labels import Labels
from dualdecomp.form.oracle import Oracle
from dualdecomp.linalg.spectrum import block_smoothness, dual_lipschitz
from dualdecomp.methods.paper.dual import PaperDual, Sample
from dualdecomp.methods.paper.inexact_dual import Inner, Paused
from dualdecomp.methods.paper.pcd import iterations_worth_making, number_blocks
from dualdecomp.methods.paper.rows import DualisedRows
from dualdecomp.runtime.arrays import Index, Vector, canonical, dot
from dualdecomp.runtime.grain import BATCH, CALL


class FunctionDual(PaperDual):
    """Its inner solver is PCD on the user's functions.

    M counts the user's `blocks`. Without any it is 1: the declared constants bound the curvature
    in all of a function's columns at once, so no step needs shortening.
    """

    def __init__(
        self,
        form: Form,
        functions: Sequence[Declared],
        convexity: Vector,
        labels: Labels,
        blocks: Index | None = None,
    ) -> None:
        self.form, self.rows = form, DualisedRows(form)
        self.oracle = oracle = Oracle(functions, form.lower, form.upper)
        self.limits = np.array([f.upper for f in functions if f.upper is not None])
        self._costs = len(functions) - self.limits.size
        self._cut = int(np.searchsorted(oracle.owner, self._costs))
        self._columns = oracle.columns[self._cut :]  # those of the couplings' gradients
        self._coupling = oracle.owner[self._cut :] - self._costs

        self.convexity = convexity + self._spread(oracle.convexity)
        if (flat := np.flatnonzero(~(self.convexity > 0))).size:
            raise ModelError(
                "With your own functions the objective must be strongly convex, but nothing gives "
                f"{labels.column(int(flat[0]))} any curvature. Put it in a BlockCost with "
                "convexity > 0, or give it a positive diagonal entry in H."
            )
        self._least_hessian = canonical(form.H + diags_array(self._spread(oracle.convexity)))
        self.column_block = column_block = number_blocks(self._cost_links(), blocks)
        self.M = 1 if blocks is None else int(column_block.max()) + 1
        self._smoothness = block_smoothness(form.H, column_block)[column_block]
        self._smoothness += self._spread(oracle.smoothness * np.isinf(oracle.lipschitz))
        self.L = self._lipschitz(np.ones(self.rows.g.size + self.limits.size))
        self._sweep_work: int = 100_000 + CALL * len(functions) + form.H.nnz + form.G.nnz
        self._start(np.append(self.rows.g, -self.limits))

    def _first_point(self) -> Vector:
        self._at = self._evaluate(np.zeros(self.form.columns))
        return self._at.u

    def _cost_links(self) -> csr_array:
        """Link the columns that H or one cost has in common."""
        columns, owner = self.oracle.columns[: self._cut], self.oracle.owner[: self._cut]
        same = owner[1:] == owner[:-1]
        ends = columns[:-1][same], columns[1:][same]
        return abs(self.form.H) + csr_array((np.ones(same.sum()), ends), shape=self.form.H.shape)

    def _spread(self, constants: Vector) -> Vector:
        """Give each column the sum of the constants of the functions that take it."""
        return self._gather(self.oracle.columns, constants[self.oracle.owner])

    def _gather(self, columns: Index, entries: Vector) -> Vector:
        return np.bincount(columns, entries, self.form.columns).astype(np.float64, copy=False)

    def _coupling_norms(self) -> Vector:
        """Bound ∇hⱼᵀ diag(curvature)⁻¹ ∇hⱼ on the box, for each coupling."""
        least = np.full(self.limits.size, np.inf)
        np.minimum.at(least, self._coupling, self.convexity[self._columns])
        norms: Vector = self.oracle.lipschitz[self._costs :] ** 2 / least
        return norms

    def _lipschitz(self, scale: Vector) -> float:
        """Bound c_h²/σ for the rows `scale * h`. Couplings add up only in shared columns."""
        G: csr_array = diags_array(scale[: self.rows.g.size]) @ self.rows.G
        linear = dual_lipschitz(self._least_hessian, G, self.convexity) if G.nnz else 0.0
        norms = self._coupling_norms() * scale[self.rows.g.size :] ** 2
        return linear + float(self._gather(self._columns, norms[self._coupling]).max()) or 1.0

    def row_steps(self) -> Vector:
        """Return 1/L for the rows scaled to unit length, as one step for each unscaled row."""
        squares = np.r_[self.rows.G.power(2) @ (1 / self.convexity), self._coupling_norms()]
        squares[squares == 0] = 1
        steps: Vector = 1 / (squares * self._lipschitz(squares**-0.5))
        return steps

    def sample(self, u: Vector) -> Sample:
        return self._at if u is self._at.u else self._evaluate(u)

    def _evaluate(self, u: Vector) -> Sample:
        form, costs = self.form, self._costs
        u = np.clip(u, form.lower, form.upper)
        (_, values, gradients), bent = self.oracle(u), form.H @ u
        cost = dot(u, bent / 2 + form.q) + form.constant + float(values[:costs].sum())
        gradient = self._gather(self.oracle.columns[: self._cut], gradients[: self._cut])
        h = np.concatenate([self.rows.G @ u, values[costs:]]) + self.offsets
        return Sample(u, cost, bent + form.q + gradient, h, gradients[self._cut :])

    def row_gradient(self, at: Sample, lam: Vector) -> Vector:
        weights = lam[self.rows.g.size :][self._coupling]
        curved = self._gather(self._columns, weights * at.coupling_gradients)
        return curved + super().row_gradient(at, lam) if self.rows.g.size else curved

    def row_sizes(self, at: Sample, scales: Vector) -> Vector:
        terms = abs(at.coupling_gradients) * scales[self._columns]
        curved = np.bincount(self._coupling, terms, self.limits.size)
        return np.append(super().row_sizes(at, scales), curved)

    def pcd_constants(self, largest_multiplier: float) -> tuple[float, float]:
        L = self.smoothness(np.full(self.lam.size, largest_multiplier))
        return self.M, self._sigma_1(L)

    def smoothness(self, lam: Vector) -> Vector:
        """Return Lᵢ for each column. It grows with the multipliers of curved constraints."""
        bends = lam[self.rows.g.size :] * self.oracle.smoothness[self._costs :]
        return self._smoothness + self._gather(self._columns, bends[self._coupling])

    def solve_inner(self, lam: Vector) -> Inner:
        owed, self._owed, self.lam = self._owed, None, lam
        L, pause_at = self.smoothness(lam), self.work + BATCH // 3
        while True:
            u, gradient = self.u, self._at.cost_gradient + self.row_gradient(self._at, lam)
            gap = self.gap(u, gradient)[0]
            if owed == 0 or not self.eps_in / 3 < gap < math.inf:
                return Inner(u, self._at.h)
            if owed is None:
                owed = iterations_worth_making(self.M, self._sigma_1(L), gap, self.eps_in)
                owed = max(min(owed, self.inner_limit or owed), 1)
            if self.pauses and self.work > pause_at:
                self._owed = owed
                raise Paused
            v = np.clip(u - gradient / L, *self._box)
            self._at = self.sample(v + (1 - 1 / self.M) * (u - v))
            self.u = self._at.u
            self.inner_iterations += 1
            owed = 0 if np.array_equal(u, self.u) else owed - 1

    def _sigma_1(self, L: Vector) -> float:
        return float((self.convexity / L).min())

    def project(self, lam: Vector) -> Vector:
        linear = self.rows.g.size
        return np.concatenate([self.rows.project(lam[:linear]), np.maximum(lam[linear:], 0)])

    def objective(self, u: Vector) -> float:
        return self.sample(u).cost

    def h(self, u: Vector) -> Vector:
        return self.sample(u).h

    def cost_scale(self) -> float:
        at = self._at
        moved = at.u - np.clip(at.u - at.cost_gradient / self._smoothness, *self._box)
        scale = dot(self.convexity, at.u**2 if at.u.any() else moved**2) / 2
        return min(abs(at.cost) or scale, scale)

    @property
    def _box(self) -> tuple[Vector, Vector]:
        return self.form.lower, self.form.upper

    def rounding(
        self, at: Sample, lam: Vector, move: Vector | float = 0.0, more: float = 0.0
    ) -> float:
        """The functions' answers count as exact, but not their sum."""
        values = abs(self.oracle(at.u).values[: self._costs]).sum()
        return super().rounding(at, lam, move, more + values * (1 + self._costs / at.u.size))

    def multipliers(self, y: Vector) -> Vector:
        """Invert `point`. If both limits of a row had a multiplier, only the difference is kept."""
        return self.project(np.r_[self.rows.sign * y[self.rows.source], y[self.form.rows :]])
