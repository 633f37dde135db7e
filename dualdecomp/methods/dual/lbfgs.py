"""L-BFGS on the dual (Liu and Nocedal, 1989), within one orthant as in Andrew and Gao (2007).

The dual is not differentiable where an inequality's multiplier is zero. So a step keeps each such
multiplier on one side of zero, and those that want to stay at zero sit the step out.
"""

from typing import NamedTuple

import numpy as np

from dualdecomp.methods.dual.dual import Dual, DualMethod
from dualdecomp.runtime.arrays import Vector
from dualdecomp.runtime.compiled import vector_helper, vector_kernel

MAX_TRIALS = 25
_C1, _C2 = 1e-4, 0.9
_ACCURACY = 0.01


class Orthant(NamedTuple):
    """What holds for each row during one step."""

    lower: Vector
    upper: Vector
    diagonal: Vector  #: of the dual's Hessian
    bound: Vector  #: the one in force
    side: Vector  #: of zero that the multiplier keeps to, or 0 for an equality
    free: Vector  #: 1 if it takes part, else 0
    gradient: Vector
    scaled: Vector  #: M⁻¹ gradient, for the preconditioner M
    direction: Vector
    grouped: int  #: so many first rows are equalities, to which the caller applies its own M

    @staticmethod
    def of(lower: Vector, upper: Vector, diagonal: Vector, grouped: int = 0) -> "Orthant":
        bound, side, free, gradient, scaled, direction = np.zeros((6, lower.size))
        bound[:grouped], free[:grouped] = lower[:grouped], 1.0
        return Orthant(
            lower, upper, diagonal, bound, side, free, gradient, scaled, direction, grouped
        )


class History(NamedTuple):
    s: Vector  #: steps in the multipliers, one row per pair
    y: Vector  #: falls in the gradient
    scaled: Vector  #: M⁻¹y
    sy: Vector  #: sᵀy on the free rows; 0 if the pair is of no use, NaN until that is known
    gamma: Vector  #: sᵀy / yᵀM⁻¹y
    alpha: Vector

    @staticmethod
    def of(pairs: int, rows: int) -> "History":
        return History(*np.empty((3, pairs, rows)), *np.zeros((3, pairs)))


class Lbfgs(DualMethod):
    """Every rank must hold every multiplier. They follow rank 0, lest rounding part their ways."""

    name = "lbfgs"

    def __init__(self, dual: Dual, y: Vector, memory: int = 30) -> None:
        super().__init__(dual, y)
        self._history, self._pairs = History.of(memory, y.size), 0

    def maximise(self, steps: int, target: float, work: float) -> int:
        dual = self.dual
        for taken in range(1, steps + 1):
            if self.is_fresh:
                self.at = dual.evaluate(self.y, _ACCURACY)
                diagonal = dual.preconditioner(is_bound=False)
                self._orthant, self.is_fresh = Orthant.of(dual.lower, dual.upper, diagonal), False
                np.divide(
                    self._history.y[: self._pairs], diagonal, self._history.scaled[: self._pairs]
                )
            else:
                self._step()
            self.measure(self._orthant.diagonal)
            dual.work += 200 * self.y.size + 100_000
            if self.error <= target or self.stuck or self.has_spent(work):
                return taken
        return steps

    def _step(self) -> None:
        dual, origin, before = self.dual, self.y, self.at
        orient(self._orthant, self._history, origin, before.activity)
        find_direction(self._orthant, self._history, self._pairs, origin)
        if self._search():
            given = origin, self.y, before.activity, self.at.activity, self._orthant
            remember(self._history, self._pairs, *given)
            self._pairs += 1
        else:
            # Blocks that were solved only roughly may be to blame, and they go on from here.
            self.at = dual.evaluate(self.y, _ACCURACY)
            rough = dual.ranks.any(self.at.local_residual < 0.99 * before.local_residual)
            self.stuck, self._pairs = self._pairs == 0 and not rough, 0

    def _search(self) -> bool:
        """Move to multipliers where the dual has risen and its slope has eased, if any."""
        dual, orthant, origin, total = self.dual, self._orthant, self.y, self.dual.ranks.sum
        start, leads, bracket = total(self.at.value), dual.ranks.rank == 0, (1.0, 0.0, np.inf)
        for _ in range(MAX_TRIALS):
            predicted = total(leads * move(orthant, origin, bracket[0], y := np.empty(origin.size)))
            gain = rise = rounding = 0.0
            if predicted > 0:
                y = dual.project(y) if dual.ranks.size > 1 else y
                self.y, self.at = y, dual.evaluate(y, _ACCURACY)
                sums = np.array([self.at.value, *along(orthant, origin, y, self.at.activity)])
                value, rise, paid, stake = total(sums * [1, leads, leads, leads]).tolist()
                gain, rounding = value - start - paid, 1e-12 * (abs(start) + stake)
            if not (bracket := next_length(bracket, predicted, gain, rise, rounding))[0]:
                return True
        return False


@vector_kernel
def orient(orthant: Orthant, history: History, y: Vector, activity: Vector) -> None:
    """Choose the orthant at y."""
    (lower, upper, diagonal), changes = orthant[:3], 0
    for i in range(orthant.grouped):
        orthant.gradient[i] = activity[i] - lower[i]
    for i in range(np.uint64(orthant.grouped), np.uint64(y.size)):
        nearest = min(max(activity[i], lower[i]), upper[i])
        bound = upper[i] if y[i] > 0 else lower[i] if y[i] < 0 else nearest
        gradient = activity[i] - bound
        leaning = y[i] if y[i] != 0 else gradient
        side = 1.0 if leaning > 0 else -1.0 if leaning < 0 else 0.0
        free = 1.0 * ((lower[i] == upper[i]) | (side * (y[i] * diagonal[i] + gradient) > 0))
        changes += free != orthant.free[i]
        orthant.bound[i], orthant.side[i] = bound, side if lower[i] != upper[i] else 0.0
        orthant.free[i], orthant.gradient[i] = free, gradient
        orthant.scaled[i] = gradient / diagonal[i]
    for k in range(history.sy.size if changes else 0):
        history.sy[k] = np.nan


@vector_kernel
def find_direction(orthant: Orthant, history: History, pairs: int, origin: Vector) -> None:
    """Run the two loops on the free rows, and send the others to zero. `scaled` is overwritten."""
    free, rest, out, memory = orthant.free, orthant.scaled, orthant.direction, history.sy.size
    for i in range(out.size):
        out[i], rest[i] = orthant.scaled[i], free[i] * orthant.gradient[i]
    gamma = 0.0
    for age in range(min(pairs, memory)):
        k = (pairs - 1 - age) % memory
        if np.isnan(history.sy[k]):
            _weigh_pair(orthant, history, k)
        if history.sy[k]:
            gamma = gamma or history.gamma[k]
            alpha = history.alpha[k] = _dot(history.s[k], rest) / history.sy[k]
            for i in range(out.size):
                rest[i] -= alpha * history.y[k, i] * free[i]
                out[i] -= alpha * history.scaled[k, i]
    for i in range(out.size):
        out[i] *= (gamma or 1.0) * free[i]
    for age in range(min(pairs, memory) - 1, -1, -1):
        k = (pairs - 1 - age) % memory
        if history.sy[k]:
            weight = history.alpha[k] - _dot(history.y[k], out) / history.sy[k]
            for i in range(out.size):
                out[i] += weight * history.s[k, i] * free[i]
    for i in range(out.size):
        out[i] = out[i] if free[i] else -origin[i]


@vector_helper
def _weigh_pair(orthant: Orthant, history: History, k: int) -> None:
    sy = ss = yy = 0.0
    for i in range(orthant.free.size):
        s = orthant.free[i] * history.s[k, i]
        sy += s * history.y[k, i]
        ss += s * s * orthant.diagonal[i]
        yy += orthant.free[i] * history.y[k, i] * history.scaled[k, i]
    history.sy[k], history.gamma[k] = sy if sy > 1e-8 * np.sqrt(ss * yy) > 0 else 0.0, sy / yy


@vector_helper
def _dot(a: Vector, b: Vector) -> float:
    total = 0.0
    for i in range(a.size):
        total += a[i] * b[i]
    return total


@vector_kernel
def move(orthant: Orthant, origin: Vector, length: float, y: Vector) -> float:
    """Go along the direction within the orthant, and return the gain to first order."""
    predicted = 0.0
    for i in range(y.size):
        moved = origin[i] + length * orthant.direction[i]
        y[i] = 0.0 if moved * orthant.side[i] < 0 else moved
        predicted += orthant.gradient[i] * (y[i] - origin[i])
    return predicted


@vector_kernel
def along(
    orthant: Orthant, origin: Vector, y: Vector, activity: Vector
) -> tuple[float, float, float]:
    """Return the gradient at y and the bounds, both times the move, and Σ |origin × bound|."""
    rise = paid = stake = 0.0
    for i in range(y.size):
        rise += (activity[i] - orthant.bound[i]) * (y[i] - origin[i])
        paid += orthant.bound[i] * (y[i] - origin[i])
        stake += abs(origin[i] * orthant.bound[i])
    return rise, paid, stake


@vector_kernel
def next_length(
    bracket: tuple[float, float, float], predicted: float, gain: float, rise: float, rounding: float
) -> tuple[float, float, float]:
    """Take and return a length with a shorter and a longer one. It is 0 to accept this step."""
    length, short, long = bracket
    if not predicted > 0:  # cutting multipliers off at zero spoilt the direction
        return (short + length) / (2 if short else 4), short, length
    slope_ratio = rise / predicted
    armijo = gain >= _C1 * predicted
    approximate_wolfe = slope_ratio > -_C2 and gain > -rounding  # Hager and Zhang (2005)
    if not (slope_ratio >= 0 or armijo or approximate_wolfe):
        return short + (length - short) * max(0.1, min(0.5, 1 / (1 - slope_ratio))), short, length
    if slope_ratio > _C2 and long == np.inf and length < 1e20:
        return length * min(10.0, 1 / max(1 - slope_ratio, 0.1)), length, long
    return 0.0, short, long


@vector_kernel
def remember(
    history: History,
    pairs: int,
    origin: Vector,
    y: Vector,
    before: Vector,
    after: Vector,
    at: Orthant,
) -> int:
    """Store the pair of a step and of the activities at its ends, and return its place."""
    k = pairs % history.sy.size
    for i in range(y.size):
        history.s[k, i], history.y[k, i] = y[i] - origin[i], before[i] - after[i]
    for i in range(np.uint64(at.grouped), np.uint64(y.size)):
        history.scaled[k, i] = history.y[k, i] / at.diagonal[i]
    history.sy[k] = np.nan
    return k
