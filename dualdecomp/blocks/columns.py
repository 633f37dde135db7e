"""The data that the block solvers read and write, with each block's entries side by side."""

from typing import NamedTuple

import numpy as np

from dualdecomp.form.terms import Term, Terms
from dualdecomp.runtime.arrays import Unsigned, Vector
from dualdecomp.runtime.compiled import vector_kernel


class Columns(NamedTuple):
    """Column j costs ½ hessian[j] x² + gradient[j] x on its box; the gradient includes Cᵀy."""

    hessian: Vector
    inverse: Vector  #: 1 / hessian
    gradient: Vector
    lower: Vector
    upper: Vector
    x: Vector  #: the minimiser, which is also where the next solve starts


class Breakpoints(NamedTuple):
    """Column j also costs weight[j] |x - place[j]|."""

    place: Vector
    weight: Vector

    @staticmethod
    def of(terms: Terms) -> "Breakpoints":
        weight = terms.weight * np.abs(terms.scale) * (terms.kind == Term.ABS)
        return Breakpoints(-terms.shift / terms.scale, weight)


class LocalRows(NamedTuple):
    """The rows that are solved inside their blocks."""

    lower: Vector
    upper: Vector
    y: Vector  #: their multipliers, which are also where the next solve starts


class Chunk(NamedTuple):
    """A run of blocks of one kind. Each array has one entry for each block, and one for the end."""

    column_start: Unsigned
    row_start: Unsigned


#: A local row is solved once it holds to this share of its terms.
LOCAL_TOLERANCE = 1e-12


@vector_kernel
def solve_separable(start: int, stop: int, columns: Columns) -> float:
    """Minimise the columns in a range, and return the sum of their minima."""
    value = 0.0
    for j in range(np.uint64(start), np.uint64(stop)):
        x = min(max(-columns.gradient[j] * columns.inverse[j], columns.lower[j]), columns.upper[j])
        columns.x[j] = x
        value += x * (columns.hessian[j] * x / 2 + columns.gradient[j])
    return value
