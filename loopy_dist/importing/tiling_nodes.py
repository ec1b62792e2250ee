"""Dividing the nodes among tiles: clusters, METIS on the graph of clusters, and refinement.

Clusters grow by label propagation, and are clustered again until their graph is small. Each such
*level* lies in the store in slabs. Workers count the votes, and the caller moves the nodes.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from loopy_dist.compiled.arrays import read_only, starts
from loopy_dist.engine.dealing import groups, joined
from loopy_dist.engine.model import Shuffled
from loopy_dist.engine.shuffle import Shuffle
from loopy_dist.engine.workers import Call, Workers
from loopy_dist.graph.partition import breadth_first, metis
from loopy_dist.graph.rows import StoredRows, ranges, without_diagonal
from loopy_dist.importing.tiling_slabs import Board, placement, slab_bounds
from loopy_dist.importing.tiling_votes import (
    add_votes,
    best_labels,
    grant_wishes,
    pack_lone_nodes,
    strongest,
)
from loopy_dist.storage.records import Arrays

_CLUSTER_ROUNDS = 5
_REFINEMENTS = 2
_CLUSTERS_PER_TILE = 20  # at least
_IMBALANCE = 1.1
_METIS_SIZE = 1 << 20  # the entries and nodes of a level that METIS may get


class _Level(NamedTuple):
    """A graph whose entries are votes. Slab ``k`` is the record ``levels/depth/k``."""

    depth: int
    bounds: np.ndarray  # of the slabs
    weights: np.ndarray  # (nodes,) int32
    entries: int


def divide_nodes(
    rows: StoredRows, weights: np.ndarray, bounds: np.ndarray, board: Board, workers: Workers
) -> tuple[np.ndarray, np.ndarray]:
    """Each node's tile, and a number that is close to those of the nodes near it.

    There is a tile for each slab within ``bounds``, unless it would be empty.
    """
    tiles = len(bounds) - 1
    tile_weight = weights.sum(dtype=np.int64) / tiles
    steps = _Steps(board, workers)
    levels = [steps.first_level(rows, weights, bounds)]
    clusters: list[np.ndarray] = []
    # Each level has at most half the entries of the last, and nodes without any are packed tight.
    while not clusters or _is_large(levels[-1], tiles):
        cluster, level = steps.coarsen(levels[-1], int(tile_weight / _CLUSTERS_PER_TILE))
        levels.append(level)
        clusters.append(cluster)
    tile_of, place = steps.divide(levels.pop(), tiles)
    while levels:
        cluster = clusters.pop()
        tile_of, place = tile_of[cluster], place[cluster]
        del cluster
        steps.propagate(levels.pop(), tile_of, tiles, int(_IMBALANCE * tile_weight), _REFINEMENTS)
        if levels:
            place[np.argsort(place, kind="stable")] = np.arange(len(place))
    steps.board.clear("")
    number = np.cumsum(_loads(tile_of, weights, tiles) > 0) - 1
    return number.clip(0).astype(np.min_scalar_type(tiles))[tile_of], place


def _is_large(level: _Level, tiles: int) -> bool:
    return level.entries + len(level.weights) > _METIS_SIZE + 3 * _CLUSTERS_PER_TILE * tiles


def _loads(labels: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    loads = np.zeros(count, np.int32)
    np.add.at(loads, labels, weights)
    return loads


class _Steps:
    """The caller's side."""

    def __init__(self, board: Board, workers: Workers) -> None:
        self.board, self._workers = board, workers

    def first_level(self, rows: StoredRows, weights: np.ndarray, bounds: np.ndarray) -> _Level:
        self.board = self.board.post({"weight": weights})
        return _Level(0, bounds, weights, sum(self._each_slab(bounds, _write_votes, rows)))

    def propagate(
        self, level: _Level, labels: np.ndarray, count: int, most: int, rounds: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Improve ``labels`` in place. Returns the last wishes, and the weight of each label."""
        loads, wishes = _loads(labels, level.weights, count), np.empty(len(labels), np.int32)
        for _ in range(rounds):
            self.board = self.board.post({"label": labels, "is_full": loads > 0.98 * most})
            self._each_slab(level.bounds, _write_wishes, level.depth)
            for slab, first in enumerate(level.bounds[:-1]):
                own = self.board.read(f"posts/{self.board.number}/{slab}")["wishes"]
                wishes[first : first + len(own)] = own
            grant_wishes(wishes, level.weights, labels, loads, most)
        return wishes, loads

    def coarsen(self, level: _Level, most: int) -> tuple[np.ndarray, _Level]:
        """Each node's cluster, and the graph of clusters. None outweighs ``most`` by growing."""
        labels = np.arange(len(level.weights), dtype=np.int32)
        wishes, loads = self.propagate(level, labels, len(labels), most, _CLUSTER_ROUNDS)
        pack_lone_nodes(wishes, level.weights, labels, loads, most)
        del wishes
        labels = (np.cumsum(loads > 0, dtype=np.int32) - 1)[labels]
        weights, slabs = loads[loads > 0], len(level.bounds) - 1
        del loads
        bounds = slab_bounds(weights, slabs)
        board = self.board = self.board.post({"label": labels})
        shuffle = Shuffle(board.scratch, self._workers, placement(self._workers, slabs))
        shuffle.run(partial(_send_to_clusters, board, level.depth, level.bounds, bounds))
        entries = shuffle.run(partial(_write_clusters, board, level.depth + 1, bounds))
        return labels, _Level(level.depth + 1, bounds, weights, sum(entries))

    def divide(self, level: _Level, tiles: int) -> tuple[np.ndarray, np.ndarray]:
        """The tile of each node of a small level, and its place in a walk through the tiles."""
        size, keys = len(level.weights), range(len(level.bounds) - 1)
        slabs = {slab: self.board.read(f"levels/{level.depth}/{slab}") for slab in keys}
        votes, columns = joined(slabs, "votes", np.float64), joined(slabs, "columns")
        graph = sp.csr_array((votes, columns, starts(joined(slabs, "lengths"))), (size, size))
        graph = graph.maximum(graph.T).tocsr()
        graph.sort_indices()
        graph.data = np.ceil(graph.data * (1e8 / max(graph.data.sum(), 1e-30)))
        weights = np.ceil(level.weights * min(1, 1e9 / level.weights.sum(dtype=np.int64)))
        tile_of = metis(graph, weights, tiles, weighted=graph.nnz > 0).astype(np.int32)
        graph.data[np.repeat(tile_of, np.diff(graph.indptr)) != tile_of[graph.indices]] = 0
        graph.eliminate_zeros()
        place = np.empty(size, np.int32)
        place[breadth_first(graph)] = np.arange(size)
        return tile_of, place

    def _each_slab(self, bounds: np.ndarray, task: Callable[..., Any], source: Any) -> list[Any]:
        calls = [
            Call(worker, task, (self.board, source, slab, *bounds[slab : slab + 2].tolist()))
            for slab, worker in enumerate(placement(self._workers, len(bounds) - 1))
        ]
        return self._workers.run(calls)


def _write_votes(board: Board, rows: StoredRows, slab: int, first: int, last: int) -> int:
    """Write a slab of the first level. A hub's edges count for less: they say less of its place."""
    nodes, weight = np.arange(first, last), board.posted("weight")
    edges = without_diagonal(rows.take(nodes), nodes)
    lengths = np.diff(edges.indptr).astype(np.int32)
    ends = np.repeat(weight[first:last].astype(np.float32), lengths)
    ends *= weight.take(edges.indices)
    level = {"lengths": lengths, "columns": edges.indices, "votes": 1 / np.sqrt(ends)}
    board.write(f"levels/0/{slab}", level)
    return edges.nnz


def _votes_by_label(board: Board, depth: int, slab: int) -> tuple[np.ndarray, ...]:
    """Each row's number of entries, and in CSR form its votes for each label."""
    level = board.read(f"levels/{depth}/{slab}")
    labels = board.posted("label").take(level["columns"])
    return level["lengths"], *add_votes(starts(level["lengths"]), labels, level["votes"])


def _write_wishes(board: Board, depth: int, slab: int, first: int, last: int) -> None:
    _, *votes = _votes_by_label(board, depth, slab)
    wishes = best_labels(*votes, board.posted("label")[first:last], board.posted("is_full"))
    board.write(f"posts/{board.number}/{slab}", {"wishes": wishes})


def _send_to_clusters(
    board: Board, depth: int, bounds: np.ndarray, new_bounds: np.ndarray, slab: int, *_: object
) -> Shuffled:
    """Send each row's votes for other clusters to the slab of its own cluster."""
    entries, start, labels, votes = _votes_by_label(board, depth, slab)
    own = board.posted("label")[bounds[slab] : bounds[slab + 1]]
    is_outer = labels != np.repeat(own, np.diff(start))
    start, labels, votes = starts(is_outer)[start], labels[is_outer], votes[is_outer]
    sent, lengths = {}, np.diff(start).astype(np.int32)
    for receiver, some in groups(np.searchsorted(new_bounds, own, "right") - 1):
        at = ranges(start[some], start[some + 1])
        sent[receiver] = {
            "rows": own[some],
            "entries": entries[some],
            "lengths": lengths[some],
            "columns": labels[at],
            "votes": votes[at],
        }
    return Shuffled({}, sent)


def _write_clusters(
    board: Board, depth: int, bounds: np.ndarray, slab: int, _: Arrays, received: dict[int, Arrays]
) -> Shuffled:
    """Write a slab of the next level, with at most half the entries that its members had."""
    count, rows = bounds[slab + 1] - bounds[slab], joined(received, "rows") - bounds[slab]
    lengths, order = joined(received, "lengths"), np.argsort(rows, kind="stable")
    start = starts(lengths)
    at = ranges(start[order], start[order + 1])
    start, columns, votes = add_votes(
        starts(np.bincount(rows, lengths, count).astype(np.int32)),
        joined(received, "columns")[at],
        read_only(joined(received, "votes", np.float32)[at]),
    )
    most = np.bincount(rows, joined(received, "entries"), count).astype(np.int64) // 2
    kept, lengths = strongest(start, votes, most), np.minimum(np.diff(start), most)
    level = {"lengths": lengths.astype(np.int32), "columns": columns[kept], "votes": votes[kept]}
    board.write(f"levels/{depth}/{slab}", level)
    return Shuffled({}, {}, int(lengths.sum()))
