"""Turn a linopy model into the core's form, in the user's own units."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array

from dualdecomp.errors import ModelError, OptionError
from dualdecomp.form import Form
from dualdecomp.result import listed
from dualdecomp.runtime.arrays import Index, Vector, canonical


@dataclass(frozen=True, eq=False)
class Axis:
    """The columns or the rows. linopy labels all entries, and only the unmasked ones are here."""

    members: Any  #: the model's `variables` or `constraints`
    labels: Index

    def name(self, index: int) -> str:
        name, place = self.members.get_label_position(int(self.labels[index]))
        return f"{name}[{', '.join(map(str, place.values()))}]" if place else str(name)

    def families(self) -> list[str]:
        """Name the whole variable or constraint of each entry."""
        ranges = sorted((member.range[::-1], str(name)) for name, member in self.members.items())
        places = np.searchsorted([stop for (stop, _), _ in ranges], self.labels, side="right")
        return [ranges[k][1] for k in places.tolist()]

    def by_label(self, values: Vector) -> Vector:
        size = max((member.range[1] for _, member in self.members.items()), default=0)
        spread = np.full(size, np.nan)
        spread[self.labels] = values
        return spread

    def scaling(self) -> Vector:
        """Return the factors that the user has set for the benefit of other solvers."""
        factors = self.by_label(np.ones(self.labels.size))
        for _, member in self.members.items():
            factors[slice(*member.range)] = member.scaling.values.ravel()
        return factors[self.labels]


class Translation(NamedTuple):
    """A form, its `Labels`, and the way back."""

    form: Form
    columns: Axis
    rows: Axis
    sense: int  #: the form minimises the user's objective times this
    #: linopy's matrices hold the variables and the rows times these.
    column_scale: Vector
    row_scale: Vector

    def column(self, index: int) -> str:
        return self.columns.name(index)

    def row(self, index: int) -> str:
        return self.rows.name(index)


def translate(model: Any) -> Translation:
    _check_continuous(model)
    given, sense = model.matrices, -1 if model.objective.sense == "max" else 1
    columns, rows = Axis(model.variables, given.vlabels), Axis(model.constraints, given.clabels)
    if not (size := columns.labels.size):
        raise ModelError("The model has no variables.")
    column_scale, row_scale = given.var_scaling, rows.scaling()
    weight, limit = sense / model.objective.scaling, given.b / row_scale
    H = (size, size) if given.Q is None else _scaled(given.Q, weight * column_scale, column_scale)
    G = (0, size) if given.A is None else _scaled(given.A, 1 / row_scale, column_scale)
    form = Form(
        H=canonical(H),
        q=weight * given.c * column_scale,
        G=canonical(G),
        row_lower=np.where(given.sense == "<", -np.inf, limit),
        row_upper=np.where(given.sense == ">", np.inf, limit),
        lower=given.lb / column_scale,
        upper=given.ub / column_scale,
    )
    return Translation(form, columns, rows, sense, column_scale, row_scale)


def _scaled(matrix: Any, left: Vector, right: Vector) -> csr_array:
    if (left == 1).all() and (right == 1).all():
        return csr_array(matrix)
    return diags_array(left) @ csr_array(matrix) @ diags_array(right)


def _check_continuous(model: Any) -> None:
    variables = model.variables
    for kind, members in {
        "binary variables": variables.binaries,
        "integer variables": variables.integers,
        "semicontinuous variables": variables.semi_continuous,
        "special ordered sets": variables.sos,
        "indicator constraints": model.constraints.indicator,
    }.items():
        if used := [name for name, member in members.items() if (member.labels != -1).any()]:
            raise ModelError(
                f"dualdecomp solves continuous models, and this one has {kind}: {listed(used)}. "
                "Relax them, in PyPSA with linearized_unit_commitment=True, or use a MIP solver."
            )


def column_blocks(blocks: Any, columns: Axis) -> Index:
    """Read the option `blocks`: each is a variable, a selection from one, or a list of those."""
    advice = "Give a list of blocks, each a variable, a selection from one, or a list of those."
    if hasattr(blocks, "labels") or not isinstance(blocks, Iterable):
        raise OptionError(f"The option blocks is a {type(blocks).__name__}. {advice}")
    column = columns.by_label(np.arange(columns.labels.size, dtype=float))
    block_of = np.full(columns.labels.size, -1, np.int32)
    for number, block in enumerate(blocks):
        for part in block if isinstance(block, list | tuple) else [block]:
            if getattr(part, "model", None) is not columns.members.model or not hasattr(
                part, "lower"
            ):
                raise OptionError(f"blocks[{number}] holds no variable of this model. {advice}")
            labels = np.ravel(part.labels)
            members = column[labels[labels >= 0]].astype(np.intp)
            if (twice := members[~np.isin(block_of[members], (-1, number))]).size:
                raise OptionError(
                    f"{columns.name(twice[0])} is in both blocks[{block_of[twice[0]]}] and "
                    f"blocks[{number}]. Put each entry in one block at most."
                )
            block_of[members] = number
    return block_of
