"""Choose linking columns beside the linking rows: decisions that all scenarios or sites share."""

from collections.abc import Iterator

import numpy as np

from dualdecomp.form import Form
from dualdecomp.linalg.sparse import column_lengths, row_lengths, submatrix
from dualdecomp.runtime.arrays import Csr, Index, Mask, everything, unsigned, where
from dualdecomp.runtime.compiled import kernel
from dualdecomp.structure.decomposition import Decomposition
from dualdecomp.structure.split import LINKING, find_split

_MANY = -2
_MOST_TRIES = 3
_MANY_BLOCKS = 8  # for each linking column; no other split is then looked for
_GAIN = 2.0  # a split with more linking columns must be this much cheaper


def without_columns(form: Form, linking: Mask, given: Index | None = None) -> Decomposition:
    """Split what is left once some columns are set aside."""
    kept = where(~linking)
    G, H = submatrix(form.G, everything(form.rows), kept), submatrix(form.H, kept, kept)
    found = find_split(
        form.changed(G=G, H=H, q=form.q[kept]), None if given is None else given[kept], True
    )
    column_block = np.full(form.columns, LINKING, np.int32)
    column_block[kept] = found.column_block
    return found._replace(column_block=column_block)


def candidates(form: Form) -> Iterator[Mask]:
    """Yield the columns that are at least about twice as long as all others, widest gap first."""
    lengths = column_lengths(form.G) + row_lengths(form.H)
    counts = np.bincount(lengths)
    present = counts.nonzero()[0][::-1]
    longer = counts[present].cumsum()
    is_gap = (
        (present[:-1] >= 1.8 * present[1:])
        & (present[:-1] >= 4)
        & (10 * longer[:-1] < form.columns)
    )
    order = (present[1:] / present[:-1])[is_gap].argsort(kind="stable")
    for least in present[:-1][is_gap][order[:_MOST_TRIES]]:
        yield lengths >= least


def _costs(split: Decomposition) -> tuple[float, float]:
    """Stand for the work on the linking part, which is dense, and on the blocks, which are not."""
    sizes = np.bincount(split.row_block + 1, minlength=split.blocks + 1).astype(float)
    linking = sizes[0] + np.count_nonzero(split.column_block == LINKING)
    return float(linking**2), float((sizes[1:] * np.sqrt(sizes[1:])).sum()) / 2


def find_bordered(form: Form, known: Decomposition | None, given: Index | None) -> Decomposition:
    """Return the cheapest split for a factorisation. One by rows alone may be `known`.

    With `given` labels, a column is linking if it has none, and shares rows with several blocks.
    """
    if given is not None:
        owner = np.full(form.columns, -1, np.int32)
        _find_owners(unsigned(form.G), given, owner)
        return without_columns(form, owner == _MANY, given)
    best, least = None, np.inf
    for linking in candidates(form):
        if _GAIN * ((count := int(np.count_nonzero(linking))) ** 2 + 2 * form.rows) > least:
            continue
        split = without_columns(form, linking)
        dense, sparse = _costs(split)
        if dense < sparse and split.blocks > _MANY_BLOCKS * count and _is_even(split):
            return split
        if split.blocks > 1 and _GAIN * (dense + sparse) < least:
            best, least = split, dense + sparse
    if known is None or known.blocks < 2 or _costs(known)[0] > _costs(known)[1]:
        known = find_split(form, None, True)
    return best if best and _GAIN * least < sum(_costs(known)) else known


def _is_even(split: Decomposition) -> bool:
    return bool(_MANY_BLOCKS * np.bincount(split.row_block + 1).max() < split.row_block.size)


@kernel
def _find_owners(G: Csr, given: Index, owner: Index) -> None:
    """Label each open column by the rows in which all the labelled columns are of one block."""
    for i in range(G.indptr.size - 1):
        label = -1
        for p in range(G.indptr[i], G.indptr[i + 1]):
            if given[G.indices[p]] >= 0:
                label = (
                    given[G.indices[p]] if label in (-1, np.int64(given[G.indices[p]])) else _MANY
                )
        for p in range(G.indptr[i], G.indptr[i + 1] if label >= 0 else G.indptr[i]):
            j = G.indices[p]
            if given[j] < 0:
                owner[j] = label if owner[j] == -1 or owner[j] == label else _MANY
