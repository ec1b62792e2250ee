"""Cutting a graph's nodes into blocks."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from loopy_dist.graph.rows import Rows, StoredRows, without_diagonal

_METIS_ENTRIES = 4_000_000  # beyond these, METIS takes longer than a better cut saves
_IN_MEMORY_ENTRIES = 200_000_000


def node_owners(rows: Rows, blocks: int) -> np.ndarray:
    """The block of each node. Blocks have about equal work, and some may be empty."""
    kind = np.min_scalar_type(blocks)
    if blocks == 1:
        return np.zeros(rows.size, kind)
    degrees, entries = np.diff(rows.indptr).astype(np.int64), int(rows.indptr[-1])
    # A node's work grows faster than its degree, but a hub's plain edges are cheap.
    work = 1 + degrees * (1 + np.minimum(degrees, 200) // 8)
    if entries <= _METIS_ENTRIES and 16 * blocks <= rows.size and degrees.max() < 10_000:
        return _metis(without_diagonal(rows.whole()), work, blocks).astype(kind)
    if entries > _IN_MEMORY_ENTRIES and isinstance(rows, StoredRows):
        order = np.arange(rows.size)
    else:  # breadth first: nodes that follow one another tend to be close
        order = _breadth_first(rows.whole())
    before = np.cumsum(work[order]) - work[order]
    owner = np.empty(rows.size, kind)
    owner[order] = np.minimum(before / work.sum() * blocks, blocks - 1)
    return owner


def _metis(edges: sp.csr_array, work: np.ndarray, blocks: int) -> np.ndarray:
    import pymetis

    kind = pymetis.zero_copy_dtype()
    adjacency = pymetis.CSRAdjacency(edges.indptr.astype(kind), edges.indices.astype(kind))
    # METIS prints complaints to standard output where one node outweighs a block.
    weights = np.minimum(work, max(1, np.median(work) * len(work) // (8 * blocks))).astype(kind)
    cut = pymetis.part_graph(blocks, adjacency, vweights=weights, options=pymetis.Options(seed=0))
    return np.asarray(cut.vertex_part)


def _breadth_first(matrix: sp.csr_array) -> np.ndarray:
    # scipy sorts each node's children by insertion, which is quadratic at a hub.
    if np.diff(matrix.indptr).max() > 10_000:
        return np.arange(matrix.shape[0])
    return reverse_cuthill_mckee(matrix, symmetric_mode=True)
