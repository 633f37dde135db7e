"""The equilibrated matrix [H Gᵀ; G 0]. Its rows are the *nodes*.

They are the form's columns, its rows, the cones' extra nodes, and one that stands for none.
"""

import numpy as np

from dualdecomp.form import Form
from dualdecomp.kkt.cones import ConeRows
from dualdecomp.kkt.scaling import equilibrate
from dualdecomp.linalg.sparse import column_lengths, row_lengths
from dualdecomp.runtime.arrays import Csr, Index, Unsigned, unsigned
from dualdecomp.runtime.compiled import kernel
from dualdecomp.runtime.threads import run_tasks


class KktMatrix:
    """Holds S [H Gᵀ; G 0] S for a diagonal S, so that (x, y) is S times a vector on the nodes."""

    def __init__(self, form: Form, cones: ConeRows, shared_columns: int = 0) -> None:
        """So many of the last columns are shared. They must be free, and without a cost."""
        n, extras = form.columns, cones.extra_signs
        self.columns, self.first_extra, self.none = n, n + form.rows, n + form.rows + extras.size
        self.sign = np.concatenate([np.ones(n), np.full(form.rows, -1.0), extras, [1.0]])
        last = np.arange(n - shared_columns, n, dtype=np.int32)
        self.shared = np.append(last, form.shared + np.int32(n))
        self.hessian = np.zeros(self.none + 1)  #: the diagonal of H
        self.hessian[:n] = form.H.diagonal()
        pairs = cones.pattern
        #: Where the cones' entries are in `rows`, which holds zeros there, and no diagonal.
        self.cone_entries = np.empty((2, pairs.shape[1]), np.int32)
        self.extra_rows = cones.extra_rows
        self.scale = np.ones(self.none + 1)

        def allocate() -> Csr:
            lengths = np.zeros(self.none + 2, np.uint32)
            lengths[1 : n + 1] = (
                row_lengths(form.H) - (self.hessian[:n] != 0) + column_lengths(form.G)
            )
            lengths[n + 1 : self.first_extra + 1] = row_lengths(form.G)
            if pairs.size:
                lengths[1:] += np.bincount(pairs.ravel(), minlength=self.none + 1).astype(np.uint32)
            indptr = lengths.cumsum(dtype=np.uint32)
            rows = Csr(indptr, np.empty(indptr[-1], np.uint32), np.empty(indptr[-1]))
            _stack(
                unsigned(form.H), unsigned(form.G), pairs, rows, indptr.copy(), self.cone_entries
            )
            return rows

        def find_scale() -> None:
            scales = self.scale[:n], self.scale[n : self.first_extra]
            equilibrate(form, self.hessian[:n], *scales, last)

        self.rows: Csr = run_tasks(form.size, find_scale, allocate)[1]  #: not yet scaled
        self.hessian *= self.scale**2
        self.lengths = np.diff(self.rows.indptr)  #: on all ranks
        self.lengths[self.shared] = form.ranks.sum(self.lengths[self.shared].astype(float))


@kernel
def _stack(H: Csr, G: Csr, pairs: Index, K: Csr, filled: Unsigned, places: Index) -> None:
    n = H.indptr.size - 1
    for j in range(n):
        for p in range(H.indptr[j], H.indptr[j + 1]):
            if H.indices[p] != j:
                K.indices[filled[j]], K.data[filled[j]] = H.indices[p], H.data[p]
                filled[j] += 1
    for i in range(G.indptr.size - 1):
        at = np.uint64(filled[n + i])
        for p in range(G.indptr[i], G.indptr[i + 1]):
            j = G.indices[p]
            K.indices[at], K.data[at] = j, G.data[p]
            K.indices[filled[j]], K.data[filled[j]] = n + i, G.data[p]
            filled[j], at = filled[j] + 1, at + np.uint64(1)
        filled[n + i] = at
    for k in range(pairs.shape[1]):
        for side in range(2):
            i = pairs[side, k]
            K.indices[filled[i]], K.data[filled[i]] = pairs[1 - side, k], 0.0
            places[side, k], filled[i] = filled[i], filled[i] + 1
