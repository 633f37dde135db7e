"""Free the shared rows that have no entry left on any rank.

Otherwise the rounding in such a row's limits would drive its multiplier without end. A real
conflict shows when the point is certified. Every rank must run `find`, as it sums over them.
"""

import numpy as np

from dualdecomp.form import Form, Point
from dualdecomp.linalg.sparse import row_lengths
from dualdecomp.runtime.arrays import Index, everything


def find(form: Form) -> "EmptySharedRows | None":
    if not form.shared.size:
        return None
    entries = form.ranks.sum_shared(row_lengths(form.G)[form.shared].astype(np.float64))
    return None if entries.all() else EmptySharedRows(form, form.shared[entries == 0])


class EmptySharedRows:
    name = "empty shared rows freed"

    def __init__(self, form: Form, empty: Index) -> None:
        self._empty, self.count = empty, empty.size
        self.columns, self.rows = everything(form.columns), everything(form.rows)

    def reduce(self, form: Form) -> Form:
        lower, upper = form.row_lower.copy(), form.row_upper.copy()
        lower[self._empty], upper[self._empty] = -np.inf, np.inf
        return form.changed(row_lower=lower, row_upper=upper)

    def postsolve(self, form: Form, point: Point) -> Point:
        return point
