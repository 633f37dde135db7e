"""Solve a form together with the user's functions. There is no presolve: every row is dualised."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from dualdecomp.certificate.convexity import prove_convexity
from dualdecomp.certificate.diagnosis import Diagnosis, diagnose
from dualdecomp.form import Form, Point
from dualdecomp.form.declared import Declared
from dualdecomp.form.labels import Labels
from dualdecomp.methods.method import Method
from dualdecomp.methods.paper.functions import FunctionDual
from dualdecomp.methods.paper.method import PaperMethod
from dualdecomp.options import Options
from dualdecomp.result import Result, Status
from dualdecomp.runtime.arrays import Vector
from dualdecomp.runtime.clock import Clock
from dualdecomp.solver.assessor import Assessor
from dualdecomp.solver.budget import Budget
from dualdecomp.solver.driver import Driver, Stage
from dualdecomp.solver.function_steps import FunctionSteps
from dualdecomp.solver.memory import Memory
from dualdecomp.solver.summary import all_dualised

_INTERIOR_STEPS = 2000


def solve_functions(
    form: Form,
    functions: Sequence[Declared],
    options: Options,
    labels: Labels,
    memory: Memory,
    started: float,
) -> Result:
    budget = Budget(options, started)
    stopped = memory.stopped_method(form, options)
    if isinstance(stopped, FunctionSteps | PaperMethod) and isinstance(stopped.dual, FunctionDual):
        dual = stopped.dual
    else:
        convexity = prove_convexity(form.H, labels)
        dual = FunctionDual(form, functions, convexity, labels, options.blocks)
    interior = functools.cache(lambda: find_interior(dual, options.tol, budget))
    driver, stage = _prepare(dual, budget, interior if options.feasible else None, stopped)
    structure = all_dualised(dual.column_block, form.rows + dual.limits.size)
    return memory.solve(driver, [stage], structure, form, options)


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
        driver, stage = _prepare(dual.tightened(share * room), Budget(options))
        is_settled = driver.run([stage]) is Status.OPTIMAL or assessor.inequality.all()
        assert driver.best is not None
        if is_settled and (start.slack(x := driver.best.point.x)[assessor.inequality] > 0).all():
            return x
    return None


def _prepare(
    dual: FunctionDual,
    budget: Budget,
    interior: Callable[[], Vector | None] | None = None,
    method: Method | None = None,
) -> tuple[Driver, Stage]:
    assessor, options, proof = Assessor(dual, interior), budget.options, None

    def explain(point: Point, thorough: bool = False) -> Diagnosis | None:
        nonlocal proof  # the driver asks about another point than the one that gave it
        proof = proof or assessor.refutation(point) or _linear_conflict(dual, point)
        return proof

    def refutes(point: Point) -> bool:
        return explain(point) is not None

    is_auto = options.algorithm == "auto"
    if method is None:
        method = FunctionSteps(dual, refutes) if is_auto else PaperMethod(dual, options, refutes)
    return Driver(assessor.assess, budget, explain), Stage(method, depth=0.5 if is_auto else 1.0)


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
