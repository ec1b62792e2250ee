"""SIMD values for use inside kernels: one number in each of several *lanes*.

Lanes are real or complex, in single or double precision, and of any length. Message passing
keeps one grid point in each of ``LANES`` lanes, and KPM one vector in each lane of a row. They are
LLVM vectors, so arithmetic on them is SIMD by construction and stays in registers: eight doubles
are one AVX-512 register, two of AVX2 or four of NEON.

``+ - * /`` and negation work on all lanes, except that a divisor must be real (see
`reciprocal`). Real and complex lanes of one length mix, at the higher of their precisions. A plain
number takes the precision of the lanes that it meets.

Loads and stores take a C-contiguous float array of any shape and an offset into its flat data, and
convert to its precision. Like indexing, they check bounds only if numba's bounds checking is on.
"""

import operator
import platform
from collections.abc import Callable, Iterator
from functools import partial
from itertools import zip_longest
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


def _common(*kinds: Any, is_complex: bool = False) -> Lanes:
    """The result type of an operation on these types. Plain numbers give ``LANES`` doubles."""
    lanes = [kind for kind in kinds if isinstance(kind, Lanes)] or [Lanes(types.float64)]
    if len({kind.length for kind in lanes}) > 1:
        raise TypingError(f"lanes of different lengths do not mix: {lanes}")
    is_complex |= any(kind.is_complex for kind in lanes)
    return Lanes(max(kind.dtype for kind in lanes), lanes[0].length, is_complex)


def held_in(array: Any, length: int = LANES) -> Lanes:
    """The type of the real lanes that are loaded from an array, or stored in it."""
    if array.layout != "C" or not isinstance(array.dtype, types.Float):
        raise TypingError(f"lanes live in C-contiguous float arrays, not {array}")
    return Lanes(array.dtype, length)


def operation(result: Any, emit: Callable[..., Any], *kinds: Any) -> Any:
    """Define an intrinsic: return its signature and its code generator, as `intrinsic` expects.

    ``emit(builder, *values)`` emits the code for arguments of the types ``kinds``, and returns a
    value of the type ``result``.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value = emit(builder, *_plain(context, builder, signature, arguments))
        return context.get_dummy_value() if result == types.none else value

    return result(*kinds), generate


def _plain(context: Any, builder: Any, signature: Any, arguments: Any) -> Iterator[Any]:
    """The arguments as ``emit`` takes them: an array as a `Flat`, and any integer as an int64."""
    for kind, value in zip(signature.args, arguments, strict=True):
        if isinstance(kind, types.Array):
            array = context.make_array(kind)(context, builder, value)
            yield Flat(array.data, array.nitems, context)
        elif isinstance(kind, types.Integer | types.Boolean):
            yield context.cast(builder, value, kind, types.int64)
        else:
            yield value


def _broadcast(builder: Any, scalar: Any, length: int) -> Any:
    """Emit a vector that holds one scalar in each of ``length`` lanes."""
    first = builder.insert_element(ir.VectorType(scalar.type, length)(None), scalar, _INT32(0))
    return shuffled(builder, first, [0] * length)


def shuffled(builder: Any, vector: Any, order: list[int]) -> Any:
    """Emit the vector whose lane k is lane ``order[k]`` of this one."""
    return builder.shuffle_vector(vector, vector, ir.VectorType(_INT32, len(order))(order))


def _vector(builder: Any, kind: Lanes, value: Any) -> Any:
    """A number or a real vector as a vector of this kind's length and precision."""
    is_vector = isinstance(value.type, ir.VectorType)
    wanted = kind.vector if is_vector else kind.vector.element
    if isinstance(value.type, ir.IntType):
        value = builder.sitofp(value, wanted)
    elif value.type != wanted:
        value = (builder.fpext if kind.dtype == types.float64 else builder.fptrunc)(value, wanted)
    return value if is_vector else _broadcast(builder, value, kind.length)


def parts_of(builder: Any, kind: Lanes, value: Any) -> list[Any]:
    """Lanes or a number as vectors of this kind: the real part, and any imaginary part."""
    is_complex = isinstance(value.type, ir.Aggregate)
    parts = cgutils.unpack_tuple(builder, value, 2) if is_complex else [value]
    return [_vector(builder, kind, part) for part in parts]


def joined(builder: Any, parts: list[Any]) -> Any:
    """The inverse of `parts_of`."""
    return cgutils.pack_array(builder, parts) if len(parts) == 2 else parts[0]


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    """Emit a call of one of LLVM's intrinsic functions."""
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def emit_load(kind: Lanes, builder: Any, data: Flat, offset: Any) -> Any:
    """Load one vector of this kind."""
    address = data.address(builder, offset, kind.length, kind.vector)
    return builder.load(address, align=kind.dtype.bitwidth // 8, typ=kind.vector)


def emit_store(kind: Lanes, builder: Any, data: Flat, offset: Any, vector: Any) -> None:
    """Store a vector, converted to this kind."""
    address = data.address(builder, offset, kind.length, kind.vector)
    builder.store(_vector(builder, kind, vector), address, align=kind.dtype.bitwidth // 8)


def emit_load_first(kind: Lanes, builder: Any, data: Flat, offset: Any, count: Any, *_: Any) -> Any:
    """Load the first ``count`` lanes of a vector, and set the others to 0."""
    result = cgutils.alloca_once(builder, kind.vector)
    with _if_full(kind, builder, count) as (full, ragged):
        with full:
            builder.store(emit_load(kind, builder, data, offset), result)
        with ragged:
            name = f"llvm.masked.load.{kind.suffix}.p0"
            where = _masked(kind, builder, data, offset, count)
            builder.store(_call(builder, name, kind.vector, *where, kind.vector(None)), result)
    return builder.load(result)


def _if_full(kind: Lanes, builder: Any, count: Any) -> Any:
    """Branch on whether ``count`` covers all lanes: a masked access is slow on some processors."""
    return builder.if_else(builder.icmp_signed(">=", count, count.type(kind.length)))


def _mask(kind: Lanes, builder: Any, count: Any) -> Any:
    """A mask of the first ``count`` lanes."""
    positions = ir.VectorType(count.type, kind.length)(list(range(kind.length)))
    return builder.icmp_signed("<", positions, _broadcast(builder, count, kind.length))


def _masked(kind: Lanes, builder: Any, data: Flat, offset: Any, count: Any) -> tuple[Any, ...]:
    """The address, alignment and mask for an access to the first ``count`` lanes."""
    address = data.address(builder, offset, count, kind.vector)
    return address, _INT32(kind.dtype.bitwidth // 8), _mask(kind, builder, count)


@intrinsic
def load(_: Any, array: Any, offset: Any) -> Any:
    """Real lanes from ``LANES`` consecutive numbers."""
    kind = held_in(array)
    return operation(kind, partial(emit_load, kind), array, offset)


@intrinsic
def store(_: Any, array: Any, offset: Any, value: Any) -> Any:
    """Write real lanes, as `load` reads them."""
    kind = held_in(array, _common(value).length)
    return operation(types.none, partial(emit_store, kind), array, offset, value)


@intrinsic
def load_row(_: Any, array: Any, row: Any, width: Any) -> Any:
    """Real lanes from one row of an array. ``width`` is a tuple as long as the row.

    A tuple's length belongs to its type, so the kernel is compiled once for each width.
    """
    kind = held_in(array, len(width))

    def emit(builder: Any, data: Any, row: Any, _: Any) -> Any:
        return emit_load(kind, builder, data, builder.mul(row, row.type(kind.length)))

    return operation(kind, emit, array, row, width)


@intrinsic
def store_row(_: Any, array: Any, row: Any, value: Any) -> Any:
    """Write real lanes to one row of an array that is as wide as they are."""
    kind = held_in(array, value.length)

    def emit(builder: Any, data: Any, row: Any, value: Any) -> None:
        emit_store(kind, builder, data, builder.mul(row, row.type(kind.length)), value)

    return operation(types.none, emit, array, row, value)


@intrinsic
def load_first(_: Any, array: Any, offset: Any, count: Any) -> Any:
    """Like `load`, but reads at most ``count`` numbers. The other lanes are 0."""
    kind = held_in(array)
    return operation(kind, partial(emit_load_first, kind), array, offset, count)


@intrinsic
def store_first(_: Any, array: Any, offset: Any, count: Any, value: Any) -> Any:
    """Write at most the first ``count`` of some real lanes."""
    kind = held_in(array, value.length)

    def emit(builder: Any, data: Any, at: Any, count: Any, value: Any) -> None:
        value = _vector(builder, kind, value)
        with _if_full(kind, builder, count) as (full, ragged):
            with full:
                emit_store(kind, builder, data, at, value)
            with ragged:
                where = _masked(kind, builder, data, at, count)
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
    kind = held_in(array, len(width))
    return operation(kind, lambda b, _, x, __: _vector(b, kind, x), array, value, width)


@intrinsic
def to_complex(_: Any, re: Any, im: Any) -> Any:
    """Complex lanes from real lanes or numbers."""
    kind = _common(re, im, is_complex=True)
    return operation(kind, lambda b, *both: joined(b, [_vector(b, kind, x) for x in both]), re, im)


def _part(position: int, value: Lanes) -> Any:
    kind = Lanes(value.dtype, value.length)
    return operation(kind, lambda b, pair: b.extract_value(pair, position), value)


@intrinsic
def real(_: Any, value: Any) -> Any:
    return _part(0, value)


@intrinsic
def imag(_: Any, value: Any) -> Any:
    return _part(1, value)


@intrinsic
def subtract_product(_: Any, total: Any, left: Any, right: Any) -> Any:
    """``total - left * right`` for complex lanes, in four fused multiply-adds."""
    kind = _common(total, left, right)

    def emit(b: Any, *values: Any) -> Any:
        total, (p, q), (r, s) = (parts_of(b, kind, value) for value in values)
        total = subtract_parts(b, total, multiply_parts(b, [p], [r, s]))
        return joined(b, subtract_parts(b, total, multiply_parts(b, [q], [b.fneg(s), r])))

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


# The rules of arithmetic, on the lists of vectors that `parts_of` returns.


def _add_parts(b: Any, left: list[Any], right: list[Any]) -> list[Any]:
    pairs = zip_longest(left, right)
    return [b.fadd(x, y, flags=_FUSE) if x and y else x or y for x, y in pairs]  # None is 0


def subtract_parts(b: Any, left: list[Any], right: list[Any]) -> list[Any]:
    return _add_parts(b, left, [b.fneg(part, flags=_FUSE) for part in right])


def multiply_parts(b: Any, left: list[Any], right: list[Any]) -> list[Any]:
    products = [b.fmul(x, y, flags=_FUSE) for x in left for y in right]
    if len(products) < 4:
        return products
    both_real, one_imaginary, other_imaginary, both_imaginary = products
    return [
        b.fsub(both_real, both_imaginary, flags=_FUSE),
        b.fadd(one_imaginary, other_imaginary, flags=_FUSE),
    ]


def _divide_parts(b: Any, left: list[Any], right: list[Any]) -> list[Any]:
    (divisor,) = right
    return [b.fdiv(part, divisor) for part in left]


def _result_of(left: Any, right: Any) -> Lanes | None:
    """The type of an arithmetic result, or None if the operation is not one on lanes."""
    has_lanes = isinstance(left, Lanes) or isinstance(right, Lanes)
    are_known = all(isinstance(kind, (Lanes, *_NUMBERS)) for kind in (left, right))
    return _common(left, right) if has_lanes and are_known else None


def _define_operator(rule: Callable[..., list[Any]], *symbols: Any) -> None:
    """Make numba emit ``rule`` for these operators on lanes.

    numba's `overload` would compile a function for each pair of types, which takes longer.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = _plain(context, builder, signature, arguments)
        parts = (parts_of(builder, signature.return_type, value) for value in values)
        return joined(builder, rule(builder, *parts))

    for symbol in symbols:
        type_callable(symbol)(lambda _: _result_of)
        lower_builtin(symbol, Lanes, Lanes)(generate)
        for number in _NUMBERS:
            lower_builtin(symbol, Lanes, number)(generate)
            lower_builtin(symbol, number, Lanes)(generate)


_define_operator(_add_parts, operator.add, operator.iadd)
_define_operator(subtract_parts, operator.sub, operator.isub)
_define_operator(multiply_parts, operator.mul, operator.imul)
_define_operator(_divide_parts, operator.truediv, operator.itruediv)


@type_callable(operator.neg)
def _type_negation(_: Any) -> Any:
    return lambda value: value if isinstance(value, Lanes) else None


@lower_builtin(operator.neg, Lanes)
def _negate(_: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    parts = parts_of(builder, signature.return_type, *arguments)
    return joined(builder, subtract_parts(builder, [], parts))


# Small functions on lanes.


@inline
def squared_modulus(value: Any) -> Any:
    return real(value) * real(value) + imag(value) * imag(value)


@inline
def reciprocal(value: Any) -> Any:
    """``1 / value`` for complex lanes, with one division.

    The squared modulus must not overflow or underflow: in double precision, 1e±150 is safe.
    """
    return to_complex(real(value), -imag(value)) * (1.0 / squared_modulus(value))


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

    def emit(b: Any, one: Any, other: Any, count: Any) -> Any:
        failures = b.and_(b.fcmp_unordered(">=", one, other), _mask(left, b, count))
        return cgutils.is_scalar_zero(b, b.bitcast(failures, ir.IntType(left.length)))

    return operation(types.boolean, emit, left, right, count)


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
_FLUSH_DENORMALS = 0x9FC0  # x86's usual control register MXCSR, with the bits FTZ and DAZ


@intrinsic
def set_float_mode(_: Any, mode: Any) -> Any:
    """Set this thread's floating-point mode, and return the old one."""

    def emit(b: Any, mode: Any) -> Any:
        old, new = (cgutils.alloca_once_value(b, b.trunc(mode, _INT32)) for _ in range(2))
        if _IS_X86:  # other processors take denormals at full speed
            _call(b, "llvm.x86.sse.stmxcsr", ir.VoidType(), old)
            _call(b, "llvm.x86.sse.ldmxcsr", ir.VoidType(), new)
        return b.load(old)

    return operation(types.uint32, emit, mode)


@inline
def flush_denormals() -> int:
    """Make this thread round denormal numbers to 0. Returns the old mode, for `set_float_mode`.

    Long products reach denormals, which slow an x86 processor many times over.
    """
    return set_float_mode(_FLUSH_DENORMALS)
