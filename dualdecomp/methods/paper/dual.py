"""The dual function of a strongly convex quadratic form, with every row priced."""

import copy
import math

import numpy as np

from dualdecomp.errors import ModelError
from dualdecomp.form import Cone, Form, Point
from dualdecomp.form.labels import Labels
from dualdecomp.linalg.sparse import add_product
from dualdecomp.linalg.spectrum import dual_lipschitz
from dualdecomp.methods.paper.inexact_dual import Gauge, Inner, Paused
from dualdecomp.methods.paper.pcd import Pcd, iterations_worth_making
from dualdecomp.methods.paper.rows import PricedRows
from dualdecomp.runtime.arrays import EPSILON, Csr, Index, Vector, dot

_BATCH_WORK = 20_000_000  # nonzeros between two chances for Ctrl-C
_FIRST_BATCH = 64  # most warm solves end within these iterations, and so need no count


def check_assumptions(form: Form, curvature: Vector, labels: Labels) -> None:
    """Raise `ModelError` unless the form is in the class that `QuadraticDual` covers."""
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
    if (flat := np.flatnonzero(~(curvature > 0))).size:
        raise ModelError(
            "IDG and IDFG as stated need a strongly convex objective, but no curvature can be "
            f"proved along {labels.column(int(flat[0]))}. {advice}"
        )


class QuadraticDual:
    """An `InexactDual`, answered in closed form if H is diagonal and by warm-started PCD if not.

    The caller sets `eps_in`, and may change it between steps.
    """

    eps_in = 0.0
    #: If set, no inner solve makes more PCD iterations than this.
    inner_limit: int | None = None
    #: If set, a long inner solve raises `Paused` now and then.
    pauses = False

    def __init__(self, form: Form, curvature: Vector, column_block: Index, threads: int = 1):
        self.rows = PricedRows(form)
        self.L = dual_lipschitz(form.H, self.rows.G, curvature)
        self.curvature = curvature
        self.pcd = (
            None if form.H.nnz == form.columns else Pcd(form.H, curvature, column_block, threads)
        )
        self._diagonal: Vector = form.H.diagonal()
        self._sweep_work: int = form.H.nnz + 8 * form.columns
        self._batch = _BATCH_WORK // (self._sweep_work + 1) + 1
        self._load(form, 0.0)

    def renewed(self, form: Form, tightening: float = 0.0) -> "QuadraticDual":
        """Return a fresh dual for a form with the same matrices, under h + tightening ≤ 0."""
        dual = copy.copy(self)
        dual.rows = self.rows.renewed(form)
        dual._load(form, tightening)
        return dual

    def tightened(self, tightening: float) -> "QuadraticDual":
        return self.renewed(self.form, tightening)

    def _load(self, form: Form, tightening: float) -> None:
        self.form = form
        self._q = np.array(form.q)
        self._g = self.rows.g + tightening
        if self.pcd:
            self._table = self.pcd.table(form.lower, form.upper)
        self.lam = np.zeros(self._g.size)  #: the multipliers of the last inner solve
        self.u = self._closed_form(self._q)  #: its solution, where the next one starts
        self.inner_iterations, self._gauge = 0, Gauge()
        self._owed: int | None = None  # the iterations that a paused solve has left

    @property
    def work(self) -> int:
        """Estimate the nanoseconds spent on inner iterations so far."""
        return self.inner_iterations * self._sweep_work

    @property
    def work_per_step(self) -> int:
        """The same for the rest of one step."""
        return 15_000 + self._sweep_work + 2 * self.rows.rows.data.size + 10 * self._g.size

    def solve_inner(self, lam: Vector) -> Inner:
        c = _affine(self.rows.columns, lam, self._q)
        self.lam = lam
        if self.pcd:
            self._descend(self.pcd, c)
        else:
            self.u = self._closed_form(c)
        return Inner(self.u, _affine(self.rows.rows, self.u, self._g))

    def project(self, lam: Vector) -> Vector:
        return self.rows.project(lam)

    def _closed_form(self, c: Vector) -> Vector:
        return np.minimum(np.maximum(-c / self._diagonal, self.form.lower), self.form.upper)

    def _descend(self, pcd: Pcd, c: Vector) -> None:
        """Run PCD until the computable test passes, or until its linear rate says that it may end.

        The count matters when rounding keeps the test from passing.
        """
        self.u, tolerance = self.u.copy(), self.eps_in / 3
        owed, self._owed = self._owed, None
        if owed is None:
            owed = 2**62 if self.inner_limit is None else self.inner_limit
            first = min(_FIRST_BATCH, self._batch, owed)
            done, gap = pcd.descend(self._table, c, self.u, tolerance, first)
            self.inner_iterations += done
            if not tolerance < gap < math.inf:
                return
            owed = min(owed - done, iterations_worth_making(pcd.M, pcd.sigma_1, gap, self.eps_in))
        while owed:
            done, gap = pcd.descend(self._table, c, self.u, tolerance, min(self._batch, owed))
            self.inner_iterations += done
            owed = owed - done if gap > tolerance else 0
            if owed and self.pauses:
                self._owed = owed
                raise Paused

    def objective(self, u: Vector) -> float:
        return dot(u, self.form.H @ u / 2 + self._q) + self.form.constant

    def h(self, u: Vector) -> Vector:
        return _affine(self.rows.rows, np.array(u, dtype=np.float64), self._g)

    def slack(self, u: Vector) -> Vector:
        """Return the room that each linear row has for certain."""
        return -self.rows.excess(u, self.h(u))

    def pcd_constants(self, largest_multiplier: float) -> tuple[float, float] | None:
        """Return M and σ₁, which linear rows do not affect; None for the closed form."""
        return (self.pcd.M, self.pcd.sigma_1) if self.pcd else None

    def cost_scale(self) -> float:
        """Return a size against which an error in the objective is small or large."""
        return min(abs(self.objective(self.u)), dot(self.u, self.form.H @ self.u) / 2)

    def lower_bound(self, u: Vector, lam: Vector) -> float:
        """Bound d(λ) from below, by way of any `u` in the box and with a margin for rounding."""
        form, m, g = self.form, self.curvature, self._g
        slope = form.H @ u + _affine(self.rows.columns, lam, self._q)
        s = np.clip(-slope / m, form.lower - u, form.upper - u)
        value = self.objective(u) + dot(lam, self.h(u)) + dot(s, slope + m * s / 2)
        slope_size = abs(form.H) @ abs(u) + abs(self._q) + abs(lam) @ self.rows.magnitudes
        size = dot(abs(u) + 2 * abs(s), slope_size) + dot(abs(lam), abs(g)) + abs(form.constant)
        return value - (2 * u.size + g.size + 10) * EPSILON * size

    def point(self, u: Vector, lam: Vector) -> Point:
        """Express a pair in the form's terms. A bound is priced if a Newton step would cross it."""
        form = self.form
        x = np.clip(u, form.lower, form.upper)
        free = x - (form.H @ x + _affine(self.rows.columns, lam, self._q)) / self._diagonal
        z = self._diagonal * (free - np.clip(free, form.lower, form.upper))
        return Point(x, self.rows.signed(lam), z)

    def error(self, u: Vector, lam: Vector) -> float:
        cost = self.objective(u)
        gap = cost - self.objective(self.u) - dot(self.lam, self.h(self.u))
        size = self.rows.magnitudes @ self._gauge.lengths(u) + abs(self._g)
        return self._gauge.error(cost, gap, lam, abs(self.project(self.h(u))), size)


def _affine(A: Csr, x: Vector, b: Vector) -> Vector:
    out = b.copy()
    add_product(A, x, out)
    return out
