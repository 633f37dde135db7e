"""Recover `huber` from a row that splits its argument into a squared part n and an absolute part s.

With r = N + S, the least of N² + 2p|S| is the Huber function of r, reached at N = clip(r, -p, p).
"""

import numpy as np

from dualdecomp.form import Form, Point
from dualdecomp.form.terms import Term
from dualdecomp.linalg.sparse import column_lengths, row_lengths
from dualdecomp.presolve.piecewise.removal import Removal, first_on_each_column, is_vacant
from dualdecomp.presolve.selection import removable_rows
from dualdecomp.runtime.arrays import Index, Mask, Vector, where


def find(form: Form) -> "Huber | None":
    G, curved = form.G, row_lengths(form.H)
    rows = where((row_lengths(G) == 3) & (form.row_lower == form.row_upper) & removable_rows(form))
    if form.terms is None or not rows.size:
        return None
    vacant, spare = is_vacant(form), (column_lengths(G) == 1) & _is_free(form)
    is_n = spare & vacant & (curved == 1) & (form.H.diagonal() > 0)
    is_s = spare & (curved == 0) & (form.terms.kind == Term.ABS) & (form.terms.shift == 0)
    # Sort each row's entries into x, n and s. Of two squared parts, either may stand for x.
    role = (is_n + 2 * is_s).take(G.indices.take(G.indptr.take(rows) + np.arange(3)[:, None]))
    stored = G.indptr.take(rows) + role.argsort(axis=0, kind="stable")
    x, n, s = G.indices.take(stored)
    fits = where(vacant.take(x) & is_n.take(n) & is_s.take(s))
    fits = fits.take(first_on_each_column(x.take(fits), form.columns))
    return Huber(form, rows.take(fits), stored.take(fits, axis=1)) if fits.size else None


def _is_free(form: Form) -> Mask:
    free: Mask = np.isinf(form.lower) & np.isinf(form.upper) & (form.q == 0)
    return free


class Huber(Removal):
    name = "Huber terms recovered"

    def __init__(self, form: Form, rows: Index, stored: Index) -> None:
        self._splits = rows
        self._x, self._n, self._s = form.G.indices.take(stored)
        self._x_slope, self._n_slope, self._s_slope = form.G.data.take(stored)
        self._weight: Vector = form.H.diagonal().take(self._n) / (2 * self._n_slope**2)
        super().__init__(form, self._x, np.concatenate([self._n, self._s]), rows)

    def reduce(self, form: Form) -> Form | None:
        if form.terms is None:
            return None
        absolute, limit = form.terms.select(self._s), form.row_upper.take(self._splits)
        free = _is_free(form)
        fits = (limit == form.row_lower.take(self._splits)) & (absolute.shift == 0)
        if not (fits & free.take(self._n) & free.take(self._s)).all():
            return None
        self._p = absolute.weight * np.abs(absolute.scale / self._s_slope) / (2 * self._weight)
        return self.with_terms(form, (Term.HUBER, self._weight, -self._x_slope, limit, self._p))

    def postsolve(self, form: Form, point: Point) -> Point:
        (x, y, z), multiplier = self.spread_with_slopes(form, point)
        rest = form.row_upper.take(self._splits) - self._x_slope * x.take(self._x)
        squared, steepest = rest.clip(-self._p, self._p), 2 * self._weight * self._p
        x[self._n], x[self._s] = squared / self._n_slope, (rest - squared) / self._s_slope
        y[self._splits] = (multiplier / self._x_slope).clip(-steepest, steepest)
        return Point(x, y, z)
