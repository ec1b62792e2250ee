"""The structure of an LDLᵀ factor, which is the same for every ``z``.

Patterns are symmetric and have no diagonal: ``indptr`` is int64 and ``indices`` int32, in any
order within a row. A *column* is a node's position in the elimination order.
"""

from typing import NamedTuple

import numpy as np

from loopy_dist.compiled.arrays import find_root, next_in_bucket, open_buckets
from loopy_dist.compiled.jit import inline, kernel

ROOT = -1


class Pattern(NamedTuple):
    """Where a symmetric matrix has entries off its diagonal, in CSR form."""

    indptr: np.ndarray  # (nodes + 1,) int64
    indices: np.ndarray  # (entries,) int32
    edge: np.ndarray  # (entries,) int32: the edge that made each entry


class Elimination(NamedTuple):
    """An elimination order with its tree and fill, as int32 arrays.

    Each subtree's columns are consecutive and end with its root.
    """

    order: np.ndarray  # the node of each column
    column: np.ndarray  # of each node
    parent: np.ndarray  # of each column in the elimination tree: its first row, or ROOT
    counts: np.ndarray  # each column's entries below the diagonal


@kernel
def symmetric_pattern(ends: np.ndarray, size: int) -> Pattern:
    """The pattern of ``size`` nodes in which edge ``k`` joins ``ends[2k]`` and ``ends[2k + 1]``."""
    indptr = np.empty(size + 1, np.int64)
    indices, edge = np.empty(len(ends), np.int32), np.empty(len(ends), np.int32)
    open_buckets(ends, indptr)
    for end in range(len(ends)):
        at = next_in_bucket(indptr, ends[end])
        indices[at], edge[at] = ends[end ^ 1], end >> 1
    return Pattern(indptr, indices, edge)


@kernel
def analyze(indptr: np.ndarray, indices: np.ndarray, order: np.ndarray) -> Elimination:
    """Rearrange ``order`` into a postorder with the same fill, and count that fill.

    The time follows the size of the pattern, not of the factor.
    """
    size = len(order)
    rows = np.empty((8, size), np.int32)
    found = Elimination(rows[0], rows[1], rows[2], rows[3])
    tree, moved = rows[4], rows[5]
    for k in range(size):
        found.column[order[k]] = k
    _grow_tree(indptr, indices, order, found.column, tree, rows[6])
    _postorder(tree, moved, rows[6])
    for k in range(size):
        found.order[moved[k]], found.column[order[k]] = order[k], moved[k]
        found.parent[moved[k]] = ROOT if tree[k] == ROOT else moved[tree[k]]
    _count_columns(indptr, indices, found, rows[4], rows[5])
    return found


@kernel
def factor_pattern(
    indptr: np.ndarray, indices: np.ndarray, found: Elimination
) -> tuple[np.ndarray, np.ndarray]:
    """Where the factor has entries below its diagonal, as ``start, rows``.

    Column ``j`` has the ascending ``rows[start[j]:start[j + 1]]``.
    """
    size = len(found.order)
    start = np.zeros(size + 1, np.int64)
    for j in range(size - 1):
        start[j + 2] = start[j + 1] + found.counts[j]
    rows = np.empty(start[size], np.int32)  # the last column is empty
    reached = np.empty(size, np.int32)
    for row in range(size):
        reached[row] = row
        node = found.order[row]
        for at in range(indptr[node], indptr[node + 1]):
            j = found.column[indices[at]]
            while j < row and reached[j] != row:
                rows[start[j + 1]], reached[j] = row, row
                start[j + 1] += 1
                j = found.parent[j]
    return start, rows


@inline
def _grow_tree(
    indptr: np.ndarray,
    indices: np.ndarray,
    order: np.ndarray,
    column: np.ndarray,
    parent: np.ndarray,
    shortcut: np.ndarray,
) -> None:
    """Fill ``parent`` with the elimination tree. ``shortcut`` is scratch space."""
    for k in range(len(order)):
        parent[k] = shortcut[k] = ROOT
        for at in range(indptr[order[k]], indptr[order[k] + 1]):
            j = column[indices[at]]
            while j != ROOT and j < k:
                above, shortcut[j] = shortcut[j], k
                if above == ROOT:
                    parent[j] = k
                j = above


@inline
def _postorder(parent: np.ndarray, moved: np.ndarray, room: np.ndarray) -> None:
    """Fill ``moved`` with each column's position in a postorder of the tree.

    ``room`` holds each subtree's size, and then the last place still free within it.
    """
    size = len(parent)
    for k in range(size):
        room[k] = 1
    for k in range(size):
        if parent[k] != ROOT:
            room[parent[k]] += room[k]
    free = size - 1
    for k in range(size - 1, -1, -1):
        if parent[k] == ROOT:
            moved[k] = free
            free -= room[k]
        else:
            moved[k] = room[parent[k]]
            room[parent[k]] -= room[k]
        room[k] = moved[k] - 1


@inline
def _count_columns(
    indptr: np.ndarray,
    indices: np.ndarray,
    found: Elimination,
    previous: np.ndarray,
    merged: np.ndarray,
) -> None:
    """Count the entries of each column of the factor, without forming it.

    After Gilbert, Ng and Peyton, SIAM J. Matrix Anal. Appl. 15, 1075 (1994).

    A row of the factor is the union of the tree's paths from the matrix's entries up to the
    diagonal. Put +1 at each entry, −1 where its path meets the one before, and −1 at the diagonal:
    the sum over a column's subtree is then 1 for each row that it holds.
    """
    counts, size = found.counts, len(found.order)
    for j in range(size):
        counts[j], previous[j], merged[j] = 0, ROOT, j
    for j in range(size):
        node = found.order[j]
        for at in range(indptr[node], indptr[node + 1]):
            row = found.column[indices[at]]
            if row > j:
                counts[j] += 1
                counts[row if previous[row] == ROOT else find_root(merged, previous[row])] -= 1
                previous[row] = j
        if found.parent[j] != ROOT:
            merged[j] = found.parent[j]
    for j in range(size):
        if found.parent[j] != ROOT:
            counts[found.parent[j]] += counts[j]
