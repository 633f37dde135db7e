"""Walk the user's expressions, and tell from them whether a problem is small."""

import math
from typing import Any

from cvxpy import Problem, Variable

#: CVXPY's DIFFENGINE backend can take memory for the square of an expression's size, and for the
#: number of nodes times the number of variables. These keep each below about 100 MB.
_MOST_ENTRIES, _MOST_PAIRS = 3_000, 20_000_000


def nodes_within(stack: list[Any]) -> list[Any]:
    """Include what `indicator` and `partial_optimize` hold, which the problem does not list."""
    seen = {}
    while stack:
        if id(node := stack.pop()) not in seen:
            seen[id(node)] = node
            is_problem = isinstance(node, Problem)
            stack += (
                [node.objective, *node.constraints] if is_problem else getattr(node, "args", ())
            )
    return list(seen.values())


def is_small(problem: Problem) -> bool:
    variables: list[Variable] = problem.variables()
    if (columns := sum(variable.size for variable in variables)) > _MOST_ENTRIES:
        return False
    nodes = nodes_within(
        [side for c in problem.constraints for side in c.args] + [problem.objective]
    )
    large = (node for node in nodes if math.prod(getattr(node, "shape", ())) > _MOST_ENTRIES)
    return len(nodes) * columns <= _MOST_PAIRS and not any(node.variables() for node in large)
