"""SIMD values for use inside kernels: one number in each of several *lanes*.

Lanes are real or complex, in single or double precision, and of any length. Message passing
keeps one grid point in each of ``LANES`` lanes, and KPM one vector in each lane of a row. They are
LLVM vectors, so arithmetic on them is SIMD by construction and stays in registers: eight doubles
are one AVX-512 register, two of AVX2 or four of NEON.

``+ - * /`` and negation work on real lanes; complex lanes have the same without ``/`` (see
`reciprocal`). Real and complex lanes of one length mix, at the higher of their precisions. A plain
number takes the precision of the lanes that it meets.

Loads and stores take a C-contiguous float array of any shape and an offset into its flat data, and
convert to its precision. Like indexing, they check bounds only if numba's bounds checking is on.
"""

import operator
import platform
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.errors import TypingError
from numba.extending import lower_builtin, models, register_model, type_callable

from loopy_dist.compiled.jit import inline, intrinsic

LANES = 8

_INT32 = ir.IntType(32)
_FUSE = ("contract",)
_NUMBERS = types.Integer, types.Float, types.Boolean


class Lanes(types.Type):
    """The numba type of lanes. A complex value is two vectors: real and imaginary."""

    def __init__(self, dtype: Any, length: int = LANES, is_complex: bool = False) -> None:
        self.dtype, self.length, self.is_complex = dtype, length, is_complex
        super().__init__(f"{'Complex' if is_complex else 'Real'}Lanes({dtype}, {length})")

    @property
    def vector(self) -> Any:
        scalar = ir.FloatType() if self.dtype == types.float32 else ir.DoubleType()
        return ir.VectorType(scalar, self.length)

    @property
    def suffix(self) -> str:
        """How the names of LLVM's intrinsics end for this vector."""
        return f"v{self.length}f{self.dtype.bitwidth}"


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        held_as = ir.ArrayType(kind.vector, 2) if kind.is_complex else kind.vector
        super().__init__(manager, kind, held_as)


class Flat(NamedTuple):
    """The LLVM values of a contiguous array's data pointer and size, for use in an intrinsic."""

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


def whole_lanes(points: int, lanes: int = LANES) -> int:
    """``points`` rounded up to a multiple of ``lanes``."""
    return -(-points // lanes) * lanes


def aligned_zeros(shape: int | tuple[int, ...], dtype: Any = np.float64) -> np.ndarray:
    """An array of zeros that starts on a cache line. Call it from Python, not from a kernel."""
    size, item_bytes = int(np.prod(shape)), np.dtype(dtype).itemsize
    padded = np.zeros(size + 64 // item_bytes, dtype)
    first = -padded.ctypes.data % 64 // item_bytes
    return padded[first : first + size].reshape(shape)


def _common(*kinds: Any, is_complex: bool | None = None) -> Lanes:
    """The result type of an operation on these types. Plain numbers give ``LANES`` doubles."""
    lanes = [kind for kind in kinds if isinstance(kind, Lanes)] or [Lanes(types.float64)]
    if len({kind.length for kind in lanes}) > 1:
        raise TypingError(f"lanes of different lengths do not mix: {lanes}")
    if is_complex is None:
        is_complex = any(kind.is_complex for kind in lanes)
    return Lanes(max(kind.dtype for kind in lanes), lanes[0].length, is_complex)


def _held_in(array: Any, length: int = LANES, is_complex: bool = False) -> Lanes:
    """The type of the lanes that are loaded from an array, or stored in it."""
    if array.layout != "C" or not isinstance(array.dtype, types.Float):
        raise TypingError(f"lanes live in C-contiguous float arrays, not {array}")
    return Lanes(array.dtype, length, is_complex)


def operation(result: Any, emit: Callable[..., Any], *kinds: Any) -> Any:
    """Define an intrinsic: return its signature and its code generator, as `intrinsic` expects.

    ``emit(builder, *values)`` emits the code for arguments of the types ``kinds``, and returns a
    value of the type ``result``.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = [
            _plain(context, builder, kind, value)
            for kind, value in zip(signature.args, arguments, strict=True)
        ]
        value = emit(builder, *values)
        return context.get_dummy_value() if result == types.none else value

    return result(*kinds), generate


def _plain(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """An argument as ``emit`` takes it: an array as a `Flat`, and any integer as an int64."""
    if isinstance(kind, types.Array):
        return Flat.of(context, builder, kind, value)
    if isinstance(kind, types.Integer | types.Boolean):
        return context.cast(builder, value, kind, types.int64)
    return value


def broadcast(builder: Any, scalar: Any, length: int) -> Any:
    """Emit a vector that holds one scalar in each of ``length`` lanes."""
    empty = ir.VectorType(scalar.type, length)(ir.Undefined)
    first = builder.insert_element(empty, scalar, _INT32(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(_INT32, length)([0] * length))


def _vector(builder: Any, kind: Lanes, value: Any) -> Any:
    """A number or a real vector as a vector of this kind's length and precision."""
    is_vector = isinstance(value.type, ir.VectorType)
    wanted = kind.vector if is_vector else kind.vector.element
    if isinstance(value.type, ir.IntType):
        value = builder.sitofp(value, wanted)
    elif value.type != wanted:
        value = (builder.fpext if kind.dtype == types.float64 else builder.fptrunc)(value, wanted)
    return value if is_vector else broadcast(builder, value, kind.length)


def parts_of(builder: Any, kind: Lanes, value: Any) -> tuple[Any, Any]:
    """A value's real and imaginary vectors, of this kind. The second is None for a real value."""
    if not isinstance(value.type, ir.ArrayType):
        return _vector(builder, kind, value), None
    re, im = builder.extract_value(value, 0), builder.extract_value(value, 1)
    return _vector(builder, kind, re), _vector(builder, kind, im)


def joined(builder: Any, re: Any, im: Any = None) -> Any:
    """The inverse of `parts_of`."""
    if im is None:
        return re
    empty = ir.ArrayType(re.type, 2)(ir.Undefined)
    return builder.insert_value(builder.insert_value(empty, re, 0), im, 1)


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    """Emit a call of one of LLVM's intrinsic functions."""
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def _load_vector(builder: Any, kind: Lanes, data: Flat, offset: Any) -> Any:
    address = data.address(builder, offset, kind.length, kind.vector)
    return builder.load(address, align=kind.dtype.bitwidth // 8, typ=kind.vector)


def _store_vector(builder: Any, kind: Lanes, data: Flat, offset: Any, vector: Any) -> None:
    address = data.address(builder, offset, kind.length, kind.vector)
    builder.store(vector, address, align=kind.dtype.bitwidth // 8)


def emit_load(builder: Any, kind: Lanes, data: Flat, offset: Any, stride: int = 0) -> Any:
    """Load lanes. Imaginary parts lie ``stride`` after the real ones, or else directly after."""
    re = _load_vector(builder, kind, data, offset)
    if not kind.is_complex:
        return re
    offset = builder.add(offset, offset.type(stride or kind.length))
    return joined(builder, re, _load_vector(builder, kind, data, offset))


def emit_store(
    builder: Any, kind: Lanes, data: Flat, offset: Any, value: Any, stride: int = 0
) -> None:
    """Store lanes where `emit_load` reads them."""
    re, im = parts_of(builder, kind, value)
    _store_vector(builder, kind, data, offset, re)
    if im is not None:
        offset = builder.add(offset, offset.type(stride or kind.length))
        _store_vector(builder, kind, data, offset, im)


def emit_load_first(builder: Any, kind: Lanes, data: Flat, offset: Any, count: Any) -> Any:
    """Load the first ``count`` real lanes, and set the others to 0."""
    result = cgutils.alloca_once(builder, kind.vector)
    # Masked access is slow on some processors, so only a partial vector uses it.
    is_full = builder.icmp_signed(">=", count, count.type(kind.length))
    with builder.if_else(is_full) as (full, ragged):
        with full:
            builder.store(_load_vector(builder, kind, data, offset), result)
        with ragged:
            name = f"llvm.masked.load.{kind.suffix}.p0"
            where = _masked(builder, kind, data, offset, count)
            builder.store(_call(builder, name, kind.vector, *where, kind.vector(None)), result)
    return builder.load(result)


def _masked(builder: Any, kind: Lanes, data: Flat, offset: Any, count: Any) -> tuple[Any, ...]:
    """The address, alignment and mask for an access to the first ``count`` lanes."""
    positions = ir.VectorType(count.type, kind.length)(list(range(kind.length)))
    mask = builder.icmp_signed("<", positions, broadcast(builder, count, kind.length))
    return data.address(builder, offset, count, kind.vector), _INT32(kind.dtype.bitwidth // 8), mask


@intrinsic
def load(_: Any, array: Any, offset: Any) -> Any:
    """Real lanes from ``LANES`` consecutive numbers."""
    kind = _held_in(array)
    return operation(kind, lambda b, data, at: emit_load(b, kind, data, at), array, offset)


@intrinsic
def load_complex(_: Any, array: Any, offset: Any) -> Any:
    """Complex lanes from ``LANES`` real parts followed by ``LANES`` imaginary parts."""
    kind = _held_in(array, is_complex=True)
    return operation(kind, lambda b, data, at: emit_load(b, kind, data, at), array, offset)


@intrinsic
def store(_: Any, array: Any, offset: Any, value: Any) -> Any:
    """Write real or complex lanes, as `load` or `load_complex` reads them."""
    kind = _held_in(array, _common(value).length)
    return operation(types.none, lambda b, *rest: emit_store(b, kind, *rest), array, offset, value)


@intrinsic
def load_row(_: Any, array: Any, row: Any, width: Any) -> Any:
    """Real lanes from one row of an array. ``width`` is a tuple as long as the row.

    A tuple's length belongs to its type, so the kernel is compiled once for each width.
    """
    kind = _held_in(array, len(width))

    def emit(builder: Any, data: Any, row: Any, _: Any) -> Any:
        return emit_load(builder, kind, data, builder.mul(row, row.type(kind.length)))

    return operation(kind, emit, array, row, width)


@intrinsic
def store_row(_: Any, array: Any, row: Any, value: Any) -> Any:
    """Write real lanes to one row of an array that is as wide as they are."""
    kind = _held_in(array, value.length)

    def emit(builder: Any, data: Any, row: Any, value: Any) -> None:
        emit_store(builder, kind, data, builder.mul(row, row.type(kind.length)), value)

    return operation(types.none, emit, array, row, value)


@intrinsic
def load_first(_: Any, array: Any, offset: Any, count: Any) -> Any:
    """Like `load`, but reads at most ``count`` numbers. The other lanes are 0."""
    kind = _held_in(array)
    return operation(kind, lambda b, *rest: emit_load_first(b, kind, *rest), array, offset, count)


@intrinsic
def store_first(_: Any, array: Any, offset: Any, count: Any, value: Any) -> Any:
    """Write at most the first ``count`` of some real lanes."""
    kind = _held_in(array, value.length)

    def emit(builder: Any, data: Any, at: Any, count: Any, value: Any) -> None:
        value = _vector(builder, kind, value)
        is_full = builder.icmp_signed(">=", count, count.type(kind.length))
        with builder.if_else(is_full) as (full, ragged):
            with full:
                emit_store(builder, kind, data, at, value)
            with ragged:
                where = _masked(builder, kind, data, at, count)
                _call(builder, f"llvm.masked.store.{kind.suffix}.p0", ir.VoidType(), value, *where)

    return operation(types.none, emit, array, offset, count, value)


@intrinsic
def splat(_: Any, number: Any) -> Any:
    """``LANES`` real lanes of double precision that all hold one number."""
    kind = _common(number)
    return operation(kind, lambda b, x: _vector(b, kind, x), number)


@intrinsic
def as_row(_: Any, array: Any, value: Any, width: Any) -> Any:
    """A number or real lanes, converted to the type that `load_row` gives for this array."""
    kind = _held_in(array, len(width))
    return operation(kind, lambda b, _, x, __: _vector(b, kind, x), array, value, width)


@intrinsic
def to_complex(_: Any, re: Any, im: Any) -> Any:
    """Complex lanes from real lanes or numbers."""
    kind = _common(re, im, is_complex=True)
    return operation(kind, lambda b, *both: joined(b, *(_vector(b, kind, x) for x in both)), re, im)


@intrinsic
def real(_: Any, value: Any) -> Any:
    kind = _common(value, is_complex=False)
    return operation(kind, lambda b, pair: parts_of(b, kind, pair)[0], value)


@intrinsic
def imag(_: Any, value: Any) -> Any:
    kind = _common(value, is_complex=False)
    return operation(kind, lambda b, pair: parts_of(b, kind, pair)[1], value)


@intrinsic
def reciprocal(_: Any, value: Any) -> Any:
    """``1 / value`` for complex lanes, with one division.

    The squared modulus must not overflow or underflow: in double precision, 1e±150 is safe.
    """

    def emit(b: Any, pair: Any) -> Any:
        re, im = parts_of(b, value, pair)
        norm = b.fadd(b.fmul(re, re, flags=_FUSE), b.fmul(im, im, flags=_FUSE), flags=_FUSE)
        scale = b.fdiv(value.vector([1.0] * value.length), norm)
        return joined(b, b.fmul(re, scale), b.fneg(b.fmul(im, scale)))

    return operation(value, emit, value)


@intrinsic
def subtract_product(_: Any, total: Any, left: Any, right: Any) -> Any:
    """``total - left * right`` for complex lanes, in four fused multiply-adds."""
    kind = _common(total, left, right)

    def emit(b: Any, *values: Any) -> Any:
        def fused(x: Any, y: Any, addend: Any) -> Any:
            return _call(b, f"llvm.fmuladd.{kind.suffix}", kind.vector, x, y, addend)

        (re, im), (p, q), (r, s) = (parts_of(b, kind, value) for value in values)
        minus_p = b.fneg(p)
        re = fused(q, s, fused(minus_p, r, re))
        return joined(b, re, fused(b.fneg(q), r, fused(minus_p, s, im)))

    return operation(kind, emit, total, left, right)


def _lane_by_lane(function: str, kind: Lanes) -> Any:
    name = f"llvm.{function}.{kind.suffix}"
    return operation(kind, lambda b, x: _call(b, name, kind.vector, x), kind)


@intrinsic
def absolute(_: Any, value: Any) -> Any:
    return _lane_by_lane("fabs", value)


@intrinsic
def square_root(_: Any, value: Any) -> Any:
    return _lane_by_lane("sqrt", value)


@intrinsic
def where_less(_: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """Lane by lane, ``then if left < right else otherwise``, for real lanes or numbers."""
    kind = _common(left, right, then, otherwise)

    def emit(b: Any, *values: Any) -> Any:
        left, right, then, otherwise = (_vector(b, kind, value) for value in values)
        return b.select(b.fcmp_ordered("<", left, right), then, otherwise)

    return operation(kind, emit, left, right, then, otherwise)


# The rules of arithmetic on p + iq and r + is. An imaginary part that is None is zero.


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


def _negate(b: Any, p: Any, q: Any) -> tuple[Any, Any]:
    return b.fneg(p), None if q is None else b.fneg(q)


def _result_of_two(left: Any, right: Any) -> Lanes | None:
    """The type of an arithmetic result, or None if the operation is not one on lanes."""
    has_lanes = isinstance(left, Lanes) or isinstance(right, Lanes)
    are_known = all(isinstance(kind, (Lanes, *_NUMBERS)) for kind in (left, right))
    return _common(left, right) if has_lanes and are_known else None


def _result_of_one(value: Any) -> Lanes | None:
    return value if isinstance(value, Lanes) else None


def _define_operator(rule: Callable[..., tuple[Any, Any]], *symbols: Any) -> None:
    """Make numba emit ``rule`` for these operators on lanes.

    numba's `overload` would compile a function for each pair of types, which takes longer.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vectors: list[Any] = []
        for kind, value in zip(signature.args, arguments, strict=True):
            vectors += parts_of(
                builder, signature.return_type, _plain(context, builder, kind, value)
            )
        return joined(builder, *rule(builder, *vectors))

    for symbol in symbols:
        if symbol is operator.neg:
            type_callable(symbol)(lambda _: _result_of_one)
            lower_builtin(symbol, Lanes)(generate)
            continue
        type_callable(symbol)(lambda _: _result_of_two)
        lower_builtin(symbol, Lanes, Lanes)(generate)
        for number in _NUMBERS:
            lower_builtin(symbol, Lanes, number)(generate)
            lower_builtin(symbol, number, Lanes)(generate)


_define_operator(_add, operator.add, operator.iadd)
_define_operator(_subtract, operator.sub, operator.isub)
_define_operator(_multiply, operator.mul, operator.imul)
_define_operator(_divide, operator.truediv, operator.itruediv)
_define_operator(_negate, operator.neg)


# Small functions on lanes.


@inline
def add_to(array: np.ndarray, row: int, value: Any) -> None:
    """Add lanes to a row of an array whose last axis is the lanes."""
    store(array, row * LANES, load(array, row * LANES) + value)


@inline
def read_row(array: np.ndarray, row: int, lane: int) -> Any:
    """Load ``array[row, lane : lane + LANES]``. Lanes past the end of the row are 0."""
    return load_first(array, row * array.shape[1] + lane, array.shape[1] - lane)


@inline
def write_row(array: np.ndarray, row: int, lane: int, value: Any) -> None:
    """Store to ``array[row, lane : lane + LANES]``, but not past the end of the row."""
    store_first(array, row * array.shape[1] + lane, array.shape[1] - lane, value)


@inline
def add_to_row(array: np.ndarray, row: int, lane: int, value: Any) -> None:
    write_row(array, row, lane, read_row(array, row, lane) + value)


@inline
def larger(left: Any, right: Any) -> Any:
    """The maximum, lane by lane."""
    return where_less(left, right, right, left)


@inline
def smaller(left: Any, right: Any) -> Any:
    """The minimum, lane by lane."""
    return where_less(left, right, left, right)


@intrinsic
def all_less(_: Any, left: Any, right: Any, count: Any) -> Any:
    """Whether ``left < right`` in each of the first ``count`` lanes. ``count`` may exceed them."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_unordered(">=", *values[:2]), ir.IntType(left.length))
        first = builder.cttz(bits, cgutils.false_bit)  # the first lane that fails
        is_beyond = builder.icmp_signed(">=", builder.zext(first, values[2].type), values[2])
        return builder.or_(builder.icmp_signed("==", bits, bits.type(0)), is_beyond)

    return types.boolean(left, right, types.int64), generate


# Instructions that are not arithmetic.


@intrinsic
def prefetch(_: Any, array: Any, offset: Any) -> Any:
    """Start to load an element of a contiguous array into the cache. Any offset is safe.

    On graphs far larger than the cache, waiting for main memory otherwise dominates.
    """

    def emit(b: Any, flat: Flat, at: Any) -> None:
        address = b.bitcast(b.gep(flat.data, [at]), cgutils.voidptr_t)
        # The constants mean: for reading, into all cache levels, as data.
        _call(b, "llvm.prefetch.p0", ir.VoidType(), address, *map(_INT32, (0, 3, 1)))

    return operation(types.none, emit, array, offset)


@intrinsic
def atomic_add(_: Any, counters: Any, offset: Any, amount: Any) -> Any:
    """Add to an int64 that threads share, and return its old value.

    A thread that sees the sum also sees all that this one has written before.
    """

    def emit(b: Any, flat: Flat, at: Any, amount: Any) -> Any:
        return b.atomic_rmw("add", flat.address(b, at, 1, amount.type), amount, "acq_rel")

    return operation(types.int64, emit, counters, offset, amount)


_IS_X86 = platform.machine().lower() in ("x86_64", "amd64")
_FLUSH_DENORMALS = 0x8040  # the FTZ and DAZ bits of MXCSR


def _control_register(builder: Any, instruction: str, word: Any) -> Any:
    """Emit a load ("ldmxcsr") or a store ("stmxcsr") of x86's floating-point control register."""
    place = cgutils.alloca_once_value(builder, word)
    if _IS_X86:  # other processors take denormals at full speed
        _call(builder, f"llvm.x86.sse.{instruction}", ir.VoidType(), place)
    return builder.load(place)


@intrinsic
def _float_mode(_: Any) -> Any:
    return types.uint32(), lambda _, builder, *__: _control_register(builder, "stmxcsr", _INT32(0))


@intrinsic
def set_float_mode(_: Any, mode: Any) -> Any:
    """Restore this thread's floating-point mode, as `flush_denormals` returned it."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _control_register(builder, "ldmxcsr", values[0])

    return types.uint32(types.uint32), generate


@inline
def flush_denormals() -> int:
    """Make this thread round denormal numbers to 0. Returns the old mode, for `set_float_mode`.

    Long products reach denormals, which slow an x86 processor many times over.
    """
    mode = _float_mode()  # type: ignore
    set_float_mode(mode | _FLUSH_DENORMALS)  # type: ignore
    return mode
