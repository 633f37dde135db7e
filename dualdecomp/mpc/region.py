"""One rank's region of a network: its subsystems, and its part of each step's problem."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from dualdecomp.form import Form, Point
from dualdecomp.form.labels import SelectedLabels
from dualdecomp.form.neighbours import Neighbours
from dualdecomp.mpc.horizon import Horizon
from dualdecomp.options import Options
from dualdecomp.ranks.team import Team
from dualdecomp.result import Result
from dualdecomp.runtime.arrays import Index, Vector, canonical
from dualdecomp.solver.plan import Plan
from dualdecomp.solver.solve import solve_among_neighbours


class Region:
    """Each rank has a run of subsystems, in the order in which they were added.

    A *whole* point has the layout of the whole horizon, with NaN for what the rank does not know.
    """

    def __init__(self, horizon: Horizon, team: Team) -> None:
        signals, self.horizon, self.team = horizon.model.signals, horizon, team
        count = len(signals.index)
        self.subsystems = tuple(
            name for k, name in enumerate(signals.index) if k * team.size // count == team.rank
        )
        #: The rank of each signal.
        self.home: Index = (signals.owner.astype(np.int64) * team.size // count).astype(np.int32)
        slacks = _first_owner(horizon.model.quantities.rows, self.home)[horizon.soft]
        home = np.tile(np.r_[self.home[: horizon.planned], slacks, slacks], horizon.steps + 1)
        # Last states that the terminal cost ties together are solved for in one place.
        group = connected_components(horizon.H, directed=False)[1]
        holder = home[np.unique(group, return_index=True)[1]][group]
        row_rank = _first_owner(horizon.G, holder)
        row_rank[horizon.dynamics] = np.tile(self.home[signals.states], horizon.steps)

        self.ranks = Neighbours(team, horizon.G, holder, row_rank)
        self._relay = Neighbours(team, canonical(sp.eye_array(home.size)), holder, home)
        self._H = canonical(horizon.H[self.ranks.columns][:, self.ranks.columns])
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
        relay, (rows, columns) = self._relay, self.horizon.G.shape
        x, z = (_placed(relay.times(part), relay.rows, columns) for part in (own.x, own.z))
        return Point(x, _placed(own.y, self.ranks.rows, rows), z)

    def gathered(self, own: Point) -> Point:
        """Return the point of the whole network. Every rank talks to all others for it."""
        ranks, (rows, columns) = self.ranks, self.horizon.G.shape
        x, z = (_placed(part, ranks.columns, columns, 0.0) for part in (own.x, own.z))
        y = _placed(own.y * ranks.owns, ranks.rows, rows, 0.0)
        return Point(*map(self.team.sum, (x, y, z)))


def _first_owner(matrix: sp.csr_array, column_rank: Index) -> Index:
    """Give each row to the owner of its first entry, and an empty one to rank 0."""
    owner, filled = np.zeros(matrix.shape[0], np.int32), np.diff(matrix.indptr) > 0
    owner[filled] = column_rank[matrix.indices[matrix.indptr[:-1][filled]]]
    return owner


def _placed(values: Vector, places: Index, size: int, rest: float = np.nan) -> Vector:
    whole = np.full(size, rest)
    whole[places] = values
    return whole
