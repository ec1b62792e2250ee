"""Sums and comparisons that are built on `lanes`."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from loopy_dist.compiled.jit import inline, intrinsic
from loopy_dist.compiled.lanes import LANES, load, load_first, store, store_first, where_less


@inline
def add_to(array: np.ndarray, row: int, value: Any) -> None:
    """Add lanes to a row of an array whose last axis is the lanes."""
    store(array, row * LANES, load(array, row * LANES) + value)


@inline
def read_row(array: np.ndarray, row: int, lane: int) -> Any:
    """Load from an array (any, width) the columns from ``lane`` on."""
    return load_first(array, row * array.shape[1] + lane, array.shape[1] - lane)


@inline
def write_row(array: np.ndarray, row: int, lane: int, value: Any) -> None:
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
    """Whether ``left < right`` in the first ``count`` lanes, or in all if there are no more."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_unordered(">=", *values[:2]), ir.IntType(left.length))
        first = builder.cttz(bits, cgutils.false_bit)  # the first lane that fails
        is_beyond = builder.icmp_signed(">=", builder.zext(first, values[2].type), values[2])
        return builder.or_(builder.icmp_signed("==", bits, bits.type(0)), is_beyond)

    return types.boolean(left, right, types.int64), generate
