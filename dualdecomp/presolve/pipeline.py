"""Apply the reductions in order, and undo them in reverse."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from dualdecomp.form import Form, Point
from dualdecomp.linalg.sparse import pick
from dualdecomp.presolve import (
    balls,
    copies,
    empty_shared_rows,
    fixed_columns,
    free_columns,
    parallel_columns,
    parallel_rows,
    piecewise,
    short_rows,
    smooth_terms,
    squares,
    substitution,
)
from dualdecomp.presolve.reduction import Reduction
from dualdecomp.runtime.arrays import Index, everything

Finder = Callable[[Form], Reduction | None]

TIDY: tuple[Finder, ...] = (short_rows.find, fixed_columns.find)
#: A fixed sequence, since a long chain of rows could otherwise ask for one round for each link.
SMOOTH: tuple[Finder, ...] = (
    *TIDY,
    *TIDY,
    copies.find,
    smooth_terms.find,
    balls.find,
    substitution.find,
    parallel_columns.find,
    free_columns.find,
    parallel_rows.find,
    *TIDY,
    empty_shared_rows.find,
)


def for_dual_methods(least_entries: int, most_columns: int) -> tuple[Finder, ...]:
    """List what follows `SMOOTH`. The interior-point method is better off with the lifted rows."""
    return piecewise.find, lambda form: squares.find(form, least_entries, most_columns)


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

    def apply(self, finders: Iterable[Finder]) -> "Presolved":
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

    def tail(self, reductions: int) -> "Presolved":
        """Keep what `head` leaves out."""
        return Presolved(self.forms[reductions:], self.reductions[reductions:])

    def postsolve(self, point: Point) -> Point:
        """Carry a point of the reduced form back to the original one."""
        for reduction, form in zip(self.reductions[::-1], self.forms[-2::-1], strict=True):
            point = reduction.postsolve(form, point)
        return point

    def origins(self) -> "Origins":
        steps, form = self.reductions, self.forms[0]
        columns = _compose(form.columns, [step.columns for step in steps])
        return Origins(columns, _compose(form.rows, [step.rows for step in steps]))

    def labels(self, given: Index) -> Index:
        """Return the user's block of each column that is left, or -1 if it has none."""
        for step in self.reductions:
            if isinstance(step, copies.Copies):
                given = step.labels(given)
            else:
                given = _follow(given, step.columns)
        return given

    def counts(self) -> dict[str, int]:
        counts: Counter[str] = Counter()
        for reduction in self.reductions:
            counts[reduction.name] += reduction.count
        return dict(counts)


class Origins(NamedTuple):
    """The original position of each column and row that is left; -1 for a new one."""

    columns: Index
    rows: Index

    def project(self, point: Point) -> Point:
        """Keep the entries of a point that survive. It is good enough for a warm start."""
        x, y = pick(point.x, self.columns), pick(point.y, self.rows)
        x[self.columns < 0] = y[self.rows < 0] = 0.0
        return Point(x, y, np.zeros(x.size))


def _compose(size: int, selections: Sequence[Index]) -> Index:
    return reduce(_follow, selections, everything(size))


def _follow(values: Index, selection: Index) -> Index:
    return pick(np.append(values, np.int32(-1)), selection)
