"""The data that may change between steps: references, prices, limits and forecasts."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dualdecomp.errors import ModelError
from dualdecomp.mpc.arguments import check_order, entries, find, interval, numbers
from dualdecomp.mpc.expression import sides
from dualdecomp.mpc.model import Model
from dualdecomp.runtime.arrays import Index, Vector

_KEYWORDS = ("reference", "forecast", "price", "limits", "rate_limits")


class Window(NamedTuple):
    """Row t holds the data of t steps from now."""

    reference: Vector  #: for each state and input
    price: Vector  #: for each state and input
    lower: Vector  #: for each quantity
    upper: Vector
    forecast: Vector  #: for each disturbance


@dataclass(frozen=True, eq=False)
class Schedule:
    """One series for each column of a `Window`. A series holds its last value for ever."""

    parts: tuple[slice, ...]  #: the channels of each field of a window
    final: Vector  #: each channel's last value
    moving: Index  #: the channels that still change
    table: Vector  #: their values from now on, with a column for each

    @staticmethod
    def of(model: Model) -> "Schedule":
        zero, limited = np.zeros(model.nx + model.nu), model.quantities
        fields = zero, zero, limited.lower, limited.upper, np.zeros(model.E.shape[1])
        ends = np.cumsum([field.size for field in fields]).tolist()
        parts = tuple(map(slice, [0, *ends], ends))
        return Schedule(parts, np.concatenate(fields), np.zeros(0, np.int32), np.zeros((0, 0)))

    def values(self, steps: int) -> Vector:
        """Return all channels for the next `steps` steps."""
        values = np.empty((steps, self.final.size))
        values[:] = self.final
        values[: len(self.table), self.moving] = self.table[:steps]
        return values

    def window(self, steps: int) -> Window:
        return self.split(self.values(steps))

    def split(self, values: Vector) -> Window:
        return Window._make([values[:, part] for part in self.parts])

    def advanced(self) -> "Schedule":
        """Move on by one step. A schedule at rest returns itself."""
        if not len(self.table):
            return self
        return Schedule(self.parts, self.final, self.moving, self.table[1:])

    def updated(self, model: Model, *changes: Any) -> "Schedule":
        """Replace the series that the arguments of `Controller.update` name."""
        given = zip(_KEYWORDS, changes, strict=True)
        new = dict(self._read(model, {key: value for key, value in given if value is not None}))
        final = self.final.copy()
        final[list(new)] = [values[-1] for values in new.values()]
        series = dict(zip(self.moving.tolist(), self.table.T, strict=True)) | new
        series = {k: values for k, values in series.items() if (values != final[k]).any()}
        moving = np.array(list(series), np.int32)
        table = np.tile(final[moving], (max(map(len, series.values()), default=0), 1))
        for column, values in zip(table.T, series.values(), strict=True):
            column[: values.size] = values
        return replace(self, final=final, moving=moving, table=table)

    def _read(self, model: Model, changes: Mapping[str, Any]) -> Iterator[tuple[int, Vector]]:
        signals = model.signals
        reference, price, lower, upper, forecast = (part.start for part in self.parts)
        for key, first, among, kind in (
            ("reference", reference, signals.planned, "state or input"),
            ("price", price, signals.planned, "state or input"),
            ("forecast", forecast, signals.disturbances, "disturbance"),
        ):
            for k, value in signals.walk(changes.get(key, {}), among, kind, f"The {key}"):
                yield (
                    first + k - among.start,
                    read_series(value, f"The {key} of {signals.label(k)}"),
                )
        for k, pair in _limits(model, changes):
            what = f"The limit on {model.quantities.labels[k]}"
            low, high = (read_series(side, what, True) for side in interval(pair, what))
            steps = np.arange(max(low.size, high.size))
            check_order(low.take(steps, mode="clip"), high.take(steps, mode="clip"), what)
            yield lower + k, low
            yield upper + k, high


def read_series(value: Any, what: str, infinite: bool = False) -> Vector:
    """Read one number, or one for each step."""
    series = np.atleast_1d(numbers(value, what, infinite=infinite))
    if series.ndim != 1 or not series.size:
        raise ModelError(f"{what} has shape {series.shape}. Give a number, or one for each step.")
    return series


def _limits(model: Model, changes: Mapping[str, Any]) -> Iterator[tuple[int, Any]]:
    """Yield each quantity whose limits change, with its pair of sides."""
    signals, limited = model.signals, model.quantities
    rates, kind = changes.get("rate_limits", {}), "input with a declared rate limit"
    for k, pair in signals.walk(rates, limited.rates, kind, "The rate limits"):
        yield limited.rates[k], pair
    example = "{'subsystem': {'signal': (lower, upper)}, 'requirement': limit}"
    for name, value in entries(changes.get("limits", {}), "The limits", example):
        if name in signals.index:
            yield from signals.walk({name: value}, signals.planned, "state or input", "The limits")
            continue
        if name not in limited.requirements:
            find(name, {**signals.index, **limited.requirements}, "subsystem or requirement")
        at, sense = limited.requirements[name]
        what = f"The limit on {name}"
        limit = numbers(value, what, infinite=True)
        if len(at) == 1 and limit.ndim == 1:
            limit = limit[:, None]
        if isinstance(value, tuple) or limit.ndim > 2 or limit.shape[-1:] not in ((), (len(at),)):
            raise ModelError(
                f"{what} replaces the right side of its {sense}. Give a number, or a list or array "
                f"of shape (steps, {len(at)}), and no pair."
            )
        for k, series in zip(at, (np.atleast_2d(limit) * np.ones(len(at))).T, strict=True):
            yield k, sides(sense, series)
