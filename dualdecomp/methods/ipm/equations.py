"""Newton's equations at one iterate, with the slacks and their multipliers eliminated.

Only the factor has the full regularisation. It preconditions a refinement on the true system.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dualdecomp.kkt.cones import Pairs
from dualdecomp.linalg.sparse import pick
from dualdecomp.methods.ipm import sides
from dualdecomp.methods.ipm.iterate import Iterate, Units
from dualdecomp.methods.ipm.refinement import Accuracy, Refinement
from dualdecomp.methods.ipm.residuals import Residuals
from dualdecomp.methods.ipm.sides import Aim, Step
from dualdecomp.runtime.arrays import Vector

_SOLVE_SHARE = 0.03  # of the present error, which a linear solve may leave in the next iterate
_NONE = np.zeros(0)


class Direction(NamedTuple):
    step: Step
    share: float  #: of the residuals, that a full step removes
    offset: Vector  #: what it takes off the slacks of the cones, at a constant z
    cones: Pairs
    excess_ratio: float | None  #: the worst ratio of a residual to its tolerance, if checked
    primal: float  #: how far x and the slacks can go before one of them leaves its limits
    dual: float  #: the same for the multipliers
    stride: Units  #: the largest changes in x and y
    products: Sequence[float]  #: zᵀΔs, sᵀΔz and ΔsᵀΔz over the sides
    worth: float  #: the residuals, weighted by the step
    tau: float = 0.0  #: the changes that go with it in an `Embedding`
    kappa: float = 0.0

    def gap_change(self, primal: float, dual: float) -> float:
        z_ds, s_dz, ds_dz = self.products
        return primal * z_ds + dual * s_dz + primal * dual * ds_dz


class Equations:
    def __init__(self, at: Iterate, here: Residuals, proximal: tuple[float, float]) -> None:
        """`proximal` weighs the columns' and the rows' step, as a part of the true system."""
        self._at, self._proximal = at, proximal
        share, worth = _SOLVE_SHARE * min(here.error, 1e-2), here.objective_size
        self.refinement = Refinement(at, proximal, Accuracy(share, worth / (at.degree + 1) ** 0.5))
        if at.cones:
            self._cone_diagonal, entries = at.cones.rescale(at.cone_pairs)
            at.system.set_cones(entries)

    def factorise(self, shift: tuple[float, float]) -> None:
        at, self.refinement.steps = self._at, 0
        if at.cones:
            at.set_conic(self._cone_diagonal)
        shift = max(shift[0], self._proximal[0]), max(shift[1], self._proximal[1])
        self.refinement.shift = shift
        at.system.factorise(
            at.diagonal, partial(sides.stiffen, at.nodes, at.sides, shift, at.diagonal)
        )

    def solve(
        self, aim: Aim, old: Step, new: Step, slack: float | None, offset: Vector = _NONE
    ) -> Direction:
        """Find a direction, to `slack` times the tolerance, or by one unchecked solve."""
        at = self._at
        at.set_conic(offset)
        before = partial(sides.take_aim, at.nodes, at.sides, aim, old, new, at.right)
        figures = at.system.solve(at.right, new.w, before, self._follow(new))
        direction = self._complete(new, aim.share, offset, None, figures)
        return direction if slack is None else self.checked(direction, slack)

    def plus(self, direction: Direction, times: float, other: Direction) -> Direction:
        """Add a multiple of another direction, in place."""
        step, follow = direction.step, self._follow(direction.step)
        for own, added in zip(step[:2], other.step[:2], strict=True):
            own += times * added
        share, offset = (
            direction.share + times * other.share,
            direction.offset + times * other.offset,
        )
        return self._complete(step, share, offset, None, self._at.system.each(follow))

    def checked(self, direction: Direction, slack: float = 1.0) -> Direction:
        if direction.excess_ratio is not None:
            return direction
        step, share, offset = direction[:3]
        excess_ratio, harmless = self.refinement.refine(step, share, offset, slack)
        if harmless is None:
            return direction._replace(excess_ratio=excess_ratio)
        figures = self._at.system.each(self._follow(step))
        found = self._complete(step, share, offset - harmless, excess_ratio, figures)
        return found._replace(tau=direction.tau, kappa=direction.kappa)

    def _follow(self, step: Step) -> "partial[Any]":
        return partial(sides.follow, self._at.nodes, self._at.sides, step)

    def _complete(
        self, step: Step, share: float, offset: Vector, excess_ratio: float | None, figures: Any
    ) -> Direction:
        at, cones = self._at, self._at.cone_pairs
        fall_s, fall_z, most_x, most_y, *products, worth = at.system.combined(figures, 4)
        primal, dual = 1 / max(fall_s, 1e-300), 1 / max(fall_z, 1e-300)
        if not math.isfinite(sum(products) + worth):
            primal = dual = 0.0
        if at.cones:
            dz = pick(step.w, at.cone_places)
            cones = Pairs(-offset - at.cones.times(dz), dz)
        if at.has_cones or at.has_terms:
            primal = dual = min(primal, dual)
        return Direction(
            step,
            share,
            offset,
            cones,
            excess_ratio,
            primal,
            dual,
            Units(most_x, most_y),
            products,
            worth,
        )
