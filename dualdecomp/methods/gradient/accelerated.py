"""IDFG in momentum form, with a diagonal metric in place of L and a restart.

    λ̂ᵏ = [λᵏ + ∇d(λᵏ) / metric]₊        λᵏ⁺¹ = [λ̂ᵏ + k/(k+3) (λ̂ᵏ - λ̂ᵏ⁻¹)]₊

The count k starts again when the gradient turns against the momentum.
"""

from dualdecomp.arrays import Vector
from dualdecomp.blocks.dual import Dual
from dualdecomp.compiled import vector_kernel
from dualdecomp.methods.gradient.ascent import Ascent

_STEPS_PER_MEASUREMENT = 4


class Accelerated(Ascent):
    name = "idfg"

    def __init__(self, dual: Dual, prices: Vector) -> None:
        super().__init__(dual, prices)
        self._stepped, self._before = prices.copy(), prices.copy()
        self._k = 0
        self._fresh = True

    def resume(self) -> None:
        super().resume()
        self._k, self._fresh = 0, True

    def climb(self, steps: int, target: float, work: float) -> int:
        dual, taken = self.dual, 0
        while True:
            if self._fresh:
                self.evaluation = dual.evaluate(self.prices)
                self._metric, self._fresh = self.safe_metric(dual.local_softness()), False
                self._step = 1 / self._metric
            else:
                self._move()
                self.evaluation = dual.evaluate(self.prices)
            taken += 1
            if taken in (1, steps) or taken % _STEPS_PER_MEASUREMENT == 0:
                self.measure(self._metric)
                if taken == steps or self.error <= target or dual.has_spent(work):
                    return taken

    def _move(self) -> None:
        dual, activity = self.dual, self.evaluation.activity
        self._stepped, self._before = self._before, self._stepped
        rows = dual.lower, dual.upper, self._step, self.counted
        agreement = _gradient_step(self.prices, activity, *rows, self._before, self._stepped)
        self._k = 0 if dual.form.ranks.sum(agreement) < 0 else self._k + 1
        momentum = max(self._k - 1, 0) / (self._k + 2)
        _extrapolate(self._stepped, self._before, momentum, dual.lower, dual.upper, self.prices)
        dual.work += 3 * self.prices.size + 10_000


@vector_kernel
def _gradient_step(
    prices: Vector,
    activity: Vector,
    lower: Vector,
    upper: Vector,
    step: Vector,
    counted: Vector,
    before: Vector,
    stepped: Vector,
) -> float:
    """Take the projected step, and return its product with the move since the step before."""
    agreement = 0.0
    for i in range(prices.size):
        above = prices[i] + step[i] * (activity[i] - upper[i])
        below = prices[i] + step[i] * (activity[i] - lower[i])
        stepped[i] = max(above, 0.0) + min(below, 0.0)
        agreement += counted[i] * (stepped[i] - prices[i]) / step[i] * (stepped[i] - before[i])
    return agreement


@vector_kernel
def _extrapolate(
    stepped: Vector, before: Vector, momentum: float, lower: Vector, upper: Vector, prices: Vector
) -> None:
    for i in range(prices.size):
        price = stepped[i] + momentum * (stepped[i] - before[i])
        prices[i] = price if price * stepped[i] > 0 or lower[i] == upper[i] else 0.0
