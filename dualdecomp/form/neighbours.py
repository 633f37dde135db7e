"""Ranks that share each row only with the few others whose columns it touches."""

import numpy as np
from scipy.sparse import csr_array

from dualdecomp.form import Form
from dualdecomp.ranks import Ranks, Summand
from dualdecomp.ranks.team import Team
from dualdecomp.runtime.arrays import Index, Mask, Vector, canonical, where


class Neighbours(Ranks):
    """This rank's part of a matrix whose columns and rows each have an owner.

    A rank holds the rows that it owns or has entries in. Those that others hold too are `shared`:
    each holder sends its part to the row's owner, and gets the total back.
    """

    def __init__(self, team: Team, matrix: csr_array, column_rank: Index, row_rank: Index) -> None:
        self.size, self.rank, self.on_machine = team.size, team.rank, team.on_machine
        self._team, entries = team, matrix.tocoo()
        is_guest = column_rank[entries.col] != row_rank[entries.row]
        row, guest = np.unique([entries.row[is_guest], column_rank[entries.col[is_guest]]], axis=1)
        hosts, visits = row_rank[row] == self.rank, guest == self.rank
        shared = np.unique(row[hosts | visits])

        self.columns = where(column_rank == self.rank)
        self.rows = np.union1d(where(row_rank == self.rank), shared).astype(np.int32)
        self.matrix = canonical(matrix[self.rows][:, self.columns])
        self.shared = np.searchsorted(self.rows, shared).astype(np.int32)
        self.owns: Mask = row_rank[self.rows] == self.rank
        self._guests = _by_peer(guest[hosts], np.searchsorted(shared, row[hosts]))
        self._hosts = _by_peer(row_rank[row[visits]], np.searchsorted(shared, row[visits]))

    @property
    def owns_shared(self) -> Mask:
        return self.owns[self.shared]

    def sum(self, part: Summand) -> Summand:
        return self._team.sum(part)

    def max(self, part: Summand) -> Summand:
        return self._team.max(part)

    def sum_shared(self, part: Vector) -> Vector:
        return self._merge(part, np.add)

    def max_shared(self, part: Vector) -> Vector:
        return self._merge(part, np.maximum)

    def times(self, x: Vector) -> Vector:
        """Multiply by the whole matrix, given `x` on this rank's columns. Return its rows."""
        product: Vector = self.matrix @ x
        product[self.shared] = self.sum_shared(product[self.shared])
        return product

    def part_of(self, whole: Form, H: csr_array) -> Form:
        """Cut this rank's part from a form with our matrix. `H` is its block of the form's."""
        limits = np.array([whole.row_lower[self.rows], whole.row_upper[self.rows]])
        limits[~self.owns & np.isfinite(limits)] = 0.0
        return Form(
            H=H,
            q=whole.q[self.columns],
            constant=0.0 if self.rank else whole.constant,
            G=self.matrix,
            row_lower=limits[0],
            row_upper=limits[1],
            lower=whole.lower[self.columns],
            upper=whole.upper[self.columns],
            shared=self.shared,
            ranks=self,
        )

    def _merge(self, part: Vector, operation: np.ufunc) -> Vector:
        whole, exchange = part.T.copy(), self._team.exchange
        parts = exchange({host: whole[at] for host, at in self._hosts.items()}, [*self._guests])
        for at, theirs in zip(self._guests.values(), parts, strict=True):
            whole[at] = operation(whole[at], theirs.reshape(at.size, *whole.shape[1:]))
        totals = exchange({guest: whole[at] for guest, at in self._guests.items()}, [*self._hosts])
        for at, total in zip(self._hosts.values(), totals, strict=True):
            whole[at] = total.reshape(at.size, *whole.shape[1:])
        return whole.T


def _by_peer(peers: Index, places: Index) -> dict[int, Index]:
    return {peer: places[peers == peer] for peer in np.unique(peers).tolist()}
