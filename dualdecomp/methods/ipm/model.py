"""A form's vectors in the equilibrated units, and a point in those units."""

from typing import NamedTuple

import numpy as np

from dualdecomp.form import Form
from dualdecomp.kkt.cones import ConeRows, Pairs
from dualdecomp.kkt.matrix import KktMatrix
from dualdecomp.methods.ipm.sides import find_sides
from dualdecomp.methods.ipm.smooth import SmoothCosts
from dualdecomp.runtime.arrays import Mask, Vector
from dualdecomp.runtime.vectors import plus_multiple

_HUGE = 1e19  # a limit from here on stands for none
PINNED = 1e60  # on the diagonal, this keeps a node from moving


class Units(NamedTuple):
    """Typical sizes of a value and of a multiplier."""

    primal: float
    dual: float


class Variables(NamedTuple):
    """A point, or a step from one."""

    w: Vector  #: x, then y
    sides: Pairs
    cones: Pairs  #: its z is a view of w


class ScaledForm:
    """Limits are held for all nodes alike: a column's bounds, then a row's limits."""

    def __init__(self, form: Form, kkt: KktMatrix, rotated: Mask) -> None:
        n, scale = form.columns, kkt.scale
        self.kkt, self.ranks, self.columns = kkt, form.ranks, n
        self.q, self.constant = form.q * scale[:n], form.constant
        self.cones, self.smooth = ConeRows(form, rotated), SmoothCosts(form, scale[:n])
        lower = np.concatenate([form.lower, form.row_lower])
        upper = np.concatenate([form.upper, form.row_upper])
        if kkt.shared.size:
            for limit in lower, upper:
                limit[kkt.shared] = form.ranks.sum(limit[kkt.shared])
        equal, linear = lower == upper, slice(self.cones.nodes.start)
        lower[(lower <= -_HUGE) & ~equal] = -np.inf
        upper[linear][((upper >= _HUGE) & ~equal)[linear]] = np.inf
        unit = np.concatenate([1 / scale[:n], scale[n:]])
        self.lower, self.upper = lower * unit, upper * unit

        open_ = ~equal
        open_[self.cones.nodes] = False
        self.sides = find_sides(self.lower, self.upper, open_, kkt.counted)
        self.fixed = equal[:n].nonzero()[0]  #: columns with one possible value
        self.equalities = n + equal[n:].nonzero()[0]
        self.inequalities = n + open_[n:].nonzero()[0]  #: rows without any limit too
        #: For each row, 1 and its limit if it is an equality or in a cone, else zeros.
        self.is_target = 1.0 - open_[n:]
        self.target = np.where(open_[n:], 0.0, self.upper[n:])
        self.weak = equal.copy()
        self.weak[:n] = (lower[:n] == -np.inf) & (upper[:n] == np.inf) & (kkt.curvature == 0)
        self.weak[self.smooth.columns] = False
        self.degree = form.ranks.sum(float(self.sides.counted.sum())) + self.cones.degree
        #: The multipliers may take a step of another length than x.
        self.has_two_steps = not (self.cones or self.smooth)

    def origin(self, margin: float | None = None) -> Vector:
        """Return y = 0, and x as near 0 as its box and a margin to the terms' edges allow."""
        w, own = np.zeros(self.lower.size).clip(self.lower, self.upper), self.smooth.columns
        w[self.columns :] = 0.0
        if self.smooth:
            w[own] = self.smooth.inside(w[own], self.lower[own], self.upper[own], margin)
        return w

    def moved(self, at: Variables, step: Variables, primal: float, dual: float) -> Variables:
        w = np.empty(at.w.size)
        for nodes, length in (slice(self.columns), primal), (slice(self.columns, None), dual):
            plus_multiple(at.w[nodes], length, step.w[nodes], w[nodes])
        w[self.fixed] = self.lower[self.fixed]
        sides = Pairs(*map(plus_multiple, at.sides, (primal, dual), step.sides))
        return Variables(w, sides, Pairs(at.cones.s + primal * step.cones.s, w[self.cones.nodes]))
