"""The decorators behind all compiled code, so that numba's options are set in one place."""

import hashlib
import os
import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numba.extending
import numpy as np
import platformdirs
from numba.core import config, event
from numba.core.caching import FunctionCache, NullCache
from numba.core.compiler_lock import global_compiler_lock

from loopy_dist.reporting import log

_PACKAGE = Path(__file__).parent.parent
_IMPORT = re.compile(r"^from loopy_dist\.([\w.]+) import", re.MULTILINE)
# Fused multiply-adds only: NaN, infinity and the order of sums keep their meaning.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
_INLINE_OPTIONS: dict[str, Any] = {
    **_OPTIONS,
    "forceinline": True,
    "_nrt": False,
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}

intrinsic: Any = numba.extending.intrinsic  # numba's annotation miscounts the arguments
signed: Any = np.int64  # casts in a kernel, where they make a plain int
unsigned: Any = np.uint64

# numba's settings that change the machine code, though its own cache ignores them.
_SETTINGS = "BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT"
_settings_used: list[str] = []  # in this process so far, the present ones last


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first call, release the GIL, and keep the machine code on disk."""
    dispatcher: Any = numba.njit(**_OPTIONS)(function)
    if not function.__module__.startswith("loopy_dist."):
        return dispatcher
    # numba watches only a kernel's own file, and would go stale when a callee changes.
    sources = _compiled_sources(function.__module__.removeprefix("loopy_dist."))
    module = f"{function.__module__}-{_digest(*sorted(sources))}"
    compile_or_load = dispatcher.compile

    def compile_cached(signature: Any) -> Any:
        with global_compiler_lock, event.install_listener("numba:compile", _Announcer()):
            if signature not in dispatcher.signatures:
                dispatcher._cache = cache_for(dispatcher, signature, Path(module), function)
            return compile_or_load(signature)

    dispatcher.compile = compile_cached
    return dispatcher


def inline(function: Callable[..., Any]) -> Any:
    """Compile a helper into each kernel that calls it. It may not allocate arrays."""
    return numba.njit(**_INLINE_OPTIONS)(function)


def cache_for(dispatcher: Any, signature: Any, folder: Path, anchor: Callable[..., Any]) -> Any:
    """The disk cache of one signature. ``folder`` must be named after the source's contents.

    numba names the files after ``anchor``, a function that has a source file.
    """
    return _cache_in(folder / _variant(dispatcher, signature), anchor)


class _Announcer(event.Listener):
    announced = False

    def on_start(self, _: event.Event) -> None:
        if not _Announcer.announced:
            _Announcer.announced = True
            log.info("Compiling kernels. This can take a minute or two, once per installation.")

    def on_end(self, _: event.Event) -> None:
        pass


class _Cache(FunctionCache):
    """A stale handle, a file that a crash cut short or a full disk costs only a compilation."""

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception:  # unpickling can raise anything
            with suppress(OSError):
                self.flush()  # so that the new code can be saved
            return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):
            super().save_overload(*arguments)


def _variant(dispatcher: Any, signature: Any) -> str:
    """A folder's name for all that shapes a kernel's machine code, apart from its source.

    numba's index of several variants is not safe against two writers. With a folder for each, all
    writers write the same thing, so the cache needs no lock: some file systems have none.
    """
    config.reload_config()  # as the compiler is about to
    settings = repr([getattr(config, name, None) or 0 for name in _SETTINGS])
    if _settings_used[-1:] != [settings]:  # code from before a change is linked into later code
        _settings_used.append(settings)
    processor = dispatcher.targetctx.codegen().magic_tuple()
    traits = signature, processor, numba.__version__, _settings_used
    return f"{dispatcher.__name__}-{_digest(*map(repr, traits))}"


def _cache_in(name: Path, function: Callable[..., Any]) -> Any:
    """A kernel's cache in the first writable folder of this name, or one that keeps nothing."""
    users_folder = config.CACHE_DIR  # type: ignore
    try:
        for root in _cache_roots():
            with suppress(OSError, RuntimeError):
                (root / name).mkdir(parents=True, exist_ok=True)
                config.CACHE_DIR = str(root / name)  # type: ignore
                found = _Cache(function)
                # If numba cannot write there it picks a folder of its own, where variants mix.
                if Path(found.cache_path).is_relative_to(root / name):
                    return found
        return NullCache()
    finally:
        config.CACHE_DIR = users_folder  # type: ignore


def _digest(*texts: str) -> str:
    return hashlib.sha256("".join(texts).encode()).hexdigest()[:16]


def _cache_roots() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen) / "loopy-dist"
    yield platformdirs.user_cache_path("loopy-dist")
    yield _PACKAGE / "__pycache__"
    if hasattr(os, "getuid"):
        private = Path(tempfile.gettempdir()) / f"loopy-dist-{os.getuid()}"
        try:
            private.mkdir(mode=0o700, exist_ok=True)
        except OSError:
            return
        if private.lstat().st_uid == os.getuid():  # never load code that another user wrote
            yield private


@cache
def _compiled_sources(module: str) -> frozenset[str]:
    """The module's text, and that of every module with compiled code that it imports."""
    text = _source(module)
    compiled = [
        name
        for name in _IMPORT.findall(text)
        if name.startswith("compiled.") or "from loopy_dist.compiled." in _source(name)
    ]
    return frozenset([text]).union(*map(_compiled_sources, compiled))


@cache
def _source(module: str) -> str:
    path = _PACKAGE.joinpath(*module.split(".")).with_suffix(".py")
    return path.read_text(encoding="utf-8") if path.is_file() else ""
