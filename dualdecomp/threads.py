"""Run kernels over fixed chunks of work on our own threads.

The chunks depend on the problem alone, and partial sums are added in chunk order, so the thread
count cannot change a result. Numba's own pools are not safe under both `fork` and Python threads.
"""

import functools
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any

from threadpoolctl import ThreadpoolController


def available_cores() -> int:
    """Count the cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(available_cores() - 1, 1), thread_name_prefix="dualdecomp")


def run_chunks(work: Callable[..., object], chunks: int, threads: int, *arguments: Any) -> None:
    """Call `work(first, stop, *arguments)` on ranges that cover the chunks, one for each thread."""
    threads = min(threads, chunks)
    if threads <= 1:
        work(0, chunks, *arguments)
        return
    edges = [chunks * k // threads for k in range(threads + 1)]
    others = [_pool().submit(work, edges[k], edges[k + 1], *arguments) for k in range(1, threads)]
    try:
        work(0, edges[1], *arguments)
        for other in others:
            other.result()
    except BaseException:
        wait(others)  # after Ctrl-C, no thread may still be writing when the point is read
        raise


_THREADS: ContextVar[int] = ContextVar("threads", default=1)
_WORTH_A_THREAD = 150_000  # items of a plain pass


@contextmanager
def using_threads(threads: int | None) -> Iterator[None]:
    """Let `run_split` and `run_beside` use this many threads, or all cores, for one solve."""
    token = _THREADS.set(int(threads or available_cores()))
    try:
        yield
    finally:
        _THREADS.reset(token)


def current_threads() -> int:
    return _THREADS.get()


def run_split(work: Callable[..., object], items: int, *arguments: Any, size: int = 0) -> None:
    """Share out a pass whose items are independent: it has no sum that the split could change.

    `size` is its work in entries, if that is more than `items`.
    """
    if (useful := max(items, size) // _WORTH_A_THREAD) < 2:
        work(0, items, *arguments)
    else:
        run_chunks(work, items, min(_THREADS.get(), useful), *arguments)


def run_beside(size: int, *tasks: Callable[[], Any]) -> list[Any]:
    """Return the results of independent tasks, which run at once if they are of some `size`."""
    results: list[Any] = [None] * len(tasks)

    def work(first: int, stop: int) -> None:
        results[first:stop] = [task() for task in tasks[first:stop]]

    with using_threads(1) if (threads := _THREADS.get()) > 1 else nullcontext():
        run_chunks(work, len(tasks), threads if size > _WORTH_A_THREAD else 1)
    return results


class _SerialBlas:
    """Holds BLAS at one thread for as long as any caller needs it so."""

    def __init__(self) -> None:
        import scipy.linalg  # noqa: F401  # its own BLAS must be loaded before it can be found

        self._lock = threading.Lock()
        self._callers = 0
        self._controller = ThreadpoolController()

    def enter(self) -> None:
        with self._lock:
            if not self._callers:
                self._limit = self._controller.limit(limits=1, user_api="blas")
            self._callers += 1

    def leave(self) -> None:
        with self._lock:
            self._callers -= 1
            if not self._callers:
                self._limit.restore_original_limits()


_blas = functools.cache(_SerialBlas)


@contextmanager
def serial_blas() -> Iterator[None]:
    """Keep LAPACK's rounding independent of the machine's core count."""
    blas = _blas()
    blas.enter()
    try:
        yield
    finally:
        blas.leave()


if hasattr(os, "register_at_fork"):  # a child has the parent's objects but none of its threads
    os.register_at_fork(after_in_child=_pool.cache_clear)
    os.register_at_fork(after_in_child=_blas.cache_clear)
