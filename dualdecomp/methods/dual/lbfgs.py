"""Where the prices are few, the gradient step's metric is learnt from past steps (L-BFGS).

The dual has a kink where an inequality's price is zero, so a step keeps each such price on one
side of zero, and prices that want to stay at zero sit the step out.
"""

import numpy as np

from dualdecomp.methods.dual.ascent import Ascent
from dualdecomp.methods.dual.function import Dual
from dualdecomp.runtime.arrays import Vector
from dualdecomp.runtime.compiled import vector_kernel

_MEMORY = 30
_MAX_TRIALS = 25


class QuasiNewton(Ascent):
    """Every rank must hold every price. They follow rank 0, lest rounding part their ways."""

    name = "lbfgs"

    def __init__(self, dual: Dual, prices: Vector) -> None:
        super().__init__(dual, prices)
        dual.accuracy = 0.01
        self._moves, self._responses = np.zeros((2, _MEMORY, prices.size))
        self._pairs = 0

    def climb(self, steps: int, target: float, work: float) -> int:
        for taken in range(1, steps + 1):
            if self.is_fresh:
                self.evaluation = self.dual.evaluate(self.prices)
                self._diagonal, self.is_fresh = (
                    self.dual.curvatures(self.dual.local_softness()),
                    False,
                )
            else:
                self._step()
            self.measure(self._diagonal)
            self.dual.work += 200 * self.prices.size + 100_000
            if self.error <= target or self.stuck or self.dual.has_spent(work):
                return taken
        return steps

    def _step(self) -> None:
        dual, origin, before = self.dual, self.prices, self.evaluation
        limit, side, softness, direction = out = np.empty((4, origin.size))
        _orient(origin, before.activity, dual.lower, dual.upper, self._diagonal, out)
        memory = self._moves, self._responses, self._pairs
        _apply_inverse(*memory, softness, direction, np.zeros((2, _MEMORY)))
        direction = dual.common(np.where(softness > 0, direction, -origin))
        if self._search(direction, side, limit):
            self._moves[self._pairs % _MEMORY] = self.prices - origin
            self._responses[self._pairs % _MEMORY] = before.activity - self.evaluation.activity
            self._pairs += 1
        else:
            # Blocks that were solved only roughly may be to blame, and they go on from here.
            self.evaluation = dual.evaluate(self.prices)
            rough = dual.form.ranks.any(self.evaluation.local_miss < 0.99 * before.local_miss)
            self.stuck, self._pairs = self._pairs == 0 and not rough, 0

    def _search(self, direction: Vector, side: Vector, limit: Vector) -> bool:
        """Move to prices where the dual has risen and its slope has eased, if there are any."""
        dual, origin, before = self.dual, self.prices, self.evaluation
        total, counted = dual.form.ranks.sum, self.counted
        start = total(before.value)
        length, short, long = 1.0, 0.0, np.inf
        for _ in range(_MAX_TRIALS):
            prices = origin + length * direction
            prices[prices * side < 0] = 0.0
            move = origin, prices, limit, counted
            promised = total(_along(before.activity, *move)[0])
            if not promised > 0:  # cutting prices off at zero spoilt the direction
                length, long = (short + length) / 4 if not short else (short + length) / 2, length
                continue
            self.prices, self.evaluation = prices, dual.evaluate(prices)
            activity, value, _ = self.evaluation
            value, rise, paid, stake = total(np.array([value, *_along(activity, *move)])).tolist()
            slope, gain = rise / promised, value - start - paid
            noise = 1e-12 * (abs(start) + stake)
            if not (slope >= 0 or gain >= 1e-4 * promised or (slope > -0.9 and gain > -noise)):
                length, long = (
                    short + (length - short) * max(0.1, min(0.5, 1 / (1 - slope))),
                    length,
                )
            elif slope > 0.9 and long == np.inf and prices.any(where=direction != 0):
                length, short = length * min(10.0, 1 / max(1 - slope, 0.1)), length
            else:
                return True
        return False


@vector_kernel
def _orient(
    prices: Vector, activity: Vector, lower: Vector, upper: Vector, diagonal: Vector, out: Vector
) -> None:
    """Find each row's limit in force, its side of zero, and if it moves, softness and gradient."""
    for i in range(prices.size):
        y, is_signed = prices[i], lower[i] != upper[i]
        limit = (
            upper[i] if y > 0 else lower[i] if y < 0 else min(max(activity[i], lower[i]), upper[i])
        )
        gradient = activity[i] - limit
        leaning = y if y != 0 else gradient
        side = (1.0 if leaning > 0 else -1.0 if leaning < 0 else 0.0) if is_signed else 0.0
        moves = not is_signed or side * (y * diagonal[i] + gradient) > 0
        out[0, i], out[1, i], out[2, i], out[3, i] = (
            limit,
            side,
            moves / diagonal[i],
            moves * gradient,
        )


@vector_kernel
def _along(
    activity: Vector, origin: Vector, prices: Vector, limit: Vector, counted: Vector
) -> tuple[float, float, float]:
    """Return the gradient and the limits times the move in the prices, and Σ |origin × limit|."""
    rise = paid = stake = 0.0
    for i in range(prices.size):
        move = counted[i] * (prices[i] - origin[i])
        rise += (activity[i] - limit[i]) * move
        paid += limit[i] * move
        stake += counted[i] * abs(origin[i] * limit[i])
    return rise, paid, stake


@vector_kernel
def _apply_inverse(
    moves: Vector, responses: Vector, pairs: int, softness: Vector, vector: Vector, scratch: Vector
) -> None:
    """Multiply `vector` by the learnt inverse Hessian, on the rows whose softness is not zero.

    The `scratch` must be zero.
    """
    memory, size = moves.shape
    weights, shares, scale = scratch[0], scratch[1], 0.0
    for age in range(min(pairs, memory)):
        k = (pairs - 1 - age) % memory
        bend, length, stiffness, along = 0.0, 0.0, 0.0, 0.0
        for i in range(size):
            move = moves[k, i] * (softness[i] > 0)
            bend += move * responses[k, i]
            length += move * move / (softness[i] + 1e-300)
            stiffness += responses[k, i] ** 2 * softness[i]
            along += move * vector[i]
        if bend > 1e-8 * np.sqrt(length * stiffness) > 0:
            scale = scale if scale > 0 else bend / stiffness
            weights[k], shares[k] = 1 / bend, along / bend
            for i in range(size):
                vector[i] -= shares[k] * responses[k, i] * (softness[i] > 0)
    for i in range(size):
        vector[i] *= softness[i] * (scale if scale > 0 else 1.0)
    for age in range(min(pairs, memory) - 1, -1, -1):
        k = (pairs - 1 - age) % memory
        along = 0.0
        for i in range(size):
            along += responses[k, i] * vector[i]
        for i in range(size):
            vector[i] += (shares[k] - weights[k] * along) * moves[k, i] * (softness[i] > 0)
