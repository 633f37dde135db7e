"""Columns that linear rows define: a lifted expression, or the largest of several."""

import math

from dualdecomp.form import Form
from dualdecomp.form.auxiliary.order import Dependencies, Order
from dualdecomp.runtime.arrays import Csr, Index, Vector, unsigned
from dualdecomp.runtime.compiled import vector_kernel


class LinearRows:
    def __init__(self, order: Order, nodes: Index) -> None:
        self._plan = order.graph, order.pivot, nodes

    def settle(self, form: Form, x: Vector) -> bool:
        limits = form.row_lower, form.row_upper, form.lower, form.upper
        return _settle(unsigned(form.G), *self._plan, *limits, x)


@vector_kernel
def _settle(
    G: Csr,
    graph: Dependencies,
    pivot: Vector,
    nodes: Index,
    row_lower: Vector,
    row_upper: Vector,
    lower: Vector,
    upper: Vector,
    x: Vector,
) -> bool:
    holds = True
    for k in nodes:
        j = graph.column[k]
        value, least, most, depends = x[j], -math.inf, math.inf, False
        x[j] = 0.0
        for r in range(graph.start[k], graph.start[k + 1]):
            i, others = graph.rows[r], 0.0
            for p in range(G.indptr[i], G.indptr[i + 1]):
                others += G.data[p] * x[G.indices[p]]
            a, b = (row_lower[i] - others) / pivot[r], (row_upper[i] - others) / pivot[r]
            least, most = max(least, min(a, b)), min(most, max(a, b))
            depends |= G.indptr[i + 1] - G.indptr[i] > 1
            holds &= math.isfinite(others)
        holds &= least <= most
        # Constants alone define nothing: they bound an inner column, as in sum_largest.
        if depends and most == math.inf and least > -math.inf:
            value = max(least, lower[j])
        elif depends and least == -math.inf and most < math.inf:
            value = min(most, upper[j])
        x[j] = min(max(value, least), most)
    return holds
