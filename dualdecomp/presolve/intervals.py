"""Merge limits on multiples of one quantity, and share its multiplier out again.

Three reductions come down to this: a one-entry row, a substituted column and a parallel row each
say `lower ≤ ratio · quantity + offset ≤ upper` of a quantity that has limits of its own.
"""

from typing import NamedTuple

import numpy as np

from dualdecomp.arrays import Index, Vector
from dualdecomp.compiled import kernel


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
    merged = Limits(own.lower.copy(), own.upper.copy())
    _intersect(multiples, offset, sources, own, merged)
    return merged


def share_out(
    multiples: Multiples, offset: Vector, sources: Limits, own: Limits, multipliers: Vector
) -> Vector:
    """Move each multiplier, in place, to the item with the tightest limit, and return theirs."""
    shares = np.zeros(multiples.source.size)
    _share_out(multiples, offset, sources, own, multipliers, shares)
    return shares


@kernel
def _intersect(
    multiples: Multiples, offset: Vector, sources: Limits, own: Limits, merged: Limits
) -> None:
    for k in range(multiples.source.size):
        i, j, ratio = multiples.source[k], multiples.target[k], multiples.ratio[k]
        a, b = (sources.lower[i] - offset[k]) / ratio, (sources.upper[i] - offset[k]) / ratio
        merged.lower[j] = max(merged.lower[j], min(a, b))
        merged.upper[j] = min(merged.upper[j], max(a, b))
    for j in range(own.lower.size):
        if merged.lower[j] > merged.upper[j]:
            middle = merged.lower[j] / 2 + merged.upper[j] / 2
            merged.lower[j] = merged.upper[j] = min(max(middle, own.lower[j]), own.upper[j])


@kernel
def _share_out(
    multiples: Multiples,
    offset: Vector,
    sources: Limits,
    own: Limits,
    multipliers: Vector,
    shares: Vector,
) -> None:
    tightest = np.empty(
        multipliers.size
    )  # on the multiplier's side, signed so that less is tighter
    holder = np.empty(multipliers.size, np.int32)
    for j in range(multipliers.size):
        tightest[j] = own.upper[j] if multipliers[j] > 0 else -own.lower[j]
        holder[j] = -1
    for k in range(multiples.source.size):
        i, j, ratio = multiples.source[k], multiples.target[k], multiples.ratio[k]
        if multipliers[j] != 0:
            a, b = (sources.lower[i] - offset[k]) / ratio, (sources.upper[i] - offset[k]) / ratio
            limit = max(a, b) if multipliers[j] > 0 else -min(a, b)
            # A tie goes to the item: a host may have no place for a bound's multiplier.
            if limit <= tightest[j] and limit < np.inf:
                tightest[j], holder[j] = limit, k
    for j in range(multipliers.size):
        if holder[j] >= 0:
            shares[holder[j]] = multipliers[j] / multiples.ratio[holder[j]]
            multipliers[j] = 0.0
