"""Pass the gradient of a column that nothing bounds on to columns that can bear it.

A row's multiplier may take any real value of its allowed sign, so a value near the given one
cancels a chosen column's gradient exactly. It is never computed: knowing how near it is widens the
other columns' gradients enough.
"""

import numpy as np
from scipy.sparse import csr_array

from dualdecomp.certificate.box import Box
from dualdecomp.certificate.evaluation import ColumnSums, Evaluation
from dualdecomp.certificate.view import View
from dualdecomp.runtime.arrays import EPSILON, Csr, Index, Mask, Vector, dot, where
from dualdecomp.runtime.compiled import kernel
from dualdecomp.runtime.serial_blas import serial_blas
from dualdecomp.runtime.threads import run_slices, run_tasks

_SWEEPS = 16
_MOST_WORK = 1e8  # multiplications in one dense product
_LEVEL = 1e-5  # a share of a column's terms below which its gradient, or a row's pull, is noise


def transfer_gradients(
    view: View, at: Evaluation, box: Box, loss: Vector, dense: bool
) -> Evaluation:
    """Return an evaluation, good only for a bound, with fewer columns of infinite `loss`.

    Rows relieve one column each. With `dense`, those that are left are tried all at once.
    """
    form, G, y = view.form, view.matrices.G, at.point.y
    gradient, rounding, residual, size = at.columns
    fragile = np.empty(form.columns, np.bool_)
    run_slices(_mark_fragile, gradient, size, view.matrices.convexity, *box, loss, fragile)
    play, distance = np.empty((2, form.rows))
    usable = view.matrices.is_local[: form.linear_rows]
    given = [part[: form.linear_rows] for part in (*view.limits, y, *at.rows[:3], play, distance)]
    run_slices(_measure_rows, *given)
    rows = where(usable & (play[: form.linear_rows] > 0))
    pivots, cost = np.empty((rows.size, 2), np.int32), 0.0
    count, gradient, rounding = run_tasks(
        form.columns,
        lambda: _choose_pivots(G, rows.copy(), play, size, fragile, pivots),
        gradient.copy,
        rounding.copy,
    )
    if dense and fragile.any():
        cost = _transfer_jointly(
            form.G[rows], y[rows], play[rows], distance[rows], fragile, gradient, rounding
        )
    cost = form.ranks.sum(cost + _transfer(G, pivots[:count], play, distance, gradient, rounding))
    columns = ColumnSums(gradient, rounding, residual, size)
    return at._replace(columns=columns, objective_rounding=at.objective_rounding + 2 * cost)


def _transfer_jointly(
    G: csr_array,
    y: Vector,
    play: Vector,
    distance: Vector,
    fragile: Mask,
    gradient: Vector,
    rounding: Vector,
) -> float:
    """Level all `fragile` columns of G or none, and return how far the Lagrangian may fall."""
    columns = where(fragile & (np.bincount(G.indices, minlength=fragile.size) > 0))
    if not columns.size:
        return 0.0
    reach = np.minimum(play, np.maximum(np.abs(y), 1e-3 * np.abs(y).max()))
    change = _joint_change(G[:, columns], reach, (np.abs(gradient) + rounding)[columns])
    if change is None or not (change < play).all():
        return 0.0
    rounding[:] = (rounding + 2 * (abs(G).T @ change)) * (1 + 2 * EPSILON)
    gradient[columns] = rounding[columns] = 0.0
    return dot(change, distance)


def _joint_change(block: csr_array, reach: Vector, doubt: Vector) -> Vector | None:
    """Bound the entries of some d with blockᵀd = g, for every |g| ≤ `doubt`, if that is cheap.

    Let C be blockᵀ in scaled units and X an approximate right inverse. If ‖I - CX‖ ≤ 1/4, then CX
    has an inverse of norm below 2, and X (CX)⁻¹ g is such a d. Entries with more `reach` do more.
    """
    used, columns = where(np.diff(block.indptr) > 0), doubt.size
    if used.size < columns or used.size * columns * (columns + 50) > _MOST_WORK:
        return None
    scale = np.where(reach[used] > 0, reach[used], 1.0)
    C = block[used].toarray().T * scale
    unit = np.abs(C).max(axis=1)
    with serial_blas(), np.errstate(all="ignore"):
        C /= unit[:, None]
        try:
            X = np.linalg.solve(C @ C.T, C).T
        except np.linalg.LinAlgError:
            return None
        gain = np.abs(X).sum(axis=1)
        misfit = np.abs(np.eye(columns) - C @ X).sum(axis=1)
        misfit += (used.size + 4) * EPSILON * (np.abs(C) @ gain)
    if not (misfit <= 0.25).all():
        return None
    change = np.zeros(reach.size)
    change[used] = 2 * scale * gain * (doubt / unit).max()
    return change


@kernel
def _mark_fragile(
    gradient: Vector, size: Vector, m: Vector, lower: Vector, upper: Vector, loss: Vector, out: Mask
) -> None:
    """Mark the columns whose loss is infinite, or would be if their gradient were a little off."""
    for j in range(out.size):
        is_open = m[j] <= 0 and upper[j] - lower[j] == np.inf
        out[j] = loss[j] == np.inf or (is_open and abs(gradient[j]) <= _LEVEL * size[j])


@kernel
def _measure_rows(
    lower: Vector,
    upper: Vector,
    y: Vector,
    residual: Vector,
    rounding: Vector,
    excess: Vector,
    play: Vector,
    distance: Vector,
) -> None:
    """Find how much `play` the multipliers have, and bound each row's `distance` from its limit."""
    for i in range(y.size):
        play[i] = np.inf if lower[i] == upper[i] else abs(y[i])
        distance[i] = abs(residual[i]) + rounding[i] + max(excess[i], 0.0)


@kernel
def _choose_pivots(
    G: Csr, rows: Index, play: Vector, size: Vector, fragile: Mask, pivots: Index
) -> int:
    """Pair fragile columns with rows whose other columns are sturdy, or were paired before.

    The sweeps go to and fro between `first` and `last`. Each packs the rows that it keeps for the
    next towards the end of `rows` at which it began.
    """
    count, first, last = 0, 0, rows.size - 1
    for sweep in range(_SWEEPS):
        before, kept, step = count, first, -1 if sweep % 2 else 1
        for k in range(first, last + step, step):
            i, found, entry = rows[k], 0, np.int64(0)
            for p in range(G.indptr[i], G.indptr[i + 1]):
                is_fragile = fragile[G.indices[p]]
                found, entry = found + is_fragile, max(entry, np.int64(p) * is_fragile)
                if found > 1:  # only such a row is worth another look
                    rows[kept], kept = i, kept + step
                    break
            if found == 1 and play[i] * abs(G.data[entry]) > _LEVEL * size[G.indices[entry]]:
                fragile[G.indices[entry]] = False
                pivots[count, 0], pivots[count, 1] = i, entry
                count += 1
        if count == before:
            break
        first, last = kept - step, first
    return count


@kernel
def _transfer(
    G: Csr, pivots: Index, play: Vector, distance: Vector, gradient: Vector, rounding: Vector
) -> float:
    """Level the pivots' columns, last first, and return how far the Lagrangian may fall by it."""
    up, cost = 1 + 4 * EPSILON, 0.0
    for k in range(len(pivots) - 1, -1, -1):
        i, entry = pivots[k, 0], pivots[k, 1]
        j = G.indices[entry]
        change = (abs(gradient[j]) + rounding[j]) / abs(G.data[entry]) * up
        if change < play[i]:
            for p in range(G.indptr[i], G.indptr[i + 1]):
                rounding[G.indices[p]] = (rounding[G.indices[p]] + change * abs(G.data[p])) * up
            gradient[j] = rounding[j] = 0.0
            cost += change * distance[i]
    return cost
