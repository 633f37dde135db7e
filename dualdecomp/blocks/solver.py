"""What the dual function needs from a block solver."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from dualdecomp.blocks.columns import Breakpoints, Columns, LocalRows
from dualdecomp.blocks.layout import Layout, Piece
from dualdecomp.form.terms import Terms
from dualdecomp.runtime.arrays import Vector
from dualdecomp.structure.decomposition import Shapes


class Blocks(NamedTuple):
    """The data of all blocks in one solve, in the layout's order."""

    layout: Layout
    columns: Columns
    rows: LocalRows
    terms: Terms | None
    breakpoints: Breakpoints | None  #: the `ABS` terms, if there are local rows
    column_scratch: Vector  #: in both, each solver may use the entries of its own blocks
    row_scratch: Vector


class BlockResult(NamedTuple):
    value: float  #: the sum of the blocks' minima
    residual: float = 0.0  #: the worst relative error that is left in a block
    work: float = 0.0  #: beyond the solver's `cost`


class BlockSolver(ABC):
    """Minimises the blocks of one piece. Solvers of other pieces run at the same time."""

    #: How often it usually sweeps over a block for an accurate answer; 1 if it is exact.
    sweeps = 1

    def __init__(self, blocks: Blocks, piece: Piece) -> None:
        self.blocks, self.chunk = blocks, piece.chunk
        self.start, self.stop = piece.strips[0][0], piece.strips[-1][1]  #: its columns

    @staticmethod
    @abstractmethod
    def cost(shapes: Shapes) -> Vector:
        """Estimate the nanoseconds of one sweep over each block; inf if it cannot take it."""

    def refresh(self) -> None:  # noqa: B027
        """Take note of a new `columns.hessian`, as at the start and in a proximal loop."""

    @abstractmethod
    def solve(self, accuracy: float) -> BlockResult:
        """Write the minimiser at `columns.gradient` to `columns.x` and `rows.y`, starting there.

        An inexact solver may stop at this share of its first error.
        """
