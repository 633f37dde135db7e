"""IDFG in rounds. Within one only neighbours talk; at its end all ranks test for a stop."""

from collections.abc import Iterator

import numpy as np

from dualdecomp.certificate.certifier import Certifier
from dualdecomp.certificate.diagnosis import Diagnosis, diagnose
from dualdecomp.form import Point
from dualdecomp.methods.dual.accelerated import Accelerated, drop_momentum, take_step
from dualdecomp.methods.dual.function import Dual
from dualdecomp.methods.dual.method import Gradient
from dualdecomp.methods.dual.proximal import flat_columns
from dualdecomp.options import Options
from dualdecomp.result import Result
from dualdecomp.runtime.arrays import Vector
from dualdecomp.runtime.clock import Clock
from dualdecomp.solver.driver import Driver, Stage
from dualdecomp.solver.plan import Plan

_LONGEST_ROUND = 12
_STEP_WORK = 20_000
_PATIENCE = 1000  # steps; after these, the error must halve each time that the work doubles


class Rounds(Accelerated):
    """A round in which the gradient turned against the momentum is followed by a restart."""

    def __init__(self, dual: Dual, prices: Vector) -> None:
        super().__init__(dual, prices)
        self._length, self._agreement = 1, 0.0
        dual.accuracy = 0.01

    def climb(self, steps: int, target: float, work: float) -> int:
        taken = 0
        while True:
            if self.is_fresh:
                self._begin()
                self.dual.work += _STEP_WORK  # a proximal loop may do nothing but begin
                self._length, taken = 1, taken + 1
            else:
                taken += self._round(min(steps - taken, self._length))
            self.measure(self._rows.metric)
            if taken == steps or self.error <= target or self.dual.has_spent(work):
                return taken

    def _round(self, steps: int) -> int:
        dual, state, rows, agreements = self.dual, self._state, self._rows, np.empty(steps)
        for k in range(steps):
            origin, activity = self.prices.copy(), self.evaluation.activity
            agreements[k] = take_step(0, activity.size, state, rows, activity)
            if k == 0 and self._agreement < 0:
                drop_momentum(state)
            self.evaluation = dual.evaluate(self.prices)
        dual.work += steps * _STEP_WORK
        self._agreement = float(dual.form.ranks.sum(agreements).min())
        if self._metric_is_a_guess:
            self._check_metric(self.prices - origin, activity - self.evaluation.activity)
        # Steps that proved too long are watched closely until they have held for a while.
        self._length = min(2 * self._length, _LONGEST_ROUND) if self._rows is rows else 1
        return steps


def solve_in_rounds(plan: Plan, options: Options, start: Point) -> Result:
    """Solve a form whose ranks are `Neighbours`. No Newton steps follow if IDFG stalls."""
    form = plan.form
    certifier = Certifier(form, plan.curvature, tol=options.tol, matrices=plan.matrices)

    def explain(point: Point, thorough: bool) -> Diagnosis | None:
        return diagnose(form, plan.curvature, point, None)  # an auxiliary problem would tie all

    clock = Clock(options.time_limit)
    driver = Driver(options, clock, plan.structure, certifier.assess, explain, form.ranks)
    return driver.run(_stages(plan, plan.origins.project(start)))


def _stages(plan: Plan, start: Point) -> Iterator[Stage]:
    form = plan.presolved.form
    gradient = Gradient(form, plan.layout, flat_columns(form, plan.uncurved), start, 1, Rounds)
    gradient.allowance = _PATIENCE * (form.ranks.max(plan.layout.work) + _STEP_WORK)
    stage, errors = Stage(gradient, plan.presolved.restore), [np.inf, np.inf]
    yield stage
    while gradient.error < errors[-2] / 4 and gradient.extend(2 * gradient.allowance):
        errors.append(gradient.error)
        yield stage
