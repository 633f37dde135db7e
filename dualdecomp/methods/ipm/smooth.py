"""The smooth terms of the objective, and what keeps Newton's method safe on them."""

import numpy as np

from dualdecomp.form import Form
from dualdecomp.form.term_calculus import Expansion, expand, with_slope
from dualdecomp.form.terms import Term, Terms
from dualdecomp.kkt.system import KktSystem
from dualdecomp.methods.ipm.sides import PINNED, Nodes
from dualdecomp.runtime.arrays import EPSILON, Vector, dot, everything, where


class SmoothCosts:
    """The terms in equilibrated units. Vectors hold only their columns. False if there are none."""

    def __init__(self, form: Form, system: KktSystem) -> None:
        self.places, self._ranks = everything(0), form.ranks
        if form.terms is None and form.ranks.size == 1:
            return
        terms = form.terms or Terms.none(0)
        columns = where(terms.kind != Term.NONE)
        terms, scale, self.places = (
            terms.select(columns),
            system.kkt.scale[columns],
            system.place[columns],
        )
        self._terms = terms._replace(scale=terms.scale * scale)
        self._lower, self._upper = form.lower[columns] / scale, form.upper[columns] / scale
        self._unit = 1 / np.abs(self._terms.scale)  # changes the argument by 1
        self._steep = (terms.kind == Term.EXP) | (terms.kind == Term.LOGISTIC)
        self._steep |= (terms.kind == Term.POWER) & (terms.parameter > 1)

    def __bool__(self) -> bool:
        return bool(self.places.size)

    def inside(self, x: Vector, margin: float, is_tame: bool = False) -> Vector:
        """Move x to where a steep term is moderate, and then well inside its box."""
        terms, lower, upper = self._terms, self._lower, self._upper
        tame = (np.clip(terms.scale * x + terms.shift, -3, 3) - terms.shift) / terms.scale
        room = np.where(self._steep, np.minimum(margin, self._unit), margin)
        room = np.minimum(room, (upper - lower) / 4)
        return np.clip(np.where(self._steep & (not is_tame), tame, x), lower + room, upper - room)

    def expand(self, x: Vector) -> Expansion:
        return expand(self._terms, x)

    def write(self, nodes: Nodes, terms: Expansion) -> None:
        if self:
            nodes.slope[self.places] = terms.slope
            curvature = terms.curvature.clip(1 / PINNED, PINNED / 4)
            nodes.base[self.places] = np.where(self._lower < self._upper, curvature, PINNED)

    def secant(self, x: Vector, here: Expansion, expected_slope: Vector | None) -> Vector:
        """Return each term's mean curvature between x and where it has the expected slope.

        For a logarithm that is the primal-dual scaling of a barrier. The tangent would only let
        an argument that is far too small double at each step.
        """
        if expected_slope is None:
            return here.curvature
        change = here.slope - expected_slope
        secant = change / (x - with_slope(self._terms, expected_slope))
        usable = (secant > 0) & (secant < np.inf) & (abs(change) > 1e-4 * abs(here.slope))
        return np.where(usable, secant, here.curvature)

    def safe_step(self, x: Vector, here: Expansion, dx: Vector, step: float, slack: float) -> float:
        """Shorten a step until the terms rise above their tangents by less than the step gains.

        With no `slack` from the rest of the problem, this is Armijo's rule.
        """
        gain = 0.9 * self._ranks.sum(dot(here.curvature * dx, dx)) + slack
        rounding = (
            8 * EPSILON * float((abs(here.value) + abs(here.slope) * (abs(x) + self._unit)).sum())
        )
        for _ in range(200):
            rise = expand(self._terms, x + step * dx).value - here.value - step * here.slope * dx
            if self._ranks.sum(float(rise.sum()) - rounding) <= step * gain:
                break
            step *= 0.7
        return step


def within_domains(form: Form, x: Vector) -> Vector:
    """Move any x that rounding has left on or over the edge of its term's domain."""
    assert form.terms is not None
    kind, _, scale, shift, _ = form.terms
    edged = (kind != Term.NONE) & (kind != Term.EXP) & (kind != Term.LOGISTIC)
    astray = edged & (scale * x + shift <= 0)
    nearest = (8 * EPSILON * abs(shift) + 1e-100 - shift) / np.where(astray, scale, 1.0)
    return np.clip(np.where(astray, nearest, x), form.lower, form.upper)
