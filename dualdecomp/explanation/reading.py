"""What an interface hands over to have its model explained."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from dualdecomp.form import Form
from dualdecomp.form.labels import Labels, without_subscript
from dualdecomp.result import Result, listed
from dualdecomp.runtime.arrays import Index, Mask


class Reading(NamedTuple):
    form: Form
    labels: Labels
    #: For each column, the whole variable that it is an entry of; likewise for the rows.
    variables: Sequence[str]
    constraints: Sequence[str]
    last_result: Result | None = None
    #: Turns rows into those that the user wrote, where the interface has added some.
    own_rows: Callable[[Sequence[int]], Sequence[int]] = tuple
    #: The rows whose limits the user wrote, in the user's units; by default all the linear ones.
    written: Mask | None = None
    #: 1 if a row's limit is the user's, -1 if it is its negative, 0 if both sides hold variables.
    orientation: Callable[[int], int] = lambda row: 1

    def written_limits(self) -> Mask:
        linear = np.arange(self.form.rows) < self.form.linear_rows
        return linear if self.written is None else linear & self.written

    def move(self, row: int, direction: float) -> str:
        """Say what the user does to shift a row's limit in a direction that gives room."""
        name, sign = self.labels.row(row), self.orientation(row)
        if sign:
            return f"{'raise' if sign * direction > 0 else 'lower'} {name}"
        if self.form.row_lower[row] < self.form.row_upper[row]:
            return f"loosen {name}"
        return f"{'raise' if direction > 0 else 'lower'} the right side of {name}"


def read_arrays(form: Form, labels: Labels) -> Reading:
    variables = [without_subscript(labels.column(j)) for j in range(form.columns)]
    rows = map(labels.row, range(form.rows))
    constraints = ["G" if re.fullmatch(r"row \d+", row) else without_subscript(row) for row in rows]
    return Reading(form, labels, variables, constraints)


def families(names: Sequence[str], members: Index) -> str:
    """List the variables or constraints that some columns or rows belong to, commonest first."""
    return listed([name for name, _ in Counter(names[k] for k in members).most_common()])
