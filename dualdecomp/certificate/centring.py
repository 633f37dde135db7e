"""Move the origin to a point, so that a solve sees the decisions and not their offsets.

Near 1.7e9, as in Unix time, a second is one part in a billion of a row's terms. From a point nearby
it is a whole unit. This is iterative refinement: Gleixner, Steffy and Wolter (2016).
"""

import numpy as np

from dualdecomp.certificate.evaluation import LARGE, Evaluation
from dualdecomp.certificate.view import View
from dualdecomp.form import Form
from dualdecomp.linalg.sparse import submatrix
from dualdecomp.runtime.arrays import Index, Mask, Vector, dot


def centred(form: Form, centre: Vector) -> Form:
    """Return the same problem in the variables x - `centre`."""
    activity, gradient = form.G @ centre, form.q + form.H @ centre
    return form.changed(
        q=gradient,
        constant=form.constant + dot(form.q + gradient, centre) / 2,
        row_lower=form.row_lower - activity,
        row_upper=form.row_upper - activity,
        lower=form.lower - centre,
        upper=form.upper - centre,
        defines=None,
    )


def met_at(form: Form, x: Vector, rows: Mask) -> Form:
    """Move the limits of some linear `rows` just so far that x meets them."""
    activity, is_equality = form.G @ x, form.row_lower == form.row_upper
    lower = np.where(is_equality, activity, np.minimum(form.row_lower, activity))
    upper = np.where(is_equality, activity, np.maximum(form.row_upper, activity))
    return form.changed(
        row_lower=np.where(rows, lower, form.row_lower),
        row_upper=np.where(rows, upper, form.row_upper),
    )


def sizes_without_offsets(view: View, at: Evaluation, rows: Index) -> Vector:
    """Return the size of some rows, as far as their limits, measured from the origin, agree."""
    form, limits = view.form, np.array([side[rows] for side in view.limits])
    at_origin = np.zeros(form.rows)
    at_origin[rows] = submatrix(form.G, rows) @ view.origin
    if form.ranks.size > 1:
        parts = submatrix(form.G, form.shared) @ view.origin
        at_origin[form.shared] = form.ranks.sum_shared(parts)
    limit = np.minimum(np.abs(limits), np.abs(limits - at_origin[rows])).min(axis=0)
    sizes: Vector = np.minimum(at.rows.size[rows], np.maximum(10 * limit, LARGE))
    return sizes
