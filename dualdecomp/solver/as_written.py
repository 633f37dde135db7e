"""Solve a user's model, and give the result what its summary needs to speak in their terms."""

import math
from dataclasses import replace

import numpy as np

from dualdecomp import solver
from dualdecomp.certificate.evaluation import evaluate
from dualdecomp.certificate.termination import Termination
from dualdecomp.certificate.view import View
from dualdecomp.form import Form, Point
from dualdecomp.form.labels import Labels, without_subscript
from dualdecomp.form.ties import TiedLabels
from dualdecomp.options import Options
from dualdecomp.result import Interrupted, Result, Status, listed
from dualdecomp.solver.driver import Log, print_line
from dualdecomp.solver.memory import Memory
from dualdecomp.solver.untying import untied_result

_NAMED = 4
_SAMPLED = 24  # columns; a host takes long to name one


def solve_as_written(
    form: Form,
    options: Options,
    labels: Labels,
    memory: Memory | None = None,
    started: float | None = None,
    log: Log = print_line,
    maximised: bool = False,
    assumptions: tuple[str, ...] = (),
) -> Result:
    """Like `solve_form`. With `maximised`, the form's objective is the negative of the user's.

    `assumptions` say where the form may differ from the user's model.
    """
    kept, held_back = memory or Memory(), []
    labels = TiedLabels(labels, form) if form.tied else labels

    def log_progress(text: str) -> None:
        if text.startswith("status "):  # the summary follows once it is restated
            held_back.append(text)
        else:
            log(text)

    def restated(result: Result) -> Result:
        if maximised:
            result = replace(result, maximised=True)
        if assumptions:
            every = (*result.certificate.assumptions, *assumptions)
            result = replace(result, certificate=replace(result.certificate, assumptions=every))
        has_point = result.status not in (Status.INFEASIBLE, Status.UNBOUNDED)
        if has_point and result.certificate.lower_bound == -math.inf:
            estimate, names = _estimated_gap(result, kept, options), _to_bound(result, form, labels)
            result = replace(result, estimated_gap=estimate, _to_bound=names)
        result = untied_result(result, form)
        if held_back:
            log(str(result))
        return result

    if maximised and options.verbose and form.ranks.rank == 0:
        log("The model is maximised, so each step shows the negative of its objective.")
    try:
        return restated(solver.solve_form(form, options, labels, kept, started, log_progress))
    except Interrupted as stop:
        stop.result = restated(stop.result)
        raise


def _estimated_gap(result: Result, memory: Memory, options: Options) -> float | None:
    if (plan := memory.plan) is None:  # time ran out before there was one
        return None
    view = View.of(plan.form, plan.matrices)
    at = evaluate(view, Point(result.x, result.multipliers, result.bound_multipliers))
    gap = abs(Termination(view, options.tol).estimated_gap(at, at))
    return gap if math.isfinite(gap) else None


def _to_bound(result: Result, form: Form, labels: Labels) -> str:
    """Name a few columns one by one, and many by their variables."""
    columns = np.array(result.certificate.unbounded_columns, np.intp)
    if form.defines is not None and (own := np.setdiff1d(columns, form.defines)).size:
        columns = own
    sample = columns[np.linspace(0, columns.size - 1, min(columns.size, _SAMPLED), dtype=np.intp)]
    names = [labels.column(j) for j in sample.tolist()]
    if columns.size <= _NAMED:
        return listed([*dict.fromkeys(names)])
    variables = [*dict.fromkeys(map(without_subscript, names))]
    more = ", ..." * (len(variables) > _NAMED)
    return f"{listed(variables[:_NAMED])}{more} ({columns.size:,} entries)"
