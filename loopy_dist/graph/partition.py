"""Dividing a graph's nodes into blocks of about equal work, with few edges between them.

A small graph goes to METIS. A larger one is cut along a breadth-first order and then refined, and
one with tiles is cut along the order that its import stored.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from loopy_dist.compiled.arrays import read_only
from loopy_dist.compiled.jit import kernel
from loopy_dist.compiled.lanes import prefetch
from loopy_dist.graph.rows import Rows, StoredRows, without_diagonal
from loopy_dist.linalg.metis import call_metis

_METIS_ENTRIES = 300_000  # beyond these, METIS takes longer than a better partition saves
_IN_MEMORY_ENTRIES = 200_000_000  # a larger stored graph without tiles is cut in its own order
_REFINEMENTS = 6  # rounds of label propagation
_IMBALANCE = 1.02  # the most work in a block, over the mean


def node_owners(rows: Rows, blocks: int) -> np.ndarray:
    """The block of each node. Blocks have about equal work, and some may be empty."""
    kind = np.min_scalar_type(blocks)
    if blocks == 1:
        return np.zeros(rows.size, kind)
    if isinstance(rows, StoredRows) and rows.tiles:
        return _cut(partial(_along_tiles, rows), blocks, np.empty(rows.size, kind))
    degrees = np.diff(rows.indptr).astype(np.int64)
    work = node_work(degrees)
    if rows.entries <= _METIS_ENTRIES and 16 * blocks <= rows.size and degrees.max() < 10_000:
        # METIS cannot balance blocks where one node outweighs a block.
        work = np.minimum(work, max(1, np.median(work) * len(work) // (8 * blocks)))
        return metis(without_diagonal(rows.whole()), work, blocks).astype(kind)
    if rows.entries > _IN_MEMORY_ENTRIES and not rows.is_in_memory:
        return _cut(lambda: [(slice(None), work)], blocks, np.empty(rows.size, kind))
    return _by_breadth_first(rows.whole(), work, blocks).astype(kind)


def node_work(degrees: np.ndarray) -> np.ndarray:
    """A node's relative cost in message passing.

    It grows faster than the degree, because of loops among the neighbors, but only linearly for a
    hub, most of whose edges are on no short loop.
    """
    return 1 + degrees * (1 + np.minimum(degrees, 200) // 8)


def metis(edges: sp.csr_array, work: np.ndarray, parts: int, weighted: bool = False) -> np.ndarray:
    """Each node's part, by METIS. If ``weighted``, the entries must be positive integers.

    Where METIS is not installed, a simpler method is used, which cuts more edges.
    """
    weights = {"vweights": work, "eweights": edges.data if weighted else None}
    found = call_metis("part_graph", edges, {"seed": 0}, nparts=parts, **weights)
    return _by_breadth_first(edges, work.astype(np.int64), parts) if found is None else found


def breadth_first(matrix: sp.csr_array) -> np.ndarray:
    """The nodes in reverse Cuthill–McKee order, or in their own order if there is a large hub."""
    # scipy sorts each node's children by insertion, which is quadratic at a hub.
    if np.diff(matrix.indptr).max() > 10_000:
        return np.arange(matrix.shape[0])
    return reverse_cuthill_mckee(matrix, symmetric_mode=True)


def _by_breadth_first(matrix: sp.csr_array, work: np.ndarray, blocks: int) -> np.ndarray:
    """Cut a breadth-first order into blocks, and refine their borders."""
    order = breadth_first(matrix)
    owner = _cut(lambda: [(order, work[order])], blocks, np.empty(len(order), np.int32))
    indptr, indices = read_only(matrix.indptr, np.int64), read_only(matrix.indices, np.int32)
    _refine(indptr, indices, work, owner, np.bincount(owner, work, blocks))
    return owner


def _along_tiles(rows: StoredRows) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield each tile's nodes by position, and their work."""
    for own in map(rows.tiling.order, range(rows.tiles)):
        yield own["nodes"], node_work(own["degrees"].astype(np.int64))


def _cut(
    order: Callable[[], Iterable[tuple[Any, np.ndarray]]], blocks: int, owner: np.ndarray
) -> np.ndarray:
    """Fill ``owner`` by cutting an order of the nodes into runs of equal work.

    ``order()`` yields the nodes and their work in pieces, of which only one is held at a time.
    """
    total, done = sum(work.sum() for _, work in order()), 0
    for nodes, work in order():
        owner[nodes] = np.minimum((done + np.cumsum(work) - work) / total * blocks, blocks - 1)
        done += work.sum()
    return owner


@kernel
def _refine(
    indptr: np.ndarray, indices: np.ndarray, work: np.ndarray, owner: np.ndarray, load: np.ndarray
) -> None:
    """Label propagation: a node joins the block with most of its neighbors, if that has room.

    It also moves on a tie, which lets borders drift out of shallow minima.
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
