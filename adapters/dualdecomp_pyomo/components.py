"""The parts of a Pyomo model: which of them can be solved, their bounds, the user's blocks."""

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.base import Block, Constraint, Objective, Suffix, Var
from pyomo.core.base.component import ActiveComponent
from pyomo.core.kernel.block import IBlock

from dualdecomp.errors import OptionError
from dualdecomp.runtime.arrays import Index, Vector
from dualdecomp_pyomo.errors import UnsupportedModelError
from dualdecomp_pyomo.host import ordinary


class Parts(NamedTuple):
    """What is active in a model."""

    objective: Any  #: or None
    constraints: list[Any]
    suffixes: list[Any]


def active_parts(model: Any) -> Parts:
    """Collect them in one walk, since with many blocks a walk costs more than a solve."""
    found: dict[type, list[Any]] = {Constraint: [], Objective: [], Suffix: []}
    is_kernel = isinstance(model, IBlock)
    for component in model.components() if is_kernel else model.component_objects(active=True):
        kind = ordinary(component.ctype)
        if kind in found and (is_kernel or kind is Suffix):
            found[kind].append(component)
        elif kind in found:
            found[kind] += [member for member in component.values() if member.active]
        elif kind is not Var and kind is not Block:
            _check_other(component, kind, is_kernel)
    # A `Reference` lists the same object again.
    constraints, objectives, suffixes = (
        list({id(part): part for part in parts}.values()) for parts in found.values()
    )
    if len(objectives) > 1:
        raise UnsupportedModelError(
            f"The model has {len(objectives)} active objectives, among them {objectives[0].name} "
            f"and {objectives[1].name}. Deactivate all but one."
        )
    return Parts(objectives[0] if objectives else None, constraints, suffixes)


def check_model(model: Any) -> None:
    if not hasattr(model, "component_data_objects"):
        raise TypeError(f"Expected a Pyomo model or block, and got {type(model).__name__}.")
    if not getattr(model, "is_constructed", lambda: True)():
        raise UnsupportedModelError(
            f"The model {model.name} is abstract. Solve the result of its create_instance()."
        )


def _check_other(component: Any, kind: type, is_kernel: bool) -> None:
    """Refuse a part of the problem that reading only the constraints would silently drop."""
    if kind.__name__ == "ContinuousSet" and not component.get_discretization_info():
        raise UnsupportedModelError(
            f"The ContinuousSet {component.name} is not discretised. Apply "
            "dae.finite_difference or dae.collocation to the model first."
        )
    if issubclass(kind, ActiveComponent):
        for member in (component,) if is_kernel else component.values():
            if member.active:
                raise UnsupportedModelError(
                    f"The {kind.__name__} {member.name} cannot be solved: dualdecomp takes "
                    "continuous convex models only. Deactivate it or transform it into constraints."
                )


def read_bounds(variables: list[Any]) -> tuple[Vector, Vector]:
    """Return the bounds of free variables, domains included, and refuse discrete ones."""
    lower, upper = [], []
    for variable in variables:
        if not variable.is_continuous():
            raise UnsupportedModelError(
                f"The variable {variable.name} is integer, binary or otherwise discrete, and "
                "dualdecomp takes continuous ones only. Fix it, or relax it with the "
                "transformation core.relax_integer_vars."
            )
        try:
            low, high = variable.bounds
            lower.append(-math.inf if low is None else float(low))
            upper.append(math.inf if high is None else float(high))
        except (ArithmeticError, TypeError, ValueError) as error:
            raise UnsupportedModelError(
                f"A bound of {variable.name} is not a usable number. Give it a finite one, or "
                f"None. Pyomo says: {error}"
            ) from None
    return np.array(lower), np.array(upper)


def label_blocks(blocks: Any, variables: list[Any], columns: int) -> Index:
    """Turn the option `blocks` into a label for each column, with -1 where it says nothing."""
    if getattr(blocks, "is_indexed", bool)():
        blocks = blocks.values()
    elif hasattr(blocks, "ctype") or isinstance(blocks, str) or not isinstance(blocks, Iterable):
        raise OptionError(f"The option blocks={blocks} must be a list with one entry per block.")
    column = {id(variable): j for j, variable in enumerate(variables)}
    labels = [-1] * columns
    for label, entry in enumerate(blocks):
        for variable in _variables_in(entry):
            if (j := column.get(id(variable))) is None:
                continue
            if labels[j] not in (-1, label):
                raise OptionError(
                    f"The option blocks has {variable.name} in both entry {labels[j]} and entry "
                    f"{label}. Put each variable in one block."
                )
            labels[j] = label
    if variables and max(labels) < 0:
        raise OptionError("The option blocks names no free variable of the model being solved.")
    return np.array(labels, np.int32)


def _variables_in(entry: Any) -> Iterator[Any]:
    ctype = (
        getattr(entry, "ctype", None) if type(entry).__name__ != "IndexedComponent_slice" else None
    )
    kind = ordinary(ctype)
    if kind is None and isinstance(entry, Iterable) and not isinstance(entry, str):
        for member in entry:
            yield from _variables_in(member)
    elif kind not in (Var, Block):
        raise OptionError(
            f"The option blocks takes Pyomo blocks, variables and lists of them, not {entry}."
        )
    elif hasattr(entry, "component_data_objects"):
        yield from entry.component_data_objects(Var)
    elif getattr(entry, "is_variable_type", bool)():
        yield entry
    else:
        yield from _variables_in(entry.values() if hasattr(entry, "values") else list(entry))
