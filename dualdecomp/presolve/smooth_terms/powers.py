"""Powers, from one power cone or from a tower of second-order cones.

Each cone says |c| ≤ a^α b^(1-α). An inner column is the c of one cone and a factor of others.
Adding up the cones' logarithms, each with its share of the root's, cancels the inner columns and
leaves Σ W log|entry| ≥ 0 over t, U and constants. So t is bounded by a multiple of Uᵖ.
"""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from dualdecomp.form import Cone, Form
from dualdecomp.form.terms import Term
from dualdecomp.presolve.smooth_terms.patterns import (
    LARGEST_LOG,
    TINY,
    ConeTriples,
    Costs,
    Postsolved,
    TermPattern,
    is_slack,
)
from dualdecomp.runtime.arrays import EPSILON, Index, Mask, Vector, where

_DEEPEST = 40  # a tower doubles the exponent's denominator with each level
_CONSTANT, _INNER, _OWN, _ARGUMENT = range(4)


class _Towers:
    """The cones joined by inner columns, and the role of every entry. Not all towers are powers."""

    def __init__(self, form: Form, triples: ConeTriples, eligible: Mask, private: Mask) -> None:
        entries, column = triples.entries, triples.column
        product = (entries.kind != Cone.EXPONENTIAL).take(entries.cone)
        is_lone, is_top = product & (triples.slope > 0), entries.place == 2
        plain = np.bincount(column[is_lone], minlength=form.columns) == triples.uses
        is_inner = private & plain & is_slack(form, np.arange(form.columns, dtype=np.int32))
        is_inner &= np.bincount(column[is_lone & is_top], minlength=form.columns) == 1
        is_inner &= triples.uses > 1
        self.role = np.where(entries.length == 0, _CONSTANT, _ARGUMENT)
        self.role[is_lone & is_inner.take(column)] = _INNER

        tops = where((self.role == _INNER) & is_top)
        maker = np.zeros(form.columns, np.int32)
        maker[column.take(tops)] = tops // 3
        factors = where((self.role == _INNER) & ~is_top)
        parent, child = factors // 3, maker.take(column.take(factors))
        self.count, cone_tower = _components(parent, child, entries.kind.size)
        self.tower = cone_tower.take(entries.cone)

        is_root = self.role[2::3] != _INNER
        exponent = np.column_stack([entries.alpha, 1 - entries.alpha, -np.ones(is_root.size)])
        share, flow, self.depth = np.zeros(is_root.size), is_root.astype(np.float64), 0
        while flow.any() and self.depth < _DEEPEST:
            share, self.depth = share + flow, self.depth + 1
            flow = np.bincount(child, flow.take(parent) * exponent.take(factors), flow.size)
        self.weight = (exponent * share[:, None]).ravel()
        self.fits = np.bincount(cone_tower, is_root) == 1
        self.fits[cone_tower[(flow > 0) | (share == 0) | ~product[::3]]] = False
        self._choose_t(form, triples, eligible & plain)
        self._choose_argument(triples)

    def total(self, role: int) -> Vector:
        return np.asarray(np.bincount(self.tower, self.weight * (self.role == role)), np.float64)

    def _choose_t(self, form: Form, triples: ConeTriples, eligible: Mask) -> None:
        """A variable that occurs nowhere else can pass for t as well, but has more bounds."""
        entry = where(
            (self.role == _ARGUMENT) & (triples.slope > 0) & eligible.take(triples.column)
        )
        column = triples.column.take(entry)
        pushes = np.bincount(column, self.weight.take(entry), form.columns) * form.q > 0
        entry, column = entry[pushes.take(column)], column[pushes.take(column)]
        bounds = np.isfinite([form.lower.take(column), form.upper.take(column)]).sum(axis=0)
        best = np.full(self.count, -1, np.int64)
        np.maximum.at(best, self.tower.take(entry), (2 - bounds) * form.columns + column)
        self.t = np.where(best < 0, -1, best % form.columns).astype(np.int32)
        own = entry[column == self.t.take(self.tower.take(entry))]
        self.role[own] = _OWN
        uses = np.bincount(self.tower.take(own), minlength=self.count)
        self.fits &= (self.t >= 0) & (uses == triples.uses.take(self.t))

    def _choose_argument(self, triples: ConeTriples) -> None:
        """All other entries must be positive multiples of one, U. A top is free of rounding."""
        entry, matrix = where(self.role == _ARGUMENT), triples.entries.matrix
        entry = entry.take((entry % 3 == 2).argsort(kind="stable"))
        self.argument = np.full(self.count, -1, np.int32)
        for candidates in (where(self.role == _CONSTANT), entry):  # a number is U⁰ for any U
            self.argument[self.tower.take(candidates)] = candidates
        self.fits &= self.argument >= 0
        entry = entry[self.fits.take(self.tower.take(entry))]
        model = self.argument.take(self.tower.take(entry))
        self.ratio = triples.slope.copy()  #: of each entry to its column, or to U
        self.ratio[entry] = matrix.data[matrix.indptr[entry]] / matrix.data[matrix.indptr[model]]
        entry, model = entry[entry != model], model[entry != model]
        if entry.size:
            rest = abs(matrix[entry] - matrix[model] * self.ratio.take(entry)[:, None]).sum(axis=1)
            self.fits[self.tower[entry[(rest != 0) | (self.ratio.take(entry) < 0)]]] = False


def _components(first: Index, second: Index, size: int) -> tuple[int, Any]:
    if not first.size:
        return size, np.arange(size)
    from scipy.sparse.csgraph import connected_components

    links = csr_array((np.ones(first.size), (first, second)), (size, size))
    count, label = connected_components(links, directed=False)
    return count, label


class Powers(TermPattern):
    kind = Term.POWER

    def __init__(self, form: Form, triples: ConeTriples, eligible: Mask, private: Mask) -> None:
        towers = _Towers(form, triples, eligible, private)
        own = towers.total(_OWN)
        p = -towers.total(_ARGUMENT) / own
        is_number = triples.entries.length.take(towers.argument) == 0
        fits = towers.fits & (is_number | np.where(own > 0, (p > 1) | (p < 0), (p > 0) & (p < 1)))
        self.t, self.argument, self.parameter = towers.t[fits], towers.argument[fits], p[fits]
        self._own_weight, self._depth = own[fits], towers.depth

        # From here on, arrays run over the entries of the towers that fit.
        self._entry = where(fits.take(towers.tower))
        self._tower = (np.cumsum(fits) - 1).take(towers.tower.take(self._entry))
        self._role, self._weight = towers.role.take(self._entry), towers.weight.take(self._entry)
        self._ratio, self._column = towers.ratio.take(self._entry), triples.column.take(self._entry)
        self.cones = self._entry[::3] // 3
        self._alpha = triples.entries.alpha.take(self.cones)
        self._tops = 3 * where(self._role[2::3] == _INNER) + 2
        self.inner = self._column.take(self._tops)
        maker = np.zeros(form.columns, np.int32)
        maker[self.inner] = self._tops // 3
        self._uses = where(self._role == _INNER)
        self._maker = maker.take(self._column.take(self._uses))

        factors = where((self._role == _ARGUMENT) & (self._entry % 3 < 2))
        self._factor = np.full(self.t.size, -1, np.int32)  # takes the multiplier of U ≥ 0
        self._factor[self._tower.take(factors)] = factors
        self.is_nonnegative = self._factor >= 0
        self.is_square = ~self.is_nonnegative & (self.parameter == 2)
        degree = np.where(self._role == _OWN, self.parameter.take(self._tower), 0.0)
        self._degree = self._with_inner(degree + (self._role == _ARGUMENT), np.zeros(degree.size))

    def _with_inner(self, logs: Vector, log_ratio: Vector) -> Vector:
        """Fill in the logarithms of the inner entries, with their cones tight."""
        change = log_ratio.take(self._uses) - log_ratio.take(3 * self._maker + 2)
        for _ in range(self._depth - 1):
            mean = self._alpha * logs[::3] + (1 - self._alpha) * logs[1::3]
            logs[self._uses] = mean.take(self._maker) + change
        return logs

    def _log_sizes(self, constants: Vector) -> tuple[Vector, Vector]:
        """Return the logarithm of each entry's ratio or constant, and of the K in t = K Uᵖ."""
        size = np.abs(constants.take(self._entry))
        size[size == 0] = EPSILON  # a root has no finite slope at zero itself
        logs = np.log(np.where(self._role == _CONSTANT, size, self._ratio))
        return logs, -np.bincount(self._tower, self._weight * logs, self.t.size) / self._own_weight

    def costs(self, form: Form, constants: Vector) -> Costs:
        weight = form.q.take(self.t) * np.sign(self._own_weight)
        weight *= np.exp(self._log_sizes(constants)[1])
        given = constants.take(self._entry)
        wanted = self._ratio * constants.take(self.argument).take(self._tower)
        # A fixed argument may be zero, or negative under an even power.
        is_number = (self.parameter == 0).take(self._tower)
        lacks = np.where(is_number, (given < 0) & (self._entry % 3 < 2), given <= 0)
        wrong = np.where(
            self._role == _ARGUMENT,
            np.abs(given - wanted) > 4 * EPSILON * (1 + np.abs(wanted)),
            np.where(self._role == _CONSTANT, lacks, given != 0),
        )
        wrong[self._tops] |= ~is_slack(form, self.inner)
        valid = (weight > 0) & (np.bincount(self._tower, wrong, weight.size) == 0)
        return Costs(weight, np.ones(weight.size), np.zeros(weight.size), valid)

    def phi(self, u: Vector) -> Vector:
        return np.asarray(np.sign(self._own_weight) * np.abs(u) ** self.parameter)

    def postsolve(
        self, form: Form, constants: Vector, u: Vector, multiplier: Vector, out: Postsolved
    ) -> None:
        p, tower, q = self.parameter, self._tower, form.q.take(self.t)
        log_ratio, log_k = self._log_sizes(constants)
        logs = self._with_inner(log_ratio + (self._role == _OWN) * log_k.take(tower), log_ratio)
        log_u = np.log(np.abs(u).clip(np.where(p < 0, TINY, 1e-300)))
        log_inner = logs + self._degree * log_u.take(tower) - log_ratio
        out.x[self.inner] = np.exp(log_inner.take(self._tops).clip(None, LARGEST_LOG))

        # The multipliers are the gradient of Σ W log|entry| where the slope q K p Uᵖ⁻¹ is σ.
        slope = np.where(self.is_nonnegative, multiplier, np.abs(multiplier)) / (q * p)
        matched = (np.log(slope.clip(1e-300)) - log_k) / (p - 1)
        log_u = np.where((slope > 0) | (p > 1), matched, np.log(u.clip(TINY)))
        reach = LARGEST_LOG / np.maximum(np.abs(p - 1), 1) / 2
        log_u = log_u.clip(np.where(p > 1, -np.inf, -reach), reach)
        log_size = (log_k + p * log_u).take(tower) - logs - self._degree * log_u.take(tower)
        duals = self._weight * (q / self._own_weight).take(tower) * np.exp(log_size)
        negative = (self._role == _ARGUMENT) & (~self.is_nonnegative & (multiplier < 0)).take(tower)
        duals[negative | ((self._role == _CONSTANT) & (constants.take(self._entry) < 0))] *= -1
        at_edge = where(self.is_nonnegative & (p > 1) & (multiplier < 0))
        factor = self._factor.take(at_edge)
        duals[factor] -= multiplier.take(at_edge) / self._ratio.take(factor)
        out.duals[self._entry] = duals
