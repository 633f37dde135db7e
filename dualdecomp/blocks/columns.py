"""The data that the block solvers read and write, with each block's entries side by side."""

from typing import NamedTuple

import numpy as np

from dualdecomp.form.terms import Term, Terms
from dualdecomp.runtime.arrays import Unsigned, Vector


class Columns(NamedTuple):
    """Column j costs ½ curvature[j] x² + slope[j] x on its box; the slope includes the prices."""

    curvature: Vector
    softness: Vector  #: 1 / curvature
    slope: Vector
    lower: Vector
    upper: Vector
    x: Vector  #: the minimiser, which is also where the next solve starts


class Kinks(NamedTuple):
    """Column j also costs weight[j] |x - place[j]|."""

    place: Vector
    weight: Vector

    @staticmethod
    def of(terms: Terms) -> "Kinks":
        weight = terms.weight * np.abs(terms.scale) * (terms.kind == Term.ABS)
        return Kinks(-terms.shift / terms.scale, weight)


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
