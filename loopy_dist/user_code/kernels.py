"""numba for users' functions: the `kernel` decorator, and recompiling after a change."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from types import FunctionType
from typing import Any
from weakref import WeakKeyDictionary

import numba
from numba.core.caching import NullCache
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher

from loopy_dist.compiled.cache import cache_for
from loopy_dist.errors import InputError
from loopy_dist.user_code.fingerprint import Fingerprint

# The digest that each function under `vectorize` or `register_jitable` had when it was first used.
# numba keeps their machine code for the life of the process, and cannot compile them again.
_frozen: WeakKeyDictionary[Any, str] = WeakKeyDictionary()


def kernel(function: Callable[..., Any] | None = None, /, **options: Any) -> Any:
    """Compile a function with ``numba.njit``, release the GIL, and keep the code on disk.

    The cache also serves functions from notebooks and scripts, and on workers. Its key covers the
    functions and constants that this one refers to, and `solve` compiles again if any of them has
    changed. Indices are checked, so that a wrong one is an error and not a crash.

    ``options`` are numba's, as in ``@kernel(boundscheck=False)``. ``parallel`` has no effect,
    because `solve` already calls a kernel from a thread on every core.
    """
    if function is None:
        return partial(kernel, **options)
    if not isinstance(function, FunctionType):
        raise InputError(f"kernel decorates a plain Python function, not {function!r}")
    if numba.config.DISABLE_JIT:  # type: ignore
        return function
    options.pop("cache", None)
    options.pop("parallel", None)
    defaults = {"nopython": True, "nogil": True, "boundscheck": True}
    return _Kernel(function, options.pop("locals", {}), defaults | options)


def refresh(fingerprint: Fingerprint) -> None:
    """Recompile the numba functions in a fingerprint whose constants or callees have changed.

    numba freezes both when it compiles. Each function is renamed after its digest, for two reasons.
    The name records which version was compiled. And numba links by name, so two versions from the
    cache could otherwise be confused in one process.
    """
    with global_compiler_lock:
        _refuse_changed(fingerprint.vectorized)
        _refuse_redefined(fingerprint.overloads)
        for dispatcher in fingerprint.dispatchers:
            old, own = dispatcher.py_func, Fingerprint(dispatcher)
            _refuse_changed(own.functions)
            name = f"{old.__name__}_{own.digest}"
            if old.__qualname__ == name:
                continue
            new = FunctionType(
                old.__code__, old.__globals__, old.__name__, old.__defaults__, old.__closure__
            )
            # numba imports a function's module to load its code, and a worker may lack the user's.
            new.__module__ = __name__
            new.__qualname__, new.__kwdefaults__ = name, old.__kwdefaults__
            dispatcher.py_func = dispatcher._compiler.py_func = new
            dispatcher._cache = NullCache()  # numba's own cache would miss such changes
            if dispatcher.signatures:
                dispatcher.recompile()


def _refuse_changed(functions: list[Any]) -> None:
    """Refuse functions that numba cannot compile again, if they have changed since first used."""
    for function in functions:
        digest = Fingerprint(function).digest
        if _frozen.setdefault(function, digest) != digest:
            raise InputError(
                f"numba has compiled {function.__name__} with constants that have changed since: "
                "define it again, pass them as arguments, or make it a loopy_dist.kernel"
            )


def _refuse_redefined(overloads: list[tuple[Any, Any]]) -> None:
    """Refuse a second version of an overload for the same target, as numba keeps the first."""
    digests: dict[tuple[Any, ...], str] = {}
    for target, function in overloads:
        name, digest = function.__qualname__, Fingerprint(function).digest
        first = digests.setdefault((target, function.__module__, name), digest)
        if first != digest and name.isidentifier() and name != "_":  # `_` and lambdas share names
            raise InputError(
                f"numba holds two versions of the overload {name}, and may use the older: restart "
                "Python, or give different overloads different names"
            )


class _Kernel(CPUDispatcher):
    """A numba dispatcher whose disk cache is keyed by the function's fingerprint."""

    def compile(self, signature: Any) -> Any:
        with global_compiler_lock:
            if signature not in self.signatures:
                refresh(fingerprint := Fingerprint(self))
                folder = Path("models", fingerprint.digest)
                # Do not cache what the digest may misdescribe: numba may link in older code of a
                # plain function, such as an overload.
                if fingerprint.functions or fingerprint.opaque:
                    self._cache = NullCache()
                else:  # numba needs a source file, which a notebook lacks: name one of ours
                    self._cache = cache_for(self, signature, folder, refresh)
            return super().compile(signature)
