"""Sorting, searching and gathering, in the forms that take most of an import's time.

numpy's indexing and searching wait for memory at each item, and on some processors its sort takes
five times as long as the radix sort here.
"""

import numpy as np

from loopy_dist.compiled.arrays import lower_bound, next_in_bucket, open_buckets, read_only, starts
from loopy_dist.compiled.jit import inline, kernel, signed, unsigned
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
    """The order that sorts ``keys``, which are as in `paired`, keeping that of equal ones."""
    pairs = paired(keys, np.arange(len(keys), dtype=np.int32))
    return sorted_in_place(pairs).astype(np.int32)


def sorted_in_place(keys: np.ndarray) -> np.ndarray:
    """Sort an array of int64, and return it."""
    _radix_sort(keys, np.empty_like(keys), np.empty((len(keys) // _SHORT_RUN + 1, 2), np.int64))
    return keys


def distinct(values: np.ndarray) -> np.ndarray:
    """The distinct values, ascending. They are integers or bytes."""
    if values.dtype.kind != "i":
        return np.unique(values)
    keys = sorted_in_place(values.astype(np.int64))
    return keys[: _drop_repeats(keys)].astype(values.dtype, copy=False)


def grouped(keys: np.ndarray, count: int, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sort int64 ``values`` by their keys, all below ``count``. Returns each key's offset too."""
    start, found = np.empty(count + 1, np.int64), np.empty_like(values)
    _counting_sort(read_only(keys, np.int32), values, start, found)
    return start, found


def places_in(ascending: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Each value's place among distinct ``ascending`` ones, or their number if it is absent."""
    if ascending.dtype.kind != "i" or not len(ascending):
        return np.searchsorted(ascending, values).astype(np.int32)
    span = int(ascending[-1]) - int(ascending[0])
    shift = max(0, span.bit_length() - len(ascending).bit_length())
    guide, places = np.zeros((span >> shift) + 3, np.int32), np.empty(len(values), np.int32)
    _search(read_only(ascending, np.int64), read_only(values, np.int64), shift, guide, places)
    return places


def gathered(values: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """``values[indices]``, for int32 values."""
    found = np.empty(len(indices), np.int32)
    _gather(read_only(values, np.int32), read_only(indices, np.int32), found)
    return found


def gathered_rows(lengths: np.ndarray, order: np.ndarray, entries: np.ndarray) -> np.ndarray:
    """The ``entries`` of consecutive rows of these ``lengths``, for the rows in ``order``."""
    found = np.empty(lengths[order].sum(), entries.dtype)
    _copy_rows(offsets(lengths), read_only(order, np.int32), read_only(entries), found)
    return found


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
def _radix_sort(keys: np.ndarray, spare: np.ndarray, stack: np.ndarray) -> None:
    """Divide runs by the leading bits in which they differ until all are short, and sort those."""
    start, waiting = np.empty((1 << _DIGIT_BITS) + 1, np.uint64), min(len(keys), 1)
    stack[0, 0], stack[0, 1] = 0, len(keys)
    while waiting:
        waiting -= 1
        first = stack[waiting, 0]
        run = keys[first : stack[waiting, 1]]
        least, most, falls = run[0], run[0], 0
        for k in range(1, len(run)):
            least, most, falls = (
                min(least, run[k]),
                max(most, run[k]),
                falls + (run[k] < run[k - 1]),
            )
        if not falls:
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
                stack[waiting, 0], stack[waiting, 1] = end, end + count
                waiting += 1
            end += count
        for key in run:
            cell = (unsigned(key) - unsigned(least)) >> shift
            spare[start[cell]] = key
            start[cell] += unsigned(1)
        for k in range(len(run)):
            run[k] = spare[k]
    for k in range(1, len(keys)):
        key, hole = keys[k], k
        while hole > 0 and keys[unsigned(hole - 1)] > key:
            keys[unsigned(hole)] = keys[unsigned(hole - 1)]
            hole -= 1
        keys[unsigned(hole)] = key


@kernel
def _drop_repeats(ascending: np.ndarray) -> int:
    """Move the distinct values to the front, and return their number."""
    count = min(len(ascending), 1)
    for k in range(1, len(ascending)):
        value, is_new = ascending[k], ascending[k] != ascending[k - 1]
        ascending[unsigned(count)] = value
        count += is_new
    return count


@kernel
def _counting_sort(
    keys: np.ndarray, values: np.ndarray, start: np.ndarray, found: np.ndarray
) -> None:
    open_buckets(keys, start)
    for k in range(len(keys)):
        found[unsigned(next_in_bucket(start, keys[k]))] = values[k]


@kernel
def _search(
    ascending: np.ndarray, values: np.ndarray, shift: int, guide: np.ndarray, places: np.ndarray
) -> None:
    """Fill ``places``. The zeros in ``guide`` become the first place of each cell of values."""
    for value in ascending:
        guide[_cell_of(value, ascending, shift, guide) + 1] += 1
    for cell in range(1, len(guide)):
        guide[cell] += guide[cell - 1]
    last = len(values) - 1
    for k in range(len(values)):
        prefetch(guide, _cell_of(values[min(k + 2 * _AHEAD, last)], ascending, shift, guide))
        prefetch(ascending, guide[_cell_of(values[min(k + _AHEAD, last)], ascending, shift, guide)])
        cell = _cell_of(values[k], ascending, shift, guide)
        place, end = signed(guide[cell]), signed(guide[cell + 1])
        if end - place > 3:
            place = lower_bound(ascending, place, end, values[k])
        place = min(place, len(ascending) - 1)
        for _ in range(2):  # without a branch, which would be mispredicted
            place = min(place + (ascending[unsigned(place)] < values[k]), len(ascending) - 1)
        places[k] = place if ascending[unsigned(place)] == values[k] else len(ascending)


@inline
def _cell_of(value: int, ascending: np.ndarray, shift: int, guide: np.ndarray) -> int:
    cell = (unsigned(value) - unsigned(ascending[0])) >> unsigned(shift)
    return signed(min(cell, unsigned(len(guide) - 2)))


@kernel
def _gather(values: np.ndarray, indices: np.ndarray, found: np.ndarray) -> None:
    for k in range(len(indices)):
        prefetch(values, indices[min(k + 2 * _AHEAD, len(indices) - 1)])
        found[k] = values[np.uint32(indices[k])]


@kernel
def _copy_rows(
    start: np.ndarray, order: np.ndarray, entries: np.ndarray, found: np.ndarray
) -> None:
    end, last = unsigned(0), len(order) - 1
    for k, row in enumerate(order):
        prefetch(start, order[min(k + _AHEAD, last)])
        prefetch(entries, start[order[min(k + _AHEAD // 2, last)]])
        for entry in range(unsigned(start[row]), unsigned(start[row + 1])):
            found[end] = entries[entry]
            end += unsigned(1)
