"""Parallel coordinate descent, Algorithm PCD of Necoara and Nedelcu, for ½ uᵀHu + cᵀu on a box.

    for all blocks i at once:   vᵢ = [uᵢ - ∇ᵢ / Lᵢ]_box,   uᵢ ← uᵢ + (vᵢ - uᵢ) / M

Groups of blocks that H does not link are separate problems, so M counts the blocks of a group.
"""

import math

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from dualdecomp.linalg.spectrum import block_smoothness
from dualdecomp.runtime.arrays import EPSILON, Index, Unsigned, Vector, unsigned
from dualdecomp.runtime.compiled import vector_kernel
from dualdecomp.runtime.pool import run_chunks

_CHUNK_NONZEROS = 500_000
_LOWER, _UPPER, _STEP, _SHARE, _CURVATURE = range(5)


def rate(M: float, sigma_1: float) -> float:
    """Return the factor by which each iteration shrinks the bound on the error.

    σ₁ is the strong convexity in the norm ‖u‖₁² = Σ Lᵢ ‖uᵢ‖².
    """
    return 1 - 2 * sigma_1 / (M * (1 + sigma_1))


def iterations_needed(M: float, sigma_1: float, gap: float, eps_in: float) -> int:
    """Count the iterations that take an error of at most `gap` down to eps_in / 3.

    The paper starts from Lmax times the box's squared diameter, which overlooks the linear term.
    """
    if not gap > eps_in / 3:
        return 0
    shrink = math.log(3 * (1 + 1 / sigma_1)) + math.log(gap) - math.log(eps_in)
    return math.ceil(M * (1 + sigma_1) / (2 * sigma_1) * shrink)


def iterations_worth_making(M: float, sigma_1: float, gap: float, eps_in: float) -> int:
    """Count like `iterations_needed`, but aim no lower than rounding lets the error fall."""
    return iterations_needed(M, sigma_1, gap, max(eps_in, EPSILON**2 * gap, 1e-300))


def number_blocks(links: csr_array, given: Index | None = None) -> Index:
    """Number the labels from 0. Columns without one form the blocks that `links` joins."""
    found = connected_components(links, directed=False)[1]
    labels = found if given is None else np.where(given >= 0, given, -1 - found)
    return np.unique(labels, return_inverse=True)[1].astype(np.int32)


def linked_blocks(links: csr_array, column_block: Index) -> Vector:
    """Return M for each column: how many blocks a chain of `links` joins to its own."""
    blocks, entries = int(column_block.max(initial=-1)) + 1, links.tocoo()
    ends = column_block[entries.row], column_block[entries.col]
    graph = csr_array((np.ones(entries.nnz), ends), shape=(blocks, blocks))
    group = connected_components(graph, directed=False)[1]
    return np.asarray(np.bincount(group)[group[column_block]], dtype=np.float64)


class Pcd:
    """The constants of PCD for one Hessian, with H ⪰ diag(curvature) ≻ 0."""

    def __init__(self, H: csr_array, curvature: Vector, column_block: Index, threads: int = 1):
        L = block_smoothness(H, column_block)[column_block]
        M = linked_blocks(H, column_block)
        self.M = float(M.max(initial=1))
        self.sigma_1 = float((curvature / L).min(initial=1))
        self._constants = 1 / L, 1 / M, curvature
        self._H, self._threads = unsigned(H), threads
        cuts = np.searchsorted(H.indptr, np.arange(_CHUNK_NONZEROS, H.nnz, _CHUNK_NONZEROS))
        self._edges = np.r_[0, cuts, H.shape[0]].astype(np.uint32)

    def table(self, lower: Vector, upper: Vector) -> Vector:
        """Lay out a box beside the constants, one row for each column, for `descend`."""
        return np.column_stack([lower, upper, *self._constants])

    def descend(
        self, table: Vector, c: Vector, u: Vector, tolerance: float, limit: int
    ) -> tuple[int, float]:
        """Iterate on `u` in place until its gap is at most `tolerance`, at most `limit` times.

        Return the iterations made and the gap. The gap is the most that the quadratic minorant
        with `curvature` can fall within the box, so it is never below the true error.
        """
        chunks = self._edges.size - 1
        ahead, gaps = np.empty(u.size), np.empty(chunks)
        if chunks == 1:
            return _descend(self._edges, *self._H, table, c, u, ahead, gaps, tolerance, limit)
        done = 0
        while True:
            arguments = self._edges, *self._H, table, c, u, ahead, gaps
            run_chunks(_sweep, chunks, self._threads, *arguments)
            if done == limit or not gaps.sum() > tolerance:
                return done, float(gaps.sum())
            u[:] = ahead
            done += 1


@vector_kernel
def _sweep(
    first: int,
    stop: int,
    edges: Unsigned,
    indptr: Unsigned,
    indices: Unsigned,
    data: Vector,
    table: Vector,
    c: Vector,
    u: Vector,
    ahead: Vector,
    gaps: Vector,
) -> None:
    """Write the next iterate to `ahead`, and each chunk's share of the gap of `u` to `gaps`."""
    for chunk in range(first, stop):
        gap = 0.0
        for j in range(edges[chunk], edges[chunk + 1]):
            slope = c[j]
            for p in range(indptr[j], indptr[j + 1]):
                slope += data[p] * u[indices[p]]
            lower, upper, m = table[j, _LOWER], table[j, _UPPER], table[j, _CURVATURE]
            s = min(max(-slope / m, lower - u[j]), upper - u[j])
            gap -= s * (slope + m * s / 2)
            v = min(max(u[j] - slope * table[j, _STEP], lower), upper)
            move = (v - u[j]) * table[j, _SHARE]
            # A move that rounding would swallow is made whole, or u would never reach a bound.
            swallowed = abs(move) <= EPSILON * abs(v) + 1e-290
            ahead[j] = v if swallowed else min(max(u[j] + move, lower), upper)
        gaps[chunk] = gap


@vector_kernel
def _descend(
    edges: Unsigned,
    indptr: Unsigned,
    indices: Unsigned,
    data: Vector,
    table: Vector,
    c: Vector,
    u: Vector,
    ahead: Vector,
    gaps: Vector,
    tolerance: float,
    limit: int,
) -> tuple[int, float]:
    done = 0
    while True:
        _sweep(0, gaps.size, edges, indptr, indices, data, table, c, u, ahead, gaps)
        if done == limit or not gaps[0] > tolerance:
            return done, gaps[0]
        for j in range(u.size):
            u[j] = ahead[j]
        done += 1
