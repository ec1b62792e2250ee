"""Finding a graph's longest and heaviest rows, without reading the rows."""

import numpy as np

from loopy_dist.graph.rows import CHUNK, Rows, StoredRows


def longest_rows(rows: Rows, count: int) -> tuple[np.ndarray, np.ndarray]:
    """So many rows with the most entries, the longest first, and their lengths."""
    found = lengths = np.empty(0, np.int64)
    for first in range(0, rows.size, CHUNK):
        last = first + CHUNK + 1
        if isinstance(rows, StoredRows):
            own = np.diff(rows.read("indptr", first, last))
        else:
            own = np.diff(rows.indptr[first:last])
        better = np.flatnonzero(own > (lengths[-1] if len(lengths) == count else -1))
        found, lengths = np.r_[found, first + better], np.r_[lengths, own[better]]
        order = np.argsort(-lengths, kind="stable")[:count]
        found, lengths = found[order], lengths[order]
    return found, lengths


def extreme_rows(rows: Rows) -> np.ndarray:
    """The rows with the least and the greatest diagonal entry, and the same for strength."""
    found = []
    for name in "diagonal", "strength":
        ends = [
            (slab[at], first + at)
            for first, slab in rows.slabs(name)
            for at in (slab.argmin(), slab.argmax())
        ]
        found += [min(ends)[1], max(ends)[1]]
    return np.array(found)
