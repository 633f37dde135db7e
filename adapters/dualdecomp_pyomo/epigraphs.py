"""The auxiliary columns, rows and cones that stand for each function, in CVXPY's patterns.

The core recognises these patterns: it recomputes the columns and recovers one-variable terms.
All arguments are affine, and each method returns an affine bound on its function.
"""

import math
from typing import Any, NamedTuple

from dualdecomp.form import Cone
from dualdecomp_pyomo.sums import ONE, Sum, combine


class AddedRow(NamedTuple):
    """`slack` ≥ 0, or = 0."""

    slack: Sum
    is_equality: bool
    defines: int  #: the key of an auxiliary column, or 0 for a row that states a domain


class AddedCone(NamedTuple):
    kind: Cone
    entries: tuple[Sum, ...]
    defines: int
    alpha: float = 0.0


class Epigraphs:
    """What was added for one constraint or objective. Its columns have the keys -1, -2, ..."""

    def __init__(self) -> None:
        self.terms: list[Any] = []  #: for each column, the user's expression behind it
        self.rows: list[AddedRow] = []
        self.cones: list[AddedCone] = []

    def copy_of(self, u: Sum, term: Any) -> int:
        """Return the key of a column that equals u."""
        key, t = self._column(term)
        self.rows.append(AddedRow(combine((1.0, t), (-1.0, u)), True, key))
        return key

    def require_nonnegative(self, u: Sum) -> None:
        self.rows.append(AddedRow(u, False, 0))

    def maximum(self, args: list[Sum], term: Any) -> Sum:
        key, t = self._column(term)
        self.rows += [AddedRow(combine((1.0, t), (-1.0, u)), False, key) for u in args]
        return t

    def norm(self, args: list[Sum], term: Any) -> Sum:
        key, t = self._column(term)
        self.cones.append(AddedCone(Cone.SECOND_ORDER, (t, *args), key))
        return t

    def squares_over(self, doubled: list[Sum], v: Sum, term: Any) -> Sum:
        """Bound ‖u‖² / v, given 2u."""
        key, t = self._column(term)
        entries = (combine((1.0, v), (1.0, t)), combine((1.0, v), (-1.0, t)), *doubled)
        self.cones.append(AddedCone(Cone.SECOND_ORDER, entries, key))
        return t

    def power(self, u: Sum, p: float, term: Any) -> Sum:
        """Bound |u|ᵖ from above for p > 1; uᵖ from above for p < 0, and else from below."""
        if p == 2:
            return self.squares_over([combine((2.0, u))], ONE, term)
        key, t = self._column(term)
        if p == 0.5:
            entries = (combine((1.0, u), constant=1.0), combine((1.0, u), constant=-1.0))
            cone = AddedCone(Cone.SECOND_ORDER, (*entries, combine((2.0, t))), key)
        elif p == -1:
            entries = (combine((1.0, t), (1.0, u)), combine((1.0, u), (-1.0, t)))
            cone = AddedCone(Cone.SECOND_ORDER, (*entries, Sum(2.0)), key)
        elif p > 1:
            cone = AddedCone(Cone.POWER, (t, ONE, u), key, 1 / p)
        elif p > 0:
            cone = AddedCone(Cone.POWER, (u, ONE, t), key, p)
        else:
            cone = AddedCone(Cone.POWER, (u, t, ONE), key, p / (p - 1))
        self.cones.append(cone)
        return t

    def mean(self, u: Sum, v: Sum, p: float, term: Any) -> Sum:
        """Bound uᵖ v¹⁻ᵖ from below."""
        key, t = self._column(term)
        self.cones.append(AddedCone(Cone.POWER, (u, v, t), key, p))
        return t

    def exp(self, u: Sum, term: Any) -> Sum:
        key, t = self._column(term)
        self.cones.append(AddedCone(Cone.EXPONENTIAL, (u, ONE, t), key))
        return t

    def log(self, u: Sum, term: Any) -> Sum:
        key, t = self._column(term)
        self.cones.append(AddedCone(Cone.EXPONENTIAL, (t, ONE, u), key))
        return t

    def entropy(self, u: Sum, v: Sum, term: Any) -> Sum:
        """Bound u log(u / v)."""
        key, t = self._column(term)
        self.cones.append(AddedCone(Cone.EXPONENTIAL, (t, u, v), key))
        return combine((-1.0, t))

    def log_sum_exp(self, args: list[Sum], term: Any) -> Sum:
        key, t = self._column(term)
        shares = [self.exp(combine((1.0, u), (-1.0, t)), term) for u in args]
        slack = combine(*((-1.0, share) for share in shares), constant=1.0)
        self.rows.append(AddedRow(slack, False, key))
        return t

    def _column(self, term: Any) -> tuple[int, Sum]:
        self.terms.append(term)
        key = -len(self.terms)
        return key, Sum(0.0, {key: 1.0})


def rounded_scale(size: float, limit: float = 2.0**100) -> float:
    """Round to a power of four, which scales exactly and seldom changes between solves."""
    return float(4.0 ** round(math.log(min(max(size, 1 / limit), limit), 4)))
