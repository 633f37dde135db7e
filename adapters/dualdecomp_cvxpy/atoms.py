"""Two corrections to the way CVXPY expands atoms. Other solvers' problems are left as they were.

CVXPY derives bounds for the columns that it adds, and some are false: 1.9 confines the column of
`abs(2 * (A @ x))` to zero if x is free, and raises an error if x has a value. The rows imply the
true bounds, so we ask for none.

It writes t ≥ uᵖ as |u| ≤ t^(1/p). That implies u ≥ 0 only if u has to fill a spare place in the
tower of cones, and none is spare for p = 4/3 or 1.6. The optimum could then lie where CVXPY itself
evaluates the power to NaN.
"""

from fractions import Fraction
from functools import wraps
from typing import Any

import numpy as np
from cvxpy import Constant, Variable
from cvxpy.atoms.elementwise.power import PowerApprox
from cvxpy.reductions.dcp2cone.dcp2cone import Dcp2Cone
from cvxpy.utilities.power_tools import gm_constrs, is_power2


def correct_atoms_for(solver_name: str) -> None:
    """Wrap the method that expands an atom, since a solver has no say in that step."""
    usual = Dcp2Cone.canonicalize_expr

    @wraps(usual)
    def expand(reduction: Any, atom: Any, args: Any, *rest: Any, **named: Any) -> Any:
        context: Any = getattr(reduction, "solver_context", None)
        if getattr(context, "solver_name", None) == solver_name:
            context.solver_supports_bounds = False  # the user's own still pass
            if _loses_its_domain(atom):
                return _power_with_domain(atom, args[0])
        return usual(reduction, atom, args, *rest, **named)

    Dcp2Cone.canonicalize_expr = expand  # type: ignore[method-assign, assignment]


def _loses_its_domain(atom: Any) -> bool:
    if not isinstance(atom, PowerApprox) or atom.is_constant() or atom.args[0].is_nonneg():
        return False
    power: Any = atom
    is_fractional = power.p_used > 1 and not float(power.p.value).is_integer()
    return bool(is_fractional and is_power2(Fraction(power.p_used).numerator))


def _power_with_domain(power: Any, u: Any) -> tuple[Variable, Any]:
    """Bound |u| by the geometric mean of t^(1/p) and u itself, which cannot then be negative."""
    t, ones = Variable(power.shape), Constant(np.ones(power.shape))
    weights = (*(weight / 2 for weight in power.w), Fraction(1, 2))
    return t, gm_constrs(u, [t, ones, u], weights)
