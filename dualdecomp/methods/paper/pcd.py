"""Parallel coordinate descent, Algorithm PCD of Necoara and Nedelcu, for ½ uᵀHu + cᵀu on a box.

    for all blocks i at once:   vᵢ = [uᵢ - ∇ᵢ / Lᵢ]_box,   uᵢ ← uᵢ + (vᵢ - uᵢ) / M

Groups of blocks that H does not link are separate problems, so M counts the blocks of a group.
"""

import math

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from dualdecomp.linalg.spectrum import block_smoothness
from dualdecomp.runtime.arrays import EPSILON, Csr, Index, Vector, unsigned
from dualdecomp.runtime.compiled import vector_kernel
from dualdecomp.runtime.threads import row_ranges, run_ranges

_LOWER, _UPPER, _STEP, _SHARE, _CONVEXITY = range(5)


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
    """The constants of PCD for one Hessian, with H ⪰ diag(convexity) ≻ 0."""

    def __init__(self, H: csr_array, convexity: Vector, column_block: Index) -> None:
        L = block_smoothness(H, column_block)[column_block]
        M = linked_blocks(H, column_block)
        self.M = float(M.max(initial=1))
        self.sigma_1 = float((convexity / L).min(initial=1))
        self._constants = 1 / L, 1 / M, convexity
        self._H, self._ranges = unsigned(H), row_ranges(H.indptr)

    def table(self, lower: Vector, upper: Vector) -> Vector:
        """Lay out a box beside the constants, one row for each column, for `descend`."""
        return np.column_stack([lower, upper, *self._constants])

    def descend(
        self, table: Vector, c: Vector, u: Vector, tolerance: float, limit: int
    ) -> tuple[int, float]:
        """Iterate on `u` in place until its gap is at most `tolerance`, at most `limit` times.

        Return the iterations made and the gap. The gap is the most that the quadratic minorant
        with `convexity` can fall within the box, so it is never below the true error.
        """
        given = self._H, table, c, u, (ahead := np.empty(u.size))
        if len(self._ranges) == 1:
            return _descend(*given, tolerance, limit)
        for done in range(limit + 1):
            gap = sum(run_ranges(_sweep, self._ranges, *given))
            if done == limit or not gap > tolerance:
                break
            u[:] = ahead
        return done, gap


@vector_kernel
def _sweep(
    first: int, stop: int, H: Csr, table: Vector, c: Vector, u: Vector, ahead: Vector
) -> float:
    """Write the next iterate to `ahead`, and return these columns' share of the gap of `u`."""
    gap = 0.0
    for j in range(np.uint64(first), np.uint64(stop)):
        gradient = c[j]
        for p in range(H.indptr[j], H.indptr[j + np.uint64(1)]):
            gradient += H.data[p] * u[H.indices[p]]
        lower, upper, m = table[j, _LOWER], table[j, _UPPER], table[j, _CONVEXITY]
        s = min(max(-gradient / m, lower - u[j]), upper - u[j])
        gap -= s * (gradient + m * s / 2)
        v = min(max(u[j] - gradient * table[j, _STEP], lower), upper)
        move = (v - u[j]) * table[j, _SHARE]
        # A move that rounding would swallow is made whole, or u would never reach a bound.
        swallowed = abs(move) <= EPSILON * abs(v) + 1e-290
        ahead[j] = v if swallowed else min(max(u[j] + move, lower), upper)
    return gap


@vector_kernel
def _descend(
    H: Csr, table: Vector, c: Vector, u: Vector, ahead: Vector, tolerance: float, limit: int
) -> tuple[int, float]:
    done = 0
    while True:
        gap = _sweep(0, u.size, H, table, c, u, ahead)
        if done == limit or not gap > tolerance:
            return done, gap
        for j in range(u.size):
            u[j] = ahead[j]
        done += 1
