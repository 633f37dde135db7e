"""The scheme of Necoara and Nedelcu: every plan is feasible, and costs less than the last.

IDFG solves a tightened problem, with constants that a Slater vector provides. A safety net makes
the outcome independent of how far it gets. The last plan, shifted and continued by the terminal
gain, is feasible and saves at least the last stage's cost. Only a cheaper one may replace it.
A target that no plan reaches is approached by way of an artificial one.
"""

import copy
import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dualdecomp.certificate.certifier import Assessment, Certifier
from dualdecomp.certificate.view import Matrices
from dualdecomp.form import Form, Point
from dualdecomp.guarantees import apriori
from dualdecomp.guarantees.slater import room_program
from dualdecomp.methods.paper.dual import PaperDual
from dualdecomp.methods.paper.method import Counted
from dualdecomp.mpc.condensed_form import CondensedDual, Condensing
from dualdecomp.mpc.general import solve_generally
from dualdecomp.mpc.horizon import Horizon, Outlook
from dualdecomp.mpc.planner import Answer
from dualdecomp.mpc.terminal_set import Fit
from dualdecomp.mpc.tracking import Tracking
from dualdecomp.options import Options
from dualdecomp.result import Status
from dualdecomp.runtime.arrays import Vector, dot
from dualdecomp.runtime.lazy import lazy
from dualdecomp.runtime.serial_blas import serial_blas
from dualdecomp.solver.budget import Budget
from dualdecomp.solver.driver import Driver, Stage

_MARGIN = 1e-8  #: the least slack of a new plan, so that rounding cannot use it up
_ROOM = 1e-6  #: the slack that an exact solve leaves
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

    def approach(self, other: Vector) -> None:
        """Move the plan towards another in the box, while it stays feasible and gets cheaper."""
        dual, move = self._dual, other - self.plan
        here, there = dual.h(self.plan), dual.h(other)
        margin = np.minimum(_ROOM / 2, -here / 2)
        over, pull = there > -margin, dual.form.H @ move
        share = ((-margin - here)[over] / (there - here)[over]).min(initial=1)
        if (curvature := dot(move, pull)) > 0:
            share = min(share, max(-(dot(self.plan, pull) + dot(dual.form.q, move)) / curvature, 0))
            self.offer(self.plan + share * move)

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


class _Route:
    """One of the two condensed problems: to the target itself, or by way of an artificial one."""

    def __init__(self, condensing: Condensing) -> None:
        self.condensing, form = condensing, condensing.at_target
        self.dual = CondensedDual(form, condensing.convexity)
        self.matrices = Matrices(form, condensing.convexity)

    def at(self, x: Vector) -> PaperDual | None:
        form = self.condensing.form(x)
        return None if form is None else self.dual.renewed(form)


class Scheme:
    """Made for one target and one set of limits, which must meet every assumption."""

    def __init__(self, horizon: Horizon, outlook: Outlook, fit: Fit, tol: float) -> None:
        self._horizon, self._fit, self._tol = horizon, fit, tol
        self._target = outlook.origin[-1, : horizon.planned]
        self._near = _Route(Condensing(horizon, horizon.whole(outlook.form)))
        self.forget()

    @lazy
    def _far(self) -> _Route:
        with serial_blas():
            return _Route(Tracking(self._near.condensing, self._fit))

    def forget(self) -> None:
        """Drop everything that earlier steps left behind."""
        self.restore(np.zeros(0), math.inf)

    def restore(
        self, shifted: Vector, fall: float, artificial: Vector | None = None, cost: float = math.inf
    ) -> None:
        """Take the rest of the last plan, xᵀQx at its start, its artificial target and its cost."""
        self._shifted, self._fall, self._artificial, self._cost = shifted, fall, artificial, cost
        self._lam: tuple[_Route, Vector] | None = None

    def description(self) -> dict[str, Any]:
        """Return what `restore` takes."""
        return {key: getattr(self, f"_{key}") for key in ("shifted", "fall", "artificial", "cost")}

    def follow(self, earlier: "Scheme") -> None:
        """Take over the last plan of a scheme whose target now becomes the artificial one."""
        if earlier._shifted.size or earlier._fall < math.inf or earlier._artificial is not None:
            model, move = self._horizon.model, earlier._target - self._target
            self._shifted = (earlier._shifted.reshape(-1, model.nu) + move[model.nx :]).ravel()
            self._artificial = move + (0 if earlier._artificial is None else earlier._artificial)
            self._artificial = self._artificial if self._artificial.any() else None

    def solve(self, x: Vector, budget: Budget) -> tuple[Answer, Bounds] | None:
        """Plan from the state `x`, or return None if no plan is strictly feasible."""
        if (found := self._safe_plans(x, budget)) is None:
            return None
        (route, dual, plans), model = found, self._horizon.model
        certifier = Certifier(dual.form, dual.convexity, tol=self._tol, matrices=route.matrices)
        best = _Incumbent(dual, certifier, plans)
        if budget.options.time_limit is not None:
            dual.inner_limit = _INNER_WORK // dual.form.H.nnz + 1
        stage = self._stage_cost(x, route.condensing.artificial(best.plan))
        # Where states have no weight, a stage may cost nothing although the plan does.
        fall = (stage if self._fall == math.inf else self._fall) or math.inf
        scale = stage or best.found.objective
        dual.u, dual.eps_in = best.plan, min(fall / 2, self._tol * scale) / 10
        last = self._lam[1] if self._lam and self._lam[0] is route else np.zeros(dual.form.rows)
        for lam in (np.zeros(dual.form.rows), last):
            best.certify(dual.solve_inner(lam).u_bar, lam)
        if isinstance(route.condensing, Tracking):
            fall = math.inf  # the way to the target dwarfs a stage's cost
            _head_on(route.condensing, x, dual, best, last, budget)
        accuracy = min(fall / 2, self._tol * max(best.found.certificate.lower_bound, stage))
        bounds = self._improve(dual, best, accuracy or self._tol * scale, budget)

        point = route.condensing.expanded(x, best.point())
        self._shifted = best.plan[model.nu : model.nu * self._horizon.steps]
        self._artificial, self._cost = route.condensing.artificial(best.plan), best.found.objective
        self._fall = self._stage_cost(x, self._artificial)
        self._lam = route, route.condensing.next_multipliers(point, best.point().y)
        is_optimal = best.is_within(self._tol * best.found.objective)
        status = Status.OPTIMAL if is_optimal else budget.exhausted() or Status.STALLED
        facts = best.found.objective, best.found.certificate, (), self._artificial
        return Answer(status, point, *facts), bounds

    def _stage_cost(self, x: Vector, artificial: Vector | None) -> float:
        """Return what the states and outputs cost now, whatever the input."""
        error = x if artificial is None else x - artificial[: x.size]
        return max(dot(error, self._horizon.terminal.stage_cost @ error), 0.0)

    def _safe_plans(
        self, x: Vector, budget: Budget
    ) -> tuple[_Route, PaperDual, list[Vector]] | None:
        """Find strictly feasible plans. An artificial target is left once that lowers the cost."""
        if (near := self._near.at(x)) is None:
            return None
        direct, is_far = self._near.condensing, self._artificial is not None
        known = direct.continued(x, self._shifted), direct.continued(x, np.zeros(0))
        plans = [plan for plan in known if _slack(near, plan) > 0]
        if plans and not (is_far and min(map(near.objective, plans)) >= self._cost):
            return self._near, near, plans
        if self._artificial is not None and (far := self._far.at(x)):
            tracking = self._far.condensing
            known_far = tracking.continued(x, self._shifted, self._artificial)
            if _slack(far, known_far) > 0:
                return self._far, far, [known_far]
        if plans:
            return self._near, near, plans
        # There is nothing safe to fall back on, so no budget can apply.
        if _slack(near, plan := _most_slack(near.form, Options(), budget)) > 0:
            return self._near, near, [plan]
        if (far := self._far.at(x)) and _slack(
            far, plan := _most_slack(far.form, Options(), budget)
        ) > 0:
            return self._far, far, [plan]
        return None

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


def _head_on(
    tracking: Tracking, x: Vector, dual: PaperDual, best: _Incumbent, lam: Vector, budget: Budget
) -> None:
    """Move the artificial target on: by a step that needs no iteration, and then exactly.

    A plant at rest can always take that step, so it reaches the target at any budget.
    """
    form, straight = dual.form, tracking.continued(x, np.zeros(0))
    for share in 0.5 ** np.arange(12):  # a larger set on the way allows a longer step
        plan = tracking.resized(x, best.plan + share * (straight - best.plan), _ROOM)
        if best.slack(plan) > _MARGIN and dual.objective(plan) < dual.objective(best.plan):
            best.offer(plan)
            break
    best.approach(straight)
    if tracking.exact and not budget.exhausted():
        exact = copy.copy(tracking.exact)
        exact.y = np.append(np.zeros(form.columns), lam)
        lower, upper = (
            np.append(form.lower, form.row_lower),
            np.append(form.upper, form.row_upper - _ROOM),
        )
        plan, taken = exact.solve(form.q, lower, upper, min(budget.steps, 4 * lower.size))
        budget.spent["active_set"] += taken
        best.approach(plan)
        lam = exact.y[form.columns :].clip(0)
    best.certify(dual.solve_inner(lam).u_bar, lam)


def _slack(dual: PaperDual, plan: Vector) -> float:
    return -float(dual.h(plan).max(initial=-1.0))


def _most_slack(form: Form, options: Options, budget: Budget) -> Vector:
    """Maximise the least slack, up to that of the target itself."""
    lp = room_program(form, form.G, form.row_upper, 1.0)
    result = solve_generally(lp, replace(options, tol=1e-6))
    budget.spent.update(result.iterations)
    return np.clip(result.x[:-1], form.lower, form.upper)
