"""Time a solve. Compiling the kernels does not count against the limit."""

import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from numba.core import event

from dualdecomp.arrays import Vector


class _Compilation(event.Listener):
    """Adds up the time in which some thread compiles. A solve's own helpers do so too."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._lock = threading.Lock()
        self._depth, self._since, self.seconds = 0, 0.0, 0.0

    def on_start(self, event: Any) -> None:
        with self._lock:
            self._depth += 1
            if self._depth == 1:
                self._since = time.perf_counter()

    def on_end(self, event: Any) -> None:
        with self._lock:
            self._depth -= 1
            if self._depth == 0:
                self.seconds += time.perf_counter() - self._since


_COMPILATION = _Compilation()
event.register("numba:compiler_lock", _COMPILATION)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_COMPILATION.reset)


class OutOfTime(Exception):
    """Set-up gives up, with an m for which H - diag(m) is semidefinite, to certify a point by."""

    def __init__(self, curvature: Vector) -> None:
        self.curvature = curvature


class Clock:
    def __init__(self, limit: float | None, started: float | None = None) -> None:
        self._limit = float("inf") if limit is None else limit
        self._started = time.perf_counter() if started is None else started
        self._compiled = _COMPILATION.seconds
        self._first_left = self.left
        self._phases = {"iterations": 0.0, "certificate": 0.0}

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._started

    @property
    def left(self) -> float:
        return self._limit - self.elapsed + _COMPILATION.seconds - self._compiled

    def slowness(self, size: int) -> float:
        """Tell by how much the set-up so far was slower than the estimates assume, from 1 to 6."""
        spent = self._first_left - self.left if self._limit < float("inf") else 0.0
        return min(max(spent / (1.5e-8 * size + 0.05), 1.0), 6.0)

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        start = time.perf_counter()
        try:
            yield
        finally:
            self._phases[name] += time.perf_counter() - start

    def seconds(self) -> dict[str, float]:
        """Return the time by phase; what belongs to no other is set-up."""
        return {"setup": self.elapsed - sum(self._phases.values()), **self._phases}
