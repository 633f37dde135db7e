"""Rational arithmetic on forms, and problems whose answer is known by construction."""

from dataclasses import replace
from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import scipy.sparse as sp

from dualdecomp.form import Point
from dualdecomp.runtime.arrays import canonical
from reference import make_form, solve_with_clarabel


def rational(array):
    array = array.toarray() if sp.issparse(array) else np.asarray(array)
    entries = [Fraction(v) if np.isfinite(v) else v for v in array.ravel().tolist()]
    return np.array(entries, dtype=object).reshape(array.shape)


def exact_objective(form, x):
    x = rational(x)
    return x @ rational(form.H) @ x / 2 + rational(form.q) @ x + Fraction(form.constant)


def exact_violations(form, x):
    activity = rational(form.G) @ rational(x)
    return np.maximum(activity - rational(form.row_upper), rational(form.row_lower) - activity)


def rounded(values, towards):
    """The nearest floats on one side of some fractions."""
    near = np.array([float(value) for value in values])
    wrong = np.array([(Fraction(n) - v) * towards < 0 for n, v in zip(near, values, strict=True)])
    return np.where(wrong, np.nextafter(near, towards * np.inf), near)


def planted(rng, columns=6, rows=5, equalities=True, boxed=0.5):
    """Return a form, its curvature, and a point that is exactly feasible and optimal to rounding.

    With `equalities`, some rows have limits one rounding apart or equal.
    """
    G = rng.normal(size=(rows, columns)) * (rng.random((rows, columns)) < 0.6)
    G[0] = rng.choice([1.0, -1.0, 0.3, -7.0]) * (np.arange(columns) == 0)
    root = rng.integers(-2, 3, (rng.integers(0, 3), columns))
    curvature = rng.integers(0, 4, columns) / 4 * rng.integers(0, 2)
    H = root.T @ root + np.diag(curvature)
    x = rng.normal(size=columns)

    def limits(values, kinds, two_sided):
        """Kinds: 0 slack, 1 at the upper limit, 2 at the lower, 3 at both."""
        size = len(values)
        room = np.where(rng.random((2, size)) < two_sided, rng.uniform(0.5, 2, (2, size)), np.inf)
        lower = rounded(values, -1) - np.where(kinds >= 2, 0, room[0])
        upper = rounded(values, 1) + np.where(kinds % 2 == 1, 0, room[1])
        sign = np.choose(kinds, [0, 1, -1, rng.choice([-1, 1], size)])
        return lower, upper, sign * rng.uniform(0.1, 2, size) * (rng.random(size) < 0.9)

    kinds = rng.integers(0, 4 if equalities else 3, rows) * G.any(axis=1)
    row_lower, row_upper, y = limits(rational(G) @ rational(x), kinds, 0.5)
    lower, upper, z = limits(rational(x), rng.choice([0, 0, 0, 1, 2], columns), boxed)
    q = -(H @ x + G.T @ y + z)
    form = make_form(q, H, G, row_lower, row_upper, lower, upper, constant=rng.normal())
    return form, curvature, Point(x, y, z)


def nudged(rng, point, by):
    return Point(*(part + by * rng.normal(size=part.size) for part in point))


def rescaled(form, row_scale, column_scale, cost_scale=1.0):
    """The same problem in other units: x = column_scale × the new x."""
    rows, columns = sp.diags_array(row_scale), sp.diags_array(column_scale)
    H = cost_scale * (columns @ form.H @ columns)
    return replace(
        form,
        H=canonical((H + H.T) / 2),
        q=cost_scale * column_scale * form.q,
        constant=cost_scale * form.constant,
        G=canonical(rows @ form.G @ columns),
        row_lower=row_scale * form.row_lower,
        row_upper=row_scale * form.row_upper,
        lower=form.lower / column_scale,
        upper=form.upper / column_scale,
    )


def by_clarabel(form):
    """Stands in for the solver where the certificate wants an auxiliary problem solved."""
    _, point = solve_with_clarabel(form)
    return SimpleNamespace(status=None, x=point.x, multipliers=point.y, bound_multipliers=point.z)
