"""Solve a linopy model, and load the answer into it."""

import logging
import time
import weakref
from dataclasses import replace
from typing import Any

from dualdecomp.errors import ModelError
from dualdecomp.options import Options, parse_options
from dualdecomp.result import Result, Status
from dualdecomp.runtime.extras import require
from dualdecomp.solver import Memory
from dualdecomp.solver.as_written import solve_as_written
from dualdecomp_linopy.translation import Translation, column_blocks, translate

NO_POINT = Status.INFEASIBLE, Status.UNBOUNDED
#: For `explain`, and for the next solve. linopy's models have no place of their own for these.
LAST_RESULT: "weakref.WeakKeyDictionary[Any, Result]" = weakref.WeakKeyDictionary()
_MEMORY: "weakref.WeakKeyDictionary[Any, Memory]" = weakref.WeakKeyDictionary()

logger = logging.getLogger("dualdecomp_linopy")


def solve(model: Any, **options: Any) -> Result:
    """Solve a `linopy.Model`, and load its `solution`, `dual`, objective and status.

    The options are those of `dualdecomp.solve`. A limit loads the best point so far. An error, or
    a model that is infeasible or unbounded, leaves the model as it was.
    """
    return solve_checked(model, read_options(options))


def read_options(given: dict[str, Any]) -> Options:
    """Check the options, among which linopy's users write their own for two of ours."""
    options = dict(given)
    options = dict(options.pop("solver_options", None) or {}) | options
    if (verbose := options.pop("log_to_console", None)) is not None:
        options.setdefault("verbose", verbose)
    return parse_options(options)


def solve_checked(model: Any, options: Options) -> Result:
    if not isinstance(model, require("linopy", "linopy").Model):
        raise ModelError(
            f"solve takes a linopy.Model, not a {type(model).__name__}. "
            "For a PyPSA network, call dualdecomp_linopy.optimize."
        )
    started, translation = time.perf_counter(), translate(model)
    if options.blocks is not None:
        options = replace(options, blocks=column_blocks(options.blocks, translation.columns))
    memory, maximised = _MEMORY.setdefault(model, Memory()), translation.sense < 0
    result = LAST_RESULT[model] = solve_as_written(
        translation.form, options, translation, memory, started, maximised=maximised
    )
    if result.status in NO_POINT:
        logger.warning(
            "The model is %s, so nothing was loaded. dualdecomp.explain(model) names the cause.",
            result.status,
        )
        return result
    if result.status is not Status.OPTIMAL:
        logger.warning("The solve ended as %s. Its best point was loaded.", result.status)
    _load(model, translation, result)
    return result


def _load(model: Any, translation: Translation, result: Result) -> None:
    """linopy takes the answer in scaled units. Its duals are rates of the user's objective."""
    host, weight = (
        require("linopy.constants", "linopy"),
        translation.sense * model.objective.scaling,
    )
    solution = host.Solution(
        translation.columns.by_label(result.x * translation.column_scale),
        translation.rows.by_label(0.0 - weight * result.multipliers / translation.row_scale),
        weight * result.objective,
    )
    condition = "suboptimal" if result.status is Status.STALLED else result.status.value
    status = host.Status.from_termination_condition(condition)
    model.solver = None  # what an earlier solver kept describes another answer
    model.assign_result(host.Result(status, solution, solver_name="dualdecomp"))
