"""Entries of ``z − A`` and of its factors at several grid points at once, for kernels.

A *cell* holds one complex entry for each of several points ``z``, in 128 bytes: ``LANES`` points in
double precision, or twice as many in single. Offsets count doubles in both cases, so one kernel
serves both. The innermost loops work on *pieces* of a cell, which fit the processor's registers.

If ``A`` is complex Hermitian, ``z − A`` is not symmetric. A cell then holds the entry ``(i, j)`` in
the first half of its lanes and the entry ``(j, i)`` in the second, for half as many points.
Likewise, a row of KPM's vectors holds the real parts in one half and the imaginary parts in the
other. The functions that take ``weights``, the array of ``A``'s entries, choose their code by its
dtype when they are compiled, so a real matrix pays nothing for this.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.registry import cpu_target

from loopy_dist.compiled.jit import inline, intrinsic, signed
from loopy_dist.compiled.lanes import (
    LANES,
    Lanes,
    broadcast,
    emit_load,
    emit_load_first,
    emit_store,
    joined,
    operation,
    parts_of,
)

CELL = 2 * LANES  # the size of a cell, in doubles

_INT = ir.IntType(64)
_FUSE = ("contract",)


def lanes_of(dtype: Any) -> int:
    """The lanes of a cell in this precision."""
    return 8 * LANES // np.dtype(dtype).itemsize


def _cell_of(array: Any, pieces: int = 1) -> Lanes:
    """The numba type of a cell in an array, or of one of so many pieces of it."""
    return Lanes(array.dtype, lanes_of(array.dtype.name) // pieces, is_complex=True)


def _pieces() -> int:
    """The pieces in a cell. Without AVX-512, a 2 × 2 tile of whole cells takes every register."""
    return 1 if "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2] else 2


def _index(builder: Any, array: Any, offset: Any) -> Any:
    """Convert an offset in doubles to an index into an array of either precision."""
    return builder.mul(offset, _INT(_cell_of(array).length // LANES))


def _piece_index(builder: Any, array: Any, offset: Any, piece: Any, kind: Lanes) -> Any:
    return builder.add(_index(builder, array, offset), builder.mul(piece, _INT(kind.length)))


@intrinsic
def load_cell(_: Any, array: Any, offset: Any) -> Any:
    def emit(b: Any, data: Any, at: Any) -> Any:
        return emit_load(b, _cell_of(array), data, _index(b, array, at))

    return operation(_cell_of(array), emit, array, offset)


@intrinsic
def store_cell(_: Any, array: Any, offset: Any, value: Any) -> Any:
    def emit(b: Any, data: Any, at: Any, value: Any) -> None:
        emit_store(b, _cell_of(array), data, _index(b, array, at), value)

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
    """Load at most ``count`` real numbers, into as many lanes as a cell of ``cells`` has."""
    kind = Lanes(array.dtype, _cell_of(cells).length)

    def emit(b: Any, data: Any, at: Any, count: Any, _: Any) -> Any:
        return emit_load_first(b, kind, data, at, count)

    return operation(kind, emit, array, offset, count, cells)


@intrinsic
def in_double(_: Any, value: Any) -> Any:
    """Convert lanes to double precision."""
    kind = Lanes(types.float64, value.length, value.is_complex)

    def emit(b: Any, value: Any) -> Any:
        return joined(b, *parts_of(b, kind, value))

    return operation(kind, emit, value)


@intrinsic
def piece_count(_: Any) -> Any:
    return operation(types.int64, lambda _: _INT(_pieces()))


@intrinsic
def load_piece(
    _: Any, array: Any, offset: Any, piece: Any, is_transposed: Any, weights: Any
) -> Any:
    """Load a piece of a cell, or of its transpose if ``is_transposed``."""
    kind = _cell_of(array, pieces := _pieces())

    def emit(b: Any, data: Any, at: Any, piece: Any, is_transposed: Any, _: Any) -> Any:
        if _is_complex(weights) and pieces == 2:
            piece = b.xor(piece, is_transposed)
        first = _piece_index(b, array, at, piece, kind)
        value = emit_load(b, kind, data, first, _cell_of(array).length)
        if _is_complex(weights) and pieces == 1:
            return b.select(
                b.trunc(is_transposed, ir.IntType(1)), _swapped(b, value, kind.length), value
            )
        return value

    return operation(kind, emit, array, offset, piece, is_transposed, weights)


@intrinsic
def store_piece(_: Any, array: Any, offset: Any, piece: Any, value: Any) -> Any:
    def emit(b: Any, data: Any, at: Any, piece: Any, own: Any) -> None:
        first = _piece_index(b, array, at, piece, value)
        emit_store(b, value, data, first, own, _cell_of(array).length)

    return operation(types.none, emit, array, offset, piece, value)


# Real symmetric and complex Hermitian matrices.


def spread_over_lanes(z: np.ndarray, lanes: int, weights: np.ndarray) -> np.ndarray:
    """Arrange grid points as (sets of lanes, real and imaginary part, lanes).

    Spare lanes repeat the last point, so that their values stay finite.
    """
    points = _points_in(lanes, weights)
    padded = np.pad(z, (0, -len(z) % points), mode="edge")
    sets = np.tile(padded.reshape(-1, points), lanes // points)
    return np.stack([sets.real, sets.imag], 1)


def gather_from_lanes(sums: np.ndarray, width: int, weights: np.ndarray) -> np.ndarray:
    """Undo `spread_over_lanes` for results: from (sets, sums, lanes) to (sums, width)."""
    by_point = sums[..., : _points_in(sums.shape[2], weights)].transpose(1, 0, 2)
    return np.ascontiguousarray(by_point.reshape(sums.shape[1], -1)[:, :width])


def _points_in(lanes: int, weights: np.ndarray) -> int:
    return lanes // 2 if np.iscomplexobj(weights) else lanes


def _is_complex(weights: Any) -> bool:
    return isinstance(weights.dtype, types.Complex)


def _shuffled(builder: Any, value: Any, order: list[int]) -> Any:
    """Emit a permutation of real or complex lanes."""
    if not isinstance(value.type, ir.ArrayType):
        return builder.shuffle_vector(
            value, value, ir.VectorType(ir.IntType(32), len(order))(order)
        )
    for part in range(2):
        moved = _shuffled(builder, builder.extract_value(value, part), order)
        value = builder.insert_value(value, moved, part)
    return value


def _swapped(builder: Any, value: Any, length: int) -> Any:
    """Emit an exchange of the two halves of some lanes."""
    return _shuffled(builder, value, [(lane + length // 2) % length for lane in range(length)])


@intrinsic
def lanes_per_point(_: Any, weights: Any) -> Any:
    """The constant 1 for real weights, and 2 for complex ones."""
    return types.int64(weights), lambda *_: _INT(1 + _is_complex(weights))


@intrinsic
def transposed(_: Any, cell: Any, weights: Any) -> Any:
    """The cell of the entry ``(j, i)``, given that of ``(i, j)``."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _swapped(builder, values[0], cell.length) if _is_complex(weights) else values[0]

    return cell(cell, weights), generate


@intrinsic
def transposed_if(_: Any, condition: Any, cell: Any, weights: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if not _is_complex(weights):
            return values[1]
        return builder.select(values[0], _swapped(builder, values[1], cell.length), values[1])

    return cell(types.boolean, cell, weights), generate


@intrinsic
def on_diagonal(_: Any, value: Any, weights: Any) -> Any:
    """The cell of a diagonal entry. For complex weights, both halves get the first."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        twice = 2 * list(range(value.length // 2))
        return _shuffled(builder, values[0], twice) if _is_complex(weights) else values[0]

    return value(value, weights), generate


def _in_all_lanes(context: Any, builder: Any, weight: Any, kind: Any, lanes: Any) -> list[Any]:
    """A weight's real part in every lane, and any imaginary part, negated in the second half."""
    if not isinstance(kind, types.Complex):
        return [broadcast(builder, context.cast(builder, weight, kind, lanes.dtype), lanes.length)]
    parts = [builder.extract_value(weight, part) for part in range(2)]
    re, im = (_in_all_lanes(context, builder, x, kind.underlying_float, lanes)[0] for x in parts)
    half = lanes.length // 2
    return [re, builder.fmul(im, lanes.vector([1.0] * half + [-1.0] * half))]


@intrinsic
def less_weight(_: Any, cell: Any, weight: Any) -> Any:
    """Subtract an entry of the matrix from a cell."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = values[0]
        for part, own in enumerate(_in_all_lanes(context, builder, values[1], weight, cell)):
            rest = builder.fsub(builder.extract_value(result, part), own, flags=_FUSE)
            result = builder.insert_value(result, rest, part)
        return result

    return cell(cell, weight), generate


@intrinsic
def weight_times(_: Any, weight: Any, row: Any) -> Any:
    """Multiply a row of KPM's vectors by an entry of the matrix."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        re, *im = _in_all_lanes(context, builder, values[0], weight, row)
        product = builder.fmul(re, values[1], flags=_FUSE)
        if not im:
            return product
        across = builder.fmul(im[0], _swapped(builder, values[1], row.length), flags=_FUSE)
        return builder.fsub(product, across, flags=_FUSE)

    return row(weight, row), generate


# The front: the lower triangle of a small dense matrix of cells, stored by rows.


@inline
def row_start(index: int) -> int:
    """The offset of row ``index`` in the front."""
    return signed(index) * (signed(index) + 1) * LANES


@inline
def take_cell(front: np.ndarray, at: int) -> Any:
    """Read a cell and set it to zero, so that the front is clean for the next matrix."""
    value = load_cell(front, at)
    store_cell(front, at, zero_cell(front))
    return value
