"""A large network's step, by preconditioned L-BFGS with a group of rows for each subsystem."""

from typing import NamedTuple

import numpy as np

from dualdecomp.form import Form, Point
from dualdecomp.linalg.sparse import row_product
from dualdecomp.methods.dual.preconditioned import Preconditioned, PreconditionedLbfgs
from dualdecomp.mpc.horizon import Horizon
from dualdecomp.runtime.arrays import Csr, Index, Vector, unsigned
from dualdecomp.runtime.compiled import kernel


class Decomposed(NamedTuple):
    """Built once. `start` gives the `Method` for one step."""

    prepared: Preconditioned
    equalities: Index
    defined: Index  #: the column that each of them defines

    @staticmethod
    def of(horizon: Horizon) -> "Decomposed | None":
        """Return None unless every free column has a weight."""
        model, (rows, columns) = horizon.model, horizon.G.shape
        group, fixed = np.full(rows, -1, np.int32), np.arange(columns) < horizon.width
        signal = horizon.carried[horizon.defined % horizon.width]
        group[horizon.equalities] = model.signals.owner[signal]
        prepared = Preconditioned.of(horizon.H, horizon.G, group, fixed)
        return Decomposed(prepared, horizon.equalities, horizon.defined) if prepared else None

    def start(self, form: Form, guess: Point) -> "Simulated":
        return Simulated(self, form, guess)


class Simulated(PreconditionedLbfgs):
    """Answers with the minimiser's inputs, and with the states that they really lead to."""

    name = "quasi_newton"

    def __init__(self, network: Decomposed, form: Form, guess: Point) -> None:
        super().__init__(network.prepared, form, guess)
        self._network = network

    def point(self) -> Point:
        form, point = self._form, self.dual_point()
        _simulate(unsigned(form.G), form.row_upper, *self._network[1:], x := point.x.copy())
        return point._replace(x=np.minimum(np.maximum(x, form.lower), form.upper))

    def dual_point(self) -> Point:
        return super().point()


@kernel
def _simulate(G: Csr, bound: Vector, equalities: Index, defined: Index, x: Vector) -> None:
    for k in range(defined.size):
        x[defined[k]] += bound[equalities[k]] - row_product(G, equalities[k], x)
