"""The unfinished store of an import, and what an interrupted import has left in it.

After its long steps an import notes their results in the draft's journal, each with a digest of
what it was made from. The next import to the same place takes the draft over, and skips a step
whose digest it finds again. It never goes by the names or times of files.
"""

import json
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from loopy_dist.engine.lease import Lease
from loopy_dist.engine.status import read_status
from loopy_dist.errors import InputError, RunError
from loopy_dist.reporting import log
from loopy_dist.storage.documents import COMPACT_VERSION, is_reserved, reserve_root, write_root
from loopy_dist.storage.location import Location
from loopy_dist.storage.publishing import check_destination, new_store, reserve_url, set_aside
from loopy_dist.version import __version__

KEPT = "scratch/kept"  # the journal, and the scratch data that it refers to
_JOURNAL = f"{KEPT}/journal.json"


def check_place(destination: Location, overwrite: bool) -> None:
    """Refuse a place that has neither room for a new graph nor a killed import to take over."""
    if not _holds_killed_import(destination):
        check_destination(destination, "graph", overwrite)


@contextmanager
def new_draft(destination: Location, overwrite: bool) -> Iterator["Draft"]:
    """Yield a draft, new or taken over, and publish it as a graph if no error is raised."""
    with ExitStack() as stack:
        location = destination
        if not destination.is_service:
            location = stack.enter_context(new_store(destination, "graph", overwrite, resumes=True))
            reserve_root(location)  # workers that join are checked by reading it
        elif not _holds_killed_import(destination):
            reserve_url(destination)
        if (lease := Lease.claim(location, 0)) is None:
            raise InputError(f"another process is writing {destination}: choose another URL")
        draft = Draft(lease)
        try:
            with lease.beating("importing"):
                yield draft
        except BaseException as error:
            with suppress(RunError, OSError), lease.location.hurried():
                draft.abandon(error)
            raise
        lease.confirm()
        write_root(lease.location, "graph", draft.attributes, COMPACT_VERSION)
        for leftover in "scratch", "run":
            location.patient().delete_tree(leftover)


def _holds_killed_import(location: Location) -> bool:
    """Whether this is a URL at which an import was killed.

    In a folder, `new_store` finds the draft by itself.
    """
    if not (location.is_service and is_reserved(location)):
        return False
    status = read_status(location)
    return status["epoch"] > 0 and status["state"] == "interrupted"


class Draft:
    """The store that an import is writing, and its journal."""

    def __init__(self, lease: Lease) -> None:
        self.location, self.lease = lease.location, lease
        self.attributes: dict[str, Any] = {}  # for the root, once all else is written
        try:
            self._journal = json.loads(bytes(self.location.get(_JOURNAL) or b""))[__version__]
        except (ValueError, KeyError):
            self._journal = {}
        for folder in (f"scratch/{name}" for name in self.location.children("scratch")):
            if folder != KEPT:
                self.location.delete_tree(folder)

    def abandon(self, error: BaseException) -> None:
        """After an error, keep a draft that has finished steps, unless its disk is the trouble.

        Any other at a URL is deleted. This raises instead if another import has taken it over.
        """
        folder = self.location.folder
        if self._journal and not isinstance(error, OSError):
            self.lease.report("interrupted")
            place = set_aside(folder) if folder else self.location
            log.warning(f"The unfinished import is kept in {place}: repeat it to resume.")
        elif folder is None:
            self.lease.confirm()
            self.location.clear()

    def has(self, step: str) -> bool:
        return step in self._journal

    def result_of(self, step: str, digest: Any) -> Any:
        """What was noted for a step with this digest. Otherwise None, and the step is forgotten."""
        noted, result = self._journal.get(step, (digest, None))
        if noted == digest:
            return result
        self.forget(step)
        return None

    def note(self, step: str, digest: Any, result: Any) -> None:
        self._journal[step] = [digest, result]
        self._write()

    def forget(self, step: str) -> None:
        self._journal.pop(step, None)
        self._write()

    def _write(self) -> None:
        self.lease.confirm()
        self.location.put(_JOURNAL, json.dumps({__version__: self._journal}).encode())
