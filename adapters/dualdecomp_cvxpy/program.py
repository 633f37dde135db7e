"""CVXPY's parametrised cone program, evaluated to a form."""

from typing import Any, NamedTuple

import numpy as np
from cvxpy.constraints import SOC, ExpCone, PowCone3D
from scipy.sparse import csc_array, csr_array

from dualdecomp.form import NO_CONES, Cone, Cones, Form
from dualdecomp.runtime.arrays import Index, Vector
from dualdecomp.runtime.lazy import lazy
from dualdecomp.runtime.threads import run_tasks
from dualdecomp_cvxpy.definitions import Definitions
from dualdecomp_cvxpy.host import Compiled, Source, Tensors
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
            G, H = run_tasks(A.nnz, lambda: negated_rows(A), lambda: symmetric_rows(P, A.shape[1]))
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

    def __init__(self, compiled: Compiled, source: Source | None) -> None:
        self.compiled = compiled
        self.layout: Layout = compiled.stored_layout() or Layout(compiled, source)
        self.definitions = Definitions(self.layout)
        self._last: tuple[Vector, Snapshot] | None = None

    def evaluate(self) -> Snapshot:
        """Read the Parameters, and rebuild only what those that changed can reach."""
        theta, tensors = self.compiled.theta(), self.compiled.tensors
        if self._last is not None:
            before, snapshot = self._last
            if not (changed := theta != before).any():
                return snapshot
            if tensors and not changed[self._reach.matrices].any():
                self._last = theta, self._updated(tensors, snapshot, theta, changed)
                return self._last[1]
        P, q, constant, A, b, lower, upper = self.compiled.evaluate()
        snapshot = Snapshot(
            Matrices(P, A),
            np.ascontiguousarray(q, np.float64),
            float(constant),
            np.ascontiguousarray(b, np.float64),
            self._bound(lower, -np.inf),
            self._bound(upper, np.inf),
        )
        self._last = theta, snapshot
        return snapshot

    def _updated(self, tensors: Tensors, last: Snapshot, theta: Vector, changed: Any) -> Snapshot:
        matrices, q, constant, _, lower, upper = last
        if changed[self._reach.objective].any():
            objective = tensors.q @ theta
            q, constant = objective[:-1], float(objective[-1])
        if tensors.lower is not None:
            lower = self._bound(tensors.lower @ theta, -np.inf)
        if tensors.upper is not None:
            upper = self._bound(tensors.upper @ theta, np.inf)
        return Snapshot(matrices, q, constant, self._reach.b @ theta, lower, upper)

    def _bound(self, given: Vector | None, default: float) -> Vector:
        if given is None:
            return np.full(self.layout.columns, default)
        return np.array(given, np.float64)

    @lazy
    def _reach(self) -> "_Reach":
        assert self.compiled.tensors is not None
        P, q, A = self.compiled.tensors[:3]
        rows, entries = self.layout.first_row[-1], A.tocoo()
        row = entries.row.astype(np.int64) - rows * self.layout.columns
        in_b = (row >= 0) & (entries.data != 0)
        b = csc_array((entries.data[in_b], (row[in_b], entries.col[in_b])), (rows, q.shape[1]))
        in_matrices = np.union1d(entries.col[row < 0], [] if P is None else P.tocoo().col)
        return _Reach(in_matrices.astype(np.intp), np.unique(q.tocoo().col), b)

    @lazy
    def _has_variable_exponents(self) -> bool:
        powers = (c for c in self.layout.constraints if isinstance(c, PowCone3D))
        return any(cone.alpha.parameters() for cone in powers)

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
        if self._has_variable_exponents:  # θ does not hold them
            vars(self).pop("_cones", None)
        equalities = self.compiled.dims.zero
        H, G, defines = snapshot.matrices.converted(self.definitions, self._cones)
        row_lower = np.empty_like(snapshot.b)
        row_lower[:equalities] = snapshot.b[:equalities]
        row_lower[equalities:] = -np.inf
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
