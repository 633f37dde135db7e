"""Where the user's variables and constraints lie among the columns and rows of CVXPY's program."""

from bisect import bisect_right
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from cvxpy import Constraint, Variable
from cvxpy.constraints import Equality, Inequality, NonNeg, Zero
from numpy.typing import NDArray

from dualdecomp.runtime.lazy import lazy
from dualdecomp_cvxpy.expressions import nodes_within
from dualdecomp_cvxpy.host import NESTED_ATOMS, Compiled, Leaf, Source


class VariableEntry(NamedTuple):
    variable: Variable
    entry: tuple[int, ...]


class ConstraintEntry(NamedTuple):
    position: int  #: in `prob.constraints`
    constraint: Constraint
    entry: tuple[int, ...]  #: empty for a scalar, for a cone, and for a row that an atom added


class Layout:
    """The `Labels` of a compiled problem, and the way back to the user's own objects."""

    def __init__(self, compiled: Compiled, source: Source | None) -> None:
        """Without a `source`, the compiled program is taken as the user's own."""
        self.variables, self.constraints = compiled.variables, compiled.constraints
        self.first_column = compiled.first_column
        self.first_row = [0, *accumulate(c.size for c in self.constraints)]
        self.columns: int = compiled.x.size

        self.user_variables = source.variables if source else self.variables
        self.user_constraints = source.constraints if source else self.constraints
        new_variables, new_constraints = source.new_ids() if source else ({}, {})
        #: What stands for each user variable: one variable, or a real and an imaginary part.
        self._parts = {v.id: new_variables.get(v.id, [v.id]) for v in self.user_variables}
        self._user_variable = {part: v for v in self.user_variables for part in self._parts[v.id]}
        self._position = {
            new_constraints.get(c.id, c.id): k for k, c in enumerate(self.user_constraints)
        }
        nodes = nodes_within([source.objective, *source.constraints] if source else [])
        #: The names of the classes in the user's expressions.
        self.atoms = {kind.__name__ for kind in set(map(type, nodes))}
        self.is_complex = any(isinstance(node, Leaf) and node.is_complex() for node in nodes)
        self._written = {*self._user_variable, *self._position}
        self._written.update(node.id for node in nodes if isinstance(node, Variable | Constraint))
        self._written.update(*(new_variables[k] for k in self._written & new_variables.keys()))

    @lazy
    def nested_atoms(self) -> list[str]:
        """The atoms that hold a problem of their own, as users know them."""
        return sorted({NESTED_ATOMS[atom] for atom in self.atoms & NESTED_ATOMS.keys()})

    def is_auxiliary(self, part: Variable | Constraint) -> bool:
        """Tell whether CVXPY added a variable or a constraint of the program."""
        return part.id not in self._written

    def written_limit(self, lowered: Constraint) -> Constraint | None:
        """Return the user's equation or inequality that a constraint stands for, entry by entry."""
        if lowered.id not in self._position or self.is_complex:
            return None
        constraint = self.user_constraints[self._position[lowered.id]]
        is_linear = isinstance(constraint, Equality | Inequality | NonNeg | Zero)
        return constraint if is_linear and lowered.size == constraint.size else None

    def columns_of(self, variable: Variable) -> list[NDArray[np.int64]] | None:
        """Give the column of each entry, or -1, for each part of a variable of the user's."""
        if variable.id not in self._parts:
            return None
        placed = [part for part in self._parts[variable.id] if part in self.first_column]
        return [_unpacked(variable, self.first_column[part], self._size[part]) for part in placed]

    def variable_at(self, column: int) -> VariableEntry | None:
        """Find the user's variable in a column; an auxiliary column has none."""
        variable = self._user_variable.get(self._variable_in(column).id)
        if variable is not None:
            for columns in self.columns_of(variable) or ():
                if len(found := np.argwhere(columns == column)):
                    return VariableEntry(variable, tuple(found[0].tolist()))
        return None

    def constraint_at(self, row: int) -> ConstraintEntry | None:
        """Find the user's constraint that a row stems from; None means the objective."""
        k = bisect_right(self.first_row, row) - 1
        lowered = self.constraints[k]
        position = self._origin.get(lowered.id)
        if position is None:
            return None
        constraint = self.user_constraints[position]
        entry: tuple[Any, ...] = ()
        is_linear = isinstance(constraint, Equality | Inequality | NonNeg | Zero)
        if is_linear and lowered.id in self._position and lowered.size == constraint.size:
            entry = np.unravel_index(row - self.first_row[k], constraint.shape, order="F")
        return ConstraintEntry(position, constraint, tuple(map(int, entry)))

    def column(self, index: int) -> str:
        if found := self.variable_at(index):
            return found.variable.name() + _subscript(found.entry)
        return f"a term of {self._name(self._origin.get(self._variable_in(index).id))}"

    def row(self, index: int) -> str:
        found = self.constraint_at(index)
        name = self._name(found.position) + _subscript(found.entry) if found else self._name(None)
        lowered = self.constraints[bisect_right(self.first_row, index) - 1]
        return name if lowered.id in self._position else f"a term of {name}"

    def _name(self, position: int | None) -> str:
        if position is None:
            return "the objective"
        return self.user_constraints[position].label or f"constraints[{position}]"

    def _variable_in(self, column: int) -> Variable:
        k = bisect_right(self.variables, column, key=lambda v: self.first_column[v.id])
        return self.variables[k - 1]

    @lazy
    def _size(self) -> dict[int, int]:
        return {variable.id: variable.size for variable in self.variables}

    @lazy
    def _origin(self) -> dict[int, int]:
        """Trace the ids of constraints and auxiliary variables to positions in the user's list."""
        origin = dict(self._position)
        # The user's own come first, then the atoms from the outermost inwards.
        for c in sorted(self.constraints, key=lambda c: (c.id not in self._position, -c.id)):
            added = [v.id for v in c.variables() if self.is_auxiliary(v)]
            if c.id not in origin and added and max(added) in origin:
                origin[c.id] = origin[max(added)]
            if c.id in origin:
                origin |= {key: origin[c.id] for key in added if key not in origin}
        return origin


def _unpacked(variable: Variable, first: int, size: int) -> NDArray[np.int64]:
    """Spread consecutive columns over the entries that a variable's attributes leave free."""
    stored = np.arange(first, first + size)
    if size == variable.size and variable.sparse_idx is None:
        return stored.reshape(variable.shape, order="F")
    columns = np.full(variable.shape, -1)
    if variable.sparse_idx is not None:
        columns[variable.sparse_idx] = stored
    elif variable.attributes["diag"]:
        np.fill_diagonal(columns, stored)
    else:  # a triangle; the imaginary part of a Hermitian matrix has no diagonal
        order, batch = variable.shape[-1], variable.shape[:-2]
        i, j = np.triu_indices(order, k=int(2 * size < variable.size))
        columns[..., i, j] = columns[..., j, i] = stored.reshape((*batch, -1), order="F")
    return columns


def _subscript(entry: tuple[int, ...]) -> str:
    return str(list(entry)) if entry else ""
