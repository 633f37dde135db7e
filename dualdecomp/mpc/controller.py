"""The controller: it holds the data that changes, and turns measurements into inputs."""

import copy
from typing import Any, NamedTuple, Self

import numpy as np

from dualdecomp.errors import ModelError
from dualdecomp.form import Form, Point
from dualdecomp.form.sharing import team_for
from dualdecomp.mpc.arguments import count
from dualdecomp.mpc.guaranteed import Bounds, Scheme
from dualdecomp.mpc.guarantees import Guarantees, establish
from dualdecomp.mpc.horizon import Outlook
from dualdecomp.mpc.kalman import Belief, Filter
from dualdecomp.mpc.model import Model
from dualdecomp.mpc.network import Network
from dualdecomp.mpc.observer import Observer, biased_signals, sensing
from dualdecomp.mpc.planner import Answer, Planner
from dualdecomp.mpc.preparation import Preparation
from dualdecomp.mpc.recovery import least_violating
from dualdecomp.mpc.rehearsal import rehearse
from dualdecomp.mpc.schedule import Schedule
from dualdecomp.mpc.simulation import Loop, Run, Scenario, simulate
from dualdecomp.mpc.staging import held_steps
from dualdecomp.mpc.step import Step
from dualdecomp.mpc.terminal import Terminal
from dualdecomp.options import Options
from dualdecomp.result import Status
from dualdecomp.runtime.arrays import Mask, Vector
from dualdecomp.runtime.serial_blas import serial_blas
from dualdecomp.solver.budget import Budget
from dualdecomp.stored import FORMAT, format_of


class _ByComm:
    """Picks the class for `comm`. Being a base, it leaves `help` the constructor's signature."""

    _across_ranks: type  # `DistributedController` registers itself

    def __new__(cls, *arguments: Any, comm: Any = None, **settings: Any) -> Any:
        return object.__new__(cls if team_for(comm) is None else cls._across_ranks)


class Situation(NamedTuple):
    """One step's problem, and what it was made from."""

    belief: Belief
    before: Vector
    outlook: Outlook
    form: Form


class Controller(_ByComm):
    """Model predictive control of a network, as it stands now, over `horizon` steps.

    Inputs may change in the first `moves` steps, or once in each of a list of spells. With an
    `observer`, `step` takes the sensors' values. `last_input` is what the plant gets at present.
    `max_iters` and `time_limit` are budgets for each step. With `guaranteed`, every plan is
    feasible and the cost falls whatever the budget; a network that cannot have this is refused.
    `tol` is 1e-6 by default, or 1e-3 if guaranteed. The other keywords are those of `update`.
    With an MPI communicator as `comm`, each rank plans for its own `subsystems`.
    """

    _model: Model  # this and the schedule are those of the next step
    _schedule: Schedule
    _prepared: Preparation  # for the same, or for a step ago
    _planner: Planner
    _scheme: Scheme | None = None
    _filter: Filter | None = None
    _belief: Belief | None = None  # what is expected of the next step, with an observer or a delay
    _last_input: Vector | None = None

    def __init__(
        self,
        network: Network,
        horizon: int,
        *,
        moves: Any = None,
        terminal: Terminal | None = None,
        observer: Observer | None = None,
        guaranteed: bool = False,
        tol: float | None = None,
        max_iters: int | None = None,
        time_limit: float | None = None,
        comm: Any = None,
        last_input: Any = None,
        reference: Any = None,
        set_point: Any = None,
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
        held, terminal = held_steps(moves, steps), Terminal() if terminal is None else terminal
        with serial_blas():
            model = Model(network, biased_signals(network, observer))
            data = {"reference": reference, "set_point": set_point, "forecast": forecast}
            data |= {"price": price, "limits": limits, "rate_limits": rate_limits}
            schedule = Schedule.of(model).updated(model, **data)
            if observer is not None:
                self._filter = Filter(model, sensing(model, observer))
            if last_input is not None:
                self._last_input = self._read(model, last_input, "inputs", "The last input")
            self._set_up(Preparation.of(model, schedule, steps, held, terminal, self._guaranteed))

    def _set_up(self, prepared: Preparation) -> None:
        self._adopt(prepared, None)
        self._get_ready()
        rehearse(Controller, sum(prepared.horizon.shape), self._guaranteed)

    def _get_ready(self) -> None:
        self._planner.get_ready(self._prepared.outlook.form)
        if self._scheme:
            copy.copy(self._scheme).solve(np.zeros(self._model.nx), Budget(Options()))

    def __getstate__(self) -> dict[str, Any]:
        """The guaranteed scheme's last plan belongs to the description: the next must beat it."""
        options = {key: getattr(self._options, key) for key in ("tol", "max_iters", "time_limit")}
        return {
            "format": FORMAT,
            "attributes": {k: getattr(self, k) for k in ("_guaranteed", "_last_input", "_belief")},
            "options": options,
            "problem": self._current().description(),
            "filter": self._filter and self._filter.description(),
            "last": self._scheme and self._scheme.description(),
        }

    @serial_blas()
    def __setstate__(self, state: dict[str, Any]) -> None:
        if format_of(state) == 1:
            state = _from_format_1(state)
        vars(self).update(state["attributes"], _options=Options(**state["options"]))
        prepared = Preparation.restored(**state["problem"], needs_room=self._guaranteed)
        if state["filter"]:
            self._filter = Filter(prepared.horizon.model, **state["filter"])
        self._set_up(prepared)
        if self._scheme:
            self._scheme.restore(**state["last"])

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
        return self._guarantees(self._current())

    @property
    def terminal_cost(self) -> Any:
        """The sparse matrix P of the terminal cost xᵀPx."""
        return self._current().horizon.terminal.P.copy()

    @property
    def terminal_gain(self) -> Any:
        """The sparse matrix K of the law u = Kx beyond the horizon, or None."""
        gain = self._current().horizon.terminal.K
        return None if gain is None else gain.copy()

    @property
    def terminal_set(self) -> tuple[Any, Vector, Vector]:
        """(F, lower, upper), for lower ≤ F (x - reference) ≤ upper at the end of the horizon."""
        rows, lower, upper, _ = (prepared := self._current()).horizon.terminal.set
        return rows.copy(), prepared.shrinkage * lower, prepared.shrinkage * upper

    def update(
        self,
        *,
        reference: Any = None,
        set_point: Any = None,
        forecast: Any = None,
        price: Any = None,
        limits: Any = None,
        rate_limits: Any = None,
        model: Any = None,
    ) -> None:
        """Change data without a rebuild. Each keyword takes {subsystem: {signal: value}}.

        A value is a number, or a series whose entry 0 is for the next `step`. Each step moves one
        entry on, and the last entry holds for ever. Limits are pairs (lower, upper) of values;
        `limits` also takes {requirement: value}. A `set_point` is completed to the nearest steady
        state within the limits, and None takes one away. `model` takes {subsystem: {"A": matrix}}
        for the matrices and weights of `Network.add`, and {(source, target): {"A": matrix}} for a
        link; these may be series too. What is not named stays as it is.
        """
        new = self._model if model is None else self._model.updated(model)
        data = {"reference": reference, "set_point": set_point, "forecast": forecast}
        data |= {"price": price, "limits": limits, "rate_limits": rate_limits}
        self._change(new, self._schedule.updated(new, **data))

    def steady_state(self, set_point: Any) -> dict[str, dict[str, float]]:
        """Complete {subsystem: {signal: value}} to a `reference` at which the network rests."""
        return self._current().targets.steady_state(self._schedule, self._bias, set_point)

    def step(self, x: Any, *, last_input: Any = None) -> Step:
        """Plan from a measurement, and move the clock on by one step.

        `x` is {subsystem: states} with a list or {state: value} for each, or one stacked vector.
        With an observer it has the sensors' values instead, and None for one that is missing.
        `last_input` is what the plant got, if that is not what the last step returned.
        """
        budget = Budget(self._options)
        now, model = self._situation(x, last_input), self._model
        answer, bounds = self._solve(now.form, budget)
        horizon = self._prepared.horizon
        first = slice(horizon.width + model.nx, horizon.width + horizon.planned)
        u = self._admissible(answer.point.x[first] + now.outlook.origin.ravel()[first], now)
        if self._filter or model.signals.registers:
            self._expect(now, u)
        self._model, self._schedule = model.advanced(), self._schedule.advanced()
        self._last_input = u.copy()
        return Step(horizon, now.outlook, answer, u, budget.spent, bounds)

    def simulate(
        self,
        x0: Any,
        steps: int,
        *,
        plant: Any = None,
        disturbance: Any = None,
        noise: Any = None,
        keep_going: bool = False,
        progress: bool | None = None,
    ) -> Run:
        """Run the closed loop on a copy of this controller.

        States left out of `x0` are at their operating point. `plant` is a network with the same
        signals, or a function (x, u, step) -> next x of stacked vectors. `disturbance` is
        {subsystem: {signal: series}}: a disturbance's series replaces its forecast in the plant, a
        state's is added to it after each step, and an output's is added to that. `noise` is added
        to what is measured. A step that fails raises `StepFailed` unless `keep_going`. A progress
        bar shows on a terminal by default.
        """
        scenario = Scenario(x0, count(steps, "The number of steps"), plant, disturbance, noise)
        twin = self._afresh()
        signals, belief = self._model.signals, twin._belief
        sensors = list(self._filter.sensing.noise if self._filter else signals.shown)
        past = {signals.names[k]: belief.state[k] for k in signals.registers if belief}
        loop = Loop(twin.step, self._model, self._schedule, sensors, twin._before(), past)
        return simulate(loop, scenario, keep_going, progress)

    def _afresh(self) -> Self:
        """Return a copy that has none of the solvers' memories."""
        twin = copy.copy(self)
        twin._planner, twin._scheme = self._planner.afresh(), copy.copy(self._scheme)
        if twin._scheme:
            twin._scheme.forget()
        return twin

    @property
    def _bias(self) -> Vector | None:
        return self._belief.bias if self._belief else None

    def _guarantees(self, prepared: Preparation) -> Guarantees:
        data = prepared.horizon, prepared.schedule, prepared.target
        return establish(*data, scheme=self._guaranteed, observer=self._filter is not None)

    def _current(self) -> Preparation:
        """Bring the preparation up to a model that has moved on."""
        if self._prepared.horizon.model is not self._model:
            self._change(self._model, self._schedule)
        prepared = self._prepared
        if prepared.schedule is self._schedule and not self._filter:
            return prepared
        return prepared.revised(self._model, self._schedule, self._bias)

    def _change(self, model: Model, schedule: Schedule) -> None:
        """Take new data, or raise and keep the old."""
        twin, old = copy.copy(self), self._prepared
        if model is old.horizon.model and not self._guaranteed:
            twin._adopt(old.revised(model, schedule, self._bias), old)
        else:
            with serial_blas():
                twin._adopt(old.revised(model, schedule, self._bias), old)
        vars(self).update(vars(twin))

    def _adopt(self, prepared: Preparation, old: Preparation | None) -> None:
        if self._guaranteed and (failed := self._guarantees(prepared).failed):
            raise ModelError("The guaranteed scheme does not apply. " + " ".join(failed))
        model, _ = prepared.horizon.model, prepared.outlook  # which may raise
        if self._filter and old and model is not old.horizon.model:
            self._filter = self._filter.renewed(model)
        self._model, self._schedule, self._prepared = model, prepared.schedule, prepared
        self._equip(old)

    def _equip(self, old: Preparation | None) -> None:
        """Make the solvers for a new preparation."""
        prepared, earlier = self._prepared, self._scheme
        horizon, outlook = prepared.horizon, prepared.outlook
        if self._guaranteed:
            fit = horizon.terminal.fit(horizon.model, prepared.target)
            self._scheme = Scheme(horizon, outlook, fit, self._options.tol)
            if earlier:
                self._scheme.follow(earlier)
        if old is None or horizon is not old.horizon:
            self._planner = Planner(
                horizon, outlook.form, self._options, self._planner if old else None
            )

    def _needed(self, model: Model, among: Any) -> Mask | None:
        """Mark the signals that this process must be given, unless that is all of them."""
        return None

    def _read(self, model: Model, given: Any, kind: str, what: str) -> Vector:
        among = getattr(model.signals, kind)
        return model.signals.read(given, among, what, needed=self._needed(model, among))

    def _before(self) -> Vector:
        """Until a step has been taken, the plant is taken to get the inputs' references."""
        if self._last_input is not None:
            return self._last_input
        window = self._schedule.window(1)
        u = window.reference[0, self._model.signals.inputs]
        return self._prepared.input_limits.within_bounds(u, window)

    def _sensed(self, given: Any) -> Vector:
        assert self._filter is not None
        return self._filter.read(given)

    def _situation(self, x: Any, last_input: Any) -> Situation:
        """Read a measurement, and state the problem. This changes nothing that a user can see."""
        model, signals = self._model, self._model.signals
        if self._prepared.horizon.model is not model:
            self._change(model, self._schedule)
        measured = (
            self._sensed(x) if self._filter else self._read(model, x, "shown", "The measurement")
        )
        before, belief = self._before(), self._belief
        if last_input is not None:
            planned, before = before, self._read(model, last_input, "inputs", "The last input")
            if belief:
                change = np.zeros(model.one + 1)
                change[signals.inputs] = np.nan_to_num(before - planned)
                belief = belief._replace(state=belief.state + model.motion.times(change, model.nx))
        if self._filter:
            forecast = self._schedule.window(1).forecast[0]
            prior = belief or self._filter.first_belief(before)
            now = self._filter.corrected(prior, measured, before, forecast)
            measured, belief = now.state[: len(signals.shown)], belief and now
        else:
            now = Belief(measured)
        if signals.registers:
            past = belief.state if belief else signals.with_steady_past(measured, before)
            now = now._replace(state=np.concatenate([measured, past[measured.size :]]))
        outlook = self._prepared.outlook_for(self._schedule, now.bias)
        return Situation(
            now, before, outlook, self._prepared.horizon.form(outlook, now.state, before)
        )

    def _admissible(self, u: Vector, now: Situation) -> Vector:
        return self._prepared.input_limits.met(u, now.outlook.window, now.before)

    def _expect(self, now: Situation, u: Vector) -> None:
        model, belief = self._model, now.belief
        z = model.stacked(np.concatenate([belief.state, u]), now.outlook.window.forecast[0])
        state = model.motion.times(z, model.nx)
        self._belief = self._filter.predicted(belief, state) if self._filter else Belief(state)

    def _solve(self, form: Form, budget: Budget) -> tuple[Answer, Bounds | None]:
        if self._scheme:
            if planned := self._scheme.solve(form.lower[: self._model.nx], budget):
                return planned
            self._scheme.forget()
            budget.lift()
        horizon = self._prepared.horizon
        answer = self._planner.solve(form := horizon.whole(form), budget)
        if answer.status is Status.INFEASIBLE:
            plan = least_violating(horizon, form, budget)
            point = Point(plan, np.zeros(form.rows), np.zeros(form.columns))
            answer = answer._replace(point=point)
        return answer, None


def _from_format_1(old: dict[str, Any]) -> dict[str, Any]:
    """It stored all of its working state."""
    model, terminal, scheme = old["_model"], old["_terminal"], old["_scheme"]
    terminal._model, terminal._has_own_gain = model, True
    problem = {"model": model, "schedule": old["_outlook"].schedule, "terminal": terminal}
    return {
        "attributes": {key: old[key] for key in ("_guaranteed", "_last_input")},
        "options": {k: getattr(old["_options"], k) for k in ("tol", "max_iters", "time_limit")},
        "problem": problem | {"steps": old["_horizon"].steps, "held": np.zeros(0, np.int32)},
        "filter": None,
        "last": scheme and {"shifted": scheme._shifted, "fall": scheme._fall},
    }
