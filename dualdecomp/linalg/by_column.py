"""Rows stored by column, so that a run of columns gives its part of Cᵀy and of Cx."""

from typing import NamedTuple

import numpy as np

from dualdecomp.runtime.arrays import Csr, Unsigned, Vector
from dualdecomp.runtime.compiled import inlined, kernel, vector_helper
from dualdecomp.runtime.threads import row_ranges, run_ranges

PLAIN_TERM, SQUARED_ENTRY, SQUARED_TERM = range(3)  #: |Cᵢⱼ| wⱼ, Cᵢⱼ² wⱼ and (Cᵢⱼ wⱼ)²
_SHORT = 6  # below this mean length, a loop for each column costs more than its entries


class ByColumn(NamedTuple):
    indptr: Unsigned
    rows: Unsigned
    data: Vector
    columns: Unsigned  #: of each entry, for one flat loop; empty where the columns are long

    @staticmethod
    def of(matrix: Csr, always_flat: bool = False) -> "ByColumn":
        flat = always_flat or matrix.data.size < _SHORT * matrix.indptr.size
        columns = np.empty(matrix.data.size if flat else 0, np.uint32)
        if flat:
            run_ranges(_number_entries, row_ranges(matrix.indptr), matrix.indptr, columns)
        return ByColumn(*matrix, columns)


@kernel
def _number_entries(first: int, stop: int, indptr: Unsigned, columns: Unsigned) -> None:
    for j in range(first, stop):
        for p in range(indptr[j], indptr[j + 1]):
            columns[p] = j


@kernel
def add_transposed(
    start: int, stop: int, C: ByColumn, multipliers: Vector, q: Vector, gradient: Vector
) -> None:
    """Set gradient = q + Cᵀprices on a run of columns."""
    if C.columns.size == C.data.size:
        for j in range(np.uint64(start), np.uint64(stop)):
            gradient[j] = q[j]
        for p in range(C.indptr[start], C.indptr[stop]):
            gradient[C.columns[p]] += C.data[p] * multipliers[C.rows[p]]
        return
    for j in range(start, stop):
        total = q[j]
        if C.indptr[j + 1] - C.indptr[j] == multipliers.size:  # a full column needs no indices
            total += _dot(C.data, C.indptr[j], multipliers)
        else:
            for p in range(C.indptr[j], C.indptr[j + 1]):
                total += C.data[p] * multipliers[C.rows[p]]
        gradient[j] = total


@vector_helper
def _dot(data: Vector, first: int, multipliers: Vector) -> float:
    total = 0.0
    for i in range(np.uint64(multipliers.size)):
        total += data[first + i] * multipliers[i]
    return total


@kernel
def multiply_columns(start: int, stop: int, C: ByColumn, x: Vector, activity: Vector) -> None:
    """Set activity to a run of columns' part of Cx."""
    activity[:] = 0.0
    if C.columns.size == C.data.size:
        for p in range(C.indptr[start], C.indptr[stop]):
            activity[C.rows[p]] += C.data[p] * x[C.columns[p]]
        return
    for j in range(start, stop):
        value = x[j]
        if value != 0 and C.indptr[j + 1] - C.indptr[j] == activity.size:
            _add_multiple(C.data, C.indptr[j], value, activity)
        elif value != 0:
            for p in range(C.indptr[j], C.indptr[j + 1]):
                activity[C.rows[p]] += C.data[p] * value


@vector_helper
def _add_multiple(data: Vector, first: int, value: float, activity: Vector) -> None:
    for i in range(np.uint64(activity.size)):
        activity[i] += data[first + i] * value


@kernel
def sum_magnitudes(
    start: int, stop: int, C: ByColumn, weight: Vector, term: int, floor: float, total: Vector
) -> None:
    """The same for one kind of `term`, with w = |weight| + floor."""
    total[:] = 0.0
    if C.columns.size == C.data.size:
        for p in range(C.indptr[start], C.indptr[stop]):
            total[C.rows[p]] += _term(abs(C.data[p]), abs(weight[C.columns[p]]) + floor, term)
        return
    for j in range(start, stop):
        for p in range(C.indptr[j], C.indptr[j + 1]):
            total[C.rows[p]] += _term(abs(C.data[p]), abs(weight[j]) + floor, term)


@inlined
def _term(entry: float, weight: float, kind: int) -> float:
    plain = entry * weight
    return plain * (plain if kind == SQUARED_TERM else entry if kind == SQUARED_ENTRY else 1.0)
