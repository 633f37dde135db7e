"""Order each block's rows so that rows which share a column are near each other.

A few long rows, such as an energy total over ramp limits, go last and form the band's *border*.
"""

from typing import NamedTuple

import numpy as np

from dualdecomp.form import Form
from dualdecomp.linalg.sparse import column_lengths, grouped, pick, row_lengths, submatrix
from dualdecomp.runtime.arrays import Csr, Index, unsigned, where
from dualdecomp.runtime.compiled import kernel
from dualdecomp.runtime.threads import run_ranges
from dualdecomp.structure.decomposition import Decomposition

_NARROW = 2  # no reordering is sought for a band this narrow


class Bands(NamedTuple):
    rows: Index  #: the local rows, block by block
    height: Index  #: how many rows each block has
    width: Index  #: for each block, the farthest that two rows with a common column are apart
    border: Index  #: how many of its last rows the width leaves out


def find_bands(form: Form, split: Decomposition, widest: int) -> Bands:
    """Keep the order as written, unless another narrows a band towards `widest`, or that is 0."""
    local = where(split.row_block >= 0)
    written = _measure(form, split, local)
    may_gain = (written.width > _NARROW) & (written.height <= 80 * widest)
    if not may_gain.any():
        return written
    is_open = may_gain[pick(split.row_block, local)]
    is_long = is_open & (pick(row_lengths(form.G), local) > widest)
    settled, short, long = local[~is_open], local[is_open & ~is_long], local[is_long]
    found = [written]
    if long.size:
        found.append(_measure(form, split, np.concatenate([settled, short, long]), long))
    is_wide = found[-1].width[may_gain].max() > _NARROW
    if is_wide and (closer := _closer_together(form, short, widest)) is not None:
        found.append(_measure(form, split, np.concatenate([settled, closer, long]), long))
    return min(found, key=lambda bands: int(bands.width.sum() + bands.border.sum()))


def _closer_together(form: Form, chosen: Index, widest: int) -> Index | None:
    rows = submatrix(form.G, chosen)
    if np.square(column_lengths(rows), dtype=np.float64).sum() > (widest + 1) * rows.nnz:
        return None  # long columns rule a narrow band out
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    rows.data[:] = 1.0
    return pick(chosen, reverse_cuthill_mckee(rows @ rows.T, symmetric_mode=True))


def _measure(form: Form, split: Decomposition, local: Index, last: Index | None = None) -> Bands:
    order, start = grouped(pick(split.row_block, local), split.blocks)
    bands = Bands(pick(local, order), np.diff(start), *np.zeros((2, split.blocks), np.int32))
    if last is not None:
        bands.border[:] = np.bincount(pick(split.row_block, last), minlength=split.blocks)
    if bands.height.max(initial=0) > 1:
        first_seen = np.full(form.columns, bands.rows.size, np.int32)
        run_ranges(
            _widths, split.blocks, unsigned(form.G), bands, start, first_seen, size=4 * local.size
        )
    return bands


@kernel
def _widths(first: int, stop: int, G: Csr, bands: Bands, start: Index, first_seen: Index) -> None:
    for block in range(first, stop):
        for k in range(start[block], start[block + 1] - bands.border[block]):
            earliest = k
            for p in range(G.indptr[bands.rows[k]], G.indptr[bands.rows[k] + 1]):
                first_seen[G.indices[p]] = min(first_seen[G.indices[p]], k)
                earliest = min(earliest, first_seen[G.indices[p]])
            bands.width[block] = max(bands.width[block], k - earliest)
