"""The unfinished store of an import, and what a killed import has left in it.

After its long steps an import notes their results in the draft's journal, each with a digest of
what it was made from. The next import to the same place takes the draft over, and skips a step
whose digest it finds again. It never goes by the names or times of files.
"""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from loopy_dist.engine.lease import Lease
from loopy_dist.engine.status import read_status
from loopy_dist.errors import Superseded
from loopy_dist.storage.documents import COMPACT_VERSION, is_reserved, reserve_root, write_root
from loopy_dist.storage.location import Location
from loopy_dist.storage.publishing import check_destination, new_store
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
    is_ours = _holds_killed_import(destination)
    with new_store(destination, "graph", overwrite, resumes=True, is_ours=is_ours) as location:
        if location.folder is not None:
            reserve_root(location)  # workers that join are checked by reading it
        if (lease := Lease.claim(location, 0)) is None:
            raise Superseded(f"another process is writing {destination}")
        try:
            with lease.beating("importing"):
                yield (draft := Draft(location, lease))
        finally:
            if location.is_service:  # nothing else keeps a writer out that has been replaced
                lease.confirm()
        for leftover in "scratch", "run":
            location.patient().delete_tree(leftover)
        write_root(location.patient(), "graph", draft.attributes, COMPACT_VERSION)


def _holds_killed_import(location: Location) -> bool:
    """Whether a URL does. In a folder, `new_store` finds the draft by itself."""
    if not (location.is_service and is_reserved(location)):
        return False
    status = read_status(location)
    return status["epoch"] > 0 and status["state"] == "interrupted"


class Draft:
    """The store that an import is writing, and its journal."""

    def __init__(self, location: Location, lease: Lease) -> None:
        self.location, self._lease = location.patient(), lease
        self.attributes: dict[str, Any] = {}  # for the root, once all else is written
        try:
            self._journal = json.loads(bytes(self.location.get(_JOURNAL) or b""))[__version__]
        except (ValueError, KeyError):
            self._journal = {}
        for folder in (f"scratch/{name}" for name in self.location.children("scratch")):
            if folder != KEPT:
                self.location.delete_tree(folder)

    def has(self, step: str) -> bool:
        return step in self._journal

    def result_of(self, step: str, digest: Any) -> Any:
        """What was noted for a step with this digest. Otherwise None, and the step is forgotten."""
        if step in self._journal and self._journal[step][0] != digest:
            self.forget(step)
        return self._journal[step][1] if step in self._journal else None

    def note(self, step: str, digest: Any, result: Any) -> None:
        self._journal[step] = [digest, result]
        self._write()

    def forget(self, *steps: str) -> None:
        for step in steps:
            self._journal.pop(step, None)
        self._write()

    def _write(self) -> None:
        self._lease.confirm()
        self.location.put(_JOURNAL, json.dumps({__version__: self._journal}).encode())
