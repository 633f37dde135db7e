"""Read a problem for `dualdecomp.explain`."""

from itertools import pairwise

from cvxpy import Problem

from dualdecomp.explanation.reading import Reading, without_subscript
from dualdecomp.result import Result
from dualdecomp_cvxpy.solver import read_problem


def read(problem: Problem) -> Reading:
    stats = problem.solver_stats
    last = stats.extra_stats if stats is not None else None
    form, layout = read_problem(problem)
    variables, constraints = [""] * form.columns, [""] * form.rows
    for variable in layout.variables:
        if variable.size:
            first = layout.first_column[variable.id]
            name = without_subscript(layout.column(first))
            variables[first : first + variable.size] = [name] * variable.size
    for first, stop in pairwise(layout.first_row):
        if stop > first:
            constraints[first:stop] = [without_subscript(layout.row(first))] * (stop - first)
    return Reading(form, layout, variables, constraints, last if isinstance(last, Result) else None)
