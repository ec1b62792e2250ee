"""SIMD values that hold one node's entries of a *bundle* of vectors, for use inside kernels.

Unlike `compiled.lanes` they come in either precision and any width. A bundle is a C-contiguous
(nodes, width) array, and ``lanes`` is a tuple as long as its width, which makes that a constant.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import models, register_model

from loopy_dist.compiled.jit import intrinsic
from loopy_dist.compiled.memory import Flat

_INT32 = ir.IntType(32)


class _Entries(types.Type):
    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"Entries({dtype}, {width})")

    @property
    def vector(self) -> Any:
        scalar = ir.FloatType() if self.dtype == types.float32 else ir.DoubleType()
        return ir.VectorType(scalar, self.width)


@register_model(_Entries)
class _EntriesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Entries) -> None:
        super().__init__(manager, kind, kind.vector)


def _row(context: Any, builder: Any, signature: Any, arguments: Any, vector: Any) -> Any:
    """The address of a row, for intrinsics whose first arguments are a bundle and a node."""
    bundle = Flat.of(context, builder, signature.args[0], arguments[0])
    node = context.cast(builder, arguments[1], signature.args[1], types.int64)
    return bundle.address(builder, builder.mul(node, node.type(vector.count)), vector.count, vector)


@intrinsic
def zeros(_: Any, bundle: Any, lanes: Any) -> Any:
    kind = _Entries(bundle.dtype, len(lanes))
    return kind(bundle, lanes), lambda *_: kind.vector(None)


@intrinsic
def read(_: Any, bundle: Any, node: Any, lanes: Any) -> Any:
    kind = _Entries(bundle.dtype, len(lanes))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _row(context, builder, signature, arguments, kind.vector)
        return builder.load(address, align=4, typ=kind.vector)

    return kind(bundle, node, lanes), generate


@intrinsic
def write(_: Any, bundle: Any, node: Any, entries: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _row(context, builder, signature, arguments, entries.vector)
        builder.store(arguments[2], address, align=4)
        return context.get_dummy_value()

    return types.none(bundle, node, entries), generate


@intrinsic
def add_product(_: Any, total: Any, factor: Any, entries: Any) -> Any:
    """``total + factor * entries`` in the precision of ``total``. The factor may be a number."""
    vector = total.vector

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        addend, left, right = arguments
        if not isinstance(factor, _Entries):
            number = context.cast(builder, left, factor, total.dtype)
            first = builder.insert_element(vector(None), number, _INT32(0))
            left = builder.shuffle_vector(first, first, ir.VectorType(_INT32, total.width)(None))
        if entries != total:
            convert = builder.fpext if total.dtype == types.float64 else builder.fptrunc
            right = convert(right, vector)
        product = builder.fmul(left, right, flags=("contract",))
        return builder.fadd(addend, product, flags=("contract",))

    return total(total, factor, entries), generate
