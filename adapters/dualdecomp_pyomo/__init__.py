"""Importing this package registers the solver "dualdecomp" with both of Pyomo's factories."""

from pyomo.contrib.solver.common.factory import SolverFactory

from dualdecomp_pyomo.legacy import LegacyDualDecomp
from dualdecomp_pyomo.mpc_export import from_mpc
from dualdecomp_pyomo.solver import DualDecomp

__all__ = ["DualDecomp", "from_mpc"]

SolverFactory.register("dualdecomp", doc="Dual decomposition for convex models")(
    DualDecomp, LegacyDualDecomp
)
