"""The linear system of a Newton step.

Its matrix is the KKT matrix plus a diagonal, less the cones' scalings. Only the factor is
regularised. It serves to precondition the true system, so the regularisation biases nothing.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from scipy.sparse import coo_array

from dualdecomp.form import Form
from dualdecomp.kkt.cones import ConeRows
from dualdecomp.kkt.matrix import KktMatrix
from dualdecomp.linalg.ldl.factor import Ldl
from dualdecomp.linalg.ldl.graph import Graph
from dualdecomp.linalg.ldl.low_degree import MOST_NEIGHBOURS
from dualdecomp.linalg.ldl.pivot_lists import list_low_degree
from dualdecomp.linalg.ldl.quasidefinite import analyse_quasidefinite
from dualdecomp.linalg.ldl.storage import lay_out
from dualdecomp.linalg.sparse import row_lengths, submatrix
from dualdecomp.runtime.arrays import Index, Mask, Vector, where
from dualdecomp.runtime.lazy import lazy
from dualdecomp.runtime.threads import run_slices
from dualdecomp.runtime.vectors import entrywise, plus_multiple

_MOST_REFINEMENTS = 12


class Solution(NamedTuple):
    w: Vector
    residual: Vector
    excess_ratio: float  #: the worst ratio of a residual to its tolerance


class KktSolver(Protocol):
    """Factorises one KKT matrix after another, all of one pattern."""

    def factorise(self, entries: Vector, diagonal: Vector) -> None:
        """Take the pattern's entries, and a diagonal to add that makes the matrix quasidefinite."""

    def solve(self, right: Vector) -> Vector: ...


class KktPattern:
    """What depends on the matrices alone, and is kept from one solve to the next."""

    def __init__(
        self,
        form: Form,
        kkt: KktMatrix,
        cones: ConeRows,
        weak: Mask,
        linking_rows: Callable[[], Index] | None,
    ) -> None:
        self.kkt = kkt
        extra = cones.extra_signs
        self.sign = np.concatenate([np.ones(kkt.nodes), extra])
        self.sign[kkt.columns : kkt.nodes] = -1.0
        graph = Graph(*kkt.rows[:2])
        if cones:
            plain = kkt.as_sparse().tocoo()
            places = tuple(map(np.concatenate, zip(plain.coords, *cones.pattern(), strict=True)))
            whole = coo_array((np.arange(places[0].size), places), (self.sign.size,) * 2).tocsr()
            graph = Graph(whole.indptr.astype(np.uint32), whole.indices.astype(np.uint32))
            self.origin = whole.data  #: of each entry, among those of the KKT matrix and the cones
            weak = np.concatenate([weak, np.ones(extra.size, np.bool_)])
        separator = functools.partial(_find_separator, form, graph.nodes, linking_rows)
        self.analysis = analyse_quasidefinite(graph, self.sign, weak, kkt.shared, separator)

    @lazy
    def solver(self) -> KktSolver:
        storage = lay_out(self.analysis)
        low_degree = list_low_degree(self.analysis, storage)
        return Ldl(self.analysis, storage, self.sign, low_degree, self.kkt.ranks)


def _find_separator(
    form: Form, nodes: int, linking_rows: Callable[[], Index] | None
) -> Mask | None:
    """Mark the linking rows, or the columns of the short ones if those rows share columns.

    One ramp limit shares a column with the next, so a period meets half as many columns as rows.
    """
    marked, linking = np.zeros(nodes, np.bool_), np.zeros(form.rows, np.bool_)
    linking[linking_rows() if linking_rows else []] = True
    short = linking & (row_lengths(form.G) <= MOST_NEIGHBOURS)
    entries = submatrix(form.G, where(short)).indices
    marked[entries] = True
    if 4 * marked.sum() <= 3 * entries.size:
        linking &= ~short
    else:
        marked[:] = False
    marked[form.columns : form.columns + form.rows] = linking
    return marked if 0 < 4 * marked.sum() < nodes else None


class SparseKkt:
    def __init__(self, pattern: KktPattern, cones: ConeRows) -> None:
        self._pattern, self._kkt, self._cones = pattern, pattern.kkt, cones
        self._factor = pattern.solver

    def factorise(self, diagonal: Vector, regularisation: Vector) -> None:
        """Factorise with the cones' present scaling."""
        self._diagonal, entries = diagonal, self._kkt.rows.data
        self.refinements = 0  #: since the factorisation
        shifted = entrywise(np.add, diagonal, regularisation)
        if self._cones:
            entries = np.concatenate([entries, *self._cones.entries()])[self._pattern.origin]
            shifted = np.concatenate([shifted, self._cones.extra_signs])
        self._factor.factorise(entries, shifted)

    def solve(self, right: Vector) -> Vector:
        """Solve the regularised system."""
        if not self._cones:
            return self._factor.solve(right)
        padded = np.concatenate([right, np.zeros(self._cones.extra_signs.size)])
        return self._factor.solve(padded)[: right.size]

    def times(self, w: Vector) -> Vector:
        product = plus_multiple(self._kkt.times(w)[0], self._diagonal, w)
        if self._cones:
            product[self._cones.nodes] -= self._cones.times(w[self._cones.nodes])
        return product

    def refine(self, right: Vector, w: Vector, tolerance: Vector) -> Solution:
        """Improve w on the true system, by conjugate residuals."""
        kkt, cones = self._kkt, self._cones

        def weigh(residual: Vector) -> Vector:
            weighted = entrywise(np.divide, residual, tolerance)
            if cones:
                rows = cones.nodes
                weighted[rows] -= cones.harmless(residual[rows], tolerance[rows]) / tolerance[rows]
            return weighted

        def judged(w: Vector) -> Solution:
            residual = entrywise(np.subtract, right, self.times(w))
            return Solution(w, residual, self._worst(weigh(residual)))

        best = latest = judged(w)
        steps: list[tuple[Vector, Vector, float]] = []
        idle = 0
        while best.excess_ratio > 1 and idle < 2 and len(steps) < _MOST_REFINEMENTS:
            self.refinements += 1
            step = self.solve(latest.residual)
            image = weigh(self.times(step))
            for earlier, its_image, its_square in steps:
                overlap = np.divide(kkt.dot(image, its_image), its_square)
                step = plus_multiple(step, -overlap, earlier)
                image = plus_multiple(image, -overlap, its_image)
            steps.append((step, image, square := kkt.dot(image, image)))
            length = np.divide(kkt.dot(weigh(latest.residual), image), square)
            latest = judged(plus_multiple(latest.w, length, step))
            idle = 0 if latest.excess_ratio < 0.7 * best.excess_ratio else idle + 1
            best = latest if latest.excess_ratio < best.excess_ratio else best
        return best

    def _worst(self, residual: Vector) -> float:
        return self._kkt.ranks.max(max(run_slices(_largest, residual)))


def _largest(values: Vector) -> float:
    largest = float(np.abs(values).max(initial=0.0))
    return largest if largest < np.inf else np.inf
