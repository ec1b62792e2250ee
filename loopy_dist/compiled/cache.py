"""Where the kernels' machine code is kept, and what it is filed under."""

import hashlib
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
import platformdirs
from numba.core import config
from numba.core.caching import (
    CompileResultCacheImpl,
    FunctionCache,
    NullCache,
    UserProvidedCacheLocator,
)

from loopy_dist import __version__

_PACKAGE = Path(__file__).parent.parent
_IMPORT = re.compile(r"^from loopy_dist\.([\w.]+) import", re.MULTILINE)

# numba's settings that change the machine code, though its own cache ignores them.
_SETTINGS = "BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT"
_settings_used: list[str] = []  # in this process so far, the present ones last


def cache_for(dispatcher: Any, signature: Any, folder: Path, anchor: Callable[..., Any]) -> Any:
    """The disk cache of one signature. ``folder`` must be named after the source's contents.

    numba names the files after ``anchor``, a function that has a source file.
    """
    return _cache_in(folder / _variant(dispatcher, signature), anchor)


def own_cache(dispatcher: Any, signature: Any) -> Any:
    """That of one of the package's kernels."""
    module = dispatcher.py_func.__module__
    # numba watches only a kernel's own file, and would go stale when a callee changes.
    sources = _compiled_sources(module.removeprefix("loopy_dist."))
    folder = Path(f"{module}-{_digest(*sorted(sources))}")
    return cache_for(dispatcher, signature, folder, dispatcher.py_func)


def holds_code(found: Any) -> bool:
    return found.cache_path is not None and any(Path(found.cache_path).glob("*.nbc"))


class _Locator(UserProvidedCacheLocator):
    """Ignores the source's path and date, so that all installs of one source share its code."""

    @classmethod
    def get_suitable_cache_subpath(cls, py_file: str) -> str:
        return "code"

    def get_source_stamp(self) -> int:
        return 0


class _CacheImpl(CompileResultCacheImpl):
    _locator_classes = (_Locator,)  # type: ignore


class _Cache(FunctionCache):
    """A stale handle, a file that a crash cut short or a full disk costs only a compilation."""

    _impl_class = _CacheImpl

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
    python = sys.implementation.cache_tag, getattr(sys, "abiflags", "")
    versions = python, numba.__version__, np.__version__, __version__
    traits = signature, processor, versions, _settings_used
    return f"{dispatcher.__name__}-{_digest(*map(repr, traits))}"


def _cache_in(name: Path, function: Callable[..., Any]) -> Any:
    """A kernel's cache in the first writable folder of this name, or one that keeps nothing."""
    users_folder = config.CACHE_DIR  # type: ignore
    read_only: list[Path] = []
    try:
        for root in _cache_roots():
            with suppress(OSError, RuntimeError):
                (root / name).mkdir(parents=True, exist_ok=True)
                config.CACHE_DIR = str(root / name)  # type: ignore
                found = _Cache(function)
                # NUMBA_CACHE_LOCATOR_CLASSES can choose another folder, where variants mix.
                if Path(found.cache_path).is_relative_to(root / name):
                    _adopt(read_only, found)
                    return found
            read_only.append(root / name)
        return NullCache()
    finally:
        config.CACHE_DIR = users_folder  # type: ignore


def _adopt(read_only: list[Path], own: Any) -> None:
    """Copy code from a shared install, since numba reads only where it can write."""
    for folder in read_only:
        if not holds_code(own):
            with suppress(OSError):
                for file in (folder / Path(own.cache_path).name).glob("*.nb[ci]"):
                    shutil.copyfile(file, Path(own.cache_path) / file.name)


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
