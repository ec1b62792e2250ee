"""The decorators behind all compiled code, so that numba's options are set in one place."""

import hashlib
import os
import re
import tempfile
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numba.extending
import numpy as np
import platformdirs
from filelock import FileLock
from numba.core import event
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


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first call, release the GIL, and keep the machine code on disk."""
    folder = _cache_folder(function.__module__)
    if folder is None:
        return numba.njit(**_OPTIONS)(function)
    users_folder, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)  # type: ignore
    try:
        dispatcher = numba.njit(cache=True, **_OPTIONS)(function)
    finally:
        numba.config.CACHE_DIR = users_folder  # type: ignore
    compile_or_load = dispatcher.compile

    def compile_alone(signature: Any) -> Any:
        # numba's cache index is not safe against two writers, and one compilation serves all.
        with (
            global_compiler_lock,
            _folder_lock(folder),
            event.install_listener("numba:compile", _Announcer()),
        ):
            return compile_or_load(signature)

    dispatcher.compile = compile_alone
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


@cache
def _folder_lock(folder: Path) -> FileLock:
    return FileLock(folder / "lock")


@cache
def _cache_folder(module: str) -> Path | None:
    """A writable folder named after all the source that the module's kernels can inline.

    numba watches only a kernel's own file, and would go stale when a callee changes.
    """
    if not module.startswith("loopy_dist."):
        return None
    sources = _compiled_sources(module.removeprefix("loopy_dist."))
    digest = hashlib.sha256("".join(sorted(sources)).encode()).hexdigest()[:16]
    for root in _cache_roots():
        folder = root / f"{module}-{digest}"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return folder
    return None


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
