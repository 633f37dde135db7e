"""A controller's problem, written in CVXPY."""

from typing import Any

import numpy as np
from cvxpy import Constant, Minimize, Parameter, Problem, Variable, multiply, psd_wrap, quad_form


class MpcProblem:
    """A CVXPY `problem` and its parts. `export["cart0"]["force"]` is one signal over time."""

    def __init__(self, horizon: Any, form: Any, forecast: Any) -> None:
        model, planned, width = horizon.model, horizon.planned, horizon.width
        self._model, nx, shown = model, model.nx, len(model.signals.shown)
        plan = Variable(form.columns, name="plan")
        blocks = plan.reshape((horizon.steps + 1, width), order="C")[: horizon.shown + 1]
        self.x = blocks[:, :shown]  #: the stacked states, with a row for each time
        self.u = blocks[1:, nx:planned]  #: the stacked inputs
        self._blocks, self._forecast = blocks, forecast
        #: Set these two parameters to solve again from another state.
        self.x0 = Parameter(shown, name="x0", value=form.lower[:shown])
        self.last_input = Parameter(model.nu, name="last_input", value=form.lower[nx:planned])
        constraints = [plan[:shown] == self.x0, plan[nx:planned] == self.last_input]
        if nx > shown:  # what the delays hold
            constraints.append(plan[shown:nx] == form.lower[shown:nx])
        first = horizon.carried.size
        if first > planned:
            C = model.readout.matrix(model.one, model.one + 1)[horizon.lifted][:, :shown]
            constraints.append(
                plan[planned:first] == form.lower[planned:first] + C @ (self.x0 - self.x0.value)
            )
        constraints += _between(plan[first:], form.lower[first:], form.upper[first:])
        constraints += _between(form.G @ plan, form.row_lower, form.row_upper)
        cost = form.q @ plan + form.constant
        if form.H.nnz:
            cost += quad_form(plan, psd_wrap(form.H / 2))
        self.problem = Problem(Minimize(cost), constraints)

    def __getitem__(self, subsystem: str) -> dict[str, Any]:
        signals = self._model.signals
        return {name: self._signal(k) for name, k in signals.of(subsystem, signals.tracked).items()}

    def _signal(self, k: int) -> Any:
        model, blocks = self._model, self._blocks
        if k not in model.signals.outputs:
            return blocks[int(k >= model.nx) :, k]
        times = blocks.shape[0] - int(model.quantities.has_input[k])
        output = model.readout.where(model.readout.rows == k)
        known = model.stacked(np.zeros((times, 0)), self._forecast[:times])
        total = Constant(output.times(known, k + 1)[:, k])
        factors = output.values.take(np.arange(times), axis=0, mode="clip").T
        for j, factor in zip(output.columns.tolist(), factors, strict=True):
            if j in model.signals.planned:
                total = total + multiply(factor, self._signal(j)[:times])
        return total


def from_mpc(controller: Any, x: Any, *, last_input: Any = None) -> MpcProblem:
    """Write the problem that `controller.step(x)` would solve. The controller is left as it is."""
    from dualdecomp.mpc.export import exported

    return MpcProblem(*exported(controller, x, last_input))


def _between(values: Any, lower: Any, upper: Any) -> list[Any]:
    equal = np.flatnonzero(lower == upper)
    above, below = (np.flatnonzero(np.isfinite(side) & (lower < upper)) for side in (lower, upper))
    constraints = [values[equal] == upper[equal]] if equal.size else []
    constraints += [values[above] >= lower[above]] if above.size else []
    return constraints + ([values[below] <= upper[below]] if below.size else [])
