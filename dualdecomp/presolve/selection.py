"""Bookkeeping that the reductions share."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from dualdecomp.form import Form, Point
from dualdecomp.linalg.sparse import pick, positions, put, row_lengths, submatrix
from dualdecomp.runtime.arrays import Index, Mask, Vector, where
from dualdecomp.runtime.threads import run_tasks

#: A number this far below the terms that it was summed from is their rounding.
CANCELLED = 1e-11


def is_free(lower: Vector, upper: Vector) -> Mask:
    return np.asarray((lower == -np.inf) & (upper == np.inf))


def removable_rows(form: Form) -> Mask:
    """Mark the rows that presolve may take: the linear ones that this rank holds whole."""
    removable = np.ones(form.rows, np.bool_)
    removable[form.linear_rows :] = False
    removable[form.shared] = False
    return removable


def shared_among(form: Form, rows: Index) -> Index:
    """Return the positions of the shared rows once only `rows` are left."""
    return np.searchsorted(rows, form.shared).astype(np.int32)


class Selection:
    """What a reduction that removes some columns and rows starts from."""

    def __init__(self, form: Form, columns: Index, rows: Index) -> None:
        self.columns, self.rows = run_tasks(
            form.columns,
            lambda: where(positions(columns, form.columns) < 0),
            lambda: where(positions(rows, form.rows) < 0),
        )
        self._G, self._H = run_tasks(
            form.G.nnz,
            lambda: submatrix(form.G, self.rows, self.columns),
            lambda: self._hessian(form),
        )
        self._shared = shared_among(form, self.rows)

    def _hessian(self, form: Form) -> csr_array:
        return submatrix(form.H, self.columns, self.columns)

    def restricted(self, form: Form, **fields: Any) -> Form:
        """Keep what belongs to the columns and rows that are left, unless `fields` replace it."""
        for name in "q", "lower", "upper", "row_lower", "row_upper":
            if name not in fields:
                fields[name] = pick(
                    getattr(form, name), self.rows if "row" in name else self.columns
                )
        terms = form.terms and form.terms.select(self.columns)
        return form.changed(
            **{"H": self._H, "G": self._G, "terms": terms, "shared": self._shared} | fields
        )

    def padded(self, form: Form, point: Point) -> Point:
        """Give the columns and rows that were removed zeros."""
        x, z = (spread(part, self.columns, form.columns) for part in (point.x, point.z))
        return Point(x, spread(point.y, self.rows, form.rows), z)


def without_rounding(q: Vector, terms: Vector, H: csr_array) -> Vector:
    """Clear the linear columns' costs that cancelled. What is left of them would look unbounded."""
    return np.where((np.abs(q) <= CANCELLED * terms) & (row_lengths(H) == 0), 0.0, q)


def spread(values: Vector, places: Index, size: int) -> Vector:
    """Return a vector that has `values` at `places` and is zero elsewhere."""
    full = np.zeros(size)
    put(values, places, full)
    return full
