"""Blocks whose columns share a cost: coordinate descent, with the blocks in parallel.

Blocks share no entry of H, so each takes whole steps where the paper's PCD takes 1/M of them,
and each column's own curvature sets its step.
"""

import numpy as np

from dualdecomp.arrays import Csr, Vector
from dualdecomp.blocks.columns import Chunk, Columns
from dualdecomp.compiled import lean_kernel

_MAX_SWEEPS = 60


@lean_kernel
def descend(
    chunk: Chunk, columns: Columns, H: Csr, pull: Vector, accuracy: float
) -> tuple[float, float, float]:
    """Sweep each block until a sweep gains only the share `accuracy`² of what the first did.

    `H` has the entries off the diagonal and `pull` is kept equal to Hx, so a column that stays at
    its bound costs nothing. Return the value, the last sweeps' relative move, and the work.
    """
    value, work, moved, size = 0.0, 0.0, 0.0, 1e-300
    for block in range(chunk.column_start.size - 1):
        start, stop = np.uint64(chunk.column_start[block]), np.uint64(chunk.column_start[block + 1])
        enough = 0.0
        for sweep in range(_MAX_SWEEPS):
            gain, energy = 0.0, 0.0
            for j in range(start, stop):
                free = -(columns.slope[j] + pull[j]) * columns.softness[j]
                x = min(max(free, columns.lower[j]), columns.upper[j])
                change = x - columns.x[j]
                energy += columns.curvature[j] * x * x
                if change != 0:
                    columns.x[j] = x
                    gain += columns.curvature[j] * change * change
                    first, last = H.indptr[j], H.indptr[j + np.uint64(1)]
                    if last - first == stop - start:  # a full row needs no indices
                        for k in range(stop - start):
                            pull[start + k] += H.data[first + k] * change
                        work += (last - first) / 4
                    else:
                        for p in range(first, last):
                            pull[H.indices[p]] += H.data[p] * change
                        work += last - first
            work += 4 * (stop - start)
            if sweep == 0:
                enough = max(accuracy**2 * gain, 1e-28 * energy)
            if gain <= enough:
                break
        moved, size = moved + gain, size + energy + gain
        for j in range(start, stop):
            x = columns.x[j]
            value += x * ((columns.curvature[j] * x + pull[j]) / 2 + columns.slope[j])
    return value, np.sqrt(moved / size), work
