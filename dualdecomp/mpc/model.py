"""A network, frozen and stacked into sparse matrices for one time step."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from dualdecomp.errors import ModelError
from dualdecomp.mpc.arguments import entries, find
from dualdecomp.mpc.declaration import revised
from dualdecomp.mpc.discretise import discretise
from dualdecomp.mpc.entries import Entries, joined, lasting
from dualdecomp.mpc.network import Network
from dualdecomp.mpc.part import Part, read_link
from dualdecomp.mpc.quantities import Quantities as Quantities  # format 1 looks for it here
from dualdecomp.mpc.quantities import quantities_of
from dualdecomp.mpc.signals import Signals
from dualdecomp.runtime.arrays import Vector
from dualdecomp.runtime.lazy import lazy

_DESCRIPTION = ("dt", "signals", "nx", "nu", "parts", "hold_neighbours", "quantities")
_SERIES = ("motion", "readout", "weights", "rate_weights")


class Model:
    """The dynamics, outputs, weights and limits. Later changes to the network leave it be.

    Matrices act on the stacked signals in the user's own units, followed by the number 1. Those
    that are `Entries` may change from step to step; the others are those of the present step.
    """

    motion: Entries  #: gives the next states
    readout: Entries  #: gives the outputs, each in the row of its position
    weights: Entries  #: on states, inputs and outputs
    rate_weights: Entries
    about: Vector  #: the operating point, with a row for each step

    def __init__(self, network: Network, biased: Sequence[tuple[str, str]] = ()) -> None:
        if not isinstance(network, Network):
            raise ModelError(f"Expected an mpc.Network, not {type(network).__name__}.")
        self.dt, self.hold_neighbours = network.dt, network._hold_neighbours
        #: Empty for a model of format 1, which kept only the stacked matrices.
        self.parts = {name: subsystem._part for name, subsystem in network._subsystems.items()}
        self.signals = signals = Signals(list(self.parts.values()), biased)
        self.nx, self.nu = len(signals.states), len(signals.inputs)
        if not self.nu:
            raise ModelError("The network has no inputs. Add a subsystem that has a B.")
        self.quantities = quantities_of(network, signals)
        self._stack()

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in (*_DESCRIPTION, *_SERIES, "about")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "parts" not in state:
            nx, size = self.nx, len(self.signals.names)
            Q, R, rate = (Entries.of_matrix(vars(self).pop(key)) for key in ("Q", "R", "R_rate"))
            R, rate = (Entries(rows + nx, columns + nx, v) for rows, columns, v in (R, rate))
            self.motion, self.readout = Entries.of_matrix(vars(self).pop("dynamics")), joined([])
            self.weights, self.rate_weights, self.about = joined([Q, R]), rate, np.zeros((1, size))
            self.parts, self.hold_neighbours = {}, False

    @property
    def one(self) -> int:
        """The position of the number 1."""
        return len(self.signals.names)

    @lazy
    def steps(self) -> int:
        """For how many steps it is given. The last of them holds for ever."""
        return max(len(getattr(self, name).values) for name in _SERIES)

    def at(self, step: int) -> "Model":
        """Return the model of one step, as one that does not change."""
        return self._during(slice(step, step + 1)) if self.steps > 1 else self

    def equals(self, other: "Model") -> bool:
        """Tell whether the matrices are the same."""
        ours, theirs = ([part for name in _SERIES for part in vars(m)[name]] for m in (self, other))
        return all(map(np.array_equal, ours, theirs))

    def advanced(self) -> "Model":
        """Move on by one step. A model that no longer changes returns itself."""
        if self.steps == 1:
            return self
        model = self._during(slice(1, None))
        model.parts = {name: part.advanced() for name, part in self.parts.items()}
        return model

    def _during(self, steps: slice) -> "Model":
        model = self._twin()
        vars(model).update({name: getattr(self, name).during(steps) for name in _SERIES})
        model.about = self.about[steps] if steps.start < len(self.about) else self.about[-1:]
        return model

    def _twin(self) -> "Model":
        model = object.__new__(Model)
        vars(model).update({name: vars(self)[name] for name in _DESCRIPTION})
        return model

    def updated(self, given: Any) -> "Model":
        """Take {subsystem: {matrix: value}} and {(source, target): {matrix: value}}."""
        if not self.parts:
            raise ModelError(
                "This controller was stored without its subsystems' own matrices. Make a new one "
                "from the network."
            )
        model, parts = self._twin(), dict(self.parts)
        for key, values in entries(given, "The model", "{'subsystem': {'A': matrix}}"):
            changes = dict(entries(values, f"The model of {key!r}", "{'A': matrix}"))
            if isinstance(key, tuple) and len(key) in (2, 3):
                parts[key[1]] = self._relinked(parts, key, changes)
                continue
            part = find(key, parts, "subsystem")
            if "system" in changes:
                changes = revised(part, changes.pop("system"), self.dt) | changes
            parts[key] = part.changed(changes, series=True)
        model.parts = parts
        model._stack()
        return model

    def _relinked(self, parts: dict[str, Part], key: Any, changes: Mapping[str, Any]) -> Part:
        source, target = (find(name, parts, "subsystem") for name in key[:2])
        link = f"link from {source.name!r} to {target.name!r}"
        found = [at for at in target.links if at[0] == source.name and key[2:] in ((), at[1:])]
        if not found:
            raise ModelError(f"The network has no such {link}. Declare it with couple.")
        if len(found) > 1:
            raise ModelError(f"There is more than one {link}. Name it (source, target, delay).")
        block, lag = read_link(source, target, changes, target.links[found[0]]), found[0][1]
        sent = np.array(list(self.signals.of(source.name, self.signals.planned).values()))
        for k in sent[block.any(axis=(0, 1))] if lag else ():
            if (k, lag) not in self.signals.late:
                raise ModelError(
                    f"The delayed {link} does not carry {self.signals.label(k)}, so its past is "
                    "not known. Give it an entry for that signal in couple."
                )
        return target._replace(links={**target.links, found[0]: block})

    def _stack(self) -> None:
        signals, parts = self.signals, self.parts.values()
        blocks: dict[str, list[Any]] = {name: [] for name in _SERIES}
        continuous = np.zeros(self.one + 1, np.bool_)
        for part in parts:
            x, u, y, d = ([signals.index[part.name][s] for s in kind] for kind in part[1:5])
            late = list(map(signals.at_lag, u, part.delays))
            continuous[x] = part.continuous
            places = {
                "A": ("motion", x, x),
                "B": ("motion", x, late),
                "E": ("motion", x, d),
                "drift": ("motion", x, [self.one]),
                "C": ("readout", y, x),
                "D": ("readout", y, late + d),
                "Q": ("weights", x + y, x + y),
                "R": ("weights", u, u),
                "R_rate": ("rate_weights", u, u),
            }
            for key in filter(part.arrays.__contains__, places):
                blocks[places[key][0]].append((*places[key][1:], part.arrays[key]))
            for (source, lag), block in part.links.items():
                sent = signals.of(source, signals.planned).values()
                blocks["motion"].append((x, [signals.late.get((k, lag), k) for k in sent], block))
        motion, readout, self.weights, self.rate_weights = map(Entries.of_blocks, blocks.values())
        if signals.biased:
            motion, readout = self._with_biases(motion, readout)
        self.motion = discretise(motion, continuous, signals, self.dt, self.hold_neighbours)
        self.readout, self.about = readout, np.zeros((1, self.one))
        if any("about" in part.arrays for part in parts):
            self._move_to_operating_point()
        if signals.registers:
            self.motion = joined([self.motion, Entries.of(signals.registers, signals.feeds)])
        has_input = np.zeros(self.quantities.soft.size, np.bool_)
        rows, columns, _ = self.limited
        has_input[rows[(columns >= self.nx) & (columns < signals.inputs.stop)]] = True
        self.quantities = self.quantities._replace(has_input=has_input)

    def _with_biases(self, motion: Entries, readout: Entries) -> tuple[Entries, Entries]:
        """A bias pushes a state, or shifts an output, or acts wherever an input does."""
        signals, bias = self.signals, np.full(self.one + 1, -1)
        for name, signal in signals.biased:
            if signal in signals.index[name]:  # a simulated plant may lack the outputs
                bias[signals.index[name][signal]] = signals.index[name][f"{signal} bias"]
        acting = np.full(self.one + 1, -1)
        acting[signals.inputs] = bias[signals.inputs]
        acting[signals.registers] = acting[signals.source]
        found = []
        for matrix, kind in ((motion, signals.shown), (readout, signals.outputs)):
            own = kind.start + np.flatnonzero(bias[kind] >= 0)
            copied = matrix.where(acting[matrix.columns] >= 0)
            copied = copied._replace(columns=acting[copied.columns])
            found.append(joined([matrix, copied, Entries.of(own, bias[own])]))
        return found[0], found[1]

    def _move_to_operating_point(self) -> None:
        """Add the constants that let matrices for deviations act on the signals themselves."""
        signals = self.signals
        given = [(p, p.arrays["about"]) for p in self.parts.values() if "about" in p.arrays]
        lengths = len(self.motion.values), len(self.readout.values), *(len(a) for _, a in given)
        about = np.zeros((max(lengths), self.one + 1))
        about[:, signals.outputs] = np.nan
        for part, values in given:
            at = [signals.index[part.name][signal] for signal in part.signals]
            about[:, at] = lasting(values, len(about))
        about[:, signals.registers] = about[:, signals.source]
        for name, kind in (("motion", signals.shown), ("readout", signals.outputs)):
            matrix = getattr(self, name)
            image = matrix.times(about, kind.stop)[:, kind]
            about[:, kind] = np.where(np.isnan(about[:, kind]), image, about[:, kind])
            constant = kind, [self.one], (about[:, kind] - image)[:, :, None]
            setattr(self, name, joined([matrix, Entries.of_blocks([constant])]))
        self.about = about[:, :-1]

    @lazy
    def limited(self) -> Entries:
        """Gives each quantity but for its `earlier` part, with the outputs written out."""
        limited = self.quantities
        at = limited.offset.nonzero()[0]
        offsets = Entries.of(at, np.full(at.size, self.one), limited.offset[at])
        rows = joined([Entries.of_matrix(limited.rows), offsets])
        return rows.substituted(self.signals.outputs, self.readout)

    @lazy
    def stage_cost(self) -> Entries:
        """The weights on states and inputs, with those of the outputs written out."""
        cost, outputs, width = self.weights, self.signals.outputs, self.nx + self.nu
        for _ in range(2 if outputs else 0):
            cost = cost.substituted(outputs, self.readout).transposed()
        return cost.where((cost.rows < width) & (cost.columns < width))

    @lazy
    def plant(self) -> Entries:
        """[A B]"""
        return self.motion.where(self.motion.columns < self.nx + self.nu)

    def stacked(self, tracked: Vector, disturbances: Vector) -> Vector:
        """Make the vector that the matrices act on, or one for each row. Outputs may be absent."""
        z = np.zeros((*tracked.shape[:-1], self.one + 1))
        z[..., : tracked.shape[-1]], z[..., -1] = tracked, 1.0
        z[..., self.signals.disturbances.start : -1] = disturbances
        return z

    def outputs(self, z: Vector) -> Vector:
        outputs = self.signals.outputs
        return self.readout.times(z, outputs.stop)[..., outputs.start :]

    @lazy
    def A(self) -> csr_array:
        return _block(self.motion, self.signals.states, self.signals.states)

    @lazy
    def B(self) -> csr_array:
        return _block(self.motion, self.signals.states, self.signals.inputs)

    @lazy
    def Q(self) -> csr_array:
        return _block(self.stage_cost, self.signals.states, self.signals.states)

    @lazy
    def S(self) -> csr_array:
        """A step costs xᵀQx + 2xᵀSu + uᵀRu."""
        return _block(self.stage_cost, self.signals.states, self.signals.inputs)

    @lazy
    def R(self) -> csr_array:
        return _block(self.stage_cost, self.signals.inputs, self.signals.inputs)

    @lazy
    def input_weight(self) -> csr_array:
        """R without what the outputs add to it."""
        return _block(self.weights, self.signals.inputs, self.signals.inputs)


def _block(whole: Entries, rows: range, columns: range) -> csr_array:
    i, j = whole.rows - rows.start, whole.columns - columns.start
    inside = (i >= 0) & (i < len(rows)) & (j >= 0) & (j < len(columns))
    return Entries(i, j, whole.values).where(inside).matrix(len(rows), len(columns))
