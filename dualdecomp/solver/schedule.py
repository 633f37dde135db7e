"""Choose the methods and when each gives way. Work is counted, in about nanoseconds, not timed."""

from collections.abc import Iterator
from enum import Enum, auto

import numpy as np

from dualdecomp.certificate.curvature import prove_curvature
from dualdecomp.form import Point
from dualdecomp.form.labels import Labels, SelectedLabels
from dualdecomp.methods.dual.method import Gradient, has_few_prices
from dualdecomp.methods.dual.proximal import flat_columns, is_smooth
from dualdecomp.methods.method import Method
from dualdecomp.options import Options
from dualdecomp.runtime.clock import Clock
from dualdecomp.runtime.machine import usable_memory
from dualdecomp.runtime.threads import current_threads
from dualdecomp.solver.driver import Stage
from dualdecomp.solver.plan import Plan

_NEWTON_STEPS = 20  # in a usual solve
_GRADIENT_STEPS = 300  # in a usual solve of one large block
_SMALL = 20_000  # entries; up to here a Newton solve takes a few milliseconds
_LONG_STEP = 1e8
_ROUGH = 0.02  # prices this good tell which blocks of an LP are still in doubt


class Opening(Enum):
    """How a solve begins. Newton steps follow whatever does not end it."""

    GRADIENT = auto()
    ROUGH_PRICES = auto()
    NEWTON = auto()


def opening(plan: Plan) -> Opening:
    form, ranks = plan.presolved.form, plan.form.ranks
    if form.cones.rows:
        return Opening.NEWTON
    is_large = plan.entries > _SMALL
    if not ranks.any(flat_columns(form, plan.uncurved).any()):
        return Opening.NEWTON if is_large and _is_one_cheap_block(plan) else Opening.GRADIENT
    # A series of proximal problems pays only if each is solved in a few passes.
    if not (is_large and has_few_prices(form, plan.layout)):
        return Opening.NEWTON
    if ranks.any(form.H.nnz > 0 or (form.terms is not None and is_smooth(form.terms).any())):
        return Opening.GRADIENT
    # With no curvature at all, the prices' last digits take thousands of passes.
    has_chains = ranks.any(plan.layout.chain_shape is not None)
    return Opening.ROUGH_PRICES if _has_many_blocks(plan) and not has_chains else Opening.NEWTON


def _has_many_blocks(plan: Plan) -> bool:
    """Tell whether the blocks so outnumber the prices that most can lie on a corner."""
    ranks = plan.form.ranks
    return ranks.sum(float(plan.split.blocks)) > 20 * ranks.max(plan.layout.priced.size + 20.0)


def stages(
    plan: Plan,
    options: Options,
    labels: Labels,
    start: Point | None,
    clock: Clock,
    stopped: Method | None = None,
) -> Iterator[Stage]:
    """Yield what to run next, from `start` in the presolved form or with a `stopped` method."""
    if options.algorithm != "auto":
        yield _stated(plan, options, labels, stopped)
        return
    form, threads = plan.presolved.form, current_threads()
    first, gradient, stage = opening(plan), None, None
    if isinstance(stopped, Gradient):
        gradient = stopped
    elif stopped:
        from dualdecomp.methods.ipm import Newton

        yield Stage(stopped, plan.smooth.restore, 0.01, _wrap_up(plan))
        if isinstance(stopped, Newton):
            return
        first = Opening.NEWTON
    if first is not Opening.NEWTON:
        gradient = gradient or _gradient(plan, start, threads)
        # Learning what Newton steps would cost is not free, so first spend the least they could.
        gradient.extend(_NEWTON_STEPS * (30.0 * plan.entries + 3e5))
        is_warm = start is not None
        stage = Stage(gradient, plan.presolved.restore, _depth(plan, is_warm), _wrap_up(plan))
        if first is Opening.GRADIENT:
            yield stage._replace(is_paced=not is_warm)
        else:
            gradient.allowance /= 4
            yield stage._replace(hand_over_at=_ROUGH)
        if gradient.is_proximal and gradient.error <= _ROUGH and _has_many_blocks(plan):
            yield from _from_rough_prices(plan, gradient)
    newton = plan.newton
    if not form.ranks.all(newton.bytes < usable_memory() / form.ranks.on_machine):
        yield _without_factorising(plan, newton.bytes, gradient or start, threads)
        return
    seconds = 1e-9 * newton.work_per_step + _wrap_up(plan)
    # The first step factorises twice. Without time for it, the gradient method may still help.
    is_long = options.time_limit is not None and newton.work_per_step > _LONG_STEP
    if is_long and not form.cones.rows and form.ranks.any(clock.left < 2.5 * seconds):
        yield _without_factorising(plan, newton.bytes, gradient or start, threads)
    allowance = _NEWTON_STEPS * newton.work_per_step
    if first is Opening.GRADIENT and gradient and stage and gradient.extend(allowance):
        yield stage
    yield Stage(newton, plan.smooth.restore, 0.01, seconds)


def _is_one_cheap_block(plan: Plan) -> bool:
    """Tell whether the cost leaves no blocks to speak of, and Newton steps are the cheaper way."""
    form = plan.presolved.form
    if form.ranks.size > 1 or plan.split.blocks > 3 or form.H.nnz <= form.columns:
        return False
    if form.H.nnz == form.columns**2:  # sweeps over a full matrix are vectorised, and hard to beat
        return False
    gradient_step = 8.0 * form.H.nnz + 2.0 * form.G.nnz  # with some sweeps of coordinate descent
    newton = plan.newton
    cheaper = _NEWTON_STEPS * newton.work_per_step < _GRADIENT_STEPS * gradient_step
    return cheaper and newton.bytes < usable_memory()


def _from_rough_prices(plan: Plan, gradient: Gradient) -> Iterator[Stage]:
    from dualdecomp.solver.working_set import WorkingSet

    last = plan.presolved.tail(len(plan.smooth.reductions))
    rough, priced = last.restore(gradient.point()), last.origins().rows[plan.layout.priced]
    finish = WorkingSet(plan.smooth.form, rough, priced)
    if not finish.stalled:
        yield Stage(finish, plan.smooth.restore, 0.01, _wrap_up(plan))


def _without_factorising(
    plan: Plan, needed: int, begun: Gradient | Point | None, threads: int
) -> Stage:
    if plan.presolved.form.cones.rows:
        raise MemoryError(
            f"This model's cones need a factorisation of about {needed / 2**30:.1f} GiB, which "
            "does not fit. Make the model smaller, or use a machine with more memory."
        )
    gradient = begun if isinstance(begun, Gradient) else _gradient(plan, begun, threads)
    gradient.extend(np.inf)
    return Stage(gradient, plan.presolved.restore, seconds_needed=_wrap_up(plan))


def _wrap_up(plan: Plan) -> float:
    """Estimate the seconds that restoring and certifying a point take."""
    return 1e-8 * plan.form.size


def _gradient(plan: Plan, start: Point | None, threads: int) -> Gradient:
    form = plan.presolved.form
    start = start or Point(np.zeros(form.columns), np.zeros(form.rows), np.zeros(form.columns))
    return Gradient(form, plan.layout, flat_columns(form, plan.uncurved), start, threads)


def _stated(plan: Plan, options: Options, labels: Labels, stopped: Method | None) -> Stage:
    from dualdecomp.methods.paper.method import stated_method

    if stopped:
        return Stage(stopped, plan.presolved.restore, 1.0, _wrap_up(plan))
    form, labels = plan.presolved.form, SelectedLabels(labels, *plan.origins)
    curvature = prove_curvature(form.H, labels)
    blocks = plan.split.column_block if plan.given is None else plan.given
    method = stated_method(form, options, curvature, blocks, labels)
    return Stage(method, plan.presolved.restore, 1.0, _wrap_up(plan))


def _depth(plan: Plan, warm: bool) -> float:
    """Go on past `tol` where that costs next to nothing."""
    entries = plan.entries
    return 1e-3 if entries < 200 or (entries < _SMALL and not warm) else 0.5
