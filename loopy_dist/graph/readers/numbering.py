"""Rows for integer ids, ascending, at a cost that does not depend on the gaps between them."""

import numpy as np

from loopy_dist.compiled.jit import inline, kernel

_WORTH_COMPILING = 2_000_000  # rows
_SMALL_TABLE = 1 << 26  # ids; so many may be sparse, since the table takes little memory
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_BATCH = 1 << 13


def number_integers(columns: list[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
    """The distinct ids, and each column's int32 indices into them. No column is empty."""
    lowest = min(int(column.min()) for column in columns)
    span = max(int(column.max()) for column in columns) - lowest + 1
    rows = len(columns[0])
    if span <= min(max(4 * rows, min(32 * rows, _SMALL_TABLE)), 2**31):
        shifted = [np.empty(len(column), np.int32) for column in columns]
        for column, out in zip(columns, shifted, strict=True):
            np.subtract(column, lowest, out=out, casting="unsafe")
        labels, indices = _by_table(shifted, span)
        return labels + lowest, indices
    if rows >= _WORTH_COMPILING:
        return _by_hashing(columns)
    labels, inverse = np.unique(np.stack(columns), return_inverse=True)
    return labels, list(inverse.reshape(len(columns), -1).astype(np.int32))


def _by_table(columns: list[np.ndarray], span: int) -> tuple[np.ndarray, list[np.ndarray]]:
    is_used = np.zeros(span, bool)
    for column in columns:
        is_used[column] = True
    labels = np.flatnonzero(is_used)
    if len(labels) < span:
        row_of = np.empty(span, np.int32)
        row_of[labels] = np.arange(len(labels), dtype=np.int32)
        _renumber(columns, row_of)
    return labels, columns


def _by_hashing(columns: list[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
    indices = [np.empty(len(column), np.int32) for column in columns]
    distinct, count = np.empty(0, np.int64), 0
    for column, found in zip(columns, indices, strict=True):
        for start in range(0, len(column), _BATCH):
            if count + _BATCH > len(distinct):
                known, distinct = (
                    distinct[:count],
                    np.empty(2 * max(len(distinct), _BATCH), np.int64),
                )
                slots = np.full(4 * len(distinct), -1, np.int32)
                _look_up(known, slots, distinct, 0, np.empty(count, np.int32))
            batch = np.ascontiguousarray(column[start : start + _BATCH])
            count = _look_up(batch, slots, distinct, count, found[start : start + _BATCH])
    order = np.argsort(distinct[:count])
    row_of = np.empty(count, np.int32)
    row_of[order] = np.arange(count)
    _renumber(indices, row_of)
    return distinct[order], indices


def _renumber(columns: list[np.ndarray], row_of: np.ndarray) -> None:
    for column in columns:
        for start in range(0, len(column), _BATCH):
            column[start : start + _BATCH] = row_of.take(column[start : start + _BATCH])


@kernel
def _look_up(
    ids: np.ndarray, slots: np.ndarray, distinct: np.ndarray, count: int, found: np.ndarray
) -> int:
    """Find each id among the first ``count`` of ``distinct``, or add it. Returns the new count.

    ``slots`` is a hash table of indices into ``distinct``, and its length is a power of two.
    """
    mask = len(slots) - 1
    # Two passes without branches settle most ids, and let their cache misses overlap.
    for index in range(len(ids)):
        found[index] = slots[np.uint64(_hash(ids[index]) & mask)]
    for index in range(len(ids)):
        found[index] |= -np.int32(distinct[np.uint64(max(found[index], 0))] != ids[index])
    for index in range(len(ids)):
        if found[index] >= 0:
            continue
        slot = _hash(ids[index]) & mask
        while slots[slot] >= 0 and distinct[slots[slot]] != ids[index]:
            slot = (slot + 1) & mask
        if slots[slot] < 0:
            slots[slot], distinct[count] = count, ids[index]
            count += 1
        found[index] = slots[slot]
    return count


@inline
def _hash(value: int) -> np.int64:
    mixed = np.uint64(value) * _GOLDEN
    return np.int64(((mixed ^ (mixed >> np.uint64(32))) * _GOLDEN) >> np.uint64(30))
