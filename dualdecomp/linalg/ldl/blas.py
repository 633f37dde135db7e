"""SciPy's matrix product, callable from a kernel on parts of flat arrays.

It is linked by name, since a kernel that held its address could not be cached.
"""

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

_SYMBOL = "dualdecomp_dgemm"
binding.add_symbol(_SYMBOL, get_cython_function_address("scipy.linalg.cython_blas", "dgemm"))


def _gemm(typing: Any, shape: Any, a: Any, b: Any, keep: Any, c: Any) -> Any:
    """Set C = keep C - A Bᵀ, for a shape (rows of C, columns of C, columns of A).

    Each matrix is (array, offset, distance between columns), with integers of 64 bits.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def reference(value: Any) -> Any:
            return cgutils.alloca_once_value(builder, value)

        def integer(value: Any) -> Any:
            # SciPy's BLAS may take 32 or 64 bits. On a little-endian machine this serves both.
            return builder.bitcast(reference(value), ir.IntType(32).as_pointer())

        def matrix(k: int) -> list[Any]:
            array, offset, stride = cgutils.unpack_tuple(builder, arguments[k])
            data = context.make_array(signature.args[k][0])(context, builder, array).data
            return [builder.gep(data, [offset]), integer(stride)]

        passed = [reference(ir.IntType(8)(ord(flag))) for flag in "NT"]
        passed += map(integer, cgutils.unpack_tuple(builder, arguments[0]))
        passed += [reference(ir.DoubleType()(-1.0)), *matrix(1), *matrix(2)]
        passed += [reference(arguments[3]), *matrix(4)]
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in passed])
        builder.call(cgutils.get_or_insert_function(builder.module, kind, _SYMBOL), passed)

    return types.void(shape, a, b, keep, c), generate


gemm: Any = intrinsic(_gemm)
