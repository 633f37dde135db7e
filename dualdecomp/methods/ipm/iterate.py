"""A form and a point in it, in the equilibrated units and the order of the KKT system."""

from functools import partial
from typing import NamedTuple

import numpy as np

from dualdecomp.form import Form, Point
from dualdecomp.kkt.cones import ConeRows, Pairs
from dualdecomp.kkt.system import KktSystem
from dualdecomp.linalg.sparse import put
from dualdecomp.methods.ipm.sides import PINNED, Nodes, Sides, Step, of_slot
from dualdecomp.methods.ipm.smooth import SmoothCosts
from dualdecomp.runtime.arrays import Index, Mask, Unsigned, Vector
from dualdecomp.runtime.compiled import kernel
from dualdecomp.runtime.lanes import WIDTH, aligned

_HUGE = 1e19  # a limit from here on stands for none
#: A longer row or column has a stronger barrier in proportion, so that the many short ones in it
#: do not press it against its limit before its multiplier has grown.
_SHORT = 20


class Units(NamedTuple):
    """Typical sizes of a value and of a multiplier."""

    primal: float
    dual: float


class Snapshot(NamedTuple):
    w: Vector
    other: Vector
    z: Vector


class Iterate:
    """Steps change it in place. It begins at y = 0, with x as near 0 as its box allows."""

    def __init__(self, form: Form, system: KktSystem, cones: ConeRows) -> None:
        self.form, self.system, self.cones, self.ranks = form, system, cones, form.ranks
        kkt, ranks, nothing = system.kkt, form.ranks, np.zeros(0)
        self.constant = ranks.sum(float(form.constant))
        self.smooth = SmoothCosts(form, system)
        self.has_cones, self.has_terms = ranks.any(bool(cones)), ranks.any(bool(self.smooth))
        self.cone_places = system.place[cones.nodes] if cones else cones.nodes
        self.cone_pairs = Pairs(np.zeros(cones.nodes.size), np.zeros(cones.nodes.size))

        vectors = aligned(15, system.node.size)  # pages that are never written take no memory
        w, other, base, slope, conic, *measured = vectors[:8]
        slope, conic = slope if self.smooth else nothing, conic if cones else nothing
        self.nodes = Nodes(system.kind, w, other, base, system.hessian, slope, conic, *measured)
        #: Workspace.
        self.product, self.terms, self.right, self.diagonal, self.weight = vectors[8:13]
        system.set_extra_pivots(self.diagonal)

        lower, upper = (np.concatenate(ends) for ends in _limits(form))
        if kkt.shared.size:
            lower[kkt.shared], upper[kkt.shared] = ranks.sum(
                np.array([lower[kkt.shared], upper[kkt.shared]])
            )
        lower[cones.nodes] = upper[cones.nodes]
        has_side = np.zeros((system.kind.size, 2), np.bool_)
        given = system.node, kkt.scale, kkt.lengths, form.q, lower, upper
        load = partial(_load, *given, self.nodes, self.product, self.terms, self.weight, has_side)
        sides, columns = system.combined(system.each(load), 0)
        self.columns = max(columns, 1.0)  #: on all ranks
        self.degree = sides + ranks.sum(float(cones.degree))

        slot, is_upper = has_side.nonzero()
        start = np.zeros(system.kind.size + 1, np.int32)
        start[1:] = has_side.ravel().cumsum()[1::2]
        weight, limit, s, z, *parts = aligned(10, WIDTH * slot.size)
        limits = vectors[8:10].reshape(-1, WIDTH)
        limits.take(slot + is_upper * system.kind.size, 0, limit.reshape(-1, WIDTH), "clip")
        self.weight.reshape(-1, WIDTH).take(slot, 0, weight.reshape(-1, WIDTH), "clip")
        self.sides = Sides(start, 2.0 * is_upper - 1, weight, limit, s, z)
        self.steps = [Step(vectors[13 + k], *parts[3 * k : 3 * k + 3]) for k in range(2)]

    def set_conic(self, values: Vector) -> None:
        if self.cones:
            put(values, self.cone_places, self.nodes.conic)

    def set_point(self, x: Vector, y: Vector) -> None:
        """Take x and y in the form's units. Its sides still have to be set."""
        kkt = self.system.kkt
        w = np.concatenate([x, y, np.zeros(kkt.none + 1 - kkt.first_extra)]) / kkt.scale
        self.nodes.w[:] = self.system.arranged(w)

    def snapshot(self, copy: bool = True) -> Snapshot:
        parts = self.nodes.w, self.nodes.other, self.sides.z
        return Snapshot._make(map(np.copy, parts) if copy else parts)

    def point(self, at: Snapshot) -> Point:
        form, system = self.form, self.system
        point = Point(np.empty(form.columns), np.empty(form.rows), np.empty(form.columns))
        given = system.node, system.kkt.scale, form.q, form.lower, form.upper
        system.each(partial(_unload, *given, self.sides, at, point))
        return point


def _limits(form: Form) -> tuple[tuple[Vector, Vector], tuple[Vector, Vector]]:
    return (form.lower, form.row_lower), (form.upper, form.row_upper)


@kernel
def _load(
    node: Index,
    scale: Vector,
    lengths: Unsigned,
    q: Vector,
    lower: Vector,
    upper: Vector,
    nodes: Nodes,
    minus_lower: Vector,
    plus_upper: Vector,
    weight: Vector,
    has_side: Mask,
    first: int,
    stop: int,
) -> tuple[float, float]:
    """Add up the sides' weights, and count the columns. Padding is a fixed column or a free row."""
    sides = columns = 0.0
    for at in range(WIDTH * first, WIDTH * stop):
        i, is_column = node[at], nodes.kind[at // WIDTH] > 0
        low, high = (0.0, 0.0) if is_column else (-np.inf, np.inf)
        if i < lower.size:
            low, high, unit = lower[i], upper[i], 1 / scale[i] if is_column else scale[i]
            is_fixed, columns = low == high, columns + is_column
            low = low * unit if is_fixed or low > -_HUGE else -np.inf
            high = high * unit if is_fixed or high < _HUGE else np.inf
        if is_column:
            nodes.w[at] = min(max(low, 0.0), high)
            nodes.other[at] = q[i] * scale[i] if i < q.size else 0.0
        if low >= high:
            nodes.base[at] = PINNED
            if not is_column:
                nodes.other[at] = -high
            low, high = -np.inf, np.inf
        elif not is_column and high - low == np.inf and high == -low:
            nodes.base[at] = 1 / PINNED
        minus_lower[at], plus_upper[at] = -low, high
        has_side[at // WIDTH, 0] |= low > -np.inf
        has_side[at // WIDTH, 1] |= high < np.inf
        weight[at] = max(lengths[i] / _SHORT, 1.0)
        sides += weight[at] * ((low > -np.inf) + (high < np.inf))
    return sides, columns


@kernel
def _unload(
    node: Index,
    scale: Vector,
    q: Vector,
    lower: Vector,
    upper: Vector,
    sides: Sides,
    at: Snapshot,
    point: Point,
    first: int,
    stop: int,
) -> None:
    for slot in range(first, stop):
        for lane in range(WIDTH):
            place = WIDTH * slot + lane
            i, z = node[place], 0.0
            if i < q.size:
                for k in of_slot(sides, slot):
                    z += sides.sign[k] * at.z[WIDTH * k + lane]
                point.x[i] = min(max(at.w[place] * scale[i], lower[i]), upper[i])
                point.z[i] = (z + (at.other[place] - q[i] * scale[i])) / scale[i]
            elif i < q.size + point.y.size:
                point.y[i - q.size] = at.w[place] * scale[i]
