"""The `shared` option, from the user's constraints to rows and their common limits."""

from typing import Any

import numpy as np
from cvxpy import Constraint
from cvxpy.constraints import Equality, Inequality
from scipy.sparse import issparse

from dualdecomp.errors import ModelError, OptionError
from dualdecomp.form import Form
from dualdecomp.form.sharing import Shared, listed
from dualdecomp.runtime.arrays import Index, Vector
from dualdecomp_cvxpy.layout import Layout

_ADVICE = "Give a list of the problem's constraints, each written with <=, >= or ==."


def shared_constraints(given: Any, form: Form, layout: Layout) -> list[Shared] | None:
    if given is None:
        return None
    first_row = {c.id: row for c, row in zip(layout.constraints, layout.first_row, strict=False)}
    found = []
    for k, constraint in enumerate(
        [given] if isinstance(given, Constraint) else listed(given, _ADVICE)
    ):
        if not isinstance(constraint, Equality | Inequality):
            raise OptionError(f"shared[{k}] is a {type(constraint).__name__}. {_ADVICE}")
        if any(side.is_complex() for side in constraint.args):
            raise ModelError(f"shared[{k}] is complex. Share its real and imaginary parts.")
        if constraint.size and constraint.id not in first_row:
            raise OptionError(f"shared[{k}] is not one of the problem's constraints. {_ADVICE}")
        rows = first_row.get(constraint.id, 0) + np.arange(constraint.size, dtype=np.int32)
        found.append(_read(constraint, f"shared[{k}]", rows, form))
    return found


def _read(constraint: Constraint, name: str, rows: Index, form: Form) -> Shared:
    """A row holds the left side minus the right, with the constants of both in its limit."""
    varies = [bool(side.variables()) for side in constraint.args]
    if not any(varies):
        raise ModelError(
            f"Neither side of {name} has a variable, so its limit cannot be told from this rank's "
            "part. Add 0 times a variable to the side that is summed."
        )
    if all(varies) and form.row_upper[rows].any():
        raise ModelError(
            f"{name} has variables on both sides, and a constant that may be this rank's own or "
            "the common limit. Put all that is summed on one side, and the limit on the other."
        )
    upper = np.zeros(rows.size)
    if not all(varies):
        limit = _flat(constraint.args[varies.index(False)].value, constraint.shape)
        upper = limit if varies[0] else -limit
    is_equality = isinstance(constraint, Equality)
    shape = f"{'an equality' if is_equality else 'an inequality'} of shape {constraint.shape}"
    if is_equality and not varies[0]:
        shape += " with its variables on the right"
    return Shared(rows, upper if is_equality else np.full(rows.size, -np.inf), upper, shape)


def _flat(value: Any, shape: tuple[int, ...]) -> Vector:
    dense = np.asarray(value.toarray() if issparse(value) else value, np.float64)
    return np.broadcast_to(dense, shape).ravel(order="F")
