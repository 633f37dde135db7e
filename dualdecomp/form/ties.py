"""Shared variables. Each rank keeps a copy, and shared rows, the *ties*, make the copies equal.

A variable has a tie for each rank but the first, which says that rank 0's copy minus that rank's
is zero. So presolve, the dual methods and the proofs see nothing but shared rows.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array, vstack

from dualdecomp.form import Form
from dualdecomp.form.labels import Labels
from dualdecomp.runtime.arrays import Index, Vector, canonical, everything


def with_ties(form: Form, columns: Index) -> Form:
    """Put the ties of these columns before the form's rows."""
    rank, others = form.ranks.rank, form.ranks.size - 1
    count, ties = columns.size * others, everything(columns.size * others)
    rows = ties[rank - 1 :: others] if rank else ties
    entries = np.full(rows.size, -1.0 if rank else 1.0), (rows, columns[rows // others])
    zeros, defines = np.zeros(count), form.defines
    return form.changed(
        G=canonical(vstack([csr_array(entries, (count, form.columns)), form.G], format="csr")),
        row_lower=np.concatenate([zeros, form.row_lower]),
        row_upper=np.concatenate([zeros, form.row_upper]),
        defines=None if defines is None else np.concatenate([np.full_like(ties, -1), defines]),
        shared=np.concatenate([ties, form.shared + np.int32(count)]),
        tied=columns.size,
    )


def ties_of(form: Form) -> Index:
    """Return the ties, with a line for each variable and a place in it for each rank from 1."""
    others = form.ranks.size - 1
    return form.shared[: form.tied * others].reshape(form.tied, others)


def copies(form: Form) -> Index:
    """Return this rank's column for each shared variable, in a form that is not presolved."""
    own = ties_of(form)[:, max(form.ranks.rank - 1, 0)] if form.tied else form.shared[:0]
    columns: Index = form.G.indices[form.G.indptr[own]]
    return columns


def equalise(form: Form, x: Vector) -> None:
    """Give every copy the bits of rank 0's."""
    if form.tied:
        columns = copies(form)
        x[columns] = form.ranks.sum(np.zeros(form.tied) if form.ranks.rank else x[columns])


def intersect(form: Form, lower: Vector, upper: Vector) -> tuple[Vector, Vector]:
    """Give every copy the tightest of all ranks' bounds."""
    if form.tied:
        columns = copies(form)
        ends = form.ranks.max(own := np.array([lower[columns], -upper[columns]]))
        if (ends > own).any():
            lower, upper = lower.copy(), upper.copy()
            lower[columns], upper[columns] = ends[0], -ends[1]
    return lower, upper


@dataclass(frozen=True, eq=False)
class TiedLabels:
    """The names of a form with ties, given those of the user's."""

    original: Labels
    form: Form

    def column(self, index: int) -> str:
        return self.original.column(index)

    def row(self, index: int) -> str:
        ties = ties_of(self.form)
        if index >= ties.size:
            return self.original.row(index - ties.size)
        return f"the shared {self.column(int(copies(self.form)[index // ties.shape[1]]))}"
