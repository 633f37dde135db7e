"""Order each block's rows so that rows which share a column are near each other."""

from typing import NamedTuple

import numpy as np

from dualdecomp.arrays import Csr, Index, unsigned, where
from dualdecomp.compiled import kernel
from dualdecomp.form import Form
from dualdecomp.sparse import column_lengths, grouped, pick, submatrix
from dualdecomp.structure.split import Split

WIDEST = 12  # beyond this, a block's own Newton steps cost more than they save
TALLEST = 1000  # rows; the active set of a longer band settles too slowly
_NARROW = 2  # no reordering is sought for a band this narrow


class Bands(NamedTuple):
    rows: Index  #: the local rows, block by block
    height: Index  #: how many rows each block has
    width: Index  #: for each block, the farthest that two rows with a common column are apart


def find_bands(form: Form, split: Split) -> Bands:
    local = where(split.row_block >= 0)
    written = _measure(form, split, local)
    if not (may_gain := (written.width > _NARROW) & (written.height <= TALLEST)).any():
        return written
    places = where(may_gain[pick(split.row_block, local)])
    rows = submatrix(form.G, chosen := pick(local, places))
    if np.square(column_lengths(rows), dtype=np.float64).sum() > (WIDEST + 1) * rows.nnz:
        return written  # long columns rule a narrow band out
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    rows.data[:] = 1.0
    local[places] = pick(chosen, reverse_cuthill_mckee(rows @ rows.T, symmetric_mode=True))
    reordered = _measure(form, split, local)
    return min(written, reordered, key=lambda bands: int(bands.width.sum()))


def _measure(form: Form, split: Split, local: Index) -> Bands:
    order, start = grouped(pick(split.row_block, local), split.blocks)
    bands = Bands(pick(local, order), np.diff(start), np.zeros(split.blocks, np.int32))
    if bands.height.max(initial=0) > 1:
        first_seen = np.full(form.columns, bands.rows.size, np.int32)
        _widths(unsigned(form.G), bands.rows, split.row_block, first_seen, bands.width)
    return bands


@kernel
def _widths(G: Csr, rows: Index, row_block: Index, first_seen: Index, width: Index) -> None:
    for k in range(rows.size):
        earliest = k
        for p in range(G.indptr[rows[k]], G.indptr[rows[k] + 1]):
            first_seen[G.indices[p]] = min(first_seen[G.indices[p]], k)
            earliest = min(earliest, first_seen[G.indices[p]])
        width[row_block[rows[k]]] = max(width[row_block[rows[k]]], k - earliest)
