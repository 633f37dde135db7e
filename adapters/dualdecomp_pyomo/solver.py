"""The solver in Pyomo's new interface. The core is imported only when a model is solved."""

import sys
import time
import weakref
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any, NamedTuple

from pyomo.common.timing import HierarchicalTimer
from pyomo.contrib.solver.common.base import Availability, SolverBase
from pyomo.contrib.solver.common.config import SolverConfig
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.util import NoFeasibleSolutionError, NoOptimalSolutionError
from pyomo.core.staleflag import StaleFlagManager

from dualdecomp_pyomo.loader import Loader

if TYPE_CHECKING:
    from dualdecomp.options import Options
    from dualdecomp.ranks import Ranks
    from dualdecomp.result import Result
    from dualdecomp.solver import Memory
    from dualdecomp_pyomo.translation import Translation, Translator

_CONDITIONS = {
    "optimal": TerminationCondition.convergenceCriteriaSatisfied,
    "infeasible": TerminationCondition.provenInfeasible,
    "unbounded": TerminationCondition.unbounded,
    "iteration_limit": TerminationCondition.iterationLimit,
    "time_limit": TerminationCondition.maxTimeLimit,
    "interrupted": TerminationCondition.interrupted,
    "stalled": TerminationCondition.minStepLength,
}
#: Reading may overrun the time limit by so many seconds: a small model then still gets a point.
_GRACE = 0.25
#: For `explain`. Pyomo's models have no place of their own for it.
LAST_RESULT: "weakref.WeakKeyDictionary[Any, Result]" = weakref.WeakKeyDictionary()
#: After Ctrl-C, any solver object goes on where the model's solve stopped.
_INTERRUPTED: "weakref.WeakKeyDictionary[Any, Memory]" = weakref.WeakKeyDictionary()


class _Kept(NamedTuple):
    """What one solve leaves for the next solve of the same model."""

    model: "weakref.ref[Any]"
    translator: "Translator"
    memory: "Memory"


class DualDecomp(SolverBase):
    """Solves continuous convex models. Keep one object to make re-solves of a model cheap."""

    CONFIG = SolverConfig()

    def available(self) -> Availability:
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        from dualdecomp.version import __version__

        return tuple(int(part) for part in __version__.split(".")[:3])

    def solve(self, model: Any, **settings: Any) -> Results:
        """Solve a model. `solver_options` takes dualdecomp's options; the rest are Pyomo's."""
        options = dict(settings.pop("solver_options", None) or {})
        with self._together(options) as ranks:
            config = self.config(value=settings, preserve_implicit=True)
            results = self._run(model, config, options, ranks)
        is_optimal = results.solution_status is SolutionStatus.optimal
        if config.raise_exception_on_nonoptimal_result and not is_optimal:
            raise NoOptimalSolutionError(
                f"{describe_ending(results)} {NoOptimalSolutionError.default_message}"
            )
        if config.load_solutions:
            if not results.solution_loader.get_number_of_solutions():
                raise NoFeasibleSolutionError
            results.solution_loader.load_solution()
        return results

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the settings, without the streams and what is kept of the last model."""
        settings = self.config.value()
        del settings["tee"], settings["timer"]
        return _rebuild, (type(self), settings)

    def _together(self, given: dict[str, Any]) -> "AbstractContextManager[Ranks]":
        from dualdecomp.form.sharing import together

        lasting = dict(self.config.solver_options.items())
        return together(given.pop("comm", lasting.get("comm")))

    def _run(self, model: Any, config: Any, given: dict[str, Any], ranks: "Ranks") -> Results:
        """Solve, and leave the model's values as they are."""
        options, shared = _options(config, given)
        timer = config.timer or HierarchicalTimer()
        log = _Log(config.tee or [sys.stdout])
        timestamp, started = datetime.now(UTC), time.perf_counter()
        solved = self._solve(model, options, timer, ranks, shared, log.write)
        StaleFlagManager.mark_all_as_stale()
        results = _results(model, solved)
        results.solver_name, results.solver_version = self.name, self.version()
        results.solver_config, results.solver_log = config, "".join(log.lines)
        results.timing_info.start_timestamp = timestamp
        results.timing_info.wall_time = time.perf_counter() - started
        results.timing_info.timer = timer
        return results

    def _solve(
        self,
        model: Any,
        options: "Options",
        timer: Any,
        ranks: "Ranks",
        shared: Any,
        log: Callable[[str], None],
    ) -> "tuple[Translation, Result] | None":
        from dualdecomp.result import Interrupted
        from dualdecomp.solver import Memory
        from dualdecomp.solver.as_written import solve_as_written
        from dualdecomp_pyomo.components import check_model, label_blocks
        from dualdecomp_pyomo.errors import OutOfTimeError
        from dualdecomp_pyomo.sharing import shared_translation
        from dualdecomp_pyomo.translation import Translator

        started = time.perf_counter()
        # A rank that stopped reading would leave the others without its part.
        limit = float("inf") if options.time_limit is None or ranks.size > 1 else options.time_limit
        # It is taken out while in use, so neither an exception nor another thread can spoil it.
        kept = self.__dict__.pop("_kept", None)
        if kept is None or kept.model() is not model:
            check_model(model)
            kept = _Kept(weakref.ref(model), Translator(), Memory())
        try:
            with _timed(timer, "translate"):
                translation = kept.translator.translate(
                    model, options.tol, started + limit + _GRACE
                )
        except OutOfTimeError:
            return None
        translation = shared_translation(shared, model, translation, ranks)
        form, labels = translation.form, translation.labels
        if options.blocks is not None:
            blocks = label_blocks(options.blocks, labels.variables, form.columns)
            options = replace(options, blocks=blocks)
        kept = kept._replace(memory=_INTERRUPTED.pop(model, kept.memory))
        try:
            with _timed(timer, "solve"):
                result = solve_as_written(
                    form, options, labels, kept.memory, started, log, translation.sense < 0
                )
        except Interrupted:
            _INTERRUPTED[model] = kept.memory
            raise
        self._kept = kept
        if translation.violation:
            violation = max(translation.violation, result.certificate.violation)
            certificate = replace(result.certificate, violation=violation, feasible=False)
            result = replace(result, certificate=certificate)
        if result.conflict:
            result = replace(result, conflict=labels.own_rows(result.conflict))
        LAST_RESULT[model] = result
        return translation, result


class _Log:
    """Keeps the core's lines, and passes them on."""

    def __init__(self, streams: list[Any]) -> None:
        self._streams, self.lines = streams, list[str]()

    def write(self, text: str) -> None:
        self.lines.append(f"{text}\n")
        for stream in self._streams:
            stream.write(self.lines[-1])
            stream.flush()


@contextmanager
def _timed(timer: Any, name: str) -> Iterator[None]:
    timer.start(name)
    try:
        yield
    finally:
        timer.stop(name)


def _rebuild(solver: type[DualDecomp], settings: dict[str, Any]) -> DualDecomp:
    return solver(**settings)


def _options(config: Any, given: dict[str, Any]) -> "tuple[Options, Any]":
    """Merge Pyomo's settings, the solver object's options and this call's; the later ones win.

    The option `shared` is returned apart.
    """
    from dualdecomp.options import parse_options

    settings = {"time_limit": config.time_limit, "threads": config.threads or None}
    settings["verbose"] = bool(config.tee)
    chosen = (*config.solver_options.items(), *given.items())
    settings |= {name: value for name, value in chosen if value is not None and name != "comm"}
    shared = settings.pop("shared", None)
    return parse_options(settings), shared


def _results(model: Any, solved: "tuple[Translation, Result] | None") -> Results:
    results = Results()
    results.solution_loader = Loader(model, None)
    results.termination_condition = TerminationCondition.maxTimeLimit
    results.extra_info.result = results.extra_info.labels = results.extra_info.sense = None
    if solved is None:
        return results
    translation, result = solved
    results.extra_info.result, results.extra_info.labels = result, translation.labels
    if translation.parts.objective is not None:
        results.extra_info.sense = translation.parts.objective.sense
    results.termination_condition = _CONDITIONS[result.status]
    if result.status in ("infeasible", "unbounded"):
        return results
    results.solution_loader = Loader(model, solved)
    if result.status == "optimal":
        results.solution_status = SolutionStatus.optimal
    elif result.certificate.feasible:
        results.solution_status = SolutionStatus.feasible
    else:
        results.solution_status = SolutionStatus.unknown
    if translation.parts.objective is not None:
        # A point that is feasible only within `tol` may undercut the bound, which Pyomo forbids.
        bound = min(result.certificate.lower_bound, result.objective)
        results.incumbent_objective = translation.sense * result.objective
        results.objective_bound = translation.sense * bound
    return results


def describe_ending(results: Results) -> str:
    """Say in a sentence how a solve ended, in the user's names."""
    result, labels = results.extra_info.result, results.extra_info.labels
    if result is None:
        return "The time limit passed while the model was being read."
    if result.status == "infeasible":
        names = list(dict.fromkeys(labels.row(i) for i in result.conflict[:10]))
        listed = ", ".join(names)
        if len(result.conflict) > 10:
            listed += " and more, which dualdecomp.explain(model) sums up"
        return "The model is infeasible" + (f"; in conflict: {listed}." if names else ".")
    if result.status == "unbounded":
        return "The model is unbounded."
    gap, violation = result.certificate.gap, result.certificate.violation
    shown = f"{gap:.2g}"
    if result.estimated_gap is not None:
        shown = f"{result.estimated_gap:.2g} (estimated, not proved)"
    return f"The solve ended as {result.status}, with gap {shown} and violation {violation:.2g}."
