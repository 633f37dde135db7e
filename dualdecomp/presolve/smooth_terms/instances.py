"""Find the instances of all patterns of cones, and check them against the form's vectors."""

from typing import Any

import numpy as np

from dualdecomp.form import Cone, Form
from dualdecomp.form.terms import Term
from dualdecomp.linalg.sparse import column_lengths, positions, row_lengths, submatrix
from dualdecomp.presolve.smooth_terms.patterns import (
    ConeTriples,
    Costs,
    Entropy,
    Exponential,
    Logarithm,
    Logistic,
    TermPattern,
)
from dualdecomp.presolve.smooth_terms.powers import Powers
from dualdecomp.runtime.arrays import Mask, Vector, where

_ROUNDING = 1e-12  # of a bound on t that the box of its argument implies


def find_instances(form: Form) -> "Instances | None":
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
    triples = ConeTriples(form, where(size == 3))
    with np.errstate(all="ignore"):
        # The matrices propose and the vectors confirm. Each refusal is final, so this ends.
        while patterns := _patterns(form, triples, eligible, private, linear):
            found = Instances(form, triples, patterns)
            if (valid := found.costs(form).valid).all():
                return found
            eligible[found.t[~valid]] = False
    return None


def _patterns(
    form: Form, triples: ConeTriples, eligible: Mask, private: Mask, linear: Mask
) -> list[TermPattern]:
    patterns: list[TermPattern] = []
    if (exponential := triples.entries.kind == Cone.EXPONENTIAL).any():
        logarithm, unclaimed = Logarithm(triples, eligible), eligible.copy()
        # The cone of log(x) - x also reads as exp(t) - t, and only one of its columns may go.
        arguments = triples.column.take(logarithm.argument)
        unclaimed[arguments[arguments >= 0]] = False
        patterns += [logarithm, Entropy(triples, eligible), Exponential(triples, unclaimed)]
        if (costless := linear & (form.q == 0) & ~private & (triples.uses == 1)).sum() > 1:
            patterns.append(Logistic(form, triples, eligible, costless))
    if not exponential.all():
        patterns.append(Powers(form, triples, eligible, private))
    return [pattern for pattern in patterns if pattern.t.size]


class Instances:
    """The instances of all patterns in a row, with U = `arguments @ x[kept] + shift`."""

    def __init__(self, form: Form, triples: ConeTriples, patterns: list[TermPattern]) -> None:
        self.triples, self.patterns = triples, patterns
        self._latest: tuple[Form, Costs] | None = None
        self._edges = np.cumsum([pattern.t.size for pattern in patterns])[:-1]
        self.t, self.entry, self.kind = self.each("t"), self.each("argument"), self.each("kind")
        self.is_square, self.is_nonnegative = self.each("is_square"), self.each("is_nonnegative")
        gone = np.concatenate([self.t, *(pattern.inner for pattern in patterns)])
        self.kept = where(positions(gone, form.columns) < 0)
        self.arguments = submatrix(triples.entries.matrix, self.entry, self.kept)
        #: The argument's variables were fixed, so the term is a number.
        self.is_constant = row_lengths(self.arguments) == 0
        #: The term is defined for U ≥ 0 alone, whatever the cones say.
        self.needs_sign = (self.kind == Term.POWER) & ~self.is_square & ~self.is_constant
        self.needs_sign |= self.is_nonnegative

    def each(self, field: str) -> Any:
        parts = [np.broadcast_to(getattr(p, field), p.t.size) for p in self.patterns]
        return np.concatenate(parts)

    def split(self, values: Vector) -> list[Vector]:
        return np.split(values, self._edges)

    def costs(self, form: Form) -> Costs:
        """An instance is valid only if its domain meets the box, and t's bounds never bind."""
        if self._latest is None or self._latest[0] is not form:
            self._latest = form, self._checked_costs(form)
        return self._latest[1]

    def _checked_costs(self, form: Form) -> Costs:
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
        row = np.repeat(np.arange(shift.size), row_lengths(self.arguments))
        least, most = (
            np.bincount(row, pick(*ends), shift.size) for pick in (np.minimum, np.maximum)
        )
        return least + shift, most + shift
