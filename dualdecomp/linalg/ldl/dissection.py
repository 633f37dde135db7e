"""Nested dissection by METIS (Karypis and Kumar, 1998), which suits grids over time."""

import threading
from importlib.util import find_spec

import numpy as np
from scipy.sparse import csr_array

from dualdecomp.linalg.ldl.graph import Graph
from dualdecomp.runtime.arrays import Index, where
from dualdecomp.runtime.clock import has_time_for

PER_ENTRY = 1000.0  #: about the nanoseconds that it takes for each entry of the graph
_ONE_AT_A_TIME = threading.Lock()  # METIS seeds and draws from the C library's random numbers


def dissect(graph: Graph, last: Index) -> Index | None:
    """Return an order that ends with dense rows and then `last`, if there is METIS, and time."""
    if not (find_spec("pymetis") and has_time_for(3e-9 * PER_ENTRY * graph.indices.size)):
        return None
    import pymetis

    is_free = np.ones(graph.nodes, np.bool_)
    is_free[last] = False
    dense = is_free & (graph.degrees() > 10 * graph.nodes**0.5)
    nodes = where(is_free & ~dense)
    pattern = np.ones(graph.indices.size, np.bool_), *(a.view(np.int32) for a in graph[::-1])
    links = csr_array(pattern, shape=(graph.nodes, graph.nodes))[nodes][:, nodes]
    if not links.nnz:
        return None
    adjacency = pymetis.CSRAdjacency(links.indptr.astype(np.int64), links.indices.astype(np.int64))
    # Parts of unequal size allow smaller separators. The rest makes it quicker, at no loss.
    options = pymetis.Options(ufactor=400, niter=2, ctype=0)
    with _ONE_AT_A_TIME:
        order, _ = pymetis.nested_dissection(adjacency, options=options)
    return np.concatenate([nodes[np.asarray(order)], where(dense), last])
