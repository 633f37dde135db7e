"""Linear combinations of signals, and the requirements made by comparing them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dualdecomp.errors import ModelError
from dualdecomp.mpc.arguments import check_order, matrix, numbers
from dualdecomp.mpc.labelled import aligned
from dualdecomp.runtime.arrays import Vector

_LINEAR = "A requirement must be linear: signals can be added, and multiplied by numbers."


class Expression:
    """One or several linear combinations of states, inputs and outputs, all at the same time step.

    Make them from `subsystem["name"]`, `subsystem.x`, `.u` and `.y` with `+`, `-`, `*`, `/`,
    `sum` and `matrix @`. Compare them by `<=`, `>=` or `==` for `Network.require`.
    """

    __array_ufunc__ = None  # so that NumPy leaves `array @ expression` to us
    __pandas_priority__ = 5000  # and pandas likewise
    _names: tuple[str, ...] | None = None

    def __init__(self, terms: Mapping[Any, Vector], offset: Vector, names: Any = None) -> None:
        self._terms = terms  # for each subsystem, coefficients of its states, inputs and outputs
        self._offset = offset
        self._names = names  # of the entries, if each is one signal

    def __add__(self, other: Any) -> "Expression":
        if not isinstance(other, Expression):
            return Expression(self._terms, self._offset + self._beside(other))
        if other._offset.size != self._offset.size:
            sizes = f"{self._offset.size} and {other._offset.size}"
            raise ModelError(f"Expressions of {sizes} entries cannot be added or compared.")
        terms = dict(self._terms)
        for subsystem, coefficients in other._terms.items():
            terms[subsystem] = terms.get(subsystem, 0) + coefficients
        return Expression(terms, self._offset + other._offset)

    def __mul__(self, factor: Any) -> "Expression":
        return self.__rmatmul__(np.diag(self._beside(factor)))

    def __rmatmul__(self, left: Any) -> "Expression":
        what = f"The matrix that multiplies {self._describe()}"
        rows = np.atleast_2d(numbers(left, what))
        rows = matrix(rows, len(rows), self._offset.size, what)
        return Expression({s: rows @ c for s, c in self._terms.items()}, rows @ self._offset)

    def __truediv__(self, divisor: Any) -> "Expression":
        if not (array := self._beside(divisor)).all():
            raise ModelError(f"An expression in {self._describe()} is divided by zero.")
        return self * (1 / array)

    def __neg__(self) -> "Expression":
        return self * -1

    def __sub__(self, other: Any) -> "Expression":
        return (-self).__add__(other) * -1

    def __rsub__(self, other: Any) -> "Expression":
        return (-self).__add__(other)

    __radd__ = __add__
    __rmul__ = __mul__

    def __le__(self, other: Any) -> "Comparison":
        return self._compare(other, "<=")

    def __ge__(self, other: Any) -> "Comparison":
        return self._compare(other, ">=")

    def __eq__(self, other: Any) -> "Comparison":  # type: ignore[override]
        return self._compare(other, "==")

    def _compare(self, other: Any, sense: str) -> "Comparison":
        if isinstance(other, Expression):
            return (self - other)._compare(0, sense)
        comparison = Comparison(self, sense, self._beside(other, infinite=True))
        check_order(*sides(sense, comparison.limit), f"The limit on {self._describe()}")
        return comparison

    def _beside(self, value: Any, infinite: bool = False) -> Vector:
        """Read a number, or one for each entry."""
        if isinstance(value, Expression):
            raise ModelError(_LINEAR)
        what = f"A constant beside {self._describe()}"
        value = aligned(value, what, self._names) if self._names else value
        array = numbers(value, what, infinite=infinite)
        if array.shape not in ((), self._offset.shape):
            raise ModelError(f"{what} has shape {array.shape}, not {self._offset.shape}.")
        return np.broadcast_to(array, self._offset.shape)

    def _describe(self) -> str:
        return f"the signals of {next(iter(self._terms)).name!r}"


@dataclass(frozen=True, eq=False)
class Comparison:
    """An expression, compared with constants."""

    expression: Expression
    sense: str
    limit: Vector

    def __bool__(self) -> bool:
        raise ModelError("Python cannot chain `a <= signal <= b`. Require each side by itself.")


def sides(sense: str, limit: Vector) -> tuple[Vector, Vector]:
    """Return the lower and upper limits that a comparison with `limit` sets."""
    free = np.full_like(limit, np.inf)
    return -free if sense == "<=" else limit, free if sense == ">=" else limit
