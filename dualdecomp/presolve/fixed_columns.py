"""Remove the columns whose value is plain: the box is a point, or nothing opposes a bound."""

import numpy as np

from dualdecomp.form import Form, Point
from dualdecomp.linalg.sparse import (
    add_product,
    add_transposed_product,
    pick,
    put,
    row_lengths,
    submatrix,
)
from dualdecomp.runtime.arrays import (
    HUGE,
    Csr,
    Index,
    Mask,
    Vector,
    dot,
    everything,
    unsigned,
    where,
)
from dualdecomp.runtime.compiled import kernel
from dualdecomp.runtime.threads import run_ranges, run_slices, run_tasks
from dualdecomp.runtime.vectors import copied, entrywise


def find(form: Form) -> "FixedColumns | None":
    linear = row_lengths(form.H) == 0
    (rises, falls), fixed = run_tasks(
        form.columns, lambda: _free_directions(form, linear), lambda: form.lower == form.upper
    )
    fixed |= rises | falls
    if form.terms is not None:
        fixed &= form.terms.kind == 0
    return FixedColumns(form, fixed, linear) if fixed.any() else None


class FixedColumns:
    name = "columns fixed"

    def __init__(self, form: Form, fixed: Mask, linear: Mask) -> None:
        self.columns, self._fixed = run_tasks(
            form.columns, lambda: where(~fixed), lambda: where(fixed)
        )
        self.rows, self._linear = everything(form.rows), linear
        self.count = self._fixed.size
        self._H, self._G, self._fixed_G, self._fixed_H = run_tasks(
            form.size,
            lambda: submatrix(form.H, self.columns, self.columns),
            lambda: submatrix(form.G, self.rows, self.columns),
            lambda: unsigned(submatrix(form.G, self.rows, self._fixed)),
            lambda: unsigned(submatrix(form.H, self._fixed)),
        )

    def reduce(self, form: Form) -> Form | None:
        values = pick(form.lower, self._fixed)
        if not all(run_slices(np.array_equal, values, pick(form.upper, self._fixed))):
            directions = _free_directions(form, self._linear)
            if not _choose_values(self._fixed, form.lower, form.upper, *directions, values):
                return None
        self._values, gradient = values, form.q
        if self._fixed_H.data.size and values.any():
            add_transposed_product(self._fixed_H, values, gradient := copied(form.q))
        add_product(self._fixed_G, values, activity := np.zeros(form.rows))

        def cost(columns: Index, x: Vector) -> float:
            return dot(form.q.take(columns) + gradient.take(columns), x) / 2

        return form.changed(
            H=self._H,
            q=pick(gradient, self.columns),
            constant=form.constant + sum(run_slices(cost, self._fixed, values)),
            G=self._G,
            row_lower=entrywise(np.subtract, form.row_lower, activity),
            row_upper=entrywise(np.subtract, form.row_upper, activity),
            lower=pick(form.lower, self.columns),
            upper=pick(form.upper, self.columns),
            terms=form.terms and form.terms.select(self.columns),
        )

    def postsolve(self, form: Form, point: Point) -> Point:
        x, z, gradient = np.empty(form.columns), np.empty(form.columns), pick(form.q, self._fixed)
        run_tasks(
            form.columns,
            lambda: add_transposed_product(self._fixed_G, point.y, gradient),
            lambda: put(point.x, self.columns, x),
            lambda: put(self._values, self._fixed, x),
            lambda: put(point.z, self.columns, z),
        )
        add_product(self._fixed_H, x, gradient)
        put(entrywise(np.negative, gradient), self._fixed, z)
        return Point(x, point.y, z)


def _free_directions(form: Form, linear: Mask) -> tuple[Mask, Mask]:
    """Mark the columns that may rise, and those that may fall, at no cost and in every row."""
    if not linear.any():
        return linear, linear
    rises, falls = linear.copy(), linear.copy()
    run_ranges(_block_by_cost, linear.size, form.q, form.lower, form.upper, rises, falls)
    rows, left = (form.row_lower, form.row_upper, form.linear_rows), np.count_nonzero(rises | falls)
    if not _block_directions(unsigned(form.G), *rows, int(left), rises, falls):
        return rises, falls
    return rises & (falls | (form.upper < HUGE)), falls & (rises | (form.lower > -HUGE))


@kernel
def _block_by_cost(
    first: int, stop: int, q: Vector, lower: Vector, upper: Vector, rises: Mask, falls: Mask
) -> None:
    for j in range(np.uint64(first), np.uint64(stop)):
        rises[j] &= (q[j] == 0) | ((q[j] < 0) & (upper[j] < HUGE))
        falls[j] &= (q[j] == 0) | ((q[j] > 0) & (lower[j] > -HUGE))


@kernel
def _block_directions(
    G: Csr, lower: Vector, upper: Vector, linear_rows: int, left: int, rises: Mask, falls: Mask
) -> int:
    """Unmark what a row opposes. Count down the columns that are `left`, as mostly none is."""
    for i in range(lower.size):
        if not left:
            break
        open_above = upper[i] == np.inf and i < linear_rows
        open_below = lower[i] == -np.inf and i < linear_rows
        for p in range(G.indptr[i], G.indptr[i + 1]):
            j = G.indices[p]
            if rises[j] | falls[j]:
                rises[j] &= open_above if G.data[p] > 0 else open_below
                falls[j] &= open_below if G.data[p] > 0 else open_above
                left -= not (rises[j] | falls[j])
    return left


@kernel
def _choose_values(
    columns: Index, lower: Vector, upper: Vector, rises: Mask, falls: Mask, values: Vector
) -> bool:
    """Fill in the columns' values, and tell whether all of them are plain."""
    for k in range(columns.size):
        j = columns[k]
        if not (rises[j] or falls[j] or lower[j] == upper[j]):
            return False
        wanted = 0.0 if rises[j] == falls[j] else np.inf if rises[j] else -np.inf
        values[k] = min(max(wanted, lower[j]), upper[j])
    return True
