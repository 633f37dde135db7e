"""The interval that a sum stays in while the variables stay in their bounds."""

import math
from collections.abc import Callable

from dualdecomp_pyomo.recursion import Call, run
from dualdecomp_pyomo.sums import Atom, Kind, Sum

Interval = tuple[float, float]

_ANYTHING = (-math.inf, math.inf)
#: A bound beyond this stands for "large", and says nothing about the size of a variable.
_LOOSE_BOUND = 1e7


class Ranges:
    """Intervals over one box, given by variable key."""

    def __init__(self, lower: list[float], upper: list[float]) -> None:
        self.lower = lower
        self.upper = upper
        self._atoms: dict[Atom, Interval] = {}

    def of(self, u: Sum) -> Interval:
        return run(self._of_sum(u)) if u.atoms else self._of_polynomial(u)

    def _of_polynomial(self, u: Sum) -> Interval:
        low = high = u.constant
        for i, a in u.linear.items():
            least, most = _scaled(a, (self.lower[i], self.upper[i]))
            low, high = low + least, high + most
        for (i, j), a in u.quadratic.items():
            x, y = (self.lower[i], self.upper[i]), (self.lower[j], self.upper[j])
            least, most = _scaled(a, _power(x, 2.0) if i == j else _product(x, y))
            low, high = low + least, high + most
        return _repaired(low, high)

    def _of_sum(self, u: Sum) -> Call[Interval]:
        low, high = self._of_polynomial(u)
        for atom, weight in u.atoms.items():
            if atom not in self._atoms:
                args = []
                for arg in atom.args:
                    args.append((yield self._of_sum(arg)))
                self._atoms[atom] = _of_atom(atom, args)
            least, most = _scaled(weight, self._atoms[atom])
            low, high = low + least, high + most
        return _repaired(low, high)


def magnitudes(interval: Interval) -> Interval:
    """Return the interval of |u|."""
    low, high = interval
    return max(low, -high, 0.0), max(-low, high)


def typical_size(interval: Interval) -> float:
    """Guess |u| at the optimum: halfway, in orders of magnitude, between one and its bound."""
    least, most = magnitudes(interval)
    if most <= 1:
        return most or 1.0
    return math.sqrt(most * max(least, 1.0)) if most <= _LOOSE_BOUND else max(least, 1.0)


def _of_atom(atom: Atom, args: list[Interval]) -> Interval:
    match atom.kind:
        case Kind.POWER:
            return _power(args[0], atom.power)
        case Kind.EXP:
            return _saturated(math.exp, args[0][0]), _saturated(math.exp, args[0][1])
        case Kind.LOG:
            low, high = (math.log(end) if end > 0 else -math.inf for end in args[0])
            return low, high
        case Kind.ABS:
            return magnitudes(args[0])
        case Kind.MAX | Kind.LOG_SUM_EXP:
            excess = 0.0 if atom.kind is Kind.MAX else math.log(len(args))
            return max(low for low, _ in args), max(high for _, high in args) + excess
        case Kind.MEAN:
            return 0.0, max(args[0][1], args[1][1], 0.0)
        case Kind.RATIO:
            return _product(args[0], _power(args[1], -1.0))
        case Kind.ENTROPY:
            return (0.0 if args[0][0] >= args[1][1] else -args[1][1] / math.e), math.inf
    return _ANYTHING


def _power(interval: Interval, p: float) -> Interval:
    low, high = interval
    if p % 1:
        low, high = max(low, 0.0), max(high, 0.0)
    elif p % 2 == 0:
        low, high = magnitudes(interval)
    elif low < 0:
        return _scaled(-1.0, _power((-high, -low), p)) if high <= 0 else _ANYTHING
    a, b = (_saturated(lambda u: math.pow(u, p), end) for end in (low, high))
    return (a, b) if p > 0 else (b, a)


def _saturated(function: Callable[[float], float], u: float) -> float:
    try:
        return function(u)
    except (OverflowError, ValueError):
        return math.inf


def _scaled(factor: float, interval: Interval) -> Interval:
    low, high = interval
    if not factor:
        return 0.0, 0.0
    return (factor * low, factor * high) if factor > 0 else (factor * high, factor * low)


def _product(x: Interval, y: Interval) -> Interval:
    corners = [a * b if a and b else 0.0 for a in x for b in y]
    return min(corners), max(corners)


def _repaired(low: float, high: float) -> Interval:
    """Widen an end that came out as inf - inf."""
    return -math.inf if math.isnan(low) else low, math.inf if math.isnan(high) else high
