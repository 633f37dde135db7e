"""Solve CVXPY problems with `prob.solve(solver=DUALDECOMP)`."""

from dualdecomp_cvxpy.solver import DUALDECOMP

__all__ = ["DUALDECOMP"]
