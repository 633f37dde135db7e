"""Upper bounds on largest eigenvalues, from which the paper's step lengths follow.

Each is sharp where a dense matrix of bounded order is enough, and safe at any size.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array, diags_array

from dualdecomp.runtime.arrays import EPSILON, Index, Vector
from dualdecomp.runtime.serial_blas import serial_blas

DENSE_ORDER = 1200
_POWER_STEPS = 20


def dual_lipschitz(H: csr_array, G: csr_array, convexity: Vector) -> float:
    """Bound λmax(G H⁻¹ Gᵀ), the Lipschitz constant of ∇d, given H ⪰ diag(curvature) ≻ 0."""
    rows, columns = G.shape
    if not G.nnz:
        return 1.0  # the gradient is constant, so every positive number is a bound
    scaled = G @ diags_array(convexity**-0.5)
    size = abs(scaled)
    bound = float(_perron_ratios(lambda v: size @ (size.T @ v), rows).max())
    diagonal = H.nnz == columns
    if columns <= DENSE_ORDER and not (diagonal and rows < columns):
        unit = diags_array(H.diagonal() ** -0.5)
        return min(bound, _pencil_bound(G @ unit, (unit @ H @ unit).toarray()))
    if rows <= DENSE_ORDER:
        return min(bound, _pencil_bound(scaled.T.tocsr(), np.eye(rows)))
    return bound


def block_smoothness(H: csr_array, column_block: Index) -> Vector:
    """Bound λmax(Hᵢᵢ) for each block i."""
    entries = H.tocoo()
    inside = column_block[entries.row] == column_block[entries.col]
    row, column, value = entries.row[inside], entries.col[inside], entries.data[inside]
    magnitudes = csr_array((abs(value), (row, column)), shape=H.shape)
    sizes = np.bincount(column_block)
    bound = np.zeros(sizes.size)
    np.maximum.at(bound, column_block, _perron_ratios(magnitudes.dot, H.shape[0], column_block))

    order = np.argsort(column_block, kind="stable")
    place = np.empty_like(order)  # of each column within its block
    place[order] = np.arange(order.size) - (sizes.cumsum() - sizes)[column_block[order]]
    entry_block = column_block[row]
    entry_size = sizes[entry_block]
    for size in np.unique(sizes[(sizes > 1) & (sizes <= DENSE_ORDER)]):
        blocks, taken = np.flatnonzero(sizes == size), np.flatnonzero(entry_size == size)
        if blocks.size * size**2 > max(DENSE_ORDER**2, 4 * taken.size):
            continue
        stack = np.zeros((blocks.size, size, size))
        layer = np.searchsorted(blocks, entry_block[taken])
        stack[layer, place[row[taken]], place[column[taken]]] = value[taken]
        with serial_blas():
            bound[blocks] = np.linalg.eigvalsh(stack)[:, -1] * (1 + 8 * size**2 * EPSILON)
    return bound


def _perron_ratios(
    times: Callable[[Vector], Vector], order: int, group: Index | None = None
) -> Vector:
    """Return (Av)ᵢ / vᵢ for A ≥ 0. For any v > 0 the largest bounds the spectrum (Collatz).

    Power steps only improve v. Each `group` of a block-diagonal A is normalised by itself.
    """
    group = np.zeros(order, np.int32) if group is None else group
    v = np.ones(order)
    for _ in range(_POWER_STEPS):
        image = times(v)
        v = np.maximum(image / np.bincount(group, image + 1e-300)[group], 1e-100)
    return times(v) / v * (1 + 1e-9)


def _pencil_bound(A: csr_array, B: Vector) -> float:
    """Return L with AᵀA ⪯ L B, or inf, for a dense B with a unit diagonal.

    The eigenvalue is only an estimate. A Cholesky factorisation that survives a shift by its own
    worst rounding error is the proof.
    """
    order = B.shape[0]
    with serial_blas():
        if 8 * A.nnz > A.shape[0] * order:
            dense = A.toarray()
            gram = dense.T @ dense
        else:
            gram = (A.T @ A).toarray()
        try:
            estimate = float(scipy.linalg.eigvalsh(gram, B, subset_by_index=[order - 1] * 2)[0])
        except np.linalg.LinAlgError:
            return np.inf
        for slack in (1e-8, 1e-5, 1e-2, 1.0):
            L = estimate * (1 + slack)
            rounding = 2 * (sum(A.shape) + 8) * EPSILON * (L * order + np.trace(gram))
            if scipy.linalg.lapack.dpotrf(L * B - gram - rounding * np.eye(order))[1] == 0:
                return L
    return np.inf
