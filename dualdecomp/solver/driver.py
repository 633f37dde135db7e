"""The one stopping loop. The driver runs methods in turn, certifies their points, and logs."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple, Protocol

from dualdecomp.certificate.certifier import Assessment
from dualdecomp.certificate.diagnosis import Diagnosis
from dualdecomp.form import Point
from dualdecomp.methods.method import Method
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
from dualdecomp.solver.budget import Budget

_FINEST_TARGET = 1e-15
_CHEAP_STEPS = 0.02  # a stage of this depth gains digits in a few steps
_FEW_STEPS = 5
_VISIBLE = 10.0  # times `tol`: a violation that shows in the row's own units, however large it is
_LONG_SOLVE = 2048  # steps; certifying one more point can cost as much as a hundred


class Stage(NamedTuple):
    method: Method
    postsolve: Callable[[Point], Point] = lambda point: point  #: to the user's form
    depth: float = 0.5  #: the share of `tol` that it first aims at; less where steps are cheap
    seconds_needed: float = 0.0  #: about what one more step and the certificate take
    hand_over_at: float = 0.0  #: an error that is good enough for the next stage to start from
    pace: float = 2.0  #: it pauses for a line of progress when the step count has grown so
    is_watched: bool = False  #: whether each such point may end the solve


Log = Callable[[str], None]
#: It takes a point and, if there is one, a `Method.dual_point`.
Assess = Callable[[Point, Point | None], Assessment]
#: It is told whether it may solve problems of its own to find out.
Diagnose = Callable[[Point, bool], Diagnosis | None]


class Finisher(Protocol):
    """The costly ways to a better answer, for when the methods have done what they can."""

    def coarseness(self, found: Assessment) -> float:
        """Return more than 1 if a point that has passed the test is worth another attempt."""

    def hides_offset(self, found: Assessment) -> bool:
        """Tell whether a violation is small only beside terms that cancel."""

    def second_attempts(self, best: Callable[[], Assessment]) -> Iterator[Point]:
        """Yield points that may be better than the best so far."""

    def with_tight_bound(self, found: Assessment) -> Assessment:
        """Improve the bound, if it is weak."""


def print_line(text: str) -> None:
    print(text, flush=True)


class Driver:
    #: Scales the stages' estimates of time to this machine, as it is loaded now.
    slowness = 1.0
    finisher: Finisher | None = None
    stage: Stage | None = None  #: the one that ran last
    best: Assessment | None = None
    #: The depth at which the last stage would just have passed.
    depth_needed = 0.0
    _diagnosis: Diagnosis | None = None

    def __init__(
        self,
        assess: Assess,
        budget: Budget,
        diagnose: Diagnose | None = None,
        ranks: Ranks = ALONE,
        log: Log = print_line,
    ) -> None:
        self._assess, self._budget, self._diagnose, self._ranks = assess, budget, diagnose, ranks
        self._options, self._history = budget.options, list[Progress]()
        self._log = log if budget.options.verbose and ranks.rank == 0 else None

    def run(self, stages: Iterable[Stage]) -> Status:
        """Go through the stages until one ends the solve. Each is made only when it is needed."""
        status = self._find_status(stages)
        is_late = self._limit() is Status.TIME_LIMIT
        if self.finisher and self.best and not self._diagnosis and not is_late:
            with self._budget.certifying:
                self.best = self.finisher.with_tight_bound(self.best)
        return status

    def _find_status(self, stages: Iterable[Stage]) -> Status:
        for self.stage in stages:
            if (status := self._run_stage(self.stage)) is Status.OPTIMAL:
                self._go_on(self.stage)
                break
            if status:
                return status
        if was_coarse := not self._is_settled() and self._passes():
            self._try_again()  # that is cheaper than the search for a conflict
        if self._is_settled():
            return Status.OPTIMAL
        if status := self._explain(thorough=True):
            return status
        if not was_coarse:
            self._try_again()
        best, finisher = self.best, self.finisher
        if best and self._passes() and not (finisher and finisher.hides_offset(best)):
            return Status.OPTIMAL
        return self._limit() or Status.STALLED

    def solve(self, stages: Iterable[Stage], structure: Structure) -> Result:
        """Like `run`, for a user: Ctrl-C raises `Interrupted`, which carries the result."""
        if self._log:
            self._log(f"{describe_structure(structure)}\n{PROGRESS_HEADING}")
        try:
            return self._result(self.run(stages), structure)
        except KeyboardInterrupt:
            if self.stage is None or self._ranks.size > 1:  # certifying would wait for the others
                raise
            self._check(self.stage)
            raise Interrupted(self._result(Status.INTERRUPTED, structure)) from None

    def _run_stage(self, stage: Stage) -> Status | None:
        """Return how the solve ends, or None if the method has done what it can."""
        method, tol, spent = stage.method, self._options.tol, self._budget.spent
        target, last_error = max(stage.depth * tol, stage.hand_over_at), math.inf
        due = 1.0 if stage.pace < math.inf else math.inf
        while True:
            if not (limit := self._limit(stage.seconds_needed)):
                self._advance(stage, target, due)
                limit = self._limit()
            if method.error <= stage.hand_over_at > 0 and not limit:
                return None
            if not (limit or method.stalled or method.error <= target):
                if spent.total() >= due:
                    due = max(stage.pace * spent.total(), spent.total() + 1)
                    if stage.is_watched and self._check(stage) <= tol:
                        return Status.OPTIMAL
                    if self._options.verbose or spent.total() >= _LONG_SOLVE > stage.is_watched:
                        self._record(stage)
                continue
            error = self._check(stage)
            self.depth_needed = method.error / error if 0 < error < math.inf else stage.depth
            if error <= tol or (limit and self.best and self.best.error <= tol):
                return Status.OPTIMAL
            if limit:
                return limit
            # A method that is content while the user's problem is not may have lost a conflict.
            no_better = error > 0.9 * last_error
            if (method.stalled or no_better) and (status := self._explain(thorough=False)):
                return status
            target = min(target, method.error) * min(max(0.5 * tol / error, 0.01), 0.5)
            if method.stalled or target < _FINEST_TARGET:
                return None
            last_error = error

    def _go_on(self, stage: Stage) -> None:
        """The test is relative, so large rows may pass it with a violation that users would see."""
        assert self.best is not None
        method, spent = stage.method, self._budget.spent
        excess = self.best.certificate.violation / (_VISIBLE * self._options.tol)
        if not self.finisher or excess <= 1:
            return
        steps = max(_FEW_STEPS, spent.total() // 10) if stage.depth <= _CHEAP_STEPS else 0
        if (coarseness := self.finisher.coarseness(self.best)) > 1:
            steps, excess = max(_FEW_STEPS, spent.total()), excess if steps else coarseness
        start, target = spent.total(), max(0.1 * method.error / excess, _FINEST_TARGET)
        while spent.total() < start + steps and method.error > target and not method.stalled:
            if self._limit(stage.seconds_needed):
                break
            self._advance(stage, target, start + steps)
        if spent.total() > start:
            self._check(stage)

    def _passes(self) -> bool:
        return self.best is not None and self.best.error <= self._options.tol

    def _is_settled(self) -> bool:
        best, finisher = self.best, self.finisher
        return self._passes() and not (best and finisher and finisher.coarseness(best) > 1)

    def _try_again(self) -> None:
        def best() -> Assessment:
            assert self.best is not None
            return self.best

        if not self.finisher or self._limit():
            return
        for point in self.finisher.second_attempts(best):
            with self._budget.certifying:
                found = self._assess(point, None)
            # A point that passed only for its offset must not stand in the way.
            if found.error <= max(best().error, self._options.tol):
                self.best = found
            if self._is_settled() or self._limit():
                return

    def _advance(self, stage: Stage, target: float, until: float) -> None:
        method, callback, spent = stage.method, self._options.callback, self._budget.spent
        steps = int(min(max(until - spent.total(), 1), self._budget.steps))
        with self._budget.iterating:
            taken = method.advance(1 if callback else steps, target)
        spent[method.name] += taken
        if callback and taken:
            point = stage.postsolve(method.point())
            callback(Iterate(spent.total(), point.x, point.y))

    def _limit(self, seconds_needed: float = 0.0) -> Status | None:
        return self._budget.exhausted(self.slowness * seconds_needed, self._ranks)

    def _check(self, stage: Stage) -> float:
        """Certify the method's point, and keep it if it is the nearest to passing so far."""
        latest, best = self._record(stage), self.best
        passes, violation = latest.error <= self._options.tol, latest.certificate.violation
        if (
            not best
            or latest.error <= best.error
            or (passes and violation < best.certificate.violation)
        ):
            self.best = latest
        elif latest.certificate.lower_bound > best.certificate.lower_bound:
            with self._budget.certifying:  # the assessor remembers the better bound
                self.best = self._assess(best.point, None)._replace(error=best.error)
        self._latest = latest.point
        return latest.error

    def _record(self, stage: Stage) -> Assessment:
        method, budget, postsolve = stage.method, self._budget, stage.postsolve
        with budget.certifying:
            dual_point = method.dual_point()
            found = self._assess(postsolve(method.point()), dual_point and postsolve(dual_point))
        figures = found.objective, found.certificate.gap, found.certificate.violation
        self._history.append(Progress(budget.spent.total(), method.name, *figures, budget.elapsed))
        if self._log:
            self._log(progress_line(self._history[-1]))
        return found

    def _explain(self, thorough: bool) -> Status | None:
        """Look for a proof that there is no optimum."""
        if self._diagnose is not None:
            with self._budget.certifying:
                self._diagnosis = self._diagnose(self._latest, thorough)
        is_bounded = self.best is not None and self.best.certificate.lower_bound > -math.inf
        if self._diagnosis and self._diagnosis.status is Status.UNBOUNDED and is_bounded:
            self._diagnosis = None  # the bound is exact, and a ray holds only to rounding
        return self._diagnosis and self._diagnosis.status

    def _result(self, status: Status, structure: Structure) -> Result:
        assert self.best is not None
        result = as_result(status, self.best, structure, self._budget, tuple(self._history))
        if diagnosis := self._diagnosis:
            certificate = result.certificate
            result = replace(
                result,
                objective=math.inf if diagnosis.status is Status.INFEASIBLE else -math.inf,
                multipliers=diagnosis.multipliers,
                bound_multipliers=diagnosis.bound_multipliers,
                certificate=replace(certificate, assumptions=diagnosis.assumptions, gap=math.inf),
                conflict=diagnosis.conflict,
                ray=diagnosis.ray,
            )
        if self._log:
            self._log(str(result))
        return result


def as_result(
    status: Status,
    found: Assessment,
    structure: Structure,
    budget: Budget,
    history: tuple[Progress, ...] = (),
) -> Result:
    return Result(
        status=status,
        x=found.point.x,
        objective=found.objective,
        multipliers=found.point.y,
        bound_multipliers=found.point.z,
        certificate=found.certificate,
        structure=structure,
        iterations=dict(budget.spent),
        seconds=budget.seconds(),
        history=history,
    )
