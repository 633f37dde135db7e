"""Take the ties between the copies of shared variables out of all that a user sees."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dualdecomp.form import Form
from dualdecomp.form.ties import copies, equalise, ties_of
from dualdecomp.result import Iterate, Result, Structure
from dualdecomp.runtime.arrays import Index


def untied_structure(structure: Structure, form: Form) -> Structure:
    """The shared variables are linking ones, whichever block holds this rank's copy."""
    if not form.tied:
        return structure
    ties, column_block = ties_of(form).size, structure.column_block.copy()
    column_block[copies(form)] = -1

    def own(rows: Index) -> Index:
        return rows[rows >= ties] - np.int32(ties)

    return replace(
        structure,
        column_block=column_block,
        row_block=structure.row_block[ties:],
        coupling_rows=own(structure.coupling_rows),
        dualised_rows=own(structure.dualised_rows),
        linking_variables=np.union1d(structure.linking_variables, copies(form)),
    )


def untied_result(result: Result, form: Form) -> Result:
    """The copies have the same bounds, so the multiplier of one is the sum of theirs."""
    if not form.tied:
        return result
    ties, columns, z = ties_of(form).size, copies(form), result.bound_multipliers.copy()
    z[columns] = form.ranks.sum(z[columns])
    if result.ray is not None:
        equalise(form, result.ray)
    conflict = tuple(row - ties for row in result.conflict if row >= ties)
    y = result.multipliers[ties:]
    return replace(result, multipliers=y, bound_multipliers=z, conflict=conflict)


def untied_callback(callback: Callable[[Iterate], object], form: Form) -> Callable[[Iterate], None]:
    """Every rank must have one, since the copies are made equal first."""

    def untied(iterate: Iterate) -> None:
        equalise(form, x := iterate.x.copy())
        callback(Iterate(iterate.iteration, x, iterate.multipliers[ties_of(form).size :]))

    return untied
