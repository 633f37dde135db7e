"""A Kalman filter on the states and the estimated disturbances, with a covariance for each cluster.

The covariance is carried from step to step, so a missing measurement or a new model is handled
exactly. Clusters are padded to one size, and all of them are worked on at once.
"""

import copy
from typing import Any, NamedTuple

import numpy as np

from dualdecomp.errors import ModelError
from dualdecomp.linalg.block_diagonal import DENSE_LIMIT
from dualdecomp.mpc.clusters import find_clusters
from dualdecomp.mpc.entries import Entries, Positions, joined
from dualdecomp.mpc.model import Model
from dualdecomp.mpc.observer import Sensing
from dualdecomp.runtime.arrays import Mask, Vector

_CLUSTER = 24  # unknowns; clusters grow from here until the estimate's error dies away
#: By default, a state's random step moves a measurement by so much of that one's own noise. A
#: disturbance's moves it by all of it, so that a lasting error is soon put down to the disturbance.
_AGILITY = 0.3
_SPELL = 20  # steps over which that effect is taken
_DOUBT = (
    100.0,
    10.0,
)  # at first, an unknown state and a disturbance may be off by so many steps' noise


class Belief(NamedTuple):
    state: Vector  #: with the registers of delays
    bias: Vector | None = None  #: what each disturbance has beyond its forecast
    covariance: Vector | None = None


class Filter:
    def __init__(
        self, model: Model, sensing: Sensing, design: tuple[Positions, Vector] | None = None
    ) -> None:
        """A `design`, the clusters and the process noise, is worked out unless it is given."""
        self.sensing, signals = sensing, model.signals
        self._unknowns = np.array([*signals.states, *sensing.estimated])
        self._noise = np.array([*sensing.noise.values()])
        self._read_off(model)
        if design:
            self._arrange(design[0])
            self._pack()
            self._process = design[1]
            return
        labels, size = [signals.label(k) for k in self._unknowns], _CLUSTER
        while True:
            self._arrange(
                find_clusters(self._A, self._C, signals.owner[self._unknowns], size, labels)
            )
            self._pack()
            self._process = self._process_noise()
            if (growing := self._growing_error()) is None:
                return
            if (size := 3 * size) > DENSE_LIMIT:
                raise ModelError(
                    f"The estimate of {labels[growing]} does not settle: its links are too strong "
                    "for the sensors near it. Measure more outputs there."
                )

    def description(self) -> dict[str, Any]:
        return {"sensing": self.sensing, "design": (self._at[0], self._process)}

    def renewed(self, model: Model) -> "Filter":
        """Return the filter for another model of the network. Clusters and noise stay."""
        twin = copy.copy(self)
        twin._read_off(model)
        twin._pack()
        return twin

    def _read_off(self, model: Model) -> None:
        """The sensors' rows are in units of their noise."""
        self._model, sensors = model, list(self.sensing.noise)
        self._sensors = Entries.of(range(len(sensors)), sensors, 1 / self._noise)
        self._sensors = self._sensors.substituted(model.signals.outputs, model.readout)
        place, drifting = np.full(model.one + 1, -1), np.arange(model.nx, self._unknowns.size)
        place[self._unknowns] = np.arange(self._unknowns.size)
        A, self._C = (
            Entries(rows, place[columns], values[:1]).where(place[columns] >= 0)
            for rows, columns, values in (model.motion, self._sensors)
        )
        self._A = joined([A, Entries.of(drifting, drifting)])

    def _arrange(self, cluster: Positions) -> None:
        owner = self._model.signals.owner
        home = np.empty(owner.max() + 1, np.int64)
        home[owner[self._unknowns]] = cluster
        self._at, self._sensor_at = _slots(cluster), _slots(home[owner[list(self.sensing.noise)]])
        self._shape = int(cluster.max()) + 1, int(self._at[1].max()) + 1

    def _pack(self) -> None:
        (cluster, place), (count, size) = self._at, self._shape
        self._A_blocks = np.zeros((count, size, size))
        self._C_blocks = np.zeros((count, self._sensor_at[1].max() + 1, size))
        rows, columns, values = self._A.where(cluster[self._A.rows] == cluster[self._A.columns])
        np.add.at(self._A_blocks, (cluster[rows], place[rows], place[columns]), values[0])
        rows, columns, values = self._C
        at = cluster[columns], self._sensor_at[1][rows], place[columns]
        np.add.at(self._C_blocks, at, values[0])

    def _process_noise(self) -> Vector:
        """Return the standard deviation of each unknown's random step."""
        signals, response = self._model.signals, self._C_blocks
        effect, age = np.zeros((2, *self._shape))
        for _ in range(self._shape[1] + _SPELL):
            now = np.abs(response).max(axis=1)
            age += (age > 0) | (now > 0)
            effect = np.where(age <= _SPELL, np.maximum(effect, now), effect)
            if (age[self._at] > _SPELL).all():
                break
            response = np.clip(response @ self._A_blocks, -1e100, 1e100)
        effect, direct = effect[self._at], np.abs(self._C_blocks).max(axis=1)[self._at]
        # A state that sensors hardly see must not be made to explain their noise.
        effect[signals.states] = np.maximum(effect, 0.01 * direct[direct > 0].min(initial=1))[
            signals.states
        ]
        deviation = np.zeros(self._model.one)
        deviation[self._unknowns] = 1 / np.where(effect > 0, effect, np.inf)
        deviation[signals.shown] *= _AGILITY
        deviation[signals.registers] = 0.0
        deviation[list(self.sensing.process)] = list(self.sensing.process.values())
        return deviation.take(self._unknowns)

    def _growing_error(self) -> int | None:
        """Run the error of the settled filter, and return an unknown in which it grows, if any."""
        if (self._at[0][self._A.rows] == self._at[0][self._A.columns]).all():
            return None  # Kalman's own filter is stable
        P, present = self._first_covariance(), np.ones(self._noise.size, np.bool_)
        for _ in range(60):
            gain, P = self._gain(P, present)
            P = self._spread(P)
        unit = np.sqrt(np.diagonal(P, axis1=1, axis2=2)[self._at]) + 1e-100
        error, sizes = unit * np.sin(np.arange(1.0, unit.size + 1) ** 2), list[float]()
        while len(sizes) < 600 and 1e-3 < (size := np.abs(error / unit).max()) < 1e100:
            sizes.append(size)
            error = self._A.times(
                error - self._apply(gain, self._C.times(error, present.size)), unit.size
            )
        settles = size <= 1e-3 or size < max(sizes[len(sizes) // 2 : -len(sizes) // 4])
        return None if settles else int(np.abs(error / unit).argmax())

    def _first_covariance(self) -> Vector:
        doubt, unknown = np.full(self._unknowns.size, _DOUBT[1]), np.isnan(self.sensing.initial)
        doubt[: unknown.size] = np.where(unknown, _DOUBT[0], 1.0)
        # With no process noise, the unit of a sensor is all that tells the size of a state.
        is_still = np.append(unknown, np.zeros(doubt.size - unknown.size, np.bool_)) & (
            self._process == 0
        )
        return self._diagonal(doubt * np.where(is_still, self._noise.max(), self._process))

    def _diagonal(self, deviation: Vector) -> Vector:
        blocks = np.zeros(self._A_blocks.shape)
        blocks[*self._at, self._at[1]] = deviation**2
        return blocks

    def _gain(self, P: Vector, present: Mask) -> tuple[Vector, Vector]:
        """Return the gain and, in Joseph's form, the covariance after a measurement."""
        C = self._C_blocks
        if not present.all():
            C = C.copy()
            C[self._sensor_at[0][~present], self._sensor_at[1][~present]] = 0.0
        seen = C @ P
        gain = _swapped(np.linalg.solve(seen @ _swapped(C) + np.eye(C.shape[1]), seen))
        left = np.eye(C.shape[2]) - gain @ C
        return gain, left @ P @ _swapped(left) + gain @ _swapped(gain)

    def _apply(self, gain: Vector, innovation: Vector) -> Vector:
        packed = np.zeros((*self._C_blocks.shape[:2], 1))
        packed[*self._sensor_at, 0] = innovation
        change: Vector = (gain @ packed)[*self._at, 0]
        return change

    def _spread(self, P: Vector) -> Vector:
        P = self._A_blocks @ P @ _swapped(self._A_blocks)
        P[*self._at, self._at[1]] += self._process**2
        return (P + _swapped(P)) / 2

    def read(self, given: Any, needed: Mask | None = None) -> Vector:
        """Read one value for each sensor, with NaN for one that is missing."""
        signals, sensors, what = self._model.signals, self.sensing.noise, "The measurement"
        if given is None:
            return np.full(len(sensors), np.nan)
        left_out = -1.234e300
        y = signals.gather(given, sensors, "sensor for", what, left_out)
        y = y if needed is None else np.where(needed, y, 0.0)
        if (y == left_out).any():
            label = signals.label(list(sensors)[(y == left_out).argmax()])
            raise ModelError(
                f"{what} of {label} is left out. Give a number, or None if it is missing."
            )
        signals.check(np.where(np.isnan(y), 0.0, y), sensors, what)
        return y

    def first_belief(self, before: Vector) -> Belief:
        model, initial = self._model, self.sensing.initial
        shown = np.where(np.isnan(initial), model.about[0, : initial.size], initial)
        bias = np.zeros(len(model.signals.disturbances))
        return Belief(model.signals.with_steady_past(shown, before), bias, self._first_covariance())

    def corrected(self, prior: Belief, y: Vector, before: Vector, forecast: Vector) -> Belief:
        """Take in a measurement, made while the last input still acts."""
        assert prior.bias is not None and prior.covariance is not None
        model, present = self._model, ~np.isnan(y)
        z = model.stacked(np.concatenate([prior.state, before]), forecast + prior.bias)
        innovation = np.where(present, y / self._noise - self._sensors.times(z, y.size), 0.0)
        gain, covariance = self._gain(prior.covariance, present)
        change = np.zeros(model.one)
        change[self._unknowns] = self._apply(gain, innovation)
        bias = prior.bias + change[model.signals.disturbances.start :]
        return Belief(prior.state + change[: model.nx], bias, covariance)

    def predicted(self, belief: Belief, state: Vector) -> Belief:
        """Move the covariance on to the next step, whose expected `state` is given."""
        assert belief.covariance is not None
        return Belief(state, belief.bias, self._spread(belief.covariance))


def _slots(cluster: Positions) -> tuple[Positions, Positions]:
    """Number the items within each cluster."""
    order, place = cluster.argsort(kind="stable"), np.empty(cluster.size, np.int64)
    place[order] = np.arange(cluster.size) - cluster[order].searchsorted(cluster[order])
    return cluster, place


def _swapped(blocks: Any) -> Vector:
    return np.asarray(blocks).swapaxes(1, 2)
