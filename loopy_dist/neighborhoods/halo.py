"""The subgraph in which some nodes' neighborhoods lie."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from loopy_dist.compiled.buffers import read_only
from loopy_dist.graph.matrices import Matrix


class Halo(NamedTuple):
    """The subgraph around some nodes, as symmetric CSR, numbered in the global order."""

    indptr: np.ndarray  # int64
    indices: np.ndarray  # int32, ascending in each row
    weights: np.ndarray
    global_node: np.ndarray  # int32


def halo_of(matrix: Matrix, nodes: np.ndarray, r: int) -> tuple[Halo, np.ndarray]:
    """The halo of ascending ``nodes``, which includes them, and their diagonal entries.

    Each edge of a cycle of length ``r + 2`` has an end within ``(r + 1) // 2`` hops of each of
    its nodes, so only those rows are read.
    """
    edges, diagonal = matrix.take(nodes)
    inside = np.zeros(matrix.size, bool)
    inside[nodes] = True
    read = nodes
    for _ in range((r + 1) // 2):
        inside[edges.indices] = True
        if np.count_nonzero(inside) == len(read):
            break
        read = np.flatnonzero(inside)
        edges = matrix.take(read).edges
    if len(read) < matrix.size:
        if r % 2 == 0:  # an even cycle has one node a hop beyond the rows that were read
            inside[edges.indices] = True
        edges, read = _restrict(edges, read, inside), np.flatnonzero(inside)
    indptr, indices = read_only(edges.indptr, np.int64), read_only(edges.indices, np.int32)
    return Halo(indptr, indices, read_only(edges.data), read_only(read, np.int32)), diagonal


def _restrict(edges: sp.csr_array, read: np.ndarray, inside: np.ndarray) -> sp.csr_array:
    """Renumber to the nodes inside. A row that was not read is filled in by symmetry."""
    local = np.cumsum(inside, dtype=np.int32) - 1
    size = int(local[-1]) + 1
    kept = np.flatnonzero(inside[edges.indices])
    lengths = np.zeros(size + 1, np.int64)
    lengths[local[read] + 1] = np.diff(np.searchsorted(kept, edges.indptr))
    arrays = edges.data[kept], local[edges.indices[kept]], np.cumsum(lengths)
    known = sp.csr_array(arrays, shape=(size, size))
    if size == len(read):
        return known
    unread = np.ones(size)
    unread[local[read]] = 0
    whole = sp.csr_array(known + sp.diags_array(unread) @ known.T.conj(copy=False))
    whole.sort_indices()
    return whole
