"""Where each signal and constraint of a horizon lies in its form, and what it is called.

The columns are N + 1 blocks. Block t holds x(t), u(t-1), the weighted outputs and the slacks of
soft limits, counted from their references. An output that needs an input is one step old like it.
Block 0 is fixed at the measurement and the last input. Outputs are columns so that the cost has
exact zeros, where CᵀQC would be semidefinite only up to rounding.

The rows are N stages, the terminal set, and the inputs that are held. Stage t links blocks t and
t + 1 by the dynamics, the outputs' definitions, and each quantity that is not a plain bound.
"""

from typing import Any

import numpy as np

from dualdecomp.errors import ModelError
from dualdecomp.form import Point
from dualdecomp.mpc.arguments import count
from dualdecomp.mpc.entries import Positions
from dualdecomp.mpc.model import Model
from dualdecomp.mpc.terminal import Ingredients
from dualdecomp.runtime.arrays import Index, Mask, Vector, where


class Staging:
    def __init__(
        self, model: Model, terminal: Ingredients, shown: int, held: Index, watched: Mask
    ) -> None:
        """Inputs keep their last value at the steps in `held`. `watched` outputs get a row."""
        self.model, self.terminal, self.held, self.watched = model, terminal, held, watched
        self.shown, self.steps = shown, shown + terminal.tail  #: the user's horizon, and ours
        limited, outputs, self.planned = (
            model.quantities,
            model.signals.outputs,
            model.nx + model.nu,
        )
        has_column = np.arange(limited.soft.size) < self.planned
        has_column[model.weights.rows] = True
        needs_row = ~has_column
        needs_row[outputs.start : outputs.stop] &= watched
        self.carried = where(has_column)  #: the signal in each column of a block, slacks apart
        self.lifted = self.carried[self.planned :]
        self.soft = where(limited.soft > 0)
        self.rowed = where(needs_row | (limited.soft > 0))  #: the quantities with a row in a stage
        self.width = self.carried.size + 2 * self.soft.size
        self.defining = model.nx + self.lifted.size  #: how many rows of a stage define a column
        self.height = self.defining + self.rowed.size
        first = self.steps * self.height
        self.terminal_rows = slice(first, first + terminal.set.lower.size)
        self.shape = self.terminal_rows.stop + held.size * model.nu, (self.steps + 1) * self.width

        self.fixed = np.arange(self.width, dtype=np.int32)
        self.dynamics = self.stage_rows(np.arange(self.defining))
        holding = np.arange(self.terminal_rows.stop, self.shape[0])
        self.held_columns = (self.width * (held[:, None] + 1) + model.signals.inputs).ravel()
        within = np.append(np.arange(model.nx), np.arange(self.planned, self.carried.size))
        #: Each of these rows gives its column from earlier ones, and from the inputs that are free.
        self.equalities = np.concatenate([holding, self.dynamics], dtype=np.int32)
        self.defined = np.concatenate(
            [self.held_columns, self.block_columns(within)], dtype=np.int32
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "carried" not in state:  # format 1, of which a `Step` needs this much
            state |= {"carried": np.arange(state["planned"]), "shown": state["steps"]}
            state["defining"] = state["height"] - state["rowed"].size
        vars(self).update(state)

    def has_layout_of(self, other: "Staging") -> bool:
        same = (np.array_equal(vars(self)[k], vars(other)[k]) for k in ("carried", "rowed"))
        return self.shape == other.shape and all(same)

    def stage_rows(self, within_stage: Positions) -> Index:
        """Return the given rows of every stage."""
        first = self.height * np.arange(self.steps)[:, None]
        return (first + within_stage).astype(np.int32).ravel()

    def block_columns(self, within_block: Positions) -> Index:
        """Return the given columns of every block that is not fixed."""
        first = self.width * np.arange(1, self.steps + 1)[:, None]
        return (first + within_block).astype(np.int32).ravel()

    def origin(self) -> Point:
        return Point(np.zeros(self.shape[1]), np.zeros(self.shape[0]), np.zeros(self.shape[1]))

    def shifted(self, point: Point) -> Point:
        """Move a point one step on, repeating its last block and stage."""
        x, y, z = point.x.copy(), point.y.copy(), point.z.copy()
        stages = self.steps * self.height
        x[: -self.width], z[: -self.width] = point.x[self.width :], point.z[self.width :]
        y[: stages - self.height] = point.y[self.height : stages]
        return Point(x, y, z)

    def prices(self, point: Point) -> Vector:
        """Return the multiplier of each quantity in each stage that the user sees."""
        prices, N = np.zeros((self.shown, self.model.quantities.soft.size)), self.shown
        prices[:, self.carried] = point.z.reshape(-1, self.width)[1 : N + 1, : self.carried.size]
        prices[:, self.rowed] = point.y[: N * self.height].reshape(N, -1)[:, self.defining :]
        return prices

    def column(self, index: int) -> str:
        block, k = divmod(index, self.width)
        if k >= self.carried.size:
            side, k = divmod(k - self.carried.size, self.soft.size)
            return f"{('excess', 'shortfall')[side]} of {self._quantity(self.soft[k], block)}"
        return self._quantity(self.carried[k], block)

    def row(self, index: int) -> str:
        if index >= self.terminal_rows.stop:
            return f"hold on {self.column(int(self.held_columns[index - self.terminal_rows.stop]))}"
        if index >= self.terminal_rows.start:
            return self.terminal.set.labels[index - self.terminal_rows.start]
        stage, k = divmod(index, self.height)
        if k < self.defining:
            defined = k if k < self.model.nx else self.lifted[k - self.model.nx]
            return f"dynamics of {self._quantity(defined, stage + 1)}"
        return self._quantity(self.rowed[k - self.defining], stage + 1)

    def _quantity(self, k: int, block: int) -> str:
        limited = self.model.quantities
        return f"{limited.labels[k]} at step {block - int(limited.has_input[k])}"


def held_steps(moves: Any, horizon: int) -> Index:
    """Read a number of free moves, or the lengths of the spells over which each is held."""
    if moves is None:
        return np.zeros(0, np.int32)
    if np.iterable(moves) and not isinstance(moves, str):
        lengths = [count(length, "A length in moves") for length in moves]
    else:
        lengths = [1] * min(count(moves, "The number of moves"), horizon + 1)
    if not 0 < sum(lengths) <= horizon:
        raise ModelError(f"moves is {moves!r}, but must cover 1 to {horizon} steps, the horizon.")
    return np.setdiff1d(np.arange(horizon), np.cumsum([0, *lengths[:-1]])).astype(np.int32)
