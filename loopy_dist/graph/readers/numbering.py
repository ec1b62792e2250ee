"""Rows for integer ids, ascending, at a cost that does not depend on the gaps between them."""

import numpy as np

_WORTH_HASHING = 500_000  # rows; fewer are sorted before pyarrow has loaded
_SMALL_TABLE = 1 << 26  # ids; so many may be sparse, since the table takes little memory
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
    if rows >= _WORTH_HASHING:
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
    import pyarrow as pa

    coded = pa.chunked_array(columns).dictionary_encode()
    distinct = coded.chunk(0).dictionary.to_numpy()  # which all chunks share
    order = np.argsort(distinct)
    row_of = np.empty(len(distinct), np.int32)
    row_of[order] = np.arange(len(distinct))
    indices = [chunk.indices.to_numpy().copy() for chunk in coded.chunks]
    _renumber(indices, row_of)
    return distinct[order], indices


def _renumber(columns: list[np.ndarray], row_of: np.ndarray) -> None:
    for column in columns:
        for start in range(0, len(column), _BATCH):
            column[start : start + _BATCH] = row_of.take(column[start : start + _BATCH])
