"""Which auxiliary column each of CVXPY's added rows is there to define.

An atom creates its variables and then its constraints, so the order of ids tells them apart.
"""

from bisect import bisect_left
from itertools import pairwise

import numpy as np
from cvxpy import Variable
from cvxpy.constraints import ExpCone, NonNeg, Zero
from scipy.sparse import csr_array

from dualdecomp.form import Cones
from dualdecomp.runtime.arrays import Csr, Index, unsigned, where
from dualdecomp.runtime.compiled import kernel
from dualdecomp_cvxpy.layout import Layout

_SEARCH = 0  # in place of a count of rows per entry: each row names its own entry
#: These expand into whole cone programs, whose rows define no single column.
_UNPATTERNED = {"perspective", "suppfunc"}


class Definitions:
    """Pairs each added constraint with a variable, so that `defines` can pair their entries."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._added = sorted(filter(layout.is_auxiliary, layout.variables), key=lambda v: v.id)
        self._spans: list[tuple[int, int, int, int, int]] = []
        self._cone_rows: list[tuple[int, int]] = []  # paired later, entry by entry
        self._by_rows: set[int] = set()
        self._by_cones: set[int] = set()
        self._taken: set[int] = set()  # not for `_match_cones` to pair
        self.constraint_ids: set[int] = set()

        if _UNPATTERNED.intersection(layout.nested_atoms):
            return
        placed = zip(layout.constraints, pairwise(layout.first_row), strict=True)
        added = [(c, rows) for c, rows in placed if layout.is_auxiliary(c)]
        for constraint, rows in sorted(added, key=lambda pair: pair[0].id):
            inside = sorted(filter(layout.is_auxiliary, constraint.variables()), key=lambda v: v.id)
            if not inside:
                continue
            if isinstance(constraint, Zero | NonNeg):
                self._pair_rows(constraint, rows, inside)
                continue
            self._by_cones.add(inside[-1].id)
            if isinstance(constraint, ExpCone) and 3 * inside[-1].size == constraint.size:
                self._pair(rows, inside[-1], 3)
            else:
                self._cone_rows.append(rows)

    def _pair_rows(
        self, constraint: Zero | NonNeg, rows: tuple[int, int], inside: list[Variable]
    ) -> None:
        variable, stride = inside[-1], _SEARCH
        older = bisect_left(self._added, constraint.id, key=lambda v: v.id)
        is_latest = older > 0 and self._added[older - 1].id == variable.id
        if variable.id in self._by_cones:
            # The row closes a gadget, as Σv ≤ 1 does in log_sum_exp, for the variable left open.
            earlier = (self._added[k] for k in reversed(range(older)))
            left = (v for v in earlier if v.id not in self._taken and v.id not in self._by_cones)
            if not is_latest or (head := next(left, None)) is None or head.size != constraint.size:
                return
            variable, stride = head, 1
        elif variable.id in self._by_rows and not is_latest:
            return  # the domain of an outer atom
        elif isinstance(constraint, Zero) and variable.id not in self._by_rows:
            if constraint.size == 1 < variable.size and inside[-2:][0].size == 1:
                is_total = inside[-2].id not in self._taken  # Σr = t in a p-norm
                variable = inside[-2] if is_total else variable
            elif not is_latest:
                self._taken.update(v.id for v in inside)  # huber leaves a part of its split free
        self._by_rows.add(variable.id)
        self.constraint_ids.add(constraint.id)
        self._pair(rows, variable, stride)

    def _pair(self, rows: tuple[int, int], variable: Variable, stride: int) -> None:
        first = self._layout.first_column[variable.id]
        self._spans.append((*rows, first, first + variable.size, stride))
        self._taken.add(variable.id)

    def defines(self, G: csr_array, cones: Cones) -> Index | None:
        """Return `Form.defines`."""
        if not self._spans and not self._cone_rows:
            return None
        defines = np.full(G.shape[0], -1, np.int32)
        _mark_spans(unsigned(G), np.array(self._spans, np.int64).reshape(-1, 5), defines)
        if self._cone_rows:
            self._match_cones(G, cones, defines)
        return defines

    def _match_cones(self, G: csr_array, cones: Cones, defines: Index) -> None:
        """Give each remaining cone a column of its own. Within a tower any such pairing serves."""
        from scipy.sparse.csgraph import maximum_bipartite_matching

        is_added, is_open = np.zeros(G.shape[0], bool), np.zeros(G.shape[1], bool)
        for first, stop in self._cone_rows:
            is_added[first:stop] = True
        for variable in self._added:
            first = self._layout.first_column[variable.id]
            is_open[first : first + variable.size] = variable.id not in self._taken
        rows, columns = where(is_added), where(is_open)
        cone = np.searchsorted(cones.start, rows - (G.shape[0] - cones.rows), side="right") - 1
        cone_of = np.full(G.shape[0], -1, np.int64)
        cone_of[rows] = cone
        # SciPy's own indexing would take a small model longer than all else here.
        entry_cone, count = cone_of.repeat(np.diff(G.indptr)), max(columns.size, 1)
        kept = (entry_cone >= 0) & is_open[G.indices]
        pairs = np.sort(entry_cone[kept] * count + columns.searchsorted(G.indices[kept]))
        pairs = pairs[np.diff(pairs, prepend=-1) > 0]
        starts = pairs.searchsorted(np.arange(cones.kind.size + 1) * count).astype(np.int32)
        edges = np.ones(pairs.size), (pairs % count).astype(np.int32), starts
        graph = csr_array(edges, (cones.kind.size, columns.size))
        match = maximum_bipartite_matching(graph, perm_type="column")
        defines[rows] = np.append(columns, -1)[match[cone]]


@kernel
def _mark_spans(G: Csr, spans: np.ndarray, defines: Index) -> None:
    for k in range(spans.shape[0]):
        first_row, first, stop, stride = spans[k, 0], spans[k, 2], spans[k, 3], spans[k, 4]
        for i in range(first_row, spans[k, 1]):
            if stride != _SEARCH:
                defines[i] = first + (i - first_row) // stride
                continue
            for p in range(G.indptr[i], G.indptr[i + 1]):
                if first <= G.indices[p] < stop:
                    defines[i] = G.indices[p]  # the last, since cumsum also holds the one before
