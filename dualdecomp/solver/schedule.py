"""The stages of a solve: which method runs when, and when each gives way."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from dualdecomp.certificate.convexity import prove_convexity
from dualdecomp.certificate.diagnosis import diagnose
from dualdecomp.form import Point
from dualdecomp.form.labels import Labels, SelectedLabels
from dualdecomp.methods.dual.accelerated import Accelerated
from dualdecomp.methods.dual.block_dual import BlockDual
from dualdecomp.methods.dual.compiled_steps import CompiledSteps
from dualdecomp.methods.dual.dual import DualMethod
from dualdecomp.methods.dual.lbfgs import Lbfgs
from dualdecomp.methods.dual.method import DualAscent
from dualdecomp.methods.dual.tiled_steps import TiledSteps
from dualdecomp.methods.method import Method
from dualdecomp.presolve import epigraph_limits
from dualdecomp.presolve.pipeline import Presolved
from dualdecomp.runtime.arrays import Vector
from dualdecomp.runtime.clock import Overdue
from dualdecomp.runtime.grain import CALL
from dualdecomp.solver.budget import Budget
from dualdecomp.solver.driver import Stage
from dualdecomp.solver.plan import Plan
from dualdecomp.solver.policy import Opening

_PATIENCE = 1000  # steps among neighbours; after these, the error must halve as the work doubles


def stages(
    plan: Plan, budget: Budget, known: Point | None = None, stopped: Method | None = None
) -> Iterator[Stage]:
    """Yield what to run next, from a point `known` in the user's terms or a `stopped` method."""
    form, policy, opening = plan.presolved.form, plan.policy, plan.opening
    start, finished, plan.finished = None, plan.finished, None
    dual = stopped if isinstance(stopped, DualAscent) else None
    if stopped and not dual:
        is_lifted = stopped.name == "newton"
        postsolve = (plan.smooth if is_lifted else plan.presolved).postsolve
        yield Stage(stopped, postsolve, 0.01, _wrap_up(plan))
        opening = Opening.INTERIOR_POINT
    if opening is not Opening.INTERIOR_POINT:
        start = known and plan.origins.project(known)
        if plan.opens_preconditioned:
            yield from _preconditioned(plan, start or form.origin())
        dual = dual or _dual_ascent(plan, start)
        stage = Stage(dual, plan.presolved.postsolve, policy.depth(plan.entries, bool(start)))
        stage = stage._replace(seconds_needed=_wrap_up(plan), pace=math.inf if start else 2.0)
        yield from _dual_stages(plan, dual, stage)

    try:
        with budget.allowing(0.5 if form.ranks.size == 1 else math.inf):
            ipm = plan.ipm
    except Overdue:
        if not plan.has_dual:
            raise
        yield _without_factorising(plan, dual, start)
        return
    if not form.ranks.all(ipm.bytes < policy.memory() / form.ranks.on_machine):
        yield _without_factorising(plan, dual, start)
        return
    seconds = 1e-9 * ipm.work_per_step + _wrap_up(plan)
    # The first step factorises twice. Without time for it, a dual method may still help.
    is_long = budget.options.time_limit is not None and ipm.work_per_step > policy.long_step
    if is_long and form.ranks.any(budget.left < 2.5 * seconds) and plan.has_dual:
        yield _without_factorising(plan, dual, start)
    if opening is Opening.DUAL and dual and dual.extend(policy.ipm_steps * ipm.work_per_step):
        yield stage
    attempt = Stage(ipm, plan.smooth.postsolve, policy.ipm_depth(budget.options.tol), seconds)
    attempt = attempt._replace(pace=2.0 if budget.options.verbose else math.inf)
    if dual and dual.error < policy.rough:
        start = plan.presolved.tail(len(plan.smooth.reductions)).postsolve(dual.point())
    elif known and finished and finished[0] is known:
        start = finished[1].point()
    else:
        start = known and plan.smooth_origins.project(known)
    if start and not stopped:
        yield attempt._replace(method=ipm.renewed(plan.smooth.form, start))
    if isinstance(stopped, type(ipm)):
        ipm = stopped
    else:
        yield attempt._replace(method=(ipm := ipm.renewed(plan.smooth.form)))
    yield attempt._replace(method=ipm.second_attempt(plan.smooth.form))


def noting_failures(schedule: Iterator[Stage], note: Callable[[str], None]) -> Iterator[Stage]:
    """Tell of each method that stalls and is followed by another."""
    last, failure = None, ""
    for stage in schedule:
        if failure and stage.method is not last:
            note(failure)
        yield stage
        last, failure = stage.method, ""
        if last.stalled:
            reason = f"they made no more progress at an error of {last.error:.0e}"
            if not last.error < math.inf:
                reason = "their values were not finite"
            elif isinstance(last, DualAscent) and last.work >= last.allowance:
                reason = "they had cost as much as the next method would"
            failure = f"The {last.name} steps were given up, since {reason}."


def _dual_stages(plan: Plan, dual: DualAscent, stage: Stage) -> Iterator[Stage]:
    """Learning what a factorisation would cost is not free, so first spend the least it could."""
    policy, allowance = plan.policy, plan.policy.least_ipm_work(plan.entries)
    if plan.opening is Opening.ROUGH_MULTIPLIERS:
        dual.extend(allowance / 4)
        yield stage._replace(hand_over_at=policy.rough)
    elif plan.may_precondition and not plan.opens_preconditioned:
        dual.extend(policy.preconditioner_work * plan.entries + policy.least_ipm_work(0))
        dual.patience = 0.75
        yield stage
        yield from _preconditioned(plan, dual.point())
    else:
        dual.extend(allowance)
        yield stage
    if plan.opening is Opening.ROUGH_MULTIPLIERS and dual.error <= policy.rough:
        from dualdecomp.solver.working_set import WorkingSet

        last = plan.presolved.tail(len(plan.smooth.reductions))
        rough, dualised = last.postsolve(dual.point()), last.origins().rows[plan.layout.dualised]
        if not (finish := WorkingSet(plan.smooth.form, rough, dualised, policy)).stalled:
            yield Stage(finish, plan.smooth.postsolve, 0.01, _wrap_up(plan))


def _preconditioned(plan: Plan, start: Point) -> Iterator[Stage]:
    from dualdecomp.methods.dual.preconditioned import PreconditionedLbfgs

    if plan.preconditioned:
        method = PreconditionedLbfgs(plan.preconditioned, plan.presolved.form, start)
        method.allowance = 4 * plan.policy.least_ipm_work(plan.entries)
        plan.opens_preconditioned = True  # for re-solves, unless this one has to go on
        yield Stage(method, plan.presolved.postsolve, 0.02, _wrap_up(plan), pace=math.inf)
    plan.opens_preconditioned = plan.may_precondition = False


def _without_factorising(plan: Plan, dual: DualAscent | None, start: Point | None) -> Stage:
    if not plan.has_dual:
        raise MemoryError(
            f"This model needs a factorisation of about {plan.ipm.bytes / 2**30:.1f} GiB, "
            "which does not fit. Make the model smaller, or use a machine with more memory."
        )
    dual = dual or _dual_ascent(plan, start)
    dual.extend(np.inf)
    return Stage(dual, plan.presolved.postsolve, seconds_needed=_wrap_up(plan))


def _wrap_up(plan: Plan) -> float:
    """Estimate the seconds that postsolve and the certificate take."""
    return 1e-8 * plan.form.size


def _dual_ascent(plan: Plan, start: Point | None) -> DualAscent:
    form, layout = plan.presolved.form, plan.layout
    method: type[DualMethod] = Accelerated
    if plan.policy.suits_lbfgs(form, plan.decomposition):
        method = Lbfgs
    elif form.ranks.size == 1 and layout.by_rows:
        method = TiledSteps
    elif (
        form.ranks.size == 1 and layout.is_separable and layout.work < plan.policy.max_compiled_work
    ):
        method = CompiledSteps
    return DualAscent(form, layout, plan.linear, start or form.origin(), method)


def stages_among_neighbours(plan: Plan, start: Point) -> Iterator[Stage]:
    """IDFG in rounds, within which only neighbours talk. No factorisation follows if it stalls."""

    def in_rounds(dual: BlockDual, y: Vector) -> Accelerated:
        return Accelerated(dual, y, plan.policy.rounds)

    form = plan.presolved.form
    dual = DualAscent(form, plan.layout, plan.linear, start, in_rounds)
    dual.allowance = _PATIENCE * (form.ranks.max(plan.layout.work) + CALL)
    stage, errors = Stage(dual, plan.presolved.postsolve), [np.inf, np.inf]
    yield stage
    while dual.error < errors[-2] / 4 and dual.extend(2 * dual.allowance):
        errors.append(dual.error)
        yield stage


def paper_stages(
    plan: Plan, budget: Budget, labels: Labels, stopped: Method | None
) -> Iterator[Stage]:
    """IDG or IDFG as the paper states it, which never gives way. Raise if it does not apply."""
    from dualdecomp.methods.paper.dual import PaperDual, check_assumptions
    from dualdecomp.methods.paper.method import PaperMethod
    from dualdecomp.methods.paper.pcd import number_blocks

    labels = SelectedLabels(labels, *plan.origins)
    reduced = Presolved.start(plan.presolved.form).apply([epigraph_limits.find] * 2)
    form, origins = reduced.form, reduced.origins()
    if not stopped:
        convexity = prove_convexity(form.H, labels := SelectedLabels(labels, *origins))
        check_assumptions(form, convexity, labels)
        blocks = (plan.split.column_block if plan.given is None else plan.given)[origins.columns]
        dual = PaperDual(form, convexity, number_blocks(form.H, blocks))
        stopped = PaperMethod(
            dual, budget.options, lambda at: bool(diagnose(form, convexity, at, None))
        )
    postsolve = plan.presolved.postsolve
    yield Stage(stopped, lambda point: postsolve(reduced.postsolve(point)), 1.0, _wrap_up(plan))
