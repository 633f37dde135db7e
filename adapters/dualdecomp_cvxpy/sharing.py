"""The `shared` option, from the user's variables and constraints to columns and rows."""

import zlib
from typing import Any, TypeGuard

import numpy as np
from cvxpy import Constraint, Expression, Variable
from cvxpy.constraints import Equality, Inequality
from scipy.sparse import issparse

from dualdecomp.errors import ModelError, OptionError
from dualdecomp.form import Form
from dualdecomp.form.sharing import Shared, SharedColumns, SharedRows, listed
from dualdecomp.runtime.arrays import Index, Vector
from dualdecomp_cvxpy.blocks import columns_in
from dualdecomp_cvxpy.host import REARRANGEMENTS
from dualdecomp_cvxpy.layout import Layout

_ADVICE = (
    "Give a list of the problem's variables, slices of them, and constraints that are written "
    "with <=, >= or ==."
)


def shared_entries(given: Any, form: Form, layout: Layout) -> list[Shared] | None:
    if given is None:
        return None
    first_row = {c.id: row for c, row in zip(layout.constraints, layout.first_row, strict=False)}
    found: list[Shared] = []
    for k, constraint in enumerate(
        [given] if isinstance(given, Constraint | Expression) else listed(given, _ADVICE)
    ):
        if _is_slice(constraint):
            found.append(_read_variable(constraint, f"shared[{k}]", layout))
            continue
        if not isinstance(constraint, Equality | Inequality):
            raise OptionError(f"shared[{k}] is a {type(constraint).__name__}. {_ADVICE}")
        if any(side.is_complex() for side in constraint.args):
            raise ModelError(f"shared[{k}] is complex. Share its real and imaginary parts.")
        if constraint.size and constraint.id not in first_row:
            raise OptionError(f"shared[{k}] is not one of the problem's constraints. {_ADVICE}")
        rows = first_row.get(constraint.id, 0) + np.arange(constraint.size, dtype=np.int32)
        found.append(_read(constraint, f"shared[{k}]", rows, form))
    return found


def _is_slice(entry: Any) -> TypeGuard[Expression]:
    if isinstance(entry, REARRANGEMENTS):
        return all(map(_is_slice, entry.args))
    return isinstance(entry, Variable)


def _read_variable(entry: Expression, name: str, layout: Layout) -> SharedColumns:
    known: dict[int, Any] = {v.id: layout.columns_of(v) for v in entry.variables()}
    for variable in entry.variables():
        if known[variable.id] is None:
            raise OptionError(
                f"{name} is {variable.name()}, which is not in the problem. On a rank that has no "
                "use for it, add 0 times its sum to the objective."
            )
    parts = [np.ravel(columns_in(entry, part, layout, known), order="F") for part in (0, -1)]
    columns = np.concatenate(parts).astype(np.int32)
    # A symmetric variable has a column twice, and a diagonal or sparse one has entries without any.
    first = np.sort(np.unique(columns, return_index=True)[1])
    first = first[columns[first] >= 0]
    shape = f"a variable of shape {entry.shape}"
    if not np.array_equal(first, np.arange(entry.size)):
        shape += f" with {first.size} free entries (checksum {zlib.crc32(first.tobytes()):08x})"
    return SharedColumns(columns[first], shape, [entry.name()])


def _read(constraint: Constraint, name: str, rows: Index, form: Form) -> SharedRows:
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
    return SharedRows(rows, upper if is_equality else np.full(rows.size, -np.inf), upper, shape)


def _flat(value: Any, shape: tuple[int, ...]) -> Vector:
    dense = np.asarray(value.toarray() if issparse(value) else value, np.float64)
    return np.broadcast_to(dense, shape).ravel(order="F")
