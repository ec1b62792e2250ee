"""Dividing a graph's nodes into blocks."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from loopy_dist.compiled.arrays import read_only
from loopy_dist.compiled.jit import kernel
from loopy_dist.compiled.lanes import prefetch
from loopy_dist.graph.rows import Rows, StoredRows, without_diagonal
from loopy_dist.graph.tiles import TileOrder
from loopy_dist.linalg.metis import call_metis

_METIS_ENTRIES = 300_000  # beyond these, METIS takes longer than a better partition saves
_IN_MEMORY_ENTRIES = 200_000_000
_REFINEMENTS = 6
_IMBALANCE = 1.02


def node_owners(rows: Rows, blocks: int) -> np.ndarray:
    """The block of each node. Blocks have about equal work, and some may be empty."""
    kind = np.min_scalar_type(blocks)
    if blocks == 1:
        return np.zeros(rows.size, kind)
    if isinstance(rows, StoredRows) and rows.tiles:
        return _along_tiles(rows, blocks, np.empty(rows.size, kind))
    degrees, entries = np.diff(rows.indptr).astype(np.int64), int(rows.indptr[-1])
    work = node_work(degrees)
    if entries <= _METIS_ENTRIES and 16 * blocks <= rows.size and degrees.max() < 10_000:
        # METIS cannot balance blocks where one node outweighs a block.
        work = np.minimum(work, max(1, np.median(work) * len(work) // (8 * blocks)))
        return metis(without_diagonal(rows.whole()), work, blocks).astype(kind)
    if entries > _IN_MEMORY_ENTRIES and isinstance(rows, StoredRows):
        return _consecutive(np.arange(rows.size), work, blocks).astype(kind)
    return _grown(rows.whole(), work, blocks).astype(kind)


def _grown(matrix: sp.csr_array, work: np.ndarray, blocks: int) -> np.ndarray:
    """Runs of a breadth-first order, with their borders refined."""
    owner = _consecutive(breadth_first(matrix), work, blocks)
    indptr, indices = read_only(matrix.indptr, np.int64), read_only(matrix.indices, np.int32)
    _refine(indptr, indices, work, owner, np.bincount(owner, work, blocks))
    return owner


def node_work(degrees: np.ndarray) -> np.ndarray:
    """It grows faster than the degree, but a hub's plain edges are cheap."""
    return 1 + degrees * (1 + np.minimum(degrees, 200) // 8)


def _along_tiles(rows: StoredRows, blocks: int, owner: np.ndarray) -> np.ndarray:
    """Fill ``owner`` with consecutive runs of the tiles' nodes, holding one tile at a time."""

    def tiles() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for index in range(rows.tiles):
            nodes, degrees = rows.tile(TileOrder, index)
            yield nodes, node_work(degrees.astype(np.int64))

    total, done = sum(work.sum() for _, work in tiles()), 0
    for nodes, work in tiles():
        owner[nodes] = np.minimum((done + np.cumsum(work) - work) / total * blocks, blocks - 1)
        done += work.sum()
    return owner


def _consecutive(order: np.ndarray, work: np.ndarray, blocks: int) -> np.ndarray:
    before = np.cumsum(work[order]) - work[order]
    owner = np.empty(len(order), np.int32)
    owner[order] = np.minimum(before / work.sum() * blocks, blocks - 1)
    return owner


@kernel
def _refine(
    indptr: np.ndarray, indices: np.ndarray, work: np.ndarray, owner: np.ndarray, load: np.ndarray
) -> None:
    """Label propagation: a node joins the block with most of its neighbors, if that has room.

    Moving on a tie, too, lets borders drift out of shallow minima.
    """
    most, votes = _IMBALANCE * load.sum() / len(load), np.zeros(len(load), np.int64)
    for turn in range(_REFINEMENTS):
        for node in range(len(owner)):
            first, degree = indptr[node], indptr[node + 1] - indptr[node]
            for entry in range(first, first + degree):
                prefetch(owner, indices[min(entry + 64, len(indices) - 1)])
                votes[owner[indices[entry]]] += indices[entry] != node
            own = best = owner[node]
            best_votes, entry = votes[own] - 1, first + (node + turn) % max(degree, 1)
            for _ in range(degree):
                block = owner[indices[entry]]
                if block != own and votes[block] > best_votes and load[block] + work[node] <= most:
                    best, best_votes = block, votes[block]
                votes[block] = 0
                entry = entry + 1 if entry + 1 < first + degree else first
            load[own] -= work[node]
            load[best] += work[node]
            owner[node] = best


def metis(edges: sp.csr_array, work: np.ndarray, parts: int, weighted: bool = False) -> np.ndarray:
    """Each node's part, by METIS. If ``weighted``, the entries are whole numbers above 0.

    Where METIS is not installed, a cruder method cuts more edges.
    """
    weights = {"vweights": work, "eweights": edges.data if weighted else None}
    found = call_metis("part_graph", edges, {"seed": 0}, nparts=parts, **weights)
    return _grown(edges, work.astype(np.int64), parts) if found is None else found


def breadth_first(matrix: sp.csr_array) -> np.ndarray:
    # scipy sorts each node's children by insertion, which is quadratic at a hub.
    if np.diff(matrix.indptr).max() > 10_000:
        return np.arange(matrix.shape[0])
    return reverse_cuthill_mckee(matrix, symmetric_mode=True)
