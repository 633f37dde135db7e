"""Cut passes into fixed chunks of work for the threads.

The chunks depend on the problem alone, and partial sums are added in chunk order, so the thread
count cannot change a result.
"""

import functools
from bisect import bisect_left
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from dualdecomp.runtime.machine import default_threads
from dualdecomp.runtime.pool import run_chunks

Outcome = TypeVar("Outcome")

_THREADS: ContextVar[int] = ContextVar("threads", default=1)
_WORTH_A_THREAD = 150_000  # items of a plain pass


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


def threads_for(size: int) -> int:
    """Tell how many threads a plain pass over so many items can use."""
    return min(_count_parts(size), _THREADS.get())


def run_split(work: Callable[..., object], items: int, *arguments: Any) -> None:
    """Give each thread one part, for a pass in which every part has to scan the whole input.

    The pass must have no sum that the split could change.
    """
    if items < _WORTH_A_THREAD:
        work(0, items, *arguments)
    else:
        _run_evenly(work, items, threads_for(items), arguments)


def _count_parts(size: int) -> int:
    """Tell into how many parts to cut a pass, so that each stays in cache."""
    return max(size // _WORTH_A_THREAD, 1)


def row_parts(indptr: NDArray[Any]) -> list[tuple[int, int]]:
    """Cut the rows of a sparse matrix into such parts. A row counts as one more entry."""
    rows = indptr.size - 1
    size = int(indptr[-1]) + rows
    parts = _count_parts(size)
    cuts = [
        bisect_left(range(rows), size * k // parts, key=lambda i: i + indptr.item(i))
        for k in range(1, parts)
    ]
    return list(pairwise([0, *cuts, rows]))


def run_parts(
    work: Callable[..., Outcome], items: int, *arguments: Any, size: int = 0
) -> list[Outcome]:
    """Share out a pass in parts that depend on its size alone, so each may return a sum.

    `size` is its work in entries, if that is more than `items`.
    """
    if items < _WORTH_A_THREAD > size:
        return [work(0, items, *arguments)]
    return _run_evenly(work, items, _count_parts(max(items, size)), arguments)


def run_slices(work: Callable[..., Outcome], *arguments: Any) -> list[Outcome]:
    """Like `run_parts`, but hand `work` its part of each array, or of each named tuple of arrays.

    The first argument is an array.
    """
    items = arguments[0].size
    size = items * max(len(arguments), 3) // 3  # a plain pass has three arrays
    if size < 2 * _WORTH_A_THREAD:
        return [work(*arguments)]

    def on_part(first: int, stop: int) -> Outcome:
        return work(*[_part_of(argument, slice(first, stop)) for argument in arguments])

    return run_parts(on_part, items, size=size)


def _part_of(argument: Any, part: slice) -> Any:
    if isinstance(argument, np.ndarray):
        return argument[part]
    if isinstance(argument, tuple):
        return type(argument)(*[array[part] for array in argument])
    return argument


def run_rows(work: Callable[..., Outcome], indptr: NDArray[Any], *arguments: Any) -> list[Outcome]:
    """Like `run_parts`, for a pass over the rows of a sparse matrix."""
    if (size := int(indptr[-1]) + indptr.size) < 2 * _WORTH_A_THREAD:
        return [work(0, indptr.size - 1, *arguments)]
    tasks = (functools.partial(work, *ends, *arguments) for ends in row_parts(indptr))
    return run_beside(size, *tasks)


def _run_evenly(
    work: Callable[..., Outcome], items: int, parts: int, arguments: tuple[Any, ...]
) -> list[Outcome]:
    edges = [items * k // parts for k in range(parts + 1)]
    tasks = (functools.partial(work, *ends, *arguments) for ends in pairwise(edges))
    return run_beside(_WORTH_A_THREAD, *tasks)


def run_beside(size: int, *tasks: Callable[[], Any]) -> list[Any]:
    """Return the results of independent tasks, which run at once if they are of some `size`.

    Only the first is sure to run on the calling thread, so only it may talk to other ranks.
    """
    if size < _WORTH_A_THREAD:
        return [task() for task in tasks]
    results: list[Any] = [None] * len(tasks)

    def work(first: int, stop: int) -> None:
        results[first:stop] = [task() for task in tasks[first:stop]]

    run_chunks(work, len(tasks), _THREADS.get())
    return results
