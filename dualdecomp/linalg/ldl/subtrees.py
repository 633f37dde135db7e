"""Cut the tree of supernodes into subtrees, which threads factorise side by side, and a top.

In a model of many parts the subtrees are runs of blocks, and the top is what couples them. Each
subtree adds its updates of the top into a copy of its own, so their order is fixed.
"""

import numpy as np

from dualdecomp.runtime.arrays import Index, Mask, Vector
from dualdecomp.runtime.grain import SUBTREE

_MOST_SUBTREES = 16
_USUAL_THREADS = 4  # the cut must not depend on the real number
_PER_COPIED_ENTRY = 1.5


def cut_into_subtrees(entries: Vector, work: Vector, lowest: Index) -> tuple[Index, Index]:
    """Return a new order of the supernodes, with the top last, and where each subtree starts in it.

    The supernodes are in postorder, and the subtree of each begins with its `lowest`.
    """
    total, order = float(work.sum()), np.arange(work.size, dtype=np.int32)
    best, least = (order, np.zeros(1, np.int32)), 0.8 * total
    if total < 2 * SUBTREE:
        return best
    before = np.append(0, work.cumsum())
    subtree = before[1:] - before[lowest]
    subtree[-1] = np.inf  # the Schur complement
    count = 2
    while count <= min(_MOST_SUBTREES, total / SUBTREE):
        is_top = subtree > 1.2 * total / count
        edges, shares = _share_out(is_top, lowest, work, count)
        copies = _PER_COPIED_ENTRY * shares.size * entries.sum(where=is_top)
        at_once = max(shares.sum() / _USUAL_THREADS, shares.max(initial=0.0))
        time = total - shares.sum() + copies + at_once
        if time < 1.05 * least:  # finer subtrees are worth a little, since threads differ in speed
            best, least = (np.append(order[~is_top], order[is_top]), edges), min(time, least)
        count *= 2
    return best


def _share_out(is_top: Mask, lowest: Index, work: Vector, count: int) -> tuple[Index, Vector]:
    """Deal the subtrees below the top into runs of like work; return their edges and their work."""
    rest = np.flatnonzero(~is_top)
    is_root = np.minimum.accumulate(np.append(lowest[rest], is_top.size)[::-1])[-2::-1] > rest
    ends = np.append(0, np.flatnonzero(is_root) + 1)
    done = np.append(0, work[rest].cumsum())[ends]
    nearest = np.interp(np.linspace(0, done[-1], count + 1), done, np.arange(done.size))
    chosen = np.unique(nearest.round().astype(np.intp))
    return ends[chosen].astype(np.int32), np.diff(done[chosen])
