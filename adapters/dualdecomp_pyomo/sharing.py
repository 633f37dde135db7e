"""The `shared` option, from the user's variables and constraints to columns and rows."""

import zlib
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.core.base import Constraint, Var
from pyomo.core.expr import is_potentially_variable, value
from scipy.sparse import csr_array

from dualdecomp.errors import ModelError, OptionError
from dualdecomp.form import Form
from dualdecomp.form.sharing import Shared, SharedColumns, SharedRows, listed, share
from dualdecomp.ranks import Ranks
from dualdecomp.runtime.arrays import Index, canonical
from dualdecomp_pyomo.components import read_bounds
from dualdecomp_pyomo.translation import Translation

_ADVICE = "Give a list of the model's variables and active constraints, indexed or single."


def shared_translation(
    given: Any, model: Any, translation: Translation, ranks: Ranks
) -> Translation:
    """Return this rank's part of the whole problem."""
    shared: list[Shared] | None = None
    whole = translation
    if given is not None:
        entries = [given] if _kind(given) else listed(given, _ADVICE)
        variables = [v for entry in entries if _kind(entry) is Var for v in _members(entry)]
        whole = _with_columns_for(variables, model, translation)
        row_of = {id(constraint): i for i, constraint in enumerate(whole.labels.constraints)}
        column_of = {id(variable): j for j, variable in enumerate(whole.labels.variables)}
        shared = [
            _read_variable(entry, column_of)
            if _kind(entry) is Var
            else _read(entry, k, row_of, whole.form)
            for k, entry in enumerate(entries)
        ]
    if ranks.size == 1:
        return translation
    rows = [entry for entry in shared or [] if isinstance(entry, SharedRows)]
    form = _with_limits(whole.form, rows, whole.labels.constraints)
    form = share(form, ranks, shared, whole.labels)
    return replace(whole, form=form, violation=ranks.max(whole.violation))


def _kind(entry: Any) -> Any:
    kind = getattr(entry, "ctype", None)
    return kind if kind is Constraint or kind is Var else None


def _members(entry: Any) -> list[Any]:
    return list(entry.values()) if entry.is_indexed() else [entry]


def _with_columns_for(shared: list[Any], model: Any, translation: Translation) -> Translation:
    """Add the variables that this rank has fixed or does not use. They still have its bounds."""
    form, labels, known = translation.form, translation.labels, translation.labels.variables
    present = set(map(id, known))
    if not (added := [variable for variable in shared if id(variable) not in present]):
        return translation
    lower, upper = np.transpose([_bounds(variable, model) for variable in added])
    at, columns = len(known), form.columns + len(added)

    def moved(indices: Index) -> Index:
        return indices + np.int32(len(added)) * (indices >= at)

    H_start = np.insert(form.H.indptr, at, np.full(len(added), form.H.indptr[at]))
    form = form.changed(
        H=canonical(csr_array((form.H.data, moved(form.H.indices), H_start), (columns, columns))),
        G=canonical(
            csr_array((form.G.data, moved(form.G.indices), form.G.indptr), (form.rows, columns))
        ),
        q=np.insert(form.q, at, np.zeros(len(added))),
        lower=np.insert(form.lower, at, lower),
        upper=np.insert(form.upper, at, upper),
        defines=None if form.defines is None else moved(form.defines),
    )
    return replace(translation, form=form, labels=replace(labels, variables=[*known, *added]))


def _bounds(variable: Any, model: Any) -> tuple[float, float]:
    if variable.model() is not model.model():
        raise OptionError(f"{variable.name} is not a variable of the model. {_ADVICE}")
    if not variable.fixed:
        (lower,), (upper,) = read_bounds([variable])
        return lower, upper
    if variable.value is None:
        raise ModelError(f"The shared {variable.name} is fixed, but has no value. Give it one.")
    return float(variable.value), float(variable.value)


def _read_variable(entry: Any, column_of: dict[int, int]) -> SharedColumns:
    members = _members(entry)
    columns = np.array([column_of[id(member)] for member in members], np.int32)
    return SharedColumns(columns, _shape(entry, members, "variable"), [entry.name])


def _read(entry: Any, k: int, row_of: dict[int, int], form: Form) -> SharedRows:
    if _kind(entry) is not Constraint:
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
    return SharedRows(rows, lower, upper, _shape(entry, members, "row"))


def _shape(entry: Any, members: list[Any], kind: str) -> str:
    shape = f"{len(members)} {kind}(s)"
    if entry.is_indexed():  # members are matched by position, so their indices must be in one order
        indices = [str(member.index()) for member in members]
        shape += f" with the indices {', '.join(indices[:5])}"
        if indices[5:]:
            shape += f", ... (checksum {zlib.crc32(repr(indices).encode()):08x})"
    return shape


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


def _with_limits(form: Form, shared: list[SharedRows], constraints: list[Any]) -> Form:
    """Give back its limits to a row that was let pass for having no free variable on this rank."""
    lower, upper = form.row_lower.copy(), form.row_upper.copy()
    for entry in shared:
        is_free = (lower[entry.rows] == -np.inf) & (upper[entry.rows] == np.inf)
        for k in np.flatnonzero(is_free & (np.diff(form.G.indptr)[entry.rows] == 0)):
            own = value(constraints[entry.rows[k]].body, exception=False) or 0.0
            lower[entry.rows[k]], upper[entry.rows[k]] = entry.lower[k] - own, entry.upper[k] - own
    return form.changed(row_lower=lower, row_upper=upper)
