"""Terminal sets: computing an invariant one, and checking the user's. The target is the origin."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csr_array

from dualdecomp.form import Form
from dualdecomp.mpc.general import solve_generally
from dualdecomp.options import Options
from dualdecomp.result import Status
from dualdecomp.runtime.arrays import Vector, canonical

_DENSE_STATES = 150  #: beyond this, only a box is looked for
_MOST_ROWS = 5000
_FAR = 100.0  #: a computed set reaches at most this many times further on one side than the other
_TOLERANCE = 1e-8


class Polyhedron(NamedTuple):
    """The x with lower ≤ rows x ≤ upper."""

    rows: csr_array
    lower: Vector
    upper: Vector
    labels: list[str]

    def selected(self, kept: object) -> "Polyhedron":
        at = np.arange(self.lower.size)[kept]  # type: ignore[call-overload]
        labels = [self.labels[k] for k in at]
        return Polyhedron(self.rows[at], self.lower[at], self.upper[at], labels)

    def limited(self) -> "Polyhedron":
        """Drop the rows that have no limit."""
        return self.selected(np.isfinite(self.lower) | np.isfinite(self.upper))


class Fit(NamedTuple):
    """An invariant set, and how it lies within the lower and the upper limits."""

    set: Polyhedron
    taken: Vector  #: of each quantity's distance to its limit, by the set
    room: Vector  #: that whole distance


def intersection(*parts: Polyhedron) -> Polyhedron:
    rows, lower, upper, labels = zip(*parts, strict=True)
    names = [label for part in labels for label in part]
    return Polyhedron(
        canonical(sp.vstack(rows)), np.concatenate(lower), np.concatenate(upper), names
    )


def invariant_set(closed: csr_array, allowed: Polyhedron) -> Polyhedron | None:
    """Find a subset of `allowed` that x⁺ = closed x never leaves. The origin must lie inside."""
    allowed = allowed.limited()
    if not allowed.lower.size:
        return allowed
    largest = _largest_set(closed, allowed) if closed.shape[0] <= _DENSE_STATES else None
    return largest or _invariant_box(closed, allowed)


def _largest_set(closed: csr_array, allowed: Polyhedron) -> Polyhedron | None:
    """Add each row's image under the dynamics until the rows so far imply it (Gilbert and Tan).

    If a row is λᵀF and |Fx| ≤ far, it stays within Σ |λ| far. Least squares gives such a λ.
    """
    near = np.minimum(-allowed.lower, allowed.upper)
    lower, upper = np.maximum(allowed.lower, -_FAR * near), np.minimum(allowed.upper, _FAR * near)
    far = np.maximum(-lower, upper)
    rows = newest = allowed.rows.toarray()
    source = open_chains = np.arange(near.size)
    while open_chains.size:
        if len(rows) > _MOST_ROWS or np.abs(newest).max() > 1e100:  # the gain does not stabilise
            return None
        newest, scaled = newest @ closed, rows / far[source, None]
        lam = newest @ np.linalg.pinv(scaled, rcond=1e-10)
        spanned = np.abs(lam @ scaled - newest).max(axis=1) <= 1e-11 * np.abs(newest).max(axis=1)
        needed = ~(spanned & (np.abs(lam).sum(axis=1) <= near[open_chains]))
        newest, open_chains = newest[needed], open_chains[needed]
        rows, source = np.vstack([rows, newest]), np.concatenate([source, open_chains])
    labels = [f"terminal set for {allowed.labels[k]}" for k in source]
    return Polyhedron(canonical(rows), lower[source], upper[source], labels)


def _invariant_box(closed: csr_array, allowed: Polyhedron) -> Polyhedron | None:
    """The box |x| ≤ w is invariant if |closed| w ≤ w, as it is for w = Σ |closed|ᵏ 1."""
    size, spread = closed.shape[0], abs(closed)
    w = np.ones(size)
    for _ in range(1000):
        if ((image := spread @ w) < w).all():
            w /= (abs(allowed.rows) @ w / np.minimum(-allowed.lower, allowed.upper)).max()
            return Polyhedron(canonical(sp.eye_array(size)), -w, w, ["terminal set"] * size)
        if (w := 1 + image).max() > 1e12:
            break
    return None


def first_escape(inner: Polyhedron, outer: Polyhedron) -> str | None:
    """Name a row of `outer` that may fail somewhere in `inner`, or return None if none can."""
    size, alone = inner.rows.shape[1], np.diff(inner.rows.indptr) == 1
    low, high = np.full(size, -np.inf), np.full(size, np.inf)
    box = inner.rows[alone]
    ends = np.sort([inner.lower[alone] / box.data, inner.upper[alone] / box.data], axis=0)
    np.maximum.at(low, box.indices, ends[0])
    np.minimum.at(high, box.indices, ends[1])
    rest = inner.selected(~alone)
    for rows, limit in ((outer.rows, outer.upper), (-outer.rows, -outer.lower)):
        limit = limit + _TOLERANCE * np.abs(limit)
        over_box = canonical(rows.maximum(0)) @ high + canonical(rows.minimum(0)) @ low
        for k in np.flatnonzero(over_box > limit):
            if alone.all() or _maximum(rows[[k]].toarray()[0], rest, low, high) > limit[k]:
                return outer.labels[k]
    return None


def _maximum(direction: Vector, rows: Polyhedron, low: Vector, high: Vector) -> float:
    """Maximise over a polyhedron within a box. Infinity stands for any failure."""
    form = Form(
        H=canonical((low.size, low.size)),
        q=-direction,
        G=canonical(rows.rows),
        row_lower=rows.lower,
        row_upper=rows.upper,
        lower=low,
        upper=high,
    )
    result = solve_generally(form, Options(tol=_TOLERANCE / 10))
    return -result.objective if result.status is Status.OPTIMAL else np.inf
