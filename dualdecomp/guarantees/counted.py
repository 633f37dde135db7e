"""Establish the paper's assumptions for one problem, and run a method for a count fixed before."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from dualdecomp.certificate.certifier import Certifier
from dualdecomp.certificate.curvature import prove_curvature
from dualdecomp.form import Form
from dualdecomp.form.declared import Declared
from dualdecomp.form.labels import Labels
from dualdecomp.guarantees import apriori
from dualdecomp.guarantees.slater import check_slater, find_slater, inequalities_only
from dualdecomp.methods.paper.dual import QuadraticDual, check_assumptions
from dualdecomp.methods.paper.functions import FunctionDual
from dualdecomp.methods.paper.method import ALGORITHMS
from dualdecomp.methods.paper.pcd import iterations_needed, number_blocks
from dualdecomp.options import Options
from dualdecomp.result import Interrupted, Iterate, Progress, Result, Status, summary
from dualdecomp.runtime.arrays import Vector
from dualdecomp.runtime.clock import Clock
from dualdecomp.runtime.machine import default_threads
from dualdecomp.solver.assessor import Assessor
from dualdecomp.solver.functions import all_priced

_ADVICE = {
    Status.ITERATION_LIMIT: "All the promised iterations were made, so the guarantee holds. For a "
    "better point, ask for a smaller eps.",
    Status.INTERRUPTED: "The run was cut short, so only the gap and violation above are proved.",
}


class CountedResult(Result):
    """A result whose summary does not advise options that a fixed count lacks."""

    def __str__(self) -> str:
        return summary(self, _ADVICE)

    __repr__ = __str__


class CountedRun:
    """Holds a dual function, a Slater point and the multiplier bound that follows from them."""

    def __init__(
        self,
        form: Form,
        functions: Sequence[Declared],
        options: Options,
        labels: Labels,
        eps: float,
        slater: Vector | None,
    ) -> None:
        self._form, self._algorithm = form, options.algorithm
        self._curvature = curvature = prove_curvature(form.H, labels)
        form = inequalities_only(form, labels)
        self.dual: QuadraticDual | FunctionDual
        if functions:
            self.dual = FunctionDual(form, functions, curvature, labels, options.blocks)
            self._blocks = self.dual.column_block
        else:
            check_assumptions(form, curvature, labels)
            self._blocks, threads = number_blocks(form.H, options.blocks), options.threads
            self.dual = QuadraticDual(
                form, curvature, self._blocks, int(threads or default_threads())
            )

        unpriced = self.dual.tightened(0.0)
        unpriced.eps_in, zero = eps / 10, unpriced.lam
        u = unpriced.solve_inner(zero).u_bar if zero.size else unpriced.u
        self._lower_bound = unpriced.lower_bound(u, zero)
        self.slater = find_slater(self.dual, u, self._lower_bound) if slater is None else slater
        self.slack = check_slater(self.dual, self.slater, labels)
        cost = self.dual.objective(self.slater)
        self.multiplier_bound = apriori.multiplier_bound(cost, self._lower_bound, self.slack)

    def inner_iterations(self, plan: apriori.Plan) -> int:
        """Bound the PCD iterations of any one step of the plan. A closed form needs none."""
        dual, R = self.dual, self.multiplier_bound * (2 if plan.tightening else 1)
        radius = apriori.multiplier_radius(self._algorithm, plan.steps, dual.L, R, plan.eps_in)
        if not plan.steps or (constants := dual.pcd_constants(R + radius)) is None:
            return 0
        first_gap = dual.objective(dual.u) - self._lower_bound
        gap = max(first_gap, apriori.warm_start_gap(dual.L, radius, plan.eps_in))
        return iterations_needed(*constants, gap, plan.eps_in)

    def assessor(self) -> Assessor:
        assert isinstance(self.dual, FunctionDual)
        return Assessor(self.dual)

    def run(
        self, plan: apriori.Plan, inner_limit: int, callback: Callable[[Iterate], object] | None
    ) -> Result:
        clock, method = Clock(None), ALGORITHMS[self._algorithm]
        dual = self.dual.tightened(plan.tightening)
        dual.eps_in, dual.inner_limit = plan.eps_in, inner_limit
        state, alpha, interrupted = method.start(self.slater, dual.lam), 1 / (2 * dual.L), False
        try:
            with clock.phase("iterations"):
                for _ in range(plan.steps):
                    state = method.step(dual, state, alpha)
                    if callback:
                        callback(Iterate(state.k, *dual.point(state.u_hat, state.lam_hat)[:2]))
        except KeyboardInterrupt:
            interrupted = True
        with clock.phase("certificate"):
            is_quadratic = isinstance(dual, QuadraticDual)
            judge = Certifier(self._form, self._curvature) if is_quadratic else self.assessor()
            pairs = (state.u_hat, state.lam_hat), (dual.u, dual.lam)
            point, objective, certificate, error = judge.assess(*(dual.point(*p) for p in pairs))
        if self._lower_bound > certificate.lower_bound:
            gap = max(math.nextafter(objective - self._lower_bound, math.inf), 0.0)
            certificate = replace(certificate, lower_bound=self._lower_bound, gap=gap)
        status = Status.OPTIMAL if error <= Options.tol else Status.ITERATION_LIMIT
        seconds = clock.seconds()
        reached = objective, certificate.gap, certificate.violation, sum(seconds.values())
        result = CountedResult(
            status=Status.INTERRUPTED if interrupted else status,
            x=point.x,
            objective=objective,
            multipliers=point.y,
            bound_multipliers=point.z,
            certificate=certificate,
            structure=all_priced(self._blocks, np.size(point.y)),
            iterations={self._algorithm: state.k},
            seconds=seconds,
            history=(Progress(state.k, self._algorithm, *reached),),
        )
        if interrupted:
            raise Interrupted(result)
        return result
