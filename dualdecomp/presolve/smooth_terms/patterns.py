"""What a pattern of cones provides, and the patterns made of exponential cones.

A pattern has an epigraph column t and one affine argument U. With its cones tight, the cost of t is
`weight φ(scale U) + constant`. Multipliers are rebuilt from the multiplier σ that the rest of the
problem puts on U, so that they lie in the dual cones and leave no residual where σ allows it. A
constant U has the multiplier NaN, and gets the term's own slope.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from dualdecomp.form import Cone, Form
from dualdecomp.form.cone_entries import ConeEntries
from dualdecomp.form.terms import Term
from dualdecomp.linalg.sparse import column_lengths, row_lengths
from dualdecomp.presolve.selection import removable_rows
from dualdecomp.runtime.arrays import Index, Mask, Vector, where

NONE: Index = np.zeros(0, np.int32)
TINY = 1e-30  # stands in for an argument on the edge of an open domain
LARGEST_LOG = 230.0  # a restored value stays small enough to be squared


class ConeTriples:
    """All cones of three rows. Entry `3 * k + place` belongs to the k-th of them."""

    def __init__(self, form: Form, cones: Index) -> None:
        self.cones, self.entries = cones, ConeEntries(form, cones)
        self.column, self.slope = self.entries.lone_columns()
        self.uses = column_lengths(self.entries.matrix)


class Costs(NamedTuple):
    """The numbers of each term, which change with the form's vectors."""

    weight: Vector
    scale: Vector
    constant: Vector
    valid: Mask


class TermPattern(ABC):
    """All instances of one pattern. Fields with one item for each instance come first."""

    kind: Term
    t: Index
    argument: Index  #: the entry that holds U, once the pattern's own columns are left out
    parameter: Any = 1.0
    is_square: Any = False  #: φ(u) = u² for all u, which belongs in H
    is_nonnegative: Any = False  #: the cones imply U ≥ 0

    cones: Index
    inner: Index = NONE  #: the other columns that go
    rows: Index = NONE  #: the linear rows that go

    @abstractmethod
    def costs(self, form: Form, constants: Vector) -> Costs:
        """Read the numbers off the form and the entries' `constants`."""

    @abstractmethod
    def phi(self, u: Vector) -> Vector:
        """Evaluate φ, or its limit on the edge of its domain."""

    @abstractmethod
    def postsolve(
        self, form: Form, constants: Vector, u: Vector, multiplier: Vector, out: "Postsolved"
    ) -> None:
        """Fill in the inner columns and the multipliers, for U = u and σ = multiplier."""


class Postsolved(NamedTuple):
    x: Vector
    y: Vector  #: by row
    duals: Vector  #: by entry


class _OneExponential(TermPattern):
    """One cone with t in one entry, U in another and a positive constant in the third."""

    places: tuple[int, int, int]  #: of t, U and the constant

    def __init__(self, triples: ConeTriples, eligible: Mask) -> None:
        own, argument, constant = self.places
        t, length = triples.column[own::3], triples.entries.length
        fits = (triples.entries.kind == Cone.EXPONENTIAL) & (length[constant::3] == 0)
        fits &= t >= 0
        if self.kind == Term.NEG_ENTROPY:  # with two constants it is taken for a logarithm
            fits &= length[argument::3] > 0
        cones = where(fits)
        t = t.take(cones)
        alone = eligible.take(t) & (triples.uses.take(t) == 1)
        self.cones, self.t = cones[alone], t[alone]
        self._own, self.argument, self._constant = (3 * self.cones + k for k in self.places)
        self._slope = triples.slope.take(self._own)
        self._is_number = length.take(self.argument) == 0

    def _numbers(self, form: Form, constants: Vector) -> tuple[Vector, Vector, Vector]:
        """Return the multiplier of t's entry, the constant, and the cost where that entry is 0."""
        dual = form.q.take(self.t) / self._slope
        constant = constants.take(self._constant)
        constant[self._is_number & (constant == 0)] = TINY  # as in entr(0)
        return dual, constant, -dual * constants.take(self._own)


class Logarithm(_OneExponential):
    """(t, β, U): t ≤ β log(U / β)."""

    kind, places, is_nonnegative = Term.NEG_LOG, (0, 2, 1), True

    def costs(self, form: Form, constants: Vector) -> Costs:
        dual, beta, constant = self._numbers(form, constants)
        return Costs(-dual * beta, 1 / beta, constant, (dual < 0) & (beta > 0))

    def phi(self, u: Vector) -> Vector:
        return -np.log(u)

    def postsolve(
        self, form: Form, constants: Vector, u: Vector, multiplier: Vector, out: Postsolved
    ) -> None:
        dual, beta, _ = self._numbers(form, constants)
        last = np.where(multiplier < 0, -multiplier, -dual * beta / u.clip(TINY))
        _fill_exponential(out.duals, self._own, dual, last)


class Entropy(_OneExponential):
    """(t, U, γ): t ≤ U log(γ / U)."""

    kind, places, is_nonnegative = Term.NEG_ENTROPY, (0, 1, 2), True

    def costs(self, form: Form, constants: Vector) -> Costs:
        dual, gamma, constant = self._numbers(form, constants)
        return Costs(-dual * gamma, 1 / gamma, constant, (dual < 0) & (gamma > 0))

    def phi(self, u: Vector) -> Vector:
        return np.where(u == 0, 0.0, u * np.log(u))

    def postsolve(
        self, form: Form, constants: Vector, u: Vector, multiplier: Vector, out: Postsolved
    ) -> None:
        dual = self._numbers(form, constants)[0]
        middle = np.maximum(-multiplier, dual * LARGEST_LOG)
        out.duals[self._own], out.duals[self.argument] = dual, middle
        out.duals[self._constant] = -dual * np.exp((middle / dual - 1).clip(-LARGEST_LOG))


class Exponential(_OneExponential):
    """(U, β, t): t ≥ β exp(U / β)."""

    kind, places = Term.EXP, (2, 0, 1)

    def costs(self, form: Form, constants: Vector) -> Costs:
        dual, beta, constant = self._numbers(form, constants)
        in_range = ~self._is_number | (constants.take(self.argument) < LARGEST_LOG * beta)
        return Costs(dual * beta, 1 / beta, constant, (dual > 0) & (beta > 0) & in_range)

    def phi(self, u: Vector) -> Vector:
        return np.exp(u)

    def postsolve(
        self, form: Form, constants: Vector, u: Vector, multiplier: Vector, out: Postsolved
    ) -> None:
        dual, beta, _ = self._numbers(form, constants)
        slope = np.where(
            self._is_number, dual * np.exp(np.minimum(u / beta, LARGEST_LOG)), multiplier
        )
        _fill_exponential(out.duals, self.argument, -slope.clip(0), dual)


class Logistic(TermPattern):
    """(-t, 1, v), (U - t, 1, w) and v + w ≤ 1: t ≥ log(1 + exp U)."""

    kind = Term.LOGISTIC

    def __init__(self, form: Form, triples: ConeTriples, eligible: Mask, costless: Mask) -> None:
        G, length, column = form.G, triples.entries.length, triples.column
        fits = (triples.entries.kind == Cone.EXPONENTIAL) & (length[1::3] == 0)
        cones = where(fits & (triples.slope[2::3] == 1) & costless.take(column[2::3]))
        self.t = self.argument = self.cones = NONE
        if not cones.size:
            return
        cone_of = np.full(form.columns, -1, np.int32)
        cone_of[column.take(3 * cones + 2)] = cones
        cone_of[column_lengths(G) != 2] = -1
        rows = where((row_lengths(G) == 2) & removable_rows(form))
        stored = G.indptr.take(rows) + np.array([[0], [1]])
        pair = cone_of.take(G.indices.take(stored))
        fits = ((pair >= 0) & (G.data.take(stored) == 1)).all(axis=0)
        rows, pair = rows[fits], pair[:, fits]
        plain, shifted = np.where(length.take(3 * pair[0]) == 1, pair, pair[::-1])
        t = column.take(3 * plain)
        fits = (triples.slope.take(3 * plain) == -1) & (length.take(3 * shifted) > 1)
        fits &= eligible.take(t) & (triples.uses.take(t) == 2)
        if fits.any():
            fits[fits] = triples.entries.matrix[3 * shifted[fits], t[fits]] == -1
        self.t, self.rows = t[fits], rows[fits]
        self._plain, self.argument = 3 * plain[fits], 3 * shifted[fits]
        self.cones = np.concatenate([plain[fits], shifted[fits]])
        self.inner = column.take(3 * self.cones + 2)

    def costs(self, form: Form, constants: Vector) -> Costs:
        weight = form.q.take(self.t)
        valid = (weight > 0) & (constants.take(self._plain) == 0)
        valid &= (form.row_upper.take(self.rows) == 1) & (form.row_lower.take(self.rows) <= 0)
        halves = (constants.take(3 * self.cones + 1) == 1) & is_slack(form, self.inner)
        halves &= constants.take(3 * self.cones + 2) == 0
        valid &= halves.reshape(2, -1).all(axis=0)
        return Costs(weight, np.ones(weight.size), np.zeros(weight.size), valid)

    def phi(self, u: Vector) -> Vector:
        return np.asarray(np.logaddexp(0, u))

    def postsolve(
        self, form: Form, constants: Vector, u: Vector, multiplier: Vector, out: Postsolved
    ) -> None:
        weight = form.q.take(self.t)
        share = multiplier.clip(0, weight)
        out.x[self.inner] = np.exp(-np.logaddexp(0, np.concatenate([u, -u])))
        out.y[self.rows] = weight
        _fill_exponential(out.duals, self._plain, share - weight, weight)
        _fill_exponential(out.duals, self.argument, -share, weight)


def is_slack(form: Form, columns: Index) -> Mask:
    """Mark the inner columns that cost nothing and may take any positive value."""
    free = (form.lower.take(columns) <= 0) & (form.upper.take(columns) == np.inf)
    slack: Mask = free & (form.q.take(columns) == 0)
    return slack


def _fill_exponential(duals: Vector, entry: Index, first: Vector, last: Vector) -> None:
    """Complete a point on the edge of the dual cone, -first · exp(middle / first) = e · last."""
    duals[entry], duals[entry + 2] = first, last
    duals[entry + 1] = np.where(first < 0, first * (1 + np.log(last) - np.log(-first)), 0.0)
