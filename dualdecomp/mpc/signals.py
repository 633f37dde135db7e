"""Where each named signal lies in the stacked vector: all states, all inputs, all disturbances."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from dualdecomp.errors import ModelError
from dualdecomp.mpc.arguments import entries, find, numbers
from dualdecomp.mpc.network import Subsystem
from dualdecomp.runtime.arrays import Index, Mask, Vector

_LARGEST = 1e100  #: the cost of a larger value could overflow


class Signals:
    """Within each kind, the signals follow the order in which their subsystems were added."""

    def __init__(self, subsystems: Sequence[Subsystem]) -> None:
        self.index: dict[str, dict[str, int]] = {s.name: {} for s in subsystems}
        self.names: list[tuple[str, str]] = []
        owner: list[int] = []
        kinds = []
        for kind in ("states", "inputs", "disturbances"):
            first = len(owner)
            for number, subsystem in enumerate(subsystems):
                for signal in getattr(subsystem, kind):
                    self.index[subsystem.name][signal] = len(owner)
                    self.names.append((subsystem.name, signal))
                    owner.append(number)
            kinds.append(range(first, len(owner)))
        self.states, self.inputs, self.disturbances = kinds
        self.planned = range(self.inputs.stop)  #: the states and the inputs
        self.owner: Index = np.array(owner, np.int32)  #: the subsystem of each signal

    def label(self, position: int) -> str:
        return ".".join(self.names[position])

    def of(self, subsystem: str, among: Any) -> dict[str, int]:
        """Return the positions of those signals of a subsystem that lie in `among`."""
        own = find(subsystem, self.index, "subsystem")
        return {signal: k for signal, k in own.items() if k in among}

    def walk(self, given: Any, among: Any, kind: str, what: str) -> Iterator[tuple[int, Any]]:
        """Yield the positions and values in {subsystem: {signal: value}}."""
        example = "{'subsystem': {'signal': value}}"
        for subsystem, values in entries(given, what, example):
            own = self.of(subsystem, among)
            for signal, value in entries(values, f"{what} of {subsystem!r}", "{'signal': value}"):
                yield find(signal, own, kind, repr(subsystem)), value

    def read(
        self, given: Any, among: range, what: str, *, whole: bool = True, needed: Mask | None = None
    ) -> Vector:
        """Read all states or all inputs, stacked or by name. Unless `whole`, the rest are zero.

        So are those that are not `needed`, whatever was given for them.
        """
        if isinstance(given, Mapping):
            vector = self._read_named(given, among, what, np.nan if whole else 0.0)
        else:
            vector = self._read_stacked(given, among, what)
        if needed is not None:
            vector = np.where(needed, vector, 0.0)
        if not (finite := np.abs(vector) < _LARGEST).all():
            label, value = self.label(among[finite.argmin()]), vector[finite.argmin()]
            fault = (
                "NaN or missing"
                if np.isnan(value)
                else "infinite"
                if np.isinf(value)
                else "too large"
            )
            raise ModelError(f"{what} of {label} is {fault}. Give a finite number.")
        return vector

    def _read_named(self, given: Mapping[Any, Any], among: range, what: str, rest: float) -> Vector:
        vector = np.full(among.stop, rest)
        kind = "state" if among is self.states else "input"
        for subsystem, values in given.items():
            own = self.of(subsystem, among)
            if hasattr(values, "keys") and own.keys() & set(values.keys()):  # a labelled Series
                values = dict(values)
            if isinstance(values, Mapping):
                own = {signal: find(signal, own, kind, repr(subsystem)) for signal in values}
                values = list(values.values())
            positions = list(own.values())
            vector[positions] = self._read_stacked(values, positions, f"{what} of {subsystem!r}")
        return vector[among.start :]

    def _read_stacked(self, given: Any, positions: Sequence[int], what: str) -> Vector:
        try:
            vector: Vector = np.asarray(given).astype(np.float64, casting="same_kind")
        except (TypeError, ValueError):
            vector = numbers(given, what)
        if vector.size != len(positions) or vector.squeeze().ndim > 1:
            listed = ", ".join(map(self.label, positions[:4])) + ", ..." * (len(positions) > 4)
            raise ModelError(
                f"{what} has shape {vector.shape}, but needs {len(positions)} numbers: {listed}."
            )
        return vector.ravel()
