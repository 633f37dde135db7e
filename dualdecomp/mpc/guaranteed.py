"""The scheme of Necoara and Nedelcu: every plan is feasible, and costs less than the last.

IDFG solves a tightened problem, with constants that a Slater vector provides. A safety net makes
the outcome independent of how far it gets. The last plan, shifted and continued by the terminal
gain, is feasible and saves at least the last stage's cost. Only a cheaper one may replace it.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dualdecomp.certificate.certifier import Assessment, Certifier
from dualdecomp.certificate.convexity import prove_convexity
from dualdecomp.certificate.view import Matrices
from dualdecomp.form import Form, Point
from dualdecomp.form.labels import ListedLabels
from dualdecomp.guarantees import apriori
from dualdecomp.guarantees.slater import room_program
from dualdecomp.methods.paper.dual import PaperDual
from dualdecomp.methods.paper.method import Counted
from dualdecomp.mpc.condensed_form import CondensedDual, Condensing
from dualdecomp.mpc.horizon import Horizon
from dualdecomp.mpc.planner import Answer
from dualdecomp.options import Options
from dualdecomp.result import Status
from dualdecomp.runtime.arrays import Vector, dot
from dualdecomp.solver import solve_form
from dualdecomp.solver.budget import Budget
from dualdecomp.solver.driver import Driver, Stage

_MARGIN = 1e-8  #: the least slack of a new plan, so that rounding cannot use it up
_COLLAPSED = 1e-3  #: a slack below this asks for re-centring
_INNER_WORK = 2_000_000  #: nonzeros in one inner solve under a budget of time


class Bounds(NamedTuple):
    """The paper's constants at one step. The unit of a limit is its distance from the target."""

    slack: float  #: of the Slater vector
    multiplier_bound: float  #: on the 1-norm of the optimal multipliers
    accuracy: float  #: the gap that is aimed for
    tightening: float
    iterations: int  #: IDFG needs at most so many for a feasible plan of that accuracy


class _Incumbent:
    """The cheapest feasible plan so far, and the multipliers with the best lower bound."""

    def __init__(self, dual: PaperDual, certifier: Certifier, plans: list[Vector]) -> None:
        self._dual, self._certifier = dual, certifier
        self.plan = min(plans, key=dual.objective)
        self.slater = max(plans, key=self.slack)
        self._dual_point = self._dual.point(self.plan, np.zeros(dual.form.rows))
        self.found: Assessment = certifier.assess(self._dual_point)

    def slack(self, plan: Vector) -> float:
        return _slack(self._dual, plan)

    def offer(self, plan: Vector) -> None:
        """Move a plan towards the Slater vector until it is feasible. Keep it if it is cheaper."""
        dual, margin = self._dual, min(_MARGIN, self.slack(self.slater))
        h, inside = dual.h(plan), dual.h(self.slater)
        over = h > -margin
        share = ((h[over] + margin) / (h[over] - inside[over])).max(initial=0)
        plan = np.clip(plan + share * (self.slater - plan), dual.form.lower, dual.form.upper)
        if self.slack(plan) > margin / 2 and dual.objective(plan) < dual.objective(self.plan):
            self.plan = plan

    def certify(self, u_bar: Vector, lam: Vector) -> None:
        """Take in a near minimiser of the Lagrangian at `lam`, as a plan and as a bound."""
        self.offer(u_bar)
        inner, before = self._dual.point(u_bar, lam), self.found.certificate.lower_bound
        self.found = self._certifier.assess(inner._replace(x=self.plan), inner)
        if self.found.certificate.lower_bound > before:
            self._dual_point = inner

    def multiplier_bound(self, plan: Vector) -> float:
        lower = max(self.found.certificate.lower_bound, 0.0)
        return apriori.multiplier_bound(self._dual.objective(plan), lower, self.slack(plan))

    def is_within(self, accuracy: float) -> bool:
        return min(self.found.certificate.gap, self.found.objective) <= accuracy

    def point(self) -> Point:
        return self._dual_point._replace(x=self.plan)


class Scheme:
    """Made for one target and one set of limits, which must meet every assumption."""

    def __init__(self, horizon: Horizon, sparse: Form, tol: float) -> None:
        self._horizon, self._tol = horizon, tol
        self._condensing = Condensing(horizon, sparse)
        form = self._condensing.at_target
        convexity = np.tile(2 * prove_convexity(horizon.model.R, ListedLabels()), horizon.steps)
        self._dual = CondensedDual(form, convexity)
        self._matrices = Matrices(form, convexity)
        self.forget()
        self.solve(np.zeros(horizon.model.nx), Budget(Options()))  # loads the kernels
        self.forget()

    def forget(self) -> None:
        """Drop everything that earlier steps left behind."""
        self._shifted = np.zeros(0)
        self._lam = np.zeros(self._dual.form.rows)
        self._fall = math.inf  # xᵀQx at the last step

    def solve(self, x: Vector, budget: Budget) -> tuple[Answer, Bounds] | None:
        """Plan from the state `x`, or return None if no plan is strictly feasible."""
        if (form := self._condensing.form(x)) is None:
            return None
        dual = self._dual.renewed(form)
        known = self._continued(x, self._shifted), self._continued(x, np.zeros(0))
        plans = [plan for plan in known if _slack(dual, plan) > 0]
        if not plans:  # there is nothing safe to fall back on, so no budget can apply
            plans = [_most_slack(form, Options(), budget)]
            if not _slack(dual, plans[0]) > 0:
                return None
        certifier = Certifier(form, dual.convexity, tol=self._tol, matrices=self._matrices)
        best = _Incumbent(dual, certifier, plans)
        if budget.options.time_limit is not None:
            dual.inner_limit = _INNER_WORK // form.H.nnz + 1
        stage = dot(x, self._horizon.model.Q @ x)
        fall = stage if self._fall == math.inf else self._fall
        dual.u, dual.eps_in = best.plan, min(fall / 2, self._tol * stage) / 10
        for lam in (np.zeros(form.rows), self._lam):
            best.certify(dual.solve_inner(lam).u_bar, lam)
        accuracy = min(fall / 2, self._tol * max(best.found.certificate.lower_bound, stage))
        bounds = self._improve(dual, best, accuracy, budget)

        point = self._condensing.expanded(x, best.point())
        self._shifted, self._fall = best.plan[self._horizon.model.nu :], stage
        self._lam = self._condensing.multipliers(self._horizon.shifted(point))
        is_optimal = best.is_within(self._tol * best.found.objective)
        status = Status.OPTIMAL if is_optimal else budget.exhausted() or Status.STALLED
        return Answer(status, point, best.found.objective, best.found.certificate), bounds

    def _improve(self, dual: PaperDual, best: _Incumbent, eps: float, budget: Budget) -> Bounds:
        """Run IDFG on the tightened problem until its gap, its count or the budget ends it."""
        if best.slack(best.slater) < _COLLAPSED and not (best.is_within(eps) or budget.exhausted()):
            centre = _most_slack(dual.form, budget.share(0.5), budget)
            if best.slack(centre) > 2 * best.slack(best.slater):
                best.slater = centre
        slack, R = best.slack(best.slater), best.multiplier_bound(best.slater)
        if not (R * slack > 1e-200 and eps > 1e-200):  # at the target, but for underflow
            return Bounds(slack, R, eps, 0.0, 0)
        plan = apriori.tightened_plan("idfg", dual.L, R, slack, eps)
        tight = dual.renewed(dual.form, plan.tightening)
        tight.u, tight.eps_in = best.plan, plan.eps_in

        def assess(average: Point, inner: Point | None) -> Assessment:
            best.offer(average.x)
            best.certify(tight.u, tight.lam)
            return best.found._replace(error=0.0 if best.is_within(eps) else math.inf)

        if not (best.is_within(eps) or budget.exhausted()):
            method = Counted(tight, "idfg", tight.u, plan.steps)
            Driver(assess, budget).run([Stage(method, pace=1.2, is_watched=True)])
        return Bounds(slack, R, eps, plan.tightening, plan.steps)

    def _continued(self, x: Vector, begun: Vector) -> Vector:
        """Complete the first inputs of a plan by the terminal gain."""
        model, K, form = self._horizon.model, self._horizon.terminal.K, self._dual.form
        assert K is not None
        plan = np.zeros(form.columns)
        plan[: begun.size] = begun
        inputs, first = plan.reshape(-1, model.nu), begun.size // model.nu
        predicted = self._condensing.Gamma @ plan + self._condensing.Phi @ x
        x = predicted.reshape(len(inputs) + 1, -1)[first, : model.nx]
        for u in inputs[first:]:
            u[:] = np.clip(K @ x, form.lower[: model.nu], form.upper[: model.nu])
            x = model.A @ x + model.B @ u
        return plan


def _slack(dual: PaperDual, plan: Vector) -> float:
    return -float(dual.h(plan).max(initial=-1.0))


def _most_slack(form: Form, options: Options, budget: Budget) -> Vector:
    """Maximise the least slack, up to that of the target itself."""
    lp = room_program(form, form.G, form.row_upper, 1.0)
    result = solve_form(lp, replace(options, tol=1e-6))
    budget.spent.update(result.iterations)
    return np.clip(result.x[:-1], form.lower, form.upper)
