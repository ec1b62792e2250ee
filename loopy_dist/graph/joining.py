"""Kernels that find components by union-find. A node's parent never comes after the node."""

import numpy as np

from loopy_dist.compiled.arrays import find_root
from loopy_dist.compiled.jit import kernel
from loopy_dist.compiled.lanes import prefetch


@kernel
def join_rows(parents: np.ndarray, first_row: int, indptr: np.ndarray, indices: np.ndarray) -> None:
    """Join each row to its earlier columns. The matrix is symmetric, so these are all its edges."""
    for row in range(len(indptr) - 1):
        node = first_row + row
        for position in range(indptr[row], indptr[row + 1]):
            prefetch(parents, indices[min(position + 64, len(indices) - 1)])
            prefetch(parents, parents[min(indices[min(position + 24, len(indices) - 1)], node)])
            if indices[position] < node:
                own = find_root(parents, node)
                other = find_root(parents, np.int64(indices[position]))
                parents[max(own, other)] = min(own, other)


@kernel
def number_trees(parents: np.ndarray) -> None:
    """Replace each parent by the number of its tree, counting the roots in order."""
    count = 0
    for node in range(len(parents)):
        if parents[node] == node:
            parents[node] = count
            count += 1
        else:
            parents[node] = parents[parents[node]]
