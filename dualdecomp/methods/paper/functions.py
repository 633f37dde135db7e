"""The dual function when the user's functions add to a quadratic form's cost and rows."""

import copy
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array

from dualdecomp.errors import ModelError
from dualdecomp.form import Form, Point
from dualdecomp.form.declared import Declared
from dualdecomp.form.labels import Labels
from dualdecomp.form.oracle import Oracle
from dualdecomp.linalg.spectrum import block_smoothness, dual_lipschitz
from dualdecomp.methods.paper.inexact_dual import Gauge, Inner, Paused
from dualdecomp.methods.paper.pcd import iterations_worth_making, number_blocks
from dualdecomp.methods.paper.rows import PricedRows
from dualdecomp.runtime.arrays import EPSILON, Index, Vector, canonical, dot

_CALL_WORK = 20_000  # about nanoseconds, for a small function written with NumPy
_BATCH_WORK = 10_000_000


class Sample(NamedTuple):
    """The problem's first-order data at one point."""

    u: Vector
    cost: float
    cost_slope: Vector
    h: Vector  #: the priced linear rows, then the couplings
    coupling_slopes: Vector  #: the couplings' gradients, end to end


class FunctionDual:
    """An `InexactDual` answered by PCD on the user's functions, with `QuadraticDual`'s controls.

    M counts the user's `blocks`. Without any it is 1: the declared constants bound the curvature
    in all of a function's columns at once, so no step needs shortening.
    """

    eps_in = 0.0
    inner_limit: int | None = None
    pauses = False

    def __init__(
        self,
        form: Form,
        functions: Sequence[Declared],
        curvature: Vector,
        labels: Labels,
        blocks: Index | None = None,
    ) -> None:
        self.form, self.rows = form, PricedRows(form)
        self.oracle = oracle = Oracle(functions, form.lower, form.upper)
        self.limits = np.array([f.upper for f in functions if f.upper is not None])
        self._costs = len(functions) - self.limits.size
        self._cut = int(np.searchsorted(oracle.owner, self._costs))
        self._columns = oracle.columns[self._cut :]  # those of the couplings' gradients
        self._coupling = oracle.owner[self._cut :] - self._costs
        self._transposed = canonical(self.rows.G.T)

        self.curvature = curvature + self._spread(oracle.convexity)
        if (flat := np.flatnonzero(~(self.curvature > 0))).size:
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
        self._sweep_work: int = 100_000 + _CALL_WORK * len(functions) + form.H.nnz + form.G.nnz
        self._load(0.0)

    def tightened(self, tightening: Vector | float) -> "FunctionDual":
        """Return a fresh dual for h + tightening ≤ 0."""
        dual = copy.copy(self)
        dual._load(tightening)
        return dual

    def _load(self, tightening: Vector | float) -> None:
        self.offsets = np.r_[self.rows.g, -self.limits] + tightening
        self.lam = np.zeros(self.offsets.size)
        self._at = self.sample(np.zeros(self.form.columns))
        self.u = self._at.u
        self.inner_iterations, self._gauge = 0, Gauge()
        self._owed: int | None = None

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
        np.minimum.at(least, self._coupling, self.curvature[self._columns])
        norms: Vector = self.oracle.lipschitz[self._costs :] ** 2 / least
        return norms

    def _lipschitz(self, scale: Vector) -> float:
        """Bound c_h²/σ for the rows `scale * h`. Couplings add up only in shared columns."""
        G: csr_array = diags_array(scale[: self.rows.g.size]) @ self.rows.G
        linear = dual_lipschitz(self._least_hessian, G, self.curvature) if G.nnz else 0.0
        norms = self._coupling_norms() * scale[self.rows.g.size :] ** 2
        return linear + float(self._gather(self._columns, norms[self._coupling]).max()) or 1.0

    def row_steps(self) -> Vector:
        """Return 1/L for the rows scaled to unit length, as one step for each unscaled row."""
        squares = np.r_[self.rows.G.power(2) @ (1 / self.curvature), self._coupling_norms()]
        squares[squares == 0] = 1
        steps: Vector = 1 / (squares * self._lipschitz(squares**-0.5))
        return steps

    @property
    def work(self) -> int:
        return self.inner_iterations * self._sweep_work

    @property
    def work_per_step(self) -> int:
        return 100_000

    def sample(self, u: Vector) -> Sample:
        """Evaluate everything at the point of the box nearest to `u`."""
        form, costs = self.form, self._costs
        u = np.clip(u, form.lower, form.upper)
        (_, values, gradients), bent = self.oracle(u), form.H @ u
        cost = dot(u, bent / 2 + form.q) + form.constant + float(values[:costs].sum())
        slope = self._gather(self.oracle.columns[: self._cut], gradients[: self._cut])
        h = np.concatenate([self.rows.G @ u, values[costs:]]) + self.offsets
        return Sample(u, cost, bent + form.q + slope, h, gradients[self._cut :])

    def row_slope(self, at: Sample, lam: Vector) -> Vector:
        """Return ∇h(u)ᵀλ."""
        linear, priced = lam[: self.rows.g.size], lam[self.rows.g.size :][self._coupling]
        curved = self._gather(self._columns, priced * at.coupling_slopes)
        return curved + self._transposed @ linear if linear.size else curved

    def row_sizes(self, at: Sample, lengths: Vector) -> Vector:
        """Return |∇h(u)| lengths."""
        terms = abs(at.coupling_slopes) * lengths[self._columns]
        curved = np.bincount(self._coupling, terms, self.limits.size)
        return np.concatenate([self.rows.magnitudes @ lengths, curved])

    def excess(self, at: Sample) -> Vector:
        """Bound each row's violation from above. A negative entry proves that much room."""
        excess, linear = at.h.copy(), self.rows.g.size
        excess[:linear] = self.rows.excess(at.u, at.h[:linear])
        return excess

    def slack(self, u: Vector) -> Vector:
        return -self.excess(self.sample(u))

    def pcd_constants(self, largest_multiplier: float) -> tuple[float, float]:
        """Return M and a σ₁ that holds while no multiplier is larger than the one given."""
        L = self.smoothness(np.full(self.lam.size, largest_multiplier))
        return self.M, self._sigma_1(L)

    def smoothness(self, lam: Vector) -> Vector:
        """Return Lᵢ for each column. It grows with the multipliers of curved constraints."""
        bends = lam[self.rows.g.size :] * self.oracle.smoothness[self._costs :]
        return self._smoothness + self._gather(self._columns, bends[self._coupling])

    def gap(self, u: Vector, slope: Vector) -> float:
        """Bound how far the Lagrangian, whose gradient at `u` is `slope`, can fall in the box."""
        s = np.clip(-slope / self.curvature, self.form.lower - u, self.form.upper - u)
        return -dot(s, slope + self.curvature * s / 2)

    def solve_inner(self, lam: Vector) -> Inner:
        owed, self._owed, self.lam = self._owed, None, lam
        L, pause_at = self.smoothness(lam), self.work + _BATCH_WORK
        while True:
            u, slope = self.u, self._at.cost_slope + self.row_slope(self._at, lam)
            gap = self.gap(u, slope)
            if owed == 0 or not self.eps_in / 3 < gap < math.inf:
                return Inner(u, self._at.h)
            if owed is None:
                owed = iterations_worth_making(self.M, self._sigma_1(L), gap, self.eps_in)
                owed = max(min(owed, self.inner_limit or owed), 1)
            if self.pauses and self.work > pause_at:
                self._owed = owed
                raise Paused
            v = np.clip(u - slope / L, *self._box)
            self._at = self.sample(v + (1 - 1 / self.M) * (u - v))
            self.u = self._at.u
            self.inner_iterations += 1
            owed = 0 if np.array_equal(u, self.u) else owed - 1

    def _sigma_1(self, L: Vector) -> float:
        return float((self.curvature / L).min())

    def project(self, lam: Vector) -> Vector:
        linear = self.rows.g.size
        return np.concatenate([self.rows.project(lam[:linear]), np.maximum(lam[linear:], 0)])

    def objective(self, u: Vector) -> float:
        return self.sample(u).cost

    def h(self, u: Vector) -> Vector:
        return self.sample(u).h

    def cost_scale(self) -> float:
        at = self._at
        moved = at.u - np.clip(at.u - at.cost_slope / self._smoothness, *self._box)
        scale = dot(self.curvature, at.u**2 if at.u.any() else moved**2) / 2
        return min(abs(at.cost) or scale, scale)

    @property
    def _box(self) -> tuple[Vector, Vector]:
        return self.form.lower, self.form.upper

    def lower_bound(self, u: Vector, lam: Vector) -> float:
        """Bound d(λ) from below, by way of any `u` in the box and with a margin for rounding."""
        at = self.sample(u)
        gap = self.gap(at.u, at.cost_slope + self.row_slope(at, lam))
        return at.cost + dot(lam, at.h) - gap - self.rounding(at, lam, gap)

    def rounding(self, at: Sample, lam: Vector, gap: float = 0.0) -> float:
        """Bound our own rounding error in the Lagrangian. The functions' answers count as exact."""
        form, size = self.form, abs(at.u)
        values = abs(self.oracle(at.u).values[: self._costs]).sum()
        cost = dot(size, abs(form.H) @ size + abs(form.q)) + abs(form.constant) + values + gap
        rows = dot(abs(lam), self.row_sizes(at, size) + abs(at.h) + abs(self.offsets))
        return float((2 * size.size + lam.size + self._costs + 10) * EPSILON * (cost + rows))

    def point(self, u: Vector, lam: Vector) -> Point:
        """Express a pair in the user's terms, with the couplings' multipliers after the rows'."""
        at, L, linear = self.sample(u), self.smoothness(lam), self.rows.g.size
        free = at.u - (at.cost_slope + self.row_slope(at, lam)) / L
        z = L * (free - np.clip(free, *self._box))
        return Point(at.u, np.r_[self.rows.signed(lam[:linear]), lam[linear:]], z)

    def multipliers(self, y: Vector) -> Vector:
        """Invert `point`. If both limits of a row had a price, only the difference is kept."""
        return self.project(np.r_[self.rows.sign * y[self.rows.source], y[self.form.rows :]])

    def error(self, u: Vector, lam: Vector) -> float:
        at = self._at if u is self.u else self.sample(u)
        size = self.row_sizes(at, self._gauge.lengths(at.u)) + abs(self.offsets)
        gap = at.cost - self._at.cost - dot(self.lam, self._at.h)
        return self._gauge.error(at.cost, gap, lam, abs(self.project(at.h)), size)
