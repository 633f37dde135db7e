"""The helper threads. Numba's own pools are not safe under both `fork` and Python threads.

Waking a thread takes as long as a small piece of work, and far longer on a busy virtual machine.
So a thread that has to wait first watches a counter for about a millisecond, and only then sleeps.
"""

import atexit
import os
import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar, copy_context
from queue import Empty, SimpleQueue
from typing import Any

import numpy as np

from dualdecomp.runtime.atomics import Counters, read
from dualdecomp.runtime.compiled import kernel
from dualdecomp.runtime.machine import available_cores

_LOOKS = 200_000  # of about five nanoseconds each
_GRACE = 1500  # more looks, in which the thread that counted lets go of the GIL
_PATIENCE = 0.1  # seconds; Ctrl-C may have kept a helper from saying that it left

_HELPED: ContextVar["_Job | None"] = ContextVar("helped", default=None)


def run_chunks(work: Callable[..., object], chunks: int, threads: int, *arguments: Any) -> None:
    """Call `work(first, stop, *arguments)` on ranges that cover the chunks.

    The calling thread takes the first chunk, and then each thread takes the next that is left. So
    a helper that is slow, or busy with another task, holds nobody up.
    """
    if min(threads, chunks) <= 1:
        work(0, chunks, *arguments)
        return
    job = _Job(lambda chunk: work(chunk, chunk + 1, *arguments), chunks)
    helpers = max(min(threads, available_cores()) - 1, 1)
    try:
        _pool(helpers).call(job, min(helpers, chunks - 1))
        if outer := _HELPED.get():
            outer.tell(job)
        job.work(0)
        job.take_part()
        job.wait()
    finally:
        job.close()


class _Job:
    def __init__(self, work: Callable[[int], object], chunks: int) -> None:
        self.work, self._left = work, deque(range(1, chunks))
        self._context = copy_context()  # with the thread count and NumPy's `errstate`
        self._busy: list[threading.Lock] = []  # one for each helper that came
        self._errors: list[BaseException] = []
        self._news: SimpleQueue[_Job | None] = SimpleQueue()
        self._told = np.zeros(1, np.int64)

    def take_part(self) -> None:
        while True:
            try:
                chunk = self._left.popleft()
            except IndexError:
                return
            self.work(chunk)

    def help(self) -> None:
        """Take part from another thread. An error is raised there, and by `wait` too."""
        context = self._context.copy()
        context.run(_HELPED.set, self)
        try:
            with (busy := threading.Lock()):
                self._busy.append(busy)
                try:
                    context.run(self.take_part)
                except BaseException as error:
                    self._left.clear()
                    self._errors.append(error)
                    raise
        finally:
            self.tell(None)

    def tell(self, inner: "_Job | None") -> None:
        """Say that a helper has begun a job of its own, or has left."""
        self._news.put(inner)
        self._told[0] += 1

    def wait(self) -> None:
        """Wait for the helpers, and meanwhile help with the jobs that they begin."""
        while any(busy.locked() for busy in self._busy):
            seen = self._told.item()
            if self._news.empty():
                _watch(self._told, seen)
            with suppress(Empty):
                if inner := self._news.get(timeout=_PATIENCE):
                    inner.help()
        if self._errors:
            raise self._errors.pop()

    def close(self) -> None:
        """After Ctrl-C, no thread may still be writing when the point is read."""
        self._left.clear()
        for busy in self._busy:
            with busy:
                pass
        self._errors.clear()
        del self.work  # a helper holds on to its last job, and must not keep the arrays alive


class _Pool:
    """Python's own executor takes locks in Python code, where Ctrl-C can leave them held."""

    def __init__(self, helpers: int) -> None:
        self._jobs: SimpleQueue[tuple[_Job, int] | None] = SimpleQueue()
        self._calls = np.zeros(1, np.int64)
        self._threads: list[threading.Thread] = []
        _watch(self._calls, 1)  # if a helper compiled it, a `fork` might copy a held lock
        for _ in range(helpers):
            thread = threading.Thread(target=self._serve, name="dualdecomp", daemon=True)
            thread.start()
            self._threads.append(thread)

    def call(self, job: _Job, helpers: int) -> None:
        number = self._calls.item() + 1
        for _ in range(helpers):
            self._jobs.put((job, number))
        self._calls[0] = number

    def _serve(self) -> None:
        for job, number in iter(self._jobs.get, None):
            with suppress(BaseException):
                job.help()
            _watch(self._calls, number)
        self._jobs.put(None)  # for the next helper

    def close(self) -> None:
        self._jobs.put(None)
        for thread in self._threads:
            if thread is not threading.current_thread():
                thread.join()


_pools: dict[int, _Pool] = {}


def _pool(helpers: int) -> _Pool:
    if (pool := _pools.get(helpers)) is None:
        pool = _pools.setdefault(helpers, new := _Pool(helpers))
        if pool is not new:  # another thread was quicker
            new.close()
    return pool


def _close_pools() -> None:
    """End the helpers; the next job starts new ones. A job that is under way still finishes."""
    while _pools:
        _pools.popitem()[1].close()


@kernel
def _watch(counter: Counters, seen: int) -> float:
    """Return soon after the counter has changed, or when `_LOOKS` are spent.

    Each look waits for a division, so that a thread on the same core keeps nearly all of it.
    """
    looks, quotient = _LOOKS, 2.0
    while looks:
        looks = looks - 1 if read(counter, 0) == seen else min(looks - 1, _GRACE)
        quotient = 1 + 1 / quotient
    return quotient


atexit.register(_close_pools)  # no helper may be in compiled code while the interpreter frees it
if hasattr(os, "register_at_fork"):  # Python warns of a fork beside other threads, even idle ones
    os.register_at_fork(before=_close_pools, after_in_child=_pools.clear)
