"""Read a problem for `dualdecomp.explain`."""

from itertools import pairwise

import numpy as np
from cvxpy import Constraint, Problem
from cvxpy.constraints import NonNeg, Zero

from dualdecomp.explanation.reading import Reading
from dualdecomp.form.labels import without_subscript
from dualdecomp.result import Result
from dualdecomp_cvxpy.solver import compiled_with, read_problem


def read(problem: Problem) -> Reading:
    stats = problem.solver_stats
    last = stats.extra_stats if stats is not None else None
    form, layout = read_problem(problem)
    in_logarithms = compiled_with(problem)["gp"]
    variables, constraints = [""] * form.columns, [""] * form.rows
    for variable in layout.variables:
        if variable.size:
            first = layout.first_column[variable.id]
            name = without_subscript(layout.column(first))
            variables[first : first + variable.size] = [name] * variable.size
    written, orientation = np.zeros(form.rows, np.bool_), np.zeros(form.rows, np.int8)
    for lowered, (first, stop) in zip(layout.constraints, pairwise(layout.first_row), strict=True):
        if not in_logarithms and (constraint := layout.written_limit(lowered)) is not None:
            written[first:stop], orientation[first:stop] = True, _orientation(constraint)
        if stop > first:
            constraints[first:stop] = [without_subscript(layout.row(first))] * (stop - first)
    last = last if isinstance(last, Result) else None
    return Reading(form, layout, variables, constraints, last, tuple, written, orientation.item)


def _orientation(constraint: Constraint) -> int:
    """CVXPY keeps `a >= b` as `b <= a`, so the limit is whichever side is constant."""
    if isinstance(constraint, NonNeg | Zero):
        return -1 if isinstance(constraint, NonNeg) else 1
    left, right = constraint.args
    return 1 if right.is_constant() else -1 if left.is_constant() else 0
