"""The *cells* of an elimination: one complex number for each of some grid points, in 128 bytes.

That is ``LANES`` points in double precision, and twice as many in single. Offsets count doubles in
either, so one kernel serves both. A cell is cut into *pieces* that suit the processor's registers.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.registry import cpu_target

from loopy_dist.compiled.hermitian import is_complex, swapped
from loopy_dist.compiled.jit import intrinsic
from loopy_dist.compiled.lanes import (
    LANES,
    Lanes,
    joined,
    load_some,
    load_vector,
    operation,
    parts_of,
    store_vector,
)

CELL = 2 * LANES  # doubles

_INT = ir.IntType(64)


def lanes_of(dtype: Any) -> int:
    """The lanes of a cell in this precision."""
    return 8 * LANES // np.dtype(dtype).itemsize


def _cell_of(array: Any, pieces: int = 1) -> Lanes:
    return Lanes(array.dtype, lanes_of(array.dtype.name) // pieces, is_complex=True)


def _pieces() -> int:
    """2 × 2 whole cells would fill all the registers of any processor without AVX-512."""
    return 1 if "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2] else 2


def _places(builder: Any, array: Any, offset: Any, within: Any = None) -> tuple[Any, Any]:
    """Where in the array the real and the imaginary parts begin."""
    lanes = _cell_of(array).length
    first = builder.mul(offset, _INT(lanes // LANES))
    first = first if within is None else builder.add(first, within)
    return first, builder.add(first, _INT(lanes))


def _load(builder: Any, kind: Lanes, data: Any, places: tuple[Any, Any]) -> Any:
    return joined(builder, *(load_vector(builder, kind, data, at) for at in places))


def _store(builder: Any, kind: Lanes, data: Any, places: tuple[Any, Any], value: Any) -> None:
    for at, part in zip(places, parts_of(builder, kind, value), strict=True):
        store_vector(builder, kind, data, at, part)


@intrinsic
def load_cell(_: Any, array: Any, offset: Any) -> Any:
    def emit(b: Any, data: Any, at: Any) -> Any:
        return _load(b, _cell_of(array), data, _places(b, array, at))

    return operation(_cell_of(array), emit, array, offset)


@intrinsic
def store_cell(_: Any, array: Any, offset: Any, value: Any) -> Any:
    def emit(b: Any, data: Any, at: Any, value: Any) -> None:
        _store(b, _cell_of(array), data, _places(b, array, at), value)

    return operation(types.none, emit, array, offset, value)


@intrinsic
def zero_cell(_: Any, array: Any) -> Any:
    kind = _cell_of(array)
    return operation(kind, lambda b, _: joined(b, kind.vector(None), kind.vector(None)), array)


@intrinsic
def lanes_in(_: Any, array: Any) -> Any:
    """`lanes_of` an array's precision, as a constant in a kernel."""
    return operation(types.int64, lambda *_: _INT(_cell_of(array).length), array)


@intrinsic
def load_points(_: Any, array: Any, offset: Any, count: Any, cells: Any) -> Any:
    """At most ``count`` plain numbers, as real lanes that are as many as those of ``cells``."""
    kind = Lanes(array.dtype, _cell_of(cells).length)

    def emit(b: Any, data: Any, at: Any, count: Any, _: Any) -> Any:
        return load_some(b, kind, data, at, count)

    return operation(kind, emit, array, offset, count, cells)


@intrinsic
def in_double(_: Any, value: Any) -> Any:
    kind = Lanes(types.float64, value.length, value.is_complex)

    def emit(b: Any, value: Any) -> Any:
        return joined(b, *parts_of(b, kind, value))

    return operation(kind, emit, value)


@intrinsic
def piece_count(_: Any) -> Any:
    return operation(types.int64, lambda _: _INT(_pieces()))


@intrinsic
def load_piece(_: Any, array: Any, offset: Any, piece: Any, turned: Any, weights: Any) -> Any:
    """A piece of a cell, or if ``turned`` of the cell across the diagonal."""
    kind = _cell_of(array, pieces := _pieces())

    def emit(b: Any, data: Any, at: Any, piece: Any, turned: Any, _: Any) -> Any:
        if is_complex(weights) and pieces == 2:
            piece = b.xor(piece, turned)
        value = _load(b, kind, data, _places(b, array, at, b.mul(piece, _INT(kind.length))))
        if is_complex(weights) and pieces == 1:
            return b.select(b.trunc(turned, ir.IntType(1)), swapped(b, value, kind.length), value)
        return value

    return operation(kind, emit, array, offset, piece, turned, weights)


@intrinsic
def store_piece(_: Any, array: Any, offset: Any, piece: Any, value: Any) -> Any:
    def emit(b: Any, data: Any, at: Any, piece: Any, own: Any) -> None:
        _store(b, value, data, _places(b, array, at, b.mul(piece, _INT(value.length))), own)

    return operation(types.none, emit, array, offset, piece, value)
