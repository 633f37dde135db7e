"""Pyomo's names for the columns and rows of a form."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from dualdecomp.form.labels import ListedLabels
from dualdecomp.runtime.arrays import Index
from dualdecomp_pyomo.errors import quote


@dataclass(frozen=True, eq=False)
class PyomoLabels:
    """The user's variables and constraints come first; what was added for their terms follows."""

    variables: list[Any]
    constraints: list[Any]
    #: For each auxiliary column, the user's term and the constraint or objective that it is in.
    terms: list[tuple[Any, Any]]
    row_terms: Index  #: for each added row, its place in `terms`

    def column(self, index: int) -> str:
        if index < len(self.variables):
            return str(self.variables[index].name)
        return self._term(index - len(self.variables))

    def row(self, index: int) -> str:
        if index < len(self.constraints):
            return str(self.constraints[index].name)
        return self._term(self.row_terms[index - len(self.constraints)])

    def own_rows(self, rows: Sequence[int]) -> tuple[int, ...]:
        """Replace each added row by its constraint. Of the objective's, keep one for each term."""
        count = len(self.constraints)
        if max(rows, default=0) < count:
            return tuple(rows)
        place = {id(constraint): i for i, constraint in enumerate(self.constraints)}

        def own(row: int) -> int:
            term, owner = self.terms[self.row_terms[row - count]]
            return place[id(owner)] if id(owner) in place else place.setdefault(id(term), row)

        return tuple(dict.fromkeys(row if row < count else own(row) for row in rows))

    def _term(self, place: int) -> str:
        term, owner = self.terms[place]
        return f"the term {quote(term)} of {owner.name}"

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the names alone, so that results travel between processes without the model."""
        columns = [self.column(j) for j in range(len(self.variables) + len(self.terms))]
        rows = [self.row(i) for i in range(len(self.constraints))]
        rows += [columns[len(self.variables) + place] for place in self.row_terms]
        return ListedLabels, (columns, rows)
