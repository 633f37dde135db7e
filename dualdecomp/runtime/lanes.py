"""Eight numbers that kernels treat as one, by LLVM's vector type.

LLVM maps it to whatever vector width the processor has. In a flat array, *slot* k is the entries
8k to 8k + 7. The arithmetic operators, `abs` and `>` take lanes and plain numbers alike.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from dualdecomp.runtime.arrays import Vector
from dualdecomp.runtime.compiled import helper

WIDTH = 8
AHEAD = 16  #: slots by which a pass fetches ahead
Lanes: TypeAlias = Any

_NUMBERS, _INDEX = ir.VectorType(ir.DoubleType(), WIDTH), ir.IntType(32)


class _LaneType(types.Type):
    def __init__(self, is_mask: bool) -> None:
        self.is_mask = is_mask
        super().__init__(f"Lanes(is_mask={is_mask})")


@register_model(_LaneType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _LaneType) -> None:
        super().__init__(
            manager, kind, ir.VectorType(ir.IntType(1), WIDTH) if kind.is_mask else _NUMBERS
        )


_LANES, _MASK = _LaneType(False), _LaneType(True)


def aligned(*shape: int) -> Vector:
    """Return zeros whose slots each fill one cache line. The last size is a multiple of `WIDTH`."""
    size = int(np.prod(shape)) if len(shape) > 1 else shape[0]
    whole = np.zeros(size + WIDTH)
    first = -whole.__array_interface__["data"][0] // 8 % WIDTH
    return whole[first : first + size].reshape(shape)


def _spread(context: Any, builder: Any, kinds: Any, values: Any) -> list[Any]:
    """Copy each plain number into all lanes."""

    def spread(kind: Any, value: Any) -> Any:
        if isinstance(kind, _LaneType):
            return value
        number = context.cast(builder, value, kind, types.float64)
        return _shuffle(
            builder, builder.insert_element(_NUMBERS(None), number, _INDEX(0)), [0] * WIDTH
        )

    return [*map(spread, kinds, values)]


def _shuffle(builder: Any, value: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(value, value, ir.VectorType(_INDEX, WIDTH)(order))


def _operator(
    function: Any, result: _LaneType, build: Callable[..., Any], unary: bool = False
) -> None:
    def type_one(a: Any) -> Any:
        return result if a == _LANES else None

    def type_two(a: Any, b: Any) -> Any:
        return result if _LANES in (a, b) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return build(builder, *_spread(context, builder, signature.args, values))

    type_callable(function)(lambda context: type_one if unary else type_two)
    pairs = (_LaneType, _LaneType), (_LaneType, types.Number), (types.Number, _LaneType)
    for kinds in [(_LaneType,)] if unary else pairs:
        lower_builtin(function, *kinds)(lower)


def _arithmetic(name: str) -> Callable[..., Any]:
    return lambda builder, a, b: getattr(builder, name)(a, b, flags=["contract"])


def _magnitude(builder: Any, a: Any) -> Any:
    kind, name = ir.FunctionType(_NUMBERS, [_NUMBERS]), f"llvm.fabs.v{WIDTH}f64"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [a])


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", b, a), b, a)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _prefix in "", "i":
        _operator(getattr(operator, _prefix + _name), _LANES, _arithmetic(_instruction))
_operator(operator.gt, _MASK, lambda builder, a, b: builder.fcmp_ordered(">", a, b))
_operator(operator.neg, _LANES, lambda builder, a: builder.fneg(a), unary=True)
_operator(abs, _LANES, _magnitude, unary=True)


def _function(result: Any, kinds: tuple[Any, ...], build: Callable[..., Any]) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return build(builder, *_spread(context, builder, kinds, values))

    return result(*kinds), lower


def _fold(builder: Any, value: Any, merge: Callable[..., Any]) -> Any:
    for half in 4, 2, 1:
        value = merge(builder, value, _shuffle(builder, value, [k ^ half for k in range(WIDTH)]))
    return builder.extract_element(value, _INDEX(0))


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.gep(builder.bitcast(data, _NUMBERS.as_pointer()), [values[1]])


_builtin: Callable[[Any], Callable[..., Any]] = intrinsic


@_builtin
def load(typing: Any, array: Any, slot: Any) -> Any:
    def lower(context: Any, builder: Any, *call: Any) -> Any:
        return builder.load(_address(context, builder, *call), align=8)

    return _LANES(array, types.int64), lower


@_builtin
def store(typing: Any, array: Any, slot: Any, value: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        (lanes,) = _spread(context, builder, [value], values[2:])
        builder.store(lanes, _address(context, builder, signature, values), align=8)

    return types.void(array, types.int64, value), lower


@_builtin
def prefetch(typing: Any, array: Any, slot: Any) -> Any:
    """Start to bring a slot into the cache. One outside the array does no harm."""

    def lower(context: Any, builder: Any, *call: Any) -> None:
        address = builder.bitcast(_address(context, builder, *call), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INDEX, _INDEX, _INDEX])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _INDEX(0), _INDEX(3), _INDEX(1)])

    return types.void(array, types.int64), lower


@helper
def read(array: Vector, slot: int) -> Lanes:
    """Like `load`, in a pass up a long array. Processors lose track of a dozen such at once."""
    prefetch(array, slot + AHEAD)
    return load(array, slot)


@helper
def write(array: Vector, slot: int, value: Lanes) -> None:
    """Like `store`, in such a pass."""
    prefetch(array, slot + AHEAD)
    store(array, slot, value)


@_builtin
def item(typing: Any, array: Any, k: Any) -> Any:
    """Read an index from an array, without Numba's test for a negative place."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        return context.cast(
            builder, builder.load(builder.gep(data, [values[1]])), array.dtype, types.int64
        )

    return types.int64(array, types.int64), lower


@_builtin
def splat(typing: Any, number: Any) -> Any:
    return _function(_LANES, (number,), lambda builder, a: a)


@_builtin
def select(typing: Any, mask: Any, a: Any, b: Any) -> Any:
    return _function(_LANES, (mask, a, b), lambda builder, *values: builder.select(*values))


@_builtin
def larger(typing: Any, a: Any, b: Any) -> Any:
    """A NaN in `b` is ignored, here and in `smaller`."""
    return _function(_LANES, (a, b), _larger)


@_builtin
def smaller(typing: Any, a: Any, b: Any) -> Any:
    return _function(_LANES, (a, b), lambda at, a, b: at.select(at.fcmp_ordered(">", a, b), b, a))


@_builtin
def total(typing: Any, a: Any) -> Any:
    return _function(types.float64, (a,), lambda at, a: _fold(at, a, _arithmetic("fadd")))


@_builtin
def largest(typing: Any, a: Any) -> Any:
    return _function(types.float64, (a,), lambda at, a: _fold(at, a, _larger))
