"""Every use of Pyomo's private names. Check this file when the cap on its version is raised."""

from typing import Any

from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.core.base.constraint import TemplateDataMixin
from pyomo.core.base.PyomoModel import ModelSolution
from pyomo.core.kernel.base import _kernel_ctype_backmap


class ModelLoader(SolutionLoader):
    """A solution loader that knows its model, under the name that Pyomo looks for."""

    def __init__(self, model: Any) -> None:
        self.model = self._pyomo_model = model


def ordinary(ctype: Any) -> Any:
    """Return a type of component, or for that of a kernel model its ordinary counterpart."""
    return _kernel_ctype_backmap.get(ctype, ctype)


def expand_template(constraint: Any) -> None:
    if isinstance(constraint, TemplateDataMixin):
        expression = constraint.expr  # asking for it turns the object into a plain constraint
        constraint.set_value(expression)


def recorded_solution(solution: Any, entries: dict[str, Any]) -> Any:
    """Return an entry for `model.solutions`, with the status and gap of a legacy `Solution`."""
    recorded = ModelSolution()
    recorded._metadata.update(status=solution.status, gap=solution.gap)
    recorded._entry.update(entries)
    return recorded


def set_symbols(results: Any, symbols: Any) -> None:
    """Give legacy results the `SymbolMap` that `model.solutions.load_from` reads, or None."""
    results._smap_id = None if symbols is None else id(symbols)
    if symbols is not None:
        results._smap = symbols
