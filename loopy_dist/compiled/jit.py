"""The decorators behind all compiled code, so that numba's options are set in one place."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numba.extending
import numpy as np
from numba.core import config, types
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher

from loopy_dist.compiled.ahead import compiling
from loopy_dist.compiled.cache import holds_code, own_cache
from loopy_dist.compiled.lean import HelperCompiler, KernelCompiler

_OPTIONS: dict[str, Any] = {
    "nopython": True,
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract"},  # so NaN, infinity and the order of sums keep their meaning
    "no_cfunc_wrapper": True,
}

intrinsic: Any = numba.extending.intrinsic  # numba's annotation miscounts the arguments
signed: Any = np.int64  # casts in a kernel, where they make a plain int
unsigned: Any = np.uint64


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first call, release the GIL, and keep the machine code on disk."""
    return Kernel(function, {}, dict(_OPTIONS), KernelCompiler)


def inline(function: Callable[..., Any]) -> Any:
    """Compile a helper into each kernel that calls it. It may not allocate arrays."""
    return _Helper.of(function, forceinline=True, _nrt=False)


@contextmanager
def _jit_enabled() -> Iterator[None]:
    """Suspend NUMBA_DISABLE_JIT. Our kernels use intrinsics, and so cannot run as plain Python."""
    config.reload_config()  # or the compiler would, and could undo this
    was_disabled, config.DISABLE_JIT = config.DISABLE_JIT, 0  # type: ignore
    try:
        yield
    finally:
        config.DISABLE_JIT = was_disabled  # type: ignore


class Kernel(CPUDispatcher):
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
    def _as_helper(self) -> Any:
        return _Helper.of(self.py_func)

    @property
    def _numba_type_(self) -> Any:
        """Another kernel that calls this one needs neither its machine code nor its wrapper."""
        return types.Dispatcher(self._as_helper)


class _Helper(CPUDispatcher):
    @classmethod
    def of(cls, function: Callable[..., Any], **options: Any) -> Any:
        return cls(function, {}, _OPTIONS | options | {"no_cpython_wrapper": True}, HelperCompiler)

    def get_call_template(self, arguments: Any, named: Any) -> Any:
        """Compile once, and not again for each constant that is passed."""
        return super().get_call_template(tuple(map(types.unliteral, arguments)), named)
