"""The interface through which the driver runs tasks, and its version on this process's threads.

cluster.py has the version for Dask. A small run on threads is spared the scheduler's start-up and
its cost for each task.
"""

import atexit
import ctypes
import platform
import threading
import time
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, wait
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache, partial
from queue import SimpleQueue
from typing import Any, NamedTuple, TypeVar

from dask.system import cpu_count

from loopy_dist import rates
from loopy_dist.errors import Loss, Lost, RunError
from loopy_dist.memory import free_memory, peak_memory
from loopy_dist.reporting import log

T = TypeVar("T")

MOST_IN_FLIGHT = 512  # batches or tasks, each of which has a thread in the driver

_MOST_LOSSES = 8
_PEAK_SECONDS = 0.01  # between readings of the peak, which would slow the smallest tasks
_STOP_SECONDS = 0.5  # between looks at whether the run is stopping, while tasks are awaited

Usage = dict[str, float]  # a stage's "tasks", their "seconds", and the workers' "peak_bytes"

_stop_check: ContextVar[Callable[[], object]] = ContextVar("stop_check", default=lambda: None)


class Worker(NamedTuple):
    address: str
    threads: int
    memory: float  # bytes that tasks may fill


class Call(NamedTuple):
    """A task to run."""

    worker: str | None  # None: any
    function: Callable[..., Any]
    arguments: tuple[Any, ...]


class Report(NamedTuple):
    """What comes back from a task."""

    reply: Any  # or `Lost`, which Dask would log as a failure if it were raised
    seconds: float
    peak_bytes: int  # the most that its process has held so far


class Stopped(Exception):
    """The run is being shut down."""


def raise_if_stopped() -> None:
    """End the calling task, or the driver's work, if its run has been stopped.

    Call it in every loop that may take over a second. It takes about a microsecond.
    """
    _stop_check.get()()


@contextmanager
def stopped_by(check: Callable[[], object]) -> Iterator[None]:
    """Make `raise_if_stopped` also call ``check`` in this thread. That raises to end the work."""
    outer = _stop_check.get()
    token = _stop_check.set(lambda: (outer(), check()))
    try:
        yield
    finally:
        _stop_check.reset(token)


def run_task(function: Callable[..., Any], *arguments: Any) -> Report:
    """Call a function on a worker, and measure it."""
    start = time.perf_counter()
    try:
        reply = function(*arguments)
    except Lost as lost:
        reply = Lost(lost.reason, lost.what)  # without the traceback, whose frames hold arrays
    end = time.perf_counter()
    return Report(reply, end - start, _recent_peak(end // _PEAK_SECONDS))


@lru_cache(maxsize=1)
def _recent_peak(_interval: float) -> int:
    return peak_memory()


def limit_losses(losses: int, work: str, lost: Lost) -> None:
    """End the run if ``work`` has been lost too often in a row, with no progress in between."""
    if losses >= _MOST_LOSSES:
        raise RunError(
            f"{work} was lost {losses} times in a row, last because {lost}. "
            "If workers run out of memory, raise their limit, or give message passing more blocks"
        ) from None


def retrying(
    work: Callable[[], T], name: str, up_to: Loss = Loss.PLAN, count_done: Callable[[], int] = int
) -> T:
    """Repeat the work after each loss that is no more serious than ``up_to``.

    ``count_done`` may tell that it has made progress between two losses.
    """
    losses = 0
    while True:
        done = count_done()
        try:
            return work()
        except Lost as lost:
            if lost.what > up_to:
                raise
            losses = 1 if count_done() > done else losses + 1
            limit_losses(losses, name, lost)
            log.warning(f"Repeating {name}: {lost.reason}.")


class Workers(ABC):
    """The workers of one run."""

    in_process: bool
    task_seconds: float  # the nominal overhead of a task

    def __init__(self) -> None:
        self.stopping = threading.Event()
        self.hindrance = ""  # why no task can run now, or empty
        self._usage_lock, self._queuing = threading.Lock(), threading.Lock()

    def run(self, calls: Sequence[Call], usage: Usage | None = None) -> list[Any]:
        """Run calls side by side and return their replies, or raise the worst `Lost` among them.

        Their time and memory are added to ``usage``.
        """
        reports, usage = self._execute(calls) if calls else [], usage or {}
        with self._usage_lock:
            for _, seconds, peak_bytes in reports:
                usage["tasks"] = usage.get("tasks", 0) + 1
                usage["seconds"] = usage.get("seconds", 0) + seconds
                usage["peak_bytes"] = max(usage.get("peak_bytes", 0), peak_bytes)
        if losses := [report.reply for report in reports if isinstance(report.reply, Lost)]:
            raise max(losses, key=lambda lost: lost.what)
        return [report.reply for report in reports]

    def raise_if_stopping(self) -> None:
        if self.stopping.is_set():
            raise Stopped

    @abstractmethod
    def _execute(self, calls: Sequence[Call]) -> list[Report]:
        """Pass each call to `run_task` on its worker, and wait for all. Any thread may call it.

        The calls are queued together, under ``_queuing``, and every worker starts the oldest first.
        Tasks that wait for each other therefore cannot be held up by a later set that does so too.
        """

    @abstractmethod
    def roster(self) -> list[Worker]:
        """The workers that are there now, in a stable order. Waits for the first."""

    @abstractmethod
    def tell_all(self, function: Callable[..., Any], *arguments: Any) -> None:
        """Run a quick function on every worker that can be reached."""

    @abstractmethod
    def keep(self, addresses: Iterable[str], owner: str) -> None:
        """Keep these workers from being retired as idle, in place of the owner's earlier ones."""


class ThreadWorkers(Workers):
    """The cores that this process may use, as one worker.

    A call of LAPACK or of a kernel cannot be interrupted, so a run that stops leaves its tasks
    behind, as on a cluster. The threads are daemons, unlike those of a `ThreadPoolExecutor`, so
    that the process can exit meanwhile.
    """

    in_process = True
    task_seconds = rates.THREAD_TASK_SECONDS

    def __init__(self) -> None:
        super().__init__()
        self._worker = Worker("threads", cpu_count(), 0.75 * free_memory())
        self._queue: _Queue = SimpleQueue()
        self._unstarted = threading.Semaphore(self._worker.threads)
        weakref.finalize(self, self._queue.put, None)

    def _execute(self, calls: Sequence[Call]) -> list[Report]:
        futures: list[Future[Report]] = [Future() for _ in calls]
        with self._queuing:
            for future, call in zip(futures, calls, strict=True):
                self._queue.put((future, partial(self._unless_stopping, call)))
                if self._unstarted.acquire(blocking=False):
                    threading.Thread(None, _serve, "loopy-dist", [self._queue], daemon=True).start()
        while wait(futures, _STOP_SECONDS).not_done:
            if self.stopping.is_set():
                atexit.register(_skip_library_destructors, futures)
                raise Stopped
        return [future.result() for future in futures]

    def roster(self) -> list[Worker]:
        return [self._worker]

    def tell_all(self, function: Callable[..., Any], *arguments: Any) -> None:
        function(*arguments)

    def keep(self, addresses: Iterable[str], owner: str) -> None:
        """Nothing retires threads."""

    def _unless_stopping(self, call: Call) -> Report:
        self.raise_if_stopping()
        with stopped_by(self.raise_if_stopping):
            return run_task(call.function, *call.arguments)


_Queue = SimpleQueue[tuple[Future[Report], Callable[[], Report]] | None]


def _serve(queue: _Queue) -> None:
    """Run the queue's tasks until it yields None, which is passed on to the next thread."""
    for future, task in iter(queue.get, None):
        try:
            future.set_result(task())
        except BaseException as error:
            future.set_exception(error)
        del future, task  # they would keep the workers, and so this thread, alive
    queue.put(None)


def _skip_library_destructors(tasks: list[Future[Report]]) -> None:
    """If a task still runs, end the process with its own status as soon as Python has shut down.

    OpenBLAS's destructor hangs if a task that was left behind is still inside LAPACK.
    """
    if platform.libc_ver()[0] == "glibc" and not all(task.done() for task in tasks):
        libc = ctypes.CDLL(None)
        libc.on_exit(libc._exit, None)
