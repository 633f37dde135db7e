"""Mehrotra's predictor-corrector method, from an infeasible start."""

import copy
import math

import numpy as np

from dualdecomp.arrays import Vector
from dualdecomp.form import Form, Point
from dualdecomp.methods.newton.linearisation import Direction, Linearisation
from dualdecomp.methods.newton.matrix import Saddle
from dualdecomp.methods.newton.model import Model
from dualdecomp.methods.newton.progress import Progress
from dualdecomp.methods.newton.sides import Pairs
from dualdecomp.methods.newton.start import first_iterate
from dualdecomp.methods.newton.system import Pattern, System
from dualdecomp.methods.newton.tune import T
from dualdecomp.threads import serial_blas

_BATCH = 2e7  # nanoseconds of work after which `advance` returns


class Newton:
    """A `Method` for any form whose terms are smooth. Constructing it factorises nothing."""

    name = "newton"

    def __init__(self, form: Form, threads: int = 1) -> None:
        with np.errstate(all="ignore"):
            saddle = Saddle(form, threads)
            self._reset(form, saddle)
        self._pattern = Pattern(saddle, self._model.cones, self._model.weak)
        analysis, entries = self._pattern.analysis, saddle.rows.data.size
        work = analysis.work + 3 * entries + 40 * saddle.nodes + 500 * form.cones.rows
        #: About the nanoseconds that a step takes, on the slowest rank.
        self.work_per_step = form.ranks.max(work + (1e6 if form.cones.rows else 2e5))
        #: About the memory that the steps need, on the largest rank.
        self.bytes = int(form.ranks.max(float(analysis.bytes + 12 * entries + 400 * saddle.nodes)))

    def renewed(self, form: Form) -> "Newton":
        """Start afresh on a form with the same matrix objects, and keep their analysis."""
        fresh = copy.copy(self)
        with np.errstate(all="ignore"):
            fresh._reset(form, self._pattern.saddle)
        return fresh

    def _reset(self, form: Form, saddle: Saddle) -> None:
        self._form, self._model = form, Model(form, saddle)
        self._progress: Progress | None = None
        self.error, self.stalled = math.inf, False

    def advance(self, steps: int, target: float) -> int:
        taken, steps = 0, min(steps, int(_BATCH / self.work_per_step))
        with serial_blas(), np.errstate(all="ignore"):
            while not taken or (taken < steps and self.error > target and not self.stalled):
                taken += 1
                progress = self._progress = self._progress or Progress(self._start())
                if not progress.stalled:
                    progress.record(*self._step(progress.here))
                self.error, self.stalled = progress.here.error, progress.stalled
        return taken

    def point(self) -> Point:
        form, n, scale = self._form, self._form.columns, self._pattern.saddle.scale
        w, z = np.zeros(scale.size), np.zeros(n)
        if self._progress and (here := self._progress.here).error < math.inf:
            w, z = here.at.w * scale, here.multiplier[:n] / scale[:n]
        elif smooth := self._model.smooth:
            own, model = smooth.columns, self._model
            w[own] = smooth.inside(w[own], model.lower[own], model.upper[own], smooth.unit())
            w *= scale
        return Point(np.clip(w[:n], form.lower, form.upper), w[n:], z)

    def dual_point(self) -> None:
        return None

    def _start(self) -> Linearisation:
        self._system = System(self._pattern, self._model.cones)
        at, self._units = first_iterate(self._model, self._system)
        self._regularisation = T.reg
        self._careful = False
        return Linearisation(self._model, at, self._units, None)

    def _step(self, here: Linearisation) -> tuple[Linearisation, float, float]:
        model, at = self._model, here.at
        model.cones.rescale(at.cones)
        diagonal, tolerance = here.diagonal(), here.tolerance()
        direction = self._regularised_direction(here, diagonal, tolerance)
        primal, dual = self._step_lengths(here, direction)
        slope = None
        if model.smooth:
            slope = (
                here.terms.slope
                + primal * here.terms.curvature * direction.step.w[model.smooth.columns]
            )
        return (
            Linearisation(model, model.moved(at, direction.step, primal, dual), self._units, slope),
            primal,
            dual,
        )

    def _regularised_direction(
        self, here: Linearisation, diagonal: Vector, tolerance: Vector
    ) -> Direction:
        """Find a direction, changing the regularisation if refinement cannot make up for it."""
        model, spring = self._model, here.units.dual / here.units.primal
        tried: dict[float, Direction] = {}
        level = self._regularisation
        while len(tried) < 3 and level not in tried:
            shift = np.full(diagonal.size, -level / spring)
            shift[: model.columns] = (
                np.where(model.weak[: model.columns], T.rw, T.rho) * level * spring
            )
            self._system.factorise(diagonal, shift)
            before = self._system.solves
            direction = tried[level] = self._predict_and_correct(here, tolerance)
            self._careful = self._system.solves - before > 2
            if direction.miss < T.a:
                break
            bias = model.ranks.max(
                float(np.nanmax(abs(shift * direction.step.w) / tolerance, initial=0))
            )
            change = -2 if bias > 0.1 * direction.miss else 2
            level = 10.0 ** min(max(round(math.log10(level)) + change, -19), -7)
        self._regularisation = min(tried, key=lambda level: tried[level].miss)
        return tried[self._regularisation]

    def _predict_and_correct(self, here: Linearisation, tolerance: Vector) -> Direction:
        model, at, system = self._model, here.at, self._system
        products = at.sides.s * at.sides.z
        if not model.degree:
            return here.direction(system, products, at.cones.s, tolerance)
        affine = here.direction(
            system, products, at.cones.s, 100 * tolerance if self._careful else None
        )
        primal, dual = min(affine.primal, 1.0), min(affine.dual, 1.0)
        centring = min(here.gap_after(affine.step, primal, dual) / here.gap, 1.0) ** 3
        if model.cones:
            centring = max(centring, (1 - primal) ** 3)
        centring = max(centring, min(T.lag * here.priced / here.gap, 0.5))
        target = centring * here.gap / model.degree
        trust = min(1.0, T.trust * min(primal, dual)) if T.trust else 1.0
        excess = products + trust * affine.step.sides.s * affine.step.sides.z - target
        if T.damp:
            excess += target * np.minimum(
                at.sides.s / (T.damp * here.units.primal) + at.sides.z / (T.damp * here.units.dual),
                1,
            )
        offset = model.cones.offset(target, Pairs(trust * affine.step.cones.s, affine.step.cones.z))
        best = here.direction(system, excess, offset, tolerance, 1 - min(T.eta, centring))
        for _ in range(int(T.gond)):
            primal, dual = min(best.primal, 1), min(best.dual, 1)
            if min(primal, dual) > T.enough:
                break
            far_s = at.sides.s + min(1, 1.3 * primal + T.more) * best.step.sides.s
            far = far_s * (at.sides.z + min(1, 1.3 * dual + T.more) * best.step.sides.z)
            excess = excess + np.minimum(far - np.clip(far, 0.1 * target, 10 * target), 10 * target)
            trial = here.direction(system, excess, offset, tolerance, 1 - min(T.eta, centring))
            if not min(trial.primal, 1) * min(trial.dual, 1) > 1.01 * primal * dual:
                break
            best = trial
        return best

    def _step_lengths(self, here: Linearisation, direction: Direction) -> tuple[float, float]:
        model, at, step = self._model, here.at, direction.step
        frac = T.frac if T.frac else 1 - min(max(here.error, 1e-4), 0.01)
        frac = T.cf if model.cones else frac
        primal, dual = (min(frac * reach, 1.0) for reach in (direction.primal, direction.dual))
        if model.smooth:
            own = model.smooth.columns
            primal = dual = model.smooth.safe_step(
                at.w[own], here.terms, step.w[own], primal, here.gap / 2
            )
        if model.cones:
            for _ in range(30):
                mu = here.gap_after(step, primal, dual) / model.degree
                if (
                    model.cones.least_product(model.moved(at, step, primal, dual).cones)
                    > T.beta * mu
                ):
                    break
                primal = dual = 0.8 * primal
        return primal, dual
