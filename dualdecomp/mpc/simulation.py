"""The closed loop, with the model or another plant."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dualdecomp.errors import ModelError
from dualdecomp.mpc.model import Model
from dualdecomp.mpc.network import Network
from dualdecomp.mpc.schedule import Schedule, Window, read_series
from dualdecomp.mpc.step import Step
from dualdecomp.mpc.trajectory import Trajectory
from dualdecomp.result import Status
from dualdecomp.runtime.arrays import Vector

_FAILED = (Status.INFEASIBLE, Status.STALLED)


class Run(Trajectory):
    """A simulated closed loop, with each step's status, cost and certificate."""

    def __init__(self, model: Model, window: Window, x: Sequence[Vector], log: "_Log") -> None:
        u, prices = np.array(log.inputs), np.array(log.prices)
        window = Window._make(field[: len(x)] for field in window)
        super().__init__(model, np.array(x), u, prices, window, log.before)
        self.statuses = tuple(log.statuses)
        self.costs = np.array(log.costs)  #: of each step's whole plan
        self.certificates = tuple(log.certificates)
        self.iterations = np.array(log.iterations)

    def __repr__(self) -> str:
        model, proofs = self._model, self.certificates
        counts = (
            f"{self.statuses.count(status)} {status}" for status in dict.fromkeys(self.statuses)
        )
        return (
            f"Run of {len(self.u)} steps: {', '.join(counts)}\n"
            f"  network      {len(self)} subsystems, {model.nx} states, {model.nu} inputs\n"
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


class _Log:
    """What a run keeps of each step. Whole plans would take too much memory."""

    def __init__(self) -> None:
        self.inputs: list[Vector] = []
        self.prices: list[Vector] = []
        self.statuses: list[Status] = []
        self.costs: list[float] = []
        self.certificates: list[Any] = []
        self.iterations: list[int] = []

    def add(self, step: Step) -> None:
        if not self.inputs:
            self.before = step.plan._before
        self.inputs.append(step.u)
        self.prices.append(step.plan._prices[0].copy())
        self.statuses.append(step.status)
        self.costs.append(step.cost)
        self.certificates.append(step.certificate)
        self.iterations.append(sum(step.iterations.values()))


def simulate(
    control: Callable[[Vector], Step],
    model: Model,
    schedule: Schedule,
    x0: Any,
    steps: int,
    plant: Any,
    disturbance: Any,
    keep_going: bool,
    progress: bool | None,
) -> Run:
    from tqdm import tqdm

    signals, window, log = model.signals, schedule.window(steps + 1), _Log()
    x = [signals.read(x0, signals.states, "The first value", whole=False)]
    pushes, actual = _disturbances(model, window.forecast[:steps], disturbance)
    advance = _plant(model, plant, actual)
    hidden = None if progress is None else not progress
    with tqdm(range(steps), unit="step", disable=hidden, leave=False, delay=not progress) as bar:
        for t in bar:
            log.add(step := control(x[-1]))
            after = advance(x[-1].copy(), step.u.copy(), t)
            x.append(signals.read(after, signals.states, f"After step {t}, the value") + pushes[t])
            if step.status in _FAILED and not keep_going:
                raise StepFailed(Run(model, window, x, log), step)
    return Run(model, window, x, log)


def _disturbances(model: Model, forecast: Vector, given: Any) -> tuple[Vector, Vector]:
    """Return what is added to the states after each step, and the disturbances that occur."""
    signals, steps = model.signals, len(forecast)
    table = np.hstack([np.zeros((steps, model.nx + model.nu)), forecast])
    among = {*signals.states, *signals.disturbances}
    given = {} if given is None else given
    for k, value in signals.walk(given, among, "state or disturbance", "The disturbance"):
        series = read_series(value, f"The disturbance of {signals.label(k)}")
        table[:, k] = series.take(np.arange(steps), mode="clip")
    return table[:, : model.nx], table[:, model.nx + model.nu :]


def _plant(model: Model, plant: Any, d: Vector) -> Callable[[Vector, Vector, int], Any]:
    if callable(plant):
        return plant  # type: ignore[no-any-return]
    if not isinstance(plant, Network | None):
        raise ModelError("The plant must be an mpc.Network or a function (x, u, step) -> next x.")
    true = model if plant is None else Model(plant)
    if (true.signals.names, true.nx, true.nu) != (model.signals.names, model.nx, model.nu):
        odd = sorted({*true.signals.names} ^ {*model.signals.names})
        hint = f"only one has {'.'.join(odd[0])}" if odd else "their order differs"
        raise ModelError(f"The plant must have the same signals as the model, but {hint}.")
    if true.dt != model.dt:
        raise ModelError(
            f"The plant has dt={true.dt:g} and the model {model.dt:g}. Make them equal."
        )
    return lambda x, u, t: true.dynamics @ np.concatenate([x, u, d[t]])
