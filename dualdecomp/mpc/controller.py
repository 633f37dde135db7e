"""The controller: it holds the data that changes, and turns measurements into inputs."""

import copy
from typing import Any, Self

import numpy as np

from dualdecomp.errors import ModelError
from dualdecomp.form import Form, Point
from dualdecomp.form.sharing import team_for
from dualdecomp.mpc.arguments import count
from dualdecomp.mpc.guaranteed import Bounds, Scheme
from dualdecomp.mpc.guarantees import Guarantees, establish
from dualdecomp.mpc.horizon import Horizon, Outlook
from dualdecomp.mpc.model import Model
from dualdecomp.mpc.network import Network
from dualdecomp.mpc.planner import Answer, Planner
from dualdecomp.mpc.recovery import least_violating
from dualdecomp.mpc.schedule import Schedule
from dualdecomp.mpc.simulation import Run, simulate
from dualdecomp.mpc.steady_state import steady_state
from dualdecomp.mpc.step import Step
from dualdecomp.mpc.terminal import Ingredients, Terminal
from dualdecomp.options import Options
from dualdecomp.result import Status
from dualdecomp.runtime.arrays import Vector
from dualdecomp.runtime.serial_blas import serial_blas
from dualdecomp.solver.budget import Budget
from dualdecomp.stored import FORMAT, format_of


class _ByComm:
    """Picks the class for `comm`. Being a base, it leaves `help` the constructor's signature."""

    _across_ranks: type  # `DistributedController` registers itself

    def __new__(cls, *arguments: Any, comm: Any = None, **settings: Any) -> Any:
        return object.__new__(cls if team_for(comm) is None else cls._across_ranks)


class Controller(_ByComm):
    """Model predictive control of a network, as it stands now, over `horizon` steps.

    `max_iters` and `time_limit` are budgets for each step. With `guaranteed`, every plan is
    feasible and the cost falls whatever the budget; a network that cannot have this is refused.
    `tol` is 1e-6 by default, or 1e-3 if guaranteed. The other keywords are those of `update`.
    With an MPI communicator as `comm`, each rank plans for its own `subsystems`.
    """

    _outlook: Outlook
    _shrinkage: float
    _scheme: Scheme | None

    @serial_blas()
    def __init__(
        self,
        network: Network,
        horizon: int,
        *,
        terminal: Terminal | None = None,
        guaranteed: bool = False,
        tol: float | None = None,
        max_iters: int | None = None,
        time_limit: float | None = None,
        comm: Any = None,
        reference: Any = None,
        forecast: Any = None,
        price: Any = None,
        limits: Any = None,
        rate_limits: Any = None,
    ) -> None:
        defaults = Options(tol=1e-3, max_iters=10_000) if guaranteed else Options()
        self._options = Options(
            tol=defaults.tol if tol is None else tol,
            max_iters=defaults.max_iters if max_iters is None else max_iters,
            time_limit=time_limit,
        )
        steps, self._guaranteed = count(horizon, "The horizon"), bool(guaranteed)
        self._model = model = Model(network)
        schedule = Schedule.of(model).updated(
            model, reference, forecast, price, limits, rate_limits
        )
        self._terminal = Ingredients(model, Terminal() if terminal is None else terminal, schedule)
        self._last_input: Vector | None = None
        self._set_up(steps, schedule)

    def _set_up(self, steps: int, schedule: Schedule) -> None:
        self._horizon = Horizon(self._model, self._terminal, steps)
        self._adopt(schedule)
        self._planner = Planner(self._horizon, self._outlook.form, self._options.tol)

    def __getstate__(self) -> dict[str, Any]:
        """The guaranteed scheme's last plan belongs to the description: the next must beat it."""
        state = {
            name: getattr(self, name)
            for name in ("_model", "_terminal", "_guaranteed", "_last_input")
        }
        options = {
            name: getattr(self._options, name) for name in ("tol", "max_iters", "time_limit")
        }
        last = self._scheme and (self._scheme._shifted, self._scheme._fall)
        more = {"steps": self._horizon.steps, "schedule": self._outlook.schedule, "last": last}
        return {"format": FORMAT, "attributes": state, "options": options, **more}

    @serial_blas()
    def __setstate__(self, state: dict[str, Any]) -> None:
        if format_of(state) == 1:
            vars(self).update(state)
            state = self.__getstate__()
        vars(self).update(state["attributes"], _options=Options(**state["options"]))
        self._set_up(state["steps"], state["schedule"])
        if self._scheme:
            self._scheme._shifted, self._scheme._fall = state["last"]

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    @property
    def subsystems(self) -> tuple[str, ...]:
        """The names of those that this process plans for: all of them, unless there is a `comm`."""
        return tuple(self._model.signals.index)

    @property
    def guarantees(self) -> Guarantees:
        """Which guarantees hold with the present data, and which assumptions fail."""
        return establish(self._model, self._terminal, self._outlook.schedule, self._guaranteed)

    @property
    def terminal_cost(self) -> Any:
        """The sparse matrix P of the terminal cost xᵀPx."""
        return self._terminal.P.copy()

    @property
    def terminal_gain(self) -> Any:
        """The sparse matrix K of the law u = Kx beyond the horizon, or None."""
        return None if self._terminal.K is None else self._terminal.K.copy()

    @property
    def terminal_set(self) -> tuple[Any, Vector, Vector]:
        """(F, lower, upper), for lower ≤ F (x - reference) ≤ upper at the end of the horizon."""
        rows, lower, upper, _ = self._terminal.set
        return rows.copy(), self._shrinkage * lower, self._shrinkage * upper

    def update(
        self,
        *,
        reference: Any = None,
        forecast: Any = None,
        price: Any = None,
        limits: Any = None,
        rate_limits: Any = None,
    ) -> None:
        """Change data without a rebuild. Each keyword takes {subsystem: {signal: value}}.

        A value is a number, or a series whose entry 0 is for the next `step`. Each step moves one
        entry on, and the last entry holds for ever. Limits are pairs (lower, upper) of values;
        `limits` also takes {requirement: value}. What is not named stays as it is.
        """
        changes = reference, forecast, price, limits, rate_limits
        self._adopt(self._outlook.schedule.updated(self._model, *changes))

    def steady_state(self, set_point: Any) -> dict[str, dict[str, float]]:
        """Complete {subsystem: {signal: value}} to a `reference` at which the network rests."""
        return steady_state(self._model, self._outlook.schedule, set_point)

    def step(self, x: Any, *, last_input: Any = None) -> Step:
        """Plan from the measured state, and move the clock on by one step.

        `x` is {subsystem: states} with a list or {state: value} for each, or one stacked vector.
        Rates count from `last_input`, which by default is what the last step returned.
        """
        budget = Budget(self._options)
        horizon, outlook, form = self._problem(x, last_input)
        answer, bounds = self._solve(form, budget)
        first = slice(horizon.width + self._model.nx, horizon.width + horizon.planned)
        u = answer.point.x[first] + outlook.origin.ravel()[first]
        u = self._admissible(u)
        schedule = outlook.schedule.advanced()
        if schedule is not outlook.schedule:
            self._outlook = horizon.outlook(schedule, self._shrinkage)
        self._last_input = u.copy()
        return Step(horizon, outlook, answer, u, budget.spent, bounds)

    def simulate(
        self,
        x0: Any,
        steps: int,
        *,
        plant: Any = None,
        disturbance: Any = None,
        keep_going: bool = False,
        progress: bool | None = None,
    ) -> Run:
        """Run the closed loop on a copy of this controller. States left out of `x0` are zero.

        `plant` is a network with the same signals, or a function (x, u, step) -> next x of stacked
        vectors. `disturbance` is {subsystem: {signal: series}}: a disturbance's series replaces
        its forecast in the plant, and a state's is added to it after each step. A step that fails
        raises `StepFailed` unless `keep_going`. A progress bar shows on a terminal by default.
        """
        twin = copy.copy(self)
        twin._planner, twin._scheme = copy.copy(self._planner), copy.copy(self._scheme)
        twin._planner.forget()
        if twin._scheme:
            twin._scheme.forget()
        schedule, steps = self._outlook.schedule, count(steps, "The number of steps")
        return simulate(
            twin.step, self._model, schedule, x0, steps, plant, disturbance, keep_going, progress
        )

    def _adopt(self, schedule: Schedule) -> None:
        """Take new data, or raise and keep the old."""
        shrinkage, scheme = self._terminal.shrinkage(self._model, schedule), None
        outlook = self._horizon.outlook(schedule, shrinkage)
        if self._guaranteed:
            if failed := establish(self._model, self._terminal, schedule, True).failed:
                raise ModelError("The guaranteed scheme does not apply. " + " ".join(failed))
            with serial_blas():
                scheme = Scheme(self._horizon, outlook.form, self._options.tol)
        self._outlook, self._shrinkage, self._scheme = outlook, shrinkage, scheme

    def _problem(self, x: Any, last_input: Any) -> tuple[Horizon, Outlook, Form]:
        signals, outlook = self._model.signals, self._outlook
        state = signals.read(x, signals.states, "The measurement")
        if last_input is not None:
            before = signals.read(last_input, signals.inputs, "The last input")
        elif (before := self._last_input) is None:  # type: ignore[assignment]
            before = self._admissible(outlook.window.reference[0, self._model.nx :])
        return self._horizon, outlook, self._horizon.form(outlook, state, before)

    def _admissible(self, u: Vector) -> Vector:
        """Clip inputs to their present hard bounds."""
        window, inputs = self._outlook.window, slice(self._model.nx, self._horizon.planned)
        clipped = np.minimum(np.maximum(u, window.lower[0, inputs]), window.upper[0, inputs])
        return np.where(self._model.quantities.soft[inputs], u, clipped)

    def _solve(self, form: Form, budget: Budget) -> tuple[Answer, Bounds | None]:
        if self._scheme:
            if planned := self._scheme.solve(form.lower[: self._model.nx], budget):
                return planned
            self._scheme.forget()
            budget.lift()
        answer = self._planner.solve(form, budget)
        if answer.status is Status.INFEASIBLE:
            plan = least_violating(self._horizon, form, budget)
            point = Point(plan, np.zeros(form.rows), np.zeros(form.columns))
            answer = answer._replace(point=point)
        return answer, None
