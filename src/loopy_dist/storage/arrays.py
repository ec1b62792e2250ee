"""zarr arrays in which a missing or damaged chunk is an error, never a fill value."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import zarr
from zarr.abc.store import Store
from zarr.codecs import Crc32cCodec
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
    with location.reaching():
        zarr.create_array(
            location.store,
            name=name,
            shape=shape,
            dtype=dtype,
            chunks=tuple(max(1, min(pair)) for pair in zip(chunks, shape, strict=True)),
            compressors=[Crc32cCodec()],
            dimension_names=dimensions,
            overwrite=True,
        )


def write_chunks(location: Location, name: str, selection: Any, values: np.ndarray) -> None:
    """Write an orthogonal selection. It must cover whole chunks."""
    with _reporting_damage(location, name, TypeError):
        stored = zarr.open_array(_NoMissingKeys(location.store), path=name, mode="r", zarr_format=3)
    with location.reaching():
        # zarr leaves out a chunk of fill values by default, and it would look lost.
        metadata: Any = stored.metadata
        path = StorePath(_NoOldChunks(location.store), name)
        whole = zarr.AsyncArray(metadata, path, {"write_empty_chunks": True})
        zarr.Array(whole).set_orthogonal_selection(selection, values)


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
    async def get(self, key: str, *args: Any, **kwargs: Any) -> Any:
        found = await self._store.get(key, *args, **kwargs)
        if found is None:
            raise KeyError(f"{key} is missing")
        return found


class _NoOldChunks(WrapperStore[Store]):
    """zarr may read a chunk before it replaces all of it, and would fail on a damaged one."""

    async def get(self, key: str, *args: Any, **kwargs: Any) -> None:
        return None


class StoredArray:
    """An array that stays in its store. Slicing and ``numpy.asarray`` read it."""

    def __init__(self, location: Location, name: str) -> None:
        self._location, self._name = location, name
        store = _NoMissingKeys(location.store)
        with _reporting_damage(location, name, TypeError):
            self._array = zarr.open_array(store, path=name, mode="r", zarr_format=3)
        self.shape: tuple[int, ...] = self._array.shape
        self.chunks: tuple[int, ...] = self._array.chunks
        self.dtype: np.dtype = self._array.dtype
        self.ndim = len(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"<{self._name} in {self._location}: shape {self.shape}, {self.dtype}>"

    def __getitem__(self, selection: Any) -> Any:
        with _reporting_damage(self._location, self._name, RuntimeError):
            return self._array[selection]

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self[...], dtype=dtype)


@contextmanager
def _reporting_damage(location: Location, name: str, symptom: type[Exception]) -> Iterator[None]:
    with location.reaching():
        try:
            yield
        except (KeyError, ValueError, symptom) as error:
            raise DamagedStoreError(
                f"{name} in {location} is damaged ({location.redact(str(error))}): restore the "
                "store from a copy, or make it again"
            ) from None
