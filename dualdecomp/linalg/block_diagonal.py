"""Symmetric matrices that are made of many small or banded diagonal blocks."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from dualdecomp.linalg.runs import Runs, add_runs, as_runs
from dualdecomp.linalg.sparse import grouped, positions
from dualdecomp.runtime.arrays import Index, Vector, canonical, everything, unsigned, where
from dualdecomp.runtime.compiled import vector_helper
from dualdecomp.runtime.serial_blas import serial_blas

DENSE_LIMIT = 600  #: the largest order of a block that is ever held as a dense matrix
_MOST_FILL = 10  # times the matrix's own entries


class BandedFactor(NamedTuple):
    """The matrix (I - below) diag(1 / pivots) (I - above)."""

    below: Runs
    above: Runs
    pivots: Vector


def within(square: csr_array, label: Index) -> csr_array:
    """Keep the entries whose row and column have the same label."""
    entries = square.tocoo()
    entries.data = entries.data * (label[entries.row] == label[entries.col])
    return canonical(entries)


def triangular_factors(symmetric: csr_array, order: str = "MMD_AT_PLUS_A") -> Any:
    """Return SuperLU's factors with diagonal pivots, or None unless the matrix is definite."""
    if not (diagonal := symmetric.diagonal()).min(initial=1) > 0:
        return None
    try:
        lu = splu(symmetric.tocsc(), order, diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:  # exactly singular
        return None
    pivots = lu.U.diagonal()[lu.perm_c]
    return lu if (lu.perm_r == lu.perm_c).all() and (pivots > 1e-13 * diagonal).all() else None


@serial_blas()
def inverse(symmetric: csr_array) -> csr_array | None:
    """Invert a positive definite matrix of small blocks. Return None for any other."""
    count, label = connected_components(symmetric, directed=False)
    (order, start), parts = grouped(label, count), []
    sizes = np.diff(start)
    if sizes.max(initial=0) > DENSE_LIMIT or triangular_factors(symmetric) is None:
        return None
    for size in np.unique(sizes):
        members = order[start[:-1][sizes == size, None] + np.arange(size)]
        i, j = members.repeat(size, axis=1).ravel(), np.tile(members, size).ravel()
        parts.append((np.linalg.inv(symmetric[i, j].reshape(-1, size, size)).ravel(), i, j))
    values, i, j = map(np.concatenate, zip(*parts, strict=True))
    return canonical(sp.coo_array((values, (i, j)), symmetric.shape))


def in_turns(group: Index) -> tuple[Index, Index]:
    """Order items so that groups of one size take turns, and those of group -1 come last.

    Also return each item's turn, in that order.
    """
    order, start = grouped(group + np.int32(1), int(group.max(initial=-1)) + 2)
    turn, size = positions(order, group.size) - start[group + 1], np.diff(start)[group + 1]
    order = np.lexsort((group, turn, size, group < 0)).astype(np.int32)
    return order, turn[order]


def factorise(symmetric: csr_array, group: Index) -> tuple[Index, BandedFactor] | None:
    """Order the rows and factorise the groups' blocks, unless they are singular or fill in."""
    members = where(group >= 0)
    blocks = within(symmetric[members][:, members], group[members])
    if not members.size or not (diagonal := blocks.diagonal()).max() > 0:
        return None
    blocks = canonical(blocks + sp.diags_array(1.0 * (diagonal == 0)))
    orders = everything(members.size), reverse_cuthill_mckee(blocks, symmetric_mode=True)
    fills = [_envelope(blocks, order, group[members]) for order in orders]
    if min(fills) > _MOST_FILL * blocks.nnz:
        return None
    order = orders[int(1.5 * fills[1] < fills[0])]
    turns, turn = in_turns(group[members[order]])
    order = order[turns]
    if (lu := triangular_factors(blocks[order][:, order], "NATURAL")) is None:
        return None
    below = canonical(-sp.tril(lu.L.tocsr()[lu.perm_c][:, lu.perm_c], -1))
    runs = as_runs(unsigned(below), turn), as_runs(unsigned(canonical(below.T)), -turn)
    factor = BandedFactor(*runs, 1 / lu.U.diagonal()[lu.perm_c])
    return np.concatenate([members[order], where(group < 0)]), factor


def _envelope(blocks: csr_array, order: Index, group: Index) -> int:
    """Bound the entries of the factor in this order, once the groups are sorted apart."""
    place = positions(order[np.argsort(group[order], kind="stable")], order.size)
    return int((place - np.minimum.reduceat(place[blocks.indices], blocks.indptr[:-1])).sum())


@vector_helper
def solve(factor: BandedFactor, b: Vector, out: Vector) -> None:
    """Solve for the leading entries. In the runs' order, adding a product is a substitution."""
    for i in range(factor.pivots.size):
        out[i] = b[i]
    add_runs(factor.below, factor.below.rows, factor.below.columns, out, out)
    for i in range(factor.pivots.size):
        out[i] *= factor.pivots[i]
    add_runs(factor.above, factor.above.rows, factor.above.columns, out, out)
