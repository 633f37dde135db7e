"""Run methods in turn. The driver alone stops them, certifies their points and keeps the log."""

import math
import sys
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

from dualdecomp.certificate.certifier import Assessment
from dualdecomp.certificate.diagnosis import Diagnosis
from dualdecomp.form import Point
from dualdecomp.methods.method import Method
from dualdecomp.options import Options
from dualdecomp.ranks import ALONE, Ranks
from dualdecomp.result import (
    PROGRESS_HEADING,
    Interrupted,
    Iterate,
    Progress,
    Result,
    Status,
    Structure,
    describe_structure,
    progress_line,
)
from dualdecomp.runtime.clock import Clock

_FINEST_TARGET = 1e-15
_LONG_SOLVE = 2048  # steps; certifying one more point can cost as much as a hundred


class Stage(NamedTuple):
    method: Method
    restore: Callable[[Point], Point]  #: from the method's form to the user's
    depth: float = 0.5  #: the share of `tol` that it first aims at; less where steps are cheap
    seconds_needed: float = 0.0  #: about what one more step and the certificate take
    hand_over_at: float = 0.0  #: an error that is good enough for the next stage to start from
    is_paced: bool = True  #: whether it pauses for a line of progress as the step count doubles


Log = Callable[[str], None]
Assess = Callable[[Point, Point | None], Assessment]
#: It is told whether it may solve problems of its own to find out.
Diagnose = Callable[[Point, bool], Diagnosis | None]


def print_line(text: str) -> None:
    print(text, flush=True)


class Driver:
    def __init__(
        self,
        options: Options,
        clock: Clock,
        structure: Structure,
        assess: Assess,
        diagnose: Diagnose | None = None,
        ranks: Ranks = ALONE,
        log: Log = print_line,
    ) -> None:
        self._options, self._clock, self._structure = options, clock, structure
        self._assess, self._diagnose, self._ranks = assess, diagnose, ranks
        self._log = log if options.verbose and ranks.rank == 0 else None
        self.steps_left = int(options.max_iters)
        self._iterations: Counter[str] = Counter()
        self._history: list[Progress] = []
        #: Scales the stages' estimates of time to this machine, as it is loaded now.
        self.slowness = 1.0
        #: A costly way to a finite bound, for an optimum that has none.
        self.last_resort: Callable[[Assessment], Assessment] | None = None
        self.method: Method | None = None  #: the one that ran last
        self._best: Assessment | None = None
        self._diagnosis: Diagnosis | None = None

    def count(self, iterations: Mapping[str, int]) -> None:
        self._iterations.update(iterations)
        self.steps_left -= sum(iterations.values())

    def run(self, stages: Iterable[Stage]) -> Result:
        """Go through the stages until one ends the solve. Each is made only when it is needed."""
        if self._log:
            self._log(f"{describe_structure(self._structure)}\n{PROGRESS_HEADING}")
        stage = None
        try:
            for stage in stages:
                self.method = stage.method
                if status := self._run_stage(stage):
                    self._improve_bound(status)
                    return self._result(status)
            return self._result(self._explain(thorough=True) or self._limit() or Status.STALLED)
        except KeyboardInterrupt:
            if stage is None or self._ranks.size > 1:  # certifying would wait for the other ranks
                raise
            self._check(stage)
            raise Interrupted(self._result(Status.INTERRUPTED)) from None

    def _run_stage(self, stage: Stage) -> Status | None:
        """Return how the solve ends, or None if the method has done what it can."""
        method, tol = stage.method, self._options.tol
        target, last_error, due = max(stage.depth * tol, stage.hand_over_at), math.inf, 1
        while True:
            if not (limit := self._limit(stage.seconds_needed)):
                self._advance(stage, target, due if stage.is_paced else sys.maxsize)
                limit = self._limit()
            if method.error <= stage.hand_over_at > 0 and not limit:
                return None
            if not (limit or method.stalled or method.error <= target):
                if self._iterations.total() >= due:
                    due = 2 * self._iterations.total()
                    self._log_progress(stage)
                continue
            error = self._check(stage)
            if error <= tol:
                return Status.OPTIMAL
            if limit:
                return Status.OPTIMAL if self._error <= tol else limit
            # A method that is content while the user's problem is not may have lost a conflict.
            no_better = error > 0.9 * last_error
            if (method.stalled or no_better) and (status := self._explain(thorough=False)):
                return status
            target = min(target, method.error) * min(max(0.5 * tol / error, 0.01), 0.5)
            if method.stalled or target < _FINEST_TARGET:
                return None
            last_error = error

    def _advance(self, stage: Stage, target: float, until: int) -> None:
        method, callback = stage.method, self._options.callback
        steps = min(max(until - self._iterations.total(), 1), self.steps_left)
        with self._clock.phase("iterations"):
            taken = method.advance(1 if callback else steps, target)
        self.count({method.name: taken})
        if callback and taken:
            point = stage.restore(method.point())
            callback(Iterate(self._iterations.total(), point.x, point.y))

    def _limit(self, seconds_needed: float = 0.0) -> Status | None:
        if self.steps_left <= 0:
            return Status.ITERATION_LIMIT
        is_timed = self._options.time_limit is not None
        if is_timed and self._ranks.any(self._clock.left <= self.slowness * seconds_needed):
            return Status.TIME_LIMIT
        return None

    @property
    def _error(self) -> float:
        return math.inf if self._best is None else self._best.error

    def _log_progress(self, stage: Stage) -> None:
        if self._options.verbose or self._iterations.total() >= _LONG_SOLVE:
            self._record(stage)

    def _check(self, stage: Stage) -> float:
        """Certify the method's point, and keep it if it is the nearest to passing so far."""
        latest, best = self._record(stage), self._best
        if best is None or latest.error <= best.error:
            self._best = latest
        elif latest.certificate.lower_bound > best.certificate.lower_bound:
            with self._clock.phase("certificate"):  # the assessor remembers the better bound
                self._best = self._assess(best.point, None)._replace(error=best.error)
        self._latest = latest.point
        return latest.error

    def _record(self, stage: Stage) -> Assessment:
        method = stage.method
        with self._clock.phase("certificate"):
            dual_point = method.dual_point()
            found = self._assess(
                stage.restore(method.point()), dual_point and stage.restore(dual_point)
            )
        figures = found.objective, found.certificate.gap, found.certificate.violation
        line = Progress(self._iterations.total(), method.name, *figures, self._clock.elapsed)
        self._history.append(line)
        if self._log:
            self._log(progress_line(line))
        return found

    def _improve_bound(self, status: Status) -> None:
        best, improve = self._best, self.last_resort
        lacks_bound = best is not None and best.certificate.lower_bound == -math.inf
        if best and improve and lacks_bound and status is Status.OPTIMAL and not self._limit():
            with self._clock.phase("certificate"):
                self._best = improve(best)

    def _explain(self, thorough: bool) -> Status | None:
        """Look for a proof that there is no optimum."""
        if self._diagnose is not None:
            with self._clock.phase("certificate"):
                self._diagnosis = self._diagnose(self._latest, thorough)
        return self._diagnosis and self._diagnosis.status

    def _result(self, status: Status) -> Result:
        assert self._best is not None
        point, objective, certificate, _ = self._best
        result = Result(
            status=status,
            x=point.x,
            objective=objective,
            multipliers=point.y,
            bound_multipliers=point.z,
            certificate=certificate,
            structure=self._structure,
            iterations=dict(self._iterations),
            seconds=self._clock.seconds(),
            history=tuple(self._history),
        )
        if self._diagnosis is not None:
            result = _without_optimum(result, self._diagnosis)
        if self._log:
            self._log(str(result))
        return result


def _without_optimum(result: Result, diagnosis: Diagnosis) -> Result:
    infeasible = diagnosis.status is Status.INFEASIBLE
    certificate = replace(result.certificate, assumptions=diagnosis.assumptions, gap=math.inf)
    return replace(
        result,
        objective=math.inf if infeasible else -math.inf,
        multipliers=diagnosis.multipliers,
        bound_multipliers=diagnosis.bound_multipliers,
        certificate=certificate,
        conflict=diagnosis.conflict,
        ray=diagnosis.ray,
    )
