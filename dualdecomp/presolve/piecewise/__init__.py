"""Recover breakpoints of one variable, which the gradient method minimises in closed form.

A column t that is the larger of two lines in x becomes their mean plus an `ABS` term. The lines
are two rows, or one row and a bound of t. A second step turns what is left of `huber` into a term.
"""

from typing import NamedTuple

import numpy as np

from dualdecomp.form import Form, Point
from dualdecomp.form.terms import Term
from dualdecomp.linalg.sparse import column_lengths, row_lengths
from dualdecomp.presolve.piecewise import huber
from dualdecomp.presolve.piecewise.removal import Removal, first_on_each_column, is_vacant
from dualdecomp.presolve.reduction import Reduction
from dualdecomp.presolve.selection import removable_rows
from dualdecomp.runtime.arrays import Index, Mask, Vector, dot, where

_ROUNDING = 1e-12  # of a bound on t that the box of x implies


def find(form: Form) -> Reduction | None:
    if (pieces := _find_pieces(form)) is None:
        return None
    if not (chosen := where(_lines(form, pieces).valid)).size:
        return None
    chosen = chosen.take(first_on_each_column(pieces.x.take(chosen), form.columns))
    reduction = PiecewiseTerms(
        form, pieces if chosen.size == pieces.t.size else pieces.select(chosen)
    )
    if np.isfinite(form.lower.take(pieces.x)).all():  # huber's absolute part has no bound
        return reduction
    second = (reduced := reduction.reduce(form)) and huber.find(reduced)
    return _Both(reduction, second) if second else reduction


class _Epigraphs(NamedTuple):
    """T = sign · t is pushed down, onto T ≥ slope · x + intercept for each of two pieces."""

    t: Index
    x: Index
    sign: Vector
    row: Index  #: shaped (2, count), like the rest; the second is -1 for a bound
    pivot: Vector  #: the coefficient of T in the row
    slope: Vector

    def select(self, chosen: Index) -> "_Epigraphs":
        return _Epigraphs._make(field.take(chosen, axis=-1) for field in self)


def _find_pieces(form: Form) -> _Epigraphs | None:
    G, vacant = form.G, is_vacant(form)
    plain = vacant & (row_lengths(form.H) == 0) & (form.q != 0)
    if not plain.any():
        return None
    rows = where((row_lengths(G) == 2) & removable_rows(form))
    below, above = np.isinf(form.row_lower.take(rows)), np.isinf(form.row_upper.take(rows))
    rows, direction = rows[below != above], np.where(below, 1.0, -1.0)[below != above]
    first = G.indptr.take(rows)
    own, other = np.concatenate([first, first + 1]), np.concatenate([first + 1, first])
    t = G.indices.take(own)
    opposed = G.data.take(own) * np.tile(direction, 2) * form.q.take(t) < 0
    if not (chosen := where(opposed & plain.take(t))).size:
        return None
    own, other, t, rows = (values.take(chosen) for values in (own, other, t, np.tile(rows, 2)))

    uses = np.bincount(t, minlength=form.columns)
    is_t = (uses == column_lengths(G)) & (uses > 0) & (uses <= 2)
    ends, steps = np.zeros((2, form.columns), np.int32), np.arange(t.size, dtype=np.int32)
    ends[0][t] = steps
    ends[1] = ends[0]
    is_second = ends[0].take(t) != steps
    ends[1][t[is_second]] = steps[is_second]
    t = where(is_t)
    pair = ends.take(t, axis=1)
    x, x_again = G.indices.take(other.take(pair))
    # Where each of two columns could be the other's t, the one with more rows is.
    rank = np.where(is_t, uses * form.columns + np.arange(form.columns), -1)
    fits = (x == x_again) & vacant.take(x) & (rank.take(x) < rank.take(t))
    t, x, pair = t[fits], x[fits], pair[:, fits]

    sign, is_bound = np.sign(form.q.take(t)), pair[0] == pair[1]
    pivot, row = sign * G.data.take(own.take(pair)), rows.take(pair)
    slope = -G.data.take(other.take(pair)) / pivot
    row[1, is_bound], slope[1, is_bound] = -1, 0.0
    return _Epigraphs(t, x, sign, row, pivot, slope)


class _Lines(NamedTuple):
    intercept: Vector
    lower: Vector  #: of x, narrowed so that T stays below its own upper bound
    upper: Vector
    valid: Mask


def _lines(form: Form, pieces: _Epigraphs) -> _Lines:
    t, x, sign, row, pivot, slope = pieces
    ends = sign * form.lower.take(t), sign * form.upper.take(t)
    floor, ceiling = np.minimum(*ends), np.maximum(*ends)
    above, below, is_above = form.row_upper.take(row), form.row_lower.take(row), pivot < 0
    limit, spare = np.where(is_above, above, below), np.where(is_above, below, above)
    intercept = np.where(row < 0, floor, limit / pivot)
    valid = (np.isfinite(intercept) & (np.isinf(spare) | (row < 0))).all(axis=0)
    valid &= (sign * form.q.take(t) > 0) & (slope[0] != slope[1])
    lower, upper = form.lower.take(x), form.upper.take(x)
    with np.errstate(all="ignore"):
        if np.isfinite(ceiling).any():
            edge = (ceiling - intercept) / slope
            noise = _ROUNDING * (np.abs(ceiling) + np.abs(intercept)) / np.abs(slope)
            lower = np.where((slope < 0) & (edge - noise > lower), edge, lower).max(axis=0)
            upper = np.where((slope > 0) & (edge + noise < upper), edge, upper).min(axis=0)
            valid &= lower <= upper
        if (has_floor := np.isfinite(floor) & (row[1] >= 0)).any():  # it must not be a third piece
            corner = (intercept[1] - intercept[0]) / (slope[0] - slope[1])
            places = np.array([lower, corner.clip(lower, upper), upper])[:, None]
            least = (slope * places + intercept).max(axis=1).min(axis=0)
            noise = _ROUNDING * (np.abs(floor) + np.abs(intercept).sum(axis=0))
            valid &= ~has_floor | (least >= floor - noise)
    return _Lines(intercept, lower, upper, valid)


class PiecewiseTerms(Removal):
    name = "piecewise terms recovered"

    def __init__(self, form: Form, pieces: _Epigraphs) -> None:
        super().__init__(form, pieces.x, pieces.t, pieces.row[pieces.row >= 0])
        self._pieces = pieces

    def reduce(self, form: Form) -> Form | None:
        lines = self._lines = _lines(form, self._pieces)
        if not lines.valid.all():
            return None
        (a, b), (c, d) = self._pieces.slope, lines.intercept
        half = np.abs(form.q.take(self._pieces.t)) / 2
        reduced = self.with_terms(form, (Term.ABS, half, a - b, c - d, 1.0))
        reduced.q[self.places] += half * (a + b)
        reduced.lower[self.places], reduced.upper[self.places] = lines.lower, lines.upper
        return reduced.changed(constant=form.constant + dot(half, c + d))

    def postsolve(self, form: Form, point: Point) -> Point:
        (t, column, sign, row, pivot, slope), lines = self._pieces, self._lines
        (x, y, z), multiplier = self.spread_with_slopes(form, point)
        x[t] = sign * (slope * x.take(column) + lines.intercept).max(axis=0)
        weight = np.abs(form.q.take(t))
        first = ((multiplier - weight * slope[1]) / (slope[0] - slope[1])).clip(0, weight)
        share = np.array([first, weight - first])

        # A bound of x that came from t's passes its multiplier to the piece that set it.
        pull = z.take(column)
        bound = np.where(pull > 0, lines.upper, lines.lower)
        given = np.where(pull > 0, form.upper.take(column), form.lower.take(column))
        if (moved := where((bound != given) & (pull != 0))).size:
            height = slope[:, moved] * bound[moved] + lines.intercept[:, moved]
            piece = np.where(slope[:, moved] * pull[moved] > 0, height, -np.inf).argmax(axis=0)
            extra = pull[moved] / slope[piece, moved]
            share[piece, moved] += extra
            z[column[moved]], z[t[moved]] = 0.0, sign[moved] * extra
        y[row[row >= 0]] = (-share / pivot)[row >= 0]
        z[t] -= sign * share[1] * (row[1] < 0)
        return Point(x, y, z)


class _Both:
    """Two reductions as one."""

    def __init__(self, first: Reduction, second: Reduction) -> None:
        self._first, self._second, self.name, self.count = first, second, first.name, first.count
        self.columns, self.rows = first.columns.take(second.columns), first.rows.take(second.rows)

    def reduce(self, form: Form) -> Form | None:
        if (middle := self._first.reduce(form)) is None:
            return None
        self._middle = middle
        return self._second.reduce(middle)

    def postsolve(self, form: Form, point: Point) -> Point:
        return self._first.postsolve(form, self._second.postsolve(self._middle, point))
