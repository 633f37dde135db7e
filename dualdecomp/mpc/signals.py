"""Where each signal lies in the stacked vector: states, inputs, outputs, and then disturbances."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from dualdecomp.errors import ModelError
from dualdecomp.mpc.arguments import entries, find, numbers
from dualdecomp.mpc.labelled import axes_of, has_names
from dualdecomp.mpc.part import Part
from dualdecomp.runtime.arrays import Index, Mask, Vector

_LARGEST = 1e100  #: the cost of a larger value could overflow


class Signals:
    """Within each kind, the signals follow the order in which their subsystems were added.

    A delay is a chain of *registers*, states that hold a signal's earlier values. They follow the
    user's own states, and have no name in `index`. A *bias* is a disturbance that an observer adds
    to another signal.
    """

    def __init__(self, parts: Sequence[Part], biased: Sequence[tuple[str, str]] = ()) -> None:
        self.index: dict[str, dict[str, int]] = {part.name: {} for part in parts}
        self.names: list[tuple[str, str]] = []
        self.shown = self._listed([(p.name, s) for p in parts for s in p.states])
        delayed = _delayed(parts)
        self.names += [(name, f"{signal} delayed by {lag}") for name, signal, lag in delayed]
        self.states = range(len(self.names))
        self.inputs = self._listed([(p.name, s) for p in parts for s in p.inputs])
        self.outputs = self._listed([(p.name, s) for p in parts for s in p.outputs])
        biases = [(name, f"{signal} bias") for name, signal in biased if name in self.index]
        declared = [(p.name, s) for p in parts for s in p.disturbances]
        self.disturbances = self._listed(declared + biases)
        number = {name: k for k, name in enumerate(self.index)}
        #: The subsystem of each signal.
        self.owner: Index = np.array([number[name] for name, _ in self.names], np.int32)
        self._lay_out([(self.index[name][signal], lag) for name, signal, lag in delayed], biased)

    def _lay_out(self, delayed: list[tuple[int, int]], biased: Sequence[tuple[str, str]]) -> None:
        self.planned = range(self.inputs.stop)  #: the states and the inputs
        self.tracked = range(self.outputs.stop)  #: all that have a reference
        self.registers = range(self.shown.stop, self.states.stop)
        #: The signal that each register holds, and how old that is.
        self.source, self.lag = np.array(delayed, np.int64).reshape(-1, 2).T
        self.late = dict(zip(delayed, self.registers, strict=True))
        #: What each register takes in at a step.
        self.feeds = np.array([self.at_lag(k, lag - 1) for k, lag in delayed], np.int64)
        self.biased = tuple(pair for pair in biased if pair[0] in self.index)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "outputs" not in state:  # format 1
            self.shown, self.outputs = self.states, range(self.inputs.stop, self.inputs.stop)
            self._lay_out([], ())

    def _listed(self, names: list[tuple[str, str]]) -> range:
        first = len(self.names)
        for k, (name, signal) in enumerate(names, first):
            self.index[name][signal] = k
        self.names += names
        return range(first, len(self.names))

    def at_lag(self, position: int, lag: int) -> int:
        """Return the position that holds a signal's value of `lag` steps ago."""
        return self.late[position, lag] if lag else position

    def with_steady_past(self, shown: Vector, inputs: Vector) -> Vector:
        """Add the registers to the user's states, as if nothing had moved so far."""
        planned = np.concatenate([shown, np.zeros(len(self.registers)), inputs])
        return np.concatenate([shown, planned[self.source]])

    def label(self, position: int) -> str:
        return ".".join(self.names[position])

    @property
    def tracked_kinds(self) -> str:
        return "state, input or output" if self.outputs else "state or input"

    def of(self, subsystem: str, among: Any) -> dict[str, int]:
        """Return the positions of those signals of a subsystem that lie in `among`."""
        own = find(subsystem, self.index, "subsystem")
        return {signal: k for signal, k in own.items() if k in among}

    def walk(self, given: Any, among: Any, kind: str, what: str) -> Iterator[tuple[int, Any]]:
        """Yield the positions and values in {subsystem: {signal: value}}."""
        for subsystem, values in self.nested(given, what):
            own = self.of(subsystem, among)
            for signal, value in entries(values, f"{what} of {subsystem!r}", "{'signal': value}"):
                yield find(signal, own, kind, repr(subsystem)), value

    def nested(self, given: Any, what: str) -> Iterator[tuple[Any, Any]]:
        """Yield each subsystem with its values.

        A key may also be (subsystem, signal). A pandas label may be "subsystem.signal", or the name
        of a signal that only one subsystem has. A table may have a row for each subsystem.
        """
        if len(axes := axes_of(given)) == 2 and all(label in self.index for label in axes[0]):
            given = given.T
        flat: dict[str, dict[str, Any]] = defaultdict(dict)
        aliases = None
        for key, value in entries(given, what, "{'subsystem': {'signal': value}}"):
            if axes and isinstance(key, str) and key not in self.index:
                aliases = aliases or self._aliases()
                key = aliases.get(key, key)
            if isinstance(key, tuple) and len(key) == 2:
                flat[key[0]][key[1]] = value
            else:
                yield key, value
        yield from flat.items()

    def _aliases(self) -> dict[str, Any]:
        aliases: dict[str, Any] = {}
        for name in self.names:
            aliases[".".join(name)] = name
            aliases[name[1]] = name[1] if name[1] in aliases else name
        return aliases

    def read(
        self,
        given: Any,
        among: Collection[int],
        what: str,
        *,
        rest: Vector | None = None,
        needed: Mask | None = None,
    ) -> Vector:
        """Read the signals in `among`, stacked or by name. Those left out come from `rest`.

        Those that are not `needed` are zero, whatever was given for them.
        """
        kind = "input" if among is self.inputs else "state"
        vector = self.gather(given, among, kind, what, np.nan if rest is None else rest)
        if needed is not None:
            vector = np.where(needed, vector, 0.0)
        self.check(vector, among, what)
        return vector

    def check(self, vector: Vector, among: Collection[int], what: str) -> None:
        if not np.abs(vector).max(initial=0) < _LARGEST:
            k = int((np.abs(vector) < _LARGEST).argmin())
            fault = "infinite" if np.isinf(vector[k]) else "too large"
            fault = "NaN or missing" if np.isnan(vector[k]) else fault
            raise ModelError(
                f"{what} of {self.label(list(among)[k])} is {fault}. Give a finite number."
            )

    def gather(self, given: Any, among: Collection[int], kind: str, what: str, rest: Any) -> Vector:
        """Like `read`, but let NaN through, also for None."""
        if isinstance(given, np.ndarray) or not (isinstance(given, Mapping) or has_names(given)):
            return self._stacked(given, among, what)
        vector, at = np.zeros(len(self.names)), list(among)
        vector[at] = rest
        for subsystem, values in self.nested(given, what):
            own, whose = self.of(subsystem, among), f"{what} of {subsystem!r}"
            if isinstance(values, Mapping) or has_names(values):
                values = dict(entries(values, whose, "{'signal': value}"))
                own = {signal: find(signal, own, kind, repr(subsystem)) for signal in values}
                values = list(values.values())
            elif values is None:
                values = [None] * len(own)
            vector[list(own.values())] = self._stacked(values, own.values(), whose)
        return vector[at]

    def _stacked(self, given: Any, positions: Collection[int], what: str) -> Vector:
        try:
            vector: Vector = np.asarray(given).astype(np.float64, casting="same_kind")
        except (TypeError, ValueError):
            items = np.array(given, dtype=object)
            # pandas has a missing value of its own, which cannot be compared.
            gaps = np.array([str(v) in ("None", "nan", "<NA>") for v in items.flat], np.bool_)
            items.flat[gaps.nonzero()[0]] = 0.0
            vector = numbers(items.tolist(), what, infinite=True)
            vector.flat[gaps.nonzero()[0]] = np.nan
        if vector.size != len(positions) or vector.squeeze().ndim > 1:
            listed = ", ".join(map(self.label, list(positions)[:4])) + ", ..." * (
                len(positions) > 4
            )
            raise ModelError(
                f"{what} has shape {vector.shape}, but needs {len(positions)} numbers: {listed}."
            )
        return vector.ravel()

    def by_name(self, among: Collection[int], values: Any) -> dict[str, dict[str, Any]]:
        """Arrange one value for each signal in `among` as {subsystem: {signal: value}}."""
        found = dict(zip(among, values, strict=True))
        return {
            name: named(name, {signal: found[k] for signal, k in own.items() if k in found})
            for name, own in self.index.items()
        }


class _Named(dict[str, Any]):
    """One subsystem's signals. An unknown name gets a helpful error."""

    owner = ""

    def __missing__(self, signal: str) -> Any:
        return find(signal, self, "such signal as", repr(self.owner))


def named(owner: str, values: Mapping[str, Any]) -> dict[str, Any]:
    signals = _Named(values)
    signals.owner = owner
    return signals


def _delayed(parts: Sequence[Part]) -> list[tuple[str, str, int]]:
    """List the registers. A signal has one chain, as long as its longest delay."""
    longest = {(p.name, u): lag for p in parts for u, lag in zip(p.inputs, p.delays, strict=True)}
    sent = {part.name: part.states + part.inputs for part in parts}
    for part in parts:
        for (source, lag), block in part.links.items():
            for k in np.flatnonzero(block.any(axis=(0, 1))) if lag else ():
                key = source, sent[source][k]
                longest[key] = max(longest.get(key, 0), lag)
    return [(*key, lag) for key, most in longest.items() for lag in range(1, most + 1)]
