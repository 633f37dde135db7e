"""Where each signal and constraint of a horizon lies in its form, and what it is called.

The columns are N + 1 blocks. Block t holds x(t), u(t-1) and the slacks of soft limits, counted
from their references. Block 0 is fixed at the measurement and the last input. The rows are N
stages and then the terminal set. Stage t links blocks t and t + 1 by the dynamics, and by each
quantity that is not a plain bound.
"""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from dualdecomp.form import Point
from dualdecomp.mpc.model import Model
from dualdecomp.mpc.terminal import Ingredients
from dualdecomp.runtime.arrays import Index, Vector, where

Positions: TypeAlias = NDArray[np.integer[Any]]


class Staging:
    def __init__(self, model: Model, terminal: Ingredients, steps: int) -> None:
        self.model, self.terminal, self.steps = model, terminal, steps
        limited, self.planned = model.quantities, model.nx + model.nu
        self.soft = where(limited.soft > 0)
        #: The quantities that have a row in each stage.
        self.rowed = where((limited.soft > 0) | (np.arange(limited.soft.size) >= self.planned))
        self.width = self.planned + 2 * self.soft.size
        self.height = model.nx + self.rowed.size
        self.fixed = np.arange(self.width, dtype=np.int32)
        self.dynamics = self.stage_rows(np.arange(model.nx))

    def stage_rows(self, within_stage: Positions) -> Index:
        """Return the given rows of every stage."""
        first = self.height * np.arange(self.steps)[:, None]
        return (first + within_stage).astype(np.int32).ravel()

    def block_columns(self, within_block: Positions) -> Index:
        """Return the given columns of every block that is not fixed."""
        first = self.width * np.arange(1, self.steps + 1)[:, None]
        return (first + within_block).astype(np.int32).ravel()

    def shifted(self, point: Point) -> Point:
        """Move a point one step on, repeating its last block and stage."""
        x, y, z = (part.copy() for part in point)
        stages = self.steps * self.height
        x[: -self.width], z[: -self.width] = point.x[self.width :], point.z[self.width :]
        y[: stages - self.height] = point.y[self.height : stages]
        return Point(x, y, z)

    def prices(self, point: Point) -> Vector:
        """Return the multiplier of each quantity in each stage."""
        prices = np.empty((self.steps, self.model.quantities.soft.size))
        prices[:, : self.planned] = point.z.reshape(-1, self.width)[1:, : self.planned]
        staged = point.y[: self.steps * self.height].reshape(self.steps, -1)
        prices[:, self.rowed] = staged[:, self.model.nx :]
        return prices

    def column(self, index: int) -> str:
        block, k = divmod(index, self.width)
        if k >= self.planned:
            side, k = divmod(k - self.planned, self.soft.size)
            return f"{('excess', 'shortfall')[side]} of {self._quantity(self.soft[k], block)}"
        return self._quantity(k, block)

    def row(self, index: int) -> str:
        if index >= self.steps * self.height:
            return self.terminal.set.labels[index - self.steps * self.height]
        stage, k = divmod(index, self.height)
        if k < self.model.nx:
            return f"dynamics of {self._quantity(k, stage + 1)}"
        return self._quantity(self.rowed[k - self.model.nx], stage + 1)

    def _quantity(self, k: int, block: int) -> str:
        limited = self.model.quantities
        return f"{limited.labels[k]} at step {block - int(limited.has_input[k])}"
