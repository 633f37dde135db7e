"""The pattern of a symmetric matrix, seen as a graph."""

from typing import NamedTuple

import numpy as np

from dualdecomp.runtime.arrays import Index, Mask, Unsigned
from dualdecomp.runtime.compiled import vector_kernel


class Graph(NamedTuple):
    """Compressed rows of both triangles. Diagonal entries may be present or not."""

    indptr: Unsigned
    indices: Unsigned

    @property
    def nodes(self) -> int:
        return self.indptr.size - 1

    def degrees(self) -> Index:
        return np.diff(self.indptr).view(np.int32)

    def components(self, chosen: Mask) -> Index:
        """Number the connected parts of the chosen nodes from 0. Other nodes get -1."""
        label = np.full(self.nodes, -1, np.int32)
        _flood(self.indptr, self.indices, chosen.copy(), label, np.empty_like(label))
        return label


@vector_kernel
def _flood(indptr: Unsigned, indices: Unsigned, open_: Mask, label: Index, stack: Index) -> None:
    parts = 0
    for root in range(label.size):
        if not open_[root]:
            continue
        open_[root], stack[0], height = False, root, 1
        while height:
            height -= 1
            i = stack[height]
            label[i] = parts
            for p in range(indptr[i], indptr[i + 1]):
                if open_[indices[p]]:
                    open_[indices[p]], stack[height] = False, indices[p]
                    height += 1
        parts += 1
