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

from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.registry import cpu_target

from loopy_dist.compiled.jit import inline, intrinsic, signed
from loopy_dist.compiled.lanes import (
    LANES,
    Lanes,
    emit_load,
    emit_load_first,
    emit_store,
    held_in,
    joined,
    multiply_parts,
    operation,
    parts_of,
    shuffled,
    subtract_parts,
)

CELL = 2 * LANES  # the size of a cell, in doubles

_INT = ir.IntType(64)
_FIRST = _INT(0)  # piece, which is all of a whole cell


def lanes_of(dtype: Any) -> int:
    """The lanes of a cell in this precision."""
    return 8 * LANES // np.dtype(dtype).itemsize


def _cell_of(array: Any, pieces: int = 1) -> Lanes:
    """The numba type of a cell in an array, or of one of so many pieces of it."""
    return Lanes(array.dtype, lanes_of(array.dtype.name) // pieces, is_complex=True)


def _pieces() -> int:
    """The pieces in a cell. Without AVX-512, a 2 × 2 tile of whole cells takes every register."""
    return 1 if "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2] else 2


def _constant(value: int, *kinds: Any) -> Any:
    """An intrinsic whose result follows from the types of its arguments."""
    return operation(types.int64, lambda *_: _INT(value), *kinds)


def _indices(kind: Lanes, builder: Any, offset: Any, piece: Any) -> tuple[Any, Any]:
    """Where a piece's real and imaginary parts lie, in an array of either precision."""
    lanes = lanes_of(kind.dtype.name)
    cell = builder.mul(offset, _INT(lanes // LANES))
    first = builder.add(cell, builder.mul(piece, _INT(kind.length)))
    return first, builder.add(first, _INT(lanes))


def _load(kind: Lanes, builder: Any, data: Any, offset: Any, piece: Any = _FIRST) -> Any:
    indices = _indices(kind, builder, offset, piece)
    return joined(builder, [emit_load(kind, builder, data, at) for at in indices])


def _store(kind: Lanes, b: Any, data: Any, offset: Any, value: Any, piece: Any = _FIRST) -> None:
    for at, part in zip(_indices(kind, b, offset, piece), parts_of(b, kind, value), strict=True):
        emit_store(kind, b, data, at, part)


@intrinsic
def load_cell(_: Any, array: Any, offset: Any) -> Any:
    kind = _cell_of(array)
    return operation(kind, partial(_load, kind), array, offset)


@intrinsic
def store_cell(_: Any, array: Any, offset: Any, value: Any) -> Any:
    return operation(types.none, partial(_store, _cell_of(array)), array, offset, value)


@intrinsic
def zero_cell(_: Any, array: Any) -> Any:
    kind = _cell_of(array)
    return operation(kind, lambda b, _: joined(b, [kind.vector(None)] * 2), array)


@intrinsic
def lanes_in(_: Any, array: Any) -> Any:
    """`lanes_of` an array's precision, as a constant in a kernel."""
    return _constant(_cell_of(array).length, array)


@intrinsic
def load_points(_: Any, array: Any, offset: Any, count: Any, cells: Any) -> Any:
    """Load at most ``count`` real numbers, into as many lanes as a cell of ``cells`` has."""
    kind = held_in(array, _cell_of(cells).length)
    return operation(kind, partial(emit_load_first, kind), array, offset, count, cells)


@intrinsic
def piece_count(_: Any) -> Any:
    return _constant(_pieces())


@intrinsic
def load_piece(
    _: Any, array: Any, offset: Any, piece: Any, is_transposed: Any, weights: Any
) -> Any:
    """Load a piece of a cell, or of its transpose if ``is_transposed``."""
    kind = _cell_of(array, pieces := _pieces())

    def emit(b: Any, data: Any, at: Any, piece: Any, is_transposed: Any, _: Any) -> Any:
        if pieces == 1:
            return _transposed_if(kind, weights, b, is_transposed, _load(kind, b, data, at))
        own = b.xor(piece, is_transposed) if _is_complex(weights) else piece
        return _load(kind, b, data, at, own)

    return operation(kind, emit, array, offset, piece, is_transposed, weights)


@intrinsic
def store_piece(_: Any, array: Any, offset: Any, value: Any, piece: Any) -> Any:
    return operation(types.none, partial(_store, value), array, offset, value, piece)


# Real symmetric and complex Hermitian matrices.


def _is_complex(weights: Any) -> bool:
    return isinstance(weights.dtype, types.Complex)


def _halves(kind: Lanes, builder: Any, value: Any, first: int) -> Any:
    """Emit some lanes' half number ``first``, 0 or 1, followed by their first half."""
    half = kind.length // 2
    order = [*range(first * half, (first + 1) * half), *range(half)]
    parts = parts_of(builder, kind, value)
    return joined(builder, [shuffled(builder, part, order) for part in parts])


def _transposed_if(kind: Lanes, weights: Any, b: Any, condition: Any, cell: Any, *_: Any) -> Any:
    if not _is_complex(weights):
        return cell
    return b.select(b.trunc(condition, ir.IntType(1)), _halves(kind, b, cell, 1), cell)


@intrinsic
def lanes_per_point(_: Any, weights: Any) -> Any:
    """The constant 1 for real weights, and 2 for complex ones."""
    return _constant(1 + _is_complex(weights), weights)


@intrinsic
def transposed_if(_: Any, condition: Any, cell: Any, weights: Any) -> Any:
    return operation(cell, partial(_transposed_if, cell, weights), condition, cell, weights)


@inline
def transposed(cell: Any, weights: np.ndarray) -> Any:
    """The cell of the entry ``(j, i)``, given that of ``(i, j)``."""
    return transposed_if(True, cell, weights)


@intrinsic
def on_diagonal(_: Any, cell: Any, weights: Any) -> Any:
    """The cell of a diagonal entry. For complex weights, both halves get the first."""

    def emit(b: Any, value: Any, _: Any) -> Any:
        return _halves(cell, b, value, 0) if _is_complex(weights) else value

    return operation(cell, emit, cell, weights)


def _weight_parts(kind: Lanes, builder: Any, weight: Any) -> list[Any]:
    """A weight's real part in every lane, and any imaginary part, negated in the second half."""
    re, *im = parts_of(builder, kind, weight)
    half = kind.length // 2
    return [re, *(builder.fmul(part, kind.vector([1.0] * half + [-1.0] * half)) for part in im)]


@intrinsic
def less_weight(_: Any, cell: Any, weight: Any) -> Any:
    """Subtract an entry of the matrix from a cell."""

    def emit(b: Any, value: Any, weight: Any) -> Any:
        return joined(
            b, subtract_parts(b, parts_of(b, cell, value), _weight_parts(cell, b, weight))
        )

    return operation(cell, emit, cell, weight)


@intrinsic
def weight_times(_: Any, weight: Any, row: Any) -> Any:
    """Multiply a row of KPM's vectors by an entry of the matrix."""

    def emit(b: Any, weight: Any, value: Any) -> Any:
        re, *im = _weight_parts(row, b, weight)
        product = multiply_parts(b, [re], [value])
        if im:
            product = subtract_parts(b, product, multiply_parts(b, im, [_halves(row, b, value, 1)]))
        return product[0]

    return operation(row, emit, weight, row)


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
