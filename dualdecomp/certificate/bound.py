"""The lower bound that any pair of a point and multipliers gives.

With g the gradient of the Lagrangian L at x, and H - diag(m) semidefinite, every feasible x + s has

    objective(x + s) ≥ L(x + s, y) ≥ L(x, y) + Σ (gⱼ sⱼ + mⱼ sⱼ² / 2),

and the last sum is minimised over a box one column at a time.
"""

import numpy as np

from dualdecomp.certificate.box import Box
from dualdecomp.certificate.evaluation import Evaluation
from dualdecomp.certificate.transfer import transfer_gradients
from dualdecomp.certificate.view import View
from dualdecomp.runtime.arrays import EPSILON, Mask, Vector
from dualdecomp.runtime.compiled import kernel
from dualdecomp.runtime.threads import run_ranges


def lower_bound(view: View, at: Evaluation, box: Box) -> tuple[float, Vector]:
    """Bound the objective over the feasible points in `box`; also return each column's loss."""
    gradient, rounding, _, _ = at.columns
    lost, loss = column_losses(at.point.x, gradient, rounding, view.matrices.convexity, box)
    matrices, ranks, y = view.matrices, view.form.ranks, at.point.y
    if lost < np.inf:
        lost += _row_loss(y, at.rows.residual, at.rows.rounding, matrices.is_bound, matrices.weight)
    lost = ranks.sum(lost + (ranks.size + 1) * EPSILON * abs(lost))
    bound = at.objective - lost - at.objective_rounding
    if lost or at.objective_rounding:
        bound -= 2 * EPSILON * (abs(at.objective) + abs(lost) + at.objective_rounding)
    return (bound if bound < np.inf else -np.inf), loss


def best_bound(view: View, at: Evaluation, box: Box, jointly: bool = False) -> tuple[float, Vector]:
    """Like `lower_bound`, but let rows relieve the columns that would make it infinite."""
    bound, loss = lower_bound(view, at, box)
    if bound > -np.inf:
        return bound, loss
    return lower_bound(view, transfer_gradients(view, at, box, loss, jointly), box)


def column_losses(
    x: Vector, g: Vector, rounding: Vector, m: Vector, box: Box
) -> tuple[float, Vector]:
    """Bound how far each g s + m s² / 2 can fall with x + s in `box`, and the sum of those."""
    loss = np.empty(x.size)

    def add_up(first: int, stop: int) -> float:
        _column_losses(first, stop, x, g, rounding, m, box, loss)
        return _sum_from_above(loss[first:stop])

    parts = run_ranges(add_up, x.size, size=3 * x.size)
    return parts[0] if len(parts) == 1 else _sum_from_above(np.array(parts)), loss


@kernel
def _row_loss(
    y: Vector, residual: Vector, rounding: Vector, is_bound: Mask, weight: Vector
) -> float:
    """Bound objective - L from above. One-entry rows are left to the box, which does better."""
    total = margin = 0.0
    for i in range(y.size):
        if not is_bound[i] and y[i] != 0 and weight[i] != 0:
            term = y[i] * residual[i]
            total -= term
            margin += abs(y[i]) * rounding[i] + EPSILON * (2 * abs(term) + abs(total))
    return total + margin


@kernel
def _column_losses(
    first: int, stop: int, x: Vector, g: Vector, rounding: Vector, m: Vector, box: Box, loss: Vector
) -> None:
    for j in range(np.uint64(first), np.uint64(stop)):
        low, high = box.lower[j] - x[j], box.upper[j] - x[j]
        # The minimum is concave in the gradient, so one end of its interval is the worst.
        loss[j] = max(
            _loss(g[j] - rounding[j], m[j], low, high), _loss(g[j] + rounding[j], m[j], low, high)
        )


@kernel
def _sum_from_above(terms: Vector) -> float:
    total = running = 0.0
    for term in terms:
        total += term
        running += abs(total)
    return total + EPSILON * running


@kernel
def _loss(g: float, m: float, low: float, high: float) -> float:
    """Bound the largest -(g s + m s² / 2) for low ≤ s ≤ high from above."""
    if m > 0:
        return _loss_at(g, m, min(max(-g / m, low), high))
    if m == 0:
        return 0.0 if g == 0 else _loss_at(g, m, low if g > 0 else high)
    return max(_loss_at(g, m, low), _loss_at(g, m, high))


@kernel
def _loss_at(g: float, m: float, s: float) -> float:
    if not abs(s) < np.inf:
        return np.inf
    linear, curved = g * s, m * s * s / 2
    return 4 * EPSILON * (abs(linear) + abs(curved)) - linear - curved
