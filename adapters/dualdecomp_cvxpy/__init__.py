"""Solve CVXPY problems with `prob.solve(solver=DUALDECOMP)`."""

from dualdecomp_cvxpy.mpc_export import from_mpc
from dualdecomp_cvxpy.solver import DUALDECOMP

__all__ = ["DUALDECOMP", "from_mpc"]
