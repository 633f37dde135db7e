"""The cone rows Gx + s = b, with s in a cone and the multiplier z in its dual.

Each family of cones linearises its centrality condition as Δs + W Δz = -offset.
"""

from typing import NamedTuple, Protocol

import numpy as np

from dualdecomp.form import Cone, Form
from dualdecomp.kkt.nonsymmetric import ExponentialCones, PowerCones
from dualdecomp.kkt.rotated import RotatedCones
from dualdecomp.kkt.second_order import SecondOrderCones
from dualdecomp.runtime.arrays import Index, Mask, Vector, where

_ROTATED = len(Cone)
_STRETCH = 1e-4  # the share of its length by which a slack may be stretched


class Pairs(NamedTuple):
    """Slacks and multipliers, or steps in them."""

    s: Vector
    z: Vector


class Family(Protocol):
    """All cones of one kind. Its vectors hold their rows one cone after the other."""

    degree: int  #: sᵀz / μ on the central path
    centre: Vector  #: the point with s = z on the central path for μ = 1
    extra_signs: Vector  #: the diagonal of further nodes, which keep W sparse

    def pattern(self, nodes: Index, first_extra: int) -> tuple[Index, Index]:
        """Return the rows and columns of `entries`."""

    def rescale(self, s: Vector, z: Vector) -> None:
        """Choose W for this point, to which the next three methods refer."""

    def entries(self) -> Vector:
        """Return a matrix that becomes -W when the extra nodes are eliminated."""

    def times(self, dz: Vector) -> Vector:
        """Return W Δz."""

    def offset(self, target: float, ds: Vector, dz: Vector) -> Vector:
        """Aim at μ = target, and correct for the second-order effect of a predicted step."""

    def reach(self, v: Vector, dv: Vector, dual: bool) -> float:
        """Return about the longest step that stays in the cones, or anything from 2 up."""

    def least_product(self, s: Vector, z: Vector) -> float:
        """Return the least of the products that all equal μ on the central path."""


class ConeRows:
    """The families side by side. It is false if there are none."""

    def __init__(self, form: Form, rotated: Mask) -> None:
        kind, size = np.where(rotated, _ROTATED, form.cones.kind), np.diff(form.cones.start)
        self.nodes = slice(form.columns + form.linear_rows, form.columns + form.rows)
        self._head, self._size = form.cones.start[:-1], size
        self._families: list[tuple[Family, Index]] = []
        self.centre = np.empty(form.cones.rows)
        for code in np.bincount(kind).nonzero()[0]:
            own = kind == code
            family: Family
            if code == Cone.SECOND_ORDER:
                family = SecondOrderCones(size[own])
            elif code == _ROTATED:
                family = RotatedCones(size[own])
            elif code == Cone.EXPONENTIAL:
                family = ExponentialCones(int(own.sum()))
            else:
                family = PowerCones(form.cones.alpha[own])
            rows = where(own.repeat(size))
            self._families.append((family, rows))
            self.centre[rows] = family.centre
        self.degree = sum(family.degree for family, _ in self._families)
        self.extra_signs = np.concatenate([[], *(f.extra_signs for f, _ in self._families)])

    def __bool__(self) -> bool:
        return bool(self._families)

    def pattern(self) -> list[tuple[Index, Index]]:
        patterns, first_extra = [], self.nodes.stop
        for family, rows in self._families:
            patterns.append(family.pattern(rows + self.nodes.start, first_extra))
            first_extra += family.extra_signs.size
        return patterns

    def rescale(self, at: Pairs) -> None:
        self._s = at.s
        for family, rows in self._families:
            family.rescale(at.s[rows], at.z[rows])

    def entries(self) -> list[Vector]:
        return [family.entries() for family, _ in self._families]

    def times(self, dz: Vector) -> Vector:
        product = np.empty_like(dz)
        for family, rows in self._families:
            product[rows] = family.times(dz[rows])
        return product

    def harmless(self, residual: Vector, tolerance: Vector) -> Vector:
        """Return the part of a residual that lies along s, which stretching s a little absorbs.

        W is huge in that direction, so most of the rounding in W Δz ends up there.
        """
        along, square, allowed = (
            np.add.reduceat(v, self._head) for v in (self._s * residual, self._s**2, tolerance**2)
        )
        share = np.maximum(1 - np.sqrt(allowed / square) / _STRETCH, 0.0)
        return np.asarray((share * along / square).repeat(self._size) * self._s)

    def offset(self, target: float, step: Pairs) -> Vector:
        offset = np.empty_like(self.centre)
        for family, rows in self._families:
            offset[rows] = family.offset(target, step.s[rows], step.z[rows])
        return offset

    def reach(self, v: Vector, dv: Vector, dual: bool) -> float:
        return min((f.reach(v[rows], dv[rows], dual) for f, rows in self._families), default=np.inf)

    def least_product(self, at: Pairs) -> float:
        return min(f.least_product(at.s[rows], at.z[rows]) for f, rows in self._families)
