"""Checks of a cluster before it works: all processes have our versions and can read the stores."""

import asyncio
import pkgutil
import platform
import time
from collections.abc import Callable, Sequence
from typing import Any

from distributed import Client

from loopy_dist.engine.parcel import Parcel, off_the_event_loop
from loopy_dist.errors import InputError
from loopy_dist.memory import free_memory
from loopy_dist.reporting import log
from loopy_dist.storage.documents import ROOT
from loopy_dist.storage.location import Location
from loopy_dist.version import __version__

_SCHEDULER = "the scheduler"
_ANSWER_SECONDS = 15.0
_SILENT_SECONDS = 60.0  # for which a worker that gave no answer is not asked again

# By address. A job asks several questions, and should wait for a frozen worker only once.
_silent_until: dict[str, float] = {}

# A function with its arguments, and what there is to object to in its answer.
_Check = tuple[tuple[Any, ...], Callable[[Any], str | None]]


def check_versions(client: Client) -> None:
    """Refuse a cluster in which any process has another Python or another loopy-dist."""
    for name, objection in _objections(client, None, _VERSION_CHECKS, scheduler_too=True).items():
        if objection:
            raise InputError(f"{name} {objection}")


def blind_to(client: Client, location: Location, key: str, scheduler_too: bool) -> list[str]:
    """The processes that do not read at ``key`` what this one does."""
    found = _objections(client, None, [_sight_check(location, key)], scheduler_too)
    return [name for name, objection in found.items() if objection]


def objections_to(
    client: Client, workers: list[str], stores: Sequence[Location]
) -> dict[str, str | None]:
    """Why each worker cannot take part in a run, or None. One that is silent is not listed."""
    checks = *_VERSION_CHECKS, *(_sight_check(store, ROOT) for store in stores)
    return {name: why and f"it {why}" for name, why in _objections(client, workers, checks).items()}


def free_memory_of(client: Client, worker: str, processes: int) -> float | None:
    """The bytes free for each of so many processes on a worker's host; None if it is silent."""
    return _ask(client, [worker], free_memory, processes).get(worker)


def _objections(
    client: Client, workers: list[str] | None, checks: Sequence[_Check], scheduler_too: bool = False
) -> dict[str, str | None]:
    """The first objection to each of these workers or of all, or None if it passes every check."""
    found: dict[str, str | None] = {}
    for question, objection_to in checks:
        answers = {}
        if scheduler_too and not found:
            try:
                answers[_SCHEDULER] = client.run_on_scheduler(*question)
            except (ImportError, AttributeError) as error:
                answers[_SCHEDULER] = error
        answers |= _ask(client, workers, *question)
        found |= {name: why for name, answer in answers.items() if (why := objection_to(answer))}
        workers = list(answers.keys() - found - {_SCHEDULER})
    return found | dict.fromkeys(workers or ())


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


def _sight_check(store: Location, key: str) -> _Check:
    question = Parcel(_sees, store.plain(), key, bytes(store.get(key) or b""))
    advice = " (check its credentials)" if store.is_service else ""
    objection = f"cannot see {store}{advice}"
    return (off_the_event_loop, question), lambda sees: None if sees is True else objection


def _sees(location: Location, key: str, expected: bytes) -> bool:
    try:
        return location.get(key) == expected
    except (OSError, InputError):
        return False


def _other_python(version: Any) -> str | None:
    own = platform.python_version()
    if str(version).split(".")[:2] == own.split(".")[:2]:
        return None
    return f"has Python {version}, and this process has {own}: install the same everywhere"


def _other_release(version: Any) -> str | None:
    if version == __version__:
        return None
    if isinstance(version, ImportError | AttributeError):
        has = "no loopy-dist"
    elif isinstance(version, Exception):
        has = f"a loopy-dist that cannot be imported ({version!r})"
    else:
        has = f"loopy-dist {version}"
    return f"has {has}, and this process has {__version__}: install the same everywhere"


# Only functions of the standard library, which are pickled by name. A closure would travel as
# bytecode, which crashes another Python, and this package may not be installed there.
_VERSION_CHECKS: tuple[_Check, ...] = (
    ((platform.python_version,), _other_python),
    ((asyncio.to_thread, pkgutil.resolve_name, "loopy_dist:__version__"), _other_release),
)
