"""Array tools for kernels: growing output buffers, sorting, searching and union-find."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from loopy_dist.compiled.jit import inline, kernel

Buffers = TypeVar("Buffers", bound=tuple)


def fill(
    kind: type[Buffers],
    dtypes: dict[str, Any],
    room: int,
    items: int,
    write: Callable[[Buffers, int], int],
) -> Buffers:
    """Run a kernel that cannot know in advance how much it will write, and return its output.

    ``kind`` is a named tuple of arrays, which start as ``room`` zeros of the given ``dtypes``.
    ``write(buffers, first)`` writes the items from ``first`` on, and returns the first item that
    did not fit. All arrays are then doubled, until ``items`` are written. Pages that are never
    touched take no memory.
    """
    room, done = max(room, 16), 0
    buffers = kind(**{name: np.zeros(room, dtype) for name, dtype in dtypes.items()})
    while (done := write(buffers, done)) < items:
        room *= 2
        buffers = kind(*(_enlarged(array, room) for array in buffers))
    return buffers


def read_only(array: np.ndarray, dtype: Any = None) -> np.ndarray:
    """A read-only, contiguous view of an array.

    numba compiles a kernel separately for writable and for read-only arrays. Arrays from a store
    are read-only, so converting the others saves a compilation.
    """
    view = np.asarray(array, dtype, order="C").view()
    view.flags.writeable = False
    return view


def _enlarged(array: np.ndarray, room: int) -> np.ndarray:
    """A longer copy of an array. Its tail of zeros is left unwritten, and so takes no memory."""
    larger = np.zeros((room, *array.shape[1:]), array.dtype)
    used = len(array)
    while used > 1 and not array[used // 2 : used].any():
        used //= 2
    larger[:used] = array[:used]
    return larger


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
    """Sort ``values[low:high]`` in place. Shell sort suits short runs, and compiles quickly."""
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
    """The offsets of consecutive lists of these lengths: ``[0, *cumsum(lengths)]``."""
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
    """Write ``items`` to ``out``, stably sorted by ``keys[item]``.

    ``items`` is a permutation of the positions of ``keys``. ``start`` must be one longer than the
    number of possible keys, and receives the offset of each key in ``out``.
    """
    open_buckets(keys, start)
    for item in items:
        out[next_in_bucket(start, keys[item])] = item


@inline
def open_buckets(keys: np.ndarray, start: np.ndarray) -> None:
    """Begin a counting sort, in which the caller places each item with `next_in_bucket`."""
    for key in range(len(start)):
        start[key] = 0
    for key in keys:
        start[key + 1] += 1
    # start[key + 1] is the cursor of a key. Once its bucket is full, that is the next key's offset.
    total = 0
    for key in range(1, len(start)):
        start[key], total = total, total + start[key]


@inline
def next_in_bucket(start: np.ndarray, key: int) -> int:
    """The sorted position of the next item with this key."""
    position = start[key + 1]
    start[key + 1] = position + 1
    return position


@inline
def find_root(merged: np.ndarray, member: int) -> int:
    """The representative of a set in a union-find forest, with path halving.

    ``merged`` holds each member's parent, and a root is its own parent.
    """
    while merged[member] != member:
        merged[member] = merged[merged[member]]
        member = merged[member]
    return member
