"""CVXPY's parametrised cone program, evaluated to a form."""

from typing import Any, NamedTuple

import numpy as np
from cvxpy.constraints import SOC, ExpCone, PowCone3D
from scipy.sparse import csc_array, csr_array

from dualdecomp.arrays import Index, Vector
from dualdecomp.form import NO_CONES, Cone, Cones, Form
from dualdecomp.lazy import lazy
from dualdecomp.threads import run_beside
from dualdecomp_cvxpy.definitions import Definitions
from dualdecomp_cvxpy.layout import Layout
from dualdecomp_cvxpy.matrices import negated_rows, symmetric_rows

_CONES = {SOC: Cone.SECOND_ORDER, ExpCone: Cone.EXPONENTIAL, PowCone3D: Cone.POWER}


class Matrices:
    """P and A as CVXPY made them, converted on first use and then shared by later solves."""

    def __init__(self, P: csc_array | None, A: csc_array) -> None:
        self._given: tuple[csc_array | None, csc_array] | None = P, A

    def converted(
        self, definitions: Definitions, cones: Cones
    ) -> tuple[csr_array, csr_array, Index | None]:
        if self._given is not None:
            P, A = self._given
            G, H = run_beside(A.nnz, lambda: negated_rows(A), lambda: symmetric_rows(P, A.shape[1]))
            self._converted = H, G, definitions.defines(G, cones)
            self._given = None
        return self._converted


class Snapshot(NamedTuple):
    """Minimise ½ xᵀPx + qᵀx + constant with Ax + b in the cones, at one value of the Parameters."""

    matrices: Matrices
    q: Vector
    constant: float
    b: Vector
    lower: Vector
    upper: Vector


class Program:
    """What stays the same for as long as CVXPY keeps its compiled problem."""

    def __init__(self, compiled: Any) -> None:
        self.layout = Layout(compiled)
        self.definitions = Definitions(self.layout)
        self._equalities: int = compiled.cone_dims.zero
        self._tensors = compiled.P, compiled.q, compiled.A
        self._last: tuple[Vector, Snapshot] | None = None

    def evaluate(self, compiled: Any) -> Snapshot:
        """Read the Parameters, and rebuild only what those that changed can reach."""
        theta = _parameter_vector(compiled)
        if self._last is not None:
            before, snapshot = self._last
            changed = theta != before
            if not changed[self._reach.matrices].any():
                self._last = theta, self._updated(compiled, snapshot, theta, changed)
                return self._last[1]
        *P, q, constant, A, b = compiled.apply_parameters(quad_obj=compiled.P is not None)
        snapshot = Snapshot(
            Matrices(P[0] if P else None, A),
            np.ascontiguousarray(q, np.float64),
            float(constant),
            np.ascontiguousarray(b, np.float64),
            self._bound(compiled.lower_bounds, -np.inf),
            self._bound(compiled.upper_bounds, np.inf),
        )
        self._last = theta, snapshot
        return snapshot

    def _updated(self, compiled: Any, last: Snapshot, theta: Vector, changed: Any) -> Snapshot:
        matrices, q, constant, _, lower, upper = last
        if changed[self._reach.objective].any():
            objective = compiled.q @ theta
            q, constant = objective[:-1], float(objective[-1])
        if compiled.lb_tensor is not None:
            lower = self._bound(compiled.lb_tensor @ theta, -np.inf)
        if compiled.ub_tensor is not None:
            upper = self._bound(compiled.ub_tensor @ theta, np.inf)
        return Snapshot(matrices, q, constant, self._reach.b @ theta, lower, upper)

    def _bound(self, given: Vector | None, default: float) -> Vector:
        if given is None:
            return np.full(self.layout.columns, default)
        return np.array(given, np.float64)

    @lazy
    def _reach(self) -> "_Reach":
        """Each tensor has a row for each entry of its matrix, and a column for each of θ."""
        P, q, A = self._tensors
        rows, entries = self.layout.first_row[-1], A.tocoo()
        row = entries.row.astype(np.int64) - rows * self.layout.columns
        in_b = (row >= 0) & (entries.data != 0)
        b = csc_array((entries.data[in_b], (row[in_b], entries.col[in_b])), (rows, q.shape[1]))
        in_matrices = np.union1d(entries.col[row < 0], [] if P is None else P.tocoo().col)
        return _Reach(in_matrices.astype(np.intp), np.unique(q.tocoo().col), b)

    @lazy
    def _cones(self) -> Cones:
        """Lay out the cones, which CVXPY has sorted: second-order, exponential, power."""
        kind, size, alpha = [], [], []
        for constraint in self.layout.constraints:
            if isinstance(constraint, SOC | ExpCone | PowCone3D):
                count = constraint.num_cones()  # type: ignore[no-untyped-call]
                kind.append(np.full(count, _CONES[type(constraint)], np.uint8))
                size.append(np.full(count, constraint.size // count))
                exponent: Any = constraint.alpha.value if isinstance(constraint, PowCone3D) else 0
                alpha.append(np.full(count, np.ravel(exponent, order="F"), np.float64))
        if not kind:
            return NO_CONES
        start = np.cumsum(np.concatenate([[0], *size]), dtype=np.int32)
        return Cones(np.concatenate(kind), start, np.concatenate(alpha))

    def form(self, snapshot: Snapshot) -> Form:
        """Keep CVXPY's order of rows and columns. Its signs of multipliers are ours too."""
        H, G, defines = snapshot.matrices.converted(self.definitions, self._cones)
        row_lower = np.empty_like(snapshot.b)
        row_lower[: self._equalities] = snapshot.b[: self._equalities]
        row_lower[self._equalities :] = -np.inf
        return Form(
            H=H,
            q=snapshot.q,
            constant=snapshot.constant,
            G=G,
            row_lower=row_lower,
            row_upper=snapshot.b,
            lower=snapshot.lower,
            upper=snapshot.upper,
            cones=self._cones,
            defines=defines,
        )


class _Reach(NamedTuple):
    matrices: Any  #: the entries of θ that P or A depends on
    objective: Any  #: the same for q and the constant
    b: csc_array  #: maps θ to b


def _parameter_vector(compiled: Any) -> Vector:
    """Stack the Parameters' values into θ, which ends with a 1 for the constants."""
    theta = np.ones(compiled.total_param_size + 1)
    for parameter in compiled.parameters:
        first = compiled.param_id_to_col[parameter.id]
        theta[first : first + parameter.size] = np.ravel(parameter.value, order="F")
    return theta
