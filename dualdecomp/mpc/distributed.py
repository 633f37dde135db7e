"""The controller across ranks. Each plans for its own subsystems, and talks to its neighbours."""

import copy
import math
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any

import numpy as np

from dualdecomp.errors import ModelError
from dualdecomp.form import Form, Point
from dualdecomp.form.sharing import agree_on, team_for
from dualdecomp.mpc.controller import Controller
from dualdecomp.mpc.guaranteed import Bounds
from dualdecomp.mpc.network import Network
from dualdecomp.mpc.planner import Answer
from dualdecomp.mpc.region import Region
from dualdecomp.mpc.region_scheme import RegionScheme
from dualdecomp.mpc.simulation import Run, StepFailed
from dualdecomp.mpc.step import Step
from dualdecomp.options import Options
from dualdecomp.result import Certificate, Status
from dualdecomp.runtime.arrays import Vector
from dualdecomp.solver.budget import Budget


class DistributedController(Controller):
    """What `Controller` gives for a `comm` of several ranks. All ranks make the same calls."""

    def __init__(self, network: Network, horizon: int, *, comm: Any, **settings: Any) -> None:
        team = team_for(comm)
        assert team is not None
        with team.together():
            super().__init__(network, horizon, **settings)
            common = {n: getattr(self._options, n) for n in ("tol", "max_iters", "time_limit")}
            agree_on(team, common | {"horizon": horizon, "guaranteed": self._guaranteed})
            self._region, matrices = Region(self._horizon, team), (self._horizon.H, self._horizon.G)
            self._compare(
                "dynamics, weights or terminal ingredients",
                *(a for M in matrices for a in (M.data, M.indices)),
            )
            self._compare_data()
            self._region_scheme = RegionScheme(self._region) if self._guaranteed else None
            self._forget(gathers=False)
            # Load or compile the kernels now, and not while a plant waits for its first input.
            self._region.solve(self._outlook.form, Options(max_iters=2), self._guess)

    def __getstate__(self) -> dict[str, Any]:
        raise TypeError("A Controller across ranks cannot be stored. Store its Network.")

    @property
    def subsystems(self) -> tuple[str, ...]:
        return self._region.subsystems

    def update(self, **changes: Any) -> None:
        with self._all_or_none():
            super().update(**changes)
            self._compare_data()

    def step(self, x: Any, *, last_input: Any = None) -> Step:
        with self._all_or_none():
            signals = self._model.signals
            if last_input is not None:
                last_input = self._read_own(last_input, signals.inputs, "The last input")
            if self._gathers:  # else each rank would return a run that never took place
                self._compare("simulated plant's states", x)
            state = self._read_own(x, signals.states, "The measurement")
            return super().step(state, last_input=last_input)

    def simulate(self, x0: Any, steps: int, **settings: Any) -> Run:
        twin, team = copy.copy(self), self._region.team
        twin._forget(gathers=True)
        with team.together():
            agree_on(team, {"steps": steps, "keep_going": bool(settings.get("keep_going"))})
            try:
                quiet = {"progress": False} if team.rank else {}
                return Controller.simulate(twin, x0, steps, **settings | quiet)
            except StepFailed as error:  # on all ranks at once, so it can keep its type
                failure = error
        raise failure

    @contextmanager
    def _all_or_none(self) -> Iterator[None]:
        """If a block fails on any rank, undo it on all, so that their clocks stay in step."""
        before = dict(vars(self))
        try:
            with self._region.team.together():
                yield
        except BaseException:
            vars(self).update(before)
            raise

    def _forget(self, gathers: bool) -> None:
        """Drop what earlier steps left behind. A simulated plant needs whole plans `gathered`."""
        rows, columns = self._region.ranks.matrix.shape
        self._guess = Point(np.zeros(columns), np.zeros(rows), np.zeros(columns))
        self._fall, self._gathers = math.inf, gathers

    def _read_own(self, given: Any, among: range, what: str) -> Vector:
        needed = self._region.home[among] == self._region.team.rank
        return self._model.signals.read(given, among, what, needed=needed)

    def _solve(self, form: Form, budget: Budget) -> tuple[Answer, Bounds | None]:
        region, scheme = self._region, self._region_scheme
        answer = self._safely(scheme, form, budget) if scheme else self._plainly(form, budget)
        if answer is None or answer.status is Status.STALLED:
            central = self._solve_centrally(form, budget)
            # A plan that is within tol of the best may still cost more, or pass a limit.
            if answer is None or (central.certificate.feasible and central.cost <= answer.cost):
                answer = central
        point = region.whole(answer.point)
        if answer.status is not Status.INFEASIBLE:
            self._guess = region.own(self._horizon.shifted(point))
        if self._gathers:
            point = region.gathered(answer.point)
        return answer._replace(point=point), None

    def _plainly(self, form: Form, budget: Budget) -> Answer | None:
        result = self._region.solve(form, budget.share(), self._guess)
        budget.spent.update(result.iterations)
        if result.status in (Status.STALLED, Status.INFEASIBLE, Status.UNBOUNDED):
            return None
        point = Point(result.x, result.multipliers, result.bound_multipliers)
        return Answer(result.status, point, result.objective, result.certificate)

    def _safely(self, scheme: RegionScheme, form: Form, budget: Budget) -> Answer | None:
        last, self._fall = self._fall, scheme.stage_cost(form)
        fall = self._fall if last == math.inf else last
        answer = scheme.solve(form, budget, self._guess, fall)
        if answer is None and (budget.steps <= 0 or budget.options.time_limit is not None):
            budget.lift()  # there is nothing safe to fall back on, so no budget can apply
            answer = scheme.solve(form, budget, self._guess, fall)
        return answer

    def _solve_centrally(self, form: Form, budget: Budget) -> Answer:
        """Let rank 0 take a step that IDFG cannot finish, such as one whose limits conflict."""
        region, team, (rows, columns) = self._region, self._region.team, form.G.shape
        planned = slice(self._horizon.planned)
        lower, upper = form.lower.copy(), form.upper.copy()
        own = np.where(region.home[planned] == team.rank, lower[planned], 0.0)
        lower[planned] = upper[planned] = team.sum(own)
        point, facts = Point(np.zeros(columns), np.zeros(rows), np.zeros(columns)), None
        if team.rank == 0:
            if self._scheme:
                self._scheme.forget()
            found = super()._solve(form.changed(lower=lower, upper=upper), budget)[0]
            point, proof = found.point, asdict(found.certificate)
            facts = found.status, found.cost, proof, found.conflict, budget.spent
        status, cost, proof, conflict, spent = team.first(facts)
        budget.spent = Counter(spent)
        proof |= {name: tuple(value) for name, value in proof.items() if isinstance(value, list)}
        point = region.own(Point(*map(team.sum, point)))
        return Answer(Status(status), point, cost, Certificate(**proof), tuple(conflict))

    def _compare_data(self) -> None:
        schedule, form = self._outlook.schedule, self._outlook.form
        order = np.argsort(schedule.moving)  # the order within a dictionary does not matter
        series = schedule.moving[order], schedule.table[:, order], schedule.final
        self._compare(
            "references, forecasts, prices or limits", *series, form.row_lower, form.row_upper
        )

    def _compare(self, what: str, *arrays: Any) -> None:
        """Raise unless a weighted sum of each array is that of rank 0, but for rounding."""
        terms = [np.arcsinh(np.nan_to_num(a.ravel())) * np.cos(np.arange(a.size)) for a in arrays]
        sums = [float(part.sum()) for part in terms]
        allowed = [1e-12 * np.abs(part).sum() for part in terms]
        if (np.abs(np.subtract(sums, self._region.team.first(sums))) > allowed).any():
            raise ModelError(
                f"The {what} differ from those of rank 0. Give every rank the whole network, with "
                "the same data and the same random seeds."
            )


Controller._across_ranks = DistributedController
