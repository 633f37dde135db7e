"""The problem of meeting all rows with as much room as possible, which always has a solution."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dualdecomp.certificate.scales import column_scales, row_scales
from dualdecomp.certificate.view import View
from dualdecomp.form import Cone, Form, Point
from dualdecomp.form.auxiliary.cones import select_cones
from dualdecomp.form.ties import copies, ties_of
from dualdecomp.result import Result
from dualdecomp.runtime.arrays import HUGE, Index, Mask, Vector, canonical, where


class Relaxation(NamedTuple):
    """Minimise t ≥ -1, where each soft row may miss its limits by t times its width."""

    form: Form
    source: Index  #: the original of each row; one with two limits appears twice. -1 for a tie
    original: Form

    def postsolve(self, result: Result) -> Point:
        """Return the solution in the original's columns and rows, without bound multipliers."""
        kept, (rows, columns) = self.source >= 0, self.original.G.shape
        y = np.bincount(self.source[kept], result.multipliers[kept], rows).astype(np.float64)
        return Point(result.x[:columns], y, np.zeros(columns))


def row_widths(view: View) -> Vector:
    """Return a positive size for each row, in its own units and the same throughout a cone."""
    form, limits = view.form, np.abs(view.limits)
    width = row_scales(view, column_scales(view))
    width = np.clip(limits.min(axis=0), width, 1e6 * width)
    if form.cones.rows:
        largest = np.maximum.reduceat(width[form.linear_rows :], form.cones.start[:-1])
        width[form.linear_rows :] = np.repeat(largest, np.diff(form.cones.start))
    return np.where(width > 0, width, 1.0)


def violable(view: View) -> Mask:
    """Mark the linear rows that must give way, so that the others are sure to have a point."""
    form, is_bound = view.form, view.matrices.is_bound[: view.form.linear_rows]
    soft: Mask = ~is_bound
    if form.tied:  # two ranks' one-entry rows may exclude each other
        soft[is_bound] = np.isin(form.G.indices[form.G.indptr[where(is_bound)]], copies(form))
        soft[ties_of(form)] = False
    return soft


def relax(view: View, soft: Mask, width: Vector, kept: Mask | None = None) -> Relaxation:
    """Relax the cones and the `soft` ones among the linear rows. Drop the rows not `kept`.

    The ties of shared variables must not be soft, and are always kept.
    """
    form, linear, ranks = view.form, view.form.linear_rows, view.form.ranks
    lower, upper = view.limits.lower[:linear], view.limits.upper[:linear]
    kept = np.ones(form.rows, np.bool_) if kept is None else kept.copy()
    kept[ties_of(form)] = True
    hard, soft = where(~soft & kept[:linear]), soft & kept[:linear]
    above, below = where(soft & (lower > -HUGE)), where(soft & (upper < HUGE))
    ties, cones = ranks.size - 1, linear + where(kept[linear:])
    inward = _inward(form)[kept[linear:]]
    # Each rank has its own copy of t, and the tie rows make them equal.
    tie = np.ones(ties) if ranks.rank == 0 else -1.0 * (np.arange(1, ranks.size) == ranks.rank)
    width = width * view.matrices.weight
    give = np.r_[tie, 0 * hard, width[above], -width[below], -width[cones] * inward]
    rows = np.r_[hard, above, below, cones]
    G = sp.vstack([sp.csr_array((ties, form.columns)), form.G[rows]], format="csr")
    row_lower = np.r_[np.zeros(ties), form.row_lower[rows]]
    row_upper = np.r_[np.zeros(ties), form.row_upper[rows]]
    first_above = ties + hard.size
    row_upper[first_above : first_above + above.size] = np.inf
    row_lower[first_above + above.size :] = -np.inf
    source = np.r_[np.full(ties, -1), rows].astype(np.int32)
    relaxed = Form(
        H=canonical((form.columns + 1, form.columns + 1)),
        q=np.r_[np.zeros(form.columns), 1.0 / ranks.size],
        G=canonical(sp.hstack([G, sp.csr_array(give[:, None])])),
        row_lower=row_lower,
        row_upper=row_upper,
        lower=np.r_[form.lower, -1.0],
        upper=np.r_[form.upper, np.inf],
        cones=select_cones(form.cones, kept[linear:].take(form.cones.start[:-1])),
        shared=_shared_rows(form, source),
        tied=form.tied + (ranks.size > 1),
        ranks=ranks,
    )
    return Relaxation(relaxed, source, form)


def _inward(form: Form) -> Vector:
    """Return a point in the interior of the cones."""
    cones, direction = form.cones, np.zeros(form.cones.rows)
    first = cones.start[:-1]
    direction[first] = np.where(cones.kind == Cone.EXPONENTIAL, -1.0, 1.0)
    direction[first[cones.kind != Cone.SECOND_ORDER] + 1] = 1.0
    direction[first[cones.kind == Cone.EXPONENTIAL] + 2] = 1.0
    return direction


def _shared_rows(form: Form, source: Index) -> Index:
    """List the ties and the copies of shared rows, in an order on which the ranks agree."""
    place = np.full(form.rows + 1, -1)
    place[-1], place[form.shared] = 0, np.arange(1, form.shared.size + 1)
    rows = where(place[source] >= 0)
    return rows[np.argsort(place[source[rows]], kind="stable")]
