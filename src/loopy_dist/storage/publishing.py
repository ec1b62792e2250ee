"""Writing a new store so that it appears whole or not at all."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager

from loopy_dist.errors import InputError
from loopy_dist.storage.documents import is_vacant, read_root
from loopy_dist.storage.location import Location


def check_destination(location: Location, holds: str, overwrite: bool) -> None:
    """Refuse a place that cannot take a new store. Only a store of the same kind is replaced."""
    folder = location.folder
    if folder is not None and not folder.parent.is_dir():
        raise InputError(f"cannot write {location}: there is no folder {folder.parent}")
    if folder is not None and not os.access(folder.parent, os.W_OK):
        raise InputError(f"cannot write {location}: {folder.parent} is not writable")
    if is_vacant(location):
        return
    if (read_root(location) or {}).get("loopy_dist") != holds:
        raise InputError(f"{location} exists and is not a saved {holds}: choose another path")
    if not overwrite:
        raise InputError(f"{location} exists: choose another path, or ask to overwrite it")
    if folder is None:
        raise InputError(f"{location} cannot be replaced atomically: choose another URL")


@contextmanager
def new_store(location: Location, holds: str, overwrite: bool) -> Iterator[Location]:
    """Yield the place to write. Write the root last: at a URL, that is what publishes a store."""
    check_destination(location, holds, overwrite)
    if location.folder is None:
        try:
            yield location
        except BaseException:
            location.clear()
            raise
        return
    folder = location.folder.resolve()
    draft = folder.with_name(f".{folder.name}.{uuid.uuid4().hex[:8]}.partial")
    old = draft.with_suffix(".old")
    try:
        yield Location(str(draft))
        if folder.exists():
            folder.rename(old)
        draft.rename(folder)
    finally:
        if old.exists() and not folder.exists():
            old.rename(folder)
        shutil.rmtree(draft, ignore_errors=True)
        shutil.rmtree(old, ignore_errors=True)
