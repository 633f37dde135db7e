"""Test in one pass that a plan meets the optimality conditions of its form, all but exactly.

It reads only the form and the point. It asks far more than the certifier, which takes whatever
fails here, and which in Python takes longer than a small step does.
"""

import numpy as np

from dualdecomp.form import Point
from dualdecomp.mpc.working_set import Vectors
from dualdecomp.runtime.arrays import Csr, Vector
from dualdecomp.runtime.compiled import inlined, kernel

_RESIDUAL = 1e-4  # of `tol`, beside the largest term of a row or of a column's gradient
_FLOOR = 1e-5  # of `tol`, beside the largest terms anywhere, or 1 if that is less
_GAP = 1e-3  # of `tol`, beside the objective


@kernel
def exact_objective(
    H: Csr, G: Csr, given: Vectors, constant: float, point: Point, tol: float, work: Vector
) -> float:
    """Return the objective, or NaN if the test fails. `work` has two entries for each column."""
    (x, y, z), n = point, given.q.size
    gradient, largest = work[:n], work[n : 2 * n]
    objective = gap = widest = steepest = 0.0
    holds = True
    for j in range(n):
        curved, largest[j] = 0.0, abs(given.q[j])
        for p in range(H.indptr[j], H.indptr[j + 1]):
            term = H.data[p] * x[H.indices[p]]
            curved, largest[j] = curved + term, max(largest[j], abs(term))
        gradient[j] = curved + given.q[j] + z[j]
        objective += x[j] * (curved / 2 + given.q[j])
        holds &= given.lower[j] <= x[j] <= given.upper[j]
        gap += _slackness(z[j], x[j], given.lower[j], given.upper[j])
        widest, steepest = max(widest, abs(x[j])), max(steepest, largest[j])
    for i in range(y.size):
        value = size = norm = 0.0
        for p in range(G.indptr[i], G.indptr[i + 1]):
            j, a = G.indices[p], G.data[p]
            value, size, norm = value + a * x[j], max(size, abs(a * x[j])), max(norm, abs(a))
            gradient[j] += a * y[i]
            largest[j] = max(largest[j], abs(a * y[i]))
        excess = max(value - given.row_upper[i], given.row_lower[i] - value)
        # Where all terms vanish, the rounding of the larger signals remains.
        holds &= excess <= _RESIDUAL * tol * size + _FLOOR * tol * min(norm * widest, 1.0)
        gap += _slackness(y[i], value, given.row_lower[i], given.row_upper[i])
    for j in range(n):
        holds &= abs(gradient[j]) <= _RESIDUAL * tol * largest[j] + _FLOOR * tol * min(
            steepest, 1.0
        )
        gap += abs(gradient[j] * x[j])
    total = objective + constant
    return total if holds and gap <= _GAP * tol * min(abs(total), abs(objective)) else np.nan


@inlined
def _slackness(multiplier: float, value: float, lower: float, upper: float) -> float:
    """It is infinite if the multiplier leans on a side that is free."""
    return abs(multiplier * (value - (upper if multiplier > 0 else lower))) if multiplier else 0.0
