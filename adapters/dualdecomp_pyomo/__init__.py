"""Importing this package registers the solver "dualdecomp" with both of Pyomo's factories."""

from typing import TYPE_CHECKING, Any

from pyomo.contrib.solver.common.factory import SolverFactory

from dualdecomp_pyomo.legacy import LegacyDualDecomp
from dualdecomp_pyomo.solver import DualDecomp

if TYPE_CHECKING:
    from dualdecomp_pyomo.mpc_export import from_mpc

__all__ = ["DualDecomp", "from_mpc"]

SolverFactory.register("dualdecomp", doc="Dual decomposition for convex models")(
    DualDecomp, LegacyDualDecomp
)


def __getattr__(name: str) -> Any:
    if name != "from_mpc":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from dualdecomp_pyomo.mpc_export import from_mpc  # late, since it loads SciPy

    return from_mpc
