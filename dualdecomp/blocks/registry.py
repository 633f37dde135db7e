"""The block solvers. Each block goes to the one that estimates the least cost for it."""

from dualdecomp.blocks.banded import Banded
from dualdecomp.blocks.coordinates import CoordinateDescent
from dualdecomp.blocks.knapsack import Knapsack
from dualdecomp.blocks.separable import Separable, WithTerms
from dualdecomp.blocks.small_dense import SmallDense
from dualdecomp.blocks.solver import BlockSolver

SOLVERS: tuple[type[BlockSolver], ...] = (
    Separable,
    WithTerms,
    Knapsack,
    Banded,
    SmallDense,
    CoordinateDescent,
)
