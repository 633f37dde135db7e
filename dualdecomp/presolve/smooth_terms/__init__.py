"""Recover smooth terms from the cones that a host wrote for them.

An epigraph column that only the objective uses goes, with its cones. The term lands on the
argument's own column if it has just one and that is vacant, and else on a new column with an
equality.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array, vstack

from dualdecomp.form import Form, Point
from dualdecomp.form.auxiliary.cones import select_cones
from dualdecomp.form.terms import Terms
from dualdecomp.linalg.sparse import add_product, add_transposed_product, row_lengths, submatrix
from dualdecomp.presolve.selection import shared_among, spread
from dualdecomp.presolve.smooth_terms.instances import Instances, find_instances
from dualdecomp.presolve.smooth_terms.patterns import TINY, Costs, Postsolved
from dualdecomp.runtime.arrays import Vector, canonical, unsigned, where

_HUGE = 1e100


def find(form: Form) -> "SmoothTerms | None":
    found = find_instances(form)
    return SmoothTerms(form, found) if found else None


class _Numbers(NamedTuple):
    """A term's column x gives U = slope · x + shift, and has this box."""

    costs: Costs
    shift: Vector
    lower: Vector
    upper: Vector


class SmoothTerms:
    name = "smooth terms recovered"

    def __init__(self, form: Form, found: Instances) -> None:
        self._found, self.count = found, found.t.size
        self._place_terms(form)
        kept, added = found.kept, self._lifted.size
        self.columns = np.concatenate([kept, np.full(added, -1, np.int32)])

        stays = np.ones(form.cones.kind.size, np.bool_)
        stays[found.triples.cones.take(np.concatenate([p.cones for p in found.patterns]))] = False
        self._cones = select_cones(form.cones, stays)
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
        single = where(row_lengths(arguments) == 1)
        stored = arguments.indptr.take(single)
        self._column, self._slope = np.full(self.count, -1, np.int32), np.zeros(self.count)
        self._column[single], self._slope[single] = (
            arguments.indices[stored],
            arguments.data[stored],
        )
        tenant = np.full(kept.size, -1, np.int32)
        tenant[self._column.take(single)] = single
        if form.terms is not None:
            tenant[form.terms.kind.take(kept) != 0] = -1
        self._is_direct = self._found.is_constant.copy()
        self._is_direct[tenant[tenant >= 0]] = True
        self._lifted = where(~self._is_direct)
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
        found, square = self._found, self._found.is_square
        with np.errstate(all="ignore"):
            costs = found.costs(form)
            if not costs.valid.all():
                return None
            if not np.array_equal(self._curvature, self._square_curvature(costs)):
                return None
            given = found.triples.entries.constants(form).take(found.entry)
            shift, limit = given * self._is_direct, -given.take(self._lifted)
            self._numbers = _Numbers(costs, shift, *self._box(form, shift))
            constant = form.constant + costs.constant[~found.is_constant].sum()
            if found.is_constant.any():
                values = found.epigraph(form, costs, shift) * form.q.take(found.t)
                constant += values[found.is_constant].sum()
        q = self._with_new_columns(form.q, 0.0)
        q[self._column[square]] += (2 * costs.weight * self._slope * shift)[square]
        return form.changed(
            H=self._H,
            q=q,
            constant=float(constant + (costs.weight * shift**2)[square].sum()),
            G=self._G,
            row_lower=self._with_new_rows(form.row_lower.take(self._rows), limit),
            row_upper=self._with_new_rows(form.row_upper.take(self._rows), limit),
            lower=self._numbers.lower,
            upper=self._numbers.upper,
            cones=self._cones,
            terms=self._terms(form, costs, shift),
            shared=self._shared,
        )

    def _terms(self, form: Form, costs: Costs, shift: Vector) -> Terms | None:
        found, terms = self._found, Terms.none(self.columns.size)
        chosen = where(~found.is_square & ~found.is_constant)
        numbers = costs.weight, costs.scale * self._slope, costs.scale * shift
        fields = found.kind, *numbers, found.each("parameter")
        for k, values in enumerate(fields):
            field = np.asarray(terms[k])
            if form.terms is not None:
                field[: found.kept.size] = np.take(form.terms[k], found.kept)
            field[self._column.take(chosen)] = values.take(chosen)
        return terms if terms.kind.any() else None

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

    def postsolve(self, form: Form, point: Point) -> Point:
        found, (costs, shift, _, _) = self._found, self._numbers
        kept, entries = found.kept, found.triples.entries
        x = spread(point.x[: kept.size], kept, form.columns)
        y = spread(point.y[self.rows >= 0], self._rows, form.rows)
        u = self._slope * np.append(point.x, 0.0).take(self._column) + shift
        u = np.where(found.needs_sign, u.clip(0), u)
        out, constants = Postsolved(x, y, np.zeros(entries.rows.size)), entries.constants(form)
        with np.errstate(all="ignore"):
            multiplier, z = self._multipliers(form, point, x)
            t = found.epigraph(form, costs, u)
            if not np.isfinite(t).all():
                t = found.epigraph(form, costs, np.where(u == 0, TINY, u)).clip(-_HUGE, _HUGE)
            x[found.t] = t
            for pattern, its_u, its_multiplier in zip(
                found.patterns, found.split(u), found.split(multiplier), strict=True
            ):
                pattern.postsolve(form, constants, its_u, its_multiplier, out)
        y[entries.rows.take(self._entries)] = entries.rotate(out.duals).take(self._entries)
        return Point(x, y, spread(z, kept, form.columns))

    def _multipliers(self, form: Form, point: Point, x: Vector) -> tuple[Vector, Vector]:
        """Return the slopes in U that make the terms' columns stationary, and what is left of z."""
        found, (_, _, lower, upper) = self._found, self._numbers
        # The multiplier of a bound that came from a domain belongs to the cones.
        narrowed = np.where(
            point.z > 0,
            upper != self._with_new_columns(form.upper, np.inf),
            lower != self._with_new_columns(form.lower, -np.inf),
        )
        z, gradient = np.where(narrowed, 0.0, point.z), form.q.copy()
        add_product(unsigned(form.H), x, gradient)
        gradient = self._with_new_columns(gradient, 0.0) + z
        add_transposed_product(unsigned(self._G), point.y, gradient)
        multiplier = -np.append(gradient, np.nan).take(self._column) / self._slope
        z = z[: found.kept.size]
        # Where only the box keeps U from going negative, its bounds take the multiplier of that.
        if (
            excess := np.where(
                found.needs_sign & ~found.is_nonnegative, multiplier.clip(None, 0), 0
            )
        ).any():
            add_transposed_product(unsigned(found.arguments), excess, z)
        return multiplier - excess, z
