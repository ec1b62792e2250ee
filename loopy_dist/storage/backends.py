"""What `Location` needs beyond zarr's stores, for folders and for services.

A folder may be on NFS, where another host's changes show late, so the file operations here retry.
On a service, fsspec treats some characters in names as patterns, which `ServiceStore` avoids.
"""

import asyncio
import errno
import os
import time
import uuid
from collections.abc import AsyncIterator, Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
from zarr.abc.store import ByteRequest
from zarr.core.buffer import Buffer, default_buffer_prototype
from zarr.storage import FsspecStore, LocalStore

Span = tuple[int, int] | None
_T = TypeVar("_T")

_STALE_PAUSES = (0.0, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0)  # seconds before each retry after ESTALE
_DELETES_AT_ONCE = 64


class FolderStore(LocalStore):
    """zarr's local store, which retries a read if the file seems missing or its handle is stale."""

    async def get(
        self, key: str, prototype: Any = None, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        with suppress(OSError):  # a lasting failure is raised below
            if (found := await super().get(key, prototype, byte_range)) is not None:
                return found
        data = await asyncio.to_thread(read_file, self.root / key, None)
        if data is None:
            return None
        if byte_range is not None:
            return await super().get(key, prototype, byte_range)
        return (prototype or default_buffer_prototype()).buffer.from_bytes(data)


def read_file(path: Path, span: Span, into: np.ndarray | None = None) -> memoryview | None:
    """The file's bytes, or those from ``span[0]`` up to ``span[1]``; None if it is missing."""

    def read() -> memoryview:
        with open(path, "rb") as file:
            first, last = span or (0, os.fstat(file.fileno()).st_size)
            file.seek(first)
            # Read into numpy's memory, which is quicker to fill because it asks for huge pages.
            buffer = (np.empty(last - first, np.uint8) if into is None else into).data
            return buffer[: file.readinto(buffer)].toreadonly()

    with suppress(FileNotFoundError, IsADirectoryError, NotADirectoryError):
        return _retry_if_stale(path, read)
    return None


def list_folder(path: Path) -> list[str]:
    """The names in a folder; none if it is missing."""
    with suppress(FileNotFoundError, NotADirectoryError):
        return _retry_if_stale(path, lambda: os.listdir(path))
    return []


def write_file(path: Path, data: Any, publish: Callable[[Path, Path], None]) -> None:
    """Write a temporary file, and give it the final name with `os.replace` or `os.link`."""

    def write() -> None:
        draft = path.with_suffix(f".{uuid.uuid4().hex}.partial")
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            draft.write_bytes(data)
            publish(draft, path)
        finally:
            draft.unlink(missing_ok=True)

    _retry_if_stale(path, write)


def delete_file(path: Path) -> None:
    """Delete a file, if it exists."""
    _retry_if_stale(path, lambda: path.unlink(missing_ok=True))


def _retry_if_stale(path: Path, action: Callable[[], _T]) -> _T:
    """Run ``action``, and repeat it if NFS's outdated view of ``path`` may have made it fail.

    NFS caches "not found" for up to a minute, and gives ESTALE for a file that another host has
    replaced.
    """
    pauses = {errno.ENOENT: [0.0], errno.ESTALE: list(_STALE_PAUSES)}
    while True:
        try:
            return action()
        except OSError as error:
            if not (left := pauses.get(error.errno or 0)):
                raise
            time.sleep(left.pop(0))
        _refresh(path.parent)


def _refresh(folder: Path) -> None:
    """List a folder, which makes NFS ask the server whether its names have changed."""
    try:
        os.listdir(folder)
    except OSError as error:
        if error.errno in (errno.ENOENT, errno.ESTALE) and folder != folder.parent:
            _refresh(folder.parent)
            with suppress(OSError):
                os.listdir(folder)


class ServiceStore(FsspecStore):
    """zarr's store on fsspec, with deletes and listings that take every name literally.

    zarr deletes with fsspec's ``rm``, which expands ``[ ] * ?``: for ``g[1]`` it deletes ``g1``.
    """

    async def create(self, key: str, data: bytes) -> None:
        """Write a key unless it exists. A service may refuse that condition, or ignore it."""
        await self.fs._pipe_file(self._path_of(key), data, mode="create")

    async def delete(self, key: str) -> None:
        await self._remove(self._path_of(key))

    async def delete_dir(self, prefix: str) -> None:
        top = self._path_of(prefix)
        found = await self.fs._find(top, withdirs=True, detail=True)
        if isinstance(found, list):  # adlfs gives no details if the path is a file
            found = {path: {"type": "file"} for path in found}
        files = sorted(path for path, entry in found.items() if entry["type"] != "directory")
        for first in range(0, len(files), _DELETES_AT_ONCE):
            await asyncio.gather(*map(self._remove, files[first : first + _DELETES_AT_ONCE]))
        # SFTP has real folders, and so have GCS and Azure with a hierarchical namespace.
        is_azure = "abfs" in self.fs.protocol
        if is_azure or "gcs" in self.fs.protocol or isinstance(self.fs, AsyncFileSystemWrapper):
            # adlfs removes a folder as it does a file. Its `rmdir` is for containers only.
            remove = self.fs._rm_file if is_azure else self.fs._rmdir
            for folder in sorted({top, *found} - {self._path_of(""), *files}, reverse=True):
                with suppress(OSError):
                    await remove(folder)

    async def clear(self) -> None:
        await self.delete_dir("")

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        folder = self._path_of(prefix)
        try:
            entries = await self.fs._ls(folder, detail=True)
        except FileNotFoundError:
            return
        for entry in entries:
            # Skip the empty object with which a web console marks the folder itself. s3fs lists it
            # with a trailing slash, and gcsfs as a directory of the folder's own name.
            path = entry["name"] + ("/" if entry["type"] == "directory" else "")
            if not (path.endswith("/") and path.rstrip("/") == folder):
                yield path.rstrip("/").rpartition("/")[2]

    def _path_of(self, key: str) -> str:
        return f"{self.path.rstrip('/')}/{key}".rstrip("/")

    async def _remove(self, path: str) -> None:
        with suppress(*self.allowed_exceptions):
            await self.fs._rm_file(path)
