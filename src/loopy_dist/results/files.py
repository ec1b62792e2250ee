"""Writing a single file so that it appears whole or not at all."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from loopy_dist.errors import InputError


def check_file(path: str | os.PathLike[str], overwrite: bool) -> Path:
    """Refuse a path that cannot take a new file; otherwise return it, resolved."""
    if "://" in os.fspath(path):
        raise InputError("only a zarr store can be written to a URL: give a local path")
    try:
        file = Path(os.path.realpath(os.path.expanduser(path)))
        if not file.parent.is_dir():
            raise InputError(f"cannot write {path}: there is no folder {file.parent}")
        with suppress(FileNotFoundError):
            file.stat()  # `exists` may hide that the name is too long
        if file.exists() and not file.is_file():
            raise InputError(f"{path} exists and is not a plain file: choose another path")
        if file.exists() and not overwrite:
            raise InputError(f"{path} exists: choose another path, or ask to overwrite it")
        probe = _draft_beside(file)
        probe.touch(exist_ok=False)
        probe.unlink()
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    return file


@contextmanager
def new_file(path: str | os.PathLike[str], overwrite: bool) -> Iterator[BinaryIO]:
    file = check_file(path, overwrite)
    draft = _draft_beside(file)
    try:
        with open(draft, "xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(file)
    finally:
        draft.unlink(missing_ok=True)


def _draft_beside(file: Path) -> Path:
    return file.with_name(f".{uuid.uuid4().hex[:12]}.partial")
