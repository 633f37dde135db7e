"""Refusals, and how they quote a part of the user's model."""

import time
from typing import Any

from pyomo.contrib.solver.common.util import IncompatibleModelError

from dualdecomp.errors import ModelError

_QUOTED_NODES = 60
_QUOTED_CHARACTERS = 200


class UnsupportedModelError(ModelError, IncompatibleModelError):
    """A refusal that can be caught under dualdecomp's name for it or under Pyomo's."""


class TermError(Exception):
    """A fault in one term. Whoever knows the term's constraint turns it into a refusal."""

    def __init__(self, term: Any, fault: str) -> None:
        super().__init__(f"{quote(term)} {fault}")


class OutOfTimeError(Exception):
    """The time limit passed before the model had been read."""


def check_deadline(deadline: float) -> None:
    if time.perf_counter() > deadline:
        raise OutOfTimeError


def quote(term: Any) -> str:
    """Write out an expression, or only its outermost operation if it is long."""
    nodes, leaves, seen = [term], [], 0
    while nodes and seen < _QUOTED_NODES:
        node, seen = nodes.pop(), seen + 1
        if not hasattr(node, "is_expression_type"):
            continue
        if node.is_expression_type():
            nodes.extend(reversed(node.args[:_QUOTED_NODES]))
        elif node.is_variable_type():
            leaves.append(str(node))
    if nodes:
        names = ", ".join(list(dict.fromkeys(leaves))[:3])
        return f"{term.getname()}(...)" + (f" of {names}, ..." if names else "")
    text = str(term)
    return text if len(text) <= _QUOTED_CHARACTERS else text[:_QUOTED_CHARACTERS] + "..."
