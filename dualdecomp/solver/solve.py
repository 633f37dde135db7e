"""Solve a form: check it, plan, run the stages, and remember what a re-solve can use."""

from dataclasses import replace
from itertools import chain

import numpy as np

from dualdecomp.certificate.certifier import Certifier
from dualdecomp.certificate.diagnosis import Diagnosis, diagnose
from dualdecomp.certificate.finishing import Finishing
from dualdecomp.form import Form, Point
from dualdecomp.form.checks import check_vectors
from dualdecomp.form.labels import Labels, ListedLabels
from dualdecomp.form.sharing import agreed
from dualdecomp.options import Options
from dualdecomp.result import Result, Status
from dualdecomp.runtime.arrays import Vector
from dualdecomp.runtime.clock import OutOfTime, Overdue
from dualdecomp.runtime.threads import run_tasks, using_threads
from dualdecomp.solver.budget import Budget
from dualdecomp.solver.driver import Driver, Log, as_result, print_line
from dualdecomp.solver.memory import Memory
from dualdecomp.solver.plan import Plan
from dualdecomp.solver.policy import DEFAULT, Policy
from dualdecomp.solver.schedule import (
    noting_failures,
    paper_stages,
    stages,
    stages_among_neighbours,
)
from dualdecomp.solver.summary import all_dualised
from dualdecomp.solver.untying import untied_callback, untied_structure

_POSITIONS = ListedLabels()
_AUXILIARY_TOL = 1e-9


def solve_form(
    form: Form,
    options: Options,
    labels: Labels = _POSITIONS,
    memory: Memory | None = None,
    started: float | None = None,
    log: Log = print_line,
    policy: Policy = DEFAULT,
) -> Result:
    """Solve a form. `started` is the `time.perf_counter()` from which the time limit counts."""
    options = agreed(options, form.ranks) if form.ranks.size > 1 else options
    if form.tied and options.callback:
        options = replace(options, callback=untied_callback(options.callback, form))
    budget, memory = Budget(options, started), memory or Memory()
    with using_threads(options.threads):
        check_vectors(form, labels)
        plan, memory.plan = memory.plan, None  # an interrupted renewal must leave nothing behind
        fits = plan is not None and plan.renew(form, options.blocks)
        if not form.ranks.all(fits) or plan is None:  # it holds sums that all ranks took part in
            try:
                plan, memory.stopped = Plan(form, labels, options.blocks, budget, policy), None
            except OutOfTime as late:
                return _at_origin(form, late.convexity, budget)
        memory.plan = plan
        return _solve(plan, labels, memory, budget, log)


def _at_origin(form: Form, convexity: Vector, budget: Budget) -> Result:
    """Certify the origin, for want of time to do better."""
    with budget.certifying:
        found = Certifier(form, convexity, tol=budget.options.tol).assess(form.origin())
    whole = all_dualised(np.zeros(form.columns, np.int32), form.rows)
    return as_result(Status.TIME_LIMIT, found, whole, budget)


def _solve(plan: Plan, labels: Labels, memory: Memory, budget: Budget, log: Log) -> Result:
    form, options = plan.form, budget.options
    start, memory.point = _start(plan, memory.point) if options.warm_start else None, None

    def find_interior(problem: Form) -> Result:
        return _solve_auxiliary(problem, plan.policy, budget, Options.max_iters)

    def investigate(problem: Form) -> Result:
        result = _solve_auxiliary(problem, plan.policy, budget, budget.steps)
        budget.spent.update(result.iterations)
        return result

    def explain(point: Point, thorough: bool) -> Diagnosis | None:
        return diagnose(form, plan.convexity, point, investigate, thorough)

    def new_certifier() -> Certifier:
        settings = options.feasible, find_interior, options.tol, plan.matrices
        return Certifier(form, plan.convexity, *settings)

    is_auto, stopped = options.algorithm == "auto", memory.stopped_method(form, options)
    certifier, _ = run_tasks(form.size, new_certifier, lambda: plan.origins)
    if is_auto:
        schedule = stages(plan, budget, start, stopped)
    else:
        schedule = paper_stages(plan, budget, labels, stopped)
    given_up: list[str] = []

    def note(sentence: str) -> None:
        given_up.append(sentence)
        if options.verbose and form.ranks.rank == 0:
            log(sentence)

    try:
        first = next(schedule := noting_failures(schedule, note))
    except Overdue:
        return _at_origin(form, plan.convexity, budget)
    driver = Driver(certifier.assess, budget, explain, form.ranks, log)
    driver.finisher = Finishing(certifier, investigate) if is_auto else None
    driver.slowness = budget.slowness(form.size)
    structure = plan.structure if is_auto else plan.dualising(plan.origins.rows)
    result = memory.solve(
        driver, chain([first], schedule), untied_structure(structure, form), form, options
    )
    if result.status is Status.OPTIMAL:
        x, y = run_tasks(form.columns, result.x.copy, result.multipliers.copy)
        memory.point = Point(x, y, result.bound_multipliers)
        method = driver.stage and driver.stage.method
        if plan.last_ipm and isinstance(method, type(plan.last_ipm)):
            plan.finished = memory.point, method
    return replace(result, given_up=tuple(given_up)) if given_up else result


def _start(plan: Plan, point: Point | None) -> Point | None:
    """Return the remembered point, if it fits on every rank."""
    form = plan.form
    fits = point is not None and (point.x.size, point.y.size) == (form.columns, form.rows)
    return point if form.ranks.all(fits) else None


def _solve_auxiliary(form: Form, policy: Policy, outer: Budget, steps: int) -> Result:
    """Solve a problem that is known to have a solution, within what is left of the limits."""
    budget = Budget(Options(tol=_AUXILIARY_TOL, time_limit=outer.share().time_limit))
    budget.most_steps = steps
    plan = Plan(form, _POSITIONS, None, policy=policy)
    certifier = Certifier(form, plan.convexity, tol=_AUXILIARY_TOL, matrices=plan.matrices)
    driver = Driver(certifier.assess, budget, ranks=form.ranks)
    try:
        return driver.solve(stages(plan, budget), all_dualised(np.zeros(0, np.int32), 0))
    except Overdue:
        return _at_origin(form, plan.convexity, budget)


def solve_among_neighbours(plan: Plan, options: Options, start: Point) -> Result:
    """Solve a form whose ranks are `Neighbours`. An auxiliary problem would tie them all."""
    form, convexity = plan.form, plan.convexity
    assess = Certifier(form, convexity, tol=options.tol, matrices=plan.matrices).assess
    driver = Driver(
        assess, Budget(options), lambda at, _: diagnose(form, convexity, at, None), form.ranks
    )
    return driver.solve(stages_among_neighbours(plan, plan.origins.project(start)), plan.detected)
