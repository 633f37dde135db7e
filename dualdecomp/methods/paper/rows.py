"""A form's rows in the paper's shape h(u) = Gu + g, each with a multiplier of its own."""

import copy

import numpy as np
from scipy.sparse import diags_array

from dualdecomp.form import Form
from dualdecomp.runtime.arrays import EPSILON, Vector, canonical, unsigned


class DualisedRows:
    """Upper limits, then lower limits, equalities and cone rows. A row with two limits gives two.

    An inequality's multiplier is at least zero, an equality's is free, and those of a
    second-order cone lie in that cone.
    """

    def __init__(self, form: Form) -> None:
        lower, upper = form.row_lower[: form.linear_rows], form.row_upper[: form.linear_rows]
        equal = lower == upper
        below = np.flatnonzero(np.isfinite(upper) & ~equal)
        above = np.flatnonzero(np.isfinite(lower) & ~equal)
        cone_rows = np.arange(form.linear_rows, form.rows)
        #: The form's row behind each entry of h.
        self.source = np.concatenate([below, above, np.flatnonzero(equal), cone_rows])
        self.inequalities = below.size + above.size
        self.sign = np.ones(self.source.size)
        self.sign[below.size : self.inequalities] = -1
        self.G = canonical(diags_array(self.sign) @ form.G[self.source])
        self.magnitudes = abs(self.G)
        self.g = self._offsets(form)
        self.rows, self.columns = unsigned(self.G), unsigned(canonical(self.G.T))
        self._floor = np.where(np.arange(self.sign.size) < self.inequalities, 0.0, -np.inf)
        self._form_rows, self._cone_start = form.rows, form.cones.start

    def renewed(self, form: Form) -> "DualisedRows":
        """Take new values for the limits. The same sides must be finite, and the same equal."""
        rows = copy.copy(self)
        rows.g = self._offsets(form)
        return rows

    def _offsets(self, form: Form) -> Vector:
        g: Vector = np.where(
            self.sign > 0, -form.row_upper[self.source], form.row_lower[self.source]
        )
        return g

    def project(self, lam: Vector) -> Vector:
        """Return the nearest admissible multipliers."""
        lam = np.maximum(lam, self._floor)
        if self._cone_start.size > 1:
            first = lam.size - self._cone_start[-1]
            lam[first:] = self._project_on_cones(lam[first:])
        return lam

    def _project_on_cones(self, stacked: Vector) -> Vector:
        heads = self._cone_start[:-1]
        t, tails = stacked[heads], stacked.copy()
        tails[heads] = 0
        norm = np.sqrt(np.add.reduceat(tails**2, heads))
        height = np.maximum((t + norm) / 2, np.maximum(t, 0))
        shrink = np.divide(height, norm, out=np.ones(norm.size), where=height < norm)
        tails *= np.repeat(shrink, np.diff(self._cone_start))
        tails[heads] = height
        return tails

    def excess(self, u: Vector, h: Vector) -> Vector:
        """Bound the violation of linear rows, given h = Gu + g as computed. Room is negative."""
        rounding = (np.diff(self.G.indptr) + 2) * EPSILON * (self.magnitudes @ abs(u) + abs(self.g))
        excess: Vector = np.where(np.isinf(self._floor), abs(h), h) + rounding
        return excess

    def signed(self, lam: Vector) -> Vector:
        """Return one multiplier for each row of the form, negative at a lower limit."""
        return np.bincount(self.source, self.sign * lam, self._form_rows).astype(np.float64)
