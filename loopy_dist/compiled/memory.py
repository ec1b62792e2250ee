"""Memory access that bypasses numba's indexing: checked addresses, and prefetching."""

from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils

from loopy_dist.compiled.jit import intrinsic


class Flat(NamedTuple):
    """A contiguous array of any shape as one row of elements, while an intrinsic emits code."""

    data: Any
    size: Any
    context: Any

    @classmethod
    def of(cls, context: Any, builder: Any, kind: Any, value: Any) -> "Flat":
        array = context.make_array(kind)(context, builder, value)
        return cls(array.data, array.nitems, context)

    def address(self, builder: Any, first: Any, count: Any, kind: Any) -> Any:
        """A pointer to ``kind``, for an access to ``count`` elements from offset ``first``.

        With numba's bounds checking on, the kernel raises IndexError if any lies outside.
        """
        if self.context.enable_boundscheck:
            count = first.type(count) if isinstance(count, int) else count
            with builder.if_then(builder.icmp_signed(">", count, count.type(0))):
                for offset in first, builder.add(first, builder.sub(count, count.type(1))):
                    cgutils.do_boundscheck(self.context, builder, offset, self.size)
        return builder.bitcast(builder.gep(self.data, [first]), kind.as_pointer())


@intrinsic
def prefetch(_: Any, array: Any, offset: Any) -> Any:
    """Ask for an element of a contiguous array that will soon be needed. Any offset is safe.

    The wait for main memory dominates on graphs far larger than the cache.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        address = builder.gep(data, [context.cast(builder, arguments[1], offset, types.int64)])
        values = [builder.bitcast(address, cgutils.voidptr_t), *map(ir.IntType(32), (0, 3, 1))]
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, values)
        return context.get_dummy_value()

    return types.none(array, offset), generate
