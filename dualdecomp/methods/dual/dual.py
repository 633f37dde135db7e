"""The dual function, and what the methods on it share: a measure of how much is left to do."""

from abc import ABC, abstractmethod
from typing import NamedTuple, Protocol

import numpy as np

from dualdecomp.form import Point
from dualdecomp.ranks import Ranks
from dualdecomp.runtime.arrays import Vector
from dualdecomp.runtime.compiled import vector_kernel
from dualdecomp.runtime.threads import run_ranges


class DualValue(NamedTuple):
    activity: Vector  #: Cx, on the dualised rows; the gradient once their bounds are taken off
    value: float  #: the least of cost + yᵀCx on this rank; likewise the dual's value
    local_residual: float  #: the worst relative error that a block solver has left


class Dual(Protocol):
    """d(y) = min cost(x) + yᵀ(Cx - bound) over the blocks, with the bound on y's side."""

    ranks: Ranks
    lower: Vector
    upper: Vector
    counted: Vector  #: 1 for each row that this rank counts in a sum over all rows
    constant: float  #: of the cost
    work: float  #: spent so far, in about nanoseconds
    has_terms: bool  #: on any rank
    is_quadratic: bool  #: whether it is piecewise so, with a Hessian that `preconditioner` bounds

    def evaluate(self, y: Vector, accuracy: float) -> DualValue:
        """Minimise the blocks, at least to this share of the error that the new y gives them."""

    def project(self, y: Vector) -> Vector:
        """Clear the multipliers of bounds that are infinite."""

    def preconditioner(self, is_bound: bool) -> Vector:
        """Return the Hessian's diagonal, or a diagonal that is above the whole Hessian."""

    def term_sizes(self) -> Vector:
        """Return the size of each row's terms at the last minimiser."""

    def point(self, y: Vector) -> Point:
        """Return the last minimiser, which was found at y."""


class DualMethod(ABC):
    """Maximises a dual function. `at` and the blocks' minimiser belong to the multipliers `y`."""

    name: str
    at: DualValue

    def __init__(self, dual: Dual, y: Vector) -> None:
        self.dual, self.y = dual, y
        self.restart()

    @abstractmethod
    def maximise(self, steps: int, target: float, work: float) -> int:
        """Step until the error is at most `target`, or the steps or the work are spent."""

    def restart(self) -> None:
        """Start afresh from the same multipliers, as the blocks' costs have changed."""
        self.error = self._sized_at = np.inf
        self.is_fresh, self.stuck = True, False

    def has_spent(self, work: float) -> bool:
        return self.dual.ranks.max(self.dual.work) >= work

    def measure(self, diagonal: Vector) -> None:
        """Estimate the relative error from the gradient step that y would take."""
        dual, ranks, at = self.dual, self.dual.ranks, self.at
        resize = not 1e-3 * self._sized_at < self.error < 0.5
        if resize:
            self.sizes = np.maximum(dual.term_sizes(), np.abs(at.activity))
        rows = self.y, at.activity, dual.lower, dual.upper, diagonal, self.sizes, dual.counted
        found = run_ranges(_residuals, diagonal.size, *rows, size=4 * diagonal.size)
        worst, slackness, products = zip(*found, strict=True)
        parts = np.array([at.value - sum(products), dual.constant, sum(slackness)])
        cost, constant, complementarity = ranks.sum(parts).tolist()
        self.objective_size = max(abs(cost + constant), 1e-4 * abs(cost), 1e-300)
        residual = ranks.max(max(*worst, at.local_residual))
        self.error = max(residual, min(complementarity / self.objective_size, 1.0))
        if not abs(cost) < 1e290:
            self.error, self.stuck = np.inf, True
        if resize:
            self._sized_at = self.error


@vector_kernel
def _residuals(
    first: int,
    stop: int,
    y: Vector,
    activity: Vector,
    lower: Vector,
    upper: Vector,
    diagonal: Vector,
    sizes: Vector,
    counted: Vector,
) -> tuple[float, float, float]:
    """Return the worst relative residual, complementarity, and yᵀCx."""
    worst, complementarity, product = 0.0, 0.0, 0.0
    for i in range(np.uint64(first), np.uint64(stop)):
        pushed = activity[i] + diagonal[i] * y[i]
        residual = abs(activity[i] - min(max(pushed, lower[i]), upper[i]))
        if residual > worst * max(sizes[i], residual):
            worst = residual / max(sizes[i], residual)
        complementarity += counted[i] * abs(y[i]) * residual
        product += counted[i] * y[i] * activity[i]
    return worst, complementarity, product
