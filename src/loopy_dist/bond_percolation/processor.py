"""What the percolation kernels need of the processor besides arithmetic on lanes."""

import platform
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from loopy_dist.compiled.jit import intrinsic, step
from loopy_dist.compiled.lanes import LANES, load, store, where_less

_IS_X86 = platform.machine().lower() in ("x86_64", "amd64")
_FLUSH_DENORMALS = 0x8040  # the FTZ and DAZ bits of MXCSR
_WORD = ir.IntType(32)


@step
def add_to(array: np.ndarray, row: int, value: Any) -> None:
    """Add lanes to a row of an array whose last axis is the lanes."""
    store(array, row * LANES, load(array, row * LANES) + value)


@step
def larger(left: Any, right: Any) -> Any:
    return where_less(left, right, right, left)


@step
def smaller(left: Any, right: Any) -> Any:
    return where_less(left, right, left, right)


@intrinsic
def all_less(_: Any, left: Any, right: Any, count: Any) -> Any:
    """Whether ``left < right`` in the first ``count`` lanes, or in all if there are no more."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_unordered(">=", *values[:2]), ir.IntType(LANES))
        first = builder.cttz(bits, cgutils.false_bit)  # the first lane that fails
        is_beyond = builder.icmp_signed(">=", builder.zext(first, values[2].type), values[2])
        return builder.or_(builder.icmp_signed("==", bits, bits.type(0)), is_beyond)

    return types.boolean(left, right, types.int64), generate


def _control_register(builder: Any, instruction: str, word: Any) -> Any:
    place = cgutils.alloca_once_value(builder, word)
    if _IS_X86:  # other processors take denormals at full speed
        kind = ir.FunctionType(ir.VoidType(), [place.type])
        name = f"llvm.x86.sse.{instruction}"
        builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [place])
    return builder.load(place)


@intrinsic
def _float_mode(_: Any) -> Any:
    return types.uint32(), lambda _, builder, *__: _control_register(builder, "stmxcsr", _WORD(0))


@intrinsic
def set_float_mode(_: Any, mode: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _control_register(builder, "ldmxcsr", values[0])

    return types.uint32(types.uint32), generate


@step
def flush_denormals() -> int:
    """Make this thread round denormals to 0. Returns the mode for `set_float_mode` to restore."""
    mode = _float_mode()  # type: ignore
    set_float_mode(mode | _FLUSH_DENORMALS)  # type: ignore
    return mode
