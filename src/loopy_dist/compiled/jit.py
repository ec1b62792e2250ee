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
from numba.core.caching import NullCache
from numba.core.compiler_lock import global_compiler_lock

from loopy_dist.reporting import log

_PACKAGE = Path(__file__).parent.parent
_IMPORT = re.compile(r"^from loopy_dist\.([\w.]+) import", re.MULTILINE)
# Fused multiply-adds only: NaN, infinity and the order of sums keep their meaning.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
_STEP_OPTIONS: dict[str, Any] = {
    **_OPTIONS,
    "forceinline": True,
    "_nrt": False,
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}

intrinsic: Any = numba.extending.intrinsic  # numba's annotation miscounts the arguments
signed: Any = np.int64  # casts in a kernel, where they make a plain int
unsigned: Any = np.uint64

_bounds_checks: list[bool] = []  # numba's settings in this process so far, the present one last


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
                with suppress(OSError):  # a stale file or a full disk costs only the cache
                    _use_cache(dispatcher, Path(module, _variant(dispatcher, signature)))
                    return compile_or_load(signature)
            dispatcher._cache = NullCache()
            return compile_or_load(signature)

    dispatcher.compile = compile_cached
    return dispatcher


def step(function: Callable[..., Any]) -> Any:
    """A part of a kernel, always inlined. It counts no references, so it cannot allocate."""
    return numba.njit(**_STEP_OPTIONS)(function)


class _Announcer(event.Listener):
    announced = False

    def on_start(self, _: event.Event) -> None:
        if not _Announcer.announced:
            _Announcer.announced = True
            log.info("Compiling kernels. This can take a minute or two, once per installation.")

    def on_end(self, _: event.Event) -> None:
        pass


def _variant(dispatcher: Any, signature: Any) -> str:
    """A folder's name for all that shapes a kernel's machine code, apart from its source.

    numba's index of several variants is not safe against two writers. With a folder for each, all
    writers write the same thing, so the cache needs no lock: some file systems have none.
    """
    config.reload_config()  # as the compiler is about to
    is_checked = bool(config.BOUNDSCHECK)  # type: ignore
    if _bounds_checks[-1:] != [is_checked]:  # code from before a change is linked into later code
        _bounds_checks.append(is_checked)
    processor = dispatcher.targetctx.codegen().magic_tuple()
    traits = signature, processor, numba.__version__, _bounds_checks
    return f"{dispatcher.__name__}-{_digest(*map(repr, traits))}"


def _use_cache(dispatcher: Any, name: Path) -> None:
    """Point a kernel's cache at the first writable folder of this name, or at none."""
    users_folder = config.CACHE_DIR  # type: ignore
    try:
        for root in _cache_roots():
            with suppress(OSError, RuntimeError):
                (root / name).mkdir(parents=True, exist_ok=True)
                config.CACHE_DIR = str(root / name)  # type: ignore
                dispatcher.enable_caching()
                # If numba cannot write there it picks a folder of its own, where variants mix.
                if Path(dispatcher.stats.cache_path).is_relative_to(root / name):
                    return
        dispatcher._cache = NullCache()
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
