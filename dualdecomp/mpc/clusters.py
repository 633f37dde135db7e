"""Cut a network into clusters of subsystems, each of which its own sensors can estimate.

A cluster keeps its own covariance, and takes its neighbours' estimates as known. That makes a
filter's cost linear in the network.
"""

import numpy as np
from scipy.sparse.csgraph import reverse_cuthill_mckee

from dualdecomp.errors import ModelError
from dualdecomp.linalg.block_diagonal import DENSE_LIMIT
from dualdecomp.mpc.entries import Entries, Positions, joined
from dualdecomp.mpc.matrices import component_labels, diagonal_blocks, grouped, hidden_mode
from dualdecomp.runtime.arrays import Index

WHOLE = 120  #: linked unknowns, up to which the filter is Kalman's own


def find_clusters(A: Entries, C: Entries, owner: Positions, size: int, labels: list[str]) -> Index:
    """Return each unknown's cluster. They have about `size` each, or more if that takes more."""
    count = int(owner.max()) + 1
    links = Entries.of(owner[A.rows], owner[A.columns])
    part, weight = component_labels(links, count), np.bincount(owner, minlength=count)
    graph = joined([links, links.transposed()]).matrix(count, count)
    order = reverse_cuthill_mckee(graph, symmetric_mode=True)
    order = order[part[order].argsort(kind="stable")]
    total = np.bincount(part, weight).astype(np.int64)
    before = weight[order].cumsum() - weight[order] - (total.cumsum() - total)[part[order]]
    piece = np.where(total[part[order]] > max(WHOLE, size), before // size, 0)
    cluster = np.empty(count, np.int32)
    cluster[order] = np.append(0, (np.diff(piece) != 0) | (np.diff(part[order]) != 0)).cumsum()
    label, passed = cluster[owner], set[bytes]()
    while merges := _needed_merges(A, C, label, labels, passed):
        label = component_labels(Entries.of(*zip(*merges, strict=True)), int(label.max()) + 1)[
            label
        ]
    return label


def _needed_merges(
    A: Entries, C: Entries, label: Index, labels: list[str], passed: set[bytes]
) -> list[tuple[int, int]]:
    """Pair each cluster that hides a mode with the one which that mode moves most."""
    groups, merges, sensors = (
        grouped(label),
        [],
        C.matrix(int(C.rows.max(initial=0)) + 1, label.size),
    )
    by_column = sensors.tocsc()
    for number, (group, block) in enumerate(zip(groups, diagonal_blocks(A, groups), strict=True)):
        if group.tobytes() in passed:
            continue
        seen = by_column[:, group]
        if not (found := hidden_mode(block, seen[np.unique(seen.indices)].toarray())):
            passed.add(group.tobytes())
            continue
        direction = np.zeros(label.size, complex)
        direction[group] = np.where(np.abs(found[1]) > 1e-9, found[1], 0)
        moved = np.hypot(*(A.times(part, label.size) for part in (direction.real, direction.imag)))
        moved[group] = 0.0
        if moved.max() <= 1e-9 * np.abs(A.values).max() or group.size > DENSE_LIMIT:
            raise _undetectable(found[0], np.abs(direction), labels)
        merges.append((number, int(label[moved.argmax()])))
    return merges


def _undetectable(mode: float, share: np.ndarray, labels: list[str]) -> ModelError:
    involved = np.argsort(-share, kind="stable")[: min(np.count_nonzero(share > 1e-6), 6)]
    return ModelError(
        f"The plant is not detectable: no sensor sees a mode of size {mode:.3g} in "
        f"{', '.join(labels[k] for k in involved)}. Measure more outputs, or estimate fewer "
        "disturbances: each needs a sensor of its own."
    )
