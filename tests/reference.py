"""Small forms from dense arrays, and their solutions by Clarabel."""

import clarabel
import numpy as np
import scipy.sparse as sp

from dualdecomp.form import Cone, Form, Point
from dualdecomp.runtime.arrays import canonical


def make_form(q, H=None, G=None, row_lower=None, row_upper=None, lower=None, upper=None, **rest):
    q = np.array(q, dtype=float)
    G = canonical((0, q.size) if G is None else G)

    def vector(given, default, size):
        return np.full(size, default if given is None else given, dtype=float)

    return Form(
        H=canonical((q.size, q.size) if H is None else H),
        q=q,
        G=G,
        row_lower=vector(row_lower, -np.inf, G.shape[0]),
        row_upper=vector(row_upper, np.inf, G.shape[0]),
        lower=vector(lower, -np.inf, q.size),
        upper=vector(upper, np.inf, q.size),
        **rest,
    )


def objective(form, x):
    return x @ (form.H @ x) / 2 + form.q @ x + form.constant


def solve_with_clarabel(form, tol=1e-10):
    """Return Clarabel's status and point for a form without terms."""
    linear = form.linear_rows
    rows = sp.vstack([form.G[:linear], sp.eye_array(form.columns)], format="csr")
    lower = np.r_[form.row_lower[:linear], form.lower]
    upper = np.r_[form.row_upper[:linear], form.upper]
    equal = lower == upper
    above, below = np.isfinite(lower) & ~equal, np.isfinite(upper) & ~equal
    matrix = sp.vstack([rows[equal], rows[below], -rows[above], form.G[linear:]], format="csc")
    limit = np.r_[upper[equal], upper[below], -lower[above], form.row_upper[linear:]]
    cones = [clarabel.ZeroConeT(equal.sum()), clarabel.NonnegativeConeT(below.sum() + above.sum())]
    for kind, size, alpha in zip(
        form.cones.kind, np.diff(form.cones.start), form.cones.alpha, strict=True
    ):
        if kind == Cone.SECOND_ORDER:
            cones.append(clarabel.SecondOrderConeT(size))
        elif kind == Cone.EXPONENTIAL:
            cones.append(clarabel.ExponentialConeT())
        else:
            cones.append(clarabel.PowerConeT(alpha))
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol
    hessian = sp.triu(form.H, format="csc")
    answer = clarabel.DefaultSolver(hessian, form.q, matrix, limit, cones, settings).solve()
    parts = np.split(np.array(answer.z), np.cumsum([equal.sum(), below.sum(), above.sum()]))
    both = np.zeros(lower.size)
    both[equal] += parts[0]
    both[below] += parts[1]
    both[above] -= parts[2]
    point = Point(np.array(answer.x), np.r_[both[:linear], parts[3]], both[linear:])
    return str(answer.status), point
