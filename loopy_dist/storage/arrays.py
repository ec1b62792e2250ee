"""zarr arrays in which a missing or damaged chunk is an error, never a fill value."""

import asyncio
import json
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any

import numpy as np
import zarr
from zarr.abc.store import Store
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.core.sync import sync
from zarr.storage import StorePath

from loopy_dist.errors import DamagedStoreError, InputError
from loopy_dist.storage.location import Location

_ARRAY_FIELDS = {"shape", "data_type", "chunk_grid", "chunk_key_encoding", "fill_value", "codecs"}


def create_array(
    location: Location,
    name: str,
    shape: tuple[int, ...],
    dtype: Any,
    chunks: tuple[int, ...],
    dimensions: tuple[str, ...] | None = None,
    is_compressed: bool = False,
    constant: float | None = None,
) -> None:
    """Create or replace an array whose chunks carry checksums. No chunk is written yet.

    An array that is ``constant`` needs none, since that value becomes its fill value.
    """
    compressors = [BloscCodec(cname="lz4", shuffle="bitshuffle")] if is_compressed else []
    location.reach(
        lambda: zarr.create_array(
            location.store,
            name=name,
            shape=shape,
            dtype=dtype,
            fill_value=_fill_value(np.dtype(dtype)) if constant is None else constant,
            chunks=tuple(max(1, min(pair)) for pair in zip(chunks, shape, strict=True)),
            compressors=[*compressors, Crc32cCodec()],
            dimension_names=dimensions,
            overwrite=True,
        )
    )


def _fill_value(dtype: np.dtype) -> Any:
    """The value that other readers, such as xarray, show for a lost chunk. It must not look real.

    Flags get False and text "". Integers get no ``_FillValue`` attribute, for which xarray would
    turn them into floats.
    """
    if dtype.kind in "iu":
        return np.iinfo(dtype).min if dtype.kind == "i" else np.iinfo(dtype).max
    return {"f": np.nan, "c": complex(np.nan, np.nan)}.get(dtype.kind)


def write_chunks(location: Location, name: str, selection: Any, values: np.ndarray) -> None:
    """Write an orthogonal selection. It must cover whole chunks."""
    metadata: Any = _open(location, name).metadata

    def write(store: Store) -> None:
        # By default zarr omits a chunk that holds only fill values, which would look lost.
        whole = zarr.AsyncArray(metadata, StorePath(store, name), {"write_empty_chunks": True})
        zarr.Array(whole).set_orthogonal_selection(selection, values)

    _checked(location, name, write, read_only=False)


def write_array(
    location: Location,
    name: str,
    values: np.ndarray,
    chunks: tuple[int, ...],
    dimensions: tuple[str, ...] | None = None,
    is_compressed: bool = False,
) -> None:
    """Create an array, and write all of it."""
    dtype = str if values.dtype.kind in "OUT" else values.dtype
    create_array(location, name, values.shape, dtype, chunks, dimensions, is_compressed)
    if values.size:
        write_chunks(location, name, ..., values)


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

        return _checked(self._location, self._name, read)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self[...], dtype=dtype)


def _open(location: Location, name: str) -> zarr.Array:
    return _checked(location, name, partial(zarr.open_array, path=name, mode="r", zarr_format=3))


def _checked(
    location: Location, name: str, use: Callable[[Store], Any], read_only: bool = True
) -> Any:
    """Run ``use(store)``, and raise the right error for damage, an outage or a failure of zarr.

    Damage is only reported with evidence, such as a missing key or a wrong checksum, because the
    advice for it is to delete the store.
    """

    def attempt() -> tuple[Any, Exception | None, list[str]]:
        monitored, result, error = _MonitoredStore(location.store, read_only), None, None
        try:
            result = use(monitored)
        except Exception as raised:
            error = raised
            sync(monitored.wait_until_idle())
        if monitored.failure and (location.is_service or isinstance(monitored.failure, OSError)):
            raise monitored.failure  # perhaps an outage, which `reach` waits out
        return result, error, monitored.damage

    result, error, damage = location.reach(attempt)
    if isinstance(error, ValueError) and "checksum do not match" in str(error):
        damage.append("a chunk fails its checksum")
    if damage:
        raise DamagedStoreError(
            f"{name} in {location} is damaged ({min(damage)}): restore the store from a copy, or "
            "delete it and then make it again"
        )
    if isinstance(error, IndexError | MemoryError):  # from the caller's selection
        raise error
    if error is not None:
        raise InputError(
            f"zarr {zarr.__version__} failed on {name} in {location} ({type(error).__name__}: "
            f"{error}). The store may well be sound: keep it, and try another version of zarr"
        ) from error
    return result


class _MonitoredStore(Store):
    """A store for one read or write by zarr, which records missing keys and failed requests.

    It does not derive from ``WrapperStore``, which would forward any new method of zarr's
    unmonitored. Here every read goes through `get`. A missing key is recorded instead of raised, so
    that zarr's other tasks end normally.
    """

    supports_writes = True
    supports_deletes = supports_listing = False

    def __init__(self, store: Store, read_only: bool) -> None:
        super().__init__(read_only=read_only)
        self._inner = store
        self._begun = self._ended = 0  # counts of requests
        self.damage: list[str] = []
        self.failure: Exception | None = None

    def __eq__(self, other: object) -> bool:
        return self is other

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        if not self.read_only:  # zarr may read a chunk that it replaces, and fail on a damaged one
            return None
        found = await self._request(self._inner.get(key, prototype, byte_range))
        if found is None:
            self.damage.append(f"{key} is missing")
        elif key.endswith("zarr.json") and not _describes_array(found.to_bytes()):
            self.damage.append(f"{key} does not describe an array")
        return found

    async def set(self, key: str, value: Any) -> None:
        await self._request(self._inner.set(key, value))

    def _not_offered(self, *arguments: Any, **options: Any) -> Any:
        raise NotImplementedError("only single keys can be read and written here")

    get_partial_values = exists = delete = list_dir = list_prefix = list = _not_offered

    async def wait_until_idle(self) -> None:
        """Wait for the requests that are still running after an error. They would warn at exit."""
        ended = -1
        while ended != self._begun:
            ended = self._ended
            await asyncio.sleep(0.05)

    async def _request(self, request: Awaitable[Any]) -> Any:
        self._begun += 1
        try:
            return await request
        except Exception as error:
            self.failure = error
            raise
        finally:
            self._ended += 1


def _describes_array(document: bytes) -> bool:
    try:
        return set(json.loads(document)) >= _ARRAY_FIELDS
    except (ValueError, TypeError):
        return False
