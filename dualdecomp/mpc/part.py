"""One subsystem's matrices and weights, read from the arguments of `Network.add` or an update."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from dualdecomp.errors import ModelError
from dualdecomp.mpc.arguments import count, entries, find, matrix, numbers, read_series, weight
from dualdecomp.mpc.entries import lasting
from dualdecomp.mpc.labelled import aligned, axes_of, has_names
from dualdecomp.runtime.arrays import Vector

KEYS = ("A", "B", "E", "C", "D", "drift", "Q", "R", "R_rate", "about")


class Part(NamedTuple):
    """Never changed in place. Each array is a series, whose last entry holds for ever."""

    name: str
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    disturbances: tuple[str, ...]
    continuous: bool
    #: By the names in `KEYS`; what is absent is zero. D acts on inputs and disturbances, Q weighs
    #: states and outputs, and `about` is NaN for an output that follows from the other signals.
    arrays: Mapping[str, Vector]
    #: For each source and delay, how that one's states and inputs act on this one.
    links: Mapping[tuple[str, int], Vector]
    delays: tuple[int, ...]  #: of each input
    sensed: tuple[str, ...] = ()  #: states that were also listed among the outputs

    @property
    def signals(self) -> tuple[str, ...]:
        return self.states + self.inputs + self.outputs + self.disturbances

    def changed(self, given: Mapping[str, Any], *, series: bool) -> "Part":
        """Replace some arrays by others of the same shape, or by `series` of such."""
        arrays = dict(self.arrays)
        for key, value in given.items():
            find(key, dict.fromkeys(KEYS), "matrix or weight", f"The model of {self.name!r}")
            if key == "about":
                arrays[key] = self._about(value, series)
            else:
                rows = {
                    "C": self.outputs,
                    "D": self.outputs,
                    "R": self.inputs,
                    "R_rate": self.inputs,
                }
                arrays[key] = one_or_series(
                    value, self._reader(key), len(rows.get(key, self.states)), series
                )
        return self._replace(arrays=arrays)

    def advanced(self) -> "Part":
        arrays = {key: array[len(array) > 1 :] for key, array in self.arrays.items()}
        links = {key: array[len(array) > 1 :] for key, array in self.links.items()}
        return self._replace(arrays=arrays, links=links)

    def _reader(self, key: str) -> Callable[[Any], Vector]:
        what, x, u, y, d = f"{key} of {self.name!r}", *self[1:5]
        if key == "Q":
            return lambda value: self._state_weight(value, what)
        if key in ("R", "R_rate"):
            return lambda value: weight(value, u, what)
        if key == "D":
            return lambda value: self._feedthrough(value, what)
        rows, columns = {"A": (x, x), "B": (x, u), "E": (x, d), "C": (y, x)}.get(key, (x, None))
        return lambda value: labelled_matrix(value, rows, columns, what)

    def _state_weight(self, value: Any, what: str) -> Vector:
        """Only a name reaches an output."""
        nx, size = len(self.states), len(self.states) + len(self.outputs)
        if isinstance(value, Mapping) or has_names(value):
            return weight(value, self.states + self.outputs, what)
        whole = np.zeros((size, size))
        try:
            whole[:nx, :nx] = weight(value, self.states, what)
        except ModelError as error:
            if self.outputs and "has shape" in str(error):
                hint = f"Weigh outputs by name, as in Q={{{self.outputs[0]!r}: 1}}."
                raise ModelError(f"{error} {hint}") from None
            raise
        return whole

    def _feedthrough(self, value: Any, what: str) -> Vector:
        columns = self.inputs + self.disturbances
        whole, given = (
            np.zeros((len(self.outputs), len(columns))),
            numbers(aligned(value, what), what),
        )
        if given.ndim or given:  # a plain 0 fits any shape
            columns = columns if given.size == whole.size else self.inputs
            whole[:, : len(columns)] = labelled_matrix(value, self.outputs, columns, what)
        return whole

    def _about(self, given: Any, series: bool) -> Vector:
        what, known = f"The operating point of {self.name!r}", self.signals
        at_zero = np.array([[np.nan if signal in self.outputs else 0.0 for signal in known]])
        about = self.arrays.get("about", at_zero)
        for signal, value in entries(given, what, "{'signal': value}"):
            k = find(signal, {name: k for k, name in enumerate(known)}, "signal", repr(self.name))
            values = read_series(value, f"The operating point of {self.name}.{signal}")
            if values.size > 1 and not series:
                raise ModelError(f"The operating point of {self.name}.{signal} must be one number.")
            about = lasting(about, max(len(about), values.size)).copy()
            about[:, k] = lasting(values, len(about))
        return _trimmed(about)


def labelled_matrix(
    value: Any, rows: tuple[str, ...], columns: tuple[str, ...] | None, what: str
) -> Vector:
    """Read a matrix between named signals, or with no `columns` a vector."""
    is_row = len(axes_of(value)) == 1 and len(rows) == 1 and len(columns or ()) > 1
    value = aligned(value, what, *([columns] if is_row else [rows, columns]))
    return matrix(value, len(rows), 1 if columns is None else len(columns), what)


def one_or_series(value: Any, read: Callable[[Any], Vector], rows: int, series: bool) -> Vector:
    """Read one array of so many `rows` or, if `value` cannot mean that, one for each step."""
    try:
        return read(value)[None]
    except ModelError:
        if not (series and _is_series(value, rows)):
            raise
    return _trimmed(np.array([*map(read, value)]))


def _is_series(value: Any, rows: int) -> bool:
    """A diagonal of the wrong length or a matrix of the wrong width is a mistake instead."""
    if not isinstance(value, list | tuple | np.ndarray) or not np.iterable(value) or not len(value):
        return False
    first = value[0]
    if isinstance(first, Mapping) or axes_of(first):
        return True
    shape = np.array(first, dtype=object).shape
    if len(shape) == 1:
        return len(value) != rows and (shape[0] == rows or rows == 1)
    return bool(shape) or rows == 1


def _trimmed(series: Vector) -> Vector:
    """Drop the repeats at the end, so that a model that no longer changes is known as such."""
    same = (series == series[-1]) | np.isnan(series)
    changes = np.flatnonzero(~same.reshape(len(series), -1).all(axis=1))
    return series[: changes[-1] + 2 if changes.size else 1]


def read_delay(value: Any, what: str) -> int:
    return count(value, f"The delay of {what}, in steps,", 0)


def read_delays(given: Any, name: str, inputs: tuple[str, ...]) -> tuple[int, ...]:
    """Read one delay for all inputs, one for each, or some by name."""
    if isinstance(given, Mapping) or has_names(given):
        delays = dict.fromkeys(inputs, 0)
        for signal, delay in entries(given, f"The delay of {name!r}", "{'input': steps}"):
            find(signal, delays, "input", repr(name))
            delays[signal] = read_delay(delay, f"{name}.{signal}")
        return tuple(delays.values())
    if not np.iterable(given) or isinstance(given, str):
        return (read_delay(given, repr(name)),) * len(inputs)
    if len(steps := list(given)) != len(inputs):
        raise ModelError(f"{name!r} has {len(inputs)} inputs, but {len(steps)} delays.")
    return tuple(read_delay(delay, f"{name}.{u}") for u, delay in zip(inputs, steps, strict=True))


def read_link(source: Part, target: Part, given: Mapping[str, Any], old: Vector | None) -> Vector:
    """Read a link's A and B into one array. They may be series if they replace an `old` one."""
    nx, link = len(source.states), f"the link from {source.name!r} to {target.name!r}"
    block = np.zeros((1, len(target.states), nx + len(source.inputs))) if old is None else old
    kinds = {"A": (source.states, slice(nx)), "B": (source.inputs, slice(nx, None))}
    for key, value in given.items():
        names, at = find(key, kinds, "matrix", link.capitalize())

        def read(one: Any, names: tuple[str, ...] = names, key: str = key) -> Vector:
            return labelled_matrix(one, target.states, names, f"{key} of {link}")

        new = one_or_series(value, read, len(target.states), old is not None)
        block = lasting(block, max(len(block), len(new))).copy()
        block[:, :, at] = lasting(new, len(block))
    return _trimmed(block)
