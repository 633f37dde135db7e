"""A controller's problem, written in CVXPY."""

from typing import Any

import numpy as np
from cvxpy import Minimize, Parameter, Problem, Variable, psd_wrap, quad_form


class MpcProblem:
    """A CVXPY `problem` and its parts. `export["cart0"]["force"]` is one signal over time."""

    def __init__(self, horizon: Any, form: Any) -> None:
        nx, planned, width = horizon.model.nx, horizon.planned, horizon.width
        self._signals = horizon.model.signals
        plan = Variable(form.columns, name="plan")
        blocks = plan.reshape((horizon.steps + 1, width), order="C")
        self.x = blocks[:, :nx]  #: the stacked states, with a row for each time
        self.u = blocks[1:, nx:planned]  #: the stacked inputs
        #: Set these two parameters to solve again from another state.
        self.x0 = Parameter(nx, name="x0", value=form.lower[:nx])
        self.last_input = Parameter(planned - nx, name="last_input", value=form.lower[nx:planned])
        constraints = [plan[:nx] == self.x0, plan[nx:planned] == self.last_input]
        constraints += _between(plan[planned:], form.lower[planned:], form.upper[planned:])
        constraints += _between(form.G @ plan, form.row_lower, form.row_upper)
        cost = form.q @ plan + form.constant
        if form.H.nnz:
            cost += quad_form(plan, psd_wrap(form.H / 2))
        self.problem = Problem(Minimize(cost), constraints)

    def __getitem__(self, subsystem: str) -> dict[str, Any]:
        nx, own = len(self._signals.states), self._signals.of(subsystem, self._signals.planned)
        return {name: self.x[:, k] if k < nx else self.u[:, k - nx] for name, k in own.items()}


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
