"""Convex costs of one variable, which presolve recovers from the host's rows and cones."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dualdecomp.runtime.arrays import Index, Vector


class Term(IntEnum):
    """The function φ(u). Those from `ABS` on are not twice differentiable."""

    NONE = 0
    NEG_LOG = 1  #: -log u, for u > 0
    EXP = 2  #: exp u
    NEG_ENTROPY = 3  #: u log u, for u ≥ 0
    LOGISTIC = 4  #: log(1 + exp u)
    POWER = 5  #: uᵖ for p > 1 or p < 0, and -uᵖ for 0 < p < 1; all for u ≥ 0
    ABS = 6  #: |u|
    HUBER = 7  #: u² for |u| ≤ p, else 2p|u| - p²


class Terms(NamedTuple):
    """Column j costs `weight[j] φ(scale[j] x[j] + shift[j])`, with φ named by `kind[j]`.

    Weights are positive, and the column's box lies within the closure of its term's domain.
    """

    kind: NDArray[np.uint8]
    weight: Vector
    scale: Vector
    shift: Vector
    parameter: Vector  #: the p of `POWER` and `HUBER`

    @staticmethod
    def none(columns: int) -> "Terms":
        kind = np.zeros(columns, np.uint8)
        return Terms(kind, np.zeros(columns), np.ones(columns), np.zeros(columns), np.ones(columns))

    def select(self, columns: Index) -> "Terms":
        return Terms._make(field[columns] for field in self)
