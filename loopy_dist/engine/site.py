"""Where a run takes place: its workers and its store, with their defaults."""

import sys
import tempfile
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, fields
from typing import Any

from loopy_dist.engine.sizing import Capacity
from loopy_dist.engine.workers import ThreadWorkers, Workers
from loopy_dist.errors import InputError
from loopy_dist.graph.rows import Rows, StoredRows, store_rows
from loopy_dist.storage.documents import ROOT, is_vacant
from loopy_dist.storage.location import Location

_CHECK_ACCESS = "check the credentials there, and that the endpoint can be reached from there"
_SHARE_A_STORE = "give a store on a file system that all share, or an s3:// URL that all can reach"


@dataclass(frozen=True)
class RunOptions:
    """The options that the public functions share: which nodes, how many sweeps, and where."""

    local: Any = False
    max_sweeps: int | None = None  # in each phase
    check: bool = False
    progress: bool | None = None
    client: Any = None
    blocks: int | None = None
    store: Any = None
    storage_options: Mapping[str, Any] | None = None

    @classmethod
    def of(cls, call: Mapping[str, Any]) -> "RunOptions":
        """Pick them out of a public function's arguments."""
        return cls(**{one.name: call[one.name] for one in fields(cls) if one.name in call})


@dataclass(frozen=True)
class Site:
    """The workers and the store of one call."""

    workers: Workers  # for sizing; a driver gets its own
    client: Any  # a distributed.Client, or None for threads
    location: Location
    is_users: bool  # the store was named by the user, and outlives the call
    detached: bool

    def capacity(self) -> Capacity:
        """The workers that are there now, and the room in the store."""
        roster, location, room = self.workers.roster(), self.location, None
        if self.is_users:  # what a killed run has left in scratch is about to be deleted
            room = location.free_bytes() + location.used_bytes("scratch")
        elif location.address is not None:  # a temporary folder: use no more disk than memory
            room = min(location.free_bytes(), sum(worker.memory for worker in roster))
        return Capacity(roster, self.workers.task_seconds, room)

    def workers_that_see(self, stores: Sequence[Location]) -> Workers:
        """A driver's workers: only those that can read all of these stores."""
        return _workers(self.client, stores)

    @contextmanager
    def vetted_store(self) -> Iterator[None]:
        """Check that all processes can see the store that the ``with`` block creates.

        If one cannot, remove the store again and refuse the job.
        """
        location = self.location
        was_vacant = is_vacant(location)
        made_folder = location.folder is not None and not location.folder.exists()
        try:
            with self.writing():
                yield
                self._check_sight()
        except InputError:
            with suppress(OSError):
                if was_vacant and not location.children("run/epochs"):
                    location.clear()
                    if location.folder is not None and made_folder:
                        location.folder.rmdir()
            raise

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Turn a failed write into an `InputError`. It is for writes that come before any work."""
        try:
            yield
        except OSError as error:
            raise InputError(f"cannot write the store {self.location}: {error}") from None

    def shared_rows(self, rows: Rows, prefix: str) -> Rows:
        """Return rows that the workers and the driver can read: these, or a copy in the store."""
        if self.client is None:
            return rows
        from loopy_dist.engine.preflight import blind_to

        if not isinstance(rows, StoredRows):
            return store_rows(rows, self.location, prefix)
        if blind_to(self.client, rows.location, ROOT, self.detached):
            return rows.copied_to(self.location, prefix)
        return rows

    def _check_sight(self) -> None:
        if self.client is None:
            return
        from loopy_dist.engine.preflight import blind_to

        key = f"run/probe-{uuid.uuid4().hex}"  # not in scratch, which another command may clear
        self.location.put(key, key.encode())
        try:
            blind = blind_to(self.client, self.location, key, self.detached)
        finally:
            self.location.delete(key)
        if blind:
            what = f"the store {self.location}" if self.is_users else "this machine's disk"
            cure = _CHECK_ACCESS if self.location.is_service else _SHARE_A_STORE
            others = " and others" if len(blind) > 3 else ""
            raise InputError(f"{', '.join(blind[:3])}{others} cannot see {what}: {cure}")


@contextmanager
def open_site(options: RunOptions, detached: bool = False) -> Iterator[Site]:
    """Find a call's workers and store.

    With no client they are this process's threads and memory. A client without a store gets a
    temporary folder.
    """
    client = _client(options.client)
    if detached and (client is None or options.store is None):
        raise InputError("a run that outlives the call needs a Dask client and a store")
    if options.store is None and options.storage_options:
        raise InputError("storage_options need a store")
    with ExitStack() as stack:
        if options.store is not None:
            location = Location.parse(options.store, options.storage_options)
        elif client is not None:
            folder = tempfile.TemporaryDirectory(prefix="loopy-dist-", ignore_cleanup_errors=True)
            location = Location(stack.enter_context(folder))
        else:
            location = Location()
        if client is not None:
            from loopy_dist.engine.preflight import check_versions

            check_versions(client)
        yield Site(_workers(client, ()), client, location, options.store is not None, detached)


def _workers(client: Any, stores: Sequence[Location]) -> Workers:
    if client is None:
        return ThreadWorkers()
    from loopy_dist.engine.cluster import ClusterWorkers

    return ClusterWorkers(client, stores)


def _client(given: Any) -> Any:
    """The client given, else the active one. There is none unless `distributed` is imported."""
    distributed = sys.modules.get("distributed")
    if given is None:
        try:
            given = distributed and distributed.Client.current()
        except ValueError:
            return None
        return given if given and given.status == "running" else None
    if distributed is None or not isinstance(given, distributed.Client):
        raise InputError(f"client must be a distributed.Client, not {type(given).__name__}")
    if given.status != "running" or given.asynchronous:
        raise InputError("client must be a running, synchronous distributed.Client")
    return given
