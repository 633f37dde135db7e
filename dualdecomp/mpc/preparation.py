"""All that follows from a model and a schedule, short of a measurement and of the solvers."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dualdecomp.mpc.horizon import Horizon, Outlook
from dualdecomp.mpc.input_limits import InputLimits
from dualdecomp.mpc.model import Model
from dualdecomp.mpc.schedule import Schedule, Window
from dualdecomp.mpc.targets import Targets
from dualdecomp.mpc.terminal import Ingredients, Terminal
from dualdecomp.runtime.arrays import Index, Mask, Vector
from dualdecomp.runtime.lazy import lazy


@dataclass(frozen=True, eq=False)
class Preparation:
    horizon: Horizon
    targets: Targets
    input_limits: InputLimits
    schedule: Schedule
    bias: Vector | None = None  #: the observer's, on the forecast

    @staticmethod
    def of(
        model: Model, schedule: Schedule, steps: int, held: Index, given: Terminal, needs_room: bool
    ) -> "Preparation":
        needs_room |= isinstance(getattr(given, "states", None), str)
        target = Targets(model, steps, needs_room).final(schedule, None)
        terminal = Ingredients(model.at(steps), given, target)
        return Preparation.restored(model, schedule, steps, held, terminal, needs_room)

    @staticmethod
    def restored(
        model: Model,
        schedule: Schedule,
        steps: int,
        held: Index,
        terminal: Ingredients,
        needs_room: bool,
    ) -> "Preparation":
        targets = Targets(model, steps, needs_room or terminal.made_for is not None)
        horizon = Horizon(model, terminal, steps, held, _watched(model, schedule))
        return Preparation(horizon, targets, InputLimits(model), schedule)

    def description(self) -> dict[str, Any]:
        """Return what `restored` takes."""
        horizon = self.horizon
        problem = {"model": horizon.model, "schedule": self.schedule, "terminal": horizon.terminal}
        return problem | {"steps": horizon.shown, "held": horizon.held}

    def revised(self, model: Model, schedule: Schedule, bias: Vector | None) -> "Preparation":
        old, watched = self.horizon, _watched(model, schedule)
        new, terminal = replace(self, schedule=schedule, bias=bias), old.terminal
        if model is not old.model:
            targets = Targets(model, old.shown, self.targets.needs_room)
            if not (last := model.at(old.shown)).equals(terminal._model):
                terminal = terminal.renewed(last, targets.final(schedule, bias))
            new = replace(new, targets=targets, input_limits=InputLimits(model))
        elif not (watched > old.watched).any():
            return new
        return replace(
            new, horizon=Horizon(model, terminal, old.shown, old.held, watched | old.watched)
        )

    @lazy
    def target(self) -> Window:
        """The complete data that hold in the end."""
        return self.targets.final(self.schedule, self.bias)

    @lazy
    def shrinkage(self) -> float:
        terminal = self.horizon.terminal
        return (
            1.0 if terminal.made_for is None else terminal.shrinkage(terminal._model, self.target)
        )

    @lazy
    def outlook(self) -> Outlook:
        return self._outlook(self.schedule, self.bias, self.shrinkage)

    def outlook_for(self, schedule: Schedule, bias: Vector | None) -> Outlook:
        """Return the outlook of a later step of the schedule, or for a new estimate."""
        if bias is not None and bias.size:
            return replace(self, schedule=schedule, bias=bias).outlook
        if schedule is self.schedule:
            return self.outlook
        if len(schedule.table):
            return self._outlook(schedule, None, self.shrinkage)
        return self._at_rest

    @lazy
    def _at_rest(self) -> Outlook:
        return self._outlook(
            replace(self.schedule, table=self.schedule.table[:0]), None, self.shrinkage
        )

    def _outlook(self, schedule: Schedule, bias: Vector | None, shrinkage: float) -> Outlook:
        horizon, terminal, shift = self.horizon, self.horizon.terminal, None
        values = schedule.values(horizon.steps + 1)
        window = self.targets.completed(schedule.split(values), bias)
        if horizon.lifted.size and (terminal.set.lower.size or not terminal.is_stage):
            shift = self.targets.terminal_shift(window, horizon.lifted)
        return horizon.outlook(schedule, values, window, shrinkage, shift)


def _watched(model: Model, schedule: Schedule) -> Mask:
    """Mark the outputs that have a limit or a price, now or later."""
    outputs = slice(model.signals.outputs.start, model.signals.outputs.stop)
    if not model.signals.outputs:
        return np.zeros(0, np.bool_)
    lower, upper = (schedule.ever(side, np.isfinite)[outputs] for side in ("lower", "upper"))
    return lower | upper | schedule.ever("price", lambda values: values != 0)[outputs]
