"""Prove how convex a quadratic is: find m with H - diag(m) positive semidefinite."""

import numpy as np
from scipy.sparse import csr_array

from dualdecomp.errors import ModelError
from dualdecomp.form.labels import Labels
from dualdecomp.linalg.ldl.graph import Graph
from dualdecomp.runtime.arrays import EPSILON, Csr, Index, Mask, Vector, unsigned, where
from dualdecomp.runtime.clock import Clock, OutOfTime
from dualdecomp.runtime.compiled import kernel
from dualdecomp.runtime.machine import usable_memory
from dualdecomp.runtime.serial_blas import serial_blas
from dualdecomp.runtime.threads import row_ranges, run_ranges, run_slices

#: Shares of the diagonal that may be added to a singular H. The last forgives data that was rounded
#: to six digits; an H that needs more is refused.
_ALLOWANCES = (1e-15, 1e-13, 1e-11, 1e-9, 1e-7, 1e-6, 3e-5)
_DOMINANT = 0.25  # with this share of every diagonal entry to spare, no factorisation is needed
_FAIR = 0.125  # a share that is tried first where a search for the best one would take long
_LITTLE_WORK = 1e6  # nanoseconds
_MOST_WORK = 2e8  # worth spending to improve on a proof that is already there


def prove_convexity(H: csr_array, labels: Labels, clock: Clock | None = None) -> Vector:
    """Return m with H - diag(m) positive semidefinite, in spite of rounding.

    Where H is singular, m may be slightly negative. Raises `ModelError` if H is clearly indefinite.
    The result may be H's own array, so it must not be written to.
    """
    n, rows = H.shape[0], unsigned(H)
    if H.nnz == 0:
        return np.zeros(n)
    if H.nnz == n and all(run_slices(_is_positive_diagonal, H.data, H.indices, H.indptr[:-1])):
        return rows.data
    diagonal, spare = np.zeros(n), np.zeros(n)
    if all(run_ranges(_gershgorin, row_ranges(rows.indptr), rows, diagonal, spare)):
        return spare
    good = spare >= _DOMINANT * diagonal
    component = Graph(rows.indptr, rows.indices).components(np.ones(n, np.bool_))
    chosen = where(_anywhere(~good | (spare < 0), component)[component])
    part = H if chosen.size == n else H[chosen][:, chosen]
    component = np.unique(component[chosen], return_inverse=True)[1].astype(np.int32)
    dominant = ~_anywhere(spare[chosen] < 0, component)
    unit = np.where(
        diagonal > 0, diagonal, 1e-8 * np.abs(H.data).max() if diagonal.min() <= 0 else 0
    )

    with serial_blas(), np.errstate(all="ignore"):
        shifted = _Shifted(part, component, unit[chosen])
        fits = shifted.bytes < usable_memory()
        if dominant.all() and (shifted.work > _MOST_WORK or not fits):
            return spare
        if not fits:
            raise MemoryError(
                "Proving the objective convex needs a factorisation of about "
                f"{shifted.bytes / 2**30:.1f} GiB, which does not fit. Write the cost as a sum of "
                "squares, which needs no proof, or use a machine with more memory."
            )
        if clock and shifted.work > _MOST_WORK and clock.left < 3e-9 * shifted.work:
            raise OutOfTime(spare)
        share, failed = shifted.largest_share()
    if (failed := failed & ~dominant[component]).any():
        raise _not_convex(H, int(chosen[failed.argmax()]), labels)
    proven = share[component] * unit[chosen] - shifted.rounding()
    keep = dominant & ~(share > 0) | dominant & _anywhere(proven < 0, component)
    spare[chosen] = np.where(keep[component], spare[chosen], proven)
    return spare


def least_curvature(H: csr_array, most_work: float) -> Vector | None:
    """Like `prove_convexity` for a positive diagonal, but a part that is singular gets -inf."""
    rows, diagonal = unsigned(H), H.diagonal()
    if not (np.isfinite(H.data).all() and (diagonal > 0).all()):
        return None
    component = Graph(rows.indptr, rows.indices).components(np.ones(diagonal.size, np.bool_))
    shifted = _Shifted(H, component, diagonal)
    if shifted.work > most_work:
        return None
    share = shifted.largest_share(allowances=())[0][component]
    return np.where(share > 0, share * diagonal - shifted.rounding(), -np.inf)


def _is_positive_diagonal(data: Vector, indices: Index, starts: Index) -> bool:
    return bool((data > 0).all()) and np.array_equal(indices, starts)


class _Shifted:
    """Factorisations of H - θ diag(unit), with one share θ for each connected component."""

    def __init__(self, H: csr_array, component: Index, unit: Vector) -> None:
        from dualdecomp.linalg.ldl.analysis import analyse, analyse_as_dense

        self._entries, self._component, self._unit = H.data, component, unit
        graph = Graph(*unsigned(H)[:2])
        is_dense = np.square(np.bincount(component), dtype=float).sum() <= 3 * H.nnz
        self._analysis = analyse_as_dense(graph, component) if is_dense else analyse(graph)
        self.work, self.bytes = self._analysis.work, self._analysis.bytes

    def largest_share(self, allowances: tuple[float, ...] = _ALLOWANCES) -> tuple[Vector, Mask]:
        """Return shares at which the factorisation succeeded, and the pivots that never did."""
        from dualdecomp.linalg.ldl.factor import Ldl
        from dualdecomp.linalg.ldl.storage import lay_out

        self._storage = lay_out(self._analysis)
        self._factor = Ldl(self._analysis, self._storage, np.ones(self._unit.size))
        share = np.zeros(self._component.max() + 1)
        if self.work > _LITTLE_WORK and not self._fails(share + _FAIR).any():
            return share + _FAIR, self._factor.repaired()
        failing = self._fails(share)
        for allowance in allowances:
            if failing.any():
                share[failing] = -allowance
                failing = self._fails(share)
        failed = self._factor.repaired()
        hopeful = (share == 0) & ~failing
        trial = 0.75 * self._least_eigenvalues() if hopeful.any() else share
        for _ in range(4):
            if (hopeful := hopeful & (trial > 1e-14)).any():
                failing = self._fails(np.where(hopeful, trial, share))
                share = np.where(hopeful & ~failing, trial, share)
                hopeful, trial = hopeful & failing, trial / 2
        return share, failed

    def rounding(self) -> Vector:
        """Bound the backward error of a factorisation with positive pivots by a diagonal matrix.

        On a unit diagonal, a row with k entries in L + Lᵀ has k errors of at most (k + 8) ε each.
        """
        storage, analysis = self._storage, self._analysis
        width = np.diff(analysis.first)
        in_row = np.bincount(storage.rows, np.repeat(width, analysis.height))
        entries = np.empty(self._unit.size)
        entries[analysis.order] = in_row + (analysis.height - width)[storage.owner]
        return entries * (entries + 8) * EPSILON * self._unit

    def _fails(self, share: Vector) -> Mask:
        self._factor.factorise(self._entries, -share[self._component] * self._unit)
        return _anywhere(self._factor.repaired(), self._component)

    def _least_eigenvalues(self) -> Vector:
        """Estimate them from above for each scaled component, by inverse iteration."""
        root = np.sqrt(self._unit)
        v = np.sin(np.arange(1.0, root.size + 1) ** 2)
        for _ in range(4):
            v = root * self._factor.solve(root * v)
            growth = np.sqrt(np.bincount(self._component, v * v))
            v /= growth[self._component]
        return np.asarray(1 / growth)


def _anywhere(holds: Mask, component: Index) -> Mask:
    return np.bincount(component, holds) > 0


def _not_convex(H: csr_array, column: int, labels: Labels) -> ModelError:
    partners = [int(j) for j in H.indices[H.indptr[column] : H.indptr[column + 1]] if j != column]
    names = [labels.column(j) for j in sorted([column, *partners[:4]])]
    return ModelError(
        f"The objective is not convex: its quadratic part in {', '.join(names)}"
        f"{' and others' if len(partners) > 4 else ''} curves the wrong way. The matrix of a "
        "quadratic must be positive semidefinite to be minimised, and negative semidefinite to be "
        "maximised. Check the signs, or clip the eigenvalues of an estimated matrix at zero."
    )


@kernel
def _gershgorin(first: int, stop: int, H: Csr, diagonal: Vector, spare: Vector) -> bool:
    """Bound Hᵢᵢ - Σ|Hᵢⱼ| from below, with no margin where it is exact; tell if that will do."""
    is_dominant = True
    for i in range(first, stop):
        total, lost = 0.0, 0.0
        for p in range(H.indptr[i], H.indptr[i + 1]):
            term = -abs(H.data[p])
            if H.indices[p] == i:
                term = diagonal[i] = H.data[p]
            rounded = total + term
            taken = rounded - total
            lost += abs((total - (rounded - taken)) + (term - taken))
            total = rounded
        spare[i] = total - 2 * lost - (2 * EPSILON * abs(total) if lost else 0.0)
        is_dominant &= spare[i] >= _DOMINANT * diagonal[i] >= 0
    return is_dominant
