"""Merge limits on multiples of one quantity, and share its multiplier out again.

Three reductions come down to this: a one-entry row, a substituted column and a parallel row each
say `lower ≤ ratio · quantity + offset ≤ upper` of a quantity that has limits of its own.
"""

from typing import NamedTuple

import numpy as np

from dualdecomp.runtime.arrays import Index, Vector
from dualdecomp.runtime.compiled import inlined, vector_kernel
from dualdecomp.runtime.threads import run_ranges, thread_ranges

NO_OFFSET = np.zeros(0)


class Multiples(NamedTuple):
    """Item `source[k]` limits `ratio[k]` times quantity `target[k]`, plus an offset."""

    source: Index
    target: Index
    ratio: Vector


class Limits(NamedTuple):
    lower: Vector
    upper: Vector


def intersect(multiples: Multiples, offset: Vector, sources: Limits, own: Limits) -> Limits:
    """Return each quantity's tightest limits.

    Limits that cross are closed to a point. The solve then misses the original rows, which either
    was rounding or leads to a proof of infeasibility in the user's own terms.
    """
    merged = Limits(np.empty(own.lower.size), np.empty(own.lower.size))
    run_ranges(_intersect, thread_ranges(own.lower.size), multiples, offset, sources, own, merged)
    return merged


def share_out(
    multiples: Multiples, offset: Vector, sources: Limits, own: Limits, multipliers: Vector
) -> tuple[Vector, Vector]:
    """Give each multiplier to the item with the tightest limit; return theirs, and what is left."""
    theirs, left = np.zeros(sources.lower.size), np.empty(multipliers.size)
    holder = np.empty(multipliers.size, np.int32)
    arguments = multiples, offset, sources, own, multipliers, holder, theirs, left
    run_ranges(_share_out, thread_ranges(multipliers.size), *arguments)
    return theirs, left


@inlined
def _ends(multiples: Multiples, offset: Vector, sources: Limits, k: int) -> tuple[float, float]:
    i, ratio, shift = multiples.source[k], multiples.ratio[k], offset[k] if offset.size else 0.0
    a, b = (sources.lower[i] - shift) / ratio, (sources.upper[i] - shift) / ratio
    return min(a, b), max(a, b)


@vector_kernel
def _intersect(
    first: int,
    stop: int,
    multiples: Multiples,
    offset: Vector,
    sources: Limits,
    own: Limits,
    merged: Limits,
) -> None:
    for j in range(first, stop):
        merged.lower[j], merged.upper[j] = own.lower[j], own.upper[j]
    for k in range(multiples.source.size):
        j = multiples.target[k]
        if first <= j < stop:
            low, high = _ends(multiples, offset, sources, k)
            merged.lower[j], merged.upper[j] = max(merged.lower[j], low), min(merged.upper[j], high)
    for j in range(first, stop):
        if merged.lower[j] > merged.upper[j]:
            middle = merged.lower[j] / 2 + merged.upper[j] / 2
            merged.lower[j] = merged.upper[j] = min(max(middle, own.lower[j]), own.upper[j])


@vector_kernel
def _share_out(
    first: int,
    stop: int,
    multiples: Multiples,
    offset: Vector,
    sources: Limits,
    own: Limits,
    multipliers: Vector,
    holder: Index,
    theirs: Vector,
    left: Vector,
) -> None:
    tightest = left  # the limit on the multiplier's side, signed so that less is tighter
    for j in range(first, stop):
        tightest[j], holder[j] = own.upper[j] if multipliers[j] > 0 else -own.lower[j], -1
    for k in range(multiples.source.size):
        j = multiples.target[k]
        if first <= j < stop and multipliers[j] != 0:
            low, high = _ends(multiples, offset, sources, k)
            limit = high if multipliers[j] > 0 else -low
            # A tie goes to the item: a host may have no place for a bound's multiplier.
            if limit <= tightest[j] and limit < np.inf:
                tightest[j], holder[j] = limit, k
    for j in range(first, stop):
        left[j] = multipliers[j] if holder[j] < 0 else 0.0
        if holder[j] >= 0:
            theirs[multiples.source[holder[j]]] = multipliers[j] / multiples.ratio[holder[j]]
