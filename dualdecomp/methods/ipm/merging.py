"""Give each shared variable one shared column, in place of a tie for each rank.

A tie says p₀ + pᵣ = 0, where p is a rank's part of the row less its part of the limit: plus or
minus its copy, as presolve has left that. With a free column u this becomes p₀ = u on rank 0 and
pᵣ = -u on the others. These rows are local, so what is summed does not grow with the ranks.
"""

import numpy as np
from scipy.sparse import csr_array, diags_array, hstack

from dualdecomp.form import Form, Point
from dualdecomp.form.terms import Terms
from dualdecomp.form.ties import ties_of
from dualdecomp.runtime.arrays import Index, canonical, everything
from dualdecomp.structure.patterns import Blocking, Roster


class Merging:
    """The shared columns come last. The rows keep their places; the ties of others are emptied."""

    def __init__(self, form: Form) -> None:
        self.count, self._columns, self._ranks = form.tied, form.columns, form.ranks
        if not self.count:
            return
        self._ties, rank, size = ties_of(form), form.ranks.rank, form.columns + self.count
        # Presolve frees a tie that has no entry left on either of its ranks.
        is_held = form.row_upper[self._ties] < np.inf
        place = rank - 1 if rank else is_held.argmax(axis=1)
        self._own = self._ties[everything(self.count), place]
        self._idle, kept = np.setdiff1d(self._ties, self._own), np.ones(form.rows)
        kept[self._idle] = 0.0
        entries = np.full(self.count, 1.0 if rank else -1.0), (self._own, everything(self.count))
        parts = diags_array(kept) @ form.G, csr_array(entries, (form.rows, self.count))
        self._G, self._H = canonical(hstack(parts, format="csr")), form.H.copy()
        self._H.resize(size, size)

    def apply(self, form: Form) -> Form:
        if not self.count:
            return form
        lower, upper = form.row_lower.copy(), form.row_upper.copy()
        lower[self._idle], upper[self._idle] = -np.inf, np.inf
        free, terms = np.full(self.count, np.inf), form.terms
        if terms is not None:
            terms = Terms._make(np.r_[p] for p in zip(terms, Terms.none(self.count), strict=True))
        return form.changed(
            H=self._H,
            q=np.append(form.q, np.zeros(self.count)),
            G=self._G,
            row_lower=lower,
            row_upper=upper,
            lower=np.append(form.lower, -free),
            upper=np.append(form.upper, free),
            terms=terms,
            shared=form.shared[self._ties.size :],
            tied=0,
        )

    def blocking(self, given: Blocking) -> Blocking:
        """The new columns are in no block."""

        def inserted(block: Index, at: int) -> Index:
            return np.insert(block, at, np.full(self.count, -1))

        def roster() -> Roster | None:
            if (before := given.roster()) is None:
                return None
            block, node, columns = before
            node = node + np.int32(self.count) * (node >= self._columns)
            node = np.insert(node, columns, self._columns + everything(self.count))
            return Roster(inserted(block, columns), node, columns + self.count)

        if not self.count:
            return given
        return given._replace(block=inserted(given.block, self._columns), roster=roster)

    def project(self, merged: Form, point: Point) -> Point:
        """Undo `postsolve`. All ranks must call it."""
        if not self.count:
            return point
        x, z = (np.append(part, np.zeros(self.count)) for part in (point.x, point.z))
        y, u = point.y.copy(), np.zeros(self.count)
        if not self._ranks.rank:
            y[self._own] = y[self._ties].sum(axis=1)
            u = np.nan_to_num(self._G[self._own] @ x - merged.row_upper[self._own], neginf=0.0)
        y[self._idle], x[self._columns :] = 0.0, self._ranks.sum(u)
        return Point(x, y, z)

    def postsolve(self, point: Point) -> Point:
        """A tie takes its multiplier from the rank that it ties to rank 0. All must call it."""
        if not self.count:
            return point
        y, own = point.y.copy(), np.zeros(self._ties.shape)
        if rank := self._ranks.rank:
            own[:, rank - 1] = y[self._own]
        y[self._ties] = self._ranks.sum(own)
        return Point(point.x[: self._columns], y, point.z[: self._columns])
