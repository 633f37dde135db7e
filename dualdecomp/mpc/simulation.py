"""The closed loop, with the model or another plant."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from dualdecomp.mpc.arguments import read_series
from dualdecomp.mpc.model import Model
from dualdecomp.mpc.plant import Plant
from dualdecomp.mpc.schedule import Schedule, Window
from dualdecomp.mpc.step import Step
from dualdecomp.mpc.trajectory import Trajectory
from dualdecomp.result import Status
from dualdecomp.runtime.arrays import Vector

_FAILED = (Status.INFEASIBLE, Status.STALLED)


class Run(Trajectory):
    """A simulated closed loop, with each step's status, cost and certificate."""

    def __init__(self, model: Model, window: Window, log: "_Log") -> None:
        window = Window._make(field[: len(log.states)] for field in window)
        window = window._replace(reference=np.array(log.references))
        signals = np.array(log.states), np.array(log.outputs), np.array(log.inputs)
        super().__init__(model, signals, np.array(log.prices), window)
        self.statuses = tuple(log.statuses)
        self.costs = np.array(log.costs)  #: of each step's whole plan
        self.certificates = tuple(log.certificates)
        self.iterations = np.array(log.iterations)
        self._estimates = np.array(log.estimates)

    @property
    def estimate(self) -> dict[str, dict[str, Vector]]:
        """Each step's `Step.estimate`, as series."""
        signals = self._model.signals
        known = vars(self).get("_estimates", np.hstack([self.x, self._window.forecast])[:-1])
        return signals.by_name([*signals.shown, *signals.disturbances], known.T)

    def __repr__(self) -> str:
        model, proofs = self._model, self.certificates
        counts = (
            f"{self.statuses.count(status)} {status}" for status in dict.fromkeys(self.statuses)
        )
        return (
            f"Run of {len(self.u)} steps: {', '.join(counts)}\n"
            f"  network      {len(self)} subsystems, {self.x.shape[1]} states, {model.nu} inputs\n"
            f"  plan's cost  {self.costs[0]:.6g} at first, {self.costs[-1]:.6g} at last\n"
            f"  iterations   median {np.median(self.iterations):g}, most {self.iterations.max()}\n"
            f"  certificates gap at most {max(proof.gap for proof in proofs):.2g}, "
            f"violation at most {max(proof.violation for proof in proofs):.2g}"
        )


class StepFailed(RuntimeError):
    """A step of a simulation failed. `run` ends with that step, and `step` is its outcome."""

    def __init__(self, run: Run, step: Step) -> None:
        shown = "; ".join(step.conflict[:6]) + "; ..." * (len(step.conflict) > 6)
        cause = f" These limits conflict: {shown}. Soften one of them, or" if shown else " You can"
        super().__init__(
            f"Step {len(run.u) - 1}, at time {run.time[-2]:g}, is {step.status}.{cause} pass "
            "keep_going=True to apply the best input found."
        )
        self.run, self.step = run, step

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.run, self.step), vars(self)


class _Log:
    """What a run keeps of each step. Whole plans would take too much memory."""

    def __init__(self, x: Vector, y: Vector, before: Vector) -> None:
        self.states, self.outputs, self.inputs = [x], [y], [before]
        self.references: list[Vector] = []
        self.estimates: list[Vector] = []
        self.prices: list[Vector] = []
        self.statuses: list[Status] = []
        self.costs: list[float] = []
        self.certificates: list[Any] = []
        self.iterations: list[int] = []

    def add(self, step: Step) -> None:
        self.inputs.append(step.u)
        self.references[len(self.costs) :] = step.plan._window.reference[:2].copy()
        self.estimates.append(step._estimated())
        self.prices.append(step.plan._prices[0].copy())
        self.statuses.append(step.status)
        self.costs.append(step.cost)
        self.certificates.append(step.certificate)
        self.iterations.append(sum(step.iterations.values()))


class Loop(NamedTuple):
    """What a simulation needs of a controller."""

    control: Callable[[Vector], Step]
    model: Model
    schedule: Schedule
    sensors: list[int]  #: the signals that it measures
    before: Vector  #: its last input
    past: Mapping[Any, float]  #: what its delays hold, by name


class Scenario(NamedTuple):
    x0: Any
    steps: int
    plant: Any
    disturbance: Any
    noise: Any


def simulate(loop: Loop, scenario: Scenario, keep_going: bool, progress: bool | None) -> Run:
    from tqdm import tqdm

    model, signals, steps = loop.model, loop.model.signals, scenario.steps
    window, shown = loop.schedule.window(steps + 1), slice(signals.shown.stop)
    x = signals.read(scenario.x0, signals.shown, "The first value", rest=model.about[0, shown])
    pushes, noise = np.zeros((2, steps + 1, model.one))
    pushes[:, signals.disturbances] = window.forecast
    kind = "state, output or disturbance" if signals.outputs else "state or disturbance"
    pushed = {*signals.shown, *signals.outputs, *signals.disturbances}
    _tabulate(model, scenario.disturbance, pushed, kind, "disturbance", pushes)
    _tabulate(model, scenario.noise, {*loop.sensors}, "sensor for", "noise", noise)
    d, on_outputs = pushes[:, signals.disturbances], pushes[:, signals.outputs]
    plant = Plant(model, scenario.plant, x, loop.before, loop.past)
    log = _Log(x, plant.outputs(x, loop.before, d[0]) + on_outputs[0], loop.before)
    hidden, sensors = None if progress is None else not progress, np.array(loop.sensors)
    with tqdm(range(steps), unit="step", disable=hidden, leave=False, delay=not progress) as bar:
        for t in bar:
            noise[t, shown] += x
            noise[t, signals.outputs.start : signals.outputs.stop] += log.outputs[-1]
            log.add(step := loop.control(noise[t, sensors]))
            log.outputs[-1] = plant.outputs(x, step.u, d[t]) + on_outputs[t]
            after = plant.advance(x, step.u, d[t], t)
            x = signals.read(after, signals.shown, f"After step {t}, the value") + pushes[t, shown]
            log.states.append(x)
            log.outputs.append(plant.outputs(x, step.u, d[t + 1]) + on_outputs[t + 1])
            if step.status in _FAILED and not keep_going:
                raise StepFailed(Run(model, window, log), step)
    return Run(model, window, log)


def _tabulate(model: Model, given: Any, among: set[int], kind: str, what: str, out: Vector) -> None:
    """Write {subsystem: {signal: series}} into a table with a column for each signal."""
    signals = model.signals
    for k, value in signals.walk({} if given is None else given, among, kind, f"The {what}"):
        series = read_series(value, f"The {what} of {signals.label(k)}")
        out[:, k] = series.take(np.arange(len(out)), mode="clip")
