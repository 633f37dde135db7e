"""Moving between a network's sparse matrices and their small dense blocks."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import matrix_balance
from scipy.sparse import csr_array

from dualdecomp.linalg.block_diagonal import triangular_factors
from dualdecomp.linalg.ldl.graph import Graph
from dualdecomp.mpc.entries import Entries
from dualdecomp.runtime.arrays import EPSILON, Index, Vector, canonical

STABLE = 1 - 1e-9  #: a mode this near the unit circle does not count as decaying


def assemble(blocks: Iterable[tuple[Any, Any, Vector]], shape: tuple[int, int]) -> csr_array:
    """Add up dense blocks, each given after its rows and its columns."""
    return Entries.of_blocks(blocks).matrix(*shape)


def grouped(label: Index) -> list[Index]:
    """List the positions that share each label."""
    order = np.argsort(label, kind="stable").astype(np.int32)
    return np.split(order, np.flatnonzero(np.diff(label[order])) + 1)


def component_labels(links: Entries, size: int) -> Index:
    """Number the groups of positions that a square matrix links."""
    ends, others = np.append(links.rows, links.columns), np.append(links.columns, links.rows)
    order = ends.argsort(kind="stable")
    indptr = ends[order].searchsorted(np.arange(size + 1)).astype(np.uint32)
    return Graph(indptr, others[order].astype(np.uint32)).components(np.ones(size, np.bool_))


def diagonal_blocks(square: Entries, groups: Sequence[Index]) -> list[Vector]:
    """Cut out the dense diagonal block of each group. The groups cover all positions."""
    sizes = np.array([group.size for group in groups])
    order, ends = np.concatenate(groups), np.cumsum(sizes**2)
    label, place = np.empty((2, order.size), np.int64)
    label[order] = np.repeat(np.arange(sizes.size), sizes)
    place[order] = np.arange(order.size) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    rows, columns, values = square.where(label[square.rows] == label[square.columns])
    at = (ends - sizes**2)[label[rows]] + place[rows] * sizes[label[rows]] + place[columns]
    flat = np.bincount(at, values[0], ends[-1]).astype(np.float64)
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


def hidden_mode(A: Vector, C: Vector) -> tuple[float, Vector] | None:
    """Find a mode that does not decay and that C does not see, by the test of Hautus.

    Return its size and its direction. For one that no input reaches, pass Aᵀ and Bᵀ.
    """
    A, (unit, _) = matrix_balance(A, permute=False, separate=True)
    C = C * unit
    # Balancing leaves the units of a signal that nothing drives, so its column is scaled below.
    size = np.abs(np.vstack([A - np.diag(A.diagonal()), C])).max(axis=0, initial=0)
    C = C / np.maximum(np.abs(C).max(axis=1, initial=0), 1e-300)[:, None]
    modes = np.linalg.eigvals(A)
    modes = modes[(np.abs(modes) >= STABLE - 1e-4) & (modes.imag >= 0)]
    # Rounding scatters a repeated mode, and integrators are the usual case of that.
    modes = np.append(modes[np.abs(modes) >= STABLE], [1.0] * any(np.abs(modes - 1) < 1e-3))
    for mode in modes[np.unique(modes.round(12), return_index=True)[1]]:
        pencil = np.vstack([A - mode * np.eye(len(A)), C])
        scale = np.where(size > 0, np.minimum(np.abs(pencil).max(axis=0) + 1e-300, 1), 1)
        _, singular, right = np.linalg.svd(pencil / scale, full_matrices=False)
        if singular[-1] <= 1e-10 * max(singular[0], 1):
            direction = right[-1].conj() / scale * unit
            return abs(mode), direction / np.abs(direction).max()
    return None


def semidefinite(P: Vector) -> Vector:
    """Take out the negative curvature that rounding leaves where a state costs nothing."""
    scale = np.sqrt(np.maximum(P.diagonal(), EPSILON * np.abs(P).max() or 1.0))
    values, vectors = np.linalg.eigh(P / np.outer(scale, scale))
    root = scale[:, None] * vectors * np.sqrt(np.maximum(values, 0))
    return P if values[0] >= 0 else root @ root.T
