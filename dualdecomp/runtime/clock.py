"""Time a solve. Compiling the kernels does not count against the limit."""

import gc
import os
import threading
import time
from collections.abc import Iterator
from contextlib import ContextDecorator, contextmanager
from contextvars import ContextVar

from dualdecomp.runtime.arrays import Vector


class _Compiling(ContextDecorator):
    """Adds up the time in which some thread compiles or loads one of our kernels.

    Meanwhile it pauses the garbage collector, which slows compiling by a tenth.
    """

    def __init__(self) -> None:
        self._paused = False
        self.reset()

    def reset(self) -> None:
        self._lock = threading.Lock()
        self._depth, self._since, self.seconds = 0, 0.0, 0.0
        if self._paused:
            gc.enable()

    def __enter__(self) -> None:
        with self._lock:
            self._depth += 1
            if self._depth == 1:
                self._since, self._paused = time.perf_counter(), gc.isenabled()
                gc.disable()

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._depth -= 1
            if self._depth == 0:
                self.seconds += time.perf_counter() - self._since
                if self._paused:
                    self._paused = False
                    gc.enable()


COMPILING = _Compiling()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=COMPILING.reset)


class OutOfTime(Exception):
    """Set-up gives up. It holds an m for which H - diag(m) is semidefinite."""

    def __init__(self, convexity: Vector) -> None:
        self.convexity = convexity


class Overdue(Exception):
    """An ordering has used the time that `Clock.allowing` gave it."""


_HEEDED: ContextVar[tuple["Clock", float] | None] = ContextVar("heeded", default=None)


def has_time_for(seconds: float) -> bool:
    return (heeded := _HEEDED.get()) is None or heeded[0].left - seconds >= heeded[1]


def heed_limit() -> None:
    if not has_time_for(0.0):
        raise Overdue


class _Stopwatch:
    seconds = 0.0

    def __enter__(self) -> None:
        self.seconds -= time.perf_counter()

    def __exit__(self, *error: object) -> None:
        self.seconds += time.perf_counter()


class Clock:
    def __init__(self, limit: float | None, started: float | None = None) -> None:
        self.limit = float("inf") if limit is None else limit
        self._started = time.perf_counter() if started is None else started
        self._compiled, self._before = COMPILING.seconds, self.elapsed
        self.iterating, self.certifying = _Stopwatch(), _Stopwatch()

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._started

    @property
    def left(self) -> float:
        return self.limit - self.elapsed + COMPILING.seconds - self._compiled

    @contextmanager
    def allowing(self, share: float) -> Iterator[None]:
        """Let what calls `heed_limit` have this share of the time that is left."""
        token = _HEEDED.set((self, (1 - share) * self.left) if self.limit < float("inf") else None)
        try:
            yield
        finally:
            _HEEDED.reset(token)

    def slowness(self, size: int) -> float:
        """Tell by how much the set-up so far was slower than the estimates assume, from 1 to 6."""
        spent = self.limit - self.left - self._before if self.limit < float("inf") else 0.0
        return min(max(spent / (1.5e-8 * size + 0.05), 1.0), 6.0)

    def seconds(self) -> dict[str, float]:
        """Return the time by phase; what belongs to no other is set-up."""
        phases = {"iterations": self.iterating.seconds, "certificate": self.certifying.seconds}
        return {"setup": self.elapsed - sum(phases.values()), **phases}
