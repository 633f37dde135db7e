"""Pass the slope of a column that nothing bounds on to columns that can bear it.

An equality's multiplier may take any real value, so some value cancels a chosen column's slope
exactly. It is never computed: knowing how near it is widens the other columns' slopes enough.
"""

import numpy as np

from dualdecomp.arrays import EPSILON, Csr, Index, Mask, Vector, dot, where
from dualdecomp.certificate.evaluation import Evaluation
from dualdecomp.certificate.view import View
from dualdecomp.compiled import kernel

_SWEEPS = 16


def transfer_slopes(view: View, at: Evaluation, endless: Mask) -> Evaluation:
    """Return an evaluation, good only for a bound, in which many `endless` columns are level."""
    form, matrices = view.form, view.matrices
    rows = where((form.row_lower == form.row_upper) & ~(matrices.is_bound | matrices.is_shared))
    slope, rounding = at.columns.slope.copy(), at.columns.rounding.copy()
    change, pivots = np.zeros(form.rows), np.empty((rows.size, 2), np.int32)
    count = _choose_pivots(matrices.G, rows, endless.copy(), pivots)
    _transfer(matrices.G, pivots[:count], slope, rounding, change)
    cost = form.ranks.sum(2 * dot(change[rows], at.rows.excess[rows]))
    columns = at.columns._replace(slope=slope, rounding=rounding)
    return at._replace(columns=columns, objective_rounding=at.objective_rounding + cost)


@kernel
def _choose_pivots(G: Csr, rows: Index, endless: Mask, pivots: Index) -> int:
    """Pair columns with rows whose other columns are bounded, or were paired before."""
    count = 0
    for sweep in range(_SWEEPS):
        before = count
        for k in range(rows.size):
            i = rows[rows.size - 1 - k if sweep % 2 else k]
            found, entry = 0, np.int64(0)
            for p in range(G.indptr[i], G.indptr[i + 1]):
                if endless[G.indices[p]]:
                    found, entry = found + 1, np.int64(p)
            if found == 1:
                endless[G.indices[entry]] = False
                pivots[count, 0], pivots[count, 1] = i, entry
                count += 1
        if count == before:
            break
    return count


@kernel
def _transfer(G: Csr, pivots: Index, slope: Vector, rounding: Vector, change: Vector) -> None:
    up = 1 + 4 * EPSILON
    for k in range(len(pivots) - 1, -1, -1):
        i, entry = pivots[k, 0], pivots[k, 1]
        j = G.indices[entry]
        change[i] = (abs(slope[j]) + rounding[j]) / abs(G.data[entry]) * up
        for p in range(G.indptr[i], G.indptr[i + 1]):
            rounding[G.indices[p]] = (rounding[G.indices[p]] + change[i] * abs(G.data[p])) * up
        slope[j] = rounding[j] = 0.0
