"""Hold BLAS at one thread while we use it, so that its rounding is the same on any machine."""

import functools
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

from threadpoolctl import ThreadpoolController


@functools.cache
def _libraries() -> tuple[Any, Any]:
    """Return those whose limit holds for the whole process, and those with one for each thread."""
    import scipy.linalg  # noqa: F401  # its own BLAS must be loaded before it can be found

    blas = ThreadpoolController().select(user_api="blas")
    own = blas.select(internal_api="mkl", threading_layer="openmp")
    others = [each["filepath"] for each in blas.info() if each not in own.info()]
    return blas.select(filepath=others), own


class _ProcessLimit:
    """Set by the first caller and lifted by the last, which may be on another thread."""

    def __init__(self) -> None:
        self._lock, self._callers = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._callers:
                self._limit = _libraries()[0].limit(limits=1)
                self._let_go()
            self._callers += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._callers -= 1
            if not self._callers:
                self._limit.restore_original_limits()
                self._let_go()

    def _let_go(self) -> None:
        """OpenBLAS obeys only the thread that last set its limit, until it leaves a `with`."""
        with _libraries()[0].select(filepath=[]).limit(limits=None):
            pass


_PROCESS_LIMIT = _ProcessLimit()
if hasattr(os, "register_at_fork"):  # the lock may be held by a thread that the child lacks
    os.register_at_fork(after_in_child=lambda: vars(_PROCESS_LIMIT).update(_lock=threading.Lock()))


@contextmanager
def serial_blas() -> Iterator[None]:
    own = _libraries()[1]
    with _PROCESS_LIMIT, own.limit(limits=1) if len(own) else nullcontext():
        yield
