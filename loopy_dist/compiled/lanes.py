"""Values that hold one number for each of ``LANES`` grid points, for use inside kernels.

They are LLVM vectors, so arithmetic on them is SIMD by construction and stays in registers: one
AVX-512 register, two of AVX2 or four of NEON. ``+ - * /`` and negation work on real lanes;
complex lanes have the same without ``/`` (see `reciprocal`). Real lanes and plain numbers mix
with both.

Loads and stores take a C-contiguous float64 array of any shape and an offset into its flat
data. Like indexing, they check bounds only if numba's bounds checking is on.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, overload, register_model

from loopy_dist.compiled.jit import intrinsic
from loopy_dist.compiled.memory import Flat

LANES = 8

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_PAIR = ir.ArrayType(_VECTOR, 2)
_INT32 = ir.IntType(32)
_FUSE = ("contract",)


class _LanesType(types.Type):
    pass


_real = _LanesType("RealLanes")
_complex = _LanesType("ComplexLanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _LanesType) -> None:
        super().__init__(manager, kind, _VECTOR if kind == _real else _PAIR)


def whole_lanes(points: int) -> int:
    """``points`` rounded up to a multiple of ``LANES``."""
    return -(-points // LANES) * LANES


def aligned_zeros(shape: int | tuple[int, ...]) -> np.ndarray:
    """A float64 array that starts on a cache line. Call it from Python, not from a kernel."""
    size = int(np.prod(shape))
    padded = np.zeros(size + LANES)
    first = -padded.ctypes.data % 64 // 8
    return padded[first : first + size].reshape(shape)


def _operation(result: Any, emit: Callable[..., Any], *kinds: Any) -> Any:
    """What `intrinsic` expects, from ``emit(builder, *values)`` on plain LLVM values."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = [
            _plain(context, builder, kind, value)
            for kind, value in zip(signature.args, arguments, strict=True)
        ]
        value = emit(builder, *values)
        return context.get_dummy_value() if result == types.none else value

    return result(*kinds), generate


def _plain(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind, types.Array):
        if kind.layout != "C" or kind.dtype != types.float64:
            raise TypeError(f"lanes live in C-contiguous float64 arrays, not {kind}")
        return Flat.of(context, builder, kind, value)
    if isinstance(kind, types.Integer):
        return context.cast(builder, value, kind, types.int64)
    if isinstance(kind, types.Float):
        return context.cast(builder, value, kind, types.float64)
    return value


def _broadcast(builder: Any, scalar: Any) -> Any:
    empty = ir.VectorType(scalar.type, LANES)(ir.Undefined)
    first = builder.insert_element(empty, scalar, _INT32(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(_INT32, LANES)([0] * LANES))


def _vector(builder: Any, value: Any) -> Any:
    if isinstance(value.type, ir.IntType):
        value = builder.sitofp(value, ir.DoubleType())
    return value if value.type == _VECTOR else _broadcast(builder, value)


def _split(builder: Any, value: Any) -> tuple[Any, Any]:
    """Real and imaginary vectors. The second is None for a real value."""
    if value.type == _PAIR:
        return builder.extract_value(value, 0), builder.extract_value(value, 1)
    return _vector(builder, value), None


def _join(builder: Any, re: Any, im: Any) -> Any:
    if im is None:
        return re
    return builder.insert_value(builder.insert_value(_PAIR(ir.Undefined), re, 0), im, 1)


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def _address(builder: Any, data: Flat, offset: Any, count: Any = LANES) -> Any:
    return data.address(builder, offset, count, _VECTOR)


def _first_lanes(builder: Any, count: Any) -> Any:
    positions = ir.VectorType(count.type, LANES)(list(range(LANES)))
    return builder.icmp_signed("<", positions, _broadcast(builder, count))


def _load(builder: Any, data: Any, offset: Any) -> Any:
    return builder.load(_address(builder, data, offset), align=8, typ=_VECTOR)


def _store(builder: Any, data: Any, offset: Any, value: Any) -> None:
    re, im = _split(builder, value)
    builder.store(re, _address(builder, data, offset), align=8)
    if im is not None:
        builder.store(im, _address(builder, data, builder.add(offset, offset.type(LANES))), align=8)


@intrinsic
def load(_: Any, array: Any, offset: Any) -> Any:
    """Real lanes from ``LANES`` consecutive numbers."""
    return _operation(_real, _load, array, offset)


@intrinsic
def load_complex(_: Any, array: Any, offset: Any) -> Any:
    """Complex lanes from ``LANES`` real parts followed by ``LANES`` imaginary parts."""

    def emit(builder: Any, data: Any, at: Any) -> Any:
        after = builder.add(at, at.type(LANES))
        return _join(builder, _load(builder, data, at), _load(builder, data, after))

    return _operation(_complex, emit, array, offset)


@intrinsic
def store(_: Any, array: Any, offset: Any, value: Any) -> Any:
    """The inverse of `load` or `load_complex`, by the value's type."""
    return _operation(types.none, _store, array, offset, value)


@intrinsic
def load_first(_: Any, array: Any, offset: Any, count: Any) -> Any:
    """Like `load`, but reads at most ``count`` numbers. The other lanes are 0."""

    def emit(builder: Any, data: Any, at: Any, count: Any) -> Any:
        result = cgutils.alloca_once(builder, _VECTOR)
        # Masked access is slow on some processors, so only a batch's ragged end uses it.
        is_full = builder.icmp_signed(">=", count, count.type(LANES))
        with builder.if_else(is_full) as (full, ragged):
            with full:
                builder.store(_load(builder, data, at), result)
            with ragged:
                how = _INT32(8), _first_lanes(builder, count), _VECTOR(None)
                name = f"llvm.masked.load.v{LANES}f64.p0"
                value = _call(builder, name, _VECTOR, _address(builder, data, at, count), *how)
                builder.store(value, result)
        return builder.load(result)

    return _operation(_real, emit, array, offset, count)


@intrinsic
def store_first(_: Any, array: Any, offset: Any, count: Any, value: Any) -> Any:
    """Write at most the first ``count`` of some real lanes."""

    def emit(builder: Any, data: Any, at: Any, count: Any, value: Any) -> None:
        is_full = builder.icmp_signed(">=", count, count.type(LANES))
        with builder.if_else(is_full) as (full, ragged):
            with full:
                _store(builder, data, at, value)
            with ragged:
                where = _address(builder, data, at, count), _INT32(8), _first_lanes(builder, count)
                _call(builder, f"llvm.masked.store.v{LANES}f64.p0", ir.VoidType(), value, *where)

    return _operation(types.none, emit, array, offset, count, value)


@intrinsic
def splat(_: Any, number: Any) -> Any:
    """Real lanes that all hold one number."""
    return _operation(_real, _vector, number)


@intrinsic
def to_complex(_: Any, re: Any, im: Any) -> Any:
    """Complex lanes from real lanes or numbers."""
    return _operation(_complex, lambda b, x, y: _join(b, _vector(b, x), _vector(b, y)), re, im)


@intrinsic
def real(_: Any, value: Any) -> Any:
    return _operation(_real, lambda b, pair: _split(b, pair)[0], value)


@intrinsic
def imag(_: Any, value: Any) -> Any:
    return _operation(_real, lambda b, pair: _split(b, pair)[1], value)


@intrinsic
def reciprocal(_: Any, value: Any) -> Any:
    """``1 / value`` for complex lanes, with one division. The modulus must lie in 1e±150."""

    def emit(b: Any, pair: Any) -> Any:
        re, im = _split(b, pair)
        norm = b.fadd(b.fmul(re, re, flags=_FUSE), b.fmul(im, im, flags=_FUSE), flags=_FUSE)
        scale = b.fdiv(_VECTOR([1.0] * LANES), norm)
        return _join(b, b.fmul(re, scale), b.fneg(b.fmul(im, scale)))

    return _operation(_complex, emit, value)


@intrinsic
def subtract_product(_: Any, total: Any, left: Any, right: Any) -> Any:
    """``total - left * right`` for complex lanes, in four fused multiply-adds."""

    def emit(b: Any, total: Any, left: Any, right: Any) -> Any:
        def fused(x: Any, y: Any, addend: Any) -> Any:
            return _call(b, f"llvm.fmuladd.v{LANES}f64", _VECTOR, x, y, addend)

        (re, im), (p, q), (r, s) = _split(b, total), _split(b, left), _split(b, right)
        minus_p = b.fneg(p)
        re = fused(q, s, fused(minus_p, r, re))
        return _join(b, re, fused(b.fneg(q), r, fused(minus_p, s, im)))

    return _operation(_complex, emit, total, left, right)


@intrinsic
def absolute(_: Any, value: Any) -> Any:
    return _operation(_real, lambda b, x: _call(b, f"llvm.fabs.v{LANES}f64", _VECTOR, x), value)


@intrinsic
def square_root(_: Any, value: Any) -> Any:
    return _operation(_real, lambda b, x: _call(b, f"llvm.sqrt.v{LANES}f64", _VECTOR, x), value)


@intrinsic
def where_less(_: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """Lane by lane, ``then if left < right else otherwise``, for real lanes or numbers."""

    def emit(b: Any, *values: Any) -> Any:
        left, right, then, otherwise = (_vector(b, value) for value in values)
        return b.select(b.fcmp_ordered("<", left, right), then, otherwise)

    return _operation(_real, emit, left, right, then, otherwise)


def _add(b: Any, p: Any, q: Any, r: Any, s: Any) -> tuple[Any, Any]:
    im = s if q is None else q if s is None else b.fadd(q, s, flags=_FUSE)
    return b.fadd(p, r, flags=_FUSE), im


def _subtract(b: Any, p: Any, q: Any, r: Any, s: Any) -> tuple[Any, Any]:
    im = q if s is None else b.fneg(s) if q is None else b.fsub(q, s, flags=_FUSE)
    return b.fsub(p, r, flags=_FUSE), im


def _multiply(b: Any, p: Any, q: Any, r: Any, s: Any) -> tuple[Any, Any]:
    def times(x: Any, y: Any) -> Any:
        return None if x is None or y is None else b.fmul(x, y, flags=_FUSE)

    if q is None or s is None:
        return times(p, r), times(p, s) if q is None else times(q, r)
    re = b.fsub(times(p, r), times(q, s), flags=_FUSE)
    return re, b.fadd(times(p, s), times(q, r), flags=_FUSE)


def _divide(b: Any, p: Any, q: Any, r: Any, s: Any) -> tuple[Any, Any]:
    if s is not None:
        raise TypeError("multiply by reciprocal() to divide by complex lanes")
    return b.fdiv(p, r), None if q is None else b.fdiv(q, r)


def _define_operator(rule: Callable[..., tuple[Any, Any]], *symbols: Any) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def emit(b: Any, x: Any, y: Any) -> Any:
            return _join(b, *rule(b, *_split(b, x), *_split(b, y)))

        return _operation(_complex if _complex in (left, right) else _real, emit, left, right)

    def choose(left: Any, right: Any) -> Any:
        if isinstance(left, _LanesType) or isinstance(right, _LanesType):
            return lambda left, right: apply(left, right)  # type: ignore
        return None

    choose.__annotations__.clear()  # numba wants the same signature as the lambda's
    for symbol in symbols:
        overload(symbol, jit_options={"forceinline": True})(choose)


_define_operator(_add, operator.add, operator.iadd)
_define_operator(_subtract, operator.sub, operator.isub)
_define_operator(_multiply, operator.mul, operator.imul)
_define_operator(_divide, operator.truediv, operator.itruediv)


@overload(operator.neg, jit_options={"forceinline": True})
def _negate(value):  # type: ignore[no-untyped-def]
    return (lambda value: value * -1.0) if isinstance(value, _LanesType) else None
