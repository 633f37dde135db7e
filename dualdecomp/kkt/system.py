"""The linear system of a Newton step.

Its matrix is the saddle matrix plus a diagonal, less the cones' scalings. Only the factor is
regularised. It serves to precondition the true system, so the regularisation biases nothing.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array

from dualdecomp.form import Form
from dualdecomp.kkt.cones import ConeRows
from dualdecomp.kkt.matrix import Saddle
from dualdecomp.linalg.ldl.factor import Ldl
from dualdecomp.linalg.ldl.graph import Graph
from dualdecomp.linalg.ldl.low_degree import MOST_NEIGHBOURS
from dualdecomp.linalg.ldl.pivot_lists import Foliage, list_foliage
from dualdecomp.linalg.ldl.quasidefinite import analyse_saddle
from dualdecomp.linalg.ldl.storage import Layout, lay_out
from dualdecomp.linalg.sparse import row_lengths, submatrix
from dualdecomp.runtime.arrays import Mask, Vector, where
from dualdecomp.runtime.lazy import lazy
from dualdecomp.runtime.threads import run_slices
from dualdecomp.runtime.vectors import entrywise, plus_multiple
from dualdecomp.structure.split import COUPLING, find_split

_MOST_REFINEMENTS = 12


class Solution(NamedTuple):
    w: Vector
    residual: Vector
    miss: float  #: the worst ratio of a residual to its tolerance


class Pattern:
    """What depends on the matrices alone, and is kept from one solve to the next."""

    def __init__(self, form: Form, saddle: Saddle, cones: ConeRows, weak: Mask) -> None:
        self.saddle = saddle
        extra = cones.extra_signs
        self.sign = np.concatenate([np.ones(saddle.nodes), extra])
        self.sign[saddle.columns : saddle.nodes] = -1.0
        graph = Graph(*saddle.rows[:2])
        if cones:
            plain = saddle.as_sparse().tocoo()
            places = tuple(map(np.concatenate, zip(plain.coords, *cones.pattern(), strict=True)))
            whole = coo_array((np.arange(places[0].size), places), (self.sign.size,) * 2).tocsr()
            graph = Graph(whole.indptr.astype(np.uint32), whole.indices.astype(np.uint32))
            self.origin = whole.data  #: of each entry, among those of the saddle and the cones
            weak = np.concatenate([weak, np.ones(extra.size, np.bool_)])
        separator = functools.partial(_find_separator, form, graph.nodes)
        self.analysis = analyse_saddle(graph, self.sign, weak, saddle.shared, separator)

    @lazy
    def layout(self) -> Layout:
        return lay_out(self.analysis)

    @lazy
    def foliage(self) -> list[Foliage]:
        return list_foliage(self.analysis, self.layout)


def _find_separator(form: Form, nodes: int) -> Mask | None:
    """Mark the coupling rows, or the columns of the short ones if those rows share columns.

    One ramp limit shares a column with the next, so a period meets half as many columns as rows.
    """
    split, marked = find_split(form), np.zeros(nodes, np.bool_)
    coupling = split.row_block == COUPLING
    short = coupling & (row_lengths(form.G) <= MOST_NEIGHBOURS)
    entries = submatrix(form.G, where(short)).indices
    marked[entries] = True
    if 4 * marked.sum() <= 3 * entries.size:
        coupling &= ~short
    else:
        marked[:] = False
    marked[form.columns : form.columns + form.rows] = coupling
    return marked if split.blocks > 1 and 0 < 4 * marked.sum() < nodes else None


class System:
    def __init__(self, pattern: Pattern, cones: ConeRows) -> None:
        self._pattern, self._saddle, self._cones = pattern, pattern.saddle, cones
        places = pattern.analysis, pattern.layout, pattern.sign, pattern.foliage
        self._factor = Ldl(*places, self._saddle.ranks)

    def factorise(self, diagonal: Vector, regularisation: Vector) -> None:
        """Factorise with the cones' present scaling."""
        self._diagonal, entries = diagonal, self._saddle.rows.data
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
        product = plus_multiple(self._saddle.times(w)[0], self._diagonal, w)
        if self._cones:
            product[self._cones.nodes] -= self._cones.times(w[self._cones.nodes])
        return product

    def refine(self, right: Vector, w: Vector, tolerance: Vector) -> Solution:
        """Improve w on the true system, by conjugate residuals."""
        saddle, cones = self._saddle, self._cones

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
        while best.miss > 1 and idle < 2 and len(steps) < _MOST_REFINEMENTS:
            self.refinements += 1
            step = self.solve(latest.residual)
            image = weigh(self.times(step))
            for earlier, its_image, its_square in steps:
                overlap = np.divide(saddle.dot(image, its_image), its_square)
                step = plus_multiple(step, -overlap, earlier)
                image = plus_multiple(image, -overlap, its_image)
            steps.append((step, image, square := saddle.dot(image, image)))
            length = np.divide(saddle.dot(weigh(latest.residual), image), square)
            latest = judged(plus_multiple(latest.w, length, step))
            idle = 0 if latest.miss < 0.7 * best.miss else idle + 1
            best = latest if latest.miss < best.miss else best
        return best

    def _worst(self, residual: Vector) -> float:
        return self._saddle.ranks.max(max(run_slices(_largest, residual)))


def _largest(values: Vector) -> float:
    largest = float(np.abs(values).max(initial=0.0))
    return largest if largest < np.inf else np.inf
