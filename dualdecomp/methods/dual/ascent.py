"""What the ascents on the prices share: a measure of how much is left to do."""

from abc import ABC, abstractmethod

import numpy as np

from dualdecomp.methods.dual.function import Dual, Evaluation
from dualdecomp.runtime.arrays import Vector
from dualdecomp.runtime.compiled import vector_kernel
from dualdecomp.runtime.threads import run_parts


class Ascent(ABC):
    """Climbs the dual function. `evaluation` and the blocks' minimiser belong to `prices`."""

    name: str
    evaluation: Evaluation

    def __init__(self, dual: Dual, prices: Vector) -> None:
        self.dual, self.prices = dual, prices
        #: 1 for each row that this rank counts in a sum over all rows.
        self.counted = np.ones(prices.size)
        self.counted[dual.shared] = dual.form.ranks.owns_shared
        self.resume()

    @abstractmethod
    def climb(self, steps: int, target: float, work: float) -> int:
        """Step until the error is at most `target`, or the steps or the work are spent."""

    def resume(self) -> None:
        """Start afresh from the same prices, as the blocks' costs have changed."""
        self.error = self._sized_at = np.inf
        self.is_fresh, self.stuck = True, False

    def measure(self, metric: Vector) -> None:
        """Estimate the relative error from the gradient step that the prices would take."""
        dual, ranks, evaluation = self.dual, self.dual.form.ranks, self.evaluation
        resize = not 1e-3 * self._sized_at < self.error < 0.5
        if resize:
            self.sizes = np.maximum(dual.term_sizes(), np.abs(evaluation.activity))
        rows = self.prices, evaluation.activity, dual.lower, dual.upper, metric, self.sizes
        found = run_parts(_shortfall, metric.size, *rows, self.counted, size=4 * metric.size)
        worsts, unpaids, paids = zip(*found, strict=True)
        worst, unpaid, paid = max(worsts), sum(unpaids), sum(paids)
        parts = np.array([evaluation.value - paid, dual.constant, unpaid])
        cost, constant, unpaid = ranks.sum(parts).tolist()
        self.objective_size = max(abs(cost + constant), 1e-4 * abs(cost), 1e-300)
        worst = ranks.max(max(worst, evaluation.local_miss))
        self.error = max(worst, min(unpaid / self.objective_size, 1.0))
        if not abs(cost) < 1e290:
            self.error, self.stuck = np.inf, True
        if resize:
            self._sized_at = self.error


@vector_kernel
def _shortfall(
    first: int,
    stop: int,
    prices: Vector,
    activity: Vector,
    lower: Vector,
    upper: Vector,
    metric: Vector,
    sizes: Vector,
    counted: Vector,
) -> tuple[float, float, float]:
    """Return the worst relative miss, the misses at their prices, and the rows at their prices."""
    worst, unpaid, paid = 0.0, 0.0, 0.0
    for i in range(np.uint64(first), np.uint64(stop)):
        y, pushed = prices[i], activity[i] + metric[i] * prices[i]
        miss = abs(activity[i] - min(max(pushed, lower[i]), upper[i]))
        if miss > worst * max(sizes[i], miss):
            worst = miss / max(sizes[i], miss)
        unpaid += counted[i] * abs(y) * miss
        paid += counted[i] * y * activity[i]
    return worst, unpaid, paid
