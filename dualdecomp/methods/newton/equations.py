"""Newton's equations at one iterate, with the slacks and their multipliers eliminated."""

from typing import NamedTuple

import numpy as np

from dualdecomp.arrays import EPSILON, Vector
from dualdecomp.lazy import lazy
from dualdecomp.methods.newton import sides
from dualdecomp.methods.newton.model import PINNED, Iterate, Model
from dualdecomp.methods.newton.residuals import Residuals
from dualdecomp.methods.newton.sides import Pairs
from dualdecomp.methods.newton.system import System

_SOLVE_SHARE = 0.03  # of the present error, which a linear solve may leave in the next iterate


class Aim(NamedTuple):
    """What a full step is to remove, to first order."""

    excess: Vector  #: from each product s z
    offset: Vector  #: from the slacks of the cones, at a constant z
    share: float  #: of the residuals
    tau: float = 0.0  #: the changes that go with it in an `Embedding`
    kappa: float = 0.0


class Direction(NamedTuple):
    aim: Aim
    right: Vector
    step: Iterate
    primal: float  #: how far x and the slacks can go before one of them leaves its limits
    dual: float  #: the same for the multipliers
    miss: float | None  #: the worst ratio of a residual to its tolerance, if that was checked


class Equations:
    def __init__(self, model: Model, system: System, here: Residuals, curvature: Vector) -> None:
        """`curvature` is that of the smooth terms."""
        self._model, self._system, self._here = model, system, here
        #: What the limits and the terms add to the saddle matrix.
        self.diagonal = here.stiffness.copy()
        self._give = 1 / np.maximum(here.stiffness[model.inequalities], 1 / PINNED)
        self.diagonal[model.inequalities] = -self._give
        self.diagonal[model.fixed] = PINNED
        self.diagonal[model.smooth.columns] += curvature
        model.cones.rescale(here.at.cones)

    @lazy
    def tolerance(self) -> Vector:
        """Residuals of the linear system that spoil neither their own rows nor the gap."""
        here = self._here
        share = _SOLVE_SHARE * min(here.error, 1e-2)
        priced = here.objective_size / (self._model.degree + 1) ** 0.5 / abs(here.at.w)
        allowed = share * np.minimum(here.size, priced)
        return np.asarray(np.maximum(allowed, 4 * EPSILON * here.size))

    def solve(self, aim: Aim, slack: float | None, known: Vector | None = None) -> Direction:
        """Find a direction, to `slack` times the tolerance, or by one unchecked solve.

        That solve is spared if its outcome is `known`.
        """
        model, here = self._model, self._here
        right = here.nodes * -aim.share
        sides.subtract_pull(model.sides, here.at.sides, here.sides, aim.share, aim.excess, right)
        right[model.inequalities] *= self._give
        right[model.cones.nodes] += aim.offset
        dw = self._system.solve(right) if known is None else known
        if slack is None:
            return self._complete(aim, right, dw, aim.offset, None)
        return self._refine(aim, right, dw, slack, None)

    def checked(self, direction: Direction) -> Direction:
        if direction.miss is not None:
            return direction
        return self._refine(direction.aim, direction.right, direction.step.w, 1.0, direction)

    def gap_after(self, step: Iterate, primal: float, dual: float) -> float:
        model, at = self._model, self._here.at
        gap = sides.gap_after(model.sides.counted, at.sides, step.sides, primal, dual)
        return model.ranks.sum(gap)

    def _refine(
        self, aim: Aim, right: Vector, dw: Vector, slack: float, rough: Direction | None
    ) -> Direction:
        cones, offset = self._model.cones, aim.offset
        tolerance = slack * self.tolerance + 8 * EPSILON * abs(right)
        refined, left, miss = self._system.refine(right, dw, tolerance)
        if cones:
            offset = offset - cones.harmless(left[cones.nodes], tolerance[cones.nodes])
        elif rough is not None and refined is dw:
            return rough._replace(miss=miss)
        return self._complete(aim, right, refined, offset, miss)

    def _complete(
        self, aim: Aim, right: Vector, dw: Vector, offset: Vector, miss: float | None
    ) -> Direction:
        """Recover the steps of the slacks and their multipliers, and see how far they lead."""
        model, at, rows, cones = (
            self._model,
            self._here.at,
            self._model.inequalities,
            self._model.cones,
        )
        dy = dw[rows]
        dw[rows] = dy * self._give + right[rows]  # for a moment, the change in the rows' values
        pairs = Pairs(np.empty_like(aim.excess), np.empty_like(aim.excess))
        falls = sides.follow(
            model.sides, at.sides, self._here.sides, aim.share, aim.excess, dw, pairs
        )
        dw[rows] = dy
        primal, dual = (1 / model.ranks.max(np.maximum(falls, 1e-300))).tolist()
        dz = dw[cones.nodes]
        step = Iterate(dw, pairs, Pairs(-offset - cones.times(dz), dz))
        if not model.has_two_steps:
            primal = dual = min(primal, dual)
        return Direction(aim, right, step, primal, dual, miss)
