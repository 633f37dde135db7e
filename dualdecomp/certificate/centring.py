"""Move the origin to a point, so that a solve sees the decisions and not their offsets.

Near 1.7e9, as in Unix time, a second is one part in a billion of a row's terms. From a point nearby
it is a whole unit. This is iterative refinement: Gleixner, Steffy and Wolter (2016).
"""

import numpy as np

from dualdecomp.certificate.evaluation import LARGE, Evaluation
from dualdecomp.certificate.view import View
from dualdecomp.form import Form
from dualdecomp.runtime.arrays import Mask, Vector, dot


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


def sizes_without_offsets(view: View, at: Evaluation) -> Vector:
    """Return each row's size, as far as its limit, measured from the origin, bears it out."""
    form = view.form
    at_origin = form.G @ view.origin
    at_origin[form.shared] = form.ranks.sum_shared(at_origin[form.shared])
    limit = np.minimum(np.abs(view.limits), np.abs(view.limits - at_origin)).min(axis=0)
    sizes: Vector = np.minimum(at.rows.size, np.maximum(10 * limit, LARGE))
    return sizes
