"""Measure the blocks, and gather those of one solver into a batch."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dualdecomp.form import Form
from dualdecomp.form.terms import Term
from dualdecomp.linalg.sparse import grouped, pick, positions, row_lengths
from dualdecomp.runtime.arrays import Index, Vector, everything, where
from dualdecomp.structure.bands import Bands
from dualdecomp.structure.decomposition import Batch, Shapes


def measure(form: Form, columns: Index, block: Index, count: int, bands: Bands | None) -> Shapes:
    """Give the shapes of `count` blocks, from the `block` of each of the `columns`."""
    none = np.zeros(count, np.int32)
    coupled, marks = none, np.zeros((2, count), np.bool_)
    if form.H.nnz and (length := pick(row_lengths(form.H), columns)).max(initial=0) > 1:
        coupled = np.bincount(block, length * (length > 1), count).astype(np.int32)
    if form.terms is not None:
        kind = form.terms.kind[columns]
        marks[0, block[(kind != Term.NONE) & (kind != Term.ABS)]] = True
        marks[1, block[kind == Term.ABS]] = True
    width = none + 1 if count == block.size else np.bincount(block, minlength=count)
    rows = (none, none, none) if bands is None else (bands.height, bands.width, bands.border)
    return Shapes(width.astype(np.int32), *rows, coupled, *marks)


def batches(
    solvers: Sequence[Any],
    choice: Index,
    cost: Vector,
    shapes: Shapes,
    block: Index,
    columns: Index,
    rows: Index,
) -> list[Batch]:
    """Gather the blocks by their `choice` of solver, and leave out those whose choice is -1.

    `block` has the block of each of the `columns`, and `rows` are in the order of the blocks.
    """
    found = []
    for k in where(np.bincount(choice + 1)[1:] > 0).tolist():
        chosen = where(choice == k)
        own, own_columns, own_block, own_rows = shapes, columns, block, rows
        if chosen.size < choice.size:
            place = pick(positions(chosen, choice.size), block)
            own_columns, own_block = columns[place >= 0], place[place >= 0]
            own, own_rows = shapes.select(chosen), rows[(choice == k).repeat(shapes.rows)]
        if own_block.size == chosen.size:  # each is one column, and they are numbered in order
            column_start = everything(chosen.size + 1)
        else:
            order, column_start = grouped(own_block, chosen.size)
            own_columns = pick(own_columns, order)
        row_start = np.zeros(chosen.size + 1, np.uint32)
        own.rows.cumsum(out=row_start[1:], dtype=np.uint32)
        starts, largest = (column_start.view(np.uint32), row_start), [f.max() for f in own]
        found.append(
            Batch(solvers[k], own_columns, own_rows, *starts, cost[chosen], Shapes(*largest))
        )
    return found
