"""Bookkeeping that the reductions share."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from dualdecomp.form import Form
from dualdecomp.linalg.sparse import pick, put, row_lengths
from dualdecomp.runtime.arrays import Index, Mask, Vector

#: A cost this far below the terms that it was summed from is their rounding.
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


def restricted(form: Form, columns: Index, rows: Index, **fields: Any) -> Form:
    """Keep the bounds, limits and terms of these columns and rows. `fields` must give the rest."""
    return form.changed(
        row_lower=pick(form.row_lower, rows),
        row_upper=pick(form.row_upper, rows),
        lower=pick(form.lower, columns),
        upper=pick(form.upper, columns),
        terms=form.terms and form.terms.select(columns),
        **fields,
    )


def without_rounding(q: Vector, terms: Vector, H: csr_array) -> Vector:
    """Clear the linear columns' costs that cancelled. What is left of them would look unbounded."""
    return np.where((np.abs(q) <= CANCELLED * terms) & (row_lengths(H) == 0), 0.0, q)


def spread(values: Vector, places: Index, size: int) -> Vector:
    """Return a vector that has `values` at `places` and is zero elsewhere."""
    full = np.zeros(size)
    put(values, places, full)
    return full
