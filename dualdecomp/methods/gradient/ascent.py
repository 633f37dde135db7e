"""What the ascents on the prices share: a metric, and a measure of what is left to do."""

from abc import ABC, abstractmethod

import numpy as np

from dualdecomp.arrays import Csr, Vector, dot
from dualdecomp.blocks.dual import Dual, Evaluation
from dualdecomp.compiled import vector_kernel
from dualdecomp.sparse import add_product


class Ascent(ABC):
    """Climbs the dual function. `evaluation` and the blocks' minimiser belong to `prices`."""

    name: str
    evaluation: Evaluation

    def __init__(self, dual: Dual, prices: Vector) -> None:
        self.dual, self.prices = dual, prices
        self.error = np.inf
        self.stuck = False
        self._measured_at = np.inf
        #: 1 for each row that this rank counts in a sum over all rows.
        self.counted = np.ones(prices.size)
        self.counted[dual.shared] = dual.form.ranks.rank == 0

    @abstractmethod
    def climb(self, steps: int, target: float, work: float) -> int:
        """Step until the error is at most `target`, or the steps or the work are spent."""

    def resume(self) -> None:
        """Prepare for a change in the blocks' costs."""
        self.error = self._measured_at = np.inf
        self.stuck = False

    def curvatures(self, softness: Vector) -> Vector:
        """Return the diagonal of C diag(softness) Cᵀ, the dual's Hessian away from all bounds."""
        diagonal = self.dual.magnitudes(softness, squared=True)
        diagonal[diagonal == 0] = 1.0  # an empty row
        return diagonal

    def safe_metric(self, softness: Vector) -> Vector:
        """Return a diagonal above that Hessian: its absolute row sums, in the rows' own units."""
        unit = 1 / np.sqrt(self.curvatures(softness))
        C, through = self.dual.layout.C, np.zeros(softness.size)
        add_product(Csr(C.indptr, C.rows, np.abs(C.data)), unit, through)
        return np.maximum(self.dual.magnitudes(softness * through) / unit, unit**-2)

    def measure(self, metric: Vector) -> None:
        """Estimate the relative error from the gradient step that the prices would take."""
        dual, ranks, evaluation = self.dual, self.dual.form.ranks, self.evaluation
        if not 1e-3 * self._measured_at < self.error < np.inf:
            self._measure_sizes()
        limits = dual.lower, dual.upper, metric, self.per_size, self.counted
        worst, unpaid, paid = _shortfall(self.prices, evaluation.activity, *limits)
        cost, unpaid = ranks.sum(np.array([evaluation.value - paid, unpaid]))
        self.objective_size = max(abs(cost + ranks.sum(dual.constant)), 1e-4 * abs(cost), 1e-300)
        self.error = max(ranks.max(max(worst, evaluation.local_miss)), unpaid / self.objective_size)
        self.error = self.error if np.isfinite(cost) else np.inf
        self._measured_at = min(self._measured_at, np.inf if self.error else 0.0)
        if self._measured_at == np.inf:
            self._measured_at = self.error

    def _measure_sizes(self) -> None:
        x = np.abs(self.dual.columns.x)
        # A row whose terms all vanish is measured against what its columns usually hold.
        x += 0.1 * x.sum() / max(x.size, 1)
        self.per_size = 1 / np.maximum(self.dual.magnitudes(x), 1e-300)
        self._measured_at = np.inf

    def total(self, a: Vector, b: Vector) -> float:
        """Return aᵀb over the priced rows of all ranks."""
        return self.dual.form.ranks.sum(dot(a * self.counted, b))


@vector_kernel
def _shortfall(
    prices: Vector,
    activity: Vector,
    lower: Vector,
    upper: Vector,
    metric: Vector,
    per_size: Vector,
    counted: Vector,
) -> tuple[float, float, float]:
    """Return the worst relative miss, the misses at their prices, and the rows at their prices."""
    worst, unpaid, paid = 0.0, 0.0, 0.0
    for i in range(prices.size):
        y, pushed = prices[i], activity[i] + metric[i] * prices[i]
        miss = abs(activity[i] - min(max(pushed, lower[i]), upper[i]))
        worst = max(worst, miss * per_size[i])
        unpaid += counted[i] * abs(y) * miss
        paid += counted[i] * y * activity[i]
    return worst, unpaid, paid
