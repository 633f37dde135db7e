"""Lend curvature to the columns that have none: ½ρ(x - centre)², with a centre that follows x."""

import numpy as np

from dualdecomp.arrays import Csr, Mask, Vector, dot, unsigned
from dualdecomp.blocks.dual import Dual
from dualdecomp.compiled import kernel
from dualdecomp.form import Form
from dualdecomp.terms import Term, Terms

#: ρ as a share of a column's usual slope per usual move: it halves at each new centre.
_FIRST_SHARE, _LAST_SHARE = 0.3, 1e-4
_FAR = 1e15  # a size from here on says nothing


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
        self._reach = _typical(_reach(form).take(order))
        pull = np.abs(dual.q)
        if dual.terms is not None:
            pull += dual.terms.weight * np.abs(dual.terms.scale)
        self._pull = _typical(pull)
        self._unit, self._share = flat.take(order) * self._pull / self._reach, _FIRST_SHARE
        self.recentre()

    def error(self, objective_size: float) -> float:
        """Measure the force that the added term still exerts, against the true costs'."""
        x, ranks = self._dual.columns.x, self._dual.form.ranks
        force = self._weight * np.abs(x - self._centre)
        worst = ranks.max(float((force / self._pull).max(initial=0.0)))
        return max(worst, ranks.sum(dot(force, self._reach)) / objective_size)

    def recentre(self) -> None:
        dual = self._dual
        self._weight, self._share = self._share * self._unit, max(self._share / 2, _LAST_SHARE)
        dual.set_curvature(dual.layout.diagonal + self._weight)
        self._centre = dual.columns.x.copy()
        push = self._weight * self._centre
        dual.q, dual.constant = self._q - push, dual.form.constant + dot(push, self._centre) / 2


def _reach(form: Form) -> Vector:
    """Guess how far each column can move: across its box, or until it alone fills a row.

    One without a box, such as a peak, may also have to make up for all the others in the row.
    """
    width, limits = form.upper - form.lower, np.array([form.row_lower, form.row_upper])
    if form.shared.size:
        limits[:, form.shared] = form.ranks.sum_shared(limits[:, form.shared])
    _reach_in_rows(unsigned(form.G), limits[0], limits[1], width, reach := width.copy())
    return reach


def _typical(sizes: Vector) -> Vector:
    """Replace the sizes that tell nothing by a usual one."""
    known = (sizes > 0) & (sizes < _FAR)
    if known.all():
        return sizes
    return np.where(known, sizes, np.exp(np.log(sizes[known]).mean()) if known.any() else 1.0)


@kernel
def _reach_in_rows(G: Csr, lower: Vector, upper: Vector, width: Vector, reach: Vector) -> None:
    for i in range(lower.size):
        limit = abs(lower[i]) if lower[i] > -np.inf else 0.0
        limit = max(limit, abs(upper[i]) if upper[i] < np.inf else 0.0)
        others = 0.0
        for p in range(G.indptr[i], G.indptr[i + 1]):
            if width[G.indices[p]] < _FAR:
                others += abs(G.data[p]) * width[G.indices[p]]
        for p in range(G.indptr[i], G.indptr[i + 1]):
            j = G.indices[p]
            if (room := limit if width[j] < _FAR else limit + others) > 0:
                reach[j] = min(reach[j], room / abs(G.data[p]))
