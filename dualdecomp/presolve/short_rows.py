"""Turn one-entry rows into bounds, and drop the rows that have no entry."""

from scipy.sparse import csr_array

from dualdecomp.form import Form, Point
from dualdecomp.linalg.sparse import pick, put, row_lengths, submatrix
from dualdecomp.presolve.intervals import NO_OFFSET, Limits, Multiples, intersect, share_out
from dualdecomp.presolve.selection import removable_rows, shared_among
from dualdecomp.runtime.arrays import Index, Mask, everything, where
from dualdecomp.runtime.threads import run_slices, run_tasks


def find(form: Form) -> "ShortRows | None":
    indptr, short = form.G.indptr, removable_rows(form)
    run_slices(_keep_short, short, indptr[:-1], indptr[1:])
    return ShortRows(form, short) if short.any() else None


def _keep_short(marked: Mask, start: Index, stop: Index) -> None:
    marked &= stop - start <= 1


class ShortRows:
    name = "rows turned into bounds"

    def __init__(self, form: Form, short: Mask) -> None:
        def keep_others() -> None:
            self.columns, self.rows = everything(form.columns), where(~short)
            self._G = submatrix(form.G, self.rows)

        self._bounds, _ = run_tasks(form.G.nnz, lambda: _bounds(form.G, short), keep_others)
        self.count = form.rows - self.rows.size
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

    def postsolve(self, form: Form, point: Point) -> Point:
        y, z = share_out(self._bounds, NO_OFFSET, *_limits(form), point.z)
        put(point.y, self.rows, y)
        return Point(point.x, y, z)


def _bounds(G: csr_array, short: Mask) -> Multiples:
    single = where(short & (row_lengths(G) == 1))
    entry = pick(G.indptr, single)
    return Multiples(single, pick(G.indices, entry), pick(G.data, entry))


def _limits(form: Form) -> tuple[Limits, Limits]:
    return Limits(form.row_lower, form.row_upper), Limits(form.lower, form.upper)
