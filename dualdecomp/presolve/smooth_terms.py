"""Recover smooth terms from the cones that a host wrote for them.

An epigraph column that only the objective uses goes, with its cones. The term lands on the
argument's own column if it has just one and that is vacant, and else on a new column with an
equality.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array, vstack

from dualdecomp.arrays import Index, Mask, Vector, canonical, unsigned, where
from dualdecomp.form import NO_CONES, Cone, Cones, Form, Point
from dualdecomp.presolve.selection import shared_among, spread
from dualdecomp.presolve.smooth_terms_patterns import (
    TINY,
    Costs,
    Entropy,
    Exponential,
    Logarithm,
    Logistic,
    Pattern,
    Restored,
    Triples,
)
from dualdecomp.presolve.smooth_terms_powers import Powers
from dualdecomp.sparse import (
    add_product,
    add_transposed_product,
    column_lengths,
    positions,
    row_lengths,
    submatrix,
)
from dualdecomp.terms import Term, Terms

_ROUNDING = 1e-12  # of the bounds that a host derives for t
_HUGE = 1e100


def find(form: Form) -> "SmoothTerms | None":
    if not form.cones.rows:
        return None
    size = np.diff(form.cones.start)
    linear = row_lengths(form.H) == 0
    if form.terms is not None:
        linear &= form.terms.kind == 0
    elsewhere = np.concatenate([np.ones(form.linear_rows, np.bool_), np.repeat(size != 3, size)])
    private = linear & (column_lengths(submatrix(form.G, where(elsewhere))) == 0)
    eligible = private & (form.q != 0)
    if not eligible.any() or not (size == 3).any():
        return None
    triples = Triples(form, where(size == 3))
    with np.errstate(all="ignore"):
        # The matrices propose and the vectors confirm. Each refusal is final, so this ends.
        while patterns := _patterns(form, triples, eligible, private, linear):
            found = _Found(form, triples, patterns)
            if (valid := found.costs(form).valid).all():
                return SmoothTerms(form, found)
            eligible[found.t[~valid]] = False
    return None


def _patterns(
    form: Form, triples: Triples, eligible: Mask, private: Mask, linear: Mask
) -> list[Pattern]:
    patterns: list[Pattern] = []
    if (exponential := triples.entries.kind == Cone.EXPONENTIAL).any():
        patterns += [pattern(triples, eligible) for pattern in (Logarithm, Entropy, Exponential)]
        patterns.append(Logistic(form, triples, eligible, linear & (form.q == 0)))
    if not exponential.all():
        patterns.append(Powers(form, triples, eligible, private))
    return [pattern for pattern in patterns if pattern.t.size]


class _Found:
    """The instances of all patterns in a row, with U = `arguments @ x[kept] + shift`."""

    def __init__(self, form: Form, triples: Triples, patterns: list[Pattern]) -> None:
        self.triples, self.patterns = triples, patterns
        self._edges = np.cumsum([pattern.t.size for pattern in patterns])[:-1]
        self.t, self.entry, self.kind = self.each("t"), self.each("argument"), self.each("kind")
        self.is_square, self.is_nonnegative = self.each("is_square"), self.each("is_nonnegative")
        #: The term is defined for U ≥ 0 alone, whatever the cones say.
        self.needs_sign = self.is_nonnegative | ((self.kind == Term.POWER) & ~self.is_square)
        gone = np.concatenate([self.t, *(pattern.inner for pattern in patterns)])
        self.kept = where(positions(gone, form.columns) < 0)
        self.arguments = submatrix(triples.entries.matrix, self.entry, self.kept)

    def each(self, field: str) -> Any:
        parts = [np.broadcast_to(getattr(p, field), p.t.size) for p in self.patterns]
        return np.concatenate(parts)

    def split(self, values: Vector) -> list[Vector]:
        return np.split(values, self._edges)

    def costs(self, form: Form) -> Costs:
        """An instance is valid only if its domain meets the box, and t's bounds never bind."""
        constants = self.triples.entries.constants(form)
        parts = (pattern.costs(form, constants) for pattern in self.patterns)
        costs = Costs._make(map(np.concatenate, zip(*parts, strict=True)))
        least, most = self._range(form, constants.take(self.entry))
        valid = costs.valid & np.where(
            self.is_nonnegative, most > 0, ~self.needs_sign | (least >= 0)
        )
        lower, upper = form.lower.take(self.t), form.upper.take(self.t)
        if np.isfinite(lower).any() or np.isfinite(upper).any():
            least = np.where(self.needs_sign, least.clip(0), least)
            for turn in (-np.inf, 0.0, 1 / (np.e * costs.scale), np.inf):  # where t has an extreme
                t = self.epigraph(form, costs, np.minimum(np.maximum(turn, least), most))
                valid &= t >= lower - _ROUNDING * np.abs(lower)
                valid &= t <= upper + _ROUNDING * np.abs(upper)
        return costs._replace(valid=valid)

    def epigraph(self, form: Form, costs: Costs, u: Vector) -> Vector:
        parts = zip(self.patterns, self.split(costs.scale * u), strict=True)
        phi = np.concatenate([pattern.phi(part) for pattern, part in parts])
        return np.asarray((costs.weight * phi + costs.constant) / form.q.take(self.t))

    def _range(self, form: Form, shift: Vector) -> tuple[Vector, Vector]:
        slope, columns = self.arguments.data, self.kept.take(self.arguments.indices)
        ends = slope * form.lower.take(columns), slope * form.upper.take(columns)
        starts = self.arguments.indptr[:-1]
        least, most = (np.add.reduceat(pick(*ends), starts) for pick in (np.minimum, np.maximum))
        return least + shift, most + shift


class _Numbers(NamedTuple):
    """A term's column x gives U = slope · x + shift, and has this box."""

    costs: Costs
    shift: Vector
    lower: Vector
    upper: Vector


class SmoothTerms:
    name = "smooth terms recovered"

    def __init__(self, form: Form, found: _Found) -> None:
        self._found, self.count = found, found.t.size
        self._place_terms(form)
        kept, added = found.kept, self._lifted.size
        self.columns = np.concatenate([kept, np.full(added, -1, np.int32)])

        stays = np.ones(form.cones.kind.size, np.bool_)
        stays[found.triples.cones.take(np.concatenate([p.cones for p in found.patterns]))] = False
        self._cones = _select_cones(form.cones, stays)
        row_stays = np.concatenate(
            [np.ones(form.linear_rows, np.bool_), np.repeat(stays, np.diff(form.cones.start))]
        )
        self._entries = where(~row_stays.take(found.triples.entries.rows))
        row_stays[np.concatenate([pattern.rows for pattern in found.patterns])] = False
        self._rows = where(row_stays)
        self._linear = self._rows.size - self._cones.rows
        self.rows = self._with_new_rows(self._rows, np.full(added, -1, np.int32))
        self._shared = shared_among(form, self._rows)

        self._G = submatrix(form.G, self._rows, kept)
        self._H = submatrix(form.H, kept, kept)
        if added:
            self._add_equalities()
        self._curvature = np.zeros(0)
        if found.is_square.any():
            self._curvature = self._square_curvature(found.costs(form))
            diagonal = spread(self._curvature, self._column[found.is_square], self.columns.size)
            self._H = canonical(self._H + diags_array(diagonal))

    def _place_terms(self, form: Form) -> None:
        arguments, kept = self._found.arguments, self._found.kept
        first = arguments.indptr[:-1]
        column, single = arguments.indices.take(first), where(row_lengths(arguments) == 1)
        tenant = np.full(kept.size, -1, np.int32)
        tenant[column.take(single)] = single
        if form.terms is not None:
            tenant[form.terms.kind.take(kept) != 0] = -1
        self._is_direct = tenant.take(column) == np.arange(self.count)
        self._lifted = where(~self._is_direct)
        self._column, self._slope = column, arguments.data.take(first)
        self._column[self._lifted] = kept.size + np.arange(self._lifted.size)
        self._slope[self._lifted] = 1.0

    def _add_equalities(self) -> None:
        """Add `arguments @ x - w = -shift` for each new column w."""
        width, added = self.columns.size, self._lifted.size
        equalities = submatrix(self._found.arguments, self._lifted)
        for matrix in (self._G, equalities):
            matrix.resize(matrix.shape[0], width)
        self._H.resize(width, width)
        steps = np.arange(added + 1)
        equalities -= csr_array((np.ones(added), steps[:-1] + width - added, steps), (added, width))
        self._G = canonical(vstack([self._G[: self._linear], equalities, self._G[self._linear :]]))

    def _with_new_rows(self, kept: Any, new: Any) -> Any:
        return np.concatenate([kept[: self._linear], new, kept[self._linear :]])

    def _with_new_columns(self, values: Any, default: float) -> Any:
        new = np.full(self._lifted.size, default, values.dtype)
        return np.concatenate([values.take(self._found.kept), new])

    def _square_curvature(self, costs: Costs) -> Vector:
        return np.compress(self._found.is_square, 2 * costs.weight * self._slope**2)

    def reduce(self, form: Form) -> Form | None:
        found, column, square = self._found, self._column, self._found.is_square
        with np.errstate(all="ignore"):
            costs = found.costs(form)
        if not costs.valid.all():
            return None
        if square.any() and not np.array_equal(self._curvature, self._square_curvature(costs)):
            return None
        given = found.triples.entries.constants(form).take(found.entry)
        shift, limit = given * self._is_direct, -given.take(self._lifted)
        self._numbers = _Numbers(costs, shift, *self._box(form, shift))

        q = self._with_new_columns(form.q, 0.0)
        q[column[square]] += (2 * costs.weight * self._slope * shift)[square]
        terms = form.terms or Terms.none(form.columns)
        terms = Terms._make(map(self._with_new_columns, terms, (0, 0.0, 1.0, 0.0, 1.0)))
        numbers = costs.weight, costs.scale * self._slope, costs.scale * shift
        for field, values in zip(
            terms, (found.kind, *numbers, found.each("parameter")), strict=True
        ):
            np.asarray(field)[column[~square]] = values[~square]
        return form.changed(
            H=self._H,
            q=q,
            constant=form.constant + costs.constant.sum() + (costs.weight * shift**2)[square].sum(),
            G=self._G,
            row_lower=self._with_new_rows(form.row_lower.take(self._rows), limit),
            row_upper=self._with_new_rows(form.row_upper.take(self._rows), limit),
            lower=self._numbers.lower,
            upper=self._numbers.upper,
            cones=self._cones,
            terms=terms if terms.kind.any() else None,
            shared=self._shared,
        )

    def _box(self, form: Form, shift: Vector) -> tuple[Vector, Vector]:
        """Narrow the box to the domains."""
        lower = self._with_new_columns(form.lower, -np.inf)
        upper = self._with_new_columns(form.upper, np.inf)
        edge = 0.0 - shift / self._slope
        outside = where(self._slope * edge + shift < 0)
        edge[outside] = np.nextafter(edge[outside], self._slope[outside] * np.inf)
        for bound, side in ((lower, self._slope > 0), (upper, self._slope < 0)):
            chosen = where(self._found.needs_sign & side)
            column = self._column.take(chosen)
            bound[column] = edge.take(chosen).clip(lower.take(column), upper.take(column))
        return lower, upper

    def restore(self, form: Form, point: Point) -> Point:
        found, (costs, shift, lower, upper) = self._found, self._numbers
        kept, entries, old = found.kept, found.triples.entries, self.rows >= 0
        x = spread(point.x[: kept.size], kept, form.columns)
        y = spread(point.y[old], self._rows, form.rows)
        # The multiplier of a bound that came from a domain belongs to the cones.
        narrowed = np.where(
            point.z > 0,
            upper != self._with_new_columns(form.upper, np.inf),
            lower != self._with_new_columns(form.lower, -np.inf),
        )
        z = np.where(narrowed, 0.0, point.z)

        gradient = form.q.copy()
        add_product(unsigned(form.H), x, gradient)
        gradient = self._with_new_columns(gradient, 0.0) + z
        add_transposed_product(unsigned(self._G), point.y, gradient)
        price = -gradient.take(self._column) / self._slope
        z = z[: kept.size]
        # Where only the box keeps U from going negative, its bounds take the price of that.
        if (excess := price.clip(None, 0) * (found.needs_sign & ~found.is_nonnegative)).any():
            add_transposed_product(unsigned(found.arguments), excess, z)
            price -= excess
        u = self._slope * point.x.take(self._column) + shift
        u = np.where(found.needs_sign, u.clip(0), u)

        out, constants = Restored(x, y, np.zeros(entries.rows.size)), entries.constants(form)
        with np.errstate(all="ignore"):
            t = found.epigraph(form, costs, u)
            if not np.isfinite(t).all():
                t = found.epigraph(form, costs, np.where(u == 0, TINY, u)).clip(-_HUGE, _HUGE)
            x[found.t] = t
            for pattern, *part in zip(
                found.patterns, found.split(u), found.split(price), strict=True
            ):
                pattern.restore(form, constants, part[0], part[1], out)
        y[entries.rows.take(self._entries)] = entries.rotate(out.duals).take(self._entries)
        return Point(x, y, spread(z, kept, form.columns))


def _select_cones(cones: Cones, stays: Mask) -> Cones:
    if not stays.any():
        return NO_CONES
    start: Index = np.cumsum(np.append(0, np.diff(cones.start)[stays]), dtype=np.int32)
    return Cones(cones.kind[stays], start, cones.alpha[stays])
