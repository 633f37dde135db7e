"""What an interface hands over to have its model explained."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from dualdecomp.form import Form
from dualdecomp.form.labels import Labels
from dualdecomp.result import Result


class Reading(NamedTuple):
    form: Form
    labels: Labels
    #: For each column, the whole variable that it is an entry of; likewise for the rows.
    variables: Sequence[str]
    constraints: Sequence[str]
    last_result: Result | None = None
    #: Turns rows into those that the user wrote, where the interface has added some.
    own_rows: Callable[[Sequence[int]], Sequence[int]] = tuple


def read_arrays(form: Form, labels: Labels) -> Reading:
    variables = [without_subscript(labels.column(j)) for j in range(form.columns)]
    rows = map(labels.row, range(form.rows))
    constraints = ["G" if re.fullmatch(r"row \d+", row) else without_subscript(row) for row in rows]
    return Reading(form, labels, variables, constraints)


def without_subscript(name: str) -> str:
    """Turn `power[3, 7]` into `power`. `constraints[3]` is a name."""
    return re.sub(r"(?<!^constraints)(?<! of constraints)\[[^\[\]]*\]$", "", name)
