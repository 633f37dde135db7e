"""Replace an epigraph column by the one limit that holds it down.

A host writes ‖Ax‖ ≤ r(x) as ‖Ax‖ ≤ t ≤ r(x). The column t costs nothing, so the objective is not
strongly convex until t = r(x) is put in its place. Only IDG and IDFG as stated need that.
"""

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array

from dualdecomp.form import Cone, Form, Point
from dualdecomp.linalg.sparse import column_lengths, row_lengths
from dualdecomp.presolve.selection import Selection, spread
from dualdecomp.runtime.arrays import Index, Mask, Vector, canonical, where


def find(form: Form) -> "EpigraphLimits | None":
    if not form.cones.rows or (form.terms is not None and form.terms.kind.any()):
        return None
    linear = form.G[: form.linear_rows].tocoo()
    spare = (form.q == 0) & (row_lengths(form.H) == 0) & _loosens_its_cones(form)
    uses = np.bincount(linear.col, minlength=form.columns)
    bounded = where(spare & (uses == 0) & np.isfinite(form.upper))

    spare &= (uses == 1) & np.isinf(form.lower) & np.isinf(form.upper)
    alone = np.bincount(linear.row, spare[linear.col], form.linear_rows) == 1
    has_lower, has_upper = (
        np.isfinite(side[linear.row]) for side in (form.row_lower, form.row_upper)
    )
    holds_down = (has_upper != has_lower) & (has_upper == (linear.data > 0))
    entries = spare[linear.col] & alone[linear.row] & holds_down
    if not bounded.size and not entries.any():
        return None
    return EpigraphLimits(
        form, bounded, linear.row[entries], linear.col[entries], linear.data[entries]
    )


def _loosens_its_cones(form: Form) -> Mask:
    """Tell for each column whether it is in a cone, and raising it moves into all of its cones."""
    cones, G = form.cones, form.G[form.linear_rows :]
    heads, tails = cones.start[:-1], np.ones(cones.rows)
    tails[heads] = 0
    tail_of = csr_array((tails, np.arange(cones.rows), cones.start))
    inward = diags_array(1.0 * (cones.kind == Cone.SECOND_ORDER)) @ -G[heads]
    margin = (inward - (tail_of @ G.power(2)).sqrt()).tocoo()
    tightens = np.bincount(margin.col, margin.data < 0, form.columns) > 0
    loosens: Mask = ~tightens & (column_lengths(canonical(inward)) > 0)
    return loosens


class EpigraphLimits(Selection):
    name = "epigraph columns replaced"

    def __init__(self, form: Form, bounded: Index, rows: Index, t: Index, pivot: Vector) -> None:
        self._bounded, self._limits, self._t, self._pivot = bounded, rows, t, pivot
        self.count = bounded.size + t.size
        super().__init__(form, np.concatenate([bounded, t]), rows)
        solved = csr_array((1 / pivot, (t, rows)), shape=(form.columns, form.rows))
        self._lift = canonical((eye_array(form.columns) - solved @ form.G).tocsr()[:, self.columns])
        self._G = canonical(form.G[self.rows] @ self._lift)

    def _shift(self, form: Form) -> Vector:
        shift = spread(form.upper[self._bounded], self._bounded, form.columns)
        limit = np.where(
            self._pivot > 0, form.row_upper[self._limits], form.row_lower[self._limits]
        )
        shift[self._t] = limit / self._pivot
        return shift

    def reduce(self, form: Form) -> Form:
        moved = form.G @ self._shift(form)
        lower, upper = ((side - moved)[self.rows] for side in (form.row_lower, form.row_upper))
        return self.restricted(form, row_lower=lower, row_upper=upper, terms=None)

    def postsolve(self, form: Form, point: Point) -> Point:
        _, y, z = self.padded(form, point)
        pull = -(y @ form.G)
        y[self._limits], z[self._bounded] = pull[self._t] / self._pivot, pull[self._bounded]
        return Point(self._lift @ point.x + self._shift(form), y, z)
