"""Layouts with many rows, in which all are dualised and every block is separable.

With so many multipliers, a sum over them for each piece would cost more than the pieces do. So the
threads share out first the columns and then the rows.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from dualdecomp.blocks.columns import Columns, solve_separable
from dualdecomp.linalg.runs import Runs, as_runs, multiply
from dualdecomp.runtime.arrays import Csr, Vector
from dualdecomp.runtime.threads import row_ranges, run_tasks

Part = tuple[int, int, Runs]


class ByRows:
    def __init__(self, by_row: Csr, by_column: Csr) -> None:
        self._size = by_row.data.size + by_column.indptr.size
        self.rows, self.columns = _cut(by_row), _cut(by_column)

    def evaluate(self, multipliers: Vector, q: Vector, columns: Columns) -> tuple[Vector, float]:
        """Minimise the columns; return the rows' activity and the sum of the minima."""
        activity = np.empty(multipliers.size)

        def respond(first: int, stop: int, runs: Runs) -> float:
            multiply(runs, multipliers, q[first:stop], columns.gradient[first:stop])
            return solve_separable(first, stop, columns)

        def multiply_columns(first: int, stop: int, runs: Runs) -> None:
            multiply(runs, columns.x, activity[:0], activity[first:stop])

        value = sum(self._run(respond, self.columns))
        self._run(multiply_columns, self.rows)
        return activity, value

    def _run(self, work: Callable[[int, int, Runs], Any], parts: list[Part]) -> list[Any]:
        return run_tasks(self._size, *[partial(work, *part) for part in parts])


def _cut(matrix: Csr) -> list[Part]:
    def part(first: int, stop: int) -> Part:
        indptr = matrix.indptr[first : stop + 1]
        entries = slice(indptr[0], indptr[-1])
        rows = Csr(indptr - indptr[0], matrix.indices[entries], matrix.data[entries])
        return first, stop, as_runs(rows)

    return run_tasks(
        matrix.data.size, *[partial(part, *ends) for ends in row_ranges(matrix.indptr)]
    )
