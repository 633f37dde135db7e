"""Hand a split to the interior-point method, with what presolve has hidden of its likeness."""

import numpy as np

from dualdecomp.form import Cone, Form
from dualdecomp.presolve.copies import Copies
from dualdecomp.presolve.pipeline import Presolved
from dualdecomp.runtime.arrays import Csr, Index, unsigned, where
from dualdecomp.runtime.compiled import kernel
from dualdecomp.structure.decomposition import Decomposition
from dualdecomp.structure.patterns import Blocking, Roster
from dualdecomp.structure.split import LINKING, components

_UNKNOWN = -2
_PARTS = 8  # more than so many would make too large a block


def blocking(presolved: Presolved, split: Decomposition) -> Blocking:
    block = np.concatenate([split.column_block, split.row_block])
    _place_cone_rows(presolved.form, split, block[split.column_block.size :])
    linking_rows = where((block[split.column_block.size :] == LINKING) & (split.blocks > 1))
    return Blocking(block, lambda: _roster(presolved, block), linking_rows)


def by_scenario(presolved: Presolved, split: Decomposition) -> Decomposition:
    """Rejoin the few parts into which a scenario fell when its copies of a decision were merged."""
    for k, step in enumerate(presolved.reductions):
        if isinstance(step, Copies) and step.most < split.blocks <= _PARTS * step.most:
            scenario = components(presolved.forms[k], step.rows)
            origin, joined = presolved.tail(k).origins().columns, np.zeros(split.blocks, np.int32)
            own = where((split.column_block >= 0) & (origin >= 0))
            joined[split.column_block[own]] = scenario[origin[own]]
            _, first, number = np.unique(joined, return_index=True, return_inverse=True)
            if step.most - 1 <= first.size <= step.most:  # one copy may be the common one
                label = np.append(first.argsort().argsort()[number], LINKING).astype(np.int32)
                return Decomposition(first.size, label[split.column_block], label[split.row_block])
    return split


def _place_cone_rows(form: Form, split: Decomposition, row_block: Index) -> None:
    """A second-order cone links its rows only through two extra nodes, which go with its head."""
    start = form.linear_rows + form.cones.start
    is_linking = (form.cones.kind == Cone.SECOND_ORDER) & (row_block[start[:-1]] == LINKING)
    if is_linking.any():
        is_body = is_linking.repeat(np.diff(start))
        is_body[form.cones.start[:-1]] = False
        rows = form.linear_rows + where(is_body)
        _place(unsigned(form.G), split.column_block, rows, row_block)


def _roster(presolved: Presolved, block: Index) -> Roster | None:
    """List the user's columns, the new ones, the user's rows and the new ones."""
    if not presolved.reductions:
        return None
    form, n = presolved.forms[0], presolved.form.columns
    nodes = []
    for origin, count, first in zip(
        presolved.origins(), (form.columns, form.rows), (0, n), strict=True
    ):
        node = np.full(count + 1, -1, np.int32)
        node[origin] = np.arange(first, first + origin.size, dtype=np.int32)
        nodes.append(np.append(node[:-1], first + where(origin < 0)))
    columns, rows = (np.append(block, np.int32(_UNKNOWN)).take(node) for node in nodes)
    for _ in range(2):
        _spread(unsigned(form.G), columns, rows)
    return Roster(
        np.concatenate([columns, rows]).clip(LINKING), np.concatenate(nodes), columns.size
    )


@kernel
def _spread(G: Csr, columns: Index, rows: Index) -> None:
    """Give each row that is gone the block of a column in it, and each column that of a row."""
    for i in range(G.indptr.size - 1):
        for p in range(G.indptr[i], G.indptr[i + 1] if rows[i] == _UNKNOWN else G.indptr[i]):
            if columns[G.indices[p]] >= 0:
                rows[i] = columns[G.indices[p]]
        for p in range(G.indptr[i], G.indptr[i + 1] if rows[i] >= 0 else G.indptr[i]):
            if columns[G.indices[p]] == _UNKNOWN:
                columns[G.indices[p]] = rows[i]


@kernel
def _place(G: Csr, columns: Index, chosen: Index, rows: Index) -> None:
    """Give each chosen row the block that it stays inside, if there is one."""
    for i in chosen:
        for p in range(G.indptr[i], G.indptr[i + 1]):
            block = columns[G.indices[p]]
            if block >= 0 and rows[i] >= 0 and block != rows[i]:
                rows[i] = LINKING
                break
            rows[i] = max(rows[i], block)
