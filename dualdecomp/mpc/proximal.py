"""A slight pull towards the last plan, for inputs that have no weight of their own.

It makes a step strongly convex. The step is solved again from its own answer until the pull has
vanished, which for a linear cost takes finitely many passes, and mostly two.
"""

import numpy as np

from dualdecomp.form import Form
from dualdecomp.mpc.entries import joined
from dualdecomp.mpc.horizon import Horizon
from dualdecomp.mpc.matrices import is_definite
from dualdecomp.runtime.arrays import Vector

#: Of what an input's whole range costs. Under a price, a weaker pull would cost digits.
_OF_PRICE, _OF_CURVATURE = 1e-3, 1e-7


def proximal_weights(horizon: Horizon, form: Form) -> Vector | None:
    """Return what to add to each column's curvature, or None if no input needs it."""
    model, inputs = horizon.model, horizon.model.signals.inputs
    own = joined([model.weights, model.rate_weights])
    own = own.where((own.rows >= inputs.start) & (own.rows < inputs.stop))
    diagonal = own.where(own.rows == own.columns)
    least = diagonal.times(np.ones((len(own.values), inputs.stop)), inputs.stop).min(axis=0)
    is_flat = least[inputs.start :] <= 0
    if diagonal.rows.size < own.rows.size:
        moved = own._replace(rows=own.rows - inputs.start, columns=own.columns - inputs.start)
        each = (moved.during(slice(t, None)) for t in range(len(own.values)))
        is_flat[:] = not all(is_definite(weight.matrix(model.nu, model.nu)) for weight in each)
    if not is_flat.any():
        return None
    columns = horizon.block_columns(inputs.start + np.flatnonzero(is_flat))
    span = (form.upper - form.lower)[columns]
    span = np.where((span > 0) & (span < np.inf), span, 1.0)
    signals = horizon.block_columns(np.arange(horizon.carried.size))
    # What the whole range of an input costs by its price, or else through the states that it moves.
    reach = np.abs(model.plant.values[0, model.plant.columns >= model.nx]).max(initial=0)
    curved = horizon.H.diagonal()[signals].max() * (reach * np.median(span)) ** 2
    priced = np.abs(form.q[signals]).max() * np.median(span)
    pull = np.zeros(form.columns)
    pull[columns] = (max(_OF_PRICE * priced, _OF_CURVATURE * curved) or _OF_PRICE) / span**2
    return pull
