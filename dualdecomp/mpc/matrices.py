"""Moving between a network's sparse matrices and their small dense blocks."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from dualdecomp.linalg.block_diagonal import triangular_factors, within
from dualdecomp.runtime.arrays import EPSILON, Index, Vector, canonical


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


def is_definite(symmetric: csr_array) -> bool:
    """Tell whether a matrix is positive definite by more than rounding."""
    return triangular_factors(symmetric) is not None


def semidefinite(P: Vector) -> Vector:
    """Take out the negative curvature that rounding leaves where a state costs nothing."""
    scale = np.sqrt(np.maximum(P.diagonal(), EPSILON * np.abs(P).max() or 1.0))
    values, vectors = np.linalg.eigh(P / np.outer(scale, scale))
    root = scale[:, None] * vectors * np.sqrt(np.maximum(values, 0))
    return P if values[0] >= 0 else root @ root.T
