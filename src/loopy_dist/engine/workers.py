"""Where tasks run: the interface that the driver sees, and this process's own threads."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import psutil
from dask.system import cpu_count


class Worker(NamedTuple):
    address: str
    threads: int
    memory: float  # bytes that tasks may fill


class Call(NamedTuple):
    worker: str | None  # None: any
    function: Callable[..., Any]
    arguments: tuple[Any, ...]


class WorkerLost(Exception):
    """A worker left with a task or its result."""


class Stopped(Exception):
    """The run is being shut down."""


class Workers(Protocol):
    stopping: threading.Event
    in_process: bool
    task_seconds: float  # the nominal overhead of a task

    def roster(self) -> list[Worker]:
        """The workers now, in a stable order. Waits for the first."""

    def run(self, calls: Sequence[Call]) -> list[Any]:
        """Run the calls side by side and wait for all. Any thread may call it."""

    def tell_all(self, function: Callable[..., Any], *arguments: Any) -> None:
        """Run a quick function on every worker that can be reached."""


class ThreadWorkers:
    """The cores that this process may use, as one worker."""

    in_process = True
    task_seconds = 3e-4

    def __init__(self) -> None:
        self.stopping = threading.Event()
        self._worker = Worker("threads", cpu_count(), 0.75 * free_memory())
        self._pool = ThreadPoolExecutor(self._worker.threads, "loopy-dist")

    def roster(self) -> list[Worker]:
        return [self._worker]

    def run(self, calls: Sequence[Call]) -> list[Any]:
        futures = [self._pool.submit(self._unless_stopping, call) for call in calls]
        wait(futures)
        return [future.result() for future in futures]

    def tell_all(self, function: Callable[..., Any], *arguments: Any) -> None:
        function(*arguments)

    def _unless_stopping(self, call: Call) -> Any:
        if self.stopping.is_set():
            raise Stopped
        return call.function(*call.arguments)


def free_memory() -> float:
    """Bytes that this process can still take, within its control group's limit."""
    free = psutil.virtual_memory().available
    for limit in _control_group_limits():
        free = min(free, limit - psutil.Process().memory_info().rss)
    return float(max(free, 0))


def _control_group_limits() -> list[int]:
    root = Path("/sys/fs/cgroup")
    files = [root / "memory.max", root / "memory/memory.limit_in_bytes"]
    try:  # Slurm limits a job in a group above the process's own
        own = Path(Path("/proc/self/cgroup").read_text().splitlines()[-1].split(":", 2)[2][1:])
        files += [root / group / "memory.max" for group in (own, *own.parents)]
    except (OSError, IndexError):
        pass
    limits = []
    for file in files:
        try:
            limits.append(int(file.read_text()))
        except (OSError, ValueError):
            continue
    return limits
