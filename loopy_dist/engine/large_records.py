"""Records that may fill most of a worker's memory, such as a block's plan or its state.

An ordinary record is built as a copy of its arrays. Here a large array is written and read where it
lies, in parts that have keys of their own. The record has the other arrays and the parts' digests.
"""

import numpy as np
from xxhash import xxh3_64_intdigest

from loopy_dist.compiled.lanes import aligned_zeros
from loopy_dist.errors import DamagedStoreError
from loopy_dist.storage.location import Location
from loopy_dist.storage.records import Arrays, read_record, write_record

PART_BYTES = 1 << 26

_PARTS = " parts"  # after the name of a large array: its length, and then its parts' digests


def write_large_record(location: Location, key: str, arrays: Arrays) -> None:
    """Write a record, in parts unless the store is in memory, where reading needs no copy."""
    record = dict(arrays)
    for number, (name, array) in enumerate(arrays.items()):
        if array.nbytes > PART_BYTES and location.address is not None:
            parts = _parts(f"{key}-{number}", np.ascontiguousarray(array))
            for part_key, part in parts.items():
                location.put(part_key, part.data)
            digests = [xxh3_64_intdigest(part.data) for part in parts.values()]
            record |= {name: array[:0], name + _PARTS: np.array([len(array), *digests], np.uint64)}
    write_record(location, key, record)


def read_large_record(location: Location, key: str) -> Arrays:
    """Read a record that `write_large_record` wrote, and join the parts of its large arrays.

    Those are aligned and writable, and the others read-only.
    """
    record = read_record(location, key)
    for number, (name, empty) in enumerate(list(record.items())):
        if name + _PARTS in record:
            length, *digests = record.pop(name + _PARTS).tolist()
            record[name] = aligned_zeros((length, *empty.shape[1:]), empty.dtype)
            parts = _parts(f"{key}-{number}", record[name])
            for (part_key, part), digest in zip(parts.items(), digests, strict=True):
                (found,) = location.get_many([(part_key, None)], [part])
                if found is None or xxh3_64_intdigest(found) != digest:
                    raise DamagedStoreError(f"{part_key} in the store is missing or damaged")
                if location.is_service:  # only a folder reads into the array
                    part[:] = found
    return record


def _parts(key: str, array: np.ndarray) -> Arrays:
    """Views of an array's bytes, by their keys."""
    octets = array.reshape(-1).view(np.uint8)
    return {f"{key}-{at}": octets[at : at + PART_BYTES] for at in range(0, len(octets), PART_BYTES)}
