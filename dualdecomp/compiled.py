"""The one way in which kernels are compiled.

Numba's disk cache watches only a kernel's own file, so kernels that call each other share a file.
Kernels allocate nothing, and so count no references: that would lengthen their compilation, and
take an atomic operation for each array that an inner loop hands on.
"""

import gc
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import njit
from numba.core import event
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])


class _FirstRun(event.Listener):
    """Announces our compilations, and pauses the garbage collector, which slows them by a tenth.

    Numba holds its own lock around these events.
    """

    def __init__(self) -> None:
        self._announced = False
        self._paused_for: Any = None

    def on_start(self, event: Any) -> None:
        if not event.data["dispatcher"].__module__.startswith("dualdecomp"):
            return
        if not self._announced and sys.stderr is not None and sys.stderr.isatty():
            print("dualdecomp is compiling its kernels; this is done once.", file=sys.stderr)
        self._announced = True
        if gc.isenabled():
            self._paused_for = event.data
            gc.disable()

    def on_end(self, event: Any) -> None:
        if event.data is self._paused_for:
            self._paused_for = None
            gc.enable()


_FIRST_RUN = _FirstRun()
event.register("numba:compile", _FIRST_RUN)
_VECTOR: dict[str, Any] = {"fastmath": {"reassoc", "contract"}}
_ALWAYS: dict[str, Any] = {"error_model": "numpy", "_nrt": False}


def _compile(function: Function, **settings: Any) -> Function:
    settings |= _ALWAYS | {"nogil": True, "no_cfunc_wrapper": True}
    try:
        return cast(Function, njit(cache=True, **settings)(function))
    except RuntimeError:  # no folder can be written, so each process compiles for itself
        return cast(Function, njit(**settings)(function))


def kernel(function: Function) -> Function:
    """Compile a serial function that keeps IEEE arithmetic and releases the GIL."""
    return _compile(function, fastmath=False)


def vector_kernel(function: Function) -> Function:
    """Like `kernel`, but sums may be reordered and fused. Infinities and NaN keep their meaning."""
    return _compile(function, **_VECTOR)


def vector_helper(function: Function) -> Function:
    """Like `vector_kernel`, for a function that only kernels call. It needs no Python wrapper."""
    register_jitable(**_ALWAYS, **_VECTOR)(function)
    return function


def inlined(function: Function) -> Function:
    """Compile a helper into its callers."""
    return cast(Function, njit(inline="always", error_model="numpy")(function))
