"""Driving a map-reduce job."""

import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import numpy as np
import xxhash

from loopy_dist import __version__
from loopy_dist.engine.cache import RunCache, cache_of, forget_runs
from loopy_dist.engine.direct import Findings, MapReduce
from loopy_dist.engine.workers import Call, Worker, WorkerLost, Workers
from loopy_dist.errors import DamagedStoreError, RunError
from loopy_dist.storage.location import Location
from loopy_dist.storage.records import Arrays, read_record, write_record

_MOST_ATTEMPTS = 4
_MOST_IN_FLIGHT = 512


class MapDriver:
    """The `Mapper`. With a ``memo``, finished tasks' results are kept there for a resumed run."""

    def __init__(
        self, work: MapReduce, workers: Workers, token: str, name: str, memo: Location | None
    ) -> None:
        self._work, self._workers, self._memo = work, workers, memo
        self._token, self._name = f"{token}-{name}", name
        self._maps = self._tasks = self._tasks_done = 0

    @property
    def activity(self) -> str:
        return f"{self._name}: {self._tasks_done} of {self._tasks} tasks"

    @property
    def threads(self) -> int:
        return sum(map(self._seats, self._workers.roster()))

    def run(self, argument: Any) -> Findings:
        try:
            return self._work.reduce(self, argument)
        finally:
            self._workers.tell_all(forget_runs, self._token)

    def map(self, task: Callable[[Any, Any], Arrays], items: Sequence[Any]) -> Iterator[Arrays]:
        self._maps += 1
        self._tasks += len(items)
        number = self._maps
        at_once = self.threads if self._workers.in_process else _MOST_IN_FLIGHT
        ahead: deque[Future[Arrays]] = deque()
        pool = ThreadPoolExecutor(at_once, "loopy-dist-map")
        try:
            for item in items:
                ahead.append(pool.submit(self._result, number, task, item))
                while len(ahead) > 2 * self.threads:  # workers come and go
                    yield ahead.popleft().result()
            while ahead:
                yield ahead.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)

    def _seats(self, worker: Worker) -> int:
        """Tasks that a worker has threads and memory for."""
        room = (worker.memory - self._work.worker_bytes) / max(self._work.task_bytes, 1)
        return max(1, min(worker.threads, int(room)))

    def _result(self, number: int, task: Callable[[Any, Any], Arrays], item: Any) -> Arrays:
        digest = xxhash.xxh3_128_hexdigest(f"{__version__} {number} {item!r}".encode())
        key, result = f"scratch/checkpoints-{self._name}/{digest}", None
        if self._memo:
            with suppress(DamagedStoreError):
                result = {name: part.copy() for name, part in read_record(self._memo, key).items()}
        if result is None:
            result = self._compute(task, item)
            if self._memo:
                write_record(self._memo, key, {k: np.asarray(v) for k, v in result.items()})
        self._tasks_done += 1
        return result

    def _compute(self, task: Callable[[Any, Any], Arrays], item: Any) -> Arrays:
        seats = max(map(self._seats, self._workers.roster()))
        call = Call(None, _run_task, (self._token, self._work, seats, task, item))
        for _ in range(_MOST_ATTEMPTS):
            with suppress(WorkerLost):
                return self._workers.run([call])[0]
        raise RunError("a task keeps losing its worker: raise the workers' memory limit")


def _run_task(
    token: str, work: MapReduce, seats: int, task: Callable[[Any, Any], Arrays], item: Any
) -> Arrays:
    cache = cache_of(token) or RunCache()
    prepared = cache.once("prepared", lambda: work.prepare(work.matrix.whole()))
    with cache.once("seats", lambda: threading.Semaphore(seats)):  # Dask would fill every thread
        return task(prepared, item)
