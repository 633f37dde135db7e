"""What a controller returns for one measurement."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from dualdecomp.mpc.guaranteed import Bounds
from dualdecomp.mpc.horizon import Horizon, Outlook
from dualdecomp.mpc.planner import Answer
from dualdecomp.mpc.schedule import Window
from dualdecomp.mpc.trajectory import Trajectory
from dualdecomp.result import Certificate
from dualdecomp.runtime.arrays import Vector

_WORKING = ("_horizon", "_outlook", "_point", "_answer")


class Step:
    """The input to apply now, the plan behind it, and what is proved about that plan."""

    _artificial: Vector | None = None

    def __init__(
        self,
        horizon: Horizon,
        outlook: Outlook,
        answer: Answer,
        u: Vector,
        iterations: Mapping[str, int],
        bounds: Bounds | None,
    ) -> None:
        #: The stacked inputs. They meet all hard limits on inputs alone, whatever the status.
        self.u = u
        self.status = answer.status
        #: Of the whole plan, the measured state included; inf if it is infeasible.
        self.cost = answer.cost
        #: If infeasible, limits that cannot hold together. The plan is then the least violating.
        self.conflict = answer.conflict
        self.iterations = dict(iterations)  #: by method
        #: The constants of the guaranteed scheme, if it made this plan.
        self.bounds = bounds
        self._horizon, self._outlook, self._point = horizon, outlook, answer.point
        self._artificial, self._answer = answer.artificial, answer

    def __getstate__(self) -> dict[str, Any]:
        """The plan stands for the problem that it came from."""
        state = vars(self) | {"plan": self.plan, "certificate": self.certificate}
        return {k: v for k, v in state.items() if k not in _WORKING}

    def __repr__(self) -> str:
        proved = f"gap={self.certificate.gap:.2g}, violation={self.certificate.violation:.2g}"
        return f"Step({self.status}, cost={self.cost:.6g}, {proved})"

    @cached_property
    def certificate(self) -> Certificate:
        """What is proved about the plan. An exact plan's bound is worked out when first read."""
        return self._answer.certificate

    @cached_property
    def input(self) -> dict[str, dict[str, float]]:
        """The inputs by name, as in `step.input["cart0"]["force"]`."""
        signals = (self._horizon.model if "_horizon" in vars(self) else self.plan._model).signals
        return signals.by_name(signals.inputs, self.u.tolist())

    @cached_property
    def plan(self) -> Trajectory:
        """The predicted states and outputs, the planned inputs and the prices, over the horizon."""
        horizon, origin, times = self._horizon, self._outlook.origin, slice(self._horizon.shown + 1)
        model, window = horizon.model, Window._make(part[times] for part in self._outlook.window)
        blocks = (origin + self._point.x.reshape(origin.shape))[times]
        x, u = blocks[:, : model.nx], blocks[:, model.nx : horizon.planned]
        u[1], y = self.u, x[:, :0]
        if model.signals.outputs:
            y = model.outputs(model.stacked(np.hstack([x, np.roll(u, -1, 0)]), window.forecast))
        signals = x[:, : len(model.signals.shown)], y, u
        return Trajectory(model, signals, horizon.prices(self._point), window)

    @cached_property
    def estimate(self) -> dict[str, dict[str, float]]:
        """The states and disturbances that the plan starts from: an observer's estimate, if any."""
        signals, values = self.plan._model.signals, self._estimated()
        return signals.by_name([*signals.shown, *signals.disturbances], values.tolist())

    @cached_property
    def target(self) -> dict[str, dict[str, float]]:
        """What the plan heads for: the last references, or an artificial target."""
        model, window = self.plan._model, self.plan._window
        target = window.reference[-1].copy()
        if self._artificial is not None:
            target[: self._artificial.size] += self._artificial
            target[self._artificial.size :] = model.outputs(
                model.stacked(target, window.forecast[-1])
            )
        return model.signals.by_name(model.signals.tracked, target.tolist())

    def price(self, name: str, signal: str | None = None) -> float | Vector:
        """Return the first step of `plan.price`."""
        first: float | Vector = self.plan.price(name, signal)[0]
        return first

    def _estimated(self) -> Vector:
        return np.concatenate([self.plan.x[0], self.plan._window.forecast[0]])
