"""Scale rows and columns in turn, until the entries of G lie evenly around 1.

An entry that is negligible beside its neighbours, such as the tail of a Gaussian, sets no scale.
"""

import numpy as np

from dualdecomp.form import Form
from dualdecomp.runtime.arrays import HUGE, Csr, Index, Vector, unsigned
from dualdecomp.runtime.compiled import kernel, vector_kernel
from dualdecomp.runtime.threads import row_ranges, run_ranges

#: One for each pass, which ignores the entries this many times below the largest of their line.
_SPREADS = (1e8, 1e4, 1.0)
_OUTLIER = 1e3  # a column is not scaled up once its cost or box would be this far from the usual


def equilibrate(form: Form, hessian: Vector, columns: Vector, rows: Vector, shared: Index) -> None:
    """Turn vectors of ones into the scales. H counts only against itself, as its units are free."""
    G, extremes = unsigned(form.G), np.empty((2, form.columns))
    for spread in _SPREADS:
        _balance_rows(form, G, columns, spread, rows)
        _column_extremes(G, rows, spread, *extremes)
        if shared.size:  # columns
            extremes[0, shared] = form.ranks.max(extremes[0, shared])
            extremes[1, shared] = extremes[0, shared]
        if spread == _SPREADS[0]:
            weight = np.minimum(extremes[0], 1.0)
        _balance(extremes[0], extremes[1], columns)
        if weight.min(initial=1.0) < 1 / _OUTLIER:
            _hold_back(form, weight, columns)
    curved = hessian.nonzero()[0]
    stiffness = np.log(abs(hessian[curved])) / 2 + np.log(columns[curved])
    total, count = form.ranks.sum(np.array([stiffness.sum(), curved.size]))
    if count:  # a stiff column moves little, however small its entries in G are
        excess = stiffness - total / count
        columns[curved] /= np.exp(np.where(extremes[0, curved] > 0, np.maximum(excess, 0), excess))
        _balance_rows(form, G, columns, 1.0, rows)


def _hold_back(form: Form, weight: Vector, scale: Vector) -> None:
    """A column of tiny entries is in small units if its cost and box agree, else of no effect."""

    def usual(values: Vector) -> float:
        known = weight * ((values > 0) & (values < HUGE))
        logs = np.log(values, out=np.zeros(values.size), where=known > 0)
        return float(np.exp((known * logs).sum() / known.sum())) if known.any() else np.inf

    least = usual(scale)
    for pull in abs(form.q), 1 / np.maximum(form.upper - form.lower, 1e-300):
        limit = _OUTLIER * usual(pull * scale) / np.maximum(pull, 1e-300)
        np.minimum(scale, np.maximum(limit, least), out=scale, where=weight < 1 / _OUTLIER)


def _balance_rows(form: Form, G: Csr, columns: Vector, spread: float, scale: Vector) -> None:
    largest, smallest = np.empty((2, form.rows))
    run_ranges(_row_extremes, row_ranges(G.indptr), G, columns, spread, largest, smallest)
    if form.shared.size:
        largest[form.shared] = form.ranks.max(largest[form.shared])
        smallest[form.shared] = form.ranks.min(smallest[form.shared])
    if form.cones.rows:  # a cone keeps its shape only under a single factor
        rows, start = slice(form.linear_rows, None), form.cones.start
        for extreme, pick in (largest, np.maximum), (smallest, np.minimum):
            extreme[rows] = pick.reduceat(extreme[rows], start[:-1]).repeat(np.diff(start))
    if form.shared.size or form.cones.rows:
        np.maximum(smallest, largest / spread, out=smallest)
    _balance(largest, smallest, scale)


@vector_kernel
def _balance(largest: Vector, smallest: Vector, scale: Vector) -> None:
    for i in range(scale.size):
        if largest[i] > 1e-290:
            scale[i] = 1 / (largest[i] * np.sqrt(smallest[i] / largest[i]))


@kernel
def _row_extremes(
    first: int, stop: int, G: Csr, columns: Vector, spread: float, most: Vector, least: Vector
) -> None:
    for i in range(np.uint64(first), np.uint64(stop)):
        high, low = 0.0, np.inf
        for p in range(G.indptr[i], G.indptr[i + np.uint64(1)]):
            size = abs(G.data[p]) * columns[G.indices[p]]
            high, low = max(high, size), min(low, size)
        if low * spread < high:
            low = high
            for p in range(G.indptr[i], G.indptr[i + np.uint64(1)] if spread > 1 else G.indptr[i]):
                size = abs(G.data[p]) * columns[G.indices[p]]
                low = min(low, size if size * spread >= high else np.inf)
        most[i], least[i] = high, low


@kernel
def _column_extremes(G: Csr, rows: Vector, spread: float, most: Vector, least: Vector) -> None:
    """An entry that is negligible in its row counts only if its column has no other."""
    most[:], least[:] = 0.0, np.inf
    for i in range(np.uint64(rows.size)):
        for p in range(G.indptr[i], G.indptr[i + np.uint64(1)]):
            j, size = G.indices[p], abs(G.data[p]) * rows[i]
            most[j], least[j] = (
                max(most[j], size),
                min(least[j], size if size * spread > 1 else np.inf),
            )
    for j in range(most.size):
        least[j] = min(max(least[j], most[j] / spread), most[j])
