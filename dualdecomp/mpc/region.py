"""One rank's region of a network: its subsystems, and its part of each step's problem."""

import numpy as np
import scipy.sparse as sp

from dualdecomp.form import Form, Point
from dualdecomp.form.labels import SelectedLabels
from dualdecomp.form.neighbours import Neighbours
from dualdecomp.linalg.sparse import submatrix
from dualdecomp.mpc.entries import Entries
from dualdecomp.mpc.horizon import Horizon
from dualdecomp.mpc.matrices import component_labels
from dualdecomp.mpc.model import Model
from dualdecomp.options import Options
from dualdecomp.ranks.team import Team
from dualdecomp.result import Result
from dualdecomp.runtime.arrays import Index, Vector
from dualdecomp.solver.plan import Plan
from dualdecomp.solver.solve import solve_among_neighbours


class Region:
    """Each rank has a run of subsystems, in the order in which they were added.

    It builds only the rows that touch its own columns, and only its own part of the cost.
    A *whole* point has the layout of the whole horizon, with NaN for what the rank does not know.
    """

    def __init__(self, horizon: Horizon, team: Team) -> None:
        model, self.horizon, self.team, width = horizon.model, horizon, team, horizon.width
        count = len(model.signals.index)
        self.subsystems = tuple(
            name
            for k, name in enumerate(model.signals.index)
            if k * team.size // count == team.rank
        )
        self.home = homes(model, team)
        slacks = _first_owner(model.quantities.rows, self.home)[horizon.soft]
        in_block = np.concatenate([self.home[horizon.carried], slacks, slacks])
        home = np.tile(in_block, horizon.steps + 1)
        # Last states that the terminal cost ties together are solved for in one place.
        group = component_labels(Entries.of_matrix(horizon.terminal.P), model.nx)
        holder, last = home.copy(), slice(horizon.steps * width, horizon.steps * width + model.nx)
        if not horizon.terminal.is_stage:
            holder[last] = in_block[np.unique(group, return_index=True)[1]][group]

        rows, columns, _ = horizon.stage.where(horizon.stage.columns < 2 * width)
        in_stage = _first_owner(
            Entries.of(rows, columns % width).matrix(horizon.height, width), in_block
        )
        in_stage[: horizon.defining] = home[horizon.defined[-horizon.defining :]]
        terminal = _first_owner(horizon.terminal.set.rows, holder[horizon.shown * width :])
        row_rank = np.concatenate(
            [np.tile(in_stage, horizon.steps), terminal, home[horizon.held_columns]]
        )
        held = (holder == team.rank).reshape(-1, width).any(axis=0)
        needed = in_stage == team.rank
        needed[rows[held[columns % width]]] = True

        self.ranks = Neighbours(team, horizon.rows(needed), holder, row_rank)
        near = np.flatnonzero((holder == team.rank) | (home == team.rank))
        self._relay = Neighbours(
            team, Entries.of(near, near).matrix(home.size, home.size), holder, home
        )
        self._H = submatrix(horizon.cost(held), self.ranks.columns, self.ranks.columns)
        self._labels = SelectedLabels(horizon, self.ranks.columns, self.ranks.rows)
        self._plan: Plan | None = None

    def plan(self, whole: Form) -> Plan:
        form, plan, self._plan = self.ranks.part_of(whole, self._H), self._plan, None
        if not self.ranks.all(plan is not None and plan.renew(form, None)) or plan is None:
            plan = Plan(form, self._labels, None)
        self._plan = plan
        return plan

    def solve(self, whole: Form, options: Options, start: Point) -> Result:
        return solve_among_neighbours(self.plan(whole), options, start)

    def own(self, whole: Point) -> Point:
        """Cut this rank's part from a whole point, with zero for what is not known."""
        columns, rows = self.ranks.columns, self.ranks.rows
        return Point(*map(np.nan_to_num, (whole.x[columns], whole.y[rows], whole.z[columns])))

    def whole(self, own: Point) -> Point:
        """Lay out this rank's part as a whole point, with the last states that others hold."""
        relay, (rows, columns) = self._relay, self.horizon.shape
        x, z = (_placed(relay.times(part), relay.rows, columns) for part in (own.x, own.z))
        return Point(x, _placed(own.y, self.ranks.rows, rows), z)

    def gathered(self, own: Point) -> Point:
        """Return the point of the whole network. Every rank talks to all others for it."""
        ranks, (rows, columns) = self.ranks, self.horizon.shape
        x, z = (_placed(part, ranks.columns, columns, 0.0) for part in (own.x, own.z))
        y = _placed(own.y * ranks.owns, ranks.rows, rows, 0.0)
        return Point(*map(self.team.sum, (x, y, z)))


def homes(model: Model, team: Team) -> Index:
    """Return the rank of each signal."""
    owner = model.signals.owner.astype(np.int64)
    return (owner * team.size // len(model.signals.index)).astype(np.int32)


def _first_owner(matrix: sp.csr_array, column_rank: Index) -> Index:
    """Give each row to the owner of its first entry, and an empty one to rank 0."""
    owner, filled = np.zeros(matrix.shape[0], np.int32), np.diff(matrix.indptr) > 0
    owner[filled] = column_rank[matrix.indices[matrix.indptr[:-1][filled]]]
    return owner


def _placed(values: Vector, places: Index, size: int, rest: float = np.nan) -> Vector:
    whole = np.full(size, rest)
    whole[places] = values
    return whole
