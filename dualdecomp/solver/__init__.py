"""Plan a solve, run its methods in turn, and have their points certified."""

from dualdecomp.solver.memory import Memory
from dualdecomp.solver.solve import solve_form

__all__ = ["Memory", "solve_form"]
