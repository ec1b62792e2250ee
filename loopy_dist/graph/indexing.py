"""Sorting, numbering and gathering, in the forms that take most of the time on a large graph.

numpy's indexing waits for memory at each item, and on some processors its sort takes five times as
long as the radix sort here.
"""

import numpy as np

from loopy_dist.compiled.arrays import read_only, starts
from loopy_dist.compiled.jit import kernel, signed, unsigned
from loopy_dist.compiled.lanes import prefetch

_AHEAD = 32  # items by which a prefetch runs ahead
_DIGIT_BITS = 11
_SHORT_RUN = 24  # keys that are left to an insertion sort


def paired(high: np.ndarray, low: np.ndarray) -> np.ndarray:
    """Keys that sort by ``high`` and then by ``low``. Neither may be negative or exceed int32."""
    keys = np.left_shift(high, 32, dtype=np.int64)
    keys |= low
    return keys


def stable_order(keys: np.ndarray) -> np.ndarray:
    """The order that sorts integer ``keys``, keeping that of equal ones."""
    sorted_in_place(keys.astype(np.int64), order := np.arange(len(keys), dtype=np.int32))
    return order


def sorted_in_place(keys: np.ndarray, tags: np.ndarray | None = None) -> np.ndarray:
    """Sort an array of int64 stably, and return it. Any ``tags`` move with their keys."""
    if len(keys):
        _radix_sort(keys, np.empty_like(keys), tags, np.empty(len(keys), np.int32))
    return keys


def numbered(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct values in ascending order, each value's index among them, and their counts."""
    if values.dtype.kind != "i":
        return np.unique(values, return_inverse=True, return_counts=True)
    order = np.arange(len(values), dtype=np.int32)
    distinct, indices, counts = _number_runs(sorted_in_place(values.astype(np.int64), order), order)
    return distinct.astype(values.dtype, copy=False), indices, counts


def gathered(values: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """``values[indices]``, for int32 values."""
    found = np.empty(len(indices), np.int32)
    _gather(read_only(values, np.int32), read_only(indices, np.int32), found)
    return found


def gathered_rows(start: np.ndarray, rows: np.ndarray, entries: np.ndarray) -> np.ndarray:
    """The ``entries`` of these ``rows`` in turn. Each row's entries begin at its ``start``."""
    return _copy_rows(read_only(start, np.int64), read_only(rows, np.int32), read_only(entries))


def offsets(lengths: np.ndarray) -> np.ndarray:
    """Where consecutive rows of these lengths begin, and where the last ends."""
    return starts(read_only(lengths, np.int32))


def narrowed(values: np.ndarray) -> np.ndarray:
    """The values in the smallest type of integer that holds them exactly, if there is one."""
    if len(values) and 0 <= values.min() <= (most := values.max()) < 2**31:
        narrow = values.astype(np.min_scalar_type(int(most)) if most < 2**16 else np.int32)
        if np.array_equal(narrow, values):
            return narrow
    return values


@kernel
def _radix_sort(
    keys: np.ndarray, spare: np.ndarray, tags: np.ndarray | None, spare_tags: np.ndarray
) -> None:
    """Divide runs by the leading bits in which they differ until all are short, and sort those."""
    start = np.empty((1 << _DIGIT_BITS) + 1, np.uint64)
    waiting = [(0, len(keys))]
    while waiting:
        first, last = waiting.pop()
        run = keys[first:last]
        least = most = run[0]
        for k in range(len(run)):
            least, most = min(least, run[k]), max(most, run[k])
        if least == most:
            continue
        span, shift = unsigned(most) - unsigned(least), unsigned(0)
        while span >> shift >= unsigned(min(1 << _DIGIT_BITS, 2 * len(run))):
            shift += unsigned(1)
        digits = signed(span >> shift) + 1
        for digit in range(digits):
            start[digit] = 0
        for key in run:
            start[(unsigned(key) - unsigned(least)) >> shift] += unsigned(1)
        end = first
        for digit in range(digits):
            count, start[digit] = signed(start[digit]), end - first
            if count > _SHORT_RUN:
                waiting.append((end, end + count))
            end += count
        for k, key in enumerate(run):
            cell = (unsigned(key) - unsigned(least)) >> shift
            spare[start[cell]] = key
            if tags is not None:
                spare_tags[start[cell]] = tags[unsigned(first + k)]
            start[cell] += unsigned(1)
        for k in range(len(run)):
            run[k] = spare[k]
            if tags is not None:
                tags[unsigned(first + k)] = spare_tags[k]
    for k in range(1, len(keys)):
        key, tag, hole = keys[k], 0 if tags is None else tags[k], k
        while hole > 0 and keys[unsigned(hole - 1)] > key:
            keys[unsigned(hole)] = keys[unsigned(hole - 1)]
            if tags is not None:
                tags[unsigned(hole)] = tags[unsigned(hole - 1)]
            hole -= 1
        keys[unsigned(hole)] = key
        if tags is not None:
            tags[unsigned(hole)] = tag


@kernel
def _number_runs(keys: np.ndarray, order: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`numbered`, from the sorted ``keys``, which it overwrites, and the ``order`` of that sort."""
    indices, counts, last = np.empty_like(order), np.zeros_like(order), 0
    for k, key in enumerate(keys):
        prefetch(indices, order[min(k + _AHEAD, len(keys) - 1)])
        last += key != keys[max(k - 1, 0)]
        keys[unsigned(last)], indices[np.uint32(order[k])] = key, last
        counts[unsigned(last)] += 1
    return keys[: last + 1], indices, counts[: last + 1]


@kernel
def _gather(values: np.ndarray, indices: np.ndarray, found: np.ndarray) -> None:
    for k in range(len(indices)):
        prefetch(values, indices[min(k + 2 * _AHEAD, len(indices) - 1)])
        found[k] = values[np.uint32(indices[k])]


@kernel
def _copy_rows(start: np.ndarray, rows: np.ndarray, entries: np.ndarray) -> np.ndarray:
    count = 0
    for row in rows:
        count += start[row + 1] - start[row]
    found, end, last = np.empty(count, entries.dtype), unsigned(0), len(rows) - 1
    for k, row in enumerate(rows):
        prefetch(start, rows[min(k + _AHEAD, last)])
        prefetch(entries, start[rows[min(k + _AHEAD // 2, last)]])
        for entry in range(unsigned(start[row]), unsigned(start[row + 1])):
            found[end] = entries[entry]
            end += unsigned(1)
    return found
