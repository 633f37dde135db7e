"""NumPy's arithmetic on long vectors, shared out over the threads."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dualdecomp.runtime.arrays import Vector
from dualdecomp.runtime.threads import run_slices


def entrywise(operation: Callable[..., Any], *operands: Any) -> Vector:
    """Like a ufunc, `operation` writes to its last argument. The first operand is a vector."""
    run_slices(operation, *operands, out := np.empty(operands[0].size))
    return out


def copied(vector: Vector) -> Vector:
    run_slices(np.copyto, out := np.empty(vector.size), vector)
    return out


def plus_multiple(
    vector: Vector, factor: Vector | float, other: Vector, out: Vector | None = None
) -> Vector:
    out = np.empty(vector.size) if out is None else out
    run_slices(_plus_multiple, vector, factor, other, out)
    return out


def _plus_multiple(vector: Vector, factor: Vector | float, other: Vector, out: Vector) -> None:
    np.add(vector, np.multiply(factor, other, out), out)
