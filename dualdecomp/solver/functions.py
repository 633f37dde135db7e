"""Solve a form together with the user's functions. There is no presolve: every row is priced."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from dualdecomp.certificate.curvature import prove_curvature
from dualdecomp.certificate.diagnosis import Diagnosis, diagnose
from dualdecomp.form import Form, Point
from dualdecomp.form.declared import Declared
from dualdecomp.form.labels import Labels
from dualdecomp.methods.method import Method
from dualdecomp.methods.paper.functions import FunctionDual
from dualdecomp.methods.paper.method import StatedMethod
from dualdecomp.methods.paper.restarted import Restarted
from dualdecomp.options import Options
from dualdecomp.result import Interrupted, Result, Status, Structure
from dualdecomp.runtime.arrays import Index, Vector
from dualdecomp.runtime.clock import Clock
from dualdecomp.solver import Memory
from dualdecomp.solver.assessor import Assessor
from dualdecomp.solver.driver import Driver, Stage

_INTERIOR_STEPS = 2000


def solve_functions(
    form: Form,
    functions: Sequence[Declared],
    options: Options,
    labels: Labels,
    memory: Memory,
    started: float,
) -> Result:
    clock = Clock(options.time_limit, started)
    stopped = memory.stopped_method(form, options)
    if isinstance(stopped, Restarted | StatedMethod) and isinstance(stopped.dual, FunctionDual):
        dual = stopped.dual
    else:
        curvature = prove_curvature(form.H, labels)
        dual = FunctionDual(form, functions, curvature, labels, options.blocks)
    interior = functools.cache(lambda: find_interior(dual, options.tol, clock))
    driver, stage = _prepare(dual, options, clock, interior if options.feasible else None, stopped)
    return memory.run(driver, [stage], form, options)


def find_interior(dual: FunctionDual, tol: float, clock: Clock) -> Vector | None:
    """Find a point with room in every inequality, by solving ever less tightened problems."""
    start = dual.tightened(0.0)
    assessor = Assessor(start)
    room = assessor.row_sizes(start.sample(start.u)) * assessor.inequality
    if assessor.inequality.all():
        tol = 1.0  # only equalities ask for more accuracy than the room does
    for share in (1e-1, 1e-2, 1e-4, 1e-6):
        limit = None if clock.left == np.inf else max(clock.left, 0.0)
        options = Options(tol=min(tol, share / 10), max_iters=_INTERIOR_STEPS, time_limit=limit)
        driver, stage = _prepare(dual.tightened(share * room), options, Clock(limit))
        try:
            result = driver.run([stage])
        except Interrupted:
            raise KeyboardInterrupt from None  # its result is that of another problem
        settled = assessor.inequality.all() or result.status is Status.OPTIMAL
        if settled and (start.slack(result.x)[assessor.inequality] > 0).all():
            return result.x
    return None


def all_priced(column_block: Index, rows: int) -> Structure:
    """Describe a problem that is solved as given, with a price on every row."""
    return Structure(
        blocks=int(column_block.max(initial=-1)) + 1,
        column_block=column_block,
        row_block=np.full(rows, -1, np.int32),
        coupling_rows=np.arange(rows, dtype=np.int32),
        presolve={},
    )


def _prepare(
    dual: FunctionDual,
    options: Options,
    clock: Clock,
    interior: Callable[[], Vector | None] | None = None,
    method: Method | None = None,
) -> tuple[Driver, Stage]:
    assessor, proof = Assessor(dual, interior), None

    def explain(point: Point, thorough: bool = False) -> Diagnosis | None:
        nonlocal proof  # the driver asks about another point than the one that gave it
        proof = proof or assessor.refutation(point) or _linear_conflict(dual, point)
        return proof

    def refutes(point: Point) -> bool:
        return explain(point) is not None

    is_auto = options.algorithm == "auto"
    if method is None:
        method = Restarted(dual, refutes) if is_auto else StatedMethod(dual, options, refutes)
    structure = all_priced(dual.column_block, dual.form.rows + dual.limits.size)
    driver = Driver(options, clock, structure, assessor.assess, explain)
    return driver, Stage(method, lambda point: point, 0.5 if is_auto else 1.0)


def _linear_conflict(dual: FunctionDual, point: Point) -> Diagnosis | None:
    """Test the linear rows by themselves, which can succeed even where the box is unbounded."""
    form = dual.form
    if not form.rows:
        return None
    rows_only, y = replace(form, q=0 * form.q), point.y[: form.rows]
    found = diagnose(rows_only, np.zeros(form.columns), point._replace(y=y), None)
    if found is None or found.status is not Status.INFEASIBLE:
        return None
    return found._replace(multipliers=np.r_[found.multipliers, np.zeros(dual.limits.size)])
