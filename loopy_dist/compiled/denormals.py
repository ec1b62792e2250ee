"""Turning denormals off. They slow a kernel many times over, and long products reach them."""

import platform
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from loopy_dist.compiled.jit import inline, intrinsic

_IS_X86 = platform.machine().lower() in ("x86_64", "amd64")
_FLUSH_DENORMALS = 0x8040  # the FTZ and DAZ bits of MXCSR
_WORD = ir.IntType(32)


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


@inline
def flush_denormals() -> int:
    """Make this thread round denormals to 0. Returns the mode for `set_float_mode` to restore."""
    mode = _float_mode()  # type: ignore
    set_float_mode(mode | _FLUSH_DENORMALS)  # type: ignore
    return mode
