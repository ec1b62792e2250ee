"""The disk cache of the kernels' machine code.

numba's own cache watches only the file that defines a kernel, so it goes stale when a callee in
another file changes. Ours is keyed by the text of the kernel's module and of every compiled module
that it imports, and has one folder for each signature, processor and numba setting.
"""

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

from loopy_dist.version import __version__

_PACKAGE = Path(__file__).parent.parent
_IMPORT = re.compile(r"^from loopy_dist\.([\w.]+) import", re.MULTILINE)

# numba's settings that change the machine code, though its own cache ignores them.
_SETTINGS = "BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT"
_settings_used: list[str] = []  # every setting that this process has compiled with, in order


def cache_for(dispatcher: Any, signature: Any, folder: Path, anchor: Callable[..., Any]) -> Any:
    """The cache of one signature of a function. ``folder`` must include a hash of its source.

    numba names the files after ``anchor``, a function that has a source file.
    """
    return _cache_in(folder / _variant(dispatcher, signature), anchor)


def own_cache(dispatcher: Any, signature: Any) -> Any:
    """The cache of one signature of one of the package's kernels."""
    module = dispatcher.py_func.__module__
    sources = _compiled_sources(module.removeprefix("loopy_dist."))
    folder = Path(f"{module}-{_digest(*sorted(sources))}")
    return cache_for(dispatcher, signature, folder, dispatcher.py_func)


def holds_code(found: Any) -> bool:
    """Whether a cache from `cache_for` has machine code in it."""
    return found.cache_path is not None and any(Path(found.cache_path).glob("*.nbc"))


class _Locator(UserProvidedCacheLocator):
    """Ignores the source file's path and date, so that installs with equal text share code."""

    @classmethod
    def get_suitable_cache_subpath(cls, py_file: str) -> str:
        return "code"

    def get_source_stamp(self) -> int:
        return 0


class _CacheImpl(CompileResultCacheImpl):
    _locator_classes = (_Locator,)  # type: ignore


class _Cache(FunctionCache):
    """numba's cache, in which a stale handle, a truncated file or a full disk is only a miss."""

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
    """A folder name that hashes everything but the source that shapes a kernel's machine code.

    numba's index of several variants is not safe against two writers. With one folder for each
    variant, all writers write the same bytes. The cache then needs no lock, which some file systems
    do not offer.
    """
    config.reload_config()  # see the settings that the compiler will see
    settings = repr([getattr(config, name, None) or 0 for name in _SETTINGS])
    if _settings_used[-1:] != [settings]:  # later code links in code of earlier settings
        _settings_used.append(settings)
    processor = dispatcher.targetctx.codegen().magic_tuple()
    python = sys.implementation.cache_tag, getattr(sys, "abiflags", "")
    versions = python, numba.__version__, np.__version__, __version__
    traits = signature, processor, versions, _settings_used
    return f"{dispatcher.__name__}-{_digest(*map(repr, traits))}"


def _cache_in(name: Path, function: Callable[..., Any]) -> Any:
    """The cache in folder ``name`` of the first writable root, or else one that keeps nothing."""
    users_folder = config.CACHE_DIR  # type: ignore
    read_only: list[Path] = []
    try:
        for root in _cache_roots():
            with suppress(OSError, RuntimeError):
                (root / name).mkdir(parents=True, exist_ok=True)
                config.CACHE_DIR = str(root / name)  # type: ignore
                found = _Cache(function)
                # NUMBA_CACHE_LOCATOR_CLASSES can force another folder, where variants would mix.
                if Path(found.cache_path).is_relative_to(root / name):
                    _copy_shared_code(read_only, found)
                    return found
            read_only.append(root / name)
        return NullCache()
    finally:
        config.CACHE_DIR = users_folder  # type: ignore


def _copy_shared_code(read_only: list[Path], own: Any) -> None:
    """Copy machine code from read-only caches, because numba reads only where it can write."""
    for folder in read_only:
        if not holds_code(own):
            with suppress(OSError):
                for file in (folder / Path(own.cache_path).name).glob("*.nb[ci]"):
                    shutil.copyfile(file, Path(own.cache_path) / file.name)


def _digest(*texts: str) -> str:
    return hashlib.sha256("".join(texts).encode()).hexdigest()[:16]


def _cache_roots() -> Iterator[Path]:
    """The folders that may hold the cache, in order of preference."""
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
