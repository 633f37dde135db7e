"""The dual function of a decomposition: relax the dualised rows, and the blocks fall apart."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from dualdecomp.blocks.columns import Breakpoints, Columns, LocalRows
from dualdecomp.blocks.layout import Layout
from dualdecomp.blocks.separable import add_term_derivatives
from dualdecomp.blocks.solver import BlockResult, Blocks, BlockSolver
from dualdecomp.form import Form, Point
from dualdecomp.form.terms import Terms
from dualdecomp.linalg import by_column
from dualdecomp.linalg.by_column import add_transposed, multiply_columns, sum_magnitudes
from dualdecomp.linalg.sparse import add_product, add_rows_product, pick, put
from dualdecomp.methods.dual.dual import DualValue
from dualdecomp.runtime.arrays import Csr, Vector
from dualdecomp.runtime.threads import run_ranges, run_slices, run_tasks
from dualdecomp.runtime.vectors import entrywise

_APART = 64  # numbers between two threads' sums, which must not share or prefetch a cache line


class BlockDual:
    """A `Dual`. Its vectors are in the layout's order."""

    def __init__(self, form: Form, layout: Layout, start: Point) -> None:
        self.form, self.layout, self.ranks = form, layout, form.ranks
        order, dualised, local = layout.columns, layout.dualised, layout.local
        self.q, self.constant, self.work = pick(form.q, order), form.constant, 0.0
        self.terms = form.terms and form.terms.select(order)
        self.has_terms = form.ranks.any(self.terms is not None)
        self.is_quadratic = not (form.ranks.any(layout.is_coupled) or self.has_terms)
        q, lower, upper, x = (pick(v, order) for v in (form.q, form.lower, form.upper, start.x))
        run_slices(_clip, x, lower, upper)
        self.columns = Columns(layout.diagonal, np.empty(x.size), q, lower, upper, x)
        self._rows = LocalRows(*(pick(v, local) for v in (form.row_lower, form.row_upper, start.y)))
        #: Where the rows that the ranks share are among the dualised ones.
        self._shared = np.searchsorted(dualised, form.shared)
        self.counted = np.ones(dualised.size)
        self.counted[self._shared] = form.ranks.owns_shared
        self.lower = self._summed(pick(form.row_lower, dualised))
        self.upper = self._summed(pick(form.row_upper, dualised))
        self._sums = np.empty((len(layout.pieces), dualised.size + _APART))[:, : dualised.size]
        self._solvers: list[BlockSolver] = []

    def set_hessian(self, diagonal: Vector) -> None:
        """Give H this diagonal, before `evaluate`. Every call must pass the same array."""
        if not self._solvers:
            self.columns = self.columns._replace(hessian=diagonal)
            has_breakpoints = self.terms and self.layout.local.size
            terms = (
                self.terms,
                Breakpoints.of(self.terms) if self.terms and has_breakpoints else None,
            )
            scratch = np.zeros(diagonal.size), np.zeros(self.layout.local.size)
            blocks = Blocks(self.layout, self.columns, self._rows, *terms, *scratch)
            self._solvers = [piece.batch.solver(blocks, piece) for piece in self.layout.pieces]
        run_slices(_invert, diagonal, self.columns.inverse)
        self._is_stale = [True] * len(self._solvers)

    def evaluate(self, y: Vector, accuracy: float) -> DualValue:
        self.work += self.layout.work
        if self.layout.by_rows:
            activity, value = self.layout.by_rows.evaluate(y, self.q, self.columns)
            return DualValue(self._summed(activity), value, 0.0)
        results = self._on_pieces(partial(self._solve, y, accuracy)) or [BlockResult(0.0)]
        values, residuals, works = zip(*results, strict=True)
        self.work += sum(works)
        return DualValue(self._summed(self._sums.sum(axis=0)), sum(values), sum(residuals))

    def _solve(self, y: Vector, accuracy: float, k: int) -> BlockResult:
        C, columns, solver = self.layout.C, self.columns, self._solvers[k]
        if self._is_stale[k]:
            solver.refresh()
            self._is_stale[k] = False
        run_ranges(add_transposed, self.layout.pieces[k].strips, C, y, self.q, columns.gradient)
        result = solver.solve(accuracy)
        self._add_up(multiply_columns, (C, columns.x), k)
        return result

    def _on_pieces(self, work: Callable[[int], Any]) -> list[Any]:
        return run_tasks(self.layout.work / 2, *[partial(work, k) for k in range(len(self._sums))])

    def _add_up(self, kernel: Callable[..., None], given: tuple[Any, ...], k: int) -> None:
        """Set a piece's sums to those that `kernel` writes for its strips."""

        def of_strip(start: int, stop: int) -> Vector:
            kernel(start, stop, *given, out := np.empty(self.lower.size))
            return out

        if len(strips := self.layout.pieces[k].strips) == 1:
            kernel(*strips[0], *given, self._sums[k])
        else:
            np.sum(run_ranges(of_strip, strips), axis=0, out=self._sums[k])

    def _magnitudes(self, weight: Vector, term: int, floor: float = 0.0) -> Vector:
        self._on_pieces(partial(self._add_up, sum_magnitudes, (self.layout.C, weight, term, floor)))
        return self._summed(self._sums.sum(axis=0))

    def term_sizes(self) -> Vector:
        x = self.columns.x
        # A row whose terms all vanish is measured against what columns usually hold.
        usual = 0.03 * sum(run_slices(lambda part: np.abs(part).sum(), x)) / max(x.size, 1)
        return entrywise(np.sqrt, self._magnitudes(x, by_column.SQUARED_TERM, usual + 1e-100))

    def preconditioner(self, is_bound: bool) -> Vector:
        """Away from all bounds the Hessian is C H⁻¹ Cᵀ. Its absolute row sums bound it."""
        layout, inverse = self.layout, self.columns.inverse
        is_kept = is_bound and self.terms is None and self.columns.hessian is layout.diagonal
        if is_kept and layout.preconditioner is not None and self.ranks.size == 1:
            return layout.preconditioner
        if self.terms is not None:
            hessian = self.columns.hessian.copy()
            add_term_derivatives(self.terms, self.columns.x, self.columns.gradient.copy(), hessian)
            inverse = 1 / np.maximum(hessian, 1e-100)
        diagonal = self._magnitudes(inverse, by_column.SQUARED_ENTRY)
        diagonal[diagonal == 0] = 1.0  # an empty row
        if not is_bound:
            return diagonal
        unit, sizes = entrywise(np.sqrt, diagonal), entrywise(np.abs, layout.C.data)
        through = np.zeros(inverse.size)
        add_product(Csr(*layout.C[:2], sizes), entrywise(np.reciprocal, unit), through)
        row_sums = self._magnitudes(entrywise(np.multiply, inverse, through), by_column.PLAIN_TERM)
        bound = np.maximum(entrywise(np.multiply, row_sums, unit), diagonal)
        layout.preconditioner = bound if is_kept else None
        return bound

    def project(self, y: Vector) -> Vector:
        """The multipliers of shared rows become those of their owners."""
        y = self._summed(y * self.counted) if self._shared.size else y
        return np.where(np.isinf(np.where(y > 0, self.upper, self.lower)), 0.0, y)

    def _summed(self, rows: Vector) -> Vector:
        """Add the other ranks' parts to the shared entries of a vector over the dualised rows."""
        if self._shared.size:
            rows[self._shared] = self.ranks.sum_shared(rows[self._shared])
        return rows

    def point(self, y: Vector) -> Point:
        form, layout, columns = self.form, self.layout, self.columns
        point = Point(np.empty(form.columns), np.empty(form.rows), np.empty(form.columns))
        put(y, layout.dualised, point.y)
        put(self._rows.y, layout.local, point.y)

        def place(first: int, stop: int) -> None:
            own = slice(first, stop)
            x, order = columns.x[own], layout.columns[own]
            gradient = columns.gradient[own] + columns.hessian[own] * x
            add_rows_product(0, x.size, _from_row(layout.A, first), self._rows.y, gradient)
            if layout.is_coupled:
                H = _from_row(layout.off_diagonal, first)
                add_rows_product(0, x.size, H, columns.x, gradient)
            if self.terms is not None:
                terms = Terms._make(field[own] for field in self.terms)
                add_term_derivatives(terms, x, gradient, np.zeros(x.size))
            held = np.where(gradient > 0, columns.lower[own], columns.upper[own]) == x
            put(x, order, point.x)
            put(np.negative(gradient * held, out=gradient), order, point.z)

        run_ranges(place, form.columns, size=2 * form.columns)
        return point


def _clip(x: Vector, lower: Vector, upper: Vector) -> None:
    np.minimum(np.maximum(x, lower, out=x), upper, out=x)


def _invert(values: Vector, out: Vector) -> None:
    with np.errstate(divide="ignore"):
        np.divide(1.0, values, out=out)


def _from_row(matrix: Csr, first: int) -> Csr:
    return Csr(matrix.indptr[first:], matrix.indices, matrix.data)
