"""One step of Mehrotra's predictor-corrector method, with Gondzio's centrality correctors."""

import numpy as np

from dualdecomp.kkt.cones import Pairs
from dualdecomp.kkt.system import KktPattern, SparseKkt
from dualdecomp.methods.ipm import sides
from dualdecomp.methods.ipm.embedding import Embedding
from dualdecomp.methods.ipm.equations import Aim, Direction, Equations
from dualdecomp.methods.ipm.model import ScaledForm
from dualdecomp.methods.ipm.residuals import Residuals
from dualdecomp.methods.ipm.start import first_iterate
from dualdecomp.runtime.arrays import Vector
from dualdecomp.runtime.threads import run_slices
from dualdecomp.runtime.vectors import copied, entrywise

_LEVELS = range(-19, -4)  # powers of ten in the rows' regularisation, relative to the data
_FIRST_LEVEL = -9
_ON_COLUMNS = 1e-4  # the columns' regularisation, relative to that of the rows
_FAR = 1e4  # times the typical size; a slack or a multiplier beyond this is not pushed further


class Stepper:
    """Takes the steps, and remembers how much care their linear systems need."""

    def __init__(self, model: ScaledForm, pattern: KktPattern) -> None:
        self._model, self._system = model, SparseKkt(pattern, model.cones)
        at, self._units = first_iterate(model, self._system)
        self.first = Residuals(model, at, self._units, self._units)
        # A second corrector pays where a factorisation costs many solves.
        is_costly = model.ranks.any(pattern.analysis.work > 2 * pattern.analysis.bytes)
        self._correctors = 1 + is_costly
        self._embedding = Embedding(model, self.first) if model.cones else None
        self._level = _FIRST_LEVEL
        self._careful = False  # the last step needed refinement
        self._trusted = False  # it was so accurate that the next need not be checked
        self._slope: Vector | None = None  # what it expected of the smooth terms

    def step(self, here: Residuals, centre: bool = False) -> tuple[Residuals, float, float]:
        """Return the next iterate, with the primal and the dual step length.

        A step that is only to `centre` keeps the gap and the residuals as they are.
        """
        model, own, curvature = self._model, self._model.smooth.columns, np.zeros(0)
        if model.smooth:
            curvature = model.smooth.secant(here.at.w[own], here.terms, self._slope)
        equations = Equations(model, self._system, here, curvature)
        direction = self._find_direction(here, equations, centre)
        primal, dual = self._step_lengths(here, direction, curvature)
        if self._embedding:
            there, primal = self._embedding.advance(here.at, direction, primal)
            dual = primal
        else:
            there = model.moved(here.at, direction.step, primal, dual)
        if model.smooth:
            self._slope = here.terms.slope + curvature * (there.w[own] - here.at.w[own])
        return Residuals(model, there, self._units, here.units), primal, dual

    def _find_direction(self, here: Residuals, equations: Equations, centre: bool) -> Direction:
        """Factorise and solve, with another regularisation if refinement cannot make up for it."""
        model, spring, level = self._model, here.units.dual / here.units.primal, self._level
        tried: dict[int, Direction] = {}
        while len(tried) < 3 and level in _LEVELS and level not in tried:
            shift = np.full(equations.diagonal.size, -(10.0**level) / spring)
            shift[: model.columns] = _ON_COLUMNS * 10.0**level * spring
            self._system.factorise(equations.diagonal, shift)
            direction = (self._centre if centre else self._predict_and_correct)(here, equations)
            tried[level] = direction = direction if self._trusted else equations.checked(direction)
            self._careful = self._system.refinements > 0
            excess_ratio = direction.excess_ratio
            self._trusted = (
                excess_ratio is not None
                and excess_ratio < 1e-5
                and not (self._careful or model.cones)
            )
            if excess_ratio is None or excess_ratio < 3:
                break
            bias = np.nanmax(abs(shift * direction.step.w) / equations.tolerance, initial=0.0)
            level += -2 if model.ranks.max(float(bias)) > 0.1 * excess_ratio else 2
        self._level = min(tried, key=lambda level: tried[level].excess_ratio or 0.0)
        return tried[self._level]

    def _centre(self, here: Residuals, equations: Equations) -> Direction:
        at, mu, still = here.at, here.gap / self._model.degree, np.zeros(here.at.cones.s.size)
        offset = self._model.cones.offset(mu, Pairs(still, still))
        return equations.solve(Aim(at.sides.s * at.sides.z - mu, offset, 0.0), 1.0)

    def _predict_and_correct(self, here: Residuals, equations: Equations) -> Direction:
        if self._embedding:
            return self._embedding.direction(here, equations, self._careful)
        model, at = self._model, here.at
        aim = Aim(entrywise(np.multiply, *at.sides), at.cones.s, 1.0)
        affine = equations.solve(aim, 100.0 if self._careful else None)
        if not model.degree:
            return affine
        primal, dual = min(affine.primal, 1.0), min(affine.dual, 1.0)
        centring = min(equations.gap_after(affine.step, primal, dual) / here.gap, 1.0) ** 3
        # A gap far below the worth of the residuals would only make them harder to remove.
        centring = max(centring, min(1e-4 * here.worth / here.gap, 0.5))
        target = centring * here.gap / model.degree
        trust = min(3 * min(primal, dual), 1.0)  # a step that is cut short predicts little
        far = _FAR * here.units.primal, _FAR * here.units.dual
        run_slices(sides.aim_at, aim.excess, at.sides, affine.step.sides, trust, target, *far)
        # Residuals that fell faster than the gap would drive the iterates off along a free ray.
        aim = aim._replace(share=1 - min(centring, 0.05))
        return self._lengthen(here, equations, aim, target)

    def _lengthen(
        self, here: Residuals, equations: Equations, aim: Aim, target: float
    ) -> Direction:
        """Lengthen the step by pulling in the products that a longer one would leave astray."""
        slack = 1.0 if self._careful else None
        best = equations.solve(aim, slack)
        for _ in range(self._correctors):
            primal, dual = min(best.primal, 1.0), min(best.dual, 1.0)
            if min(primal, dual) > 0.7:
                break
            longer = min(1.3 * primal + 0.15, 1.0), min(1.3 * dual + 0.15, 1.0)
            excess = copied(best.aim.excess)
            run_slices(sides.pull_in, excess, here.at.sides, best.step.sides, *longer, target)
            trial = equations.solve(aim._replace(excess=excess), slack)
            if not min(trial.primal, 1.0) * min(trial.dual, 1.0) > 1.01 * primal * dual:
                break
            best = trial
        return best

    def _step_lengths(
        self, here: Residuals, direction: Direction, curvature: Vector
    ) -> tuple[float, float]:
        model, at, step = self._model, here.at, direction.step
        fraction = 1 - min(max(here.error, 1e-4), 0.01)
        primal, dual = min(fraction * direction.primal, 1.0), min(fraction * direction.dual, 1.0)
        if self._embedding:
            primal = dual = self._embedding.longest(at, direction)
        if model.smooth:
            own, terms = model.smooth.columns, here.terms._replace(curvature=curvature)
            primal = dual = model.smooth.safe_step(
                at.w[own], terms, step.w[own], primal, here.gap / 2
            )
        return primal, dual
