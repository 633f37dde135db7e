"""Columns that one cone defines in closed form."""

import numpy as np

from dualdecomp.form import NO_CONES, Cone, Cones, Form
from dualdecomp.form.auxiliary.order import Order
from dualdecomp.form.cone_entries import ConeEntries
from dualdecomp.runtime.arrays import Index, Mask, Vector, where
from dualdecomp.runtime.lazy import lazy

INSIDE = 1e-30  # how far into an open domain: nothing in any units, yet its powers stay finite
_ROUNDING = 1e-9


def select_cones(cones: Cones, stays: Mask) -> Cones:
    if not stays.any():
        return NO_CONES
    start: Index = np.cumsum(np.append(0, np.diff(cones.start)[stays]), dtype=np.int32)
    return Cones(cones.kind[stays], start, cones.alpha[stays])


def defining_entries(form: Form, order: Order, nodes: Index) -> ConeEntries:
    """Rotate every second-order cone but a norm, which has its column in its first entry alone."""
    start = order.graph.start.take(nodes)
    is_norm = (order.pivot.take(start) != 0) & (order.pivot.take(start + 1, mode="clip") == 0)
    return ConeEntries(form, order.cone.take(nodes), ~is_norm)


def own_places(entries: ConeEntries, columns: Index) -> tuple[Index, Vector]:
    """Find where each cone has its column, and the coefficient; -1 unless in exactly one entry."""
    entry = entries.entry_of_coefficients()
    own = where(entries.matrix.indices == columns.take(entries.cone).take(entry))
    entry = entry.take(own)
    cone = entries.cone.take(entry)
    place, slope = np.full(columns.size, -1, np.int32), np.ones(columns.size)
    place[cone], slope[cone] = entries.place.take(entry), entries.matrix.data.take(own)
    place[np.bincount(cone, minlength=columns.size) > 1] = -1
    return place, slope


class Triples:
    """Reads each cone as (a, b, c), where c is the norm of all that follows in a longer cone."""

    def __init__(self, entries: ConeEntries) -> None:
        self.entries = entries
        self.is_exponential = entries.kind == Cone.EXPONENTIAL
        self.is_norm = (entries.kind == Cone.SECOND_ORDER) & ~entries.rotated

    @lazy
    def _tail(self) -> Index:
        return where(self.entries.place >= np.where(self.is_norm, 1, 2).take(self.entries.cone))

    def at(self, form: Form, x: Vector) -> tuple[Vector, Vector, Vector]:
        entries, values = self.entries, self.entries.values(form, x)
        a, b, c = (values.take(entries.first + k, mode="clip") for k in range(3))
        if not self.is_exponential.all():
            tail = values.take(self._tail)
            norm = np.sqrt(np.bincount(entries.cone.take(self._tail), tail * tail, a.size))
            c = np.where(self.is_exponential, c, norm)
        return a, b, c

    def hold(self, form: Form, x: Vector) -> bool:
        """Tell whether every cone holds up to rounding."""
        (a, b, c), alpha = self.at(form, x), self.entries.alpha
        growth = np.where(b > 0, b * np.exp(a / b), np.where((b == 0) & (a <= 0), 0, np.inf))
        mean = np.where(self.is_norm, a, a**alpha * b ** (1 - alpha))
        small, large = np.where(self.is_exponential, (growth, c), (c, mean))
        return bool((small <= large * (1 + _ROUNDING) + INSIDE).all())


class SingleCones:
    """Moves each column until its cone is tight."""

    def __init__(self, order: Order, nodes: Index, entries: ConeEntries) -> None:
        self._columns, self._triples = order.graph.column.take(nodes), Triples(entries)
        place, self._slope = own_places(entries, self._columns)
        exponential, norm = self._triples.is_exponential, self._triples.is_norm
        product = ~exponential & ~norm
        cases = {
            _logarithm: exponential & (place == 0),
            _exponential: exponential & (place == 2),
            _norm: norm & (place == 0),
            _first_factor: product & (place == 0),
            _second_factor: product & (place == 1),
            _mean: product & (place == 2) & (entries.size == 3) & (self._slope > 0),
        }
        self._cases = [(shortfall, where(mask)) for shortfall, mask in cases.items() if mask.any()]

    def settle(self, form: Form, x: Vector) -> bool:
        before, value = x.take(self._columns), np.full(self._columns.size, np.nan)
        x[self._columns] = 0.0
        triples = *self._triples.at(form, x), self._triples.entries.alpha
        for shortfall, cones in self._cases:
            value[cones] = shortfall(*(part.take(cones) for part in triples))
        value /= self._slope
        found = np.isfinite(value)
        x[self._columns] = np.where(found, value, before)
        return bool(found.all()) or self._triples.hold(form, x)


# What to add to the column's own entry; not finite outside the domain.


def _logarithm(a: Vector, b: Vector, c: Vector, alpha: Vector) -> Vector:
    return np.where((b == 0) & (c >= 0), 0.0, b * (np.log(c) - np.log(b))) - a


def _exponential(a: Vector, b: Vector, c: Vector, alpha: Vector) -> Vector:
    edge = np.where((b == 0) & (a <= 0), 0.0, np.nan)
    return np.where(b > 0, b * np.exp(a / b), edge) - c


def _norm(a: Vector, b: Vector, c: Vector, alpha: Vector) -> Vector:
    return c - a


def _first_factor(a: Vector, b: Vector, c: Vector, alpha: Vector) -> Vector:
    needed = np.where(c == 0, 0.0, c * (c / b) ** (1 / alpha - 1))
    return np.where(b >= 0, needed, np.nan) - a


def _second_factor(a: Vector, b: Vector, c: Vector, alpha: Vector) -> Vector:
    return _first_factor(b, a, c, 1 - alpha)


def _mean(a: Vector, b: Vector, c: Vector, alpha: Vector) -> Vector:
    return np.where(c == 0, a**alpha * b ** (1 - alpha), np.nan)
