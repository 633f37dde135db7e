"""Solve linopy models and PyPSA networks. linopy's list of solvers is closed, so call these."""

from dualdecomp_linopy.network import optimize
from dualdecomp_linopy.solver import solve

__all__ = ["optimize", "solve"]
