"""zarr arrays in which a missing or damaged chunk is an error, never a fill value."""

import asyncio
from collections.abc import Callable
from typing import Any

import numpy as np
import zarr
from zarr.abc.store import Store
from zarr.codecs import Crc32cCodec
from zarr.core.sync import sync
from zarr.storage import StorePath, WrapperStore

from loopy_dist.errors import DamagedStoreError
from loopy_dist.storage.location import Location


def create_array(
    location: Location,
    name: str,
    shape: tuple[int, ...],
    dtype: Any,
    chunks: tuple[int, ...],
    dimensions: tuple[str, ...] | None = None,
) -> None:
    location.reach(
        lambda: zarr.create_array(
            location.store,
            name=name,
            shape=shape,
            dtype=dtype,
            chunks=tuple(max(1, min(pair)) for pair in zip(chunks, shape, strict=True)),
            compressors=[Crc32cCodec()],
            dimension_names=dimensions,
            overwrite=True,
        )
    )


def write_chunks(location: Location, name: str, selection: Any, values: np.ndarray) -> None:
    """Write an orthogonal selection. It must cover whole chunks."""
    metadata: Any = _open(location, name).metadata
    path = StorePath(_NoOldChunks(location.store), name)
    # zarr leaves out a chunk of fill values by default, and it would look lost.
    whole = zarr.Array(zarr.AsyncArray(metadata, path, {"write_empty_chunks": True}))
    location.reach(lambda: whole.set_orthogonal_selection(selection, values))


def write_array(
    location: Location,
    name: str,
    values: np.ndarray,
    chunks: tuple[int, ...],
    dimensions: tuple[str, ...] | None = None,
) -> None:
    dtype = str if values.dtype.kind in "OUT" else values.dtype
    create_array(location, name, values.shape, dtype, chunks, dimensions)
    if values.size:
        write_chunks(location, name, ..., values)


class _NoMissingKeys(WrapperStore[Store]):
    """For one read, with `check` after it: an error midway would orphan zarr's other tasks."""

    def __init__(self, store: Store) -> None:
        super().__init__(store)
        self._missing: list[str] = []
        self._begun = self._ended = 0  # gets

    def _with_store(self, store: Store) -> "_NoMissingKeys":
        twin = _NoMissingKeys(store)  # zarr opens a read-only copy
        twin._missing = self._missing
        return twin

    async def get(self, key: str, *args: Any, **kwargs: Any) -> Any:
        self._begun += 1
        try:
            found = await self._store.get(key, *args, **kwargs)
        finally:
            self._ended += 1
        if found is None:
            self._missing.append(key)
        return found

    async def settle(self) -> None:
        """Wait for the tasks that a bad checksum has orphaned: they would complain at exit."""
        ended = -1
        while ended != self._begun:
            ended = self._ended
            await asyncio.sleep(0.05)

    def check(self) -> None:
        if self._missing:
            raise ValueError(f"{min(self._missing)} is missing")


class _NoOldChunks(WrapperStore[Store]):
    """zarr may read a chunk before it replaces all of it, and would fail on a damaged one."""

    async def get(self, key: str, *args: Any, **kwargs: Any) -> None:
        return None


class StoredArray:
    """An array that stays in its store. Slicing and ``numpy.asarray`` read it."""

    def __init__(self, location: Location, name: str) -> None:
        self._location, self._name = location, name
        self._array = _open(location, name)
        self.shape: tuple[int, ...] = self._array.shape
        self.chunks: tuple[int, ...] = self._array.chunks
        self.dtype: np.dtype = self._array.dtype
        self.ndim = len(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"<{self._name} in {self._location}: shape {self.shape}, {self.dtype}>"

    def __getitem__(self, selection: Any) -> Any:
        def read(store: Store) -> Any:
            metadata: Any = self._array.metadata
            return zarr.Array(zarr.AsyncArray(metadata, StorePath(store, self._name)))[selection]

        return _checked(self._location, self._name, read, RuntimeError)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self[...], dtype=dtype)


def _open(location: Location, name: str) -> zarr.Array:
    def read(store: Store) -> zarr.Array:
        return zarr.open_array(store, path=name, mode="r", zarr_format=3)

    return _checked(location, name, read, TypeError)


def _checked(
    location: Location, name: str, read: Callable[[Store], Any], symptom: type[Exception]
) -> Any:
    def attempt() -> Any:
        store = _NoMissingKeys(location.store)
        try:
            try:
                return read(store)
            except Exception:
                sync(store.settle())
                raise
            finally:
                store.check()
        except (KeyError, ValueError, symptom) as error:
            raise DamagedStoreError(
                f"{name} in {location} is damaged ({location.redact(str(error))}): restore the "
                "store from a copy, or delete it and then make it again"
            ) from None

    return location.reach(attempt)
