"""Prove that multipliers near the given ones level many columns at once.

To level a column is to make its gradient exactly zero, so that it needs no bounds. Let C hold the
scaled rows of such columns and g their gradients. If CᵀC - diag(m) is semidefinite with m > 0, then
d = C (CᵀC)⁻¹ g has Cᵀd = g and ‖d‖² ≤ Σ g² / m. That is all that has to be known about d.
"""

import numpy as np
from scipy.sparse import csr_array

from dualdecomp.certificate.convexity import least_curvature
from dualdecomp.linalg.sparse import column_lengths, row_lengths, submatrix
from dualdecomp.runtime.arrays import EPSILON, Index, Mask, Vector, canonical, where
from dualdecomp.runtime.serial_blas import serial_blas

_SPARSE_PRODUCT, _DENSE_PRODUCT = 3.0, 0.1  # nanoseconds for each multiplication


def joint_change(
    G: csr_array, scale: Vector, chosen: Mask, doubt: Vector, most_work: float
) -> tuple[Vector, Index]:
    """Bound a change of the multipliers that levels columns whose gradient is within `doubt`.

    Return it with those of the `chosen` columns for which it is proved. A row takes part in
    proportion to its `scale`, which may be zero.
    """
    from scipy.sparse.csgraph import connected_components

    change, rows, columns = np.zeros(scale.size), where(scale > 0), where(chosen)
    C = submatrix(G, rows, columns)
    used, present = where(row_lengths(C) > 0), where(column_lengths(C) > 0)
    C, rows, columns = submatrix(C, used, present), rows[used], columns[present]
    scale = np.ldexp(1.0, np.frexp(scale[rows])[1])  # a power of two rounds nothing
    C.data *= scale.repeat(row_lengths(C))
    if not columns.size or (m := _least_curvature(C, most_work)) is None:
        return change, columns[:0]
    nodes = sum(C.shape)
    links = csr_array((C.data, C.indices, np.r_[np.zeros_like(columns), C.indptr]), (nodes, nodes))
    count, part = connected_components(links, directed=False)
    squares = np.where(m > 0, doubt[columns] ** 2 / m, np.inf)
    norm = 1.01 * np.sqrt(np.bincount(part[: columns.size], squares, count))[part]
    change[rows] = np.where(norm < np.inf, norm, 0.0)[columns.size :] * scale
    return change, columns[norm[: columns.size] < np.inf]


def _least_curvature(C: csr_array, most_work: float) -> Vector | None:
    """Return m with the exact CᵀC - diag(m) semidefinite, unless that is too much work."""
    (height, width), lengths = C.shape, row_lengths(C).astype(np.float64)
    sparse, dense = _SPARSE_PRODUCT * np.square(lengths).sum(), _DENSE_PRODUCT * height * width**2
    if min(sparse, dense) > most_work:
        return None
    if dense < sparse:
        with serial_blas():
            array = C.toarray()
            gram = np.triu(array.T @ array)
        product = canonical(gram + np.triu(gram, 1).T)
    else:
        product = canonical(C.T @ C)
    if (m := least_curvature(product, most_work)) is None:
        return None
    # An entry errs by at most its terms' count times ε √(MᵢᵢMⱼⱼ), and a row has so many neighbours.
    neighbours = np.minimum(np.bincount(C.indices, lengths.repeat(row_lengths(C)), width), width)
    m -= (column_lengths(C) + 1.0) * neighbours * EPSILON * product.diagonal()
    return m
