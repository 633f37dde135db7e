"""Corrections to the way CVXPY expands atoms, so that the optimum is that of `prob.value`."""

from collections.abc import Callable
from typing import Any

import numpy as np
from cvxpy import Constant, QuadForm, psd_wrap
from scipy.sparse import issparse

from dualdecomp_cvxpy.host import loses_its_domain, power_with_domain


def expand(atom: Any, args: list[Any], usual: Callable[..., Any]) -> Any:
    if loses_its_domain(atom):  # the optimum could lie where CVXPY evaluates the power to NaN
        return power_with_domain(atom, args[0])
    if isinstance(atom, QuadForm) and (P := _symmetric_part(args[1])) is not None:
        args = [args[0], P]
        atom = QuadForm(*args)
    return usual(atom, args)


def _symmetric_part(P: Any) -> Any:
    """Return (P + Pᵀ)/2 if `psd_wrap` may hide a lopsided P, or else None.

    Both triangles enter the value, but cones and the DIFFENGINE backend read only one.
    """
    if not isinstance(P, psd_wrap) or not P.is_constant():
        return None
    if P.parameters():
        return psd_wrap((P.args[0] + P.args[0].T) / 2)
    value: Any = P.value
    is_lopsided = (value != value.T).nnz if issparse(value) else np.any(value != value.T)
    return psd_wrap(Constant(value / 2 + value.T / 2)) if is_lopsided else None
