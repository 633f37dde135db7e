"""Analyse a KKT matrix, whose weak nodes have next to nothing on their diagonal."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dualdecomp.linalg.ldl.analysis import PER_COLUMN, Analysis, with_panels
from dualdecomp.linalg.ldl.graph import Graph
from dualdecomp.linalg.ldl.low_degree import split_off_low_degree
from dualdecomp.linalg.ldl.ordering import is_dense
from dualdecomp.linalg.ldl.surplus import put_off_equalities
from dualdecomp.linalg.ldl.tree import find_tree, tree_of
from dualdecomp.runtime.arrays import Index, Mask, Vector, where
from dualdecomp.runtime.threads import run_tasks

_COSTLY = 100.0  # nanoseconds for each entry; a second analysis then costs under two factorisations


def analyse_quasidefinite(
    graph: Graph,
    sign: Vector,
    weak: Mask,
    shared: Index,
    find_separator: Callable[[], Mask | None] = lambda: None,
) -> Analysis:
    """Like `analyse`, but with low-degree pivots, none of which may be poor unless it is weak.

    Minimum degree cannot see a separator, such as the ramp limits between two periods of a grid.
    So where its factor is costly, an order that ends with the separator is tried too.
    """
    is_cheap = False

    def attempt(late: Mask | None) -> Analysis | None:
        barred = shared if late is None else np.append(shared, where(late))
        pivots, kept, core, waiting = split_off_low_degree(graph, weak, barred)
        last = np.searchsorted(kept, shared).astype(np.int32)
        tree = find_tree(core, waiting, last, None if late is None else late[kept])
        if is_cheap:
            return None
        if late is not None:
            order = put_off_equalities(graph, sign > 0, weak, late, kept, tree)
            tree = tree_of(core, order, tree.schur)
        found = with_panels(core, tree, shared.size)
        work = found.work + PER_COLUMN * pivots.size
        return replace(found, graph=graph, pivots=pivots, order=kept[found.order], work=work)

    def by_degree() -> Analysis | None:
        nonlocal is_cheap
        found = attempt(None)
        is_cheap = found is not None and found.work <= _COSTLY * graph.indices.size
        return found

    def separator_last() -> Analysis | None:
        """A spare thread starts on this before it is known to be needed."""
        if is_cheap or (late := find_separator()) is None:
            return None
        late &= ~is_dense(graph)
        late[shared] = False
        return attempt(late) if late.any() and not is_cheap else None

    tried: list[Analysis] = run_tasks(graph.indices.size, by_degree, separator_last)
    return tried[0] if is_cheap else min(filter(None, tried), key=lambda each: each.work)
