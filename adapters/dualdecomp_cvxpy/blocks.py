"""The `blocks` option, from the user's expressions to a label for each column."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from cvxpy import Expression, Variable

from dualdecomp.errors import OptionError
from dualdecomp.runtime.arrays import Index
from dualdecomp_cvxpy.host import REARRANGEMENTS
from dualdecomp_cvxpy.layout import Layout

_ADVICE = "Give a list of blocks, each a variable, a slice of one, or a list of those."


def column_blocks(blocks: object, layout: Layout) -> Index:
    """Number the blocks in the order given; a column in none of them gets -1."""
    if isinstance(blocks, Expression | str) or not isinstance(blocks, Iterable):
        raise OptionError(f"The option blocks is a {type(blocks).__name__}. {_ADVICE}")
    label, known = np.full(layout.columns, -1, np.int32), dict[int, Any]()
    for number, block in enumerate(blocks):
        for member in block if isinstance(block, list | tuple) else [block]:
            for part in (0, -1):  # real and imaginary
                columns = np.ravel(columns_in(member, part, layout, known)).astype(np.intp)
                columns = columns[columns >= 0]
                if (twice := columns[(label[columns] >= 0) & (label[columns] != number)]).size:
                    raise OptionError(
                        f"{layout.column(twice[0])} is in both blocks[{label[twice[0]]}] and "
                        f"blocks[{number}]. Put each entry in one block at most."
                    )
                label[columns] = number
    return label


def columns_in(member: object, part: int, layout: Layout, known: dict[int, Any]) -> Any:
    """Evaluate a slice with column numbers in place of the variables' values."""
    if isinstance(member, REARRANGEMENTS):
        return member.numeric([columns_in(inner, part, layout, known) for inner in member.args])
    if not isinstance(member, Variable):
        raise OptionError(f"The option blocks holds a {type(member).__name__}. {_ADVICE}")
    if member.id not in known:
        known[member.id] = layout.columns_of(member)
    if (parts := known[member.id]) is None:
        raise OptionError(f"The option blocks holds {member.name()}, which is not in the problem.")
    return parts[part] if parts else np.full(member.shape, -1)
