"""States, inputs, limits and prices over time, looked up by the user's names."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from dualdecomp.mpc.arguments import find
from dualdecomp.mpc.model import Model
from dualdecomp.mpc.schedule import Window
from dualdecomp.mpc.signals import _Named as _Named  # format 1 looks for it here
from dualdecomp.mpc.signals import named
from dualdecomp.runtime.arrays import Vector
from dualdecomp.runtime.extras import require


class Trajectory(Mapping[str, dict[str, Vector]]):
    """A plan or a simulation. `trajectory["cart0"]["speed"]` is one signal over time.

    States have one value more than inputs: the one that the last input leads to. So have the
    outputs that need no input.
    """

    def __init__(
        self, model: Model, signals: tuple[Vector, ...], prices: Vector, window: Window
    ) -> None:
        """`signals` are the states, the outputs, and the inputs from the one before the first."""
        x, y, u = signals
        self.x = x  #: the stacked states, with a row for each time
        self.u = u[1:]  #: the stacked inputs
        self.y = y.copy()  #: the stacked outputs; NaN in the last row for one that needs an input
        self.y[-1, model.quantities.has_input[model.signals.outputs]] = np.nan
        self._model, self._prices, self._window, self._before = model, prices, window, u[0]

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"y": state["x"][:, :0]} | state)  # format 1 has no outputs

    __eq__ = object.__eq__
    __hash__ = object.__hash__

    @property
    def time(self) -> Vector:
        """The time of each state, from 0."""
        return self._model.dt * np.arange(len(self.x), dtype=np.float64)

    def __getitem__(self, subsystem: str) -> dict[str, Vector]:
        own = self._model.signals.of(subsystem, self._model.signals.tracked)
        return named(subsystem, {signal: self._series(k) for signal, k in own.items()})

    def _series(self, k: int) -> Vector:
        model, first = self._model, self._model.signals.outputs.start
        if k >= first:
            return self.y[: len(self.y) - model.quantities.has_input[k], k - first]
        return self.x[:, k] if k < model.nx else self.u[:, k - model.nx]

    def __iter__(self) -> Iterator[str]:
        return iter(self._model.signals.index)

    def __len__(self) -> int:
        return len(self._model.signals.index)

    def price(self, name: str, signal: str | None = None) -> Vector:
        """Return the price of a requirement, or of the limits on a subsystem's signal, by step.

        It is the cost saved by raising the limit one unit: positive at an upper limit, negative
        at a lower one. A limit on states alone is priced at the step that leads to them.
        """
        signals = self._model.signals
        if signal is not None:
            own = signals.of(name, signals.tracked)
            return self._prices[:, find(signal, own, signals.tracked_kinds, repr(name))]
        at, _ = find(name, self._model.quantities.requirements, "requirement")
        return self._prices[:, at.start] if len(at) == 1 else self._prices[:, at]

    def plot(self, subsystems: Sequence[str] | None = None, *, signals: Any = None) -> Any:
        """Draw signals, requirements, limits and prices. Returns the Matplotlib figure.

        `signals` picks the panels: names of signals and requirements, or {subsystem: names}.
        """
        from dualdecomp.mpc.plotting import draw

        return draw(self, subsystems, signals)

    def to_frame(self) -> Any:
        """Return a pandas table by time, with columns (subsystem or requirement, signal)."""
        pd = require("pandas", "table")
        limited, values = self._model.quantities, self._values()
        prices = self._by_time(self._prices)
        columns = {(name, s): series for name in self for s, series in self[name].items()}
        for at, _ in limited.requirements.values():
            for k in at:
                columns[limited.labels[k], "value"] = values[:, k]
                columns[limited.labels[k], "price"] = prices[:, k]
        table = np.full((len(self.x), len(columns)), np.nan)
        for column, series in zip(table.T, columns.values(), strict=True):
            column[: series.size] = series
        index = pd.Index(self.time, name="time")
        return pd.DataFrame(table, index, pd.MultiIndex.from_tuples(list(columns)))

    def _values(self) -> Vector:
        """Return each quantity at each time, with NaN where it would need one more input."""
        limited, u = self._model.quantities, self.u
        x = np.hstack([self.x, np.zeros((len(self.x), len(self._model.signals.registers)))])
        now = np.hstack([x, np.vstack([u, np.full(u.shape[1], np.nan)]), self.y])
        earlier = np.hstack([x, np.vstack([self._before, u]), self.y])
        values: Vector = (limited.rows @ now.T + limited.earlier @ earlier.T).T + limited.offset
        return values

    def _by_time(self, staged: Vector) -> Vector:
        """Put each stage's entry at the time of its input, or else of the state it leads to."""
        gap = np.full(staged.shape[1], np.nan)
        has_input = self._model.quantities.has_input
        return np.where(has_input, np.vstack([staged, gap]), np.vstack([gap, staged]))
