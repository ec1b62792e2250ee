"""The address of a zarr store, and plain reads and writes of its keys."""

import asyncio
import errno
import os
import re
import shutil
import threading
import time
from collections.abc import Callable, Coroutine, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property
from itertools import zip_longest
from pathlib import Path
from typing import Any, TypeVar

from zarr.abc.store import RangeByteRequest, Store
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import sync
from zarr.storage import MemoryStore

from loopy_dist.errors import InputError
from loopy_dist.reporting import log
from loopy_dist.storage import backends
from loopy_dist.storage.backends import FolderStore, ServiceStore, Span

_T = TypeVar("_T")

_OUTAGE_SECONDS = 300.0  # how long a patient store waits for a service to come back
_RETRY_SECONDS = 2.0  # between its attempts
_READ_PAUSES = (0.2, 1.0, 3.0)  # seconds between the attempts of `retried`
_CREATE_PAUSES = (0.05, 0.1, 0.2)  # seconds between the attempts of `put_if_absent`

_SECRET_NAME = re.compile("key|secret|token|pass|credential|auth|connection_string", re.IGNORECASE)
_USER_IN_URL = re.compile(r"(?<=://)[^/\s]+@")
_QUERY_IN_URL = re.compile(r"[^#]*\?[^#]")  # `urlsplit` would take brackets for an IPv6 address


class _Outage(OSError):
    """A failure of a remote service that may be temporary."""


@dataclass(frozen=True, eq=False)
class Location:
    """A store's address: a folder, a URL, or (with no ``address``) this process's memory.

    A store at a URL is called a *service*. A location is pickled for workers with its ``options``,
    which may hold credentials. Only ``address`` is ever printed or stored.
    """

    address: str | None = None
    options: Mapping[str, Any] = field(default_factory=dict, repr=False)
    fence: "Callable[[Location], None] | None" = field(default=None, repr=False)  # see `patient`

    @classmethod
    def parse(cls, where: Any, storage_options: Mapping[str, Any] | None = None) -> "Location":
        """Check a user's path or URL. A path is made absolute."""
        if not isinstance(where, str | os.PathLike) or not os.fspath(where):
            raise InputError(f"a store must be a path or a URL, not {where!r}")
        if storage_options is not None and not isinstance(storage_options, Mapping):
            raise InputError("storage_options must be a dict")
        text = os.fspath(where).removeprefix("file://")
        if "://" not in text:
            return cls(os.path.abspath(os.path.expanduser(text)))
        if _USER_IN_URL.search(text) or _QUERY_IN_URL.match(text):
            raise InputError(
                "a store's URL must hold no credentials or query: give them in storage_options"
            )
        return cls(text.rstrip("/"), dict(storage_options or {}))

    def __str__(self) -> str:
        return self.address or "memory"

    def __reduce__(self) -> tuple[Any, ...]:
        if self.address is None:
            raise TypeError("a store in memory cannot leave its process")
        return Location, (self.address, self.options, self.fence)

    @property
    def folder(self) -> Path | None:
        """The path of a store on a file system."""
        return None if self.address is None or "://" in self.address else Path(self.address)

    @property
    def is_service(self) -> bool:
        return self.address is not None and "://" in self.address

    @cached_property
    def store(self) -> Store:
        """The zarr store. Use it only inside `reach`."""
        if self.address is None:
            return MemoryStore()
        if self.folder is not None:
            return FolderStore(self.folder)
        try:
            # Cached listings would hide what other processes have written since.
            options = {"use_listings_cache": False, **self.options}
            return ServiceStore.from_url(self.address, storage_options=options)
        except (ImportError, TypeError, ValueError) as error:
            raise InputError(f"cannot open {self}: {self.redact(str(error))}") from None

    def redact(self, text: str) -> str:
        """Remove this store's credentials from a library's message."""
        for secret in sorted(_secrets(self.options), key=len, reverse=True):
            text = text.replace(secret, "***")
        return _USER_IN_URL.sub("***@", text)

    def patient(self, fence: "Callable[[Location], None] | None" = None) -> "Location":
        """The same store, but operations on a service are repeated until an outage is over.

        ``fence`` is called before each new attempt, and raises to prevent it. A driver checks its
        lease there, so that a late write cannot land in a run that another driver has taken over.
        """
        return Location(self.address, self.options, fence or _no_fence) if self.is_service else self

    def plain(self) -> "Location":
        """The opposite of `patient`: the same store, where every failure is raised at once."""
        return Location(self.address, self.options) if self.fence else self

    @contextmanager
    def hurried(self) -> Iterator[None]:
        """A context in which no thread waits for an outage to end, and those that wait give up."""
        self._hurry.set()
        try:
            yield
        finally:
            self._hurry.clear()

    @cached_property
    def _hurry(self) -> threading.Event:
        return threading.Event()

    def reach(self, action: Callable[[], _T]) -> _T:
        """Run ``action``, which uses `store`. A `patient` location repeats it in an outage."""
        try:
            return self._attempt(action)
        except _Outage as error:
            if self.fence is None or self._hurry.is_set():
                raise
            log.warning(f"Waiting for {self} ({error}).")
        deadline = time.monotonic() + _OUTAGE_SECONDS
        while True:
            is_last = self._hurry.wait(_RETRY_SECONDS) or time.monotonic() > deadline
            try:
                self.fence(self.plain())
                return self._attempt(action)
            except _Outage:
                if is_last:
                    raise

    def retried(self, action: Callable[[], _T]) -> _T:
        """Run a read, with a few quick retries in case a service is only busy."""
        for pause in _READ_PAUSES if self.is_service else ():
            try:
                return action()
            except Exception as error:
                if _is_permanent(error):
                    raise
                time.sleep(pause)
        return action()

    def _attempt(self, action: Callable[[], _T]) -> _T:
        """Run ``action`` once. A service's failure becomes an OSError without credentials in it."""
        try:
            return action()
        except InputError:
            raise
        except Exception as error:
            if not self.is_service:
                raise
            kind = OSError if _is_permanent(error) else _Outage
            raise kind(self.redact(f"{type(error).__name__}: {error}")) from None

    def get(self, key: str, span: Span = None) -> memoryview | None:
        """The key's bytes, or those from ``span[0]`` up to ``span[1]``; None if it is missing."""
        return self.get_many([(key, span)])[0]

    def get_many(
        self, wanted: Sequence[tuple[str, Span]], into: Sequence[Any] = ()
    ) -> list[memoryview | None]:
        """`get` for several keys and spans, which a service is asked for concurrently.

        ``into`` may offer a byte array of the right length for each, which saves allocations.
        """
        if self.folder is not None:
            # Bypass zarr, which would create the folder, and switch threads four times a key.
            return [
                backends.read_file(self.folder / key, span, room)
                for (key, span), room in zip_longest(wanted, into)
            ]
        if not wanted:
            return []
        found = self._run_all(
            lambda: [
                self.store.get(key, default_buffer_prototype(), span and RangeByteRequest(*span))
                for key, span in wanted
            ]
        )
        return [None if item is None else item.as_numpy_array().data.toreadonly() for item in found]

    def put(self, key: str, data: Any) -> None:
        """Write all of a bytes-like object or nothing. The caller must not change it afterwards."""
        if self.folder is not None:
            backends.write_file(self.folder / key, data, os.replace)
        else:
            buffer = default_buffer_prototype().buffer.from_bytes(data)
            self._run_all(lambda: [self.store.set(key, buffer)])

    def put_if_absent(self, key: str, data: bytes) -> bool:
        """Write a key unless it exists, and return whether it now holds ``data``.

        This is atomic where there are hard links or conditional writes. Elsewhere the last of
        several simultaneous writers wins, and the others may learn that only from a later read.
        """
        for pause in _CREATE_PAUSES:
            # Look first, because a service that ignores the condition would overwrite.
            if (found := self.get(key)) is not None:
                return found == data
            try:
                self._create(key, data)
                break
            except FileExistsError:
                break
            except Exception:  # a lost race, a lost reply or no support: the next read tells
                time.sleep(pause)
        else:  # conditional writes do not work here
            if self.get(key) is None:
                self.put(key, data)
        return self.get(key) == data

    def _create(self, key: str, data: bytes) -> None:
        if self.folder is not None:
            backends.write_file(self.folder / key, data, os.link)
        elif isinstance(self.store, ServiceStore):
            sync(self.store.create(key, data))
        else:
            self.put(key, data)  # a store in memory has no other writer

    def delete(self, *keys: str) -> None:
        if self.folder is not None:
            for key in keys:
                backends.delete_file(self.folder / key)
        elif keys:
            self._run_all(lambda: [self.store.delete(key) for key in keys])

    def delete_tree(self, prefix: str) -> None:
        """Delete everything under a prefix, or the key of that name."""
        if self.folder is None:
            self._run_all(lambda: [self.store.delete_dir(prefix)])
        elif os.path.isdir(self.folder / prefix):
            shutil.rmtree(self.folder / prefix, ignore_errors=True)
        else:
            self.delete(prefix)

    def clear(self) -> None:
        """Delete every key, but not the folder or bucket."""
        for name in self.children():
            self.delete_tree(name)

    def children(self, prefix: str = "") -> list[str]:
        """The names of the keys and folders directly under a prefix."""

        async def collect() -> list[str]:
            return [name async for name in self.store.list_dir(prefix)]

        if self.folder is None:
            return self._run_all(lambda: [collect()])[0]
        return backends.list_folder(self.folder / prefix)

    def free_bytes(self) -> float:
        """The free space on a folder's disk. Infinite for any other store."""
        if self.folder is None:
            return float("inf")
        existing = next(path for path in (self.folder, *self.folder.parents) if path.exists())
        return shutil.disk_usage(existing).free

    def used_bytes(self, prefix: str) -> int:
        """The size of the files under a prefix of a folder. 0 for any other store."""
        total = 0
        for folder, _, names in os.walk(self.folder / prefix) if self.folder else ():
            for name in names:
                with suppress(OSError):  # another process may be deleting them
                    total += os.path.getsize(os.path.join(folder, name))
        return total

    def _run_all(self, calls: Callable[[], list[Coroutine[Any, Any, Any]]]) -> list[Any]:
        """Run the store's coroutines concurrently. ``calls`` makes them anew for each attempt."""

        async def together() -> list[Any]:
            return await asyncio.gather(*calls())

        return self.reach(lambda: sync(together()))


def _no_fence(location: Location) -> None:
    """Allow every retry, as is safe for a store that is only read."""


def _is_permanent(error: Exception) -> bool:
    """Whether an error is an answer of the service or its library, which a retry would repeat."""
    if isinstance(error, PermissionError | FileNotFoundError | TypeError | NotImplementedError):
        return True
    return getattr(error, "errno", None) in (errno.ENOSPC, errno.EINVAL)


def _secrets(options: Mapping[str, Any]) -> Iterator[str]:
    """The values of those storage options, at any depth, whose names suggest a credential."""
    for name, value in options.items():
        if isinstance(value, Mapping):
            yield from _secrets(value)
        elif value and isinstance(value, str) and _SECRET_NAME.search(str(name)):
            yield value
