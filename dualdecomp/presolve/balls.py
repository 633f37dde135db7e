"""Turn a few squares under a constant limit into one ball.

A host writes x² + y² ≤ r² with a column t and a cone ‖(t - c, w)‖ ≤ t + c for each square. The ball
‖(x, y)‖ ≤ r is a third of the size, and it holds r rather than r², so it follows a change of units.
"""

from typing import NamedTuple

import numpy as np

from dualdecomp.form import Cone, Cones, Form, Point
from dualdecomp.linalg.sparse import column_lengths, row_lengths, submatrix
from dualdecomp.presolve.selection import removable_rows, shared_among, spread
from dualdecomp.runtime.arrays import Index, Vector, everything, where

_MOST_SQUARES = 4  # a longer sum may link blocks, which a ball would weld together


class _Squares(NamedTuple):
    """Each adds `weight` t to its `limit`: a row, or for a bound on t, a number past the rows."""

    cone: Index
    t: Index
    limit: Index
    weight: Vector


def find(form: Form) -> "Balls | None":
    if not form.cones.rows:
        return None
    G, lengths = form.G, row_lengths(form.G)
    cone = where((form.cones.kind == Cone.SECOND_ORDER) & (np.diff(form.cones.start) > 2))
    head = form.linear_rows + form.cones.start[cone]
    fits = (lengths[head] == 1) & (lengths[head + 1] == 1)
    cone, entry = cone[fits], G.indptr[head[fits]]
    t = G.indices[entry]
    fits = (G.indices[entry + 1] == t) & (abs(G.data[entry + 1]) == -G.data[entry])
    fits &= (form.q[t] == 0) & (row_lengths(form.H)[t] == 0)
    if form.terms is not None:
        fits &= form.terms.kind[t] == 0
    if not fits.any():
        return None
    uses = column_lengths(G)[t]
    fits &= uses == 2 + (form.upper[t] == np.inf)
    order = where(fits)[t[fits].argsort()]
    cone, t, uses = cone[order], t[order], uses[order]
    limit, weight = np.where(uses == 2, form.rows + t, -1).astype(np.int32), np.ones(t.size)

    rows = where(removable_rows(form) & (lengths <= _MOST_SQUARES))
    held = submatrix(G, rows, t[np.append(True, t[1:] != t[:-1])[: t.size]]).tocoo()
    row = rows[held.row]
    far = np.where(held.data > 0, form.row_lower[row], form.row_upper[row])
    is_whole = np.bincount(held.row, np.isinf(far), rows.size) == lengths[rows]
    taken = is_whole[held.row]
    limit[held.col[taken]], weight[held.col[taken]] = row[taken], held.data[taken]
    order = where(limit >= 0)[limit[limit >= 0].argsort(kind="stable")]
    squares = _Squares(cone[order], t[order], limit[order], weight[order])
    return Balls(form, squares) if order.size else None


class Balls:
    name = "squares joined into balls"

    def __init__(self, form: Form, squares: _Squares) -> None:
        self._squares, self.count, start = squares, squares.t.size, form.cones.start
        self._head = head = form.linear_rows + start[squares.cone]
        self._slope = -form.G.data[form.G.indptr[head]]
        self._sign = -form.G.data[form.G.indptr[head + 1]] / self._slope
        self._width = self._widths(form)
        is_first = np.diff(squares.limit, prepend=-1) > 0
        self._first, self._ball = where(is_first), is_first.cumsum() - 1

        sizes = np.diff(start)
        body = sizes[squares.cone] - 2
        self._square = everything(self.count).repeat(body)  #: of each row in a body
        self._body = (head + 2 - body.cumsum() + body).repeat(body) + everything(self._square.size)
        with np.errstate(all="ignore"):  # `reduce` refuses a width that is not positive
            factor = np.sqrt(abs(squares.weight) / (2 * self._slope * self._width))
        self._factor = factor[self._square]

        stays = np.ones(sizes.size, np.bool_)
        stays[squares.cone] = False
        is_kept = np.append(np.ones(form.linear_rows, np.bool_), stays.repeat(sizes))
        is_kept[squares.limit[squares.limit < form.rows]] = False
        kept, ball_sizes = where(is_kept), np.add.reduceat(body, self._first) + 1
        self._heads = kept.size + ball_sizes.cumsum() - ball_sizes
        self._bodies = kept.size + everything(self._body.size) + self._ball[self._square] + 1
        self.rows = np.append(kept, np.empty(ball_sizes.sum(), np.int32))
        self.rows[self._heads], self.rows[self._bodies] = head[self._first], self._body
        self._scale = np.ones(self.rows.size)
        self._scale[self._bodies] = self._factor
        self.columns = where(np.bincount(squares.t, minlength=form.columns) == 0)

        G, H = submatrix(form.G, self.rows, self.columns), submatrix(form.H, *[self.columns] * 2)
        G = G.copy()
        G.data *= self._scale.repeat(row_lengths(G))
        kind = np.append(form.cones.kind[stays], np.zeros(ball_sizes.size, np.uint8))
        start = np.append(0, np.append(sizes[stays], ball_sizes).cumsum()).astype(np.int32)
        cones = Cones(kind, start, np.append(form.cones.alpha[stays], np.zeros(ball_sizes.size)))
        self._fields = {"G": G, "H": H, "cones": cones, "shared": shared_among(form, kept)}

    def _widths(self, form: Form) -> Vector:
        """Return each 2c, or zero if the cone's constants are of another shape."""
        first, second = form.row_upper[self._head], self._sign * form.row_upper[self._head + 1]
        return np.where(first + second == 0, first - second, 0.0)

    def reduce(self, form: Form) -> Form | None:
        _, t, limit, weight = self._squares
        upper, lower = np.append(form.row_upper, form.upper), np.append(form.row_lower, form.lower)
        room = np.where(weight > 0, upper[limit], -lower[limit])
        far = np.where(weight > 0, lower[limit], -upper[limit])
        fits = (room > 0) & (room < np.inf) & (far <= 0) & (form.q[t] == 0) & (form.lower[t] <= 0)
        fits &= (limit >= form.rows) | (form.upper[t] == np.inf)
        if not (fits & (self._widths(form) == self._width) & (self._width > 0)).all():
            return None
        self._radius, kept = np.sqrt(room[self._first]), self.columns
        row_upper = form.row_upper[self.rows] * self._scale
        row_upper[self._heads] = self._radius
        vectors = {name: getattr(form, name)[kept] for name in ("q", "lower", "upper")}
        vectors |= {"row_lower": form.row_lower[self.rows], "row_upper": row_upper}
        return form.changed(terms=form.terms and form.terms.select(kept), **vectors, **self._fields)

    def postsolve(self, form: Form, point: Point) -> Point:
        _, t, limit, weight = self._squares
        x, z = (spread(part, self.columns, form.columns) for part in (point.x, point.z))
        y = spread(point.y * self._scale, self.rows, form.rows + form.columns)
        w = (form.row_upper - form.G @ x)[self._body]
        x[t] = np.bincount(self._square, w**2) / (2 * self._slope * self._width)
        price = (point.y[self._heads].clip(0) / (2 * self._radius))[self._ball]
        y[limit] = price * np.sign(weight)
        # The first two multipliers of each cone make t stationary, and put the cone's on its edge.
        plus = price * abs(weight) / self._slope
        minus = np.bincount(self._square, y[self._body] ** 2) / np.maximum(plus, 1e-300)
        y[self._head], y[self._head + 1] = (plus + minus) / 2, self._sign * (plus - minus) / 2
        return Point(x, y[: form.rows], z + y[form.rows :])
