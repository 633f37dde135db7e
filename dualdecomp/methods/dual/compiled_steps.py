"""Many steps of `Accelerated` in one call, on a small form whose blocks are all separable."""

from dualdecomp.blocks.columns import Columns, solve_separable
from dualdecomp.linalg.runs import Runs, add_runs
from dualdecomp.methods.dual import accelerated
from dualdecomp.methods.dual.accelerated import Accelerated, RowData, State
from dualdecomp.methods.dual.block_dual import BlockDual
from dualdecomp.runtime.arrays import Vector
from dualdecomp.runtime.compiled import vector_kernel
from dualdecomp.runtime.grain import CALL


class CompiledSteps(Accelerated):
    dual: BlockDual

    def take(self, most: int, target: float, work: float) -> int:
        dual = self.dual
        step_work = dual.layout.work + 3 * self.y.size + 100
        steps = min(most, int((work - dual.work) / step_work) + 1)
        if self.error > 0.1:  # the point is still too rough to take the rows' sizes from
            steps = min(steps, 32)
        blocks = dual.layout.runs, dual.q, dual.columns
        # The rows' sizes date from the last measurement, so measure again as the error falls.
        allowed = min(max(target, 1e-4 * self.error), 0.5 * self.error) * self.sizes
        taken, value = _run(self.state, self.rows, *blocks, self.at.activity, allowed, steps)
        self.at = self.at._replace(value=value)
        dual.work += taken * step_work + CALL
        return taken


@vector_kernel
def _run(
    state: State,
    rows: RowData,
    transposed: Runs,
    q: Vector,
    columns: Columns,
    activity: Vector,
    allowed: Vector,
    steps: int,
) -> tuple[int, float]:
    """Step until no row's residual is more than is allowed."""
    taken, astray, value = 0, 1, 0.0
    while astray and taken < steps:
        if accelerated.take_step(0, activity.size, state, rows, activity) < 0:
            accelerated.drop_momentum(state)
        for j in range(q.size):
            columns.gradient[j] = q[j]
        add_runs(transposed, transposed.rows, transposed.columns, state.y, columns.gradient)
        value = solve_separable(0, q.size, columns)
        for i in range(activity.size):
            activity[i] = 0.0
        add_runs(transposed, transposed.columns, transposed.rows, columns.x, activity)
        taken += 1
        if taken % accelerated.STEPS_PER_MEASUREMENT == 0:
            astray = 0
            for i in range(activity.size):
                pushed = activity[i] + rows.D[i] * state.y[i]
                residual = activity[i] - min(max(pushed, rows.lower[i]), rows.upper[i])
                astray += abs(residual) > allowed[i]
    return taken, value
