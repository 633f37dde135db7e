"""Judge a point of a problem with the user's functions, taking their constants on trust."""

import math
from collections.abc import Callable

import numpy as np

from dualdecomp.certificate.certifier import Assessment
from dualdecomp.certificate.diagnosis import Diagnosis
from dualdecomp.form import Point
from dualdecomp.form.declared import Declared
from dualdecomp.methods.paper.dual import Sample
from dualdecomp.methods.paper.functions import FunctionDual
from dualdecomp.result import Certificate, Status
from dualdecomp.runtime.arrays import EPSILON, Vector, dot

_NAMED = 5  # functions of each kind that the assumptions list by name


class Assessor:
    """The counterpart of `Certifier`. With `interior`, it blends points until they are feasible."""

    def __init__(
        self, dual: FunctionDual, interior: Callable[[], Vector | None] | None = None
    ) -> None:
        self._dual, self._interior, self._bound = dual, interior, -math.inf
        self.assumptions = _assumptions(list(dual.oracle.functions))
        self.inequality = np.ones(dual.lam.size, np.bool_)
        self.inequality[dual.rows.inequalities : dual.rows.g.size] = False
        # A size that vanishes at the optimum gets a floor from how far the cost pulls each column.
        start, form = dual.sample(dual.u), dual.form
        pulled = np.clip(
            start.u - start.cost_gradient / dual.smoothness(dual.lam), form.lower, form.upper
        )
        length = abs(pulled - start.u)
        self._length = np.where(length > 0, length, length.mean())
        self._cost_floor = min(0.01 * float((dual.convexity * self._length**2).min()), 0.03)

    def assess(self, point: Point, dual_point: Point | None = None) -> Assessment:
        dual, dualised = self._dual, dual_point or point
        lam = dual.multipliers(dualised.y)
        self._bound = max(self._bound, dual.lower_bound(dualised.x, lam))
        residual = self._dual_residual(dual.sample(dualised.x), lam, dualised.z)
        at = self._blend(dual.sample(point.x)) if self._interior else dual.sample(point.x)
        excess, rounding = dual.excess(at), dual.rounding(at, 0 * lam)
        certificate = Certificate(
            lower_bound=self._bound,
            gap=max(at.cost - self._bound, 0.0) * (1 + 2 * EPSILON) + rounding,
            violation=float(excess.max(initial=0)),
            feasible=not (excess > 0).any(),
            assumptions=self.assumptions,
        )
        error = max(residual, self._primal_error(at, lam))
        if self._interior and (excess[self.inequality] > 0).any() and self._interior() is not None:
            error = math.inf
        return Assessment(dualised._replace(x=at.u), at.cost, certificate, error)

    def row_sizes(self, at: Sample) -> Vector:
        """Return the size of each row's own terms."""
        dual = self._dual
        size: Vector = dual.row_sizes(at, abs(at.u)) + abs(dual.offsets)
        size = np.maximum(size, np.minimum(0.1 * dual.row_sizes(at, self._length), 1))
        return size

    def _primal_error(self, at: Sample, lam: Vector) -> float:
        dual = self._dual
        violation, noise = abs(dual.project(at.h)), 4 * dual.rounding(at, lam)
        rows = violation / np.maximum(self.row_sizes(at), violation + 1e-300)
        gap = max(at.cost - self._bound - noise, 0.0) + dot(abs(lam), violation)
        variation = dot(abs(at.u), abs(at.cost_gradient) + dual.convexity * abs(at.u))
        stake = max(min(abs(at.cost), 10 * variation), self._cost_floor, 1e5 * noise, 1e-300)
        return max(gap / stake, float(rows.max(initial=0)))

    def _dual_residual(self, at: Sample, lam: Vector, z: Vector) -> float:
        """Compare in the norm of the inner test, since a function hides its gradient's terms."""
        m, pull = self._dual.convexity, self._dual.row_gradient(at, lam)
        residual = at.cost_gradient + pull + z
        size = abs(at.cost_gradient) + abs(pull) + m * np.maximum(abs(at.u), 0.1 * self._length)
        return math.sqrt(dot(residual, residual / m) / max(dot(size, size / m), 1e-300))

    def _blend(self, at: Sample) -> Sample:
        """Move towards the interior point just far enough to meet every inequality."""
        dual, rows = self._dual, self.inequality
        excess = dual.excess(at)[rows]
        if not (excess > 0).any() or not self._interior or (inside := self._interior()) is None:
            return at
        room = -dual.excess(dual.sample(inside))[rows]
        share = 1.001 * float((excess.clip(0) / (excess.clip(0) + room)).max()) + EPSILON
        while share < 1:
            blended = dual.sample(at.u + share * (inside - at.u))
            if not (dual.excess(blended)[rows] > 0).any():
                return blended
            share *= 2
        return dual.sample(inside)

    def refutation(self, point: Point) -> Diagnosis | None:
        """Test whether the multipliers weigh the rows to a sum that is positive on the whole box.

        Convex rows lie above their tangents, so it is enough to test those.
        """
        dual, form = self._dual, self._dual.form
        at, lam = dual.sample(point.x), dual.multipliers(point.y)
        if not lam.any():
            return None
        lam = lam / abs(lam).max()
        lam[abs(lam) < 1e-9] = 0
        gradient = dual.row_gradient(at, lam)
        move = np.where(
            gradient > 0, form.lower - at.u, np.where(gradient < 0, form.upper - at.u, 0)
        )
        if not np.isfinite(move).all():
            return None
        size = dual.row_sizes(at, abs(at.u) + abs(move)) + abs(at.h) + abs(dual.offsets)
        if dot(lam, at.h) + dot(gradient, move) <= 1e-9 * dot(abs(lam), size):
            return None
        y = dual.point(at.u, lam).y
        conflict = np.argsort(-abs(y), kind="stable")[: np.count_nonzero(y)]
        return Diagnosis(
            Status.INFEASIBLE, y, -gradient, tuple(conflict.tolist()), None, self.assumptions
        )


def _assumptions(functions: list[Declared]) -> tuple[str, ...]:
    costs = [f"{f.name} ({f.convexity:g})" for f in functions if f.upper is None]
    couplings = [f.name for f in functions if f.upper is not None]
    claims = [
        "The certificate rests on the constants given, and on the functions' values and gradients."
    ]
    for claim, names in (("Strongly convex as declared", costs), ("Convex", couplings)):
        if names:
            more = f" and {len(names) - _NAMED} more" if len(names) > _NAMED else ""
            claims.append(f"{claim} on the whole box: {', '.join(names[:_NAMED])}{more}.")
    return tuple(claims)
