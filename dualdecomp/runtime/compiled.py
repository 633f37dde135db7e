"""The one way in which kernels are compiled.

Kernels allocate nothing, and so count no references: that would lengthen their compilation, and
take an atomic operation for each array that an inner loop hands on.
"""

import functools
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import njit, typeof
from numba.extending import register_jitable

from dualdecomp.runtime.clock import COMPILING
from dualdecomp.runtime.kernel_cache import cache_on_disk

Function = TypeVar("Function", bound=Callable[..., Any])

_VECTOR: dict[str, Any] = {"fastmath": {"reassoc", "contract"}}
_ALWAYS: dict[str, Any] = {"error_model": "numpy", "_nrt": False}


@functools.cache
def _announce() -> None:
    if sys.stderr is not None and sys.stderr.isatty():
        print("dualdecomp is compiling its kernels; this is done once.", file=sys.stderr)


def _compile(function: Function, **settings: Any) -> Function:
    settings |= _ALWAYS | {"nogil": True, "no_cfunc_wrapper": True}
    dispatcher: Any = njit(**settings)(function)
    if dispatcher is not function:  # not under NUMBA_DISABLE_JIT
        cache_on_disk(dispatcher, _announce)
        dispatcher.compile = COMPILING(dispatcher.compile)
    return cast(Function, dispatcher)


def kernel(function: Function) -> Function:
    """Compile a serial function that keeps IEEE arithmetic and releases the GIL."""
    return _compile(function, fastmath=False)


def vector_kernel(function: Function) -> Function:
    """Like `kernel`, but sums may be reordered and fused. Infinities and NaN keep their meaning."""
    return _compile(function, **_VECTOR)


def steady_kernel(function: Function) -> Function:
    """Like `kernel`, where every call has the argument types of the first, down to each number.

    Later calls then skip Numba's look at the types, which for tuples of arrays takes microseconds.
    """
    dispatcher: Any = kernel(function)
    entry = None

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal entry
        entry = entry or dispatcher.compile(tuple(map(typeof, arguments)))
        return entry(*arguments)

    return cast(Function, call)


def vector_helper(function: Function) -> Function:
    """Like `vector_kernel`, for a function that only kernels call. It needs no Python wrapper."""
    register_jitable(**_ALWAYS, **_VECTOR)(function)
    return function


def helper(function: Function) -> Function:
    """Like `kernel`, for a function that only kernels call, and that LLVM always inlines."""
    register_jitable(**_ALWAYS, fastmath=False, forceinline=True)(function)
    return function


def inlined(function: Function) -> Function:
    """Compile a helper into its callers."""
    return cast(Function, njit(inline="always", error_model="numpy")(function))
