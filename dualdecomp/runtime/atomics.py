"""Counters that kernels on several threads share."""

from collections.abc import Callable
from typing import Any, TypeAlias, cast

import numpy as np
from numba import int64
from numba.extending import intrinsic
from numpy.typing import NDArray

Counters: TypeAlias = NDArray[np.int64]

_atomic = cast(Callable[[Any], Callable[[Counters, int], int]], intrinsic)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.gep(array.data, [arguments[1]])


@_atomic
def read(typing_context: Any, counters: Any, k: Any) -> Any:
    """Read counter k from memory, which the compiler would otherwise do only once."""

    def build(context: Any, builder: Any, *call: Any) -> Any:
        return builder.load_atomic(_address(context, builder, *call), "acquire", 8)

    return int64(counters, int64), build


@_atomic
def count_up(typing_context: Any, counters: Any, k: Any) -> Any:
    """Add one to counter k, and return what it was. Who then reads it sees all earlier writes."""

    def build(context: Any, builder: Any, *call: Any) -> Any:
        one = context.get_constant(int64, 1)
        return builder.atomic_rmw("add", _address(context, builder, *call), one, "acq_rel")

    return int64(counters, int64), build
