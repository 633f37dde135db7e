"""The paper's dual function: of a strongly convex quadratic form, with every row dualised."""

import copy
import math
from typing import NamedTuple, Self

import numpy as np

from dualdecomp.errors import ModelError
from dualdecomp.form import Cone, Form, Point
from dualdecomp.form.labels import Labels
from dualdecomp.linalg.sparse import add_product
from dualdecomp.linalg.spectrum import dual_lipschitz
from dualdecomp.methods.paper.inexact_dual import Gauge, Inner, Paused
from dualdecomp.methods.paper.pcd import Pcd, iterations_worth_making
from dualdecomp.methods.paper.rows import DualisedRows
from dualdecomp.runtime.arrays import EPSILON, Csr, Index, Vector, dot
from dualdecomp.runtime.grain import BATCH, CALL

_FIRST_BATCH = 64  # most warm solves end within these iterations, and so need no count


def check_assumptions(form: Form, convexity: Vector, labels: Labels) -> None:
    """Raise `ModelError` unless the form is in the class that `PaperDual` covers."""
    advice = 'Solve with algorithm="auto", which needs no such assumption.'
    if form.terms is not None and (columns := np.flatnonzero(form.terms.kind)).size:
        raise ModelError(
            "IDG and IDFG as stated need a quadratic objective, or your own functions with their "
            f"constants, but the cost of {labels.column(int(columns[0]))} is neither. {advice}"
        )
    if (others := np.flatnonzero(form.cones.kind != Cone.SECOND_ORDER)).size:
        row = labels.row(form.linear_rows + int(form.cones.start[others[0]]))
        raise ModelError(
            "IDG and IDFG as stated take linear rows and second-order cones, but "
            f"{row} needs an exponential or power cone. {advice}"
        )
    if (flat := np.flatnonzero(~(convexity > 0))).size:
        raise ModelError(
            "IDG and IDFG as stated need a strongly convex objective, but no curvature can be "
            f"proved along {labels.column(int(flat[0]))}. {advice}"
        )


class Sample(NamedTuple):
    """The problem's first-order data at one point."""

    u: Vector
    cost: float
    cost_gradient: Vector
    h: Vector  #: the linear rows, then the user's couplings
    coupling_gradients: Vector  #: end to end


class PaperDual:
    """An `InexactDual`, answered in closed form if H is diagonal and by warm-started PCD if not.

    The caller sets `eps_in`, and may change it between steps. Subclasses bring other inner solvers.
    """

    eps_in = 0.0
    #: If set, no inner solve makes more PCD iterations than this.
    inner_limit: int | None = None
    #: If set, a long inner solve raises `Paused` now and then.
    pauses = False
    limits: Vector = np.zeros(0)  #: of the user's couplings

    def __init__(self, form: Form, convexity: Vector, column_block: Index) -> None:
        self.form, self.rows, self.convexity = form, DualisedRows(form), convexity
        self.column_block, self.L = column_block, dual_lipschitz(form.H, self.rows.G, convexity)
        self.pcd = None if form.H.nnz == form.columns else Pcd(form.H, convexity, column_block)
        self._diagonal: Vector = form.H.diagonal()
        self._sweep_work: int = form.H.nnz + 8 * form.columns
        self._start(self.rows.g)

    def renewed(self, form: Form, tightening: Vector | float = 0.0) -> Self:
        """Return a fresh dual for a form with the same matrices, under h + tightening ≤ 0."""
        dual = copy.copy(self)
        dual.form, dual.rows = form, self.rows.renewed(form)
        dual._start(np.append(dual.rows.g, -self.limits) + tightening)
        return dual

    def tightened(self, tightening: Vector | float) -> Self:
        return self.renewed(self.form, tightening)

    def _start(self, offsets: Vector) -> None:
        self.offsets, self._q = offsets, np.array(self.form.q)
        self.lam = np.zeros(offsets.size)  #: the multipliers of the last inner solve
        self.u = self._first_point()  #: its solution, where the next one starts
        self.inner_iterations, self._gauge = 0, Gauge()
        self._owed: int | None = None  # the iterations that a paused solve has left

    def _first_point(self) -> Vector:
        if self.pcd:
            self._table = self.pcd.table(self.form.lower, self.form.upper)
        return self._closed_form(self._q)

    @property
    def work(self) -> int:
        """Estimate the nanoseconds spent on inner iterations so far."""
        return self.inner_iterations * self._sweep_work

    @property
    def work_per_step(self) -> int:
        """The same for the rest of one step."""
        return CALL + self._sweep_work + 2 * self.rows.rows.data.size + 10 * self.offsets.size

    def solve_inner(self, lam: Vector) -> Inner:
        c = _affine(self.rows.columns, lam, self._q)
        self.lam = lam
        if self.pcd:
            self._descend(self.pcd, c)
        else:
            self.u = self._closed_form(c)
        return Inner(self.u, _affine(self.rows.rows, self.u, self.offsets))

    def project(self, lam: Vector) -> Vector:
        return self.rows.project(lam)

    def _closed_form(self, c: Vector) -> Vector:
        return np.minimum(np.maximum(-c / self._diagonal, self.form.lower), self.form.upper)

    def _descend(self, pcd: Pcd, c: Vector) -> None:
        """Run PCD until the computable test passes, or until its linear rate says that it may end.

        The count matters when rounding keeps the test from passing.
        """
        self.u, tolerance, batch = self.u.copy(), self.eps_in / 3, BATCH // self._sweep_work + 1
        owed, self._owed = self._owed, None
        if owed is None:
            owed = 2**62 if self.inner_limit is None else self.inner_limit
            first = min(_FIRST_BATCH, batch, owed)
            done, gap = pcd.descend(self._table, c, self.u, tolerance, first)
            self.inner_iterations += done
            if not tolerance < gap < math.inf:
                return
            owed = min(owed - done, iterations_worth_making(pcd.M, pcd.sigma_1, gap, self.eps_in))
        while owed:
            done, gap = pcd.descend(self._table, c, self.u, tolerance, min(batch, owed))
            self.inner_iterations += done
            owed = owed - done if gap > tolerance else 0
            if owed and self.pauses:
                self._owed = owed
                raise Paused

    def objective(self, u: Vector) -> float:
        return dot(u, self.form.H @ u / 2 + self._q) + self.form.constant

    def h(self, u: Vector) -> Vector:
        return _affine(self.rows.rows, np.array(u, dtype=np.float64), self.offsets)

    def sample(self, u: Vector) -> Sample:
        """Evaluate everything at the point of the box nearest to `u`."""
        u = np.clip(u, self.form.lower, self.form.upper)
        cost = dot(u, (Hu := self.form.H @ u) / 2 + self._q) + self.form.constant
        return Sample(u, cost, Hu + self._q, self.h(u), u[:0])

    def row_gradient(self, at: Sample, lam: Vector) -> Vector:
        """Return ∇h(u)ᵀλ."""
        return _affine(self.rows.columns, lam, np.zeros(at.u.size))

    def row_sizes(self, at: Sample, scales: Vector) -> Vector:
        """Return |∇h(u)| scales."""
        return np.asarray(self.rows.magnitudes @ scales)

    def smoothness(self, lam: Vector) -> Vector:
        """Return the Lagrangian's second derivative along each column, or a bound on it."""
        return self._diagonal

    def excess(self, at: Sample) -> Vector:
        """Bound each row's violation from above. A negative entry proves that much slack."""
        linear = self.rows.g.size
        return np.append(self.rows.excess(at.u, at.h[:linear]), at.h[linear:])

    def slack(self, u: Vector) -> Vector:
        return -self.excess(self.sample(u))

    def pcd_constants(self, largest_multiplier: float) -> tuple[float, float] | None:
        """Return M and a σ₁ that holds up to that multiplier; None for the closed form."""
        return (self.pcd.M, self.pcd.sigma_1) if self.pcd else None

    def cost_scale(self) -> float:
        """Return a size against which an error in the objective is small or large."""
        return min(abs(self.objective(self.u)), dot(self.u, self.form.H @ self.u) / 2)

    def gap(self, u: Vector, gradient: Vector) -> tuple[float, Vector]:
        """Bound how far the Lagrangian can fall from `u` in the box; return that and the move."""
        s = np.clip(-gradient / self.convexity, self.form.lower - u, self.form.upper - u)
        return -dot(s, gradient + self.convexity * s / 2), s

    def lower_bound(self, u: Vector, lam: Vector) -> float:
        """Bound d(λ) from below, by way of any `u` in the box and with a margin for rounding."""
        at = self.sample(u)
        gap, s = self.gap(at.u, at.cost_gradient + self.row_gradient(at, lam))
        return at.cost + dot(lam, at.h) - gap - self.rounding(at, lam, 2 * abs(s), gap)

    def rounding(
        self, at: Sample, lam: Vector, move: Vector | float = 0.0, more: float = 0.0
    ) -> float:
        """Bound the rounding in the Lagrangian plus `more`, and in its change over a `move`."""
        form, size = self.form, abs(at.u) + move
        cost = dot(size, abs(form.H) @ abs(at.u) + abs(form.q)) + abs(form.constant) + more
        rows = dot(abs(lam), self.row_sizes(at, size) + abs(at.h) + abs(self.offsets))
        return float((3 * size.size + lam.size + 10) * EPSILON * (cost + rows))

    def point(self, u: Vector, lam: Vector) -> Point:
        """Express a pair in the form's terms. A bound has a multiplier if a step would cross it."""
        at, L, linear = self.sample(u), self.smoothness(lam), self.rows.g.size
        free = at.u - (at.cost_gradient + self.row_gradient(at, lam)) / L
        z = L * (free - np.clip(free, self.form.lower, self.form.upper))
        return Point(at.u, np.append(self.rows.signed(lam[:linear]), lam[linear:]), z)

    def error(self, u: Vector, lam: Vector) -> float:
        inner = self.sample(self.u)
        at = inner if u is self.u else self.sample(u)
        size = self.row_sizes(at, self._gauge.lengths(at.u)) + abs(self.offsets)
        gap = at.cost - inner.cost - dot(self.lam, inner.h)
        return self._gauge.error(at.cost, gap, lam, abs(self.project(at.h)), size)


def _affine(A: Csr, x: Vector, b: Vector) -> Vector:
    out = b.copy()
    add_product(A, x, out)
    return out
