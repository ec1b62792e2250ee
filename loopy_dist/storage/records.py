"""Records: named arrays under one key, with a checksum that also covers the key.

A record is an 8-byte XXH3 digest, an 8-byte header length, a JSON header of ``[name, dtype,
shape, offset]`` rows, and the arrays' bytes. The digest is seeded with a stamp, so a record
that is stale or out of place fails just as a damaged one does.
"""

import json
import math
from typing import Any

import numpy as np
import xxhash
from numcodecs import Blosc

from loopy_dist.errors import DamagedStoreError
from loopy_dist.storage.location import Location

Arrays = dict[str, np.ndarray]

DIGEST_BYTES = 8
_ALIGNMENT = 16
# Shuffling the bits lets a quick compressor drop those that small or similar numbers share.
_BLOSC = Blosc("lz4", 5, Blosc.BITSHUFFLE)


def seal(sealed: np.ndarray, stamp: str) -> None:
    """Fill the first `DIGEST_BYTES` of a byte array with the digest of the rest."""
    sealed[:DIGEST_BYTES] = np.frombuffer(_digest(sealed[DIGEST_BYTES:], stamp), np.uint8)


def unseal(sealed: memoryview | None, stamp: str) -> memoryview:
    """Verify the digest that `seal` wrote, and return the bytes after it. None is a missing key."""
    if sealed is None:
        raise DamagedStoreError(f"{stamp} is missing from the store")
    if bytes(sealed[:DIGEST_BYTES]) != _digest(sealed[DIGEST_BYTES:], stamp):
        raise DamagedStoreError(f"{stamp} in the store is damaged or stale")
    return sealed[DIGEST_BYTES:]


def encode(arrays: Arrays, stamp: str) -> np.ndarray:
    """The bytes of a record. ``stamp`` is usually its key, and `decode` must be given the same."""
    rows, end = [], 0
    for name, array in arrays.items():
        rows.append([name, array.dtype.str, array.shape, end])
        end += _padded(array.nbytes)
    header = json.dumps(rows).encode()
    header = header.ljust(_padded(len(header)))
    header = len(header).to_bytes(8, "little") + header
    first = DIGEST_BYTES + len(header)
    record = np.zeros(first + end, np.uint8)
    record[DIGEST_BYTES:first] = np.frombuffer(header, np.uint8)
    for (*_, offset), array in zip(rows, arrays.values(), strict=True):
        _view(record[first:], array.dtype, array.shape, offset)[...] = array
    seal(record, stamp)
    return record


def decode(record: memoryview | None, stamp: str) -> Arrays:
    """Verify a record, and return read-only views of its arrays."""
    body = unseal(record, stamp).toreadonly()
    first = 8 + int.from_bytes(body[:8], "little")
    return {
        name: _view(body[first:], dtype, shape, offset)
        for name, dtype, shape, offset in json.loads(bytes(body[8:first]))
    }


def write_record(location: Location, key: str, arrays: Arrays) -> None:
    location.put(key, encode(arrays, key).data)


def read_record(location: Location, key: str) -> Arrays:
    return decode(location.get(key), key)


def compressed(arrays: Arrays) -> Arrays:
    """Arrays of one dimension in a smaller form, for a record. Each name gets its array's type."""
    return {
        f"{name} {array.dtype.str}": np.frombuffer(
            _BLOSC.encode(np.ascontiguousarray(array)) if len(array) else b"", np.uint8
        )
        for name, array in arrays.items()
    }


def decompressed(record: Arrays) -> Arrays:
    """The inverse of `compressed`."""
    arrays = {}
    for key, octets in record.items():
        name, dtype = key.split()
        arrays[name] = np.frombuffer(_BLOSC.decode(octets) if len(octets) else b"", dtype)
    return arrays


def _digest(data: Any, stamp: str) -> bytes:
    return xxhash.xxh3_64_digest(data, seed=xxhash.xxh3_64_intdigest(stamp.encode()))


def _padded(size: int) -> int:
    return -(-size // _ALIGNMENT) * _ALIGNMENT


def _view(buffer: Any, dtype: Any, shape: Any, offset: Any) -> np.ndarray:
    return np.frombuffer(buffer, dtype, math.prod(shape), offset).reshape(shape)
