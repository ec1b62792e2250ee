"""Writing a single file so that it appears whole or not at all."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from loopy_dist.errors import InputError
from loopy_dist.storage.publishing import EXISTS, check_creatable, draft_beside


def check_file(path: str | os.PathLike[str], overwrite: bool) -> Path:
    """Refuse a path that cannot take a new file; otherwise return it, resolved."""
    if "://" in os.fspath(path):
        raise InputError("only a zarr store can be written to a URL: give a local path")
    file = Path(os.path.realpath(os.path.expanduser(path)))
    check_creatable(file, path)
    if file.exists() and not file.is_file():
        raise InputError(f"{path} exists and is not a plain file: choose another path")
    if file.exists() and not overwrite:
        raise InputError(f"{path} {EXISTS}")
    return file


@contextmanager
def new_file(path: str | os.PathLike[str], overwrite: bool) -> Iterator[BinaryIO]:
    file = check_file(path, overwrite)
    with draft_beside(file) as draft:
        with open(draft, "xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if not overwrite and _is_taken(file, draft):
            raise InputError(f"{path} {EXISTS}")
        draft.replace(file)


def _is_taken(file: Path, draft: Path) -> bool:
    """Claim a name by a hard link, which notices a file that came meanwhile or that NFS hides."""
    with suppress(OSError):  # the name is taken, or there are no hard links
        os.link(draft, file)
        return False
    return file.name in os.listdir(file.parent)
