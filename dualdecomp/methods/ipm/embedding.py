"""Steps among cones follow the homogeneous embedding of Andersen and Ye.

A plain step crawls along a curved boundary once the gap has fallen further than the residuals. The
embedding scales the whole point by a variable τ, with a partner κ that stands for the duality gap,
so that all of them fall together whatever the size of the start.

Here τ is divided out after each step. A step Δ of the embedding is then `step + Δτ · point`, where
`step` solves the plain equations for an aim that depends linearly on Δτ.
"""

import numpy as np

from dualdecomp.kkt.cones import Pairs
from dualdecomp.methods.ipm.equations import Aim, Direction, Equations
from dualdecomp.methods.ipm.model import ScaledForm, Variables
from dualdecomp.methods.ipm.residuals import Residuals
from dualdecomp.runtime.arrays import dot

_FRACTION = 0.95  # of the way to the boundary
_NEIGHBOURHOOD = 0.01  # no product in a cone may fall below this share of μ


class Embedding:
    """Cones are never spread over ranks, so no sum here is."""

    def __init__(self, model: ScaledForm, first: Residuals) -> None:
        self._model, self._kappa = model, np.float64(first.gap) / model.degree
        self._is_jammed = False  # the neighbourhood cut the last step short

    def direction(self, here: Residuals, equations: Equations, careful: bool) -> Direction:
        """Predict and correct."""
        model, at, slack = self._model, here.at, 100.0 if careful else None
        products = at.sides.s * at.sides.z
        per_tau = equations.solve(Aim(2 * products, 2 * at.cones.s, 1.0), slack)

        def embedded(aim: Aim, kappa_excess: float, last: float | None) -> Direction:
            plain = equations.solve(aim, slack)
            tau = self._change_in_tau(here, plain, per_tau, kappa_excess)
            aim = Aim(
                aim.excess + tau * per_tau.aim.excess,
                aim.offset + tau * per_tau.aim.offset,
                aim.share + tau,
                tau,
                -kappa_excess - tau * self._kappa,
            )
            return equations.solve(aim, last, plain.step.w + tau * per_tau.step.w)

        affine = embedded(Aim(products, at.cones.s, 1.0), self._kappa, None)
        length = min(self._reach(at, affine), 1.0)
        centring = (1 - length) ** 3
        trust = min(3 * length, 1.0)  # a step that is cut short predicts little
        if self._is_jammed:  # only a step without the prediction is sure to lead inwards
            centring, trust = max(centring, 0.5), 0.0
        target = centring * (here.gap + self._kappa) / (model.degree + 1)
        sides = _shifted(affine.step.sides, affine.aim.tau, at.sides)
        cones = _shifted(affine.step.cones, affine.aim.tau, at.cones)
        aim = Aim(
            products + trust * sides.s * sides.z - target,
            model.cones.offset(target, Pairs(trust * cones.s, cones.z)),
            1 - centring,
        )
        return embedded(aim, self._kappa + trust * affine.aim.tau * affine.aim.kappa - target, 1.0)

    def longest(self, at: Variables, direction: Direction) -> float:
        """Return the longest plain step that keeps well inside the cones."""
        length = min(_FRACTION * self._reach(at, direction), 1.0)
        return length / (1 + length * direction.aim.tau)

    def advance(
        self, at: Variables, direction: Direction, length: float
    ) -> tuple[Variables, float]:
        """Take a plain step of at most this length.

        Also return the share of the embedding's residuals that it removes.
        """
        model, aim, self._is_jammed = self._model, direction.aim, False
        for cuts in range(30):
            there = model.moved(at, direction.step, length, length)
            kappa = self._kappa + length * (aim.kappa - aim.tau * self._kappa)
            mu = (dot(*there.sides) + dot(*there.cones) + kappa) / (model.degree + 1)
            if model.cones.least_product(there.cones) > _NEIGHBOURHOOD * mu:
                break
            length, self._is_jammed = 0.8 * length, cuts >= 5
        self._kappa = kappa
        return there, length / (1 - length * aim.tau) * (aim.share - aim.tau)

    def _change_in_tau(
        self, here: Residuals, plain: Direction, per_tau: Direction, kappa_excess: float
    ) -> np.float64:
        """Let κ plus the duality gap fall by the same share as the residuals.

        That gap is sᵀz plus the residuals' worth, a form in which nothing large cancels.
        """
        at, worth = here.at, self._worth(here, here.at)

        def change(direction: Direction) -> float:
            step = direction.step
            pairs = (at.sides, step.sides), (at.cones, step.cones)
            products = sum(dot(old.s, new.z) + dot(old.z, new.s) for old, new in pairs)
            return products + self._worth(here, step) - direction.aim.share * worth

        gap = here.gap + worth
        wanted = kappa_excess - plain.aim.share * (self._kappa + gap) - change(plain)
        return np.float64(wanted) / (min(gap + change(per_tau), 0.0) - self._kappa)

    def _worth(self, here: Residuals, by: Variables) -> float:
        n = self._model.columns
        primal = dot(by.w[n:], here.nodes[n:]) + dot(by.sides.z, here.sides)
        return dot(by.w[:n], here.nodes[:n]) - primal

    def _reach(self, at: Variables, direction: Direction) -> float:
        """Return the longest step of the embedding that stays in the cones, or anything from 2."""
        aim, reach = direction.aim, self._model.cones.reach
        cones = _shifted(direction.step.cones, aim.tau, at.cones)
        sides = 1 / max(direction.primal, 1e-300) - aim.tau
        fall = max(sides, -aim.tau, -aim.kappa / self._kappa, 0.5)
        return min(1 / fall, reach(at.cones.s, cones.s, False), reach(at.cones.z, cones.z, True))


def _shifted(step: Pairs, tau: float, at: Pairs) -> Pairs:
    return Pairs(step.s + tau * at.s, step.z + tau * at.z)
