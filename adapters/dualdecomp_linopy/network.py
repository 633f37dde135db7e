"""Take a PyPSA network through the steps of its own `optimize`, with our solve in the middle."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from dualdecomp.errors import ModelError
from dualdecomp.result import Result
from dualdecomp_linopy.solver import NO_POINT, read_options, solve_checked

#: What `Network.optimize` refuses, and `create_model` would only warn of.
_STRICT = ["unknown_buses", "maintenance", "phase_shift_bounds"]


def optimize(
    network: Any,
    snapshots: Any = None,
    *,
    extra_functionality: Callable[[Any, Any], object] | None = None,
    assign_all_duals: bool = False,
    model_kwargs: Mapping[str, Any] | None = None,
    **options: Any,
) -> Result:
    """Optimise a `pypsa.Network`, and fill its tables as `network.optimize()` does.

    Besides dualdecomp's options it takes PyPSA's keywords for building the model, such as
    `multi_investment_periods`. If the model is infeasible or unbounded, no table changes.
    """
    steps = getattr(network, "optimize", None)
    if steps is None or not hasattr(steps, "create_model"):
        raise ModelError(
            f"optimize takes a pypsa.Network, not a {type(network).__name__}. "
            "For a linopy model, call dualdecomp_linopy.solve."
        )
    known = inspect.signature(steps.create_model).parameters
    building = {name: options.pop(name) for name in known if name in options}
    settings = read_options(options)
    if building.pop("consistency_check", True):
        network.consistency_check(strict=_STRICT)
    model = steps.create_model(
        snapshots, consistency_check=False, **building, **(model_kwargs or {})
    )
    if extra_functionality is not None:
        indexes = (variable.indexes for _, variable in model.variables.items())
        extra_functionality(network, next(own["snapshot"] for own in indexes if "snapshot" in own))
    result = solve_checked(model, settings)
    if result.status not in NO_POINT:
        steps.assign_solution()
        steps.assign_duals(assign_all_duals)
        steps.post_processing()
    return result
