"""The plant of a simulation: the model, another network, or the user's function."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dualdecomp.errors import ModelError
from dualdecomp.mpc.model import Model
from dualdecomp.mpc.network import Network
from dualdecomp.runtime.arrays import Vector


class _Running:
    """A model, with what its delays hold."""

    def __init__(self, model: Model, x: Vector, before: Vector, past: Mapping[Any, float]) -> None:
        self.model, signals = model, model.signals
        steady = signals.with_steady_past(x, before)
        self._registers = np.array(
            [past.get(signals.names[k], steady[k]) for k in signals.registers]
        )

    def stacked(self, x: Vector, u: Vector, d: Vector) -> Vector:
        return self.model.stacked(np.concatenate([x, self._registers, u]), d)

    def advance(self, x: Vector, u: Vector, d: Vector) -> Vector:
        after = self.model.motion.times(self.stacked(x, u, d), self.model.nx)
        self._registers, self.model = after[x.size :], self.model.advanced()
        return after[: x.size]


class Plant:
    """A network with the model's outputs gives them itself. Otherwise the model's C and D do."""

    def __init__(
        self, model: Model, given: Any, x: Vector, before: Vector, past: Mapping[Any, float]
    ) -> None:
        """`past` has the values of the controller's registers by name, if it has any yet."""
        if not (callable(given) or isinstance(given, Network | None)):
            raise ModelError(
                "The plant must be an mpc.Network or a function (x, u, step) -> next x."
            )
        self._function = given if callable(given) else None
        self._moving = self._sensing = _Running(model, x, before, past)
        if isinstance(given, Network):
            true = _like(model, given)
            self._moving = _Running(true, x, before, past)
            if _names(true, "outputs") == _names(model, "outputs"):
                self._sensing = self._moving

    def outputs(self, x: Vector, u: Vector, d: Vector) -> Vector:
        model = self._sensing.model
        return model.outputs(self._sensing.stacked(x, u, d)) if model.signals.outputs else x[:0]

    def advance(self, x: Vector, u: Vector, d: Vector, step: int) -> Any:
        after = self._moving.advance(x, u, d)
        if self._sensing is not self._moving:
            self._sensing.advance(x, u, d)
        return self._function(x.copy(), u.copy(), step) if self._function else after


def _like(model: Model, network: Network) -> Model:
    """Its delays and its outputs may differ."""
    true = Model(network, model.signals.biased)
    for kinds in (("shown", "inputs", "disturbances"), ("shown",), ("inputs",)):
        ours, theirs = _names(model, *kinds), _names(true, *kinds)
        if ours != theirs:
            odd = sorted({*ours} ^ {*theirs})
            hint = f"only one has {'.'.join(odd[0])}" if odd else "their order differs"
            raise ModelError(f"The plant must have the same signals as the model, but {hint}.")
    if true.dt != model.dt:
        raise ModelError(
            f"The plant has dt={true.dt:g} and the model {model.dt:g}. Make them equal."
        )
    return true


def _names(model: Model, *kinds: str) -> list[tuple[str, str]]:
    return [model.signals.names[k] for kind in kinds for k in getattr(model.signals, kind)]
