"""One step of Mehrotra's predictor-corrector method, with Gondzio's centrality correctors."""

from functools import partial

import numpy as np

from dualdecomp.form import Point
from dualdecomp.kkt.cones import Pairs
from dualdecomp.methods.ipm import sides
from dualdecomp.methods.ipm.embedding import Embedding
from dualdecomp.methods.ipm.equations import Direction, Equations
from dualdecomp.methods.ipm.iterate import Iterate, Units
from dualdecomp.methods.ipm.residuals import Residuals
from dualdecomp.methods.ipm.sides import Aim, Lengths
from dualdecomp.methods.ipm.start import start_cold, start_warm
from dualdecomp.runtime.arrays import Vector

_LEVELS = range(-19, -4)  # powers of ten in the rows' regularisation, relative to the data
_FIRST_LEVEL = -9
_ON_COLUMNS = 1e-2  # the columns' regularisation, relative to that of the rows
_FAR = Units(30.0, 100.0)  # times the sizes at the start
_BOLD = 0.9  # the least length of a bold step
_KEPT = 0.12  # the share that it leaves of a slack or a multiplier that it would use up


class Stepper:
    """Takes the steps, and remembers how much care their linear systems need."""

    def __init__(self, at: Iterate, start: Point | None, is_bold: bool) -> None:
        """Bold steps go past the limits, and hold back only the values that would cross them."""
        self._at, self._units = at, start_warm(at, start) if start else start_cold(at)
        self.first = Residuals(at, self._units, self._units)
        # Correctors pay where a factorisation costs many solves.
        is_costly = at.ranks.any(at.system.is_costly)
        self._correctors = 2 if is_costly or not is_bold else int(at.has_terms)
        self._embedding = Embedding(at, self.first) if at.has_cones else None
        self._level = _FIRST_LEVEL
        self.is_bold = is_bold and not (at.has_cones or at.has_terms)
        self._far = Units(_FAR.primal * self._units.primal, _FAR.dual * self._units.dual)
        if at.has_cones or not is_bold:
            self._far = Units(np.inf, np.inf)
        self._careful = False  # the last step needed refinement
        self._trusted = 0  # it was so accurate that this many more need not be checked
        self._slope: Vector | None = None  # what it expected of the smooth terms

    def step(self, here: Residuals, centre: bool = False) -> tuple[Residuals, float, float]:
        """Move the iterate, and return its residuals with the primal and the dual step length.

        A step that is only to `centre` keeps the gap and the residuals as they are.
        """
        at, smooth = self._at, self._at.smooth
        if at.has_terms:
            x = at.nodes.w[smooth.places]
            terms = here.terms._replace(curvature=smooth.secant(x, here.terms, self._slope))
            smooth.write(at.nodes, terms)
        direction = self._find_direction(here, centre)
        fraction = 1 - min(max(here.error, 1e-4), 0.003 if self.is_bold else 0.01)
        primal, dual = min(fraction * direction.primal, 1.0), min(fraction * direction.dual, 1.0)
        if self._embedding and primal:
            primal = dual = self._embedding.longest(here, direction)
        if at.has_terms and primal:
            dx = direction.step.w[smooth.places]
            primal = dual = smooth.safe_step(x, terms, dx, primal, here.gap / 2)
        if not primal > 0:
            return here, 0.0, 0.0
        removed, lengths = (primal, dual), Lengths(primal, dual)
        if self.is_bold:
            lengths = Lengths(_bold(primal), _bold(dual), *(_KEPT * (a < _BOLD) for a in removed))
        if self._embedding:
            primal, share = self._embedding.advance(here, direction, primal)
            lengths, removed = Lengths(primal, primal), (share, share)
        if at.has_terms:
            self._slope = terms.slope + terms.curvature * primal * dx
        # The barrier alone gives at most half of such a stride. A longer one serves the objective.
        strides = zip(self._far, direction.stride, removed, strict=True)
        self._far = Units(*(max(far, stride * share) for far, stride, share in strides))
        move = partial(sides.move, at.nodes, at.sides, direction.step, lengths)
        there = Residuals(at, self._units, here.units, move)
        return there, *removed

    def _proximal(self, here: Residuals) -> tuple[float, float]:
        """Weigh the step by μ, so that the barrier cannot drive a point far along a free ray."""
        mu = here.gap / max(self._at.degree, 1.0)
        return mu / self._far.primal / self._far.primal, mu / self._far.dual / self._far.dual

    def _find_direction(self, here: Residuals, centre: bool) -> Direction:
        """Factorise and solve, with another regularisation if refinement cannot make up for it."""
        equations = Equations(self._at, here, self._proximal(here))
        spring = here.units.dual / here.units.primal

        def attempt(level: int) -> Direction:
            equations.factorise((_ON_COLUMNS * 10.0**level * spring, 10.0**level / spring))
            direction = (self._centre if centre else self._predict_and_correct)(here, equations)
            is_sure = self._trusted and direction.primal > 0
            direction = direction if is_sure else equations.checked(direction)
            self._careful, excess_ratio = equations.refinement.steps > 0, direction.excess_ratio
            if excess_ratio is None:
                self._trusted -= 1
            elif self._careful or self._embedding:
                self._trusted = 0
            else:  # the ratio seldom grows more than tenfold in a step
                self._trusted = sum(excess_ratio < 10.0**-digits for digits in (2, 3, 4, 5))
            return direction

        level, tried = self._level, dict[int, float]()
        while len(tried) < 3 and level in _LEVELS and level not in tried:
            direction = attempt(level)
            tried[level] = excess_ratio = direction.excess_ratio or 0.0
            if excess_ratio < 3:
                break
            level += -2 if equations.refinement.is_biased else 2
        self._level = min(tried, key=tried.__getitem__)
        return direction if self._level == [*tried][-1] else attempt(self._level)

    def _centre(self, here: Residuals, equations: Equations) -> Direction:
        at = self._at
        mu, still, step = here.gap / at.degree, np.zeros(at.cone_places.size), at.steps[0]
        offset = at.cones.offset(mu, Pairs(still, still))
        return equations.solve(Aim(0.0, target=mu), step, step, 1.0, offset)

    def _predict_and_correct(self, here: Residuals, equations: Equations) -> Direction:
        if self._embedding:
            return self._embedding.direction(here, equations, self._careful)
        at, step = self._at, self._at.steps[0]
        affine = equations.solve(Aim(1.0), step, step, 100.0 if self._careful else None)
        if not here.gap > 0:
            return affine
        primal, dual = min(affine.primal, 1.0), min(affine.dual, 1.0)
        centring = min(max(1 + affine.gap_change(primal, dual) / here.gap, 0.0), 1.0) ** 3
        # A gap far below the worth of the residuals would only make them harder to remove.
        centring = max(centring, min(1e-3 * here.worth / here.gap, 0.5))
        # A step that is cut short predicts little. A bold one limits each value's part instead.
        trust = 1.0 if self.is_bold else min(3 * min(primal, dual), 1.0)
        aim = Aim(1.0, 1.0, centring * here.gap / at.degree, trust)
        return self._lengthen(equations, aim)

    def _lengthen(self, equations: Equations, aim: Aim) -> Direction:
        """Lengthen the step by pulling in the products that a longer one would leave astray."""
        slack, (step, spare) = 1.0 if self._careful else None, self._at.steps
        best = equations.solve(aim, step, step, slack)
        for _ in range(self._correctors or int(min(best.primal, best.dual) < 0.1)):
            primal, dual = min(best.primal, 1.0), min(best.dual, 1.0)
            if min(primal, dual) > 0.7:
                break
            longer = aim._replace(
                primal=min(1.3 * primal + 0.15, 1.0), dual=min(1.3 * dual + 0.15, 1.0)
            )
            trial = equations.solve(longer, best.step, spare, slack)
            if not min(trial.primal, 1.0) * min(trial.dual, 1.0) > 1.01 * primal * dual:
                break
            best, spare = trial, best.step
        return best


def _bold(length: float) -> float:
    """A direction that the limits cut very short is not to be followed far."""
    return max(length, min(10 * length, _BOLD))
