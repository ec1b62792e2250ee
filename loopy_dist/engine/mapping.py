"""Driving a map-reduce: independent tasks on the whole matrix, combined on the driver."""

import itertools
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from math import inf
from typing import Any

import numpy as np
import xxhash

from loopy_dist.engine.job import Findings, MapReduce, Stage
from loopy_dist.engine.lease import Lease
from loopy_dist.engine.model import LocalOutput
from loopy_dist.engine.pace import seconds_left
from loopy_dist.engine.progress import Progress
from loopy_dist.engine.run_store import RunStore
from loopy_dist.engine.scratch import Scratch
from loopy_dist.engine.sizing import tasks_at_once
from loopy_dist.engine.workers import MOST_IN_FLIGHT, Call, Workers, limit_losses, stopped_by
from loopy_dist.errors import Loss, Lost
from loopy_dist.storage.records import Arrays

Task = Callable[[Any, Any], Arrays]


class MapRunner:
    """Runs a `MapReduce` stage, and is its `Mapper`. Each finished task is a checkpoint."""

    def __init__(
        self,
        stage: MapReduce,
        progress: Progress,
        lease: Lease,
        workers: Workers,
        results_of: Callable[[str], Arrays],
    ) -> None:
        self._stage, self._progress, self._lease, self._workers = stage, progress, lease, workers
        self._scratch, self.results_of = Scratch.new(lease), results_of
        self.by_node = stage.by_node
        self._maps = self._tasks = self._tasks_done = 0
        self._started = time.monotonic()

    @property
    def activity(self) -> str:
        return f"{self._stage.name}: {self._tasks_done} of {self._tasks} tasks"

    def outlook(self, tol: float, forecast: float) -> tuple[float, float | None]:
        """As a `Sweeper` has. Further tasks may follow, so a longer forecast stands."""
        shares = 0, self._tasks_done / max(self._tasks, 1)
        guesses = (seconds_left(self._started, share, forecast) for share in shares)
        return 0, max(filter(None, guesses), default=None)

    @property
    def threads(self) -> int:
        return sum(tasks_at_once(self._stage, worker) for worker in self._workers.roster())

    def run(self) -> None:
        self._progress.resume(self._lease, 0, "")
        with self._scratch.cleared_afterwards(self._workers):
            findings = self._stage.reduce(self, RunStore(self._lease.location).selected())
        record_findings(findings, self._stage, self._progress, self._lease)

    def map(self, task: Task, items: Sequence[Any]) -> Iterator[Arrays]:
        self._maps += 1
        self._tasks += len(items)
        number = self._maps
        ahead: deque[Future[Arrays]] = deque()
        at_once = self.threads if self._workers.in_process else MOST_IN_FLIGHT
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

    def node_results(self, name: str, rows: np.ndarray) -> Iterator[np.ndarray]:
        store = RunStore(self._lease.location)
        values, places = store.local()[name], rows
        if (asked := store.rows()) is not None:
            selected, first_place = np.unique(asked, return_index=True)
            places = first_place[np.searchsorted(selected, rows)]
        for point in range(values.shape[1]):
            yield values[:, point][places]

    def _result(self, number: int, task: Task, item: Any) -> Arrays:
        """A task's result, from its checkpoint if it has a sound one."""
        column, result = xxhash.xxh3_64_intdigest(f"{number} {item!r}".encode()) >> 1, None
        if saved := self._progress.checkpoint_of(column):
            with suppress(Lost):
                result = self._progress.load(saved[0])
        if result is None:
            result = self._compute(task, item)
            if self._stage.checkpoint_seconds < inf:
                arrays = {name: np.asarray(one) for name, one in result.items()}
                self._progress.save(self._progress.new_checkpoint(), np.array([column]), arrays)
        self._tasks_done += 1
        return result

    def _compute(self, task: Task, item: Any) -> Arrays:
        at_once = max(tasks_at_once(self._stage, worker) for worker in self._workers.roster())
        call = Call(None, map_item, (self._scratch, self._stage, at_once, task, item))
        losses = itertools.count(1)
        while True:
            try:
                return self._workers.run([call])[0]
            except Lost as lost:
                if lost.what == Loss.INPUTS:
                    raise
                limit_losses(next(losses), "a task", lost)


def record_findings(findings: Findings, stage: Stage, progress: Progress, lease: Lease) -> None:
    """Finish a stage with what its ``reduce`` has returned."""
    (totals, local), store = findings, RunStore(lease.location)
    if not stage.columns:
        return progress.finish(None, totals)
    columns = np.arange(stage.columns)
    if stage.wanted_nodes:
        lease.confirm()
        if progress.is_new:  # otherwise the arrays hold results that can be loaded meanwhile
            store.create_local(
                {name: LocalOutput(one.dtype.name, one.shape[2:]) for name, one in local.items()}
            )
        store.write_local(local, columns, store.rows())
    unswept = {"converged": np.ones(len(columns), bool), "sweeps": np.zeros_like(columns)}
    progress.finish(columns, unswept | totals)


def map_item(scratch: Scratch, stage: MapReduce, at_once: int, task: Task, item: Any) -> Arrays:
    """The task: one item, on the matrix as this worker has prepared it."""
    cache = scratch.cache()
    prepared = cache.once("prepared", lambda: stage.prepare(stage.matrix.whole()))
    room = cache.once("room", lambda: threading.Semaphore(at_once))  # Dask would fill every thread
    with room, stopped_by(scratch.cache):  # which raises once the driver has left the stage
        return task(prepared, item)
