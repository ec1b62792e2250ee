"""Compiling kernels side by side, in helper processes that fill the cache on disk.

numba compiles one function at a time. So when a kernel is missing, helpers begin on those that the
job will need next. Whatever a helper fails to do is done when it is needed.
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
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from dask.system import cpu_count

from loopy_dist.compiled.cache import holds_code, own_cache
from loopy_dist.compiled.catalog import Entry, companions, jobs_by_entry
from loopy_dist.errors import RunError
from loopy_dist.memory import free_memory
from loopy_dist.reporting import log

_MOST_UNASKED = 4  # helpers; no job has more large kernels
_HELPER_BYTES = 1e9
_IDLE_SECONDS = 10.0
_NOTE_SECONDS = 3.0
_SERVE = "from loopy_dist.compiled.ahead import serve; serve()"


class _Crew:
    """The missing kernels, and the helpers that take them in turn."""

    def __init__(self) -> None:
        self.is_helper = False
        self.changed = threading.Condition()
        self.waiting: list[Entry] = []
        self.taken: set[Entry] = set()  # by a helper, now
        self.known: set[Entry] = set()
        self._helpers: list[subprocess.Popen[str]] = []
        self._next_note = -math.inf

    def add(self, entries: Iterable[Entry], helpers: int) -> None:
        missing = [entry for entry in entries if entry not in self.known and _is_missing(entry)]
        with self.changed:
            self.known.update(missing)
            self.waiting += missing
            self.waiting.sort(key=list(jobs_by_entry()).index)
            self.changed.notify_all()
            helpers = int(min(helpers, len(self.waiting), free_memory() // _HELPER_BYTES))
            with suppress(OSError):
                while sys.executable and len(self._helpers) < helpers:
                    self._start_helper()

    def claim(self, entry: Entry) -> None:
        """Take a kernel from the queue. If a helper has it, compile others until that is done."""
        while True:
            with self.changed:
                self.known.add(entry)
                if entry in self.waiting:
                    self.waiting.remove(entry)
                if entry not in self.taken:
                    return
                other = self.waiting[0] if self.waiting else None
                if other is None:
                    self.note(entry, 0)
                    self.changed.wait(_NOTE_SECONDS)
            if other is not None:
                with suppress(Exception):  # the catalog may be stale
                    _compile(other)

    def note(self, entry: Entry, here: int) -> None:
        """Say now and then how far it is, with so many kernels under way ``here``."""
        if time.monotonic() >= self._next_note:
            self._next_note = time.monotonic() + _NOTE_SECONDS
            done = len(self.known) - len(self.waiting) - len(self.taken) - here
            module = entry.name.removeprefix("loopy_dist.").partition(":")[0]
            log.info(
                f"Compiling kernels, once per installation: {done} of {len(self.known)} needed so "
                f"far, now {module}"
            )

    def dismiss(self) -> None:
        for helper in list(self._helpers):
            helper.kill()
            helper.wait()

    def _start_helper(self) -> None:
        path = os.pathsep.join(map(os.path.abspath, sys.path))
        # Not multiprocessing's, which would run the user's script again.
        helper = subprocess.Popen(
            [sys.executable, "-P", "-c", _SERVE],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"PYTHONPATH": path, "NUMBA_DISABLE_JIT": "0"},
            text=True,
        )
        self._helpers.append(helper)
        threading.Thread(target=self._feed, args=[helper], daemon=True).start()

    def _feed(self, helper: Any) -> None:
        entry = None
        with suppress(OSError), helper:
            while helper.stdout.readline() and (entry := self._next_after(entry)):
                print(json.dumps(entry), file=helper.stdin, flush=True)
        with self.changed:
            self.taken -= {entry}
            self._helpers.remove(helper)
            self.changed.notify_all()

    def _next_after(self, done: Entry | None) -> Entry | None:
        with self.changed:
            self.taken -= {done}
            self.changed.notify_all()
            if not self.changed.wait_for(lambda: self.waiting, _IDLE_SECONDS):
                return None
            self.taken.add(entry := self.waiting.pop(0))
            return entry


_crew = _Crew()
atexit.register(lambda: _crew.dismiss())
if hasattr(os, "register_at_fork"):  # a child has none of the threads that feed the helpers
    os.register_at_fork(after_in_child=lambda: globals().update(_crew=_Crew()))


@contextmanager
def compiling(kernel: Any, signature: Any) -> Iterator[None]:
    """Surrounds the compilation of a kernel that is not in the cache."""
    if not _crew.is_helper:
        entry = Entry.of(kernel, signature)
        _crew.known.add(entry)
        _crew.add(companions(entry), _spare_cores())
        _crew.claim(entry)
        if not holds_code(own_cache(kernel, signature)):
            _crew.note(entry, 1)
    was_collecting = gc.isenabled()
    gc.disable()  # which would go through all of Dask's objects many times
    try:
        yield
    finally:
        if was_collecting:
            gc.enable()


def expect(job: str) -> None:
    """Let helpers begin on the missing kernels of one of the catalog's jobs."""
    _crew.add((entry for entry, jobs in jobs_by_entry().items() if job in jobs), _spare_cores())


def compile_all() -> int:
    """Put the whole catalog into the cache, on all cores. Returns how many kernels it has."""
    entries = list(jobs_by_entry())
    _crew.add(entries, cpu_count() - 1)
    for entry in [*reversed(entries)]:  # the helpers begin with the largest
        if _is_missing(entry):
            _compile(entry)
    if not all(holds_code(own_cache(*entry.resolve())) for entry in entries):
        raise RunError("the kernels could not be kept: set NUMBA_CACHE_DIR to a folder with room")
    return len(entries)


def serve() -> None:
    """A helper's life: print a line when ready, and compile the entry that comes in."""
    from numba.core.registry import cpu_target

    _crew.is_helper = True
    cpu_target.target_context.refresh()  # a second's work, before any kernel waits for it
    print(flush=True)
    for line in sys.stdin:
        if _is_missing(entry := Entry(*json.loads(line))):
            _compile(entry)
        print(flush=True)


def _spare_cores() -> int:
    """None in a worker process, whose cores and memory are spoken for."""
    return 0 if multiprocessing.parent_process() else min(cpu_count() - 1, _MOST_UNASKED)


def _is_missing(entry: Entry) -> bool:
    """Whether the cache lacks a kernel, and could keep it."""
    kernel, signature = entry.resolve()
    found = own_cache(kernel, signature)
    return not (found.cache_path is None or holds_code(found) or signature in kernel.signatures)


def _compile(entry: Entry) -> None:
    kernel, signature = entry.resolve()
    kernel.compile(signature)
