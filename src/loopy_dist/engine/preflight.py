"""Checks of a cluster before any work: the same version everywhere, and a store in sight."""

import asyncio
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from distributed import Client

from loopy_dist import __version__
from loopy_dist.errors import InputError
from loopy_dist.storage.location import Location

_SCHEDULER = "the scheduler"


def check_versions(client: Client, scheduler_too: bool) -> None:
    """A scheduler that does not drive the run may lack the package, but not have another."""
    for name, version in _ask(client, _version_question(), None, True).items():
        optional = name == _SCHEDULER and not scheduler_too and version is None
        if version != __version__ and not optional:
            raise InputError(_version_mismatch(name, version))


def blind_to(client: Client, location: Location, key: str, scheduler_too: bool) -> list[str]:
    """The processes that do not read at ``key`` what this one does."""
    answers = _ask(client, _sight_question(location, key), None, scheduler_too)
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


def objection_to(client: Client, location: Location, address: str) -> str | None:
    """Why a worker that joins a run under way cannot take part."""
    version = _ask(client, _version_question(), [address], False).get(address, __version__)
    if version != __version__:
        return _version_mismatch("it", version)
    sees = _ask(client, _sight_question(location, "zarr.json"), [address], False)
    return None if all(answer is True for answer in sees.values()) else f"it cannot see {location}"


def _ask(
    client: Client, question: Callable[[], Any], workers: list[str] | None, scheduler_too: bool
) -> dict[str, Any]:
    async def off_the_event_loop() -> Any:
        return await asyncio.to_thread(question)

    answers = client.run(off_the_event_loop, workers=workers, on_error="ignore")
    if scheduler_too:
        answers[_SCHEDULER] = client.run_on_scheduler(off_the_event_loop)
    return answers


# The questions are closures over plain values, so they are pickled whole and can be answered
# by a process that lacks this package or has another version of it.
def _version_question() -> Callable[[], str | None]:
    def version() -> str | None:
        try:
            import loopy_dist
        except ImportError:
            return None
        return getattr(loopy_dist, "__version__", None)

    return version


def _sight_question(location: Location, key: str) -> Callable[[], bool]:
    address, options = location.address, dict(location.options)
    expected = bytes(location.get(key) or b"")

    def sees() -> bool:
        from loopy_dist.storage.location import Location

        try:
            found = Location(address, options).get(key)
        except Exception:
            return False
        return found is not None and bytes(found) == expected

    return sees


def _version_mismatch(name: str, version: str | None) -> str:
    has = "no loopy-dist" if version is None else f"loopy-dist {version}"
    return f"{name} has {has}, and this process has {__version__}: install the same everywhere"
