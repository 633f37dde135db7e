"""Remove the columns whose value is plain: the box is a point, or nothing opposes a bound."""

import numpy as np

from dualdecomp.arrays import Csr, Mask, Vector, dot, unsigned, where
from dualdecomp.compiled import kernel
from dualdecomp.form import Form, Point
from dualdecomp.presolve.selection import everything, spread
from dualdecomp.sparse import add_product, add_transposed_product, pick, row_lengths, submatrix

_FAR = 1e15  # a bound beyond this stands for "none", and nobody wants it as an answer


def find(form: Form) -> "FixedColumns | None":
    fixed = ~np.isnan(_plain_values(form, _is_linear(form)))
    return FixedColumns(form, fixed) if fixed.any() else None


class FixedColumns:
    name = "columns fixed"

    def __init__(self, form: Form, fixed: Mask) -> None:
        self._fixed, self._linear = where(fixed), _is_linear(form)
        self.columns, self.rows = where(~fixed), everything(form.rows)
        self.count = self._fixed.size
        self._H = submatrix(form.H, self.columns, self.columns)
        self._G = submatrix(form.G, self.rows, self.columns)
        self._fixed_H = unsigned(submatrix(form.H, self._fixed))
        self._fixed_G = unsigned(submatrix(form.G, self.rows, self._fixed))

    def reduce(self, form: Form) -> Form | None:
        values = pick(_plain_values(form, self._linear), self._fixed)
        if np.isnan(values).any():
            return None
        pull, activity = np.zeros(form.columns), np.zeros(form.rows)
        add_transposed_product(self._fixed_H, values, pull)
        add_product(self._fixed_G, values, activity)
        slope = pick(form.q, self._fixed) + pick(pull, self._fixed) / 2
        self._values = values
        return form.changed(
            H=self._H,
            q=pick(form.q + pull, self.columns),
            constant=form.constant + dot(slope, values),
            G=self._G,
            row_lower=form.row_lower - activity,
            row_upper=form.row_upper - activity,
            lower=pick(form.lower, self.columns),
            upper=pick(form.upper, self.columns),
            terms=form.terms and form.terms.select(self.columns),
        )

    def restore(self, form: Form, point: Point) -> Point:
        x, z = (spread(part, self.columns, form.columns) for part in (point.x, point.z))
        x[self._fixed] = self._values
        gradient = pick(form.q, self._fixed)
        add_product(self._fixed_H, x, gradient)
        add_transposed_product(self._fixed_G, point.y, gradient)
        z[self._fixed] = -gradient
        return Point(x, point.y, z)


def _is_linear(form: Form) -> Mask:
    linear: Mask = row_lengths(form.H) == 0
    return linear


def _plain_values(form: Form, linear: Mask) -> Vector:
    """Return each column's value where it is plain, and NaN elsewhere."""
    values = np.empty(form.columns)
    may_rise, may_fall = linear & (form.q <= 0), linear & (form.q >= 0)
    if linear.any():
        rows = form.row_lower, form.row_upper, form.linear_rows
        _block_directions(unsigned(form.G), *rows, may_rise, may_fall)
    _choose_values(form.q, form.lower, form.upper, may_rise, may_fall, values)
    if form.terms is not None:
        values[form.terms.kind != 0] = np.nan
    return values


@kernel
def _block_directions(
    G: Csr, lower: Vector, upper: Vector, linear_rows: int, may_rise: Mask, may_fall: Mask
) -> None:
    for i in range(lower.size):
        open_above = upper[i] == np.inf and i < linear_rows
        open_below = lower[i] == -np.inf and i < linear_rows
        for p in range(G.indptr[i], G.indptr[i + 1]):
            may_rise[G.indices[p]] &= open_above if G.data[p] > 0 else open_below
            may_fall[G.indices[p]] &= open_below if G.data[p] > 0 else open_above


@kernel
def _choose_values(
    q: Vector, lower: Vector, upper: Vector, may_rise: Mask, may_fall: Mask, values: Vector
) -> None:
    for j in range(q.size):
        if lower[j] == upper[j]:
            values[j] = lower[j]
        elif may_rise[j] and may_fall[j]:
            values[j] = min(max(0.0, lower[j]), upper[j])
        elif may_fall[j] and lower[j] > -_FAR:
            values[j] = lower[j]
        elif may_rise[j] and upper[j] < _FAR:
            values[j] = upper[j]
        else:
            values[j] = np.nan
