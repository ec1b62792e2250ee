"""A Dask cluster as `Workers`."""

import asyncio
import threading
import time
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any

from distributed import Client, Future, KilledWorker

from loopy_dist.engine.memory import free_memory
from loopy_dist.engine.parcel import Parcel
from loopy_dist.engine.preflight import objections_to
from loopy_dist.engine.workers import Call, Stopped, Worker, WorkerLost
from loopy_dist.errors import RunError
from loopy_dist.reporting import log
from loopy_dist.storage.location import Location

_WATCH_SECONDS = 0.5
# Dask pauses a worker at 80% of its limit, and the libraries take their share of that.
_USABLE_SHARE = 0.75
_LIBRARY_BYTES = 350e6
_PAUSED_SECONDS = 120
_SCHEDULER_GONE = (
    "the scheduler went away or cancelled a task: the same call with the same store carries on"
)


class ClusterWorkers:
    """Uses only workers that have this version of the package and see all of ``stores``."""

    in_process = False
    task_seconds = 4e-3

    def __init__(self, client: Client, stores: Sequence[Location] = ()) -> None:
        self.stopping = threading.Event()
        self.hindrance = ""
        self._client, self._stores = client, stores
        self._objections: dict[str, str | None] = {}
        self._roster: list[Worker] = []
        self._roster_time = self._survey_time = -float("inf")
        self._survey: dict[str, Any] = {}
        self._lock = threading.Lock()

    def roster(self) -> list[Worker]:
        with self._lock:
            if time.monotonic() - self._roster_time > _WATCH_SECONDS:
                while not (roster := self._ask_for_roster()):
                    if not self.hindrance:
                        log.info("Waiting for workers to join the cluster.")
                    self.hindrance = "waiting for workers"
                    if self.stopping.wait(_WATCH_SECONDS):
                        raise Stopped
                self._roster, self._roster_time, self.hindrance = roster, time.monotonic(), ""
            return self._roster

    def run(self, calls: Sequence[Call]) -> list[Any]:
        if self.stopping.is_set():
            raise Stopped
        places = [
            [call.worker] if call.worker else [worker.address for worker in self.roster()]
            for call in calls
        ]
        futures: list[Future] = []
        try:
            # Pinning is strict, because a stolen task would find no state. `_watch` ends the
            # wait for a worker that has died.
            for (_, function, arguments), workers in zip(calls, places, strict=True):
                key = f"{function.__name__}-{uuid.uuid4().hex}"
                parcel = Parcel(function, *arguments)
                futures.append(self._client.submit(parcel, key=key, workers=workers))
            return self._client.sync(self._watch, futures, set(map(frozenset, places)))
        except (KilledWorker, WorkerLost) as error:
            self._roster_time = -float("inf")
            raise WorkerLost(str(error)) from None
        except (CancelledError, asyncio.CancelledError):
            raise RunError(_SCHEDULER_GONE) from None
        except Exception:
            if self._client.status != "running":
                raise RunError(_SCHEDULER_GONE) from None
            raise
        finally:
            for future in futures:
                future.release()

    def tell_all(self, function: Callable[..., Any], *arguments: Any) -> None:
        with suppress(Exception):  # only tidying up: a failure here must not hide the real one
            self._client.run(function, *arguments, on_error="ignore", callback_timeout=10)

    async def _watch(self, futures: list[Future], places: set[frozenset[str]]) -> list[Any]:
        gathering = asyncio.ensure_future(self._gather(futures))
        last_running = time.monotonic()
        try:
            while not (await asyncio.wait([gathering], timeout=_WATCH_SECONDS))[0]:
                if self.stopping.is_set():
                    raise Stopped
                workers = await self._workers(_WATCH_SECONDS / 2)
                paused = []
                for place in places:
                    states = {workers[name]["status"] for name in place if name in workers}
                    if not states:
                        raise WorkerLost(f"worker {min(place)} left")
                    if states == {"paused"}:
                        paused.append(min(place))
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

    async def _gather(self, futures: list[Future]) -> list[Any]:
        # Cancelled while it waits, `Client.gather` leaves tasks behind that complain at exit.
        for future in futures:
            await future.exception(asynchronous=True)
        fetching = asyncio.ensure_future(self._client.gather(futures, asynchronous=True))
        fetching.add_done_callback(lambda task: task.cancelled() or task.exception())
        return await asyncio.shield(fetching)

    async def _workers(self, age: float) -> dict[str, Any]:
        """What the scheduler said of its workers at most ``age`` seconds ago."""
        if time.monotonic() - self._survey_time >= age:
            if self._client.scheduler is None:
                raise RunError(_SCHEDULER_GONE)
            asked = time.monotonic()
            identity = await self._client.scheduler.identity(n_workers=-1)
            if asked >= self._survey_time:
                self._survey, self._survey_time = identity["workers"], asked
        return self._survey

    def _ask_for_roster(self) -> list[Worker]:
        workers = self._client.sync(self._workers, 0)
        known = {name: self._objections[name] for name in workers.keys() & self._objections.keys()}
        if newcomers := sorted(workers.keys() - known.keys()):
            for address, objection in objections_to(self._client, newcomers, self._stores).items():
                known[address] = objection
                if objection:
                    log.warning(f"Leaving out worker {address}: {objection}.")
        self._objections = known
        return [
            Worker(address, info["nthreads"], _usable(info["memory_limit"], len(workers)))
            for address, info in sorted(workers.items())
            if known.get(address, "it has left") is None and "closing" not in info["status"]
        ]


def _usable(limit: float | None, workers: int) -> float:
    limit = limit or free_memory() / workers
    return max(_USABLE_SHARE * limit - _LIBRARY_BYTES, 0.1 * limit)
