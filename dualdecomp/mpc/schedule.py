"""The data that may change between steps: references, prices, limits, forecasts and set points."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dualdecomp.errors import ModelError
from dualdecomp.mpc.arguments import check_order, entries, find, interval, numbers, read_series
from dualdecomp.mpc.expression import sides
from dualdecomp.mpc.labelled import aligned, axes_of
from dualdecomp.mpc.model import Model
from dualdecomp.runtime.arrays import Index, Mask, Vector

_NONE = np.full(1, np.nan)


class Window(NamedTuple):
    """Row t holds the data of t steps from now."""

    reference: Vector  #: for each state, input and output; NaN lets an output's follow the others
    price: Vector  #: for the same
    lower: Vector  #: for each quantity
    upper: Vector
    forecast: Vector  #: for each disturbance
    set_point: Vector = np.zeros((0, 0))  #: for each state, input and output; NaN if it has none


@dataclass(frozen=True, eq=False)
class Schedule:
    """One series for each column of a `Window`. A series holds its last value for ever."""

    parts: tuple[slice, ...]  #: the channels of each field of a window
    final: Vector  #: each channel's last value
    moving: Index  #: the channels that still change
    table: Vector  #: their values from now on, with a column for each

    @staticmethod
    def of(model: Model) -> "Schedule":
        signals, limited, about = model.signals, model.quantities, model.about[0]
        reference, (zero, none) = about[signals.tracked], np.zeros((2, len(signals.tracked)))
        reference[signals.outputs] = none[:] = np.nan
        fields = reference, zero, limited.lower, limited.upper, about[signals.disturbances], none
        ends = np.cumsum([field.size for field in fields]).tolist()
        parts = tuple(map(slice, [0, *ends], ends))
        return Schedule(parts, np.concatenate(fields), np.zeros(0, np.int32), np.zeros((0, 0)))

    def __setstate__(self, state: dict[str, Any]) -> None:
        if len(parts := state["parts"]) < len(Window._fields):  # format 1 has no set points
            state["final"] = np.append(state["final"], np.full(parts[0].stop, np.nan))
            state["parts"] = (*parts, slice(parts[-1].stop, state["final"].size))
        vars(self).update(state)

    @property
    def last(self) -> Window:
        """The values that hold in the end, as a window of one step."""
        return self.split(self.final[None])

    @property
    def changes(self) -> bool:
        return bool((self.table != self.final[self.moving]).any())

    def ever(self, field: str, holds: Callable[[Vector], Mask]) -> Mask:
        """Tell for each channel of a field whether some value from now on passes a test."""
        found = holds(self.final)
        found[self.moving] |= holds(self.table).any(axis=0)
        return found[self.parts[Window._fields.index(field)]]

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

    def updated(self, model: Model, **given: Any) -> "Schedule":
        """Replace the series that the arguments of `Controller.update` name."""
        if not (changes := {key: value for key, value in given.items() if value is not None}):
            return self
        new = dict(self._read(model, changes))
        final = self.final.copy()
        final[list(new)] = [values[-1] for values in new.values()]
        ending = np.vstack([self.table, self.final[self.moving]])
        series = dict(zip(self.moving.tolist(), ending.T, strict=True)) | new
        series = {k: values for k, values in series.items() if (values[:-1] != final[k]).any()}
        moving = np.array(list(series), np.int32)
        table = np.tile(final[moving], (max(map(len, series.values()), default=0), 1))
        for column, values in zip(table.T, series.values(), strict=True):
            column[: values.size] = values
        return replace(self, final=final, moving=moving, table=table)

    def _read(self, model: Model, changes: Mapping[str, Any]) -> Iterator[tuple[int, Vector]]:
        signals = model.signals
        reference, price, lower, upper, forecast, set_point = (part.start for part in self.parts)
        referred = []
        for key, first, among, kind in (
            ("reference", reference, signals.tracked, signals.tracked_kinds),
            ("set_point", set_point, signals.tracked, signals.tracked_kinds),
            ("price", price, signals.tracked, signals.tracked_kinds),
            ("forecast", forecast, signals.disturbances, "disturbance"),
        ):
            what = f"The {key.replace('_', ' ')}"
            for k, value in signals.walk(changes.get(key, {}), among, kind, what):
                may_be_free = key == "set_point" or (key == "reference" and k in signals.outputs)
                if value is None and may_be_free:
                    yield first + k, _NONE
                    continue
                yield first + k - among.start, read_series(value, f"{what} of {signals.label(k)}")
                if key == "reference":  # it would have no effect beside a set point
                    referred.append(k)
                    yield set_point + k, _NONE
        _check_weighted(model, referred)
        for k, pair in _limits(model, changes):
            what = f"The limit on {model.quantities.labels[k]}"
            low, high = (read_series(side, what, True) for side in interval(pair, what))
            steps = np.arange(max(low.size, high.size))
            check_order(low.take(steps, mode="clip"), high.take(steps, mode="clip"), what)
            yield lower + k, low
            yield upper + k, high


def _check_weighted(model: Model, referred: list[int]) -> None:
    """Refuse a reference for an output that nothing would then follow."""
    signals = model.signals
    guided = {signals.owner[k] for k in referred if k in signals.planned}
    for k in referred:
        if k in signals.outputs and signals.owner[k] not in guided and k not in model.weights.rows:
            raise ModelError(
                f"{signals.label(k)} has no weight, so its reference would have no effect. Give it "
                f"one, as in Q={{{signals.names[k][1]!r}: 1}}, or give a set_point instead."
            )


def _limits(model: Model, changes: Mapping[str, Any]) -> Iterator[tuple[int, Any]]:
    """Yield each quantity whose limits change, with its pair of sides."""
    signals, limited = model.signals, model.quantities
    rates, kind = changes.get("rate_limits", {}), "input with a declared rate limit"
    for k, pair in signals.walk(rates, limited.rates, kind, "The rate limits"):
        yield limited.rates[k], pair
    kind = signals.tracked_kinds
    example = "{'subsystem': {'signal': (lower, upper)}, 'requirement': limit}"
    entries(given := changes.get("limits", {}), "The limits", example)
    for name, value in signals.nested(given, "The limits"):
        if name in signals.index:
            yield from signals.walk({name: value}, signals.tracked, kind, "The limits")
            continue
        if name not in limited.requirements:
            find(name, {**signals.index, **limited.requirements}, "subsystem or requirement")
        at, sense = limited.requirements[name]
        what = f"The limit on {name}"
        if (axes := len(axes_of(value))) and len(at) == 1:
            value = aligned(value, what)  # its index is the time
        elif axes == 2:
            value = value.reset_index(drop=True)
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
