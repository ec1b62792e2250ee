"""Running tasks on a Dask cluster, whose workers may join, pause, or die at any time."""

import asyncio
import math
import threading
import time
import uuid
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any

from distributed import Client, Future, KilledWorker, get_worker, secede
from distributed.comm import CommClosedError

from loopy_dist import rates
from loopy_dist.engine.parcel import Parcel
from loopy_dist.engine.preflight import free_memory_of, objections_to
from loopy_dist.engine.workers import Call, Report, Stopped, Worker, Workers, run_task
from loopy_dist.errors import Lost, RunError
from loopy_dist.reporting import log
from loopy_dist.storage.location import Location

_WATCH_SECONDS = 0.5
# Dask pauses a worker at 80% of its limit, and the libraries take their share of that.
_USABLE_SHARE = 0.75
_LIBRARY_BYTES = 350e6
_PAUSED_SECONDS = 120
_PAUSED_SECONDS_IF_SMALLER = 5  # than a worker that could take over
_OBJECTION_SECONDS = 60  # after which a worker is vetted again: the store may have been away
_SCHEDULER_GONE = (
    "the scheduler went away or cancelled a task: the same call with the same store carries on"
)


class ClusterWorkers(Workers):
    """The workers that have this version of the package and see all of ``stores``.

    Those that are short of memory are used only if there are no others.
    """

    in_process = False
    task_seconds = rates.CLUSTER_TASK_SECONDS

    def __init__(self, client: Client, stores: Sequence[Location] = ()) -> None:
        super().__init__()
        self._client, self._stores = client, stores
        self._objections: dict[str, str | None] = {}
        self._objections_time = time.monotonic()
        self._shares: dict[tuple[str, int], float] = {}  # see `_memory_limits`
        self._stalled: set[str] = set()  # have held up a task by pausing
        self._warnings: set[str] = set()  # that have been given
        self._request: Future | None = None
        self._kept: dict[str, dict[str, Future]] = defaultdict(dict)  # by owner and worker
        self._roster: list[Worker] = []
        self._roster_time = self._identity_time = -float("inf")
        self._identity: dict[str, Any] = {}
        self._lock = threading.Lock()

    def roster(self) -> list[Worker]:
        with self._lock:
            if time.monotonic() - self._roster_time > _WATCH_SECONDS:
                while not (roster := self._ask_for_roster()):
                    if not self.hindrance:
                        log.info("Waiting for workers to join the cluster.")
                    self.hindrance = self._why_waiting()
                    # An adaptive cluster starts a worker only for a pending task, and keeps its
                    # last one for as long as that holds a result.
                    if self._request is None:
                        self._request = self._client.submit(int, key=f"request-{uuid.uuid4().hex}")
                    if self.stopping.wait(_WATCH_SECONDS):
                        raise Stopped
                self._roster, self._roster_time, self.hindrance = roster, time.monotonic(), ""
            return self._roster

    def _execute(self, calls: Sequence[Call]) -> list[Report]:
        if self.stopping.is_set():
            raise Stopped
        places = [
            [call.worker] if call.worker else [worker.address for worker in self.roster()]
            for call in calls
        ]
        futures: list[Future] = []
        try:
            # A task is pinned strictly, because on another worker it would find no state. Dask
            # then waits forever for a worker that has died, so `_watch` looks out for that.
            with self._queuing:
                for (_, function, arguments), workers in zip(calls, places, strict=True):
                    key = f"{function.__name__}-{uuid.uuid4().hex}"
                    parcel = Parcel(run_task, function, *arguments)
                    future = self._client.submit(parcel, key=key, workers=workers, fifo_timeout=0)
                    futures.append(future)
            seen_running = dict.fromkeys(map(frozenset, places), time.monotonic())
            return self._client.sync(self._watch, futures, seen_running)
        except (KilledWorker, Lost) as error:
            self._roster_time = -float("inf")
            raise Lost(str(error)) from None
        except (CancelledError, asyncio.CancelledError, CommClosedError):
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

    def keep(self, addresses: Iterable[str], owner: str) -> None:
        wanted, kept = set(addresses), self._kept[owner]
        with suppress(Exception):  # if the scheduler is gone, the next task says so
            for name in kept.keys() - wanted:
                kept.pop(name).release()
            for name in wanted - kept.keys():
                key = f"keep-{uuid.uuid4().hex}"
                parcel = Parcel(_stay_until_released, key)
                kept[name] = self._client.submit(parcel, key=key, workers=[name], priority=1)

    async def _watch(self, futures: list[Future], places: dict[frozenset[str], float]) -> list[Any]:
        """Gather the results. Raise `Lost` if all workers that could run a task have gone.

        ``places`` has those workers for each task, with the last time that not all were paused.
        """
        gathering = asyncio.ensure_future(self._gather(futures))
        try:
            while not (await asyncio.wait([gathering], timeout=_WATCH_SECONDS))[0]:
                if self.stopping.is_set():
                    raise Stopped
                workers = await self._workers(_WATCH_SECONDS / 2)
                for place in places:
                    states = {workers[name]["status"] for name in place if name in workers}
                    if not states:
                        raise Lost(f"worker {min(place)} left")
                    if states != {"paused"}:
                        places[place] = time.monotonic()
                    else:
                        self._limit_pause(min(place), time.monotonic() - places[place], workers)
            return gathering.result()
        finally:
            gathering.cancel()

    def _limit_pause(self, name: str, seconds: float, workers: dict[str, Any]) -> None:
        """Raise once a task has waited long enough for a paused worker."""
        others = [
            info["memory_limit"] or math.inf
            for other, info in workers.items()
            if self._is_vetted(other) and not self._is_short_of_memory(other, info)
        ]
        is_smaller = max(others, default=0) > (workers[name]["memory_limit"] or math.inf)
        if seconds <= (_PAUSED_SECONDS_IF_SMALLER if is_smaller else _PAUSED_SECONDS):
            return
        reason = f"worker {name} has paused for lack of memory"
        if not others:
            raise RunError(f"{reason}: raise its limit, or ask for more blocks")
        self._stalled.add(name)
        raise Lost(reason)

    async def _gather(self, futures: list[Future]) -> list[Any]:
        # Cancelled while it waits, `Client.gather` leaves tasks behind that complain at exit.
        for future in futures:
            await future.exception(asynchronous=True)
        fetching = asyncio.ensure_future(self._client.gather(futures, asynchronous=True))
        fetching.add_done_callback(lambda task: task.cancelled() or task.exception())
        return await asyncio.shield(fetching)

    async def _workers(self, age: float) -> dict[str, Any]:
        """What the scheduler said of its workers at most ``age`` seconds ago."""
        if time.monotonic() - self._identity_time >= age:
            if self._client.scheduler is None:
                raise RunError(_SCHEDULER_GONE)
            asked = time.monotonic()
            try:
                identity = await self._client.scheduler.identity(n_workers=-1)
            except OSError:
                raise RunError(_SCHEDULER_GONE) from None
            if asked >= self._identity_time:
                self._identity, self._identity_time = identity["workers"], asked
        return self._identity

    def _ask_for_roster(self) -> list[Worker]:
        """The workers that can be used now, which may be none."""
        try:
            workers = self._client.sync(self._workers, 0)
            self._vet(workers)
            limits = self._memory_limits(workers)
        except (CancelledError, asyncio.CancelledError, CommClosedError):
            raise RunError(_SCHEDULER_GONE) from None
        able = {name for name in limits if "closing" not in workers[name]["status"]}
        short = {name for name in able if self._is_short_of_memory(name, workers[name])}
        if len(short) == len(able):
            short = set()
        for name, reason in (
            self._objections | dict.fromkeys(short, "it is short of memory")
        ).items():
            if reason and (text := f"Leaving out worker {name}: {reason}.") not in self._warnings:
                self._warnings.add(text)
                log.warning(text)
        return [
            Worker(name, workers[name]["nthreads"], _usable(limits[name]))
            for name in sorted(able - short)
        ]

    def _memory_limits(self, workers: dict[str, Any]) -> dict[str, float]:
        """The limit of each vetted worker. Without one, it is its share of its host's free memory.

        A worker is asked for that only when its host's number of workers changes, because the run
        itself soon takes the memory.
        """
        on_host, limits = Counter(info["host"] for info in workers.values()), {}
        for name in filter(self._is_vetted, workers):
            limit, count = workers[name]["memory_limit"], on_host[workers[name]["host"]]
            if not limit:
                limit = self._shares.get((name, count)) or free_memory_of(self._client, name, count)
            if limit is not None:
                limits[name] = self._shares[name, count] = limit
        return limits

    def _vet(self, present: dict[str, Any]) -> None:
        """Check the versions and the stores on new workers, and again on those left out."""
        known = {name: why for name, why in self._objections.items() if name in present}
        if time.monotonic() - self._objections_time > _OBJECTION_SECONDS:
            known = {name: why for name, why in known.items() if not why}
            self._objections_time = time.monotonic()
        if new := sorted(present.keys() - known):
            known |= objections_to(self._client, new, self._stores)
        self._objections = known

    def _is_vetted(self, name: str) -> bool:
        return self._objections.get(name, "it has not answered") is None

    def _is_short_of_memory(self, name: str, info: dict[str, Any]) -> bool:
        is_tiny = 0 < _USABLE_SHARE * (info["memory_limit"] or 0) < _LIBRARY_BYTES
        return is_tiny or info["status"] == "paused" or name in self._stalled

    def _why_waiting(self) -> str:
        for name, objection in sorted(self._objections.items()):
            if objection:
                return f"waiting for workers; {name} is left out: {objection}"
        return "waiting for workers"


def _stay_until_released(key: str) -> None:
    """A task that takes none of the worker's threads. Dask retires no worker that has one."""
    worker = get_worker()
    task = worker.state.tasks[key]
    secede()
    while task.state in ("executing", "long-running") and "clos" not in worker.status.name:
        time.sleep(0.02)  # a worker that is closed meanwhile logs a warning


def _usable(limit: float) -> float:
    """The bytes that tasks may fill on a worker with this memory limit."""
    return max(_USABLE_SHARE * limit - _LIBRARY_BYTES, 0.1 * limit)
