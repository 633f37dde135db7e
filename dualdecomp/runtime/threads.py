"""Share work out over the threads, as independent tasks or as ranges of one pass.

The ranges depend on the problem alone, and partial sums are added in their order, so the thread
count cannot change a result.
"""

from bisect import bisect_left
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from itertools import pairwise
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from dualdecomp.runtime.grain import PASS
from dualdecomp.runtime.machine import default_threads

Outcome = TypeVar("Outcome")
Ranges: TypeAlias = list[tuple[int, int]]

_THREADS: ContextVar[int] = ContextVar("threads", default=1)


@contextmanager
def using_threads(threads: int | None) -> Iterator[None]:
    """Let the functions below use this many threads, or the default number, for one solve."""
    token = _THREADS.set(int(threads or default_threads()))
    try:
        yield
    finally:
        _THREADS.reset(token)


def current_threads() -> int:
    return _THREADS.get()


def run_tasks(size: float, *tasks: Callable[[], Any]) -> list[Any]:
    """Return the results of independent tasks, which run at once if they are of some `size`.

    Only the first is sure to run on the calling thread, so only it may talk to other ranks.
    """
    if size < PASS:
        return [task() for task in tasks]
    from dualdecomp.runtime.pool import run_chunks  # it loads Numba

    results: list[Any] = [None] * len(tasks)

    def work(first: int, stop: int) -> None:
        results[first:stop] = [task() for task in tasks[first:stop]]

    run_chunks(work, len(tasks), _THREADS.get())
    return results


def run_ranges(
    work: Callable[..., Outcome], ranges: Ranges | int, *arguments: Any, size: int = 0
) -> list[Outcome]:
    """Return `work(first, stop, *arguments)` for each range.

    A number of items is cut into ranges that stay in cache. `size` is then their work in entries,
    if that is more.
    """
    if not isinstance(ranges, list):
        if ranges < 2 * PASS > size:
            return [work(0, ranges, *arguments)]
        ranges = even_ranges(ranges, max(ranges, size) // PASS)
    if len(ranges) == 1:
        return [work(*ranges[0], *arguments)]
    return run_tasks(PASS, *[partial(work, *ends, *arguments) for ends in ranges])


def even_ranges(items: int, count: int, first: int = 0) -> Ranges:
    return list(pairwise(first + items * k // count for k in range(count + 1)))


def row_ranges(indptr: NDArray[Any]) -> Ranges:
    """Cut the rows of a sparse matrix by their entries. A row counts as one more entry."""
    rows = indptr.size - 1
    size = indptr.item(rows) + rows
    if (count := size // PASS) < 2:
        return [(0, rows)]
    cuts = [
        bisect_left(range(rows), size * k // count, key=lambda i: i + indptr.item(i))
        for k in range(1, count)
    ]
    return list(pairwise([0, *cuts, rows]))


def thread_ranges(items: int) -> Ranges:
    """Give each thread one range, for a pass without sums in which each scans the whole input."""
    return even_ranges(items, min(items // PASS, _THREADS.get())) if items >= PASS else [(0, items)]


def run_slices(work: Callable[..., Outcome], *arguments: Any) -> list[Outcome]:
    """Like `run_ranges`, but hand `work` its part of each array, or of each named tuple of arrays.

    The first argument is an array.
    """
    items = arguments[0].size
    size = items * max(len(arguments), 3) // 3  # a plain pass has three arrays
    if size < 2 * PASS:
        return [work(*arguments)]

    def on_part(first: int, stop: int) -> Outcome:
        return work(*[_part_of(argument, slice(first, stop)) for argument in arguments])

    return run_ranges(on_part, items, size=size)


def _part_of(argument: Any, part: slice) -> Any:
    if isinstance(argument, np.ndarray):
        return argument[part]
    if isinstance(argument, tuple):
        return type(argument)(*[array[part] for array in argument])
    return argument
