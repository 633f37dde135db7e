"""Every choice between methods, from sizes and estimated costs. Work is in about nanoseconds.

Work is counted and never timed, so the same input takes the same path. Each number names the
kind of model on which it was set.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from dualdecomp.blocks.layout import FULL_GAIN
from dualdecomp.blocks.registry import SOLVERS
from dualdecomp.blocks.solver import BlockSolver
from dualdecomp.form import Form
from dualdecomp.linalg.sparse import pick, positions
from dualdecomp.methods.dual.proximal import is_smooth
from dualdecomp.runtime.arrays import Index, Vector, everything, where
from dualdecomp.runtime.machine import usable_memory
from dualdecomp.structure.bands import find_bands
from dualdecomp.structure.decomposition import Decomposition, Shapes
from dualdecomp.structure.shapes import batches, measure
from dualdecomp.structure.split import components


class Opening(Enum):
    """How a solve begins. The interior-point method follows whatever does not end it."""

    DUAL = auto()
    ROUGH_MULTIPLIERS = auto()
    INTERIOR_POINT = auto()


@dataclass(frozen=True, kw_only=True)
class Policy:
    solvers: tuple[type[BlockSolver], ...] = SOLVERS
    #: A block that would cost more for each column has its rows dualised (ramps and storage).
    max_column_cost: float = 320.0
    max_band: int = 12  #: the width at which a banded block reaches that cost
    #: Local rows pay if they leave few to dualise, by either of these two (meshes, dispatch).
    max_dualised_share: float = 0.25
    nonzeros_per_multiplier: float = 30.0
    #: L-BFGS pays while its two loops are cheap beside a pass over the blocks (bandwidth).
    max_lbfgs_rows: int = 5000
    lbfgs_row_work: float = 50.0
    max_compiled_work: float = 1e6  #: of a pass that is not worth a second thread (small meshes)
    preconditioner_work: float = 400.0  #: for each entry, to set up that of a network (power grid)
    rounds: int = 12  #: steps of IDFG among neighbours between two global sums (power grid)

    ipm_steps: int = 20  #: in a usual solve (Netlib, Maros and Mészáros)
    ipm_entry_work: float = 30.0  #: the least that one of them costs for each entry
    ipm_least_work: float = 3e5
    dual_steps: int = 300  #: in a usual solve of one large block (dense QP, ring road)
    dual_passes: int = 110  #: what a solve over many blocks costs, in sweeps (buildings, dispatch)
    small: int = 20_000  #: entries; up to here the interior-point method takes milliseconds
    min_split_size: int = 2000  #: a smaller form is factorised as one block
    long_step: float = 1e8  #: a factorisation that a time limit has to reckon with
    memory: Callable[[], float] = usable_memory

    #: An LP starts from rough multipliers if its blocks so outnumber them (matching).
    blocks_per_multiplier: int = 20
    rough: float = 0.02  #: multipliers this good tell which blocks are still in doubt
    doubts_per_multiplier: int = 10
    working_set_rounds: int = 4
    max_working_share: float = 1 / 3  #: of the columns; the whole is then solved as quickly

    #: Squares are multiplied out if they have so many entries, in narrow blocks (least squares).
    min_square_entries: int = 10_000
    max_square_columns: int = 200
    max_condensed: int = 1600  #: rows and columns of a controller with dense tables (power grid)

    #: A smaller form is set up and certified within half a second, so that is never cut short.
    min_interruptible: int = 3_000_000
    #: Ctrl-C must wait for a helper's step, so a larger form is set up on the calling thread.
    max_set_up_aside: int = 10_000_000

    def decompose(self, form: Form, split: Decomposition) -> Decomposition:
        """Give each block its cheapest solver, or else dualise its rows and solve its parts."""
        local, columns = int(np.count_nonzero(split.row_block >= 0)), everything(form.columns)
        bands = find_bands(form, split, self.max_band if self._pays_to_keep(form, local) else 0)
        shapes = measure(form, columns, split.column_block, split.blocks, bands)
        choice, cost = self._cheapest(shapes, self.max_column_cost)
        if not self._pays_to_keep(form, int(shapes.rows.sum(where=choice >= 0))):
            choice[(shapes.rows > 0) & (shapes.coupled == 0)] = -1
        choice[(shapes.columns == 1) & (shapes.rows == 0)] = -1  # they join the parts, in order
        found = batches(self.solvers, choice, cost, shapes, split.column_block, columns, bands.rows)
        dualised = positions(np.concatenate([columns[:0], *(b.rows for b in found)]), form.rows) < 0
        if (apart := where(pick(choice, split.column_block) < 0)).size:
            part = everything(apart.size)
            if shapes.coupled[choice < 0].any():
                part[:] = np.unique(pick(components(form), apart), return_inverse=True)[1]
            shapes = measure(form, apart, part, int(part.max()) + 1, None)
            choice, cost = self._cheapest(shapes, np.inf)
            found = batches(self.solvers, choice, cost, shapes, part, apart, columns[:0]) + found
        return split._replace(dualised=where(dualised), batches=tuple(found))

    def _cheapest(self, shapes: Shapes, most: float) -> tuple[Index, Vector]:
        """Return each block's solver and cost; -1 if all cost over `most` for each column."""
        heads = where(shapes.changes())
        distinct, repeats = shapes.select(heads), np.diff(heads, append=shapes.columns.size)
        costs = np.array([solver.cost(distinct) for solver in self.solvers])
        whole = costs * [[solver.sweeps] for solver in self.solvers]
        best = whole.argmin(axis=0)
        choice = np.where(whole.min(axis=0) <= most * distinct.columns, best, -1).astype(np.int32)
        return choice.repeat(repeats), costs[best, np.arange(best.size)].repeat(repeats)

    def _pays_to_keep(self, form: Form, local_rows: int) -> bool:
        """If many multipliers remain, local rows make them no easier, and each step dearer."""
        dualised = form.rows - form.shared.size - local_rows
        small_share = dualised <= self.max_dualised_share * form.rows
        fits_lbfgs = dualised <= min(form.G.nnz / self.nonzeros_per_multiplier, self.max_lbfgs_rows)
        return bool(small_share or fits_lbfgs)

    def suits_lbfgs(self, form: Form, decomposition: Decomposition) -> bool:
        """Tell whether learning the dual's curvature is cheap next to a pass over the blocks."""
        rows = decomposition.dualised.size
        if form.ranks.size > 1:
            return form.ranks.all(rows == form.shared.size <= self.max_lbfgs_rows)
        entries = np.diff(form.G.indptr)[decomposition.dualised].sum()
        work = entries + sum(batch.cost.sum() for batch in decomposition.batches)
        return bool(rows <= self.max_lbfgs_rows and work > self.lbfgs_row_work * rows + self.small)

    def least_ipm_work(self, entries: float) -> float:
        """Return what the interior-point method costs at best, before anything is ordered."""
        return self.ipm_steps * (self.ipm_entry_work * entries + self.ipm_least_work)

    def opening(
        self,
        form: Form,
        entries: float,
        has_linear: bool,
        split: Callable[[], Decomposition],
        decompose: Callable[[], Decomposition],
        links_columns: Callable[[], bool],
        ipm_work: Callable[[], float],
    ) -> Opening:
        """The functions are called only if they matter, since they are not free."""
        ranks, is_large = form.ranks, entries > self.small
        if ranks.any(form.cones.rows > 0) or form.tied or (has_linear and not is_large):
            return Opening.INTERIOR_POINT
        if has_linear and ranks.any(links_columns()):
            return Opening.INTERIOR_POINT
        # A series of proximal problems pays only where blocks have a row or two.
        if has_linear and ranks.any(np.count_nonzero(split().row_block >= 0) > 2 * split().blocks):
            return Opening.INTERIOR_POINT
        if not has_solvers(form, decomposition := decompose()):
            return Opening.INTERIOR_POINT
        sweeps = ranks.max(float(sum(batch.cost.sum() for batch in decomposition.batches)))
        is_dear = is_large and self.dual_passes * sweeps > self.least_ipm_work(entries)
        if is_dear and self.has_many_blocks(form, decomposition, 1):
            return Opening.INTERIOR_POINT
        # A dual method would put a price on each use of a linking column.
        if is_large and not self.suits_lbfgs(form, decomposition) and ranks.any(links_columns()):
            return Opening.INTERIOR_POINT
        if not has_linear:
            is_one_block = (
                ranks.size == 1 and decomposition.blocks <= 3 and form.H.nnz > form.columns
            )
            if not (is_large and is_one_block):
                return Opening.DUAL
            dual_work = self.dual_steps * _step_in_one_block(form, decomposition)
            loses = self.least_ipm_work(entries) < dual_work and ipm_work() < dual_work
            return Opening.INTERIOR_POINT if loses else Opening.DUAL
        if not self.suits_lbfgs(form, decomposition):
            return Opening.INTERIOR_POINT
        if ranks.any(form.H.nnz > 0 or (form.terms is not None and is_smooth(form.terms).any())):
            return Opening.DUAL
        # With no curvature at all, the multipliers' last digits take thousands of passes.
        is_simple = ranks.all(all(batch.largest.rows <= 1 for batch in decomposition.batches))
        if self.has_many_blocks(form, decomposition) and is_simple:
            return Opening.ROUGH_MULTIPLIERS
        return Opening.INTERIOR_POINT

    def has_many_blocks(self, form: Form, decomposition: Decomposition, ratio: int = 0) -> bool:
        """Tell whether the blocks so outnumber the multipliers that most can lie on a corner."""
        multipliers = form.ranks.max(decomposition.dualised.size + 20.0)
        return (
            form.ranks.sum(float(decomposition.blocks))
            > (ratio or self.blocks_per_multiplier) * multipliers
        )

    def ipm_depth(self, tol: float) -> float:
        """Two more digits cost a step or two, which only a user in a hurry would mind."""
        return min(max(500 * tol, 0.01), 0.5)

    def depth(self, entries: float, is_warm: bool) -> float:
        """Return the share of `tol` that a dual method aims at: less where that is nearly free."""
        return 1e-3 if entries < 200 or (entries < self.small and not is_warm) else 0.5


def has_solvers(form: Form, decomposition: Decomposition) -> bool:
    """No block solver takes a term on a column that H links to others."""
    return form.ranks.all(all(batch.cost.max() < np.inf for batch in decomposition.batches))


def _step_in_one_block(form: Form, decomposition: Decomposition) -> float:
    """Estimate a dual step with four sweeps of coordinate descent. Full rows are vectorised."""
    products = 2.0 * min(form.G.nnz, form.rows * form.columns / FULL_GAIN)
    return float(4 * sum(batch.cost.sum() for batch in decomposition.batches) + products)


DEFAULT = Policy()
