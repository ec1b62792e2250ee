"""Lanes for a Hermitian matrix, so that one kernel serves it and a real symmetric one.

``z − A`` is not symmetric if ``A`` is complex. A *cell* of an elimination then holds an entry in
the first half of its lanes, and the transposed entry in the second half, for half as many grid
points. A row of KPM's vectors holds their real parts in one half, and their imaginary parts in the
other.

The type of the matrix's weights decides, so a kernel for real ones has no instruction more.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from loopy_dist.compiled.jit import intrinsic
from loopy_dist.compiled.lanes import broadcast

_FUSE = ("contract",)


def spread_over_lanes(z: np.ndarray, lanes: int, weights: np.ndarray) -> np.ndarray:
    """Grid points as (sets, 2, lanes). Spare lanes repeat one, so that they stay finite."""
    points = _points_in(lanes, weights)
    padded = np.pad(z, (0, -len(z) % points), mode="edge")
    sets = np.tile(padded.reshape(-1, points), lanes // points)
    return np.stack([sets.real, sets.imag], 1)


def gather_from_lanes(sums: np.ndarray, width: int, weights: np.ndarray) -> np.ndarray:
    """From (sets, sums, lanes) to (sums, width)."""
    by_point = sums[..., : _points_in(sums.shape[2], weights)].transpose(1, 0, 2)
    return np.ascontiguousarray(by_point.reshape(sums.shape[1], -1)[:, :width])


def _points_in(lanes: int, weights: np.ndarray) -> int:
    return lanes // 2 if np.iscomplexobj(weights) else lanes


def is_complex(weights: Any) -> bool:
    return isinstance(weights.dtype, types.Complex)


def _shuffled(builder: Any, value: Any, order: list[int]) -> Any:
    if not isinstance(value.type, ir.ArrayType):
        return builder.shuffle_vector(
            value, value, ir.VectorType(ir.IntType(32), len(order))(order)
        )
    for part in range(2):
        moved = _shuffled(builder, builder.extract_value(value, part), order)
        value = builder.insert_value(value, moved, part)
    return value


def swapped(builder: Any, value: Any, length: int) -> Any:
    return _shuffled(builder, value, [(lane + length // 2) % length for lane in range(length)])


@intrinsic
def lanes_per_point(_: Any, weights: Any) -> Any:
    return types.int64(weights), lambda *_: ir.IntType(64)(1 + is_complex(weights))


@intrinsic
def transposed(_: Any, cell: Any, weights: Any) -> Any:
    """The cell across the diagonal."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return swapped(builder, values[0], cell.length) if is_complex(weights) else values[0]

    return cell(cell, weights), generate


@intrinsic
def transposed_if(_: Any, condition: Any, cell: Any, weights: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if not is_complex(weights):
            return values[1]
        return builder.select(values[0], swapped(builder, values[1], cell.length), values[1])

    return cell(types.boolean, cell, weights), generate


@intrinsic
def on_diagonal(_: Any, value: Any, weights: Any) -> Any:
    """The cell of a diagonal entry, from lanes that begin with its values."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        twice = 2 * list(range(value.length // 2))
        return _shuffled(builder, values[0], twice) if is_complex(weights) else values[0]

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
    """A cell less one of the matrix's entries."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = values[0]
        for part, own in enumerate(_in_all_lanes(context, builder, values[1], weight, cell)):
            rest = builder.fsub(builder.extract_value(result, part), own, flags=_FUSE)
            result = builder.insert_value(result, rest, part)
        return result

    return cell(cell, weight), generate


@intrinsic
def weight_times(_: Any, weight: Any, row: Any) -> Any:
    """One of the matrix's entries times a row of KPM's vectors."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        re, *im = _in_all_lanes(context, builder, values[0], weight, row)
        product = builder.fmul(re, values[1], flags=_FUSE)
        if not im:
            return product
        across = builder.fmul(im[0], swapped(builder, values[1], row.length), flags=_FUSE)
        return builder.fsub(product, across, flags=_FUSE)

    return row(weight, row), generate
