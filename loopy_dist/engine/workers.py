"""Where tasks run: the interface that the driver sees, and this process's own threads."""

import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, NamedTuple, Protocol

from dask.system import cpu_count

from loopy_dist.memory import free_memory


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
    hindrance: str  # why no task can run now, or empty
    in_process: bool
    task_seconds: float  # the nominal overhead of a task

    def roster(self) -> list[Worker]:
        """The workers now, in a stable order. Waits for the first."""

    def run(self, calls: Sequence[Call]) -> list[Any]:
        """Run the calls side by side and wait for all. Any thread may call it."""

    def tell_all(self, function: Callable[..., Any], *arguments: Any) -> None:
        """Run a quick function on every worker that can be reached."""

    def keep(self, addresses: Iterable[str]) -> None:
        """Keep these workers, and no others, from being retired as idle. One thread calls it."""


class ThreadWorkers:
    """The cores that this process may use, as one worker."""

    hindrance = ""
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

    def keep(self, addresses: Iterable[str]) -> None:
        """Nothing retires threads."""

    def _unless_stopping(self, call: Call) -> Any:
        if self.stopping.is_set():
            raise Stopped
        return call.function(*call.arguments)
