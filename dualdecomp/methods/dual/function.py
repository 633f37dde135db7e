"""The dual function: put a price on each coupling row, and the blocks fall apart."""

from typing import NamedTuple

import numpy as np

from dualdecomp.blocks.banded import Scratch, solve_chains
from dualdecomp.blocks.columns import Columns, Kinks, LocalRows
from dualdecomp.blocks.coordinates import FreePart, descend
from dualdecomp.blocks.knapsack import solve_budgets
from dualdecomp.blocks.layout import Kind, Layout, Piece
from dualdecomp.blocks.separable import add_term_derivatives, solve_parabolas, solve_terms
from dualdecomp.blocks.small_dense import Room, find_responses, room_for_responses, solve_dense
from dualdecomp.blocks.strips import on_strips, sum_strips
from dualdecomp.form import Form, Point
from dualdecomp.form.terms import Terms
from dualdecomp.linalg import by_column
from dualdecomp.linalg.by_column import charge, tally, tally_magnitudes
from dualdecomp.linalg.sparse import (
    add_product,
    add_rows_product,
    add_transposed_product,
    pick,
    put,
)
from dualdecomp.runtime.arrays import Csr, Vector
from dualdecomp.runtime.pool import run_chunks
from dualdecomp.runtime.threads import run_parts, run_slices
from dualdecomp.runtime.vectors import entrywise

_WORTH_THREADS = 250_000  # waking a thread takes about a fifth of this
_APART = 64  # numbers between two threads' sums, which must not share or prefetch a cache line


class Evaluation(NamedTuple):
    activity: Vector  #: Cx, on the priced rows
    value: float  #: the least of cost + pricesᵀCx; the dual's value once the limits are paid for
    local_miss: float  #: the worst relative violation of a row that its block should have met


class Dual:
    """Minimises the Lagrangian over the blocks. Its vectors are in the layout's order."""

    def __init__(self, form: Form, layout: Layout, start: Point, threads: int) -> None:
        self.form, self.layout = form, layout
        self._threads = threads if layout.work > _WORTH_THREADS else 1
        order, priced, local = layout.columns, layout.priced, layout.local
        self.q, self.constant = pick(form.q, order), form.constant
        self.terms = form.terms and form.terms.select(order)
        self._kinks = Kinks.of(self.terms) if self.terms and layout.local.size else None
        slope, lower, upper, x = (pick(v, order) for v in (form.q, form.lower, form.upper, start.x))
        run_slices(_clip, x, lower, upper)
        self.columns = Columns(layout.diagonal, np.empty(x.size), slope, lower, upper, x)
        self._rows = LocalRows(*(pick(v, local) for v in (form.row_lower, form.row_upper, start.y)))
        self.is_plain = layout.is_plain and form.ranks.size == 1
        #: Where the rows that the ranks share are among the priced ones.
        self.shared = np.searchsorted(priced, form.shared)
        self.lower = self.summed(pick(form.row_lower, priced))
        self.upper = self.summed(pick(form.row_upper, priced))
        #: How far coordinate descent goes, as a share of the distance that the prices moved it.
        self.accuracy = 0.1
        self.work = 0.0  #: spent so far, in about nanoseconds
        self._activities = np.empty((len(layout.pieces), priced.size + _APART))[:, : priced.size]
        self._outcomes = np.zeros((len(layout.pieces), 3))
        self._pull = np.zeros(x.size if layout.off_diagonal else 0)
        if layout.off_diagonal:
            add_product(layout.off_diagonal, x, self._pull)
            self._bound_y = pick(start.z, order)
            self._rooms: dict[int, FreePart | None] = {}  # by each piece's start

    def set_curvature(self, curvature: Vector) -> None:
        """Give the columns their own curvature. It must be called before `evaluate`."""
        self.columns = self.columns._replace(curvature=curvature)
        run_slices(_invert, curvature, self.columns.softness)
        self._chain_diagonal = np.zeros(self.layout.local.size)
        if self.layout.chain_shape:
            squares = self.layout.A._replace(data=entrywise(np.square, self.layout.A.data))
            add_transposed_product(squares, self.columns.softness, self._chain_diagonal)
        self._responses: dict[int, Vector] = {}  # by each dense piece's start

    def evaluate(self, prices: Vector) -> Evaluation:
        if self.layout.mesh:
            activity, value = self.layout.mesh.evaluate(prices, self.q, self.columns)
            self.work += self.layout.work
            return Evaluation(self.summed(activity), value, 0.0)
        run_chunks(self._solve_pieces, len(self.layout.pieces), self._threads, prices)
        value, miss, work = self._outcomes.sum(axis=0)
        self.work += self.layout.work + work
        return Evaluation(self.summed(self._activities.sum(axis=0)), value, miss)

    def _magnitudes(self, weight: Vector, term: int, floor: float = 0.0) -> Vector:
        """Return the priced rows' sums in `tally_magnitudes`."""
        terms = self.layout.C, weight, term, floor

        def add_up(first: int, stop: int) -> None:
            for k, piece in enumerate(self.layout.pieces[first:stop], first):
                sum_strips(tally_magnitudes, piece.strips, self._activities[k], *terms)

        run_chunks(add_up, len(self.layout.pieces), self._threads)
        return self.summed(self._activities.sum(axis=0))

    def term_sizes(self) -> Vector:
        """Return each priced row's root of its squared terms, at the last minimiser."""
        x = self.columns.x
        # A row whose terms all vanish is measured against what columns usually hold.
        usual = 0.03 * sum(run_slices(lambda part: np.abs(part).sum(), x)) / max(x.size, 1)
        return entrywise(np.sqrt, self._magnitudes(x, by_column.SQUARED_TERM, usual + 1e-100))

    def has_spent(self, work: float) -> bool:
        return self.form.ranks.max(self.work) >= work

    def curvatures(self, softness: Vector) -> Vector:
        """Return the diagonal of C diag(softness) Cᵀ, the dual's Hessian away from all bounds."""
        diagonal = self._magnitudes(softness, by_column.SQUARED_ENTRY)
        diagonal[diagonal == 0] = 1.0  # an empty row
        return diagonal

    def safe_metric(self) -> Vector:
        """Return a diagonal above that Hessian: its absolute row sums, in the rows' own units."""
        layout = self.layout
        is_constant = self.terms is None and self.columns.curvature is layout.diagonal
        if is_constant and layout.metric is not None and self.form.ranks.size == 1:
            return layout.metric
        softness = self.local_softness()
        diagonal, through = self.curvatures(softness), np.zeros(softness.size)
        unit, sizes = entrywise(np.sqrt, diagonal), entrywise(np.abs, layout.C.data)
        add_product(Csr(*layout.C[:2], sizes), entrywise(np.reciprocal, unit), through)
        row_sums = self._magnitudes(entrywise(np.multiply, softness, through), by_column.PLAIN_TERM)
        metric = np.maximum(entrywise(np.multiply, row_sums, unit), diagonal)
        layout.metric = metric if is_constant else None
        return metric

    def local_softness(self) -> Vector:
        """Return how far each column gives way to a unit of price, near the last minimiser."""
        if self.terms is None:
            return self.columns.softness
        curvature = self.columns.curvature.copy()
        add_term_derivatives(self.terms, self.columns.x, self.columns.slope.copy(), curvature)
        return 1 / np.maximum(curvature, 1e-100)

    def summed(self, rows: Vector) -> Vector:
        """Add the other ranks' parts to the shared entries of a vector over the priced rows."""
        if self.shared.size:
            rows[self.shared] = self.form.ranks.sum_shared(rows[self.shared])
        return rows

    def common(self, rows: Vector) -> Vector:
        """Replace the shared entries by those of their owners."""
        if self.shared.size:
            rows[self.shared] = np.where(self.form.ranks.owns_shared, rows[self.shared], 0.0)
        return self.summed(rows)

    def point(self, prices: Vector) -> Point:
        """Return the last minimiser, found at these prices, in the form's own order."""
        form, layout, columns = self.form, self.layout, self.columns
        point = Point(np.empty(form.columns), np.empty(form.rows), np.empty(form.columns))
        put(prices, layout.priced, point.y)
        put(self._rows.y, layout.local, point.y)

        def place(first: int, stop: int) -> None:
            own = slice(first, stop)
            x, order = columns.x[own], layout.columns[own]
            gradient = columns.slope[own] + columns.curvature[own] * x
            add_rows_product(0, x.size, _from_row(layout.A, first), self._rows.y, gradient)
            if layout.off_diagonal:
                H = _from_row(layout.off_diagonal, first)
                add_rows_product(0, x.size, H, columns.x, gradient)
            if self.terms is not None:
                terms = Terms._make(field[own] for field in self.terms)
                add_term_derivatives(terms, x, gradient, np.zeros(x.size))
            held = np.where(gradient > 0, columns.lower[own], columns.upper[own]) == x
            put(x, order, point.x)
            put(np.negative(gradient * held, out=gradient), order, point.z)

        run_parts(place, form.columns, size=2 * form.columns)
        return point

    def _solve_pieces(self, first: int, stop: int, prices: Vector) -> None:
        C, columns = self.layout.C, self.columns
        for k in range(first, stop):
            piece = self.layout.pieces[k]
            on_strips(charge, piece.strips, C, prices, self.q, columns.slope)
            self._outcomes[k] = self._solve(piece)
            sum_strips(tally, piece.strips, self._activities[k], C, columns.x)

    def _solve(self, piece: Piece) -> tuple[float, float, float]:
        """Return the piece's minimum, its local rows' miss, and work beyond the usual."""
        layout, columns = self.layout, self.columns
        own = columns, self._kinks, self._rows
        match piece.kind:
            case Kind.PARABOLA:
                return solve_parabolas(piece.start, piece.stop, columns), 0.0, 0.0
            case Kind.TERM:
                assert self.terms is not None
                return solve_terms(piece.start, piece.stop, columns, self.terms), 0.0, 0.0
            case Kind.BUDGET:
                return solve_budgets(piece.chunk, *own, layout.coefficient)
            case Kind.CHAIN:
                assert layout.chain_shape is not None
                scratch = Scratch.for_blocks(*layout.chain_shape)
                A, diagonal = layout.own_rows, self._chain_diagonal
                return solve_chains(piece.chunk, *own, A, diagonal, scratch)
            case Kind.DENSE:
                state = self._rows, self._bound_y, self._responses_of(piece), Room.new()
                return solve_dense(piece.chunk, columns, *state)
            case Kind.COORDINATES:
                assert layout.off_diagonal is not None
                if piece.start not in self._rooms:
                    self._rooms[piece.start] = FreePart.for_blocks(piece.chunk, layout.off_diagonal)
                cost = layout.off_diagonal, self._pull, self._rooms[piece.start]
                return descend(piece.chunk, columns, *cost, self.accuracy)

    def _responses_of(self, piece: Piece) -> Vector:
        if piece.start not in self._responses:
            layout, responses = self.layout, room_for_responses(piece.chunk)
            assert layout.off_diagonal is not None
            matrices = self.columns.curvature, layout.off_diagonal, layout.own_rows
            find_responses(piece.chunk, *matrices, responses)
            self._responses[piece.start] = responses
        return self._responses[piece.start]


def _clip(x: Vector, lower: Vector, upper: Vector) -> None:
    np.minimum(np.maximum(x, lower, out=x), upper, out=x)


def _invert(values: Vector, out: Vector) -> None:
    with np.errstate(divide="ignore"):
        np.divide(1.0, values, out=out)


def _from_row(matrix: Csr, first: int) -> Csr:
    return Csr(matrix.indptr[first:], matrix.indices, matrix.data)
