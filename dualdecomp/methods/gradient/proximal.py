"""Lend curvature to the columns that have none: ½ρ(x - centre)², with a centre that follows x."""

from functools import partial

import numpy as np

from dualdecomp.arrays import HUGE, Csr, Index, Mask, Vector, unsigned
from dualdecomp.blocks.dual import Dual
from dualdecomp.compiled import kernel, vector_kernel
from dualdecomp.form import Form
from dualdecomp.sparse import pick
from dualdecomp.terms import Term, Terms
from dualdecomp.threads import run_beside, run_slices
from dualdecomp.vectors import entrywise

#: ρ as a share of a column's usual slope per usual move: it halves at each new centre.
_FIRST_SHARE, _LAST_SHARE = 0.3, 1e-4


def is_smooth(terms: Terms) -> Mask:
    return np.asarray((terms.kind != Term.NONE) & (terms.kind < Term.ABS))


def flat_columns(form: Form, uncurved: Mask) -> Mask:
    """Mark the columns whose minimiser may not be unique or finite at some prices."""
    if form.terms is None:
        return uncurved
    return uncurved & ~(is_smooth(form.terms) & np.isfinite(form.upper - form.lower))


class Proximal:
    def __init__(self, dual: Dual, flat: Mask) -> None:
        form, order = dual.form, dual.layout.columns
        self._dual, self._q = dual, dual.q
        reach = pick(_reach(form), order)
        self._reach, self._pull = run_beside(
            form.columns, lambda: _typical(reach), lambda: _typical(_pull(dual))
        )
        self._unit, self._curvature, self._centre, dual.q = np.empty((4, order.size))

        def find_unit(order: Index, pull: Vector, reach: Vector, unit: Vector) -> None:
            np.divide(flat.take(order) * pull, reach, out=unit)

        run_slices(find_unit, order, self._pull, self._reach, self._unit)
        self._share = 2 * _FIRST_SHARE
        self.recentre()

    def error(self, objective_size: float) -> float:
        """Measure the force that the added term still exerts, against the true costs'."""
        x, ranks = self._dual.columns.x, self._dual.form.ranks
        parts = run_slices(_forces, x, self._centre, self._unit, self._pull, self._reach)
        worst, energy = zip(*parts, strict=True)
        return self._share * max(ranks.max(max(worst)), ranks.sum(sum(energy)) / objective_size)

    def recentre(self) -> None:
        dual, self._share = self._dual, max(self._share / 2, _LAST_SHARE)
        given = dual.columns.x, self._share, self._unit, dual.layout.diagonal, self._q
        constants = run_slices(_recentre, *given, self._centre, self._curvature, dual.q)
        dual.constant = dual.form.constant + sum(constants)
        dual.set_curvature(self._curvature)


@vector_kernel
def _forces(
    x: Vector, centre: Vector, unit: Vector, pull: Vector, reach: Vector
) -> tuple[float, float]:
    """Return the largest force relative to its column's pull, and their work over the reaches."""
    worst = energy = 0.0
    for j in range(x.size):
        force = unit[j] * abs(x[j] - centre[j])
        if force > worst * pull[j]:
            worst = force / pull[j]
        energy += force * reach[j]
    return worst, energy


@vector_kernel
def _recentre(
    x: Vector,
    share: float,
    unit: Vector,
    diagonal: Vector,
    q: Vector,
    centre: Vector,
    new_diagonal: Vector,
    new_q: Vector,
) -> float:
    """Add the term around x to the cost, and return its constant."""
    constant = 0.0
    for j in range(x.size):
        weight = share * unit[j]
        centre[j], new_diagonal[j], new_q[j] = x[j], diagonal[j] + weight, q[j] - weight * x[j]
        constant += weight * x[j] * x[j] / 2
    return constant


def _pull(dual: Dual) -> Vector:
    pull = np.abs(dual.q)
    if dual.terms is not None:
        pull += dual.terms.weight * np.abs(dual.terms.scale)
    return pull


def _reach(form: Form) -> Vector:
    """Guess how far each column can move: across its box, or until it alone fills a row.

    One without a box, such as a peak, may also have to make up for all the others in the row.
    """
    G, width = unsigned(form.G), entrywise(np.subtract, form.upper, form.lower)
    limits = np.array([form.row_lower, form.row_upper])
    if form.shared.size:
        limits[:, form.shared] = form.ranks.sum_shared(limits[:, form.shared])

    def in_rows(first: int, stop: int) -> Vector:
        _reach_in_rows(first, stop, G, limits[0], limits[1], width, reach := width.copy())
        return reach

    middle = int(form.G.indptr.searchsorted(form.G.nnz // 2))
    halves = partial(in_rows, 0, middle), partial(in_rows, middle, form.rows)
    return entrywise(lambda a, b, out: np.minimum(a, b, out=out), *run_beside(form.G.nnz, *halves))


def _typical(sizes: Vector) -> Vector:
    """Replace the sizes that tell nothing by a usual one."""
    known = (sizes > 0) & (sizes < HUGE)
    if known.all():
        return sizes
    return np.where(known, sizes, np.exp(np.log(sizes[known]).mean()) if known.any() else 1.0)


@kernel
def _reach_in_rows(
    first: int, stop: int, G: Csr, lower: Vector, upper: Vector, width: Vector, reach: Vector
) -> None:
    for i in range(first, stop):
        limit = abs(lower[i]) if lower[i] > -np.inf else 0.0
        limit = max(limit, abs(upper[i]) if upper[i] < np.inf else 0.0)
        others = 0.0
        for p in range(G.indptr[i], G.indptr[i + 1]):
            if width[G.indices[p]] < HUGE:
                others += abs(G.data[p]) * width[G.indices[p]]
        for p in range(G.indptr[i], G.indptr[i + 1]):
            j = G.indices[p]
            if (room := limit if width[j] < HUGE else limit + others) > 0:
                reach[j] = min(reach[j], room / abs(G.data[p]))
