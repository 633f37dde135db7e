"""Read a model for `dualdecomp.explain`."""

import re
from typing import Any

from dualdecomp.explanation.reading import Reading
from dualdecomp_pyomo.solver import LAST_RESULT
from dualdecomp_pyomo.translation import extract


def read(model: Any) -> Reading:
    form, labels = extract(model)
    known: dict[int, str] = {}

    def family(member: Any) -> str:
        """Turn `car[3].power[7]` into `car[*].power`."""
        component = member.parent_component()
        if id(component) not in known:
            known[id(component)] = re.sub(r"\[[^\[\]]*\](?=\.)", "[*]", component.name)
        return known[id(component)]

    terms = [f"a term of {family(owner)}" for _, owner in labels.terms]
    variables = [*map(family, labels.variables), *terms]
    constraints = [*map(family, labels.constraints), *(terms[k] for k in labels.row_terms)]
    return Reading(form, labels, variables, constraints, LAST_RESULT.get(model))
