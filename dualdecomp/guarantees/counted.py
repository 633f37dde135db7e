"""Establish the paper's assumptions for one problem, and run a method for a count fixed before."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

from dualdecomp.certificate.certifier import Assessment, Certifier
from dualdecomp.certificate.convexity import prove_convexity
from dualdecomp.form import Form, Point
from dualdecomp.form.declared import Declared
from dualdecomp.form.labels import Labels
from dualdecomp.guarantees import apriori
from dualdecomp.guarantees.slater import check_slater, find_slater, inequalities_only
from dualdecomp.methods.paper.dual import PaperDual, check_assumptions
from dualdecomp.methods.paper.functions import FunctionDual
from dualdecomp.methods.paper.method import Counted
from dualdecomp.methods.paper.pcd import iterations_needed, number_blocks
from dualdecomp.options import Options
from dualdecomp.result import Interrupted, Iterate, Result, Status, summary
from dualdecomp.runtime.arrays import Vector
from dualdecomp.runtime.threads import using_threads
from dualdecomp.solver.assessor import Assessor
from dualdecomp.solver.budget import Budget
from dualdecomp.solver.driver import Driver, Stage
from dualdecomp.solver.summary import all_dualised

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
        self._form, self._algorithm, self._threads = form, options.algorithm, options.threads
        self._convexity = convexity = prove_convexity(form.H, labels)
        form = inequalities_only(form, labels)
        self.dual: PaperDual
        if functions:
            self.dual = FunctionDual(form, functions, convexity, labels, options.blocks)
        else:
            check_assumptions(form, convexity, labels)
            self.dual = PaperDual(form, convexity, number_blocks(form.H, options.blocks))

        relaxed = self.dual.tightened(0.0)
        relaxed.eps_in, zero = eps / 10, relaxed.lam
        u = relaxed.solve_inner(zero).u_bar if zero.size else relaxed.u
        self._lower_bound = relaxed.lower_bound(u, zero)
        self.slater = find_slater(self.dual, u, self._lower_bound) if slater is None else slater
        self.slack = check_slater(self.dual, self.slater, labels)
        cost = self.dual.objective(self.slater)
        self.multiplier_bound = apriori.multiplier_bound(cost, self._lower_bound, self.slack)

    def inner_iterations(self, plan: apriori.Counts) -> int:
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
        self, plan: apriori.Counts, inner_limit: int, callback: Callable[[Iterate], object] | None
    ) -> Result:
        dual, budget = self.dual.tightened(plan.tightening), Budget(Options(callback=callback))
        dual.eps_in, dual.inner_limit, budget.most_steps = plan.eps_in, inner_limit, plan.steps
        budget.spent[self._algorithm] = 0
        stage = Stage(Counted(dual, self._algorithm, self.slater), pace=math.inf)
        structure = all_dualised(dual.column_block, self._form.rows + dual.limits.size)
        try:
            with using_threads(self._threads):
                return CountedResult(**vars(Driver(self._assess, budget).solve([stage], structure)))
        except Interrupted as stop:
            raise Interrupted(CountedResult(**vars(stop.result))) from None

    def _assess(self, point: Point, dual_point: Point | None) -> Assessment:
        has_functions = isinstance(self.dual, FunctionDual)
        judge = self.assessor() if has_functions else Certifier(self._form, self._convexity)
        found = judge.assess(point, dual_point)
        if not self._lower_bound > found.certificate.lower_bound:
            return found
        gap = max(math.nextafter(found.objective - self._lower_bound, math.inf), 0.0)
        better = replace(found.certificate, lower_bound=self._lower_bound, gap=gap)
        return found._replace(certificate=better)
