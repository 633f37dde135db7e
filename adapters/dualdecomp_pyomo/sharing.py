"""The `shared` option, from the user's constraints to rows and their common limits."""

import zlib
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.core.base import Constraint
from pyomo.core.expr import is_potentially_variable, value

from dualdecomp.errors import ModelError, OptionError
from dualdecomp.form import Form
from dualdecomp.form.sharing import Shared, listed, share
from dualdecomp.ranks import Ranks
from dualdecomp_pyomo.translation import Translation

_ADVICE = "Give a list of the model's active constraints, indexed or single."


def shared_translation(given: Any, translation: Translation, ranks: Ranks) -> Translation:
    """Return this rank's part of the whole problem."""
    form, labels, shared = translation.form, translation.labels, None
    if given is not None:
        row_of = {id(constraint): i for i, constraint in enumerate(labels.constraints)}
        entries = [given] if _is_constraint(given) else listed(given, _ADVICE)
        shared = [_read(entry, k, row_of, form) for k, entry in enumerate(entries)]
    if ranks.size == 1:
        return translation
    form = share(_with_limits(form, shared or [], labels.constraints), ranks, shared, labels)
    return replace(translation, form=form, violation=ranks.max(translation.violation))


def _is_constraint(entry: Any) -> bool:
    return getattr(entry, "ctype", None) is Constraint


def _read(entry: Any, k: int, row_of: dict[int, int], form: Form) -> Shared:
    if not _is_constraint(entry):
        raise OptionError(f"shared[{k}] is a {type(entry).__name__}. {_ADVICE}")
    members = [entry]
    if entry.is_indexed():
        members = [member for member in entry.values() if member.active]
    for member in members:
        if id(member) not in row_of:
            raise OptionError(f"{member.name} is not an active constraint of the model. {_ADVICE}")
        _check_sides(member, row_of[id(member)], form)
    rows = np.array([row_of[id(member)] for member in members], np.int32)
    lower = np.array([-np.inf if member.lb is None else member.lb for member in members], float)
    upper = np.array([np.inf if member.ub is None else member.ub for member in members], float)
    shape = f"{len(members)} row(s)"
    if entry.is_indexed():  # rows are matched by position, so their indices must be in one order
        indices = [str(member.index()) for member in members]
        shape += f" with the indices {', '.join(indices[:5])}"
        if indices[5:]:
            shape += f", ... (checksum {zlib.crc32(repr(indices).encode()):08x})"
    return Shared(rows, lower, upper, shape)


def _check_sides(constraint: Any, row: int, form: Form) -> None:
    varying = sum(map(is_potentially_variable, constraint.expr.args))
    if not varying:
        raise ModelError(
            f"Neither side of {constraint.name} has a variable, so its limit cannot be told from "
            "this rank's part. Add 0 times a variable to the side that is summed."
        )
    limits = form.row_lower[row], form.row_upper[row]
    if varying > 1 and any(0 < abs(limit) < np.inf for limit in limits):
        raise ModelError(
            f"{constraint.name} has variables on both sides, and a constant that may be this "
            "rank's own or the common limit. Put all that is summed on one side, and the limit, "
            "as a number or a Param, on the other."
        )


def _with_limits(form: Form, shared: list[Shared], constraints: list[Any]) -> Form:
    """Give back its limits to a row that was let pass for having no free variable on this rank."""
    lower, upper = form.row_lower.copy(), form.row_upper.copy()
    for entry in shared:
        is_free = (lower[entry.rows] == -np.inf) & (upper[entry.rows] == np.inf)
        for k in np.flatnonzero(is_free & (np.diff(form.G.indptr)[entry.rows] == 0)):
            own = value(constraints[entry.rows[k]].body, exception=False) or 0.0
            lower[entry.rows[k]], upper[entry.rows[k]] = entry.lower[k] - own, entry.upper[k] - own
    return form.changed(row_lower=lower, row_upper=upper)
