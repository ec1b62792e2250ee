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
        found = await self.fs._find(self._path_of(prefix), withdirs=True, detail=True)
        folders = {path for path, entry in found.items() if entry["type"] == "directory"}
        files = sorted(found.keys() - folders)
        for first in range(0, len(files), _DELETES_AT_ONCE):
            await asyncio.gather(*map(self._remove, files[first : first + _DELETES_AT_ONCE]))
        if isinstance(self.fs, AsyncFileSystemWrapper):  # SFTP and its like have real folders
            for folder in sorted(folders - {self._path_of("")}, reverse=True):
                with suppress(OSError):
                    await self.fs._rmdir(folder)

    async def clear(self) -> None:
        await self.delete_dir("")

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        folder = self._path_of(prefix)
        try:
            paths = await self.fs._ls(folder, detail=False)
        except FileNotFoundError:
            return
        for path in paths:
            if path != f"{folder}/":  # the empty object with which a console marks a folder
                yield path.rstrip("/").rpartition("/")[2]

    def _path_of(self, key: str) -> str:
        return f"{self.path.rstrip('/')}/{key}".rstrip("/")

    async def _remove(self, path: str) -> None:
        with suppress(*self.allowed_exceptions):
            await self.fs._rm_file(path)
