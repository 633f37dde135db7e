"""Moving between a network's sparse matrices and their small dense blocks."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from dualdecomp.runtime.arrays import EPSILON, Index, Vector, canonical

DENSE_LIMIT = 600  #: the most signals that we ever put into one dense block


def assemble(blocks: Iterable[tuple[Any, Any, NDArray[Any]]], shape: tuple[int, int]) -> csr_array:
    """Add up dense blocks, each given after its rows and its columns."""
    rows, columns, values = [np.zeros(0, int)], [np.zeros(0, int)], [np.zeros(0)]
    for at_rows, at_columns, block in blocks:
        i, j = block.nonzero()
        rows.append(np.asarray(at_rows, int)[i])
        columns.append(np.asarray(at_columns, int)[j])
        values.append(block[i, j])
    at = np.concatenate(rows), np.concatenate(columns)
    return canonical(sp.coo_array((np.concatenate(values), at), shape=shape))


def grouped(label: Index) -> list[Index]:
    """List the positions that share each label."""
    order = np.argsort(label, kind="stable").astype(np.int32)
    return np.split(order, np.flatnonzero(np.diff(label[order])) + 1)


def components(square: csr_array) -> list[Index]:
    """List the groups of positions that a matrix links."""
    return grouped(connected_components(square, directed=False)[1])


def within(square: csr_array, label: Index) -> csr_array:
    """Keep the entries whose row and column have the same label."""
    entries = square.tocoo()
    entries.data = entries.data * (label[entries.row] == label[entries.col])
    return canonical(entries)


def diagonal_blocks(square: csr_array, groups: Sequence[Index]) -> list[Vector]:
    """Cut out the dense diagonal block of each group. The groups cover all positions."""
    sizes = np.array([group.size for group in groups])
    order, ends = np.concatenate(groups), np.cumsum(sizes**2)
    label, place = np.empty((2, order.size), np.int32)
    label[order] = np.repeat(np.arange(sizes.size), sizes)
    place[order] = np.arange(order.size) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    entries, flat = within(square, label).tocoo(), np.zeros(ends[-1])
    own = label[entries.row]
    flat[(ends - sizes**2)[own] + place[entries.row] * sizes[own] + place[entries.col]] = (
        entries.data
    )
    return [flat[end - k * k : end].reshape(k, k) for end, k in zip(ends, sizes, strict=True)]


def block_inverse(symmetric: csr_array) -> csr_array | None:
    """Invert a positive definite matrix of small blocks. Return None for any other."""
    if not is_definite(symmetric):
        return None
    alone = np.diff(symmetric.indptr) == 1
    inverse = sp.diags_array(alone / symmetric.diagonal())
    if alone.all():
        return canonical(inverse)
    rest = np.flatnonzero(~alone)
    linked = symmetric[rest][:, rest]
    groups = components(linked)
    if max(map(len, groups)) > DENSE_LIMIT:
        return None
    blocks = zip(groups, diagonal_blocks(linked, groups), strict=True)
    inverses = ((rest[group], rest[group], np.linalg.inv(block)) for group, block in blocks)
    return canonical(inverse + assemble(inverses, symmetric.shape))


def approximate_inverse(symmetric: csr_array) -> csr_array | None:
    """Take Newton's steps X ← 2X - XSX towards the inverse, for as long as X stays sparse."""
    if not is_definite(symmetric):
        return None
    scale = sp.diags_array(symmetric.diagonal() ** -0.5)
    S = scale @ symmetric @ scale
    X = canonical(sp.diags_array(1 / abs(S).sum(axis=1)))
    for _ in range(10):
        better = canonical(2 * X - X @ S @ X)
        better.data[np.abs(better.data) < 1e-3] = 0
        if (better := canonical(better)).nnz > 20 * S.nnz:
            break
        X = better
    return canonical(scale @ X @ scale)


def triangular_factors(symmetric: csr_array, order: str) -> Any:
    """Return SuperLU's factors with diagonal pivots, or None unless the matrix is definite."""
    if not (diagonal := symmetric.diagonal()).min(initial=1) > 0:
        return None
    try:
        lu = splu(symmetric.tocsc(), order, diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:  # exactly singular
        return None
    pivots = lu.U.diagonal()[lu.perm_c]
    return lu if (lu.perm_r == lu.perm_c).all() and (pivots > 1e-13 * diagonal).all() else None


def is_definite(symmetric: csr_array) -> bool:
    """Tell whether a matrix is positive definite by more than rounding."""
    return triangular_factors(symmetric, "MMD_AT_PLUS_A") is not None


def semidefinite(P: Vector) -> Vector:
    """Take out the negative curvature that rounding leaves where a state costs nothing."""
    scale = np.sqrt(np.maximum(P.diagonal(), EPSILON * np.abs(P).max() or 1.0))
    values, vectors = np.linalg.eigh(P / np.outer(scale, scale))
    root = scale[:, None] * vectors * np.sqrt(np.maximum(values, 0))
    return P if values[0] >= 0 else root @ root.T
