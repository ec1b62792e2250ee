"""Writing a new store so that it appears whole or not at all."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from loopy_dist.errors import InputError
from loopy_dist.storage.documents import is_reserved, is_vacant, read_root, reserve_root
from loopy_dist.storage.drafts import check_intact, draft_beside
from loopy_dist.storage.location import Location

EXISTS = "exists: choose another path, or pass overwrite=True or --overwrite"


def check_creatable(path: Path, shown: object) -> None:
    """Refuse a path where nothing can be made. Only trying shows that."""
    try:
        if not path.parent.is_dir():
            raise InputError(f"cannot write {shown}: there is no folder {path.parent}")
        with suppress(FileNotFoundError):
            path.stat()  # `exists` may hide that the name is too long
        with draft_beside(path) as probe:
            probe.touch()
    except OSError as error:
        raise InputError(f"cannot write {shown}: {error.strerror}") from None


def check_destination(location: Location, holds: str, overwrite: bool) -> None:
    """Refuse a place that cannot take a new store. Only a store of the same kind is replaced."""
    folder = location.folder
    if folder is not None:
        check_creatable(folder, location)
    if is_vacant(location):
        return
    if (read_root(location) or {}).get("loopy_dist") != holds:
        if is_reserved(location):
            raise InputError(
                f"a save to {location} is under way, or was killed: choose another URL, or delete "
                "this one if nothing is writing there"
            )
        raise InputError(f"{location} exists and is not a saved {holds}: choose another path")
    if not overwrite:
        raise InputError(f"{location} {EXISTS}")
    if folder is None:
        raise InputError(f"{location} cannot be replaced atomically: choose another URL")


@contextmanager
def new_store(location: Location, holds: str, overwrite: bool) -> Iterator[Location]:
    """Yield the place to write. Write the root last: at a URL, that is what publishes a store."""
    check_destination(location, holds, overwrite)
    if location.folder is None:
        if not reserve_root(location):  # two saves would mix, or one clear the other's keys
            raise InputError(f"another process is writing {location}: choose another URL")
        try:
            yield location
        except BaseException:
            location.clear()
            raise
        return
    folder = location.folder.resolve()
    with draft_beside(folder) as draft:
        yield Location(str(draft))
        check_intact(draft)
        # Outside the draft's folder, which counts as rubbish if this process is killed.
        old = draft.parent.with_suffix(".old")
        try:
            draft.rename(folder)  # it replaces nothing but an empty folder
        except OSError:
            check_destination(location, holds, overwrite)  # another process may have written there
            if folder.exists():
                folder.rename(old)
            draft.rename(folder)
        finally:
            if old.exists():
                old.rename(draft.with_name("old") if folder.exists() else folder)
