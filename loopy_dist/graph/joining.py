"""Kernels that find components by union-find. A node's parent never comes after the node."""

import numpy as np

from loopy_dist.compiled.arrays import find_root
from loopy_dist.compiled.jit import kernel
from loopy_dist.compiled.lanes import prefetch


@kernel
def join_edges(parents: np.ndarray, tails: np.ndarray, heads: np.ndarray) -> None:
    """Join each tail to its head, if that comes earlier. A symmetric matrix has each edge so."""
    last = len(heads) - 1
    for edge, tail in enumerate(tails):
        prefetch(parents, heads[min(edge + 64, last)])
        prefetch(parents, parents[min(heads[min(edge + 24, last)], tail)])
        if heads[edge] < tail:
            own, other = find_root(parents, tail), find_root(parents, heads[edge])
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
