"""The guaranteed scheme among neighbours: every plan is feasible, and costs less than the last.

IDFG solves a tightened problem. The states that its inputs lead to are then checked against the
true limits, and its gap against half of the last stage's cost. If the budget ends first, the last
plan, shifted and continued by the terminal gain, stands in.
"""

from dataclasses import replace

import numpy as np

from dualdecomp.certificate.certifier import Assessment, Certifier
from dualdecomp.form import Form, Point
from dualdecomp.form.neighbours import Neighbours
from dualdecomp.linalg.sparse import positions
from dualdecomp.mpc.planner import Answer
from dualdecomp.mpc.region import Region
from dualdecomp.result import Status
from dualdecomp.runtime.arrays import Vector, dot
from dualdecomp.solver.budget import Budget

_MARGIN = 1e-9  #: the least slack of a plan, as a share of each limit, so that rounding has room
_ATTEMPTS = 4


class RegionScheme:
    """Made for a network that meets every assumption, so that all limits straddle the target."""

    def __init__(self, region: Region) -> None:
        self._region, horizon, ranks = region, region.horizon, region.ranks
        model, (rows, columns), N = horizon.model, horizon.shape, horizon.steps
        self._column_at = positions(ranks.columns, columns)
        held = self._column_at[horizon.defined].reshape(N, -1)
        defining = positions(ranks.rows, rows)[horizon.dynamics].reshape(N, -1)
        kinds = [slice(model.nx), slice(model.nx, None)][: 1 + bool(horizon.lifted.size)]
        #: For each stage, the states and then the outputs that this rank holds, with their rows.
        self._stages = [
            [(at[kind][at[kind] >= 0], row[kind][at[kind] >= 0]) for kind in kinds]
            for at, row in zip(held, defining, strict=True)
        ]
        # Later stages are tightened more, so a shifted plan has room where no input reaches.
        self._column_share, self._row_share = np.zeros(columns), np.ones(rows)
        self._column_share[horizon.defined] = np.arange(1, N + 1).repeat(horizon.defining) / N
        self._row_share[: N * horizon.height] = np.arange(1, N + 1).repeat(horizon.height) / N
        self._row_share[horizon.dynamics] = 0.0
        home = region.home[: horizon.planned]
        self._gain = Neighbours(region.team, horizon.terminal.K, *np.split(home, [model.nx]))

    def stage_cost(self, form: Form) -> float:
        """Return xᵀQx for the measured state of the whole network."""
        region, model = self._region, self._region.horizon.model
        x = np.where(region.home[: model.nx] == region.team.rank, form.lower[: model.nx], 0.0)
        return region.team.sum(dot(x, region.horizon.terminal.stage_cost @ x))

    def solve(self, form: Form, budget: Budget, guess: Point, fall: float) -> Answer | None:
        """Return this rank's part of a feasible plan, or None if none is found.

        `guess` is the last plan, shifted. `fall` is the stage cost that the last step paid.
        """
        region, tol, N = self._region, budget.options.tol, self._region.horizon.steps
        point, tightening, accuracy = guess, tol / 4, tol / 20 / N
        plans: list[Vector] = []
        for _ in range(_ATTEMPTS):
            options = replace(budget.share(), tol=max(accuracy, 1e-13))
            result = region.solve(self._tightened(form, tightening), options, point)
            budget.spent.update(result.iterations)
            point = Point(result.x, result.multipliers, result.bound_multipliers)
            if self._holds(form, x := self._followed(form, point.x)):
                plans.append(x)
                found = self._assess(form, x, point)
                wanted = max(min(tol * found.objective, fall / 2 or np.inf), 1e-200)
                if min(found.certificate.gap, found.objective) <= wanted:
                    return _answer(Status.OPTIMAL, found)
            if result.status is not Status.OPTIMAL or budget.steps <= 0:
                break
            tightening, accuracy = max(tightening / 5, 10 * N * _MARGIN), accuracy / 30
        if self._holds(form, x := self._followed(form, guess.x, continued=True)):
            plans.append(x)
        if not plans:
            return None
        found = min((self._assess(form, x, point) for x in plans), key=lambda at: at.objective)
        status = result.status
        if min(found.certificate.gap, found.objective) <= tol * found.objective:
            status = Status.OPTIMAL
        elif status is not Status.TIME_LIMIT:
            status = Status.STALLED if budget.steps > 0 else Status.ITERATION_LIMIT
        return _answer(status, found)

    def _tightened(self, form: Form, share: float) -> Form:
        columns, rows = 1 - share * self._column_share, 1 - share * self._row_share
        return form.changed(
            lower=form.lower * columns,
            upper=form.upper * columns,
            row_lower=form.row_lower * rows,
            row_upper=form.row_upper * rows,
        )

    def _followed(self, form: Form, x: Vector, continued: bool = False) -> Vector:
        """Work out the states that a plan's inputs lead to, one exchange for each stage."""
        ranks = self._region.ranks
        lower, upper = form.lower[ranks.columns], form.upper[ranks.columns]
        x, limit = np.clip(x, lower, upper), form.row_upper[ranks.rows]
        for t, stage in enumerate(self._stages, 1):
            if continued and t == len(self._stages):
                self._apply_gain(x, lower, upper)
            for defined, rows in stage:
                x[defined] = 0.0
                x[defined] = (limit - ranks.times(x))[rows]
        return x

    def _apply_gain(self, x: Vector, lower: Vector, upper: Vector) -> None:
        """Set the last inputs by u = Kx."""
        horizon, gain = self._region.horizon, self._gain
        last = horizon.steps * horizon.width
        u = gain.times(x[self._column_at[last - horizon.width + gain.columns]])[gain.owns]
        at = self._column_at[last + horizon.model.nx + gain.rows[gain.owns]]
        x[at] = np.clip(u, lower[at], upper[at])

    def _holds(self, form: Form, x: Vector) -> bool:
        ranks, inner = self._region.ranks, self._tightened(form, _MARGIN)
        columns, rows, value = ranks.columns, ranks.rows, ranks.times(x)
        in_box = (inner.lower[columns] <= x) & (x <= inner.upper[columns])
        in_rows = (inner.row_lower[rows] <= value) & (value <= inner.row_upper[rows])
        return ranks.all(in_box.all() and in_rows[self._row_share[rows] > 0].all())

    def _assess(self, form: Form, x: Vector, dual: Point) -> Assessment:
        plan = self._region.plan(form)
        certifier = Certifier(plan.form, plan.convexity, matrices=plan.matrices)
        return certifier.assess(dual._replace(x=x), dual)


def _answer(status: Status, found: Assessment) -> Answer:
    """The dynamics hold by construction, so their rounding does not count as a violation."""
    certificate = replace(found.certificate, feasible=True, violation=0.0)
    return Answer(status, found.point, found.objective, certificate)
