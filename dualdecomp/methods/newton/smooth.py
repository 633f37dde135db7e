"""The smooth terms of the objective, and what keeps Newton's method safe on them."""

import numpy as np

from dualdecomp.arrays import EPSILON, Vector, dot, where
from dualdecomp.form import Form
from dualdecomp.term_calculus import Expansion, expand, with_slope
from dualdecomp.terms import Term, Terms


class SmoothCosts:
    """The terms in equilibrated units. Vectors hold only `columns`. False if there are none."""

    def __init__(self, form: Form, scale: Vector) -> None:
        terms = form.terms or Terms.none(0)
        self.columns = where(terms.kind != Term.NONE)
        terms = terms.select(self.columns)
        self._terms = terms._replace(scale=terms.scale * scale[self.columns])
        self._steep = (terms.kind == Term.EXP) | (terms.kind == Term.LOGISTIC)

    def __bool__(self) -> bool:
        return bool(self.columns.size)

    def inside(self, x: Vector, lower: Vector, upper: Vector, margin: Vector | float) -> Vector:
        """Move x to where an exponential is moderate, and then well inside its box."""
        terms = self._terms
        tame = (np.clip(terms.scale * x + terms.shift, -3, 3) - terms.shift) / terms.scale
        margin = np.where(self._steep, np.minimum(margin, self.unit()), margin)
        margin = np.minimum(margin, (upper - lower) / 4)
        return np.clip(np.where(self._steep, tame, x), lower + margin, upper - margin)

    def unit(self) -> Vector:
        """Return the change in x that changes a term's argument by 1."""
        return 1 / np.abs(self._terms.scale)

    def expand(self, x: Vector, expected_slope: Vector | None = None) -> Expansion:
        """Expand the terms, with the curvature of the secant towards the slope that was expected.

        For a logarithm that is the primal-dual scaling of a barrier. The tangent would only let
        an argument that is far too small double at each step.
        """
        here = expand(self._terms, x)
        if expected_slope is None:
            return here
        change = here.slope - expected_slope
        secant = change / (x - with_slope(self._terms, expected_slope))
        usable = (secant > 0) & (secant < np.inf) & (abs(change) > 1e-4 * abs(here.slope))
        return here._replace(curvature=np.where(usable, secant, here.curvature))

    def safe_step(self, x: Vector, here: Expansion, dx: Vector, step: float, slack: float) -> float:
        """Shorten a step until the terms rise above their tangents by less than the step gains.

        With no `slack` from the rest of the problem, this is Armijo's rule.
        """
        gain = 0.9 * dot(here.curvature * dx, dx) + slack
        rounding = (
            8 * EPSILON * float((abs(here.value) + abs(here.slope) * (abs(x) + self.unit())).sum())
        )
        for _ in range(200):
            rise = expand(self._terms, x + step * dx).value - here.value - step * here.slope * dx
            if rise.sum() <= step * gain + rounding:
                break
            step *= 0.7
        return step
