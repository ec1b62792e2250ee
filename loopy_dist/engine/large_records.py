"""Records that may fill most of a worker's memory, such as a block's plan or its state.

An ordinary record is built as a copy of its arrays. Here each large array is cut into parts, which
are records of their own, so that only one part is copied at a time.
"""

import math

import numpy as np

from loopy_dist.compiled.lanes import aligned_zeros
from loopy_dist.storage.location import Location
from loopy_dist.storage.records import Arrays, read_record, write_record

PART_BYTES = 1 << 26

_LENGTH = " length"  # after the name of a large array, which the main record holds without rows


def write_large_record(location: Location, key: str, arrays: Arrays) -> None:
    """Write a record, in parts unless the store is in memory, where reading needs no copy."""
    record = dict(arrays)
    for name, array in arrays.items():
        if array.nbytes > PART_BYTES and location.address is not None:
            for number, part in enumerate(_parts(array)):
                write_record(location, f"{key}-{name}-{number}", {name: part})
            record |= {name: array[:0], name + _LENGTH: np.array(len(array))}
    write_record(location, key, record)


def read_large_record(location: Location, key: str) -> Arrays:
    """Read a record that `write_large_record` wrote, and join the parts of its large arrays.

    Those are aligned and writable, and the others read-only.
    """
    record = read_record(location, key)
    for name, empty in list(record.items()):
        if length := int(record.pop(name + _LENGTH, 0)):
            record[name] = aligned_zeros((length, *empty.shape[1:]), empty.dtype)
            for number, part in enumerate(_parts(record[name])):
                part[:] = read_record(location, f"{key}-{name}-{number}")[name]
    return record


def _parts(array: np.ndarray) -> list[np.ndarray]:
    """Consecutive pieces of the flattened array. They are views if it is contiguous."""
    return np.array_split(array.reshape(-1), math.ceil(array.nbytes / PART_BYTES))
