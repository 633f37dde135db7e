"""Turn one-entry rows into bounds, and drop the rows that have no entry."""

import numpy as np

from dualdecomp.arrays import Mask, where
from dualdecomp.form import Form, Point
from dualdecomp.presolve.intervals import Limits, Multiples, intersect, share_out
from dualdecomp.presolve.selection import everything, removable_rows, shared_among, spread
from dualdecomp.sparse import pick, row_lengths, submatrix


def find(form: Form) -> "ShortRows | None":
    short = (row_lengths(form.G) <= 1) & removable_rows(form)
    return ShortRows(form, short) if short.any() else None


class ShortRows:
    name = "rows turned into bounds"

    def __init__(self, form: Form, short: Mask) -> None:
        single = where(short & (row_lengths(form.G) == 1))
        entry = pick(form.G.indptr, single)
        self._bounds = Multiples(single, pick(form.G.indices, entry), pick(form.G.data, entry))
        self._offset = np.zeros(single.size)
        self.columns, self.rows = everything(form.columns), where(~short)
        self.count = form.rows - self.rows.size
        self._G = submatrix(form.G, self.rows)
        self._shared = shared_among(form, self.rows)

    def reduce(self, form: Form) -> Form:
        box = intersect(self._bounds, self._offset, *_limits(form))
        return form.changed(
            G=self._G,
            row_lower=pick(form.row_lower, self.rows),
            row_upper=pick(form.row_upper, self.rows),
            lower=box.lower,
            upper=box.upper,
            shared=self._shared,
        )

    def restore(self, form: Form, point: Point) -> Point:
        y, z = spread(point.y, self.rows, form.rows), point.z.copy()
        y[self._bounds.source] = share_out(self._bounds, self._offset, *_limits(form), z)
        return Point(point.x, y, z)


def _limits(form: Form) -> tuple[Limits, Limits]:
    return Limits(form.row_lower, form.row_upper), Limits(form.lower, form.upper)
