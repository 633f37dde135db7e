"""Pyomo's functions of finished sums: a number if all of those are constant, else an atom."""

import math
from numbers import Real
from typing import Any

from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression, UnaryFunctionExpression

from dualdecomp_pyomo import algebra
from dualdecomp_pyomo.errors import TermError
from dualdecomp_pyomo.sums import Atom, Kind, Sum, combine

_KINDS = {"exp": Kind.EXP, "abs": Kind.ABS, "max": Kind.MAX}


def add_function(total: Sum, weight: float, node: Any, args: list[Sum]) -> None:
    is_known = isinstance(node, UnaryFunctionExpression | MaxExpression | MinExpression)
    name = node.getname() if is_known else ""
    if all(arg.is_constant for arg in args):
        total.add_constant(weight * _evaluate(node, args))
    elif name in ("log", "log10"):
        algebra.add_log(total, weight if name == "log" else weight / math.log(10), args[0], node)
    elif name == "sqrt":
        algebra.add_power(total, weight, args[0], 0.5, node)
    elif name == "min":
        total.add_atom(-weight, Atom(Kind.MAX, tuple(combine((-1.0, u)) for u in args), node))
    else:
        total.add_atom(weight, Atom(_KINDS.get(name, Kind.UNKNOWN), tuple(args), node))


def add_exponentiation(total: Sum, weight: float, base: Sum, exponent: Sum, node: Any) -> None:
    if base.is_constant and exponent.is_constant:
        total.add_constant(weight * _evaluate(node, [base, exponent]))
    elif exponent.is_constant:
        algebra.add_power(total, weight, base, exponent.constant, node)
    elif base.is_constant and base.constant == 1:
        total.add_constant(weight)
    elif base.is_constant and base.constant > 0:
        scaled = combine((math.log(base.constant), exponent))
        total.add_atom(weight, Atom(Kind.EXP, (scaled,), node))
    else:
        total.add_atom(weight, Atom(Kind.UNKNOWN, (), node))


def _evaluate(node: Any, args: list[Sum]) -> float:
    numbers = [arg.constant for arg in args]
    try:
        result = node.create_node_with_local_data(tuple(numbers))()
    except (ArithmeticError, ValueError):
        result = None
    if not isinstance(result, Real) or any(map(math.isnan, numbers)):
        at = ", ".join(f"{number:g}" for number in numbers)
        raise TermError(node, f"has no finite real value at {at}. Change the data in it.")
    return float(result)
