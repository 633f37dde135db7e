"""The bounds that a ceiling on the objective puts on the columns."""

import numpy as np

from dualdecomp.certificate.bound import column_losses
from dualdecomp.certificate.box import Box
from dualdecomp.certificate.view import View
from dualdecomp.runtime.arrays import EPSILON, Mask, Vector
from dualdecomp.runtime.compiled import kernel


def cut_off(view: View, box: Box, ceiling: float) -> Box:
    """Return a box within `box` that has all of its points whose objective is at most `ceiling`.

    The objective is at least constant + Σ (qⱼ xⱼ + mⱼ xⱼ² / 2), so each term has only the room
    that the least values of the others leave it.
    """
    form, m, zero = view.form, view.matrices.convexity, np.zeros(view.form.columns)
    _, loss = column_losses(zero, form.q, zero, m, box)
    endless = loss == np.inf
    loss[endless] = 0.0
    parts = [endless.sum(), loss.sum() - form.constant, np.abs(loss).sum() + abs(form.constant)]
    count, total, magnitude, terms = form.ranks.sum(np.array([*parts, form.columns + 4.0]))
    if count > 1:
        return box
    room = ceiling + total + terms * EPSILON * (magnitude + abs(ceiling))
    box = Box(box.lower.copy(), box.upper.copy())
    _confine(form.q, m, room - loss, endless if count else ~endless, *box)
    return box


@kernel
def _confine(q: Vector, m: Vector, room: Vector, known: Mask, lower: Vector, upper: Vector) -> None:
    """Tighten the `known` columns by q x + m x² / 2 ≤ room."""
    for j in range(q.size):
        if known[j] and m[j] > 0:
            reach = 2 * abs(q[j]) / m[j] + np.sqrt(2 * max(room[j], 0.0) / m[j])
            reach *= 1 + 4 * EPSILON
            lower[j], upper[j] = max(lower[j], -reach), min(upper[j], reach)
        elif known[j] and m[j] == 0 and q[j] != 0:
            end = (room[j] + 2 * EPSILON * abs(room[j])) / q[j]
            if q[j] > 0:
                upper[j] = min(upper[j], end)
            else:
                lower[j] = max(lower[j], end)
