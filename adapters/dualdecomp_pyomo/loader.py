"""Hand a result back to the model's variables and suffixes."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from pyomo.common.collections import ComponentMap
from pyomo.contrib.solver.common.util import NoDualsError, NoReducedCostsError, NoSolutionError
from pyomo.core.base import Suffix
from pyomo.core.staleflag import StaleFlagManager

from dualdecomp_pyomo.host import ModelLoader

if TYPE_CHECKING:
    from dualdecomp.result import Result
    from dualdecomp_pyomo.translation import Translation


class Loader(ModelLoader):
    """One solve's point and prices, which stay valid after later solves.

    Pyomo's prices are the rates at which the user's optimum changes with a limit, so they have
    the opposite sign of the multipliers of a minimisation.
    """

    def __init__(self, model: Any, solved: "tuple[Translation, Result] | None") -> None:
        super().__init__(model)
        self._solved = solved

    def get_number_of_solutions(self) -> int:
        return int(self._solved is not None)

    def values(self) -> list[tuple[Any, float]]:
        if self._solved is None:
            raise NoSolutionError
        translation, result = self._solved
        return list(zip(translation.labels.variables, result.x.tolist(), strict=False))

    def duals(self) -> list[tuple[Any, float]]:
        if self._solved is None:
            raise NoDualsError
        translation, result = self._solved
        prices = 0.0 - translation.sense * result.multipliers
        return list(zip(translation.labels.constraints, prices.tolist(), strict=False))

    def reduced_costs(self) -> list[tuple[Any, float]]:
        if self._solved is None:
            raise NoReducedCostsError
        translation, result = self._solved
        prices = 0.0 - translation.sense * result.bound_multipliers
        return list(zip(translation.labels.variables, prices.tolist(), strict=False))

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> Any:
        return ComponentMap(_among(self.values(), vars_to_load))

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> dict[Any, float]:
        return dict(_among(self.duals(), cons_to_load))

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> Any:
        return ComponentMap(_among(self.reduced_costs(), vars_to_load))

    def load_vars(self, vars_to_load: Sequence[Any] | None = None) -> None:
        for variable, value in _among(self.values(), vars_to_load):
            variable.set_value(value, skip_validation=True)
        StaleFlagManager.mark_all_as_stale(delayed=True)

    def load_import_suffixes(self) -> None:
        for suffix in self._imported():  # no value of an earlier solver may survive
            suffix.clear()
        for name, suffix in self.import_suffixes().items():
            suffix.update(self.duals() if name == "dual" else self.reduced_costs())

    def import_suffixes(self) -> dict[str, Any]:
        """Return the outermost `dual` and `rc` suffixes that ask for the solver's values."""
        inmost_first = reversed(self._imported())
        return {each.local_name: each for each in inmost_first if each.local_name in ("dual", "rc")}

    def _imported(self) -> list[Any]:
        # Those of the model itself may have been declared since the solve.
        own = self.model.component_objects(Suffix, active=True, descend_into=False)
        within = self._solved[0].parts.suffixes if self._solved else ()
        return [suffix for suffix in (*own, *within) if suffix.import_enabled()]


def _among(pairs: list[tuple[Any, float]], wanted: Sequence[Any] | None) -> list[tuple[Any, float]]:
    if wanted is None:
        return pairs
    ids = set(map(id, wanted))
    return [pair for pair in pairs if id(pair[0]) in ids]
