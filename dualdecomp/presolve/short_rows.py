"""Turn one-entry rows into bounds, and drop the rows that have no entry."""

from dualdecomp.arrays import Index, Mask, where
from dualdecomp.form import Form, Point
from dualdecomp.presolve.intervals import NO_OFFSET, Limits, Multiples, intersect, share_out
from dualdecomp.presolve.selection import everything, removable_rows, shared_among
from dualdecomp.sparse import pick, put, row_lengths, submatrix


def find(form: Form) -> "ShortRows | None":
    lengths = row_lengths(form.G)
    short = (lengths <= 1) & removable_rows(form)
    return ShortRows(form, short, where(short & (lengths == 1))) if short.any() else None


class ShortRows:
    name = "rows turned into bounds"

    def __init__(self, form: Form, short: Mask, single: Index) -> None:
        entry = pick(form.G.indptr, single)
        self._bounds = Multiples(single, pick(form.G.indices, entry), pick(form.G.data, entry))
        self.columns, self.rows = everything(form.columns), where(~short)
        self.count = form.rows - self.rows.size
        self._G = submatrix(form.G, self.rows)
        self._shared = shared_among(form, self.rows)

    def reduce(self, form: Form) -> Form:
        box = intersect(self._bounds, NO_OFFSET, *_limits(form))
        return form.changed(
            G=self._G,
            row_lower=pick(form.row_lower, self.rows),
            row_upper=pick(form.row_upper, self.rows),
            lower=box.lower,
            upper=box.upper,
            shared=self._shared,
        )

    def restore(self, form: Form, point: Point) -> Point:
        y, z = share_out(self._bounds, NO_OFFSET, *_limits(form), point.z)
        put(point.y, self.rows, y)
        return Point(point.x, y, z)


def _limits(form: Form) -> tuple[Limits, Limits]:
    return Limits(form.row_lower, form.row_upper), Limits(form.lower, form.upper)
