"""Small blocks whose columns share a cost: an exact solve by the dual active-set method.

A block's bounds and own rows are its k constraints, with the normals N = [I; A]. Then
M = N H⁻¹ Nᵀ tells how each constraint's value answers each multiplier, and is all that is needed.
From the last active set, one small solve mostly ends on the answer.
"""

import numpy as np

from dualdecomp.blocks.active_set import DEPENDENT, ActiveSet, Constraints, maximise_dual
from dualdecomp.blocks.columns import Chunk, Columns, LocalRows
from dualdecomp.blocks.layout import Piece
from dualdecomp.blocks.solver import BlockResult, Blocks, BlockSolver
from dualdecomp.linalg.by_column import ByColumn
from dualdecomp.runtime.arrays import Csr, Index, Vector, everything
from dualdecomp.runtime.compiled import vector_kernel
from dualdecomp.structure.decomposition import Shapes


class SmallDense(BlockSolver):
    def __init__(self, blocks: Blocks, piece: Piece) -> None:
        super().__init__(blocks, piece)
        sizes = np.diff(self.chunk.column_start) + np.diff(self.chunk.row_start)
        self._responses = np.empty(int(np.square(sizes, dtype=np.int64).sum()))
        most = int(sizes.max())
        self._work = np.empty((5, most)), everything(most), ActiveSet.of_size(most + 1)
        self._matrices = blocks.layout.off_diagonal, blocks.layout.own_rows

    @staticmethod
    def cost(shapes: Shapes) -> Vector:
        size = shapes.columns + shapes.rows.astype(float)
        is_able = ~(shapes.has_smooth_terms | shapes.has_breakpoints)
        return np.where(is_able, shapes.columns * np.maximum(40, size**2 / 5), np.inf)

    def refresh(self) -> None:
        self._responses[:] = 0.0
        _find_responses(self.chunk, self.blocks.columns.hessian, *self._matrices, self._responses)

    def solve(self, accuracy: float) -> BlockResult:
        state = self.blocks.columns, self.blocks.rows, self.blocks.column_scratch
        return BlockResult(*_solve(self.chunk, *state, self._responses, *self._work))


@vector_kernel
def _find_responses(chunk: Chunk, diagonal: Vector, H: Csr, A: ByColumn, responses: Vector) -> None:
    """Fill zeros with each block's M, by Gauss-Jordan steps on the H of [[H, Aᵀ], [A, 0]]."""
    starts, tops, offset = chunk.column_start.view(np.int32), chunk.row_start.view(np.int32), 0
    for block in range(starts.size - 1):
        start, n = starts[block], starts[block + 1] - starts[block]
        k = n + tops[block + 1] - tops[block]
        M, offset = responses[offset : offset + k * k], offset + k * k
        for j in range(n):
            for p in range(H.indptr[start + j], H.indptr[start + j + 1]):
                M[j * k + np.int64(H.indices[p]) - start] = H.data[p]
            for p in range(A.indptr[start + j], A.indptr[start + j + 1]):
                row = n + np.int64(A.rows[p])
                M[j * k + row] = M[row * k + j] = A.data[p]
            M[j * k + j] = diagonal[start + j]
        for j in range(n):
            inverse = 1 / max(M[j * k + j], DEPENDENT * diagonal[start + j])
            for i in range(k):
                share = M[i * k + j] * inverse
                if i != j:
                    for c in range(k):
                        M[np.uint64(i * k + c)] -= share * M[np.uint64(j * k + c)]
                    M[i * k + j] = share
            for c in range(k):
                M[j * k + c] = M[c * k + j]
            M[j * k + j] = -inverse
        for i in range(k):
            for c in range(k):
                M[i * k + c] *= -1.0 if (i < n) == (c < n) else 1.0


@vector_kernel
def _solve(
    chunk: Chunk,
    columns: Columns,
    rows: LocalRows,
    z: Vector,
    responses: Vector,
    vectors: Vector,
    numbers: Index,
    active: ActiveSet,
) -> tuple[float, float, float]:
    """Minimise each block; return the value, 1 if some block has no solution, and the work.

    `z` keeps the multipliers of the bounds.
    """
    starts, tops, offset = chunk.column_start.view(np.int32), chunk.row_start.view(np.int32), 0
    free, lower, upper, y, v = vectors[0], vectors[1], vectors[2], vectors[3], vectors[4]
    value, failed, work = 0.0, 0.0, 0.0
    for block in range(starts.size - 1):
        start, n, top = starts[block], starts[block + 1] - starts[block], tops[block]
        k = n + tops[block + 1] - top
        M, offset = responses[offset : offset + k * k], offset + k * k
        for i in range(k):
            total = 0.0
            for j in range(n):
                total -= M[np.uint64(i * k + j)] * columns.gradient[np.uint64(start + j)]
            free[i] = total
            y[i] = z[start + i] if i < n else rows.y[top + i - n]
            lower[i] = columns.lower[start + i] if i < n else rows.lower[top + i - n]
            upper[i] = columns.upper[start + i] if i < n else rows.upper[top + i - n]
        constraints = Constraints(M, free[:k], lower, upper, numbers[:k])
        changes, solved = maximise_dual(constraints, 10 * k, y, v, active)
        failed, work = max(failed, 1.0 - solved), work + changes * k * k
        for i in range(k):
            value -= y[i] * v[i] / 2
            if i < n:
                columns.x[start + i] = min(max(v[i], lower[i]), upper[i])
                z[start + i] = y[i]
                value += columns.gradient[start + i] * v[i] / 2
            else:
                rows.y[top + i - n] = y[i]
    return value, failed, work
