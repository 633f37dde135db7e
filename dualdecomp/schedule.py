"""Choose the methods and when each gives way. Work is counted, in about nanoseconds, not timed."""

import os
from collections.abc import Iterator

import numpy as np

from dualdecomp.certificate.curvature import prove_curvature
from dualdecomp.driver import Stage
from dualdecomp.form import Point
from dualdecomp.labels import Labels, SelectedLabels
from dualdecomp.methods.gradient.method import Gradient, has_few_prices
from dualdecomp.methods.gradient.proximal import flat_columns, is_smooth
from dualdecomp.options import Options
from dualdecomp.plan import Plan
from dualdecomp.threads import available_cores

_NEWTON_STEPS = 20  # in a usual solve
_SMALL = 20_000  # entries; up to here a Newton solve takes a few milliseconds


def stages(plan: Plan, options: Options, labels: Labels, start: Point | None) -> Iterator[Stage]:
    """Yield what to run next; `start` is a point of the presolved form."""
    if options.algorithm != "auto":
        yield _stated(plan, options, labels)
        return
    form, threads = plan.presolved.form, int(options.threads or available_cores())
    gradient = _gradient(plan, start, threads) if suits_gradient(plan) else None
    if gradient is not None:
        # Learning what Newton steps would cost is not free, so first spend the least they could.
        gradient.allowance = _NEWTON_STEPS * (30.0 * plan.entries + 3e5)
        stage = Stage(gradient, plan.presolved.restore, _depth(plan, warm=start is not None))
        yield stage
    newton = plan.newton(threads)
    fits = form.ranks.all(newton.bytes < _memory() / form.ranks.on_machine)
    if gradient is not None:
        allowance = _NEWTON_STEPS * form.ranks.max(newton.work_per_step) if fits else np.inf
        if gradient.extend(allowance):
            yield stage
    elif not fits and not form.cones.rows:
        yield Stage(_gradient(plan, start, threads), plan.presolved.restore)
    elif not fits:
        raise MemoryError(
            f"This model's cones need a factorisation of about {newton.bytes / 2**30:.1f} GiB, "
            "which does not fit. Make the model smaller, or use a machine with more memory."
        )
    if fits:
        yield Stage(newton, plan.smooth.restore, 0.01, 0.3e-9 * newton.work_per_step)


def suits_gradient(plan: Plan) -> bool:
    """Tell whether the gradient method runs before any Newton step."""
    form = plan.presolved.form
    if form.cones.rows:
        return False
    if not form.ranks.any(flat_columns(form, plan.uncurved).any()):
        return True
    # A series of proximal problems pays only if each is solved in a few passes. With no curvature
    # at all, the last digits took the prices thousands of passes in every trial.
    curved = form.ranks.any(
        form.H.nnz > 0 or (form.terms is not None and is_smooth(form.terms).any())
    )
    return curved and plan.entries > _SMALL and has_few_prices(form, plan.layout)


def _gradient(plan: Plan, start: Point | None, threads: int) -> Gradient:
    form = plan.presolved.form
    start = start or Point(np.zeros(form.columns), np.zeros(form.rows), np.zeros(form.columns))
    return Gradient(form, plan.layout, flat_columns(form, plan.uncurved), start, threads)


def _stated(plan: Plan, options: Options, labels: Labels) -> Stage:
    from dualdecomp.methods.stated import stated_method

    form, labels = (
        plan.presolved.form,
        SelectedLabels(labels, *plan.origins),
    )
    curvature = prove_curvature(form.H, labels)
    blocks = plan.split.column_block if plan.given is None else plan.given
    method = stated_method(form, options, curvature, blocks, labels)
    return Stage(method, plan.presolved.restore, depth=1.0)


def _depth(plan: Plan, warm: bool) -> float:
    """Go on past `tol` where that costs next to nothing."""
    entries = plan.entries
    return 1e-3 if entries < 200 or (entries < _SMALL and not warm) else 0.5


def _memory() -> float:
    """Return how many bytes a factorisation may take."""
    try:
        import resource

        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        cap = resource.getrlimit(resource.RLIMIT_AS)[0]
    except (ImportError, ValueError):
        return 2.0**33
    return 0.5 * (total if cap == resource.RLIM_INFINITY else min(total, cap))
