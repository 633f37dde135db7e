"""The public face of a guarantee: which plan applies, and what it promises."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Real
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from dualdecomp.errors import OptionError
from dualdecomp.guarantees import apriori
from dualdecomp.problem import Problem, checked_options
from dualdecomp.result import Iterate, Result
from dualdecomp.runtime.arrays import Vector

if TYPE_CHECKING:
    from dualdecomp.guarantees.counted import CountedRun


@dataclass(frozen=True, kw_only=True, eq=False)
class Guarantee:
    """What IDG or IDFG achieves on one problem in a fixed number of iterations."""

    algorithm: str
    lipschitz: float  #: of the dual function's gradient
    slater_point: Vector = field(repr=False)
    slack: float  #: the least room that a row has at `slater_point`
    multiplier_bound: float  #: on the sum of the optimal multipliers' sizes
    outer_iterations: int  #: zero if `slater_point` is itself good enough
    inner_iterations: int  #: the most that PCD makes in one outer iteration
    eps_in: float
    tightening: float  #: by how much every row's limits are moved in
    gap: float  #: the objective will be at most this far above the optimum,
    undercut: float  #: and at most this far below it
    violation: float  #: the rows' violations will have at most this Euclidean norm
    assumptions: tuple[str, ...]  #: what the promise takes on trust, if anything
    _runner: "CountedRun" = field(repr=False)

    def run(self, callback: Callable[[Iterate], object] | None = None) -> Result:
        """Make exactly `outer_iterations` iterations, and certify the averaged point."""
        if callback is not None and not callable(callback):
            raise OptionError(f"The option callback={callback!r} must be a function.")
        plan = apriori.Counts(self.outer_iterations, self.eps_in, self.tightening)
        return self._runner.run(plan, self.inner_iterations, callback)


def guarantee(
    problem: Problem,
    eps: float,
    *,
    algorithm: str = "idfg",
    feasible: bool = False,
    slater: ArrayLike | None = None,
    blocks: Any = None,
    threads: int | None = None,
) -> Guarantee:
    """Count the iterations that bring the objective to at most `eps` above the optimum.

    With `feasible`, the rows are tightened so that the point meets them all strictly. `slater` is
    a point with room in every row; one is found if none is given. Raises `ModelError`, naming
    the assumption that fails, unless the objective is strongly convex and such a point exists.
    """
    from dualdecomp.guarantees.counted import CountedRun  # importing dualdecomp stays quick

    if algorithm not in ("idg", "idfg"):
        raise OptionError(f'The option algorithm={algorithm!r} must be "idg" or "idfg".')
    if isinstance(eps, bool) or not (isinstance(eps, Real) and 0 < eps < math.inf):
        raise OptionError(f"The accuracy eps={eps!r} must be a positive number.")
    given = {"algorithm": algorithm, "feasible": feasible, "blocks": blocks, "threads": threads}
    options, eps = checked_options("guarantee", problem, given), float(eps)
    point = None if slater is None else problem._point("slater", slater)
    runner = CountedRun(problem._form, problem._functions, options, problem._labels, eps, point)

    L, R, slack = runner.dual.L, runner.multiplier_bound, runner.slack
    if slack == math.inf:  # there are no rows, so one inner solve is all
        plan, promised = apriori.Counts(1, eps, 0.0), (eps, 0.0, 0.0)
    elif R * slack <= eps:  # that product is a proven gap of the Slater point
        plan, promised = apriori.Counts(0, eps, 0.0), (R * slack, 0.0, 0.0)
    elif not L * R * R / min(eps, R * slack) < 1e90:
        raise OptionError(f"The accuracy eps={eps:g} needs more iterations than can be counted.")
    elif feasible:
        plan, promised = apriori.tightened_plan(algorithm, L, R, slack, eps), (eps, 0.0, 0.0)
    else:
        plan = apriori.plan(algorithm, L, R, eps)
        bounds = apriori.bounds(algorithm, plan.steps, L, R, plan.eps_in)
        promised = eps, bounds.below, bounds.violation
    return Guarantee(
        algorithm=algorithm,
        lipschitz=L,
        slater_point=runner.slater.copy(),
        slack=slack,
        multiplier_bound=R,
        outer_iterations=plan.steps,
        inner_iterations=runner.inner_iterations(plan),
        eps_in=plan.eps_in,
        tightening=plan.tightening,
        gap=promised[0],
        undercut=promised[1],
        violation=promised[2],
        assumptions=runner.assessor().assumptions if problem._functions else (),
        _runner=runner,
    )
