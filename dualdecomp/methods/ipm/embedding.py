"""Steps among cones follow the homogeneous embedding of Andersen and Ye.

A plain step crawls along a curved boundary once the gap has fallen further than the residuals. The
embedding scales the whole point by a variable τ, with a partner κ that stands for the duality gap,
so that all of them fall together whatever the size of the start.

Here τ is divided out after each step. A step Δ of the embedding is then `step + Δτ · point`, where
`step` solves the plain equations for an aim that depends linearly on Δτ.
"""

from dualdecomp.kkt.cones import Pairs
from dualdecomp.methods.ipm.equations import Direction, Equations
from dualdecomp.methods.ipm.iterate import Iterate
from dualdecomp.methods.ipm.residuals import Residuals
from dualdecomp.methods.ipm.sides import Aim
from dualdecomp.runtime.arrays import dot

_NEIGHBOURHOOD = 0.01  # no product in a cone may fall below this share of μ


class Embedding:
    def __init__(self, at: Iterate, first: Residuals) -> None:
        self._at, self._kappa = at, first.gap / at.degree
        self._is_jammed = False  # the neighbourhood cut the last step short

    def direction(self, here: Residuals, equations: Equations, careful: bool) -> Direction:
        """Predict and correct."""
        at, slack, (step, spare) = self._at, 100.0 if careful else None, self._at.steps
        per_tau = equations.solve(Aim(1.0, 2.0), spare, spare, slack, 2 * at.cone_pairs.s)
        gap = (
            here.gap + here.signed_worth
        )  # a form of the duality gap in which nothing large cancels
        rate = min(gap + self._change(here, per_tau), 0.0) - self._kappa

        def embedded(plain: Direction, kappa_excess: float) -> Direction:
            """Let κ plus the duality gap fall by the same share as the residuals."""
            wanted = kappa_excess - plain.share * (self._kappa + gap) - self._change(here, plain)
            tau = wanted / rate
            found = equations.plus(plain, tau, per_tau)
            return found._replace(tau=tau, kappa=-kappa_excess - tau * self._kappa)

        affine = embedded(
            equations.solve(Aim(1.0), step, step, slack, at.cone_pairs.s), self._kappa
        )
        length = min(self._reach(affine), 1.0)
        centring = (1 - length) ** 3
        trust = min(3 * length, 1.0)  # a step that is cut short predicts little
        if self._is_jammed:  # only a step without the prediction is sure to lead inwards
            centring, trust = max(centring, 0.5), 0.0
        target = centring * (here.gap + self._kappa) / (at.degree + 1)
        ds, dz = _plus(affine.cones, affine.tau, at.cone_pairs)
        offset = at.cones.offset(target, Pairs(trust * ds, dz))
        aim = Aim(1 - centring, 1.0, target, trust, affine.tau)
        plain = equations.solve(aim, step, step, slack, offset)
        return embedded(plain, self._kappa + trust * affine.tau * affine.kappa - target)

    def longest(self, here: Residuals, direction: Direction) -> float:
        """Return the longest plain step that keeps well inside the cones."""
        length = min((1 - min(max(here.error, 0.02), 0.05)) * self._reach(direction), 1.0)
        return length / (1 + length * direction.tau)

    def advance(self, here: Residuals, direction: Direction, length: float) -> tuple[float, float]:
        """Move the cones by a plain step of at most this length.

        Return the length, and the share of the embedding's residuals that it removes.
        """
        at, self._is_jammed = self._at, False
        for cuts in range(30):
            there = _plus(at.cone_pairs, length, direction.cones)
            kappa = self._kappa + length * (direction.kappa - direction.tau * self._kappa)
            gap = here.side_gap + direction.gap_change(length, length) + at.ranks.sum(dot(*there))
            least = _NEIGHBOURHOOD * (gap + kappa) / (at.degree + 1)
            if at.ranks.all(at.cones.least_product(there) > least) or cuts == 29:
                break
            length, self._is_jammed = 0.8 * length, cuts >= 5
        at.cone_pairs, self._kappa = there, max(kappa, 1e-300)
        return length, length / max(1 - length * direction.tau, 1e-300) * (
            direction.share - direction.tau
        )

    def _change(self, here: Residuals, direction: Direction) -> float:
        """Return what a full step adds to the duality gap, to first order."""
        at, (ds, dz) = self._at, direction.cones
        cones = at.ranks.sum(dot(at.cone_pairs.s, dz) + dot(at.cone_pairs.z, ds))
        worth = direction.worth - direction.share * here.signed_worth
        return sum(direction.products[:2]) + cones + worth

    def _reach(self, direction: Direction) -> float:
        """Return the longest step of the embedding that stays in the cones, or anything from 2."""
        at, tau = self._at, direction.tau
        cones = at.cones.reach(at.cone_pairs, _plus(direction.cones, tau, at.cone_pairs))
        sides = 1 / max(direction.primal, 1e-300) - tau
        return min(1 / max(sides, -tau, -direction.kappa / self._kappa, 0.5), at.ranks.min(cones))


def _plus(pairs: Pairs, times: float, other: Pairs) -> Pairs:
    return Pairs(pairs.s + times * other.s, pairs.z + times * other.z)
