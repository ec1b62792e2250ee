"""A zarr store at a URL, in which every name is taken literally."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import suppress

from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
from zarr.storage import FsspecStore

_DELETES_AT_ONCE = 64


class ServiceStore(FsspecStore):
    """zarr's store on fsspec, with safe deletes and listings.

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
            # A console marks a folder with an empty object. s3fs lists that with a slash at its
            # end, and gcsfs as a directory of the folder's own name.
            path = entry["name"] + ("/" if entry["type"] == "directory" else "")
            if not (path.endswith("/") and path.rstrip("/") == folder):
                yield path.rstrip("/").rpartition("/")[2]

    def _path_of(self, key: str) -> str:
        return f"{self.path.rstrip('/')}/{key}".rstrip("/")

    async def _remove(self, path: str) -> None:
        with suppress(*self.allowed_exceptions):
            await self.fs._rm_file(path)
