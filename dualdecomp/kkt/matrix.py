"""The equilibrated matrix [H Gᵀ; G 0]. Its rows are the *nodes*: the form's columns, then rows."""

from functools import partial

import numpy as np
from scipy.sparse import csr_array

from dualdecomp.form import Form
from dualdecomp.runtime.arrays import Csr, Unsigned, Vector, unsigned
from dualdecomp.runtime.compiled import vector_kernel
from dualdecomp.runtime.threads import row_ranges, run_ranges, run_slices

#: One for each pass. The later passes no longer heed entries this many times below the largest.
_SPREADS = (np.inf, np.inf, 1e4, 1e4, 1.0)


class KktMatrix:
    """Holds S [H Gᵀ; G 0] S for a diagonal S, so that (x, y) is S times a vector on the nodes."""

    def __init__(self, form: Form) -> None:
        self.columns, self.nodes = form.columns, form.columns + form.rows
        self.ranks, self.shared = form.ranks, form.shared + np.int32(form.columns)
        #: 1 at each node, except where another rank counts the same node
        self.counted = np.ones(self.nodes)
        self.counted[self.shared] = self.ranks.rank == 0
        H, G = unsigned(form.H), unsigned(form.G)
        lengths = np.diff(form.H.indptr) + np.bincount(form.G.indices, minlength=form.columns)
        indptr = np.concatenate([[0], lengths, np.diff(form.G.indptr)]).cumsum().astype(np.uint32)
        self.rows = Csr(indptr, np.empty(indptr[-1], np.uint32), np.empty(indptr[-1]))
        self.curvature = np.zeros(self.columns)  #: the diagonal of H, scaled
        _stack(H, G, self.rows, indptr.copy(), self.curvature)
        self.scale = self._equilibrate(form)
        run_ranges(_rescale, row_ranges(indptr), self.rows, self.scale)
        self.curvature *= self.scale[: self.columns] ** 2

    def times(self, w: Vector) -> tuple[Vector, Vector]:
        """Return the product with w, and the sums of the magnitudes of its terms."""
        both = np.empty((2, self.nodes))
        run_ranges(_multiply, row_ranges(self.rows.indptr), self.rows, w, *both)
        if self.shared.size:
            both[:, self.shared] = self.ranks.sum(both[:, self.shared].ravel()).reshape(2, -1)
        return both[0], both[1]

    def dot(self, a: Vector, b: Vector) -> float:
        """Return aᵀb over the nodes of all ranks."""
        parts = run_slices(partial(np.einsum, "i,i,i"), a, b, self.counted)
        return self.ranks.sum(float(sum(parts)))

    def as_sparse(self) -> csr_array:
        indptr, indices, data = self.rows
        return csr_array((data, indices.view(np.int32), indptr.view(np.int32)), (self.nodes,) * 2)

    def _equilibrate(self, form: Form) -> Vector:
        """Scale rows and columns in turn, until the extremes of each in G lie evenly around 1.

        H counts only against itself, so the result does not depend on the objective's units.
        """
        scale = np.ones(self.nodes)
        for spread in _SPREADS:
            self._balance_rows(form, scale, spread)
            largest, smallest = self._extremes(0, self.columns, scale)
            run_slices(_balance, largest, smallest, spread, scale[: self.columns])
        curved = self.curvature.nonzero()[0]
        stiffness = np.log(abs(self.curvature[curved])) / 2 + np.log(scale[curved])
        total, count = self.ranks.sum(np.array([stiffness.sum(), curved.size]))
        if count:  # a stiff column moves little, however small its entries in G are
            excess = stiffness - total / count
            scale[curved] /= np.exp(np.where(largest[curved] > 0, np.maximum(excess, 0), excess))
            self._balance_rows(form, scale, 1.0)
        return scale

    def _balance_rows(self, form: Form, scale: Vector, spread: float) -> None:
        largest, smallest = self._extremes(self.columns, self.nodes, scale)
        if form.shared.size:
            largest[form.shared] = self.ranks.max(largest[form.shared])
            smallest[form.shared] = self.ranks.min(smallest[form.shared])
        if form.cones.rows:  # a cone keeps its shape only under a single factor
            rows, start = slice(form.linear_rows, None), form.cones.start
            for extreme, pick in (largest, np.maximum), (smallest, np.minimum):
                extreme[rows] = pick.reduceat(extreme[rows], start[:-1]).repeat(np.diff(start))
        run_slices(_balance, largest, smallest, spread, scale[self.columns :])

    def _extremes(self, first: int, stop: int, scale: Vector) -> tuple[Vector, Vector]:
        """Return the largest and smallest entries of G at these nodes, scaled from the far side."""
        largest, smallest = np.empty(stop - first), np.empty(stop - first)
        given = self.rows, self.columns, first, scale, largest, smallest
        run_ranges(_find_extremes, stop - first, *given, size=self.rows.data.size // 2)
        return largest, smallest


@vector_kernel
def _balance(largest: Vector, smallest: Vector, spread: float, scale: Vector) -> None:
    for i in range(scale.size):
        if largest[i] > 0:
            low = min(max(smallest[i], largest[i] / spread), largest[i])
            scale[i] = 1 / (np.sqrt(largest[i]) * np.sqrt(low))


@vector_kernel
def _stack(H: Csr, G: Csr, K: Csr, filled: Unsigned, diagonal: Vector) -> None:
    n = diagonal.size
    for j in range(n):
        for p in range(H.indptr[j], H.indptr[j + 1]):
            at = K.indptr[j] + p - H.indptr[j]
            K.indices[at], K.data[at] = H.indices[p], H.data[p]
            if H.indices[p] == j:
                diagonal[j] = H.data[p]
        filled[j] += H.indptr[j + 1] - H.indptr[j]
    for i in range(G.indptr.size - 1):
        for p in range(G.indptr[i], G.indptr[i + 1]):
            j, at = G.indices[p], K.indptr[n] + p
            K.indices[at], K.data[at] = j, G.data[p]
            K.indices[filled[j]], K.data[filled[j]] = n + i, G.data[p]
            filled[j] += 1


@vector_kernel
def _find_extremes(
    first: int, stop: int, K: Csr, n: int, base: int, scale: Vector, most: Vector, least: Vector
) -> None:
    for i in range(base + first, base + stop):
        high, low = 0.0, np.inf
        for p in range(np.int64(K.indptr[i + 1]) - 1, np.int64(K.indptr[i]) - 1, -1):
            if i < n and K.indices[p] < n:
                break
            size = abs(K.data[p]) * scale[K.indices[p]]
            high, low = max(high, size), min(low, size)
        most[i - base], least[i - base] = high, low


@vector_kernel
def _rescale(first: int, stop: int, K: Csr, scale: Vector) -> None:
    for i in range(first, stop):
        for p in range(K.indptr[i], K.indptr[i + 1]):
            K.data[p] *= scale[i] * scale[K.indices[p]]


@vector_kernel
def _multiply(first: int, stop: int, K: Csr, w: Vector, out: Vector, size: Vector) -> None:
    for i in range(np.uint64(first), np.uint64(stop)):
        total, magnitude = 0.0, 0.0
        for p in range(K.indptr[i], K.indptr[i + np.uint64(1)]):
            term = K.data[p] * w[K.indices[p]]
            total += term
            magnitude += abs(term)
        out[i], size[i] = total, magnitude
