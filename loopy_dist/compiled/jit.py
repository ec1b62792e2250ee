"""The decorators of all compiled code: `kernel` and `in_place_kernel`, and `inline` for parts.

They use a shortened numba pipeline, defined at the end of this file. Measured gain: it came in one
change with `ahead` and with simpler kernels, after which the first run of ``spectrum -r 1`` on two
cores took 13 s instead of 39 s, and that of ``percolation`` 3 s instead of 27 s.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numba.extending
import numpy as np
from numba.core import codegen, compiler, config, types
from numba.core.compiler_lock import global_compiler_lock
from numba.core.datamodel import default_manager, models
from numba.core.registry import CPUDispatcher

from loopy_dist.compiled.ahead import compiling
from loopy_dist.compiled.cache import holds_code, own_cache

_OPTIONS: dict[str, Any] = {
    "nopython": True,
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract"},  # only fused multiply-adds: NaN and the order of sums are kept
    "no_cfunc_wrapper": True,
}

intrinsic: Any = numba.extending.intrinsic  # untyped: numba's annotation miscounts the arguments
signed: Any = np.int64  # integer casts for use in kernels
unsigned: Any = np.uint64


def kernel(function: Callable[..., Any]) -> Any:
    """Decorate an entry point. It compiles on first call, is cached, and releases the GIL."""
    return Kernel(function, {}, dict(_OPTIONS), _KernelCompiler)


def in_place_kernel(function: Callable[..., Any]) -> Any:
    """Decorate an entry point that allocates nothing, and so need not count references."""
    return Kernel(function, {}, _OPTIONS | {"_nrt": False}, _KernelCompiler)


def inline(function: Callable[..., Any]) -> Any:
    """Decorate a function that is inlined into the kernels that call it. It may not allocate."""
    return _Inlined.of(function, forceinline=True, _nrt=False)


@contextmanager
def _jit_enabled() -> Iterator[None]:
    """Suspend NUMBA_DISABLE_JIT. Our kernels use intrinsics, and so cannot run as plain Python."""
    config.reload_config()  # now, because a reload by the compiler could undo the next line
    was_disabled, config.DISABLE_JIT = config.DISABLE_JIT, 0  # type: ignore
    try:
        yield
    finally:
        config.DISABLE_JIT = was_disabled  # type: ignore


class Kernel(CPUDispatcher):
    """A numba dispatcher that takes its machine code from our cache, if it is the package's own."""

    def compile(self, signature: Any) -> Any:
        with global_compiler_lock, _jit_enabled():
            if signature in self.signatures or not self.__module__.startswith("loopy_dist."):
                return super().compile(signature)
            self._cache = own_cache(self, signature)
            if holds_code(self._cache):
                return super().compile(signature)
            with compiling(self, signature):
                return super().compile(signature)

    @cached_property
    def _as_callee(self) -> Any:
        return _Inlined.of(self.py_func)

    @property
    def _numba_type_(self) -> Any:
        """The type that a calling kernel sees: a copy with no machine code or Python wrapper."""
        return types.Dispatcher(self._as_callee)


class _Inlined(CPUDispatcher):
    """A numba dispatcher for a function that only other compiled functions call."""

    @classmethod
    def of(cls, function: Callable[..., Any], **options: Any) -> Any:
        return cls(
            function, {}, _OPTIONS | options | {"no_cpython_wrapper": True}, _InlinedCompiler
        )

    def get_call_template(self, arguments: Any, named: Any) -> Any:
        """Type the arguments without their literal values, so that one compilation serves all."""
        return super().get_call_template(tuple(map(types.unliteral, arguments)), named)


# The rest of this file shortens compilation by skipping work that numba would repeat. It subclasses
# numba's private classes, so check it whenever the cap on numba's version is raised. It affects
# only the package's own functions and types: a user's numba code compiles as usual.

_DEFAULT_FLAGS = compiler.Flags().values()


class _KernelLibrary(codegen.JITCodeLibrary):
    """The LLVM module of a kernel, which is optimized once, as a whole."""

    def _optimize_functions(self, module: Any) -> None:
        """Skip the passes over single functions."""
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        """Skip numba's pass that prunes reference counts: inlined functions have none."""
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)


class _InlinedLibrary(_KernelLibrary):
    """The LLVM module of an inlined function. It is only optimized as a part of its kernel.

    numba would otherwise optimize it again at each level of nested calls.
    """

    @property
    def codegen(self) -> Any:
        return _WithoutEnvironments(self._codegen)

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True


class _WithoutEnvironments:
    """A code generator that skips numba's table of Python objects, which inlined code lacks."""

    def __init__(self, machine: Any) -> None:
        self._machine = machine

    def __getattr__(self, name: str) -> Any:
        return getattr(self._machine, name)

    def set_env(self, *_: Any) -> None:
        pass


class _Flags(compiler.Flags):
    """Compiler flags that are quick to list. numba lists them for each operator that it types."""

    def values(self) -> dict[str, Any]:
        return _DEFAULT_FLAGS | self._values


class _KernelCompiler(compiler.Compiler):
    library = _KernelLibrary

    def define_pipelines(self) -> Any:
        state = self.state
        state.flags = _Flags(state.flags)
        state.library = self.library(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        return super().define_pipelines()


class _InlinedCompiler(_KernelCompiler):
    library = _InlinedLibrary


class _PassedWhole(models.TupleModel):
    """Passes a named tuple as one struct. numba would expand each array into seven arguments."""

    def get_argument_type(self) -> Any:
        return self.get_value_type()

    def as_argument(self, builder: Any, value: Any) -> Any:
        return value

    def from_argument(self, builder: Any, value: Any) -> Any:
        return value


def _model_of(manager: Any, kind: Any) -> Any:
    is_ours = kind.instance_class.__module__.startswith("loopy_dist.")
    return (_PassedWhole if is_ours else models.TupleModel)(manager, kind)


default_manager.register(types.NamedTuple, _model_of)
