"""A block cannot be solved in parts, but a very large one is priced and tallied in strips."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np

from dualdecomp.runtime.arrays import Vector
from dualdecomp.runtime.threads import run_beside

Strips: TypeAlias = list[tuple[int, int]]

_ALWAYS_THREADED = 2**30


def cut_strips(start: int, stop: int, count: int) -> Strips:
    return list(pairwise(start + (stop - start) * k // count for k in range(count + 1)))


def on_strips(work: Callable[..., Any], strips: Strips, *arguments: Any) -> list[Any]:
    if len(strips) == 1:
        return [work(*strips[0], *arguments)]
    return run_beside(_ALWAYS_THREADED, *[partial(work, *ends, *arguments) for ends in strips])


def sum_strips(work: Callable[..., None], strips: Strips, total: Vector, *arguments: Any) -> None:
    """Set `total` to the sum of what `work` writes to its last argument."""

    def part(start: int, stop: int) -> Vector:
        work(start, stop, *arguments, out := np.empty(total.size))
        return out

    if len(strips) == 1:
        work(*strips[0], *arguments, total)
    else:
        np.sum(on_strips(part, strips), axis=0, out=total)
