"""A small problem with its equalities condensed away once, for the dual active-set method."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csr_array

from dualdecomp.blocks.active_set import ActiveSet, Constraints, maximise_dual
from dualdecomp.form import Form, Point
from dualdecomp.runtime.arrays import Index, Vector
from dualdecomp.runtime.compiled import vector_kernel
from dualdecomp.runtime.grain import BATCH
from dualdecomp.solver.policy import DEFAULT


class _Tables(NamedTuple):
    """The unknowns are the variables, the rows' values, and the equalities' multipliers."""

    response: Vector  #: row j: the unknowns for a unit entry j of (-q, the equalities' limits)
    K: Vector  #: flat; row i: what a unit multiplier on the variable or row i takes off them
    equalities: Index  #: positions among the variables and rows
    others: Index


class Condensed:
    """Built once. `start` gives the `Method` for one step."""

    def __init__(self, tables: _Tables) -> None:
        self._tables = tables

    @staticmethod
    def of(H: csr_array, G: csr_array, equalities: Index) -> "Condensed | None":
        """Return None for a problem that is large, or not strongly convex on its equalities.

        Those are given as positions among the variables and then the rows.
        """
        rows, columns = G.shape
        if rows + columns > DEFAULT.max_condensed:
            return None
        C = sp.vstack([sp.eye_array(columns), G], format="csr")
        # Inverting the KKT matrix, rather than forming powers of A, also suits unstable plants.
        kkt = sp.block_array([[H, C[equalities].T], [C[equalities], None]]).toarray()
        try:
            inverse = np.linalg.inv(kkt)
        except np.linalg.LinAlgError:
            return None
        response = np.hstack([(C @ inverse[:columns]).T, inverse[columns:].T])
        if not np.abs(inverse @ (kkt @ np.ones(len(kkt))) - 1).max() < 1e-4:
            return None
        others = np.setdiff1d(np.arange(rows + columns), equalities).astype(np.int32)
        K = np.ravel(C @ response[:columns])
        return Condensed(_Tables(np.ascontiguousarray(response), K, equalities, others))

    def start(self, form: Form, guess: Point) -> "ActiveSetMethod":
        return ActiveSetMethod(self._tables, form, guess)


class ActiveSetMethod:
    """A `Method`. One step adds or drops one limit."""

    name = "active_set"
    error = np.inf
    stalled = False

    def __init__(self, tables: _Tables, form: Form, guess: Point) -> None:
        self._tables, self._form = tables, form
        lower = np.concatenate([form.lower, form.row_lower])
        upper = np.concatenate([form.upper, form.row_upper])
        self._y = np.concatenate([guess.z, guess.y])
        self._unknowns, free = np.zeros((2, tables.response.shape[1]))
        _add_responses(tables, form.q, upper, free)
        self._constraints = Constraints(tables.K, free, lower, upper, tables.others)
        self._allowance = 4 * tables.others.size  # more changes than this mean a cycle

    def advance(self, steps: int, target: float) -> int:
        most, y, v = min(self._tables.others.size, self._form.columns) + 1, self._y, self._unknowns
        steps = min(steps, self._allowance, 2 * BATCH // (most * v.size) + 2)
        taken, solved = maximise_dual(self._constraints, steps, y, v, ActiveSet.of_size(most))
        y[self._tables.equalities] = v[y.size :]
        self._allowance -= taken
        self.error = 0.0 if solved else np.inf
        self.stalled = solved or taken < steps or self._allowance <= 0
        return taken

    def point(self) -> Point:
        form, n = self._form, self._form.columns
        x = np.minimum(np.maximum(self._unknowns[:n], form.lower), form.upper)
        return Point(x, self._y[n:].copy(), self._y[:n].copy())

    def dual_point(self) -> None:
        return None


@vector_kernel
def _add_responses(tables: _Tables, q: Vector, upper: Vector, free: Vector) -> None:
    for k in range(len(tables.response)):
        factor = -q[k] if k < q.size else upper[tables.equalities[k - q.size]]
        for j in range(free.size if factor != 0 else 0):
            free[j] += factor * tables.response[k, j]
