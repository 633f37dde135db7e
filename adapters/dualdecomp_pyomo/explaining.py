"""Read a model for `dualdecomp.explain`."""

import re
from typing import Any

import numpy as np
from pyomo.core.expr import is_fixed

from dualdecomp.explanation.reading import Reading
from dualdecomp_pyomo.solver import LAST_RESULT
from dualdecomp_pyomo.translation import extract


def read(model: Any) -> Reading:
    form, labels = extract(model)
    known: dict[int, str] = {}

    def family(member: Any) -> str:
        """Turn `car[3].power[7]` into `car[*].power`."""
        if not hasattr(member, "parent_component"):  # it is of a kernel model
            return re.sub(r"\[[^\[\]]*\]", "[*]", member.name).removesuffix("[*]")
        component = member.parent_component()
        if id(component) not in known:
            name, block = component.local_name, component.parent_block()
            if block is not None and block.parent_block() is not None:
                name = f"{family(block)}{'[*]' * block.parent_component().is_indexed()}.{name}"
            known[id(component)] = name
        return known[id(component)]

    terms = [f"a term of {family(owner)}" for _, owner in labels.terms]
    variables = [*map(family, labels.variables), *terms]
    owners = [*labels.constraints, *(labels.terms[k][1] for k in labels.row_terms)]
    constraints = [*map(family, owners)]

    def orientation(row: int) -> int:
        return int(any(map(is_fixed, labels.constraints[row].expr.args)))

    last, written = LAST_RESULT.get(model), np.arange(form.rows) < len(labels.constraints)
    return Reading(
        form, labels, variables, constraints, last, labels.own_rows, written, orientation
    )
