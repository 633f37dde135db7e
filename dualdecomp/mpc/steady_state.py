"""States and inputs at which a network rests, with some signals pinned to given values."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import SuperLU, splu

from dualdecomp.form import Form
from dualdecomp.mpc.entries import Entries, Positions, joined
from dualdecomp.mpc.model import Model
from dualdecomp.runtime.arrays import Vector
from dualdecomp.runtime.lazy import lazy

#: A little regularisation admits dependent equations, and repetition takes its effect away. Where
#: they conflict, the pinned values count for more than rest does.
_RIDGE, _PINNED_RIDGE = 1e-11, 1e-14


class Rest:
    """The equations x = Ax + Bu + Ed, and then one for each pinned signal."""

    def __init__(self, model: Model, pinned: Positions) -> None:
        self.model, self.pinned, self.width = model, pinned, model.nx + model.nu
        self.height, states = model.nx + pinned.size, model.signals.states
        picked = Entries.of(range(model.nx, self.height), pinned)
        picked = picked.substituted(model.signals.outputs, model.readout)
        self.equations = joined([model.motion, Entries.of(states, states, -1.0), picked])

    @lazy
    def _free(self) -> Entries:
        matrix = self.equations.where(self.equations.columns < self.width)
        return Entries.of_matrix(matrix.matrix(self.height, self.width))

    @lazy
    def _factor(self) -> tuple[Vector, SuperLU]:
        rows, columns, values = self._free
        norm = np.sqrt(np.bincount(rows, values[0] ** 2, self.height))
        scale = 1 / np.where(norm > 0, norm, 1)
        M = Entries(self.width + rows, columns, values * scale[rows])
        diagonal = np.repeat(
            [1, -_RIDGE, -_PINNED_RIDGE], [self.width, self.model.nx, len(self.pinned)]
        )
        size = self.width + self.height
        whole = joined([M, M.transposed(), Entries.of(range(size), range(size), diagonal)])
        return scale, splu(whole.matrix(size, size).T)

    def miss(self, z: Vector, values: Vector) -> Vector:
        miss = self.equations.times(z, self.height)
        miss[self.model.nx :] -= values
        return miss

    def nearest(self, z: Vector, values: Vector) -> Vector:
        """Change the states and inputs of a stacked vector least, to meet the equations."""
        (scale, factor), z, right = self._factor, z.copy(), np.zeros(self.width + self.height)
        for _ in range(10):
            right[self.width :] = scale * self.miss(z, values)
            change = factor.solve(right)[: self.width]
            z[: self.width] -= change
            if np.abs(change).max() <= 1e-14 * np.abs(z[: self.width]).max():
                break
        planned, is_own = z[: self.width], self.pinned < self.width
        planned[np.abs(planned) < 1e-15 * np.abs(planned).max()] = 0
        planned[self.pinned[is_own]] = values[is_own]
        return z

    def first_broken(self, z: Vector, values: Vector) -> int | None:
        """Return the state that would move, or the pinned signal that is missed, if any."""
        miss = np.abs(self.miss(z, values))
        size = self.equations._replace(values=np.abs(self.equations.values))
        if miss.max() <= 1e-9 * size.times(np.abs(z), self.height).max():
            return None
        return int(np.append(self.model.signals.states, self.pinned)[miss.argmax()])

    def form(self, z: Vector, values: Vector, lower: Vector, upper: Vector) -> Form:
        """State the equations and the quantities' limits, with no cost.

        The columns are the states and inputs, and then by how much each pinned value is missed.
        """
        model, width, misses = self.model, self.width, np.full(self.pinned.size, np.inf)
        known = np.where(np.arange(z.size) < width, 0.0, z)
        right, offset = -self.miss(known, values), model.limited.times(known, lower.size)[width:]
        return Form(
            H=joined([]).matrix(width + misses.size, width + misses.size),
            q=np.zeros(width + misses.size),
            G=self._rows,
            row_lower=np.append(right, lower[width:] - offset),
            row_upper=np.append(right, upper[width:] - offset),
            lower=np.append(lower[:width], -misses),
            upper=np.append(upper[:width], misses),
        )

    @lazy
    def _rows(self) -> csr_array:
        limited, width, count = self.model.limited, self.width, np.arange(self.pinned.size)
        others = limited.where((limited.rows >= width) & (limited.columns < width))
        others = others._replace(rows=others.rows - width + self.height)
        misses = Entries.of(self.model.nx + count, width + count, -1.0)
        height = self.height + self.model.quantities.soft.size - width
        return joined([self._free, misses, others]).matrix(height, width + count.size)
