"""The proximal point method (Rockafellar, 1976), on the columns whose cost is linear.

Each gets the term ½ρ(x - centre)², with a centre that follows x.
"""

import numpy as np

from dualdecomp.form import Form
from dualdecomp.form.terms import Term, Terms
from dualdecomp.methods.dual.block_dual import BlockDual
from dualdecomp.runtime.arrays import HUGE, Csr, Index, Mask, Vector, unsigned
from dualdecomp.runtime.compiled import kernel, vector_kernel
from dualdecomp.runtime.threads import row_ranges, run_ranges, run_slices, run_tasks
from dualdecomp.runtime.vectors import entrywise

#: ρ as a share of a column's usual gradient per usual move: it halves at each new centre.
_FIRST_SHARE, _LAST_SHARE = 0.3, 1e-4


def is_smooth(terms: Terms) -> Mask:
    return np.asarray((terms.kind != Term.NONE) & (terms.kind < Term.ABS))


def linear_columns(form: Form) -> Mask:
    """Mark the columns whose minimiser may not be unique or finite at some multipliers."""
    uncurved: Mask = form.H.diagonal() <= 0
    if form.terms is None:
        return uncurved
    return uncurved & ~(is_smooth(form.terms) & np.isfinite(form.upper - form.lower))


class Proximal:
    def __init__(self, dual: BlockDual, linear: Mask) -> None:
        form, order = dual.form, dual.layout.columns
        self._dual, self._q = dual, dual.q
        self._reach, self._pull = run_tasks(
            form.columns, lambda: _typical(_reach(dual)), lambda: _typical(_pull(dual))
        )
        self._unit, self._hessian, self._centre, dual.q = np.empty((4, order.size))

        def find_unit(order: Index, pull: Vector, reach: Vector, unit: Vector) -> None:
            np.divide(linear.take(order) * pull, reach, out=unit)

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
        constants = run_slices(_recentre, *given, self._centre, self._hessian, dual.q)
        dual.constant = dual.form.constant + sum(constants)
        dual.set_hessian(self._hessian)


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


def _pull(dual: BlockDual) -> Vector:
    pull = np.abs(dual.q)
    if dual.terms is not None:
        pull += dual.terms.weight * np.abs(dual.terms.scale)
    return pull


def _reach(dual: BlockDual) -> Vector:
    """Guess how far each column can move: across its box, or until it alone fills a row.

    One without a box, such as a peak, may also have to make up for all the others in the row.
    """
    form, layout, columns = dual.form, dual.layout, dual.columns
    limits, room = np.array([form.row_lower, form.row_upper]), np.empty((2, form.rows))
    if form.shared.size:
        limits[:, form.shared] = form.ranks.sum_shared(limits[:, form.shared])
    width = entrywise(np.subtract, form.upper, form.lower)
    run_ranges(_find_room, row_ranges(form.G.indptr), unsigned(form.G), limits, width, room)
    reach = entrywise(np.subtract, columns.upper, columns.lower)
    boxed = reach < HUGE
    for by_column, rows in (Csr(*layout.C[:3]), layout.dualised), (layout.A, layout.local):
        run_ranges(
            _fill_room,
            row_ranges(by_column.indptr),
            by_column,
            room.take(rows, axis=1),
            boxed,
            reach,
        )
    return reach


def _typical(sizes: Vector) -> Vector:
    """Replace the sizes that tell nothing by a usual one."""
    known = (sizes > 0) & (sizes < HUGE)
    if known.all():
        return sizes
    return np.where(known, sizes, np.exp(np.log(sizes[known]).mean()) if known.any() else 1.0)


@kernel
def _find_room(first: int, stop: int, G: Csr, limits: Vector, width: Vector, room: Vector) -> None:
    """Find each row's room for a column without a box, and then for one with a box."""
    for i in range(first, stop):
        limit = abs(limits[0, i]) if limits[0, i] > -np.inf else 0.0
        limit = max(limit, abs(limits[1, i]) if limits[1, i] < np.inf else 0.0)
        others = 0.0
        for p in range(G.indptr[i], G.indptr[i + 1]):
            if width[G.indices[p]] < HUGE:
                others += abs(G.data[p]) * width[G.indices[p]]
        room[0, i], room[1, i] = limit + others, limit


@kernel
def _fill_room(
    first: int, stop: int, by_column: Csr, room: Vector, boxed: Mask, reach: Vector
) -> None:
    for j in range(np.uint64(first), np.uint64(stop)):
        for p in range(by_column.indptr[j], by_column.indptr[j + np.uint64(1)]):
            own = room[1 if boxed[j] else 0, by_column.indices[p]]
            if own > 0:
                reach[j] = min(reach[j], own / abs(by_column.data[p]))
