"""The standard form that adapters produce, presolve rewrites and methods solve."""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from dualdecomp.form.terms import Terms
from dualdecomp.ranks import ALONE, Ranks
from dualdecomp.runtime.arrays import Index, Vector


class Cone(IntEnum):
    SECOND_ORDER = 0  #: (t, u) with ‖u‖ ≤ t
    EXPONENTIAL = 1  #: (a, b, c) with b exp(a/b) ≤ c
    POWER = 2  #: (a, b, c) with |c| ≤ a^α b^(1-α)


class Cones(NamedTuple):
    """The cones that the last rows of a form lie in, one after the other."""

    kind: NDArray[np.uint8]
    start: Index  #: offsets from the first cone row, with the total at the end
    alpha: Vector  #: the exponent of each power cone

    @property
    def rows(self) -> int:
        return int(self.start[-1])


NO_CONES = Cones(np.zeros(0, np.uint8), np.zeros(1, np.int32), np.zeros(0))


@dataclass(frozen=True, kw_only=True, eq=False)
class Form:
    """Minimise ½ xᵀHx + qᵀx + constant + terms over lower ≤ x ≤ upper, subject to the rows of G.

    A linear row says row_lower ≤ Gx ≤ row_upper. The cone rows come last and say that
    row_upper - Gx lies in `cones`; their row_lower is -inf. H is stored whole, both matrices are
    `canonical`, and no array is ever written to.
    """

    H: csr_array
    q: Vector
    constant: float = 0.0
    G: csr_array
    row_lower: Vector
    row_upper: Vector
    lower: Vector
    upper: Vector
    cones: Cones = NO_CONES
    #: Only presolve makes terms: a form from an adapter has none.
    terms: Terms | None = None
    #: For each row, the auxiliary column that it was added to define, or -1. Presolve drops it.
    defines: Index | None = None
    #: Linear rows summed over the ranks, in the same order on each. Their finite limits are summed
    #: too, like the objective, so that a rank can shift its part without telling the others.
    shared: Index = field(default_factory=lambda: np.zeros(0, np.int32))
    #: So many variables are shared. The first of the shared rows tie their copies: see `ties`.
    tied: int = 0
    ranks: Ranks = ALONE

    def changed(self, **fields: Any) -> "Form":
        """Like `dataclasses.replace`, but quick enough for every step of a small re-solve."""
        form = object.__new__(Form)
        form.__dict__.update(self.__dict__, **fields)
        return form

    def origin(self) -> "Point":
        return Point(np.zeros(self.columns), np.zeros(self.rows), np.zeros(self.columns))

    @property
    def columns(self) -> int:
        return self.q.size

    @property
    def rows(self) -> int:
        return self.row_upper.size

    @property
    def size(self) -> int:
        """About how many numbers a pass over the form reads."""
        return int(self.G.nnz + self.H.nnz + 2 * (self.rows + self.columns))

    @property
    def linear_rows(self) -> int:
        return self.rows - self.cones.rows


class Point(NamedTuple):
    """Variables and multipliers. At an optimum, ∇objective(x) + Gᵀy + z = 0."""

    x: Vector
    y: Vector  #: positive at a row's upper limit, negative at its lower; in the dual of a cone
    z: Vector  #: the same for the bounds of x
