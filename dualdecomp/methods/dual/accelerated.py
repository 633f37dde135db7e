"""IDFG in momentum form, with a diagonal metric in place of L and a restart.

    λ̂ᵏ = [λᵏ + ∇d(λᵏ) / metric]₊        λᵏ⁺¹ = [λ̂ᵏ + (λ̂ᵏ - λ̂ᵏ⁻¹)]₊

The momentum is dropped for a step when the gradient turns against it. The restarts do all the
damping: the usual weight (k - 1)/(k + 2) took half as many steps again on most models.
"""

import math
from typing import NamedTuple

import numpy as np

from dualdecomp.blocks.columns import Columns
from dualdecomp.linalg.runs import Runs
from dualdecomp.methods.dual.ascent import Ascent
from dualdecomp.methods.dual.by_rows import Mesh
from dualdecomp.methods.dual.function import Dual
from dualdecomp.methods.dual.tiled_steps import MeshSteps
from dualdecomp.runtime.arrays import Unsigned, Vector, dot
from dualdecomp.runtime.compiled import vector_helper, vector_kernel
from dualdecomp.runtime.threads import run_parts

_OVERSTEP = 1.3  # full momentum is stable on a parabola for steps up to 4/3 of 1/L
_STEPS_PER_MEASUREMENT = 4
_FEWEST_ON_MESH, _MOST_ON_MESH = 16, 96  # steps between measurements, which cost a dozen steps
_MESH_WORK = 2e8  # between looks at the clock
_CALL_WORK = 20_000  # what a step costs when Python leads it


class State(NamedTuple):
    prices: Vector  #: λᵏ
    stepped: Vector  #: λ̂ᵏ


class Rows(NamedTuple):
    lower: Vector
    upper: Vector
    metric: Vector
    step: Vector  #: 1 / metric
    weight: Vector  #: the metric, on the rows that this rank counts


class Accelerated(Ascent):
    name = "idfg"

    def __init__(self, dual: Dual, prices: Vector) -> None:
        super().__init__(dual, prices)
        self._state, self._checks = State(prices, prices.copy()), 0
        separable = dual.terms is None and dual.layout.off_diagonal is None
        self._metric_is_a_guess = not dual.form.ranks.all(separable)

    def climb(self, steps: int, target: float, work: float) -> int:
        dual, taken = self.dual, 0
        while True:
            if self.is_fresh:
                self._begin()
                taken += 1
            elif dual.is_plain:
                taken += self._run_compiled(steps - taken, target, work)
            elif dual.layout.mesh and dual.form.ranks.size == 1:
                taken += self._run_on_mesh(dual.layout.mesh, steps - taken, target)
            else:
                for _ in range(min(steps - taken, _STEPS_PER_MEASUREMENT)):
                    self._step()
                    taken += 1
            self.measure(self._rows.metric)
            if taken == steps or self.error <= target or dual.has_spent(work):
                return taken

    def _begin(self) -> None:
        self.evaluation, self.is_fresh = self.dual.evaluate(self.prices), False
        self._state.stepped[:], self._steps = self.prices, 0
        self._set_metric(self.dual.safe_metric() / _OVERSTEP)

    def _set_metric(self, metric: Vector) -> None:
        weight = metric * self.counted
        self._rows = Rows(self.dual.lower, self.dual.upper, metric, 1 / metric, weight)
        self._mesh_steps: MeshSteps | None = None

    def _step(self) -> None:
        dual, activity = self.dual, self.evaluation.activity
        origin = self.prices.copy() if self._metric_is_a_guess else None
        self._move_prices()
        self.evaluation = dual.evaluate(self.prices)
        dual.work += 3 * self.prices.size + _CALL_WORK
        if origin is not None:
            self._check_metric(self.prices - origin, activity - self.evaluation.activity)

    def _move_prices(self) -> None:
        given, rows = (self._state, self._rows, self.evaluation.activity), self.prices.size
        if self.dual.form.ranks.sum(sum(run_parts(take_step, rows, *given, size=4 * rows))) < 0:
            drop_momentum(self._state)

    def _run_on_mesh(self, mesh: Mesh, steps: int, target: float) -> int:
        """Take steps of which only the last leaves an evaluation."""
        dual = self.dual
        step_work = (dual.layout.work + 3 * self.prices.size) / 2
        wanted = min(max(self._steps_to(target), _FEWEST_ON_MESH), _MOST_ON_MESH)
        steps = int(min(steps, wanted, 4 + _MESH_WORK / step_work))
        self._steps += steps
        self._mesh_steps = self._mesh_steps or MeshSteps(dual, mesh, self._rows.step)
        try:
            self._mesh_steps.take(steps, *self._state, self.evaluation.activity)
        finally:  # Ctrl-C, too, must leave a minimiser in x
            self.evaluation = dual.evaluate(self.prices)
        dual.work += steps * step_work + _CALL_WORK
        return steps

    def _steps_to(self, target: float) -> float:
        """Guess the steps that are left, if the digits keep coming at their rate so far."""
        if not 0 < target < self.error < 0.1:
            return self._steps
        return self._steps * math.log(target / self.error) / math.log(self.error)

    def _check_metric(self, move: Vector, response: Vector) -> None:
        """Shorten the steps, and restart, if the dual bent more than the metric allows."""
        dual, metric, counted = self.dual, self._rows.metric, self.counted * move
        sums = np.array([dot(counted, response), dot(counted, metric * move)])
        bend, allowed = dual.form.ranks.sum(sums)
        self._checks += 1
        if bend > _OVERSTEP * allowed:
            self._set_metric(metric * min(bend / allowed * 1.5, 10.0))
            self._state.stepped[:] = self.prices
        elif self._checks % 8 == 0 and dual.form.ranks.any(dual.terms is not None):
            # A term's curvature changes as its column moves.
            self._set_metric(np.clip(dual.safe_metric(), metric / 2, 100 * metric))

    def _run_compiled(self, steps: int, target: float, work: float) -> int:
        """Take many steps in one call, for a small step costs less than a call does."""
        dual, activity = self.dual, self.evaluation.activity
        step_work = dual.layout.work + 3 * self.prices.size + 100
        steps = min(steps, int((work - dual.work) / step_work) + 1)
        if self.error > 0.1:  # the point is still too rough to take the rows' sizes from
            steps = min(steps, 32)
        blocks = dual.layout.runs, dual.q, dual.columns
        # The rows' sizes date from the last measurement, so measure again as the error falls.
        allowed = min(max(target, 1e-4 * self.error), 0.5 * self.error) * self.sizes
        taken, value = _run(self._state, self._rows, *blocks, activity, allowed, steps)
        self.evaluation = self.evaluation._replace(value=value)
        dual.work += taken * step_work + _CALL_WORK
        return taken


@vector_kernel
def take_step(first: int, stop: int, state: State, rows: Rows, activity: Vector) -> float:
    """Find λ̂ᵏ and λᵏ⁺¹; return the product of the gradient step with the move from λ̂ᵏ⁻¹."""
    agreement = 0.0
    for i in range(np.uint64(first), np.uint64(stop)):
        price, before = state.prices[i], state.stepped[i]
        above = price + rows.step[i] * (activity[i] - rows.upper[i])
        below = price + rows.step[i] * (activity[i] - rows.lower[i])
        stepped = state.stepped[i] = max(above, 0.0) + min(below, 0.0)
        agreement += rows.weight[i] * (stepped - price) * (stepped - before)
        ahead = stepped + (stepped - before)
        keeps_side = (ahead * stepped > 0) | (rows.lower[i] == rows.upper[i])
        state.prices[i] = ahead if keeps_side else 0.0
    return agreement


@vector_kernel
def drop_momentum(state: State) -> None:
    """Take the momentum out of λᵏ⁺¹ again."""
    for i in range(state.prices.size):
        state.prices[i] = state.stepped[i]


@vector_kernel
def _run(
    state: State,
    rows: Rows,
    transposed: Runs,
    q: Vector,
    columns: Columns,
    activity: Vector,
    allowed: Vector,
    steps: int,
) -> tuple[int, float]:
    """Step until each row misses by no more than is allowed, for blocks that are all parabolas."""
    taken, misses, value = 0, 1, 0.0
    while misses and taken < steps:
        if take_step(0, activity.size, state, rows, activity) < 0:
            drop_momentum(state)
        for j in range(q.size):
            columns.slope[j] = q[j]
        _add_product(transposed, transposed.rows, transposed.columns, state.prices, columns.slope)
        value = 0.0
        for j in range(q.size):
            free = -columns.slope[j] * columns.softness[j]
            x = columns.x[j] = min(max(free, columns.lower[j]), columns.upper[j])
            value += x * (columns.curvature[j] * x / 2 + columns.slope[j])
        for i in range(activity.size):
            activity[i] = 0.0
        _add_product(transposed, transposed.columns, transposed.rows, columns.x, activity)
        taken += 1
        if taken % _STEPS_PER_MEASUREMENT == 0:
            misses = 0
            for i in range(activity.size):
                pushed = activity[i] + rows.metric[i] * state.prices[i]
                miss = activity[i] - min(max(pushed, rows.lower[i]), rows.upper[i])
                misses += abs(miss) > allowed[i]
    return taken, value


@vector_helper
def _add_product(
    matrix: Runs, targets: Unsigned, sources: Unsigned, x: Vector, out: Vector
) -> None:
    """Add the product with the matrix, or with its transpose if rows and columns are swapped."""
    runs = matrix.length.size
    for run in range(runs):
        i, j, p = targets[run], sources[run], matrix.start[run]
        for k in range(np.uint64(matrix.length[run])):
            out[i + k] += matrix.data[p + k] * x[j + k]
    for k in range(np.uint64(targets.size - runs)):
        head, p = np.uint64(runs) + k, matrix.start[runs] + k
        out[targets[head]] += matrix.data[p] * x[sources[head]]
