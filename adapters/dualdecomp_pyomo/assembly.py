"""Stack lifted constraints into the matrices and vectors of a form."""

from collections.abc import Iterable
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array, csr_array

from dualdecomp.form import NO_CONES, Cones
from dualdecomp.runtime.arrays import Index, Vector, canonical
from dualdecomp_pyomo.lifting import Lifted
from dualdecomp_pyomo.sums import Sum

Keys = NDArray[np.int64]


class Entries(NamedTuple):
    """A sparse matrix before it is built, which is cheap to compare with an earlier one."""

    shape: tuple[int, int]
    rows: Keys
    columns: Keys
    values: Vector

    def equals(self, other: "Entries") -> bool:
        return self.shape == other.shape and all(map(np.array_equal, self[1:], other[1:]))

    def build(self) -> csr_array:
        return canonical(coo_array((self.values, (self.rows, self.columns)), self.shape))


class Stack:
    """The rows in their final order: the user's, the added linear ones, the cones'.

    Auxiliary columns follow the user's in the order in which they were made, so that each
    depends only on earlier ones.
    """

    def __init__(self, cost: Lifted, rows: list[Lifted], column_of: Keys, variables: int) -> None:
        self._cost, self._column_of, self._variables = cost.body, column_of, variables
        self._user_rows = len(rows)
        self._sums = [row.body for row in rows]
        self._first = [0] * len(rows)  #: for each row, the column of its auxiliary key -1
        self._defined: list[int] = []
        self._is_equality: list[bool] = []
        #: The place among the cost and the rows, and the user's term, of each auxiliary column.
        self.terms: list[tuple[int, Any]] = []
        self._cones = []
        for place, (_, added) in enumerate((cost, *rows)):
            if added is None:
                continue
            first = variables + len(self.terms)
            if place:
                self._first[place - 1] = first
            self.terms += [(place, term) for term in added.terms]
            self._cones += [(first, cone) for cone in added.cones]
            for slack, is_equality, defines in added.rows:
                self._append((slack,), first, defines)
                self._is_equality.append(is_equality)
        for first, cone in self._cones:
            self._append(cone.entries, first, cone.defines)
        self.columns = variables + len(self.terms)

    def _append(self, sums: tuple[Sum, ...], first: int, defines: int) -> None:
        self._sums += sums
        self._first += [first] * len(sums)
        self._defined += [first + ~defines if defines else -1] * len(sums)

    def hessian(self, sense: int) -> Entries:
        quadratic = self._cost.quadratic
        pairs = self._columns(chain.from_iterable(quadratic), self._variables)
        i, j, values = pairs[::2], pairs[1::2], sense * np.fromiter(quadratic.values(), float)
        both = np.concatenate([i, j]), np.concatenate([j, i]), np.concatenate([values, values])
        return Entries((self.columns, self.columns), *both)

    def vector(self, cost: Sum) -> Vector:
        """Return the linear coefficients of a part of the objective."""
        q = np.zeros(self.columns)
        q[self._columns(cost.linear, self._variables)] = np.fromiter(cost.linear.values(), float)
        return q

    def matrix(self) -> Entries:
        linear = [row.linear for row in self._sums]
        rows = np.repeat(np.arange(len(linear)), np.fromiter(map(len, linear), np.int64))
        columns = self._columns(chain.from_iterable(linear), np.array(self._first, np.int64)[rows])
        values = np.fromiter(chain.from_iterable(map(dict.values, linear)), float)
        values[rows >= self._user_rows] *= -1  # an added row is stated by its slack
        return Entries((len(linear), self.columns), rows, columns, values)

    def added_limits(self) -> tuple[Vector, Vector]:
        upper = np.array([row.constant for row in self._sums[self._user_rows :]], float)
        lower = np.full(upper.size, -np.inf)
        equalities = np.flatnonzero(self._is_equality)
        lower[equalities] = upper[equalities]
        return lower, upper

    def cones(self) -> Cones:
        if not self._cones:
            return NO_CONES
        cones = [cone for _, cone in self._cones]
        return Cones(
            np.array([cone.kind for cone in cones], np.uint8),
            np.cumsum([0] + [len(cone.entries) for cone in cones], dtype=np.int32),
            np.array([cone.alpha for cone in cones]),
        )

    def defines(self) -> Index | None:
        return np.array([-1] * self._user_rows + self._defined, np.int32) if self.terms else None

    def row_terms(self) -> Index:
        """Return the place in `terms` of each added row. A domain's row goes with the first."""
        defined = np.array(self._defined, np.int32)
        first = np.array(self._first[self._user_rows :], np.int32)
        return np.where(defined >= 0, defined, first) - np.int32(self._variables)

    def _columns(self, keys: Iterable[int], first: int | Keys) -> Keys:
        array = np.fromiter(keys, np.int64)
        return np.where(array < 0, first + ~array, self._column_of[np.maximum(array, 0)])
