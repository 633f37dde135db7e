"""What a controller returns for one measurement."""

from collections.abc import Mapping
from functools import cached_property

from dualdecomp.mpc.guaranteed import Bounds
from dualdecomp.mpc.horizon import Horizon, Outlook
from dualdecomp.mpc.planner import Answer
from dualdecomp.mpc.trajectory import Trajectory, named
from dualdecomp.runtime.arrays import Vector


class Step:
    """The input to apply now, the plan behind it, and what is proved about that plan."""

    def __init__(
        self,
        horizon: Horizon,
        outlook: Outlook,
        answer: Answer,
        u: Vector,
        iterations: Mapping[str, int],
        bounds: Bounds | None,
    ) -> None:
        #: The stacked inputs. They meet their hard bounds whatever the status.
        self.u = u
        self.status = answer.status
        #: Of the whole plan, the measured state included; inf if it is infeasible.
        self.cost = answer.cost
        self.certificate = answer.certificate
        #: If infeasible, limits that cannot hold together. The plan is then the least violating.
        self.conflict = answer.conflict
        self.iterations = dict(iterations)  #: by method
        #: The constants of the guaranteed scheme, if it made this plan.
        self.bounds = bounds
        self._horizon, self._outlook, self._point = horizon, outlook, answer.point

    def __repr__(self) -> str:
        proved = f"gap={self.certificate.gap:.2g}, violation={self.certificate.violation:.2g}"
        return f"Step({self.status}, cost={self.cost:.6g}, {proved})"

    @cached_property
    def input(self) -> dict[str, dict[str, float]]:
        """The inputs by name, as in `step.input["cart0"]["force"]`."""
        signals = self._horizon.model.signals
        values = dict(zip(signals.inputs, self.u.tolist(), strict=True))
        return {
            name: named(name, {s: values[k] for s, k in signals.of(name, signals.inputs).items()})
            for name in signals.index
        }

    @cached_property
    def plan(self) -> Trajectory:
        """The predicted states, the planned inputs and the prices, over the horizon."""
        horizon, origin = self._horizon, self._outlook.origin
        blocks = origin + self._point.x.reshape(origin.shape)
        x, u = blocks[:, : horizon.model.nx], blocks[:, horizon.model.nx : horizon.planned]
        u[1] = self.u
        prices = horizon.prices(self._point)
        return Trajectory(horizon.model, x, u[1:], prices, self._outlook.window, u[0])

    def price(self, name: str, signal: str | None = None) -> float | Vector:
        """Return the first step of `plan.price`."""
        first: float | Vector = self.plan.price(name, signal)[0]
        return first
