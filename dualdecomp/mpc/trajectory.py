"""States, inputs, limits and prices over time, looked up by the user's names."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from dualdecomp.mpc.arguments import find
from dualdecomp.mpc.model import Model
from dualdecomp.mpc.schedule import Window
from dualdecomp.runtime.arrays import Vector
from dualdecomp.runtime.extras import require


class _Named(dict[str, Any]):
    """One subsystem's signals. An unknown name gets a helpful error."""

    owner = ""

    def __missing__(self, signal: str) -> Any:
        return find(signal, self, "such signal as", repr(self.owner))


def named(owner: str, values: Mapping[str, Any]) -> dict[str, Any]:
    signals = _Named(values)
    signals.owner = owner
    return signals


class Trajectory(Mapping[str, dict[str, Vector]]):
    """A plan or a simulation. `trajectory["cart0"]["speed"]` is one signal over time.

    States have one value more than inputs: the one that the last input leads to.
    """

    def __init__(
        self, model: Model, x: Vector, u: Vector, prices: Vector, window: Window, before: Vector
    ) -> None:
        self.x = x  #: the stacked states, with a row for each time
        self.u = u  #: the stacked inputs
        self._model, self._prices, self._window, self._before = model, prices, window, before

    __eq__ = object.__eq__
    __hash__ = object.__hash__

    @property
    def time(self) -> Vector:
        """The time of each state, from 0."""
        return self._model.dt * np.arange(len(self.x), dtype=np.float64)

    def __getitem__(self, subsystem: str) -> dict[str, Vector]:
        signals, nx = self._model.signals, self._model.nx
        own = signals.of(subsystem, signals.planned).items()
        return named(subsystem, {s: self.x[:, k] if k < nx else self.u[:, k - nx] for s, k in own})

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
            own = signals.of(name, signals.planned)
            return self._prices[:, find(signal, own, "state or input", repr(name))]
        at, _ = find(name, self._model.quantities.requirements, "requirement")
        return self._prices[:, at.start] if len(at) == 1 else self._prices[:, at]

    def plot(self, subsystems: Sequence[str] | None = None) -> Any:
        """Draw states, inputs, requirements, limits and prices. Returns the Matplotlib figure."""
        from dualdecomp.mpc.plotting import draw

        return draw(self, subsystems)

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
        now = np.hstack([self.x, np.vstack([u, np.full(u.shape[1], np.nan)])])
        earlier = np.hstack([self.x, np.vstack([self._before, u])])
        values: Vector = (limited.rows @ now.T + limited.earlier @ earlier.T).T + limited.offset
        return values

    def _by_time(self, staged: Vector) -> Vector:
        """Put each stage's entry at the time of its input, or else of the state it leads to."""
        gap = np.full(staged.shape[1], np.nan)
        has_input = self._model.quantities.has_input
        return np.where(has_input, np.vstack([staged, gap]), np.vstack([gap, staged]))
