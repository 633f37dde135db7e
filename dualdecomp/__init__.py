"""Dual decomposition for convex models, with a certificate for every answer."""

from typing import Any

from dualdecomp.callables.declared import BlockCost, Coupling
from dualdecomp.errors import ModelError, OptionError
from dualdecomp.guarantees.promise import Guarantee, guarantee
from dualdecomp.problem import Problem, solve
from dualdecomp.result import Certificate, Interrupted, Iterate, Progress, Result, Status, Structure

__version__ = "0.1.0"
__all__ = [
    "DUALDECOMP",
    "BlockCost",
    "Certificate",
    "Coupling",
    "Guarantee",
    "Interrupted",
    "Iterate",
    "ModelError",
    "OptionError",
    "Problem",
    "Progress",
    "Result",
    "Status",
    "Structure",
    "guarantee",
    "solve",
]


def __getattr__(name: str) -> Any:
    """Load CVXPY only for those who ask for its solver."""
    if name == "DUALDECOMP":
        from dualdecomp_cvxpy import DUALDECOMP

        return DUALDECOMP
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
