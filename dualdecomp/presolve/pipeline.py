"""Apply the reductions in order, and undo them in reverse."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dualdecomp.arrays import Index
from dualdecomp.form import Form, Point
from dualdecomp.presolve import (
    fixed_columns,
    parallel_rows,
    piecewise,
    short_rows,
    smooth_terms,
    substitution,
)
from dualdecomp.presolve.reduction import Reduction
from dualdecomp.presolve.selection import everything
from dualdecomp.sparse import pick

Finder = Callable[[Form], Reduction | None]

_TIDY: tuple[Finder, ...] = (short_rows.find, fixed_columns.find)
#: A fixed sequence, since a long chain of rows could otherwise ask for one round for each link.
SMOOTH: tuple[Finder, ...] = (
    *_TIDY,
    *_TIDY,
    smooth_terms.find,
    substitution.find,
    parallel_rows.find,
    *_TIDY,
)
#: What follows for the gradient method alone. Newton steps are better off with the lifted kinks.
KINKED: tuple[Finder, ...] = (piecewise.find,)


@dataclass(frozen=True, eq=False)
class Presolved:
    """A form beside each of its reduced versions."""

    forms: tuple[Form, ...]
    reductions: tuple[Reduction, ...] = ()

    @staticmethod
    def start(form: Form) -> "Presolved":
        return Presolved((form.changed(defines=None),))

    @property
    def form(self) -> Form:
        """The most reduced version."""
        return self.forms[-1]

    def apply(self, finders: Sequence[Finder]) -> "Presolved":
        """Reduce further."""
        forms, reductions = list(self.forms), list(self.reductions)
        fruitless: set[Finder] = set()
        for find in finders:
            if find in fruitless:
                continue
            if (reduction := find(forms[-1])) and (reduced := reduction.reduce(forms[-1])):
                forms.append(reduced)
                reductions.append(reduction)
                fruitless.clear()
            else:
                fruitless.add(find)
        return Presolved(tuple(forms), tuple(reductions))

    def renewed(self, form: Form) -> "Presolved | None":
        """Repeat the same reductions on new vectors, or return None if one no longer fits."""
        forms = [form.changed(defines=None)]
        for reduction in self.reductions:
            if (reduced := reduction.reduce(forms[-1])) is None:
                return None
            forms.append(reduced)
        return Presolved(tuple(forms), self.reductions)

    def head(self, reductions: int) -> "Presolved":
        """Keep only the first few reductions."""
        return Presolved(self.forms[: reductions + 1], self.reductions[:reductions])

    def restore(self, point: Point) -> Point:
        """Carry a point of the reduced form back to the original one."""
        for reduction, form in zip(self.reductions[::-1], self.forms[-2::-1], strict=True):
            point = reduction.restore(form, point)
        return point

    def project(self, point: Point) -> Point:
        """Keep the entries of a point that survive. It is good enough for a warm start."""
        x, y, z = (np.append(part, 0.0) for part in point)  # position -1 is that zero
        return Point(pick(x, self.columns), pick(y, self.rows), pick(z, self.columns))

    @cached_property
    def columns(self) -> Index:
        """The original position of each column that is left; -1 for a new one."""
        return _compose(self.forms[0].columns, [step.columns for step in self.reductions])

    @cached_property
    def rows(self) -> Index:
        """The original position of each row that is left; -1 for a new one."""
        return _compose(self.forms[0].rows, [step.rows for step in self.reductions])

    def counts(self) -> dict[str, int]:
        counts: Counter[str] = Counter()
        for reduction in self.reductions:
            counts[reduction.name] += reduction.count
        return dict(counts)


def _compose(size: int, selections: Sequence[Index]) -> Index:
    origin = everything(size)
    for selection in selections:
        origin = pick(np.append(origin, np.int32(-1)), selection)
    return origin
