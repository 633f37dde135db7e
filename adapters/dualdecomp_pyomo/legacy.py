"""The solver in Pyomo's old interface, for `pyomo.environ.SolverFactory` and `pyomo solve`."""

import ast
import logging
import shlex
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from types import SimpleNamespace
from typing import Any

from pyomo.common.config import ConfigDict
from pyomo.contrib.solver.common.base import LegacySolverWrapper
from pyomo.contrib.solver.common.results import (
    Results,
    SolutionStatus,
    legacy_solution_status_map,
    legacy_solver_status_map,
    legacy_termination_condition_map,
)
from pyomo.contrib.solver.common.util import NoOptimalSolutionError
from pyomo.core.base import Suffix, SymbolMap, Var
from pyomo.core.kernel.block import IBlock
from pyomo.core.kernel.suffix import suffix as kernel_suffix
from pyomo.opt import OptSolver, Solution, SolverResults, SolverStatus

from dualdecomp_pyomo.host import recorded_solution, set_symbols
from dualdecomp_pyomo.loader import Loader
from dualdecomp_pyomo.solver import DualDecomp, describe_ending

#: Keywords about the files that other solvers are driven through. There are none here.
_ABOUT_FILES = ("file_determinism", "keepfiles", "solnfile", "solver_io", "symbolic_solver_labels")
_CAPABILITIES = "linear", "quadratic_objective", "quadratic_constraint"

logger = logging.getLogger("pyomo.solvers.dualdecomp")


class LegacyDualDecomp(LegacySolverWrapper, DualDecomp, OptSolver):
    """What is passed to one call of `solve` holds for that call alone.

    It is an `OptSolver` because libraries tell a solver from a name by that class.
    """

    def __init__(self, **settings: Any) -> None:
        settings.pop("solver_io", None)
        OptSolver.__init__(self, type="dualdecomp")
        del self.options  # the wrapper brings its own
        self._capabilities.update(dict.fromkeys(_CAPABILITIES, True))
        super().__init__(**settings)
        self._serves_command_line = False

    def warm_start_capable(self) -> bool:
        return True

    def set_options(self, options: Any) -> None:
        """Set options for all later solves, from a mapping or a string such as "tol=1e-4"."""
        self._serves_command_line |= isinstance(options, ConfigDict) and "timelimit" in options
        for name, value in _as_dict(options).items():
            if name == "timelimit":
                self.config.time_limit = value
            else:
                self.options[name] = value

    def solve(
        self,
        model: Any,
        tee: Any = None,
        load_solutions: bool | None = None,
        logfile: str | None = None,
        *,
        timelimit: float | None = None,
        report_timing: bool = False,
        suffixes: Iterable[str] | None = None,
        warmstart: bool | None = None,
        raise_exception_on_nonoptimal_result: bool = False,
        **keywords: Any,
    ) -> Any:
        """Solve a model. dualdecomp's options go in `options`, or are keywords themselves."""
        options = _call_options(keywords) | ({} if warmstart is None else {"warm_start": warmstart})
        settings = {"tee": tee, "load_solutions": load_solutions, "time_limit": timelimit}
        with self._together(options) as ranks, ExitStack() as files:
            suffixes = _checked_suffixes(suffixes)
            config = self.config(value=_given(settings), preserve_implicit=True)
            if logfile is not None:
                config.tee = [
                    *config.tee,
                    files.enter_context(open(logfile, "w", encoding="utf-8")),
                ]
            results = self._run(model, config, options, ranks)
        if results.solution_status is not SolutionStatus.optimal:
            if raise_exception_on_nonoptimal_result:
                raise NoOptimalSolutionError(describe_ending(results))
            if config.load_solutions:
                logger.warning("dualdecomp: %s", describe_ending(results))
        if report_timing:
            print(results.timing_info.timer)
        legacy, solution = _legacy_results(results)
        loader = results.solution_loader
        if loader.get_number_of_solutions():
            kind = kernel_suffix if isinstance(model, IBlock) else Suffix
            for name in suffixes:
                if not hasattr(model, name):
                    setattr(model, name, kind(direction=kind.IMPORT))
            if config.load_solutions:
                loader.load_solution()
                _record(model, loader, solution)
                if self._serves_command_line:  # it fails to save a variable that has no value
                    _fill_unused(model)
            else:
                _attach(legacy, loader, solution)
        elif config.load_solutions and hasattr(model, "solutions"):
            model.solutions.clear(clear_symbol_maps=False)
        return legacy


def _legacy_results(results: Results) -> tuple[Any, Any]:
    legacy, solution, extra = SolverResults(), Solution(), results.extra_info
    solver, problem, ending = legacy.solver, legacy.problem, results.termination_condition
    solver.name = results.solver_name
    status = legacy_solver_status_map[ending]
    is_loadable = status != SolverStatus.error and extra.result is not None
    solver.status = status if is_loadable else SolverStatus.warning  # or `load_from` would raise
    solver.termination_condition = legacy_termination_condition_map[ending]
    solver.termination_message = describe_ending(results)
    solver.wallclock_time = results.timing_info.wall_time
    solution.status, solution.gap = legacy_solution_status_map(results), None
    if extra.labels is not None:
        problem.number_of_variables = len(extra.labels.variables)
        problem.number_of_constraints = len(extra.labels.constraints)
        problem.number_of_objectives = int(extra.sense is not None)
    if extra.sense is not None:
        problem.sense = extra.sense
    if results.incumbent_objective is not None:
        bounds = sorted([results.objective_bound, results.incumbent_objective])
        problem.lower_bound, problem.upper_bound = bounds
        solution.gap = bounds[1] - bounds[0]
    # Set as attributes, these would be written to results files, which cannot hold them.
    legacy.__dict__["extra_info"] = SimpleNamespace(**dict(extra.items()))
    legacy.__dict__["timing_info"] = results.timing_info.value()
    set_symbols(legacy, None)
    return legacy, solution


def _fill_unused(model: Any) -> None:
    for variable in model.component_data_objects(Var):
        if variable.value is None:
            lower, upper = variable.bounds
            variable.set_value(max(lower or 0, 0) + min(upper or 0, 0), skip_validation=True)


def _given(settings: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in settings.items() if value is not None}


def _call_options(keywords: dict[str, Any]) -> dict[str, Any]:
    options: dict[str, Any] = {}
    for name in ("options_string", "solver_options", "options"):
        options |= _as_dict(keywords.pop(name, None) or {})
    return options | {name: value for name, value in keywords.items() if name not in _ABOUT_FILES}


def _as_dict(options: Any) -> dict[str, Any]:
    if not isinstance(options, str):
        return _given(dict(options.items()))
    parsed = {}
    for word in shlex.split(options):
        name, equals, text = word.partition("=")
        if not equals:
            raise _option_error(f"Write each option as name=value, and not as {word!r}.")
        try:
            parsed[name] = ast.literal_eval({"true": "True", "false": "False"}.get(text, text))
        except (SyntaxError, ValueError):
            parsed[name] = text
    return parsed


def _checked_suffixes(suffixes: Iterable[str] | None) -> list[str]:
    names = [suffixes] if isinstance(suffixes, str) else list(suffixes or ())
    for name in names:
        if name not in ("dual", "rc"):
            raise _option_error(f"Unknown suffix {name!r}. dualdecomp fills 'dual' and 'rc'.")
    return names


def _option_error(message: str) -> Exception:
    from dualdecomp.errors import OptionError

    return OptionError(message)


def _entries(loader: Loader) -> dict[str, dict[int, tuple[Any, dict[str, float]]]]:
    """Return the solution in the old interface's layout, by the `id` of each component."""
    suffixes = loader.import_suffixes()
    variables = {id(variable): (variable, {"Value": x}) for variable, x in loader.values()}
    for variable, price in loader.reduced_costs() if "rc" in suffixes else ():
        variables[id(variable)][1]["Rc"] = price
    duals = loader.duals() if "dual" in suffixes else ()
    return {"variable": variables, "constraint": {id(row): (row, {"Dual": y}) for row, y in duals}}


def _record(model: Any, loader: Loader, solution: Any) -> None:
    """Put the loaded solution in `model.solutions`, from where `store_to` and `pyomo` save it."""
    if hasattr(model, "solutions"):
        model.solutions.clear(clear_symbol_maps=False)
        model.solutions.solutions.append(recorded_solution(solution, _entries(loader)))
        model.solutions.index = 0


def _attach(legacy: Any, loader: Loader, solution: Any) -> None:
    """Put the solution in the results, for a later `model.solutions.load_from`."""
    symbols = solution.symbol_map = SymbolMap()
    for kind, entries in _entries(loader).items():
        table = getattr(solution, kind)
        for place, (component, values) in enumerate(entries.values()):
            symbols.addSymbol(component, symbol := f"{kind[0]}{place}")
            table[symbol] = values
    legacy.solution.insert(solution)
    set_symbols(legacy, symbols)
