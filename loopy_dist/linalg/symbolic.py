"""The structure of an LDLᵀ factor, which is the same for every ``z``.

Patterns are symmetric and have no diagonal: ``indptr`` is int64 and ``indices`` int32, in any
order within a row. A *column* is a node's position in the elimination order.
"""

from typing import NamedTuple

import numpy as np

from loopy_dist.compiled.arrays import next_in_bucket, open_buckets
from loopy_dist.compiled.jit import inline, kernel

_NONE = -1
_SIMILAR = 0.88  # the least share of its parent's rows that a column has, to form a chain with it


class Pattern(NamedTuple):
    """Where a symmetric matrix has entries off its diagonal, in CSR form."""

    indptr: np.ndarray  # (nodes + 1,) int64
    indices: np.ndarray  # (entries,) int32
    edge: np.ndarray  # (entries,) int32: the edge that made each entry


class Elimination(NamedTuple):
    """An elimination order with its tree and fill, as int32 arrays.

    A column's *parent* in the elimination tree is its first row below the diagonal.
    """

    order: np.ndarray  # the node of each column
    column: np.ndarray  # of each node
    to_parent: np.ndarray  # each column's distance to its parent, or 0 at a root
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
def analyze(
    indptr: np.ndarray, indices: np.ndarray, order: np.ndarray, limit: float
) -> Elimination:
    """Count the fill of ``order``, and rearrange it with the same fill to suit a frontal method.

    The result is empty if the squared column counts add up to more than ``limit``.
    """
    size, squares = len(order), 0
    rows = np.zeros((10, size + 1), np.int32)
    column, parent, counts, place = rows[0], rows[1], rows[2], rows[3]
    for k in range(size):
        column[order[k]], parent[k] = k, size
    # A row of the factor is the union of the tree's paths from the matrix's entries to the
    # diagonal. Until `_arrange` fills it, `place` has the last row that has reached each column.
    for row in range(size):
        for at in range(indptr[order[row]], indptr[order[row] + 1]):
            j = column[indices[at]]
            while j < row and place[j] != row:
                squares += 2 * counts[j] + 1
                parent[j], counts[j], place[j] = min(parent[j], row), counts[j] + 1, row
                j = parent[j]
        if squares > limit:
            return Elimination(order[:0], order[:0], order[:0], order[:0])
    _arrange(parent, counts, place, rows[4:])
    found = Elimination(rows[4, :size], rows[5, :size], rows[6, :size], rows[7, :size])
    for k in range(size):
        j = place[k]
        found.order[j], found.column[order[k]], found.counts[j] = order[k], j, counts[k]
        found.to_parent[j] = place[parent[k]] - j if counts[k] else 0
    return found


@inline
def _arrange(parent: np.ndarray, counts: np.ndarray, place: np.ndarray, zeros: np.ndarray) -> None:
    """Fill ``place`` with each column's new position. An extra last column is the roots' parent.

    *Chains* of columns with similar patterns come together, after all subtrees below them. Of those
    the largest goes first. That keeps the front small, since the rows that a subtree has updated
    stay in the front while its siblings are eliminated. ``zeros`` is scratch space.
    """
    size, follower, top, length = zeros[0], zeros[1], zeros[2], zeros[3]
    heavy, free = zeros[4], zeros[5]
    last = len(parent) - 1
    for j in range(last + 1):
        size[j], follower[j], top[j], heavy[j] = 1, _NONE, j, _NONE
    for j in range(last):
        size[parent[j]] += size[j]
        if counts[j] >= _SIMILAR * (counts[parent[j]] + 1):
            follower[parent[j]] = j
    for j in range(last - 1, -1, -1):
        above = top[parent[j]]
        if follower[parent[j]] == j:
            top[j] = above
        elif heavy[above] == _NONE or size[j] > size[heavy[above]]:
            heavy[above] = j
        length[top[j]] += 1
    place[last], free[last] = last, last - 1
    for j in range(last - 1, -1, -1):
        above = top[parent[j]]
        if top[j] != j:
            place[j] = place[parent[j]] - 1
        elif heavy[above] == j:
            place[j] = place[above] - size[above] + size[j]
        else:
            place[j] = free[above]
            free[above] -= size[j]
        free[j] = place[j] - length[j]
