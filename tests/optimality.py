"""Solve a form with scalar terms by Clarabel, and check a conic form's optimality conditions."""

import cvxpy as cp
import numpy as np

from cvxpy_atoms import quietly
from dualdecomp.form import Cone, Point
from dualdecomp.form.terms import Term
from dualdecomp.presolve import fixed_columns, piecewise, short_rows, smooth_terms

FINDERS = (short_rows.find, fixed_columns.find, smooth_terms.find, piecewise.find)
PHI = {
    Term.NEG_LOG: lambda u, p: -cp.log(u),
    Term.EXP: lambda u, p: cp.exp(u),
    Term.NEG_ENTROPY: lambda u, p: -cp.entr(u),
    Term.LOGISTIC: lambda u, p: cp.logistic(u),
    Term.POWER: lambda u, p: (-1 if 0 < p < 1 else 1) * cp.power(u, p, approx=False),
    Term.ABS: lambda u, p: cp.abs(u),
    Term.HUBER: lambda u, p: cp.huber(u, p),
}


def cost_of(form, x):
    cost = cp.quad_form(x, cp.psd_wrap(form.H)) / 2 + form.q @ x + form.constant
    for j, (kind, weight, scale, shift, p) in enumerate(zip(*form.terms or (), strict=True)):
        if kind:
            cost += weight * PHI[kind](scale * x[j] + shift, p)
    return cost


def solve_with_terms(form):
    """Solve a form that has no cones."""
    x = cp.Variable(form.columns)
    rows = np.vstack([form.G.toarray(), np.eye(form.columns)])
    lower, upper = np.r_[form.row_lower, form.lower], np.r_[form.row_upper, form.upper]
    sides = [
        (sign, finite, sign * (rows[finite] @ x - limit[finite]) <= 0)
        for sign, limit in ((1, upper), (-1, lower))
        if (finite := np.isfinite(limit)).any()
    ]
    problem = cp.Problem(cp.Minimize(cost_of(form, x)), [side[2] for side in sides])
    tight = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-11)
    quietly(problem.solve, solver=cp.CLARABEL, **tight)
    duals = np.zeros(lower.size)
    for sign, finite, constraint in sides:
        duals[finite] += sign * constraint.dual_value
    return Point(x.value.clip(form.lower, form.upper), duals[: form.rows], duals[form.rows :])


def cone_miss(kind, alpha, v, dual):
    """How far a vector is from a cone or its dual, relative to its size."""
    if kind == Cone.SECOND_ORDER:
        miss = np.linalg.norm(v[1:]) - v[0]
    elif kind == Cone.POWER:
        a, b = v[:2] / ([alpha, 1 - alpha] if dual else 1)
        miss = max(abs(v[2]) - max(a, 0) ** alpha * max(b, 0) ** (1 - alpha), -a, -b)
    else:
        a, b, c = (-v[1], -v[0], np.e * v[2]) if dual else v
        miss = max(b * np.exp(a / b) - c, -b) if b else max(a, -c)
    return miss / (1 + np.abs(v).max())


def worst_cone_miss(form, values, dual):
    parts = np.split(values[form.linear_rows :], form.cones.start[1:-1])
    cones = zip(form.cones.kind, form.cones.alpha, parts, strict=False)
    return max((cone_miss(*cone, dual) for cone in cones), default=0.0)


def assert_optimal(form, point, tol=2e-5):
    x, y, z = point
    activity, linear = form.G @ x, form.linear_rows
    assert np.abs(form.H @ x + form.q + form.G.T @ y + z).max() <= tol
    assert worst_cone_miss(form, form.row_upper - activity, dual=False) <= tol
    assert worst_cone_miss(form, y, dual=True) <= 1e-9
    assert abs(y[linear:] @ (form.row_upper - activity)[linear:]) <= tol
    values, duals = np.r_[activity[:linear], x], np.r_[y[:linear], z]
    lower = np.r_[form.row_lower[:linear], form.lower]
    upper = np.r_[form.row_upper[:linear], form.upper]
    assert (lower - tol <= values).all() and (values <= upper + tol).all()
    room = np.where(duals > 0, upper - values, values - lower)
    assert (np.abs(duals) * room.clip(0, 1) <= tol).all()
