"""The cone rows Gx + s = b, with s in a cone and the multiplier z in its dual.

Each family of cones linearises its centrality condition as Δs + W Δz = -offset.
"""

from typing import NamedTuple, Protocol

import numpy as np

from dualdecomp.form import Cone, Form
from dualdecomp.kkt.nonsymmetric import NonsymmetricCones
from dualdecomp.kkt.second_order import SecondOrderCones
from dualdecomp.runtime.arrays import Index, Mask, Vector, where
from dualdecomp.runtime.compiled import kernel

_STRETCH = 1e-4  # the share of its length by which a slack may be stretched


class Pairs(NamedTuple):
    """Slacks and multipliers, or steps in them."""

    s: Vector
    z: Vector


class Family(Protocol):
    """All cones of one kind. Its vectors hold their rows one cone after the other."""

    degree: int  #: sᵀz / μ on the central path
    centre: Vector  #: the point with s = z on the central path for μ = 1
    extras: int  #: further nodes, which keep W sparse; their pivots are 1 and -1 by turns

    def pattern(self, nodes: Index, first_extra: int) -> Index:
        """Return the two nodes of each entry off the diagonal."""

    def rescale(self, s: Vector, z: Vector, diagonal: Vector, entries: Vector) -> None:
        """Choose W, and write a matrix that becomes -W when the extra nodes are eliminated."""

    def times(self, dz: Vector, out: Vector) -> None:
        """Write W Δz."""

    def offset(
        self, s: Vector, z: Vector, target: float, ds: Vector, dz: Vector, out: Vector
    ) -> None:
        """Aim at μ = target, and correct for the second-order effect of a predicted step."""

    def reach(self, s: Vector, z: Vector, ds: Vector, dz: Vector) -> float:
        """Return about the longest step that stays in the cones, or anything from 2 up."""

    def least_product(self, s: Vector, z: Vector) -> float:
        """Return the least of the products that all equal μ on the central path."""


class ConeRows:
    """The families one after the other. It is false if there are none."""

    def __init__(self, form: Form, rotated: Mask) -> None:
        self._at = Pairs(np.zeros(0), np.zeros(0))
        self._families: list[tuple[Family, slice, slice]] = []
        self.nodes, self.centre = np.zeros(0, np.int32), np.zeros(0)
        self.pattern, self.degree, extras = np.zeros((2, 0), np.int32), 0, 0
        cones, size = form.cones, np.diff(form.cones.start)
        is_round = cones.kind == Cone.SECOND_ORDER
        for own in (is_round, ~is_round) if cones.rows else ():
            if not own.any():
                continue
            family: Family
            if own is is_round:
                family = SecondOrderCones(size[own], rotated[own])
            else:
                family = NonsymmetricCones((cones.alpha * (cones.kind == Cone.POWER))[own])
            nodes = where(own.repeat(size)) + np.int32(form.columns + form.linear_rows)
            pairs = family.pattern(nodes, form.columns + form.rows + extras)
            rows = slice(self.nodes.size, self.nodes.size + nodes.size)
            self._families.append(
                (family, rows, slice(self.pattern.shape[1], self.pattern.shape[1] + pairs.shape[1]))
            )
            self.nodes, self.centre = (
                np.append(self.nodes, nodes),
                np.append(self.centre, family.centre),
            )
            self.pattern = np.append(self.pattern, pairs, axis=1)
            self.degree, extras = self.degree + family.degree, extras + family.extras
        self._start = np.append(0, np.append(size[is_round], size[~is_round]).cumsum()).astype(
            np.int32
        )
        self.extra_signs = np.tile([1.0, -1.0], extras // 2)
        #: For each extra node, a row of its cone.
        self.extra_rows = self.nodes[self._start[: extras // 2]].repeat(2)

    def __bool__(self) -> bool:
        return bool(self._families)

    def rescale(self, at: Pairs) -> tuple[Vector, Vector]:
        """Return the diagonal, and the entries of `pattern`."""
        self._at, diagonal, entries = at, np.empty(at.s.size), np.empty(self.pattern.shape[1])
        for family, rows, own in self._families:
            family.rescale(at.s[rows], at.z[rows], diagonal[rows], entries[own])
        return diagonal, entries

    def times(self, dz: Vector) -> Vector:
        out = np.empty(dz.size)
        for family, rows, _ in self._families:
            family.times(dz[rows], out[rows])
        return out

    def offset(self, target: float, step: Pairs) -> Vector:
        out, (s, z) = np.empty(step.s.size), self._at
        for family, rows, _ in self._families:
            family.offset(s[rows], z[rows], target, step.s[rows], step.z[rows], out[rows])
        return out

    def reach(self, at: Pairs, step: Pairs) -> float:
        parts = (f.reach(at.s[r], at.z[r], step.s[r], step.z[r]) for f, r, _ in self._families)
        return min(parts, default=np.inf)

    def least_product(self, at: Pairs) -> float:
        return min(
            (f.least_product(at.s[r], at.z[r]) for f, r, _ in self._families), default=np.inf
        )

    def harmless(self, residual: Vector, tolerance: Vector) -> Vector:
        """Return the part of a residual that lies along s, which stretching s a little absorbs.

        W is huge in that direction, so most of the rounding in W Δz ends up there.
        """
        _along(self._start, self._at.s, residual, tolerance, out := np.empty(residual.size))
        return out


@kernel
def _along(start: Index, s: Vector, residual: Vector, tolerance: Vector, out: Vector) -> None:
    for k in range(start.size - 1):
        along = square = allowed = 0.0
        for i in range(start[k], start[k + 1]):
            along, square, allowed = (
                along + s[i] * residual[i],
                square + s[i] ** 2,
                allowed + tolerance[i] ** 2,
            )
        share = max(1 - np.sqrt(allowed / square) / _STRETCH, 0.0) * along / square
        for i in range(start[k], start[k + 1]):
            out[i] = share * s[i]
