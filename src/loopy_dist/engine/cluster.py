"""A Dask cluster as `Workers`."""

import asyncio
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from functools import partial
from typing import Any

from distributed import Client, KilledWorker

from loopy_dist.engine.preflight import objection_to
from loopy_dist.engine.workers import Call, Stopped, Worker, WorkerLost, free_memory
from loopy_dist.errors import RunError
from loopy_dist.reporting import log
from loopy_dist.storage.location import Location

_WATCH_SECONDS = 0.5
# Dask pauses a worker at 80% of its limit, and the libraries take their share of that.
_USABLE_SHARE = 0.75
_LIBRARY_BYTES = 350e6
_PAUSED_SECONDS = 120


class ClusterWorkers:
    in_process = False
    task_seconds = 4e-3

    def __init__(self, client: Client) -> None:
        self.client = client
        self.stopping = threading.Event()
        self._must_see: Location | None = None
        self._admitted: dict[str, bool] = {}
        self._roster: list[Worker] = []
        self._roster_time = -float("inf")
        self._lock = threading.Lock()

    def vet_newcomers(self, location: Location) -> None:
        """From now on, use a new worker only if it has this version and sees the store."""
        self._must_see = location

    def roster(self) -> list[Worker]:
        with self._lock:
            if time.monotonic() - self._roster_time > _WATCH_SECONDS:
                self._roster = self._ask_for_roster()
                if not self._roster:
                    log.info("Waiting for workers to join the cluster.")
                while not self._roster:
                    if self.stopping.wait(_WATCH_SECONDS):
                        raise Stopped
                    self._roster = self._ask_for_roster()
                self._roster_time = time.monotonic()
            return self._roster

    def run(self, calls: Sequence[Call]) -> list[Any]:
        if self.stopping.is_set():
            raise Stopped
        usable = None if all(self._admitted.values()) else [one.address for one in self.roster()]
        # Pinning is strict, because a stolen task would find no state. `_watch` ends the wait
        # for a pinned worker that has died.
        futures = [
            # As a partial, the arguments are not searched for futures and nested tasks.
            self.client.submit(partial(function, *arguments), workers=worker or usable, pure=False)
            for worker, function, arguments in calls
        ]
        pinned = {call.worker for call in calls if call.worker}
        try:
            return self.client.sync(self._watch, futures, pinned)
        except (KilledWorker, WorkerLost) as error:
            self._roster_time = -float("inf")
            raise WorkerLost(str(error)) from None
        except (CancelledError, asyncio.CancelledError) as error:
            raise RunError(f"the scheduler went away or cancelled a task: {error}") from None
        finally:
            for future in futures:
                future.release()

    def tell_all(self, function: Callable[..., Any], *arguments: Any) -> None:
        with suppress(Exception):  # only tidying up: a failure here must not hide the real one
            self.client.run(function, *arguments, on_error="ignore", callback_timeout=10)

    async def _watch(self, futures: list[Any], pinned: set[str]) -> list[Any]:
        gathering = asyncio.ensure_future(self.client.gather(futures, asynchronous=True))
        last_running = time.monotonic()
        try:
            while not (await asyncio.wait([gathering], timeout=_WATCH_SECONDS))[0]:
                if self.stopping.is_set():
                    raise Stopped
                workers = (await self.client.scheduler.identity(n_workers=-1))["workers"]
                if gone := pinned - set(workers):
                    raise WorkerLost(f"worker {min(gone)} left")
                paused = [name for name in pinned if workers[name].get("status") == "paused"]
                if not paused:
                    last_running = time.monotonic()
                elif time.monotonic() - last_running > _PAUSED_SECONDS:
                    raise RunError(
                        f"worker {paused[0]} has paused for lack of memory: raise its limit, "
                        "or ask for more blocks"
                    )
            return gathering.result()
        finally:
            gathering.cancel()

    def _ask_for_roster(self) -> list[Worker]:
        workers = self.client.sync(self.client.scheduler.identity, n_workers=-1)["workers"]
        for address in workers.keys() - self._admitted.keys():
            objection = self._must_see and objection_to(self.client, self._must_see, address)
            self._admitted[address] = objection is None
            if objection:
                log.warning(f"Leaving out worker {address}: {objection}")
        return [
            Worker(address, info["nthreads"], _usable(info["memory_limit"], len(workers)))
            for address, info in sorted(workers.items())
            if self._admitted[address]
        ]


def _usable(limit: float | None, workers: int) -> float:
    limit = limit or free_memory() / workers
    return max(_USABLE_SHARE * limit - _LIBRARY_BYTES, 0.1 * limit)
