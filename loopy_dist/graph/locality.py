"""Numbering a graph's nodes so that neighbors lie close in memory, which suits the cache.

Both functions take the pattern of a CSR matrix. Their time is that of a few matrix products.
"""

import numpy as np

from loopy_dist.compiled.arrays import read_only
from loopy_dist.compiled.jit import kernel, unsigned
from loopy_dist.compiled.lanes import prefetch
from loopy_dist.graph.indexing import gathered, gathered_rows, offsets

_AHEAD = 16  # rows by which a prefetch runs ahead


def local_order(indptr: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """All nodes of a symmetric pattern in breadth-first order, one component after another."""
    return _breadth_first(read_only(indptr, np.int64), read_only(indices, np.int32))


def renumbered(
    indptr: np.ndarray, indices: np.ndarray, rows: np.ndarray, numbers: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The pattern of these ``rows`` in turn, with ``numbers[j]`` in place of each column ``j``.

    Each row's entries keep their order.
    """
    columns = gathered(numbers, gathered_rows(indptr, rows, indices))
    return offsets(np.diff(indptr)[rows]), columns


@kernel
def _breadth_first(indptr: np.ndarray, indices: np.ndarray) -> np.ndarray:
    size = len(indptr) - 1
    order, seen = np.empty(size + 1, np.int32), np.zeros(size, np.bool_)
    root = filled = 0
    for head in range(size):
        if head == filled:
            while seen[root]:
                root += 1
            order[filled], seen[root] = root, True
            filled += 1
        if head + 2 * _AHEAD < filled:
            prefetch(indptr, order[head + 2 * _AHEAD])
            prefetch(indices, indptr[order[head + _AHEAD]])
        for entry in range(unsigned(indptr[order[head]]), unsigned(indptr[order[head] + 1])):
            # Every neighbor is written, but only a new one is kept: a branch would be mispredicted.
            neighbor = unsigned(indices[entry])
            order[filled] = neighbor
            filled += not seen[neighbor]
            seen[neighbor] = True
    return order[:size]
