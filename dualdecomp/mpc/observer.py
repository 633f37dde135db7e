"""What the user says about sensors and disturbances, for a Kalman filter."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dualdecomp.errors import ModelError
from dualdecomp.mpc.arguments import entries, find, one_number, positive
from dualdecomp.mpc.labelled import has_names
from dualdecomp.mpc.model import Model
from dualdecomp.mpc.network import Network
from dualdecomp.runtime.arrays import Vector


@dataclass(frozen=True, kw_only=True, eq=False)
class Observer:
    """A Kalman filter between the sensors and the controller.

    Noise is a standard deviation in the signal's own unit: one number, {subsystem: number}, or
    {subsystem: {signal: number}}.
    """

    #: Of the sensors. They measure the outputs, or the states if the network has no outputs.
    #: Signals that are named are the only ones measured, and may be states or outputs.
    noise: Any = 0.01
    #: {subsystem: names} of disturbances that drift slowly away from their forecast. The name of a
    #: state, an input or an output stands for an unknown bias on that signal.
    estimate: Any = None
    #: How much each state, and each estimated signal, moves at random in one step. By default
    #: that moves some measurement by 0.3 of its noise for a state, and all of it for the others.
    process: Any = None
    #: The states at the first step, as far as they are known.
    initial: Any = None


class Sensing(NamedTuple):
    """An `Observer`, in a model's positions."""

    noise: dict[int, float]  #: of each sensor, in the order of the signals
    estimated: list[int]  #: the disturbances and biases
    process: dict[int, float]  #: as far as it is given
    initial: Vector  #: NaN where it is not known


def biased_signals(network: Any, observer: Any) -> list[tuple[str, str]]:
    """List the signals to be estimated that the network has no disturbance for."""
    if observer is None or not isinstance(network, Network):
        return []
    if not isinstance(observer, Observer):
        raise ModelError(f"observer must be an mpc.Observer(...), not {observer!r}.")
    for name, signal in (named := _estimated(observer)):
        find(signal, dict.fromkeys(network[name]._part.signals), "signal", repr(name))
    return [(name, signal) for name, signal in named if signal not in network[name].disturbances]


def sensing(model: Model, observer: Observer) -> Sensing:
    signals = model.signals
    repeated = [signals.index[part.name][s] for part in model.parts.values() for s in part.sensed]
    usual = [*repeated, *signals.outputs] or list(signals.shown)
    noise = _deviations(model, observer.noise, usual, {*signals.shown, *signals.outputs}, "noise")
    for k, value in noise.items():
        positive(value, f"The noise of {signals.label(k)}")
    if not noise:
        raise ModelError("The observer has no sensor. Name some in its noise.")
    estimated: dict[int, None] = {}
    for name, signal in _estimated(observer):
        own, is_bias = signals.index[name], (name, signal) in signals.biased
        estimated[own[f"{signal} bias" if is_bias else signal]] = None
    moving = [*signals.shown, *estimated]
    given = {} if observer.process is None else observer.process
    process = _deviations(model, given, moving, {*moving}, "process noise")
    if still := [k for k in estimated if process.get(k) == 0]:
        raise ModelError(f"The process noise of {signals.label(still[0])} must be above 0.")
    given, what = {} if observer.initial is None else observer.initial, "The initial value"
    initial = signals.gather(given, signals.shown, "state", what, np.nan)
    signals.check(np.where(np.isnan(initial), 0.0, initial), signals.shown, what)
    return Sensing(dict(sorted(noise.items())), sorted(estimated), process, initial)


def _estimated(observer: Observer) -> list[tuple[str, str]]:
    given, example = {} if observer.estimate is None else observer.estimate, "{'subsystem': ['d']}"
    pairs = [
        (name, str(signal))
        for name, own in entries(given, "The observer's estimate", example)
        for signal in (own if np.iterable(own) and not isinstance(own, str) else [own])
    ]
    return list(dict.fromkeys(pairs))


def _deviations(
    model: Model, given: Any, usual: list[int], allowed: set[int], what: str
) -> dict[int, float]:
    """Read standard deviations. A number stands for all of the `usual` signals that it covers."""
    signals, among = model.signals, {*usual}
    if not (isinstance(given, Mapping) or has_names(given)):
        found = dict.fromkeys(usual, one_number(given, f"The observer's {what}"))
    else:
        found = {}
        for name, values in signals.nested(given, f"The {what}"):
            if not (isinstance(values, Mapping) or has_names(values)):
                values = dict.fromkeys(signals.of(name, among), values)
            kind = "state or output" if what == "noise" else "state or estimated signal"
            for k, value in signals.walk({name: values}, allowed, kind, f"The {what}"):
                found[k] = one_number(value, f"The {what} of {signals.label(k)}")
    for k, value in found.items():
        if value < 0:
            raise ModelError(f"The {what} of {signals.label(k)} is {value:g}. Give one above 0.")
    return found
