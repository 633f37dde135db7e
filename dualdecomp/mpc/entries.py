"""Sparse matrices as lists of entries, whose values may change from step to step.

SciPy spends longer on checking a small matrix than a controller may take for a whole new model.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from dualdecomp.runtime.arrays import Mask, Vector, check_size

Positions: TypeAlias = NDArray[np.integer[Any]]


class Entries(NamedTuple):
    """Entries at the same place add up."""

    rows: Positions
    columns: Positions
    values: Vector  #: a row for each step from now; the last holds for ever

    @staticmethod
    def of(rows: Any, columns: Any, values: Any = 1.0) -> "Entries":
        """Make entries that do not change."""
        rows = np.asarray(rows, np.int64)
        return Entries(rows, np.asarray(columns, np.int64), values * np.ones((1, rows.size)))

    @staticmethod
    def of_matrix(matrix: csr_array) -> "Entries":
        rows = np.arange(matrix.shape[0]).repeat(matrix.indptr[1:] - matrix.indptr[:-1])
        return Entries(rows, matrix.indices.astype(np.int64), matrix.data[None])

    @staticmethod
    def of_blocks(blocks: Iterable[tuple[Any, Any, Vector]]) -> "Entries":
        """Take dense blocks, or series of them, each given after its rows and its columns."""
        parts = []
        for rows, columns, block in blocks:
            if block.size:
                series = block if block.ndim == 3 else block[None]
                i, j = np.nonzero(series[0] if len(series) == 1 else series.any(axis=0))
                parts.append(Entries(np.asarray(rows)[i], np.asarray(columns)[j], series[:, i, j]))
        return joined(parts)

    def where(self, kept: Mask | Positions) -> "Entries":
        return Entries(self.rows[kept], self.columns[kept], self.values[:, kept])

    def during(self, steps: slice) -> "Entries":
        """Keep some of the steps, or the last if all of them lie beyond it."""
        values = self.values[steps]
        return Entries(self.rows, self.columns, values if len(values) else self.values[-1:])

    def scaled(self, factor: Any) -> "Entries":
        return Entries(self.rows, self.columns, factor * self.values)

    def transposed(self) -> "Entries":
        return Entries(self.columns, self.rows, self.values)

    def times(self, z: Vector, size: int) -> Vector:
        """Multiply a vector by the present matrix, or each row of `z` by that of its step."""
        if z.ndim == 1:
            terms = self.values[0] * z[self.columns]
            return np.bincount(self.rows, terms, size).astype(np.float64, copy=False)
        terms = lasting(self.values, len(z)) * z[:, self.columns]
        places = self.rows + size * np.arange(len(z))[:, None]
        sums = np.bincount(places.ravel(), terms.ravel(), size * len(z))
        return sums.astype(np.float64, copy=False).reshape(len(z), size)

    def substituted(self, columns: range, definitions: "Entries") -> "Entries":
        """Replace each of some columns by the row of `definitions` that has its number."""
        named = (self.columns >= columns.start) & (self.columns < columns.stop)
        if not named.any():
            return self
        outer, order = self.where(named), definitions.rows.argsort(kind="stable")
        first, stop = definitions.rows[order].searchsorted([outer.columns, outer.columns + 1])
        counts = stop - first
        outer = outer.where(np.arange(counts.size).repeat(counts))
        within = np.arange(outer.rows.size) + (stop - counts.cumsum()).repeat(counts)
        inner = definitions.where(order[within])
        steps = max(len(outer.values), len(inner.values))
        values = lasting(outer.values, steps) * lasting(inner.values, steps)
        return joined([self.where(~named), Entries(outer.rows, inner.columns, values)])

    def matrix(self, height: int, width: int) -> csr_array:
        """Return the present matrix, in canonical form."""
        check_size(max(self.rows.size, height, width))
        keys = self.rows * np.int64(width) + self.columns
        order = keys.argsort(kind="stable")
        keys, data = keys[order], self.values[0, order]
        if (repeated := keys[1:] == keys[:-1]).any():
            heads = np.concatenate([[0], (~repeated).nonzero()[0] + 1])
            keys, data = keys[heads], np.add.reduceat(data, heads)
        if not data.all():
            keys, data = keys[data != 0], data[data != 0]
        indptr = keys.searchsorted(np.arange(height + 1) * np.int64(width)).astype(np.int32)
        return csr_array((data, (keys % max(width, 1)).astype(np.int32), indptr), (height, width))


def joined(parts: Sequence[Entries]) -> Entries:
    """Add up matrices."""
    if not parts:
        return Entries.of([], [])
    steps = max([len(part.values) for part in parts])
    return Entries(
        np.concatenate([part.rows for part in parts], dtype=np.int64),
        np.concatenate([part.columns for part in parts], dtype=np.int64),
        np.concatenate([lasting(part.values, steps) for part in parts], axis=1),
    )


def lasting(series: Vector, steps: int) -> Vector:
    """Cut a series to a length, or repeat its last entry up to it."""
    return series if len(series) == steps else series.take(np.arange(steps), axis=0, mode="clip")
