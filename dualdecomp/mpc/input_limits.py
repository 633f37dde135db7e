"""The hard limits on inputs alone. A step's input meets them however its solve ended."""

from typing import NamedTuple

import numpy as np

from dualdecomp.form import Form
from dualdecomp.linalg.sparse import row_product
from dualdecomp.mpc.entries import Entries, Positions
from dualdecomp.mpc.general import solve_generally
from dualdecomp.mpc.model import Model
from dualdecomp.mpc.schedule import Window
from dualdecomp.options import Options
from dualdecomp.result import Status
from dualdecomp.runtime.arrays import EPSILON, Csr, Mask, Vector, unsigned
from dualdecomp.runtime.compiled import kernel

_SWEEPS = 300


class _Tables(NamedTuple):
    first: int  #: the first input's number among the quantities
    is_soft: Mask
    rate: Positions  #: the quantity that is each input's rate, or -1
    shared: Positions  #: the other quantities that involve only inputs
    rows: Csr
    offset: Vector


class InputLimits:
    """Their own bounds, their rates, and the requirements and outputs that involve nothing else."""

    def __init__(self, model: Model) -> None:
        limited, inputs, (rows, columns, values) = (
            model.quantities,
            model.signals.inputs,
            model.limited,
        )
        is_shared, rate = limited.has_input & (limited.soft == 0), np.full(model.nu, -1)
        rated = np.array([*limited.rates.items()], np.int64).reshape(-1, 2)
        rate[rated[:, 0] - inputs.start] = rated[:, 1]
        is_input = (columns >= inputs.start) & (columns < inputs.stop)
        is_shared[rows[~is_input & (columns < model.one)]] = False
        is_shared[: inputs.stop] = is_shared[rated[:, 1]] = False
        self.shared = is_shared.nonzero()[0]
        entries = Entries(self.shared.searchsorted(rows), columns - inputs.start, values)
        self._rows = entries.where(is_shared[rows] & is_input).matrix(self.shared.size, model.nu)
        offset = entries.where(is_shared[rows] & ~is_input).times(
            np.ones(model.one), self.shared.size
        )
        soft = limited.soft[inputs.start : inputs.stop] > 0
        self._tables = _Tables(inputs.start, soft, rate, self.shared, unsigned(self._rows), offset)

    def within_bounds(self, u: Vector, window: Window) -> Vector:
        at, soft = slice(self._tables.first, self._tables.first + u.size), self._tables.is_soft
        return np.where(
            soft, u, np.minimum(np.maximum(u, window.lower[0, at]), window.upper[0, at])
        )

    def met(self, u: Vector, window: Window, before: Vector) -> Vector:
        """Return an input near `u` that meets them all, or else the bounds and then the rates."""
        tables, limits = self._tables, (window.lower[0], window.upper[0])
        moved, box = u.copy(), np.empty((2, u.size))
        if _move_inside(tables, *limits, before, box, moved):
            return moved
        # Rows that meet at a sharp angle hand the point to and fro.
        lower, upper = (side[self.shared] - tables.offset for side in limits)
        H = Entries.of(range(u.size), range(u.size)).matrix(u.size, u.size)
        form = Form(
            H=H,
            q=-moved,
            G=self._rows,
            row_lower=lower,
            row_upper=upper,
            lower=box[0],
            upper=box[1],
        )
        nearest = solve_generally(form, Options(tol=1e-11, max_iters=100))
        if nearest.status is not Status.INFEASIBLE:
            moved = nearest.x.copy()
            _move_inside(tables, *limits, before, box, moved)
        return moved


@kernel
def _move_inside(
    tables: _Tables, lower: Vector, upper: Vector, before: Vector, box: Vector, u: Vector
) -> bool:
    """Clip `u`, and then project it on one row after another within the box, until all hold."""
    for j in range(u.size):
        low, high, rate = lower[tables.first + j], upper[tables.first + j], tables.rate[j]
        if tables.is_soft[j]:
            low, high = -np.inf, np.inf
        if rate >= 0:
            down, up = before[j] + lower[rate], before[j] + upper[rate]
            low, high = min(max(down, low), high), max(min(up, high), low)
        box[0, j], box[1, j], u[j] = low, high, min(max(u[j], low), high)
    rows = tables.rows
    for _ in range(_SWEEPS):
        holds = True
        for i in range(tables.shared.size):
            value, k = row_product(rows, i, u) + tables.offset[i], tables.shared[i]
            excess, size, norm = value - min(max(value, lower[k]), upper[k]), abs(value), 0.0
            for p in range(rows.indptr[i], rows.indptr[i + 1]):
                j, a = rows.indices[p], rows.data[p]
                size += abs(a * u[j])
                norm += a * a if u[j] != box[int(a * excess < 0), j] else 0.0
            if abs(excess) > 4 * EPSILON * size:
                holds = False
                for p in range(rows.indptr[i], rows.indptr[i + 1] if norm else rows.indptr[i]):
                    j = rows.indices[p]
                    u[j] = min(max(u[j] - excess * rows.data[p] / norm, box[0, j]), box[1, j])
        if holds:
            return True
    return False
