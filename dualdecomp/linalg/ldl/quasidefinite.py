"""Analyse a KKT matrix, whose weak nodes have next to nothing on their diagonal."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dualdecomp.linalg.ldl.analysis import PER_COLUMN, Analysis, with_panels
from dualdecomp.linalg.ldl.dissection import PER_ENTRY, dissect
from dualdecomp.linalg.ldl.graph import Graph
from dualdecomp.linalg.ldl.low_degree import split_off_low_degree
from dualdecomp.linalg.ldl.ordering import is_dense
from dualdecomp.linalg.ldl.surplus import put_off_equalities
from dualdecomp.linalg.ldl.tree import Tree, find_tree, tree_of
from dualdecomp.runtime.arrays import Index, Mask, Vector, where
from dualdecomp.runtime.threads import run_tasks

_COSTLY = 100.0  # nanoseconds for each entry; a second analysis then costs under two factorisations
_SAVED = 5.0  # factorisations that nested dissection may be expected to save in a solve
_LITTLE = 1e7  # a graph that it takes less time on has a cheap factor in any order


def analyse_quasidefinite(
    graph: Graph,
    sign: Vector,
    weak: Mask,
    shared: Index,
    find_separator: Callable[[], Mask | None] = lambda: None,
    may_dissect: bool = True,
) -> Analysis:
    """Like `analyse`, but with low-degree pivots, none of which may be poor unless it is weak.

    Minimum degree cannot see a separator, such as the ramp limits between two periods of a grid.
    So where its factor is costly, an order that ends with the separator is tried too, and after
    that nested dissection.
    """
    is_cheap = False

    def analysis(pivots: Index, kept: Index, core: Graph, tree: Tree) -> Analysis:
        found = with_panels(core, tree, shared.size)
        work = found.work + PER_COLUMN * pivots.size
        return replace(found, graph=graph, pivots=pivots, order=kept[found.order], work=work)

    def safe(tree: Tree, kept: Index, core: Graph, late: Mask) -> Tree:
        return tree_of(
            core, put_off_equalities(graph, sign > 0, weak, late, kept, tree), tree.schur
        )

    def attempt(late: Mask | None) -> Analysis | None:
        barred = shared if late is None else np.append(shared, where(late))
        pivots, kept, core, waiting = split_off_low_degree(graph, weak, barred)
        last = np.searchsorted(kept, shared).astype(np.int32)
        tree = find_tree(core, waiting, last, None if late is None else late[kept])
        if is_cheap:
            return None
        return analysis(pivots, kept, core, tree if late is None else safe(tree, kept, core, late))

    def by_dissection() -> Analysis | None:
        pivots, kept, core, _ = split_off_low_degree(graph, weak, shared)
        if (order := dissect(core, np.searchsorted(kept, shared).astype(np.int32))) is None:
            return None
        tree = safe(tree_of(core, order, shared.size), kept, core, np.zeros_like(weak))
        return analysis(pivots, kept, core, tree)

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
    best = tried[0] if is_cheap else min(filter(None, tried), key=lambda each: each.work)
    if may_dissect and _SAVED * best.work > PER_ENTRY * best.core.indices.size > _LITTLE:
        return min(best, by_dissection() or best, key=lambda each: each.work)
    return best
