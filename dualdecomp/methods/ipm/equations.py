"""Newton's equations at one iterate, with the slacks and their multipliers eliminated."""

from functools import partial
from typing import NamedTuple

import numpy as np

from dualdecomp.kkt.cones import Pairs
from dualdecomp.kkt.system import SparseKkt
from dualdecomp.methods.ipm import sides
from dualdecomp.methods.ipm.model import PINNED, ScaledForm, Variables
from dualdecomp.methods.ipm.residuals import Residuals
from dualdecomp.runtime.arrays import EPSILON, Vector
from dualdecomp.runtime.lazy import lazy
from dualdecomp.runtime.threads import run_slices
from dualdecomp.runtime.vectors import copied, entrywise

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
    step: Variables
    primal: float  #: how far x and the slacks can go before one of them leaves its limits
    dual: float  #: the same for the multipliers
    excess_ratio: (
        float | None
    )  #: the worst ratio of a residual to its tolerance, if that was checked


class Equations:
    def __init__(
        self, model: ScaledForm, system: SparseKkt, here: Residuals, curvature: Vector
    ) -> None:
        """`curvature` is that of the smooth terms."""
        self._model, self._system, self._here = model, system, here
        #: What the limits and the terms add to the KKT matrix.
        self.diagonal = copied(here.stiffness)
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
        worth = here.objective_size / (self._model.degree + 1) ** 0.5

        def allow(size: Vector, w: Vector, out: Vector) -> None:
            np.maximum(share * np.minimum(size, worth / abs(w)), 4 * EPSILON * size, out=out)

        return entrywise(allow, here.size, here.at.w)

    def solve(self, aim: Aim, slack: float | None, known: Vector | None = None) -> Direction:
        """Find a direction, to `slack` times the tolerance, or by one unchecked solve.

        That solve is spared if its outcome is `known`.
        """
        model, here = self._model, self._here
        right = entrywise(np.multiply, here.nodes, -aim.share)
        pull = here.at.sides, here.sides, aim.share, aim.excess
        sides.onto_nodes(sides.subtract_pull, model.sides, *pull, right)
        right[model.inequalities] *= self._give
        right[model.cones.nodes] += aim.offset
        dw = self._system.solve(right) if known is None else known
        if slack is None:
            return self._complete(aim, right, dw, aim.offset, None)
        return self._refine(aim, right, dw, slack, None)

    def checked(self, direction: Direction) -> Direction:
        if direction.excess_ratio is not None:
            return direction
        return self._refine(direction.aim, direction.right, direction.step.w, 1.0, direction)

    def gap_after(self, step: Variables, primal: float, dual: float) -> float:
        model, at = self._model, self._here.at
        gaps = run_slices(sides.gap_after, model.sides.counted, at.sides, step.sides, primal, dual)
        return model.ranks.sum(sum(gaps))

    def _refine(
        self, aim: Aim, right: Vector, dw: Vector, slack: float, rough: Direction | None
    ) -> Direction:
        cones, offset = self._model.cones, aim.offset
        tolerance = entrywise(_widen, self.tolerance, slack, right)
        refined, left, excess_ratio = self._system.refine(right, dw, tolerance)
        if cones:
            offset = offset - cones.harmless(left[cones.nodes], tolerance[cones.nodes])
        elif rough is not None and refined is dw:
            return rough._replace(excess_ratio=excess_ratio)
        return self._complete(aim, right, refined, offset, excess_ratio)

    def _complete(
        self, aim: Aim, right: Vector, dw: Vector, offset: Vector, excess_ratio: float | None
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
        given = self._here.sides, model.sides, at.sides, aim.share, aim.excess, pairs
        falls = run_slices(partial(sides.follow, dw), *given)
        dw[rows] = dy
        primal, dual = (1 / model.ranks.max(np.max(falls, axis=0, initial=1e-300))).tolist()
        dz = dw[cones.nodes]
        step = Variables(dw, pairs, Pairs(-offset - cones.times(dz), dz))
        if not model.has_two_steps:
            primal = dual = min(primal, dual)
        return Direction(aim, right, step, primal, dual, excess_ratio)


def _widen(tolerance: Vector, slack: float, right: Vector, out: Vector) -> None:
    np.add(slack * tolerance, 8 * EPSILON * abs(right), out)
