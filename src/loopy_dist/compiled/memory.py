"""Hiding the wait for main memory, which dominates on graphs far larger than the cache."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from loopy_dist.compiled.jit import intrinsic


@intrinsic
def prefetch(_: Any, array: Any, offset: Any) -> Any:
    """Ask for an element of a contiguous array that will soon be needed. Any offset is safe."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        address = builder.gep(data, [context.cast(builder, arguments[1], offset, types.int64)])
        values = [builder.bitcast(address, cgutils.voidptr_t), *map(ir.IntType(32), (0, 3, 1))]
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, values)
        return context.get_dummy_value()

    return types.none(array, offset), generate
