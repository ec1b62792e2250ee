"""Sorting and searching arrays of integers, inside kernels."""

from typing import Any

import numpy as np

from loopy_dist.compiled.jit import inline, kernel


@inline
def lower_bound(values: np.ndarray, low: int, high: int, wanted: int) -> int:
    """The first position in ascending ``values[low:high]`` that holds at least ``wanted``."""
    while low < high:
        middle = (low + high) >> 1
        if values[middle] < wanted:
            low = middle + 1
        else:
            high = middle
    return low


@inline
def sort_range(values: np.ndarray, low: int, high: int) -> None:
    """Sort ``values[low:high]`` in place. Shell sort is quick on short runs, and to compile."""
    gap = 1
    while gap < (high - low) // 6:
        gap = gap * 9 // 4 + 2
    while True:
        for position in range(low + gap, high):
            value, hole = values[position], position
            while hole >= low + gap and values[hole - gap] > value:
                values[hole] = values[hole - gap]
                hole -= gap
            values[hole] = value
        if gap == 1:
            return
        gap = max((gap - 1) * 4 // 9, 1)


@kernel
def starts(lengths: np.ndarray) -> np.ndarray:
    """Where each of some consecutive lists begins, and where the last one ends."""
    start = np.zeros(len(lengths) + 1, np.int64)
    for k in range(len(lengths)):
        start[k + 1] = start[k] + lengths[k]
    return start


@kernel
def group_by_key(keys: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Sort the positions of ``keys``, all below ``count``, by key. Returns ``start, items``.

    ``items[start[k]:start[k + 1]]`` are the ascending positions of key ``k``.
    """
    start, items = np.empty(count + 1, np.int64), np.empty(len(keys), np.int64)
    counting_sort(range(len(keys)), keys, start, items)
    return start, items


@inline
def counting_sort(items: Any, keys: np.ndarray, start: np.ndarray, out: np.ndarray) -> None:
    """Write ``items``, the positions of ``keys`` in any order, to ``out``, stably sorted by key.

    ``start`` has room for each possible key and one more, and receives where each begins.
    """
    open_buckets(keys, start)
    for item in items:
        out[next_in_bucket(start, keys[item])] = item


@inline
def open_buckets(keys: np.ndarray, start: np.ndarray) -> None:
    """Begin a counting sort, for a caller that moves the items itself with `next_in_bucket`."""
    for key in range(len(start)):
        start[key] = 0
    for key in keys:
        start[key + 1] += 1
    # Each beginning is kept one place up, where filling its bucket turns it into the next one's.
    total = 0
    for key in range(1, len(start)):
        start[key], total = total, total + start[key]


@inline
def next_in_bucket(start: np.ndarray, key: int) -> int:
    """The sorted position of the next item with this key."""
    position = start[key + 1]
    start[key + 1] = position + 1
    return position
