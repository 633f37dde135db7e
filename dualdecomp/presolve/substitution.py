"""Substitute t = slope · x + shift for a column t that occurs in that one equality alone.

This gives `sum_squares(x - a)` its curvature back.
"""

import numpy as np
from scipy.sparse import csr_array

from dualdecomp.form import Form, Point
from dualdecomp.linalg.sparse import (
    add_product,
    column_lengths,
    diagonal_matrix,
    is_diagonal,
    pick,
    positions,
    put,
    row_lengths,
)
from dualdecomp.presolve.intervals import Limits, Multiples, intersect, share_out
from dualdecomp.presolve.selection import Selection, removable_rows, spread, without_rounding
from dualdecomp.runtime.arrays import Index, Vector, canonical, dot, unsigned, where
from dualdecomp.runtime.threads import run_tasks
from dualdecomp.runtime.vectors import copied, entrywise


def find(form: Form) -> "Substitution | None":
    is_pair = (row_lengths(form.G) == 2) & (form.row_lower == form.row_upper)
    pairs = where(is_pair & removable_rows(form))
    if not pairs.size:
        return None
    lone = column_lengths(form.G) == 1
    if form.terms is not None:
        lone &= form.terms.kind == 0
    # Of two lone columns the curved one goes, for that is the one that the host added.
    merit = lone * (1 + (row_lengths(form.H) > 0).view(np.int8))
    first = pick(form.G.indptr, pairs)
    merits = merit.take(pick(form.G.indices, first)), merit.take(pick(form.G.indices, first + 1))
    chosen = where(np.maximum(*merits) > 0)
    if not chosen.size:
        return None
    first, second_goes = pick(first, chosen), (merits[1] >= merits[0]).take(chosen)
    return Substitution(form, pick(pairs, chosen), first + second_goes, first + ~second_goes)


class Substitution(Selection):
    name = "columns substituted"

    def __init__(self, form: Form, equalities: Index, t_entry: Index, x_entry: Index) -> None:
        G, t = form.G, pick(form.G.indices, t_entry)
        self._equalities, self._pivot, self.count = equalities, pick(G.data, t_entry), t.size
        self._t = Multiples(t, pick(G.indices, x_entry), -pick(G.data, x_entry) / self._pivot)
        super().__init__(form, t, equalities)
        self._merges_linear = not pick(row_lengths(self._H), self._t.target).all()

    def reduce(self, form: Form) -> Form | None:
        limit = pick(form.row_upper, self._equalities)
        if (limit != pick(form.row_lower, self._equalities)).any():
            return None
        self._shift = limit / self._pivot
        box, (q, constant) = run_tasks(
            form.columns,
            lambda: intersect(self._t, self._shift, *self._boxes(form)),
            lambda: self._shifted_cost(form),
        )
        return self.restricted(form, q=q, constant=constant, lower=box.lower, upper=box.upper)

    def postsolve(self, form: Form, point: Point) -> Point:
        t = self._t.source
        x = entrywise(np.multiply, self._slope, pick(point.x, self._place))
        put(entrywise(np.add, pick(x, t), self._shift), t, x)
        z, kept_z = share_out(self._t, self._shift, *self._boxes(form), point.z)
        put(kept_z, self.columns, z)
        y = spread(point.y, self.rows, form.rows)
        force = entrywise(np.add, pick(_gradient(form, x), t), pick(z, t))
        put(entrywise(np.divide, force, -self._pivot), self._equalities, y)
        return Point(x, y, z)

    def _shifted_cost(self, form: Form) -> tuple[Vector, float]:
        shift = spread(self._shift, self._t.source, form.columns)
        gradient = _gradient(form, shift)
        constant = form.constant + dot(form.q + gradient, shift) / 2
        q = self._gather(terms := self._slope * gradient)
        if self._merges_linear:
            q = without_rounding(q, self._gather(np.abs(terms)), self._H)
        return q, constant

    def _boxes(self, form: Form) -> tuple[Limits, Limits]:
        kept = Limits(pick(form.lower, self.columns), pick(form.upper, self.columns))
        return Limits(form.lower, form.upper), kept

    def _gather(self, values: Vector) -> Vector:
        return np.asarray(np.bincount(self._place, values, self.columns.size), np.float64)

    def _hessian(self, form: Form) -> csr_array:
        """The map from the kept columns to all of them has one entry in each row."""
        H, size = form.H, self.columns.size
        self._place, self._slope = positions(self.columns, form.columns), np.ones(form.columns)
        self._t = t = self._t._replace(target=pick(self._place, self._t.target))
        self._place.put(t.source, t.target)
        put(t.ratio, t.source, self._slope)
        if is_diagonal(H):
            return diagonal_matrix(self._gather(self._slope**2 * H.diagonal()))
        steps = np.arange(self._place.size + 1, dtype=np.int32)
        lift = csr_array((self._slope, self._place, steps), (self._place.size, size))
        product = lift.T @ H @ lift
        return canonical((product + product.T) / 2)  # rounding may have cost the symmetry


def _gradient(form: Form, x: Vector) -> Vector:
    gradient = copied(form.q)
    add_product(unsigned(form.H), x, gradient)
    return gradient
