"""The controller across ranks. Each plans for its own subsystems, and talks to its neighbours."""

import copy
import math
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from itertools import chain
from typing import Any, Self

import numpy as np

from dualdecomp.errors import ModelError
from dualdecomp.form import Form, Point
from dualdecomp.form.sharing import agree_on, team_for
from dualdecomp.mpc.controller import Controller, Situation
from dualdecomp.mpc.guaranteed import Bounds
from dualdecomp.mpc.kalman import Belief
from dualdecomp.mpc.model import Model
from dualdecomp.mpc.network import Network
from dualdecomp.mpc.planner import Answer
from dualdecomp.mpc.preparation import Preparation
from dualdecomp.mpc.region import Region, homes
from dualdecomp.mpc.region_scheme import RegionScheme
from dualdecomp.mpc.simulation import Run, StepFailed
from dualdecomp.mpc.step import Step
from dualdecomp.options import Options
from dualdecomp.result import Certificate, Status
from dualdecomp.runtime.arrays import Mask, Vector
from dualdecomp.runtime.serial_blas import serial_blas
from dualdecomp.solver.budget import Budget


class DistributedController(Controller):
    """What `Controller` gives for a `comm` of several ranks. All ranks make the same calls."""

    _region: Region
    _centre: Controller | None  # on rank 0, once it has had to solve a step alone

    def __init__(self, network: Network, horizon: int, *, comm: Any, **settings: Any) -> None:
        team = team_for(comm)
        assert team is not None
        self._team, self._gathers = team, False
        with team.together():
            super().__init__(network, horizon, **settings)

    def _equip(self, old: Preparation | None) -> None:
        horizon, team = self._prepared.horizon, self._team
        if old is None:
            common = {n: getattr(self._options, n) for n in ("tol", "max_iters", "time_limit")}
            common |= {"horizon": horizon.shown, "moves": horizon.held.tolist()}
            agree_on(
                team, common | {"guaranteed": self._guaranteed, "observer": bool(self._filter)}
            )
        if old is None or horizon is not old.horizon:
            model, terminal = horizon.model, horizon.terminal
            matrices = horizon.stage, model.weights, model.rate_weights
            ends = (a for M in (terminal.P, terminal.set.rows) for a in (M.data, M.indices))
            self._compare("dynamics, weights or terminal ingredients", *chain(*matrices), *ends)
            self._region = Region(horizon, team)
            self._region_scheme = RegionScheme(self._region) if self._guaranteed else None
            if old is None or not horizon.has_layout_of(old.horizon) or self._is_regrouped():
                self._forget()
        self._compare_data()
        self._centre = None

    def _is_regrouped(self) -> bool:
        rows, columns = self._region.ranks.matrix.shape
        return self._team.any((self._guess.y.size, self._guess.x.size) != (rows, columns))

    def _get_ready(self) -> None:
        """Load or compile the kernels now, and not while a plant waits for its first input."""
        self._region.solve(self._prepared.outlook.form, Options(max_iters=2), self._guess)

    def __getstate__(self) -> dict[str, Any]:
        raise TypeError("A Controller across ranks cannot be stored. Store its Network.")

    @property
    def subsystems(self) -> tuple[str, ...]:
        return self._region.subsystems

    def update(self, **changes: Any) -> None:
        with self._all_or_none():
            super().update(**changes)

    def step(self, x: Any, *, last_input: Any = None) -> Step:
        with self._all_or_none():
            if self._gathers:  # else each rank would return a run that never took place
                self._compare("simulated plant's states", x)
            return super().step(x, last_input=last_input)

    def simulate(self, x0: Any, steps: int, **settings: Any) -> Run:
        with self._team.together():
            agree_on(self._team, {"steps": steps, "keep_going": bool(settings.get("keep_going"))})
            try:
                quiet = {"progress": False} if self._team.rank else {}
                return super().simulate(x0, steps, **settings | quiet)
            except StepFailed as error:  # on all ranks at once, so it can keep its type
                failure = error
        raise failure

    def _afresh(self) -> Self:
        """A simulated plant needs whole plans, and all of the last input."""
        twin = copy.copy(self)
        twin._forget()
        twin._gathers, twin._centre = True, None
        twin._last_input = self._shared(self._before(), self._model.signals.inputs)
        if self._belief and not self._filter:
            twin._belief = Belief(self._shared(self._belief.state, self._model.signals.states))
        return twin

    @contextmanager
    def _all_or_none(self) -> Iterator[None]:
        """If a block fails on any rank, undo it on all, so that their clocks stay in step."""
        before = dict(vars(self))
        try:
            with self._team.together():
                yield
        except BaseException:
            vars(self).update(before)
            raise

    def _forget(self) -> None:
        """Drop what earlier steps left behind."""
        rows, columns = self._region.ranks.matrix.shape
        self._guess = Point(np.zeros(columns), np.zeros(rows), np.zeros(columns))
        self._fall = math.inf

    def _needed(self, model: Model, among: Any) -> Mask:
        needed: Mask = homes(model, self._team)[list(among)] == self._team.rank
        return needed

    def _shared(self, values: Vector, among: Any) -> Vector:
        """Give every rank the values of the others' signals too."""
        return self._team.sum(np.where(self._needed(self._model, among), values, 0.0))

    def _read(self, model: Model, given: Any, kind: str, what: str) -> Vector:
        own = super()._read(model, given, kind, what)
        return self._team.sum(own) if self._filter or self._gathers else own

    def _sensed(self, given: Any) -> Vector:
        """Every rank runs the whole filter, whose cost is small beside a step's."""
        assert self._filter is not None
        sensors = self._filter.sensing.noise
        return self._shared(self._filter.read(given, self._needed(self._model, sensors)), sensors)

    def _admissible(self, u: Vector, now: Situation) -> Vector:
        inputs = self._model.signals.inputs
        if not (self._prepared.input_limits.shared.size or self._filter or self._gathers):
            own = super()._admissible(
                np.nan_to_num(u), now._replace(before=np.nan_to_num(now.before))
            )
            return np.where(np.isnan(u), u, own)
        whole = super()._admissible(
            self._shared(u, inputs), now._replace(before=self._shared(now.before, inputs))
        )
        return whole if self._filter else np.where(np.isnan(u), u, whole)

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
            self._guess = region.own(region.horizon.shifted(point))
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
        region, team, horizon = self._region, self._team, self._region.horizon
        now = slice(horizon.carried.size)
        lower, upper = form.lower.copy(), form.upper.copy()
        lower[now] = upper[now] = self._shared(lower[now], horizon.carried)
        point, facts = horizon.origin(), None
        if team.rank == 0:
            if self._centre is None:
                self._centre = object.__new__(Controller)
                vars(self._centre).update(vars(self))
                with serial_blas():
                    self._centre._equip(None)
            found = self._centre._solve(form.changed(lower=lower, upper=upper), budget)[0]
            point, proof = found.point, asdict(found.certificate)
            facts = found.status, found.cost, proof, found.conflict, budget.spent
        status, cost, proof, conflict, spent = team.first(facts)
        budget.spent = Counter(spent)
        proof |= {name: tuple(value) for name, value in proof.items() if isinstance(value, list)}
        point = region.own(Point(*map(team.sum, point)))
        return Answer(Status(status), point, cost, Certificate(**proof), tuple(conflict))

    def _compare_data(self) -> None:
        schedule, form = self._schedule, self._prepared.outlook.form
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
        if (np.abs(np.subtract(sums, self._team.first(sums))) > allowed).any():
            raise ModelError(
                f"The {what} differ from those of rank 0. Give every rank the whole network, with "
                "the same data and the same random seeds."
            )


Controller._across_ranks = DistributedController
