"""Checks of a cluster before it works: the same version everywhere, and the stores in sight."""

import asyncio
import time
import uuid
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from distributed import Client

from loopy_dist import __version__
from loopy_dist.engine.parcel import Parcel, off_the_event_loop
from loopy_dist.errors import InputError
from loopy_dist.reporting import log
from loopy_dist.storage.documents import ROOT
from loopy_dist.storage.location import Location

_SCHEDULER = "the scheduler"
_ANSWER_SECONDS = 15.0
_SILENT_SECONDS = 60.0  # for which a worker that gave no answer is not asked again

# By address. A job asks several questions, and should wait for a frozen worker only once.
_silent_until: dict[str, float] = {}


def check_versions(client: Client) -> None:
    question = _version_question()
    versions = {_SCHEDULER: client.run_on_scheduler(question), **_ask(client, None, question)}
    for name, version in versions.items():
        if version != __version__:
            raise InputError(_version_mismatch(name, version))


def blind_to(client: Client, location: Location, key: str, scheduler_too: bool) -> list[str]:
    """The processes that do not read at ``key`` what this one does."""
    question = _sight_question(location, key)
    answers = _ask(client, None, off_the_event_loop, question)
    if scheduler_too:
        answers[_SCHEDULER] = client.run_on_scheduler(off_the_event_loop, question)
    return [name for name, sees in answers.items() if sees is not True]


@contextmanager
def probe(location: Location) -> Iterator[str]:
    """A key with fresh contents, for `blind_to`."""
    key = f"scratch/probe-{uuid.uuid4().hex}"
    location.put(key, key.encode())
    try:
        yield key
    finally:
        location.delete(key)


def objections_to(
    client: Client, workers: list[str], stores: Sequence[Location]
) -> dict[str, str | None]:
    """Why each worker cannot take part in a run, or None. One that is silent is not listed."""
    objections = {
        worker: None if version == __version__ else _version_mismatch("it", version)
        for worker, version in _ask(client, workers, _version_question()).items()
    }
    for store in stores:
        if suitable := [worker for worker, objection in objections.items() if not objection]:
            answers = _ask(client, suitable, off_the_event_loop, _sight_question(store, ROOT))
            for worker in suitable:
                if worker not in answers:
                    del objections[worker]
                elif answers[worker] is not True:
                    objections[worker] = f"it cannot see {store}" + (
                        " (check its credentials)" if store.is_service else ""
                    )
    return objections


def _ask(client: Client, workers: list[str] | None, *call: Any) -> dict[str, Any]:
    """Each worker's answer or exception, except where the connection was lost or none came."""

    async def ask(worker: str) -> Any:
        asking = client.run(*call, workers=[worker], on_error="return", asynchronous=True)
        try:
            return (await asyncio.wait_for(asking, _ANSWER_SECONDS))[worker]
        except TimeoutError:
            log.warning(f"Leaving out worker {worker} for now: it does not answer.")
            _silent_until[worker] = time.monotonic() + _SILENT_SECONDS
            return TimeoutError()

    async def ask_all(names: list[str]) -> dict[str, Any]:
        return dict(zip(names, await asyncio.gather(*map(ask, names)), strict=True))

    now = time.monotonic()
    names = list(client.nthreads()) if workers is None else workers
    answers = client.sync(ask_all, [name for name in names if _silent_until.get(name, now) <= now])
    return {name: answer for name, answer in answers.items() if not isinstance(answer, OSError)}


def _version_question() -> Callable[[], Awaitable[str | None]]:
    """A closure is pickled whole, so a process that lacks this package can answer it."""

    def version() -> str | None:
        try:
            import loopy_dist
        except ImportError:
            return None
        return getattr(loopy_dist, "__version__", None)

    async def loopy_dist_version() -> str | None:
        return await asyncio.to_thread(version)

    return loopy_dist_version


def _sight_question(location: Location, key: str) -> Parcel:
    return Parcel(_sees, location.plain(), key, bytes(location.get(key) or b""))


def _sees(location: Location, key: str, expected: bytes) -> bool:
    try:
        return location.get(key) == expected
    except (OSError, InputError):
        return False


def _version_mismatch(name: str, version: Any) -> str:
    if isinstance(version, Exception):
        has = f"a Python that cannot answer ({version!r})"
    else:
        has = "no loopy-dist" if version is None else f"loopy-dist {version}"
    return f"{name} has {has}, and this process has {__version__}: install the same everywhere"
