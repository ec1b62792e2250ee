"""Compiling kernels ahead of their use, in helper processes that fill the disk cache.

numba compiles one function at a time in a process. So when a kernel is not in the cache, helpers
start on the other kernels that the job will probably need. ``catalog.json`` lists the kernels and
signatures of the usual jobs, and ``python -m tests.compiled.rehearsals`` writes it. A stale catalog
or a failed helper costs only time: the caller compiles whatever is still missing.

The gain is at most a factor of the number of cores. The ``compile`` command also depends on this.
"""

import atexit
import gc
import json
import math
import multiprocessing
import os
import subprocess
import sys
import threading
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from pkgutil import resolve_name
from queue import Empty, Queue
from typing import Any, NamedTuple

from dask.system import cpu_count
from numba.core import types

from loopy_dist.compiled.cache import holds_code, own_cache
from loopy_dist.errors import RunError
from loopy_dist.memory import free_memory
from loopy_dist.reporting import log

FILE = Path(__file__).with_name("catalog.json")


class Entry(NamedTuple):
    """One row of the catalog: a kernel with one signature."""

    name: str  # module:function
    signature: str  # JSON

    @classmethod
    def of(cls, kernel: Any, signature: Any) -> "Entry":
        return cls(_name_of(kernel.py_func), json.dumps([*map(_type_to_json, signature)]))

    def resolve(self) -> tuple[Any, tuple[Any, ...]]:
        """The kernel and numba's signature."""
        return resolve_name(self.name), tuple(map(_type_from_json, json.loads(self.signature)))


@cache
def jobs_by_entry() -> dict[Entry, frozenset[str]]:
    """The catalog: the jobs that need each kernel, with the slowest kernels to compile first."""
    rows = json.loads(FILE.read_text(encoding="utf-8"))
    return {Entry(name, json.dumps(signature)): frozenset(jobs) for name, jobs, signature in rows}


def companions(entry: Entry) -> list[Entry]:
    """The kernels that more than half of the jobs that need ``entry`` need too."""
    jobs = jobs_by_entry().get(entry, frozenset())
    return [other for other, own in jobs_by_entry().items() if 2 * len(jobs & own) > len(jobs)]


def _name_of(thing: Any) -> str:
    return f"{thing.__module__}:{thing.__qualname__}"


def _type_to_json(kind: Any) -> Any:
    if isinstance(kind, types.Array):
        return f"{kind.dtype} {kind.ndim} {kind.layout}{'' if kind.mutable else ' read-only'}"
    if issubclass(type(kind), types.BaseTuple):
        return [_name_of(getattr(kind, "instance_class", tuple)), *map(_type_to_json, kind)]
    return str(kind)


def _type_from_json(written: Any) -> Any:
    if isinstance(written, list):
        name, *members = written
        return types.BaseTuple.from_types([*map(_type_from_json, members)], resolve_name(name))
    name, *shape = written.split()
    kind = getattr(types, "boolean" if name == "bool" else name)
    return types.Array(kind, int(shape[0]), shape[1], readonly=len(shape) > 2) if shape else kind


_MAX_HELPERS = 4  # except for `compile_all`. No job has more large kernels than this
_HELPER_BYTES = 1e9  # the memory that one helper needs
_IDLE_SECONDS = 10.0  # after which an idle helper exits
_REPORT_SECONDS = 3.0
_SERVE = "from loopy_dist.compiled.ahead import serve; serve()"


class _CompilerPool:
    """A queue of missing kernels, and the helper processes that compile them."""

    def __init__(self) -> None:
        self.is_helper = False
        self.waiting: Queue[Entry] = Queue()
        # All that were found missing so far. One that this process compiles is cancelled.
        self.futures: dict[Entry, Future[None]] = defaultdict(Future)
        self.helpers: list[subprocess.Popen[str]] = []
        self._next_report = -math.inf

    def add(self, entries: Iterable[Entry], helpers: int) -> None:
        """Queue the ``entries`` that are missing, and run up to ``helpers`` processes."""
        for entry in entries:
            if entry not in self.futures and _is_missing(entry):
                self.futures[entry] = Future()
                self.waiting.put(entry)
        helpers = int(min(helpers, self.waiting.qsize(), free_memory() // _HELPER_BYTES))
        with suppress(OSError):
            while sys.executable and len(self.helpers) < helpers:
                self._start_helper()

    def claim(self, entry: Entry) -> None:
        """Return when this process may compile or load ``entry``.

        If a helper is compiling it, this compiles other queued kernels until the helper is done.
        """
        future = self.futures[entry]
        while not (future.cancel() or future.done()):
            try:
                other = self.waiting.get_nowait()
            except Empty:
                self.report(entry)
                wait([future], _REPORT_SECONDS)
                continue
            if not self.futures[other].done():
                with suppress(Exception):  # the catalog may be stale
                    _compile(other)

    def report(self, entry: Entry) -> None:
        """Log the progress every few seconds."""
        if time.monotonic() >= self._next_report:
            self._next_report = time.monotonic() + _REPORT_SECONDS
            done = sum(own.done() for other, own in self.futures.copy().items() if other != entry)
            module = entry.name.removeprefix("loopy_dist.").partition(":")[0]
            log.info(
                f"Compiling kernels, once per installation: {done} of {len(self.futures)} needed "
                f"so far, now {module}"
            )

    def _start_helper(self) -> None:
        path = os.pathsep.join(map(os.path.abspath, sys.path))
        # multiprocessing would import the user's script again, and so run it.
        helper = subprocess.Popen(
            [sys.executable, "-P", "-c", _SERVE],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"PYTHONPATH": path, "NUMBA_DISABLE_JIT": "0"},
            text=True,
        )
        self.helpers.append(helper)
        threading.Thread(target=self._feed, args=[helper], daemon=True).start()

    def _feed(self, helper: Any) -> None:
        """Send a helper entries, which it answers with a line each, until it exits or is idle."""
        with suppress(OSError, Empty), helper:
            is_ready = helper.stdout.readline()
            while is_ready:
                entry = self.waiting.get(timeout=_IDLE_SECONDS)
                if self.futures[entry].set_running_or_notify_cancel():
                    try:
                        print(json.dumps(entry), file=helper.stdin, flush=True)
                        is_ready = helper.stdout.readline()
                    finally:
                        self.futures[entry].set_result(None)
        self.helpers.remove(helper)


@atexit.register
def _kill_helpers() -> None:
    for helper in _pool.helpers.copy():
        helper.kill()
        helper.wait()


_pool = _CompilerPool()
if hasattr(os, "register_at_fork"):  # a child has none of the threads that feed the helpers
    os.register_at_fork(after_in_child=lambda: globals().update(_pool=_CompilerPool()))


@contextmanager
def compiling(kernel: Any, signature: Any) -> Iterator[None]:
    """Wrap the compilation of a kernel that is not cached, and start helpers on its companions."""
    if not _pool.is_helper:
        entry = Entry.of(kernel, signature)
        _pool.futures[entry].cancel()  # so that it is not queued
        _pool.add(companions(entry), _spare_cores())
        _pool.claim(entry)
        if not holds_code(own_cache(kernel, signature)):
            _pool.report(entry)
    was_collecting = gc.isenabled()
    gc.disable()  # each collection would traverse all of Dask's objects
    try:
        yield
    finally:
        if was_collecting:
            gc.enable()


def expect(job: str) -> None:
    """Start helpers on the missing kernels of one of the catalog's jobs."""
    _pool.add((entry for entry, jobs in jobs_by_entry().items() if job in jobs), _spare_cores())


def compile_all() -> int:
    """Put the whole catalog into the cache, on all cores. Returns how many kernels it has."""
    entries = list(jobs_by_entry())
    _pool.add(entries, cpu_count() - 1)
    for entry in reversed(entries):  # the helpers begin with the largest
        if _is_missing(entry):
            _compile(entry)
    if not all(holds_code(own_cache(*entry.resolve())) for entry in entries):
        raise RunError("the kernels could not be kept: set NUMBA_CACHE_DIR to a folder with room")
    return len(entries)


def serve() -> None:
    """The main function of a helper: print a line when ready, and compile each entry on stdin."""
    from numba.core.registry import cpu_target

    _pool.is_helper = True
    cpu_target.target_context.refresh()  # takes a second, so do it before taking any work
    print(flush=True)
    for line in sys.stdin:
        if _is_missing(entry := Entry(*json.loads(line))):
            _compile(entry)
        print(flush=True)


def _spare_cores() -> int:
    """The number of helpers to start. A worker process starts none: it has no cores to spare."""
    return 0 if multiprocessing.parent_process() else min(cpu_count() - 1, _MAX_HELPERS)


def _is_missing(entry: Entry) -> bool:
    """Whether the cache lacks a kernel, and could keep it."""
    try:
        kernel, signature = entry.resolve()
        found = own_cache(kernel, signature)
    except (AttributeError, ImportError):  # the catalog is stale
        return False
    return not (found.cache_path is None or holds_code(found) or signature in kernel.signatures)


def _compile(entry: Entry) -> None:
    kernel, signature = entry.resolve()
    kernel.compile(signature)
