"""What the piecewise reductions share: rows and columns go, and other columns get a term."""

from typing import Any

import numpy as np

from dualdecomp.form import Form, Point
from dualdecomp.form.terms import Terms
from dualdecomp.linalg.sparse import add_product, add_transposed_product, positions
from dualdecomp.presolve.selection import Selection
from dualdecomp.runtime.arrays import Index, Mask, Vector, unsigned, where


def is_vacant(form: Form) -> Mask:
    """Mark the columns without a term."""
    return np.ones(form.columns, np.bool_) if form.terms is None else form.terms.kind == 0


def first_on_each_column(column: Index, columns: int) -> Index:
    """Choose among the claims on a column, since it has room for one term."""
    claim = np.full(columns, column.size)
    np.minimum.at(claim, column, np.arange(column.size))
    return where(claim.take(column) == np.arange(column.size))


class Removal(Selection):
    def __init__(self, form: Form, carriers: Index, columns: Index, rows: Index) -> None:
        """Remove `columns` and `rows`, for the sake of a term on each of `carriers`."""
        super().__init__(form, columns, rows)
        #: Where the carriers are in the reduced form.
        self.places, self.count = (
            positions(self.columns, form.columns).take(carriers),
            carriers.size,
        )

    def with_terms(self, form: Form, fields: tuple[Any, ...]) -> Form:
        """Return the reduced form. Its vectors are new, so the caller may still adjust them."""
        reduced = self.restricted(form)
        terms = reduced.terms or Terms.none(self.columns.size)
        for field, values in zip(terms, fields, strict=True):
            np.asarray(field)[self.places] = values
        return reduced.changed(terms=terms)

    def spread_with_slopes(self, form: Form, point: Point) -> tuple[Point, Vector]:
        """Pad a point with zeros, and find the slope that would make each term stationary."""
        gradient = form.q.take(self.columns) + point.z
        add_product(unsigned(self._H), point.x, gradient)
        add_transposed_product(unsigned(self._G), point.y, gradient)
        return self.padded(form, point), -gradient.take(self.places)
