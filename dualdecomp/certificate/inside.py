"""Move multipliers strictly inside the dual feasible set.

A column with one bound and no curvature needs a gradient that leads strictly back to that bound,
but at the optimum its gradient may be zero, give or take rounding. Tilt its cost a little the other
way and solve again: at those multipliers, the true cost has the gradient that is needed.
"""

import numpy as np

from dualdecomp.certificate.evaluation import Evaluation
from dualdecomp.certificate.view import View
from dualdecomp.form import Form


def tilted(view: View, at: Evaluation, share: float) -> Form | None:
    """Return the form to solve, or None if no column has just one bound and no curvature.

    Each cost changes by `share` of its gradient's terms, so the bound loses about that share.
    """
    form, box = view.form, view.box
    outwards = np.isinf(box.upper).astype(np.float64) - np.isinf(box.lower)
    outwards[view.matrices.convexity > 0] = 0.0
    if not outwards.any():
        return None
    size = at.columns.size
    return form.changed(q=form.q - share * outwards * np.maximum(size, 1e-3 * size.mean()))
