"""Solve a form: check it, plan, run the methods, and remember what a re-solve can use."""

import weakref
from collections.abc import Iterable
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from dualdecomp.certificate.certifier import Certifier
from dualdecomp.certificate.diagnosis import Diagnosis, diagnose
from dualdecomp.form import Form, Point
from dualdecomp.form.checks import check_vectors
from dualdecomp.form.labels import Labels, ListedLabels
from dualdecomp.form.sharing import agreed
from dualdecomp.methods.method import Method
from dualdecomp.options import Options
from dualdecomp.result import Interrupted, Result, Status, Structure
from dualdecomp.runtime.arrays import Vector
from dualdecomp.runtime.clock import Clock, OutOfTime
from dualdecomp.runtime.threads import run_beside, using_threads
from dualdecomp.solver.driver import Driver, Log, Stage, print_line
from dualdecomp.solver.plan import Plan, is_same_problem
from dualdecomp.solver.schedule import opening, stages

_POSITIONS = ListedLabels()
_AUXILIARY_TOL = 1e-9
_LIMITS = Status.ITERATION_LIMIT, Status.TIME_LIMIT
_FIX_THE_METHOD = "algorithm", "tol", "feasible", "eps_in", "step"


class Memory:
    """What one model's solves pass on to each other. Nothing in it is used unchecked."""

    def __init__(self) -> None:
        self.plan: Plan | None = None
        self.point: Point | None = None
        #: The method that a limit or Ctrl-C stopped, with what it was solving.
        self._stopped: tuple[Method, Form, Options] | None = None

    def run(self, driver: Driver, stages: Iterable[Stage], form: Form, options: Options) -> Result:
        """Run the driver, and keep a method that it stops early."""
        goes_on = False
        try:
            result = driver.run(stages)
            # The paper's methods promise a rate from their start, so a limit counts from there.
            goes_on = result.status in _LIMITS and options.algorithm == "auto"
            return result
        except Interrupted:
            goes_on = True
            raise
        finally:
            if goes_on and driver.method:
                self._stopped = driver.method, form, replace(options, callback=None)

    def stopped_method(self, form: Form, options: Options) -> Method | None:
        """Hand over the method that was stopped, if it was working on this very problem."""
        stopped, self._stopped = self._stopped, None
        fits = False
        if stopped and options.warm_start:
            method, last_form, last = stopped
            chosen = _FIX_THE_METHOD if options.algorithm != "auto" else _FIX_THE_METHOD[:1]
            same_options = all(getattr(options, name) == getattr(last, name) for name in chosen)
            fits = same_options and is_same_problem(form, last_form)
        return method if form.ranks.all(fits) else None

    def start(self, point: Point) -> None:
        """Let the next solve start from a point of the form."""
        self.point = point

    def __reduce__(self) -> tuple[Any, ...]:
        return Memory, ()  # a cache is not worth a stored format


def solve_form(
    form: Form,
    options: Options,
    labels: Labels = _POSITIONS,
    memory: Memory | None = None,
    started: float | None = None,
    log: Log = print_line,
) -> Result:
    """Solve a form. `started` is the `time.perf_counter()` from which the time limit counts."""
    clock, memory = Clock(options.time_limit, started), memory or Memory()
    if form.ranks.size > 1:
        options = agreed(options, form.ranks)
    with using_threads(options.threads):
        try:
            return _solve(form, options, labels, memory, clock, log)
        except OutOfTime as late:
            return _unsolved(form, late.curvature, options, clock)


def _solve(
    form: Form, options: Options, labels: Labels, memory: Memory, clock: Clock, log: Log
) -> Result:
    check_vectors(form, labels)
    look_ahead = opening if options.algorithm == "auto" else None
    plan, memory.plan = memory.plan, None  # an interrupted renewal must leave nothing behind
    fits = plan is not None and plan.renew(form, options.blocks)
    if not form.ranks.all(fits) or plan is None:  # a plan holds sums that all ranks took part in
        plan, memory._stopped = Plan(form, labels, options.blocks, clock, look_ahead), None
    memory.plan, form = plan, plan.form
    start, memory.point = _start(plan, memory.point) if options.warm_start else None, None

    def find_interior(problem: Form) -> Result:
        return _solve_auxiliary(problem, options, clock, Options.max_iters)

    def explain(point: Point, thorough: bool) -> Diagnosis | None:
        return diagnose(form, plan.curvature, point, investigate, thorough)

    def investigate(problem: Form) -> Result:
        result = _solve_auxiliary(problem, options, clock, running.steps_left)
        running.count(result.iterations)
        return result

    def new_certifier() -> Certifier:
        settings = options.feasible, find_interior, options.tol, plan.matrices
        return Certifier(form, plan.curvature, *settings)

    schedule = stages(plan, options, labels, start, clock, memory.stopped_method(form, options))
    certifier, _ = run_beside(form.size, new_certifier, lambda: (plan.split, plan.origins))
    first, structure = run_beside(form.size, lambda: next(schedule), lambda: plan.structure)
    driver = Driver(options, clock, structure, certifier.assess, explain, form.ranks, log)
    running = weakref.proxy(driver)  # a cycle would keep all this solve's arrays alive after it
    if options.algorithm == "auto" and form.ranks.size == 1:
        driver.last_resort = lambda found: certifier.move_inside(found, investigate)
    driver.slowness = clock.slowness(form.size)
    result = memory.run(driver, chain([first], schedule), form, options)
    if result.status is Status.OPTIMAL:
        x, y = run_beside(form.columns, result.x.copy, result.multipliers.copy)
        memory.start(Point(x, y, result.bound_multipliers))
    return result


def _unsolved(form: Form, curvature: Vector, options: Options, clock: Clock) -> Result:
    """Certify the origin, for want of time to do better."""
    origin = Point(np.zeros(form.columns), np.zeros(form.rows), np.zeros(form.columns))
    with clock.phase("certificate"):
        point, objective, certificate, _ = Certifier(form, curvature, tol=options.tol).assess(
            origin
        )
    whole = np.zeros(form.columns, np.int32), np.zeros(form.rows, np.int32), np.zeros(0, np.int32)
    return Result(
        status=Status.TIME_LIMIT,
        x=point.x,
        objective=objective,
        multipliers=point.y,
        bound_multipliers=point.z,
        certificate=certificate,
        structure=Structure(
            blocks=1, column_block=whole[0], row_block=whole[1], coupling_rows=whole[2], presolve={}
        ),
        iterations={},
        seconds=clock.seconds(),
    )


def _start(plan: Plan, point: Point | None) -> Point | None:
    """Return the remembered point in the presolved form's terms, if it fits on every rank."""
    form = plan.form
    fits = point is not None and (point.x.size, point.y.size) == (form.columns, form.rows)
    return plan.origins.project(point) if form.ranks.all(fits) and point else None


def _solve_auxiliary(form: Form, options: Options, clock: Clock, steps: int) -> Result:
    """Solve a problem that is known to have a solution, within what is left of the limits."""
    limit = None if options.time_limit is None else max(clock.left, 0.0)
    options = Options(tol=_AUXILIARY_TOL, threads=options.threads, time_limit=limit)
    plan = Plan(form, _POSITIONS, None)
    certifier = Certifier(form, plan.curvature, tol=options.tol, matrices=plan.matrices)
    driver = Driver(options, Clock(limit), plan.structure, certifier.assess, ranks=form.ranks)
    driver.steps_left = steps
    return driver.run(stages(plan, options, _POSITIONS, None, clock))
