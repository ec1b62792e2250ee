"""Dividing a graph's nodes into tiles by multilevel partitioning, with no process holding it.

1. Label propagation groups the nodes into clusters. The graph of clusters is clustered again,
   until it is small. Each of these graphs is a *level*, and is stored in slabs of rows.
2. METIS partitions the smallest level.
3. The partition is carried back down the levels, and refined by label propagation on each.

In label propagation, a node's neighbors vote for their labels, with the edges' weights. The
workers count the votes and propose a label for each node. The caller accepts the proposals that
keep the labels' total weights, or *loads*, within their limit.
"""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from loopy_dist.compiled.arrays import read_only, starts
from loopy_dist.compiled.jit import inline, kernel, signed, unsigned
from loopy_dist.engine.model import Shuffled
from loopy_dist.engine.scratch import drop_batch
from loopy_dist.engine.shuffle import groups, joined
from loopy_dist.graph.partition import breadth_first, metis
from loopy_dist.graph.rows import StoredRows, ranges, without_diagonal
from loopy_dist.importing.pool import Broadcast, Received, ScratchFolder, WorkerPool
from loopy_dist.storage.records import Arrays

_CLUSTER_ROUNDS = 5  # rounds of label propagation for each level's clusters
_REFINEMENTS = 2  # the same, for the partition on each level
_CLUSTERS_PER_TILE = 20  # at least; this limits the weight of a cluster
_IMBALANCE = 1.1  # the heaviest tile, over the mean
_METIS_SIZE = 1 << 20  # the entries and nodes of a level that METIS may get
NO_PROPOSAL = -1  # for a node without neighbors


class _Level(NamedTuple):
    """A graph of nodes or clusters, weighted by votes. Slab k is the record "levels/depth/k"."""

    depth: int
    bounds: np.ndarray  # of the slabs
    weights: np.ndarray  # (nodes,) int32
    entries: int


def divide_nodes(
    rows: StoredRows, weights: np.ndarray, bounds: np.ndarray, shared: Broadcast, pool: WorkerPool
) -> tuple[np.ndarray, np.ndarray]:
    """Each node's tile, and its place in an order in which neighbors tend to be close.

    There are as many tiles as there are slabs within ``bounds``, less any that stay empty. The
    folder of ``shared`` holds the levels, and is emptied at the end.
    """
    tiles = len(bounds) - 1
    tile_weight = weights.sum(dtype=np.int64) / tiles
    steps = _Multilevel(shared.updated({"weight": weights}), pool)
    levels = [_Level(0, bounds, weights, sum(steps.each_slab(bounds, _write_votes, rows)))]
    clusters: list[np.ndarray] = []
    # This ends: a level has at most half the entries of the last, and isolated nodes are merged.
    while not clusters or _is_large(levels[-1], tiles):
        cluster, level = steps.coarsen(levels[-1], int(tile_weight / _CLUSTERS_PER_TILE))
        levels.append(level)
        clusters.append(cluster)
    tile_of, place = _partition(levels.pop(), tiles, shared.folder)
    while levels:
        cluster = clusters.pop()
        tile_of, place = tile_of[cluster], place[cluster]
        del cluster
        steps.propagate(levels.pop(), tile_of, tiles, int(_IMBALANCE * tile_weight), _REFINEMENTS)
        if levels:
            place[np.argsort(place, kind="stable")] = np.arange(len(place))
    shared.folder.clear()
    pool.workers.tell_all(drop_batch, shared.folder.scratch.token, shared.folder.name)
    number = np.cumsum(_loads(tile_of, weights, tiles) > 0) - 1
    return number.clip(0).astype(np.min_scalar_type(tiles))[tile_of], place


def slab_bounds(lengths: np.ndarray, slabs: int) -> np.ndarray:
    """Cut rows of these ``lengths`` into slabs of about equal size. Returns their boundaries."""
    ends = np.cumsum(lengths + 1, dtype=np.int64)
    return np.searchsorted(ends, ends[-1] * np.arange(slabs + 1) // slabs, "right")


def _is_large(level: _Level, tiles: int) -> bool:
    return level.entries + len(level.weights) > _METIS_SIZE + 3 * _CLUSTERS_PER_TILE * tiles


def _loads(labels: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """The total weight of the nodes with each label."""
    loads = np.zeros(count, np.int32)
    np.add.at(loads, labels, weights)
    return loads


class _Multilevel:
    """The steps that the caller takes on a level, and the latest version of its broadcast."""

    def __init__(self, shared: Broadcast, pool: WorkerPool) -> None:
        self._shared, self._pool = shared, pool

    def each_slab(self, bounds: np.ndarray, task: Callable[..., Any], source: Any) -> list[Any]:
        """Run ``task(broadcast, source, slab, first row, last row)`` for each slab."""
        spans = enumerate(pairwise(bounds.tolist()))
        return list(self._pool.map(task, [(self._shared, source, k, *span) for k, span in spans]))

    def propagate(
        self, level: _Level, labels: np.ndarray, count: int, most: int, rounds: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Improve ``labels`` in place, keeping each of the ``count`` labels' loads within ``most``.

        Returns the last round's proposals, and the loads.
        """
        loads, proposals = _loads(labels, level.weights, count), np.empty(len(labels), np.int32)
        for _ in range(rounds):
            self._shared = self._shared.updated({"label": labels, "is_full": loads > 0.98 * most})
            self.each_slab(level.bounds, _propose, level.depth)
            for slab, first in enumerate(level.bounds[:-1]):
                own = self._shared.folder.read(f"broadcast/{self._shared.version}/{slab}")[
                    "proposals"
                ]
                proposals[first : first + len(own)] = own
            accept_proposals(proposals, level.weights, labels, loads, most)
        return proposals, loads

    def coarsen(self, level: _Level, most: int) -> tuple[np.ndarray, _Level]:
        """Each node's cluster, and the next level. No cluster grows beyond the weight ``most``."""
        labels = np.arange(len(level.weights), dtype=np.int32)
        proposals, loads = self.propagate(level, labels, len(labels), most, _CLUSTER_ROUNDS)
        pack_lone_nodes(proposals, level.weights, labels, loads, most)
        del proposals
        labels = (np.cumsum(loads > 0, dtype=np.int32) - 1)[labels]
        weights, slabs = loads[loads > 0], len(level.bounds) - 1
        del loads
        bounds = slab_bounds(weights, slabs)
        shared = self._shared = self._shared.updated({"label": labels})
        shuffle = self._pool.shuffle(shared.folder.scratch, slabs)
        shuffle.run(partial(_send_to_clusters, shared, level.depth, level.bounds, bounds))
        entries = shuffle.run(partial(_write_clusters, shared.folder, level.depth + 1, bounds))
        return labels, _Level(level.depth + 1, bounds, weights, sum(entries))


def _partition(level: _Level, tiles: int, folder: ScratchFolder) -> tuple[np.ndarray, np.ndarray]:
    """Partition a small level by METIS. Returns each node's tile, and its breadth-first place."""
    size, keys = len(level.weights), range(len(level.bounds) - 1)
    slabs = {slab: folder.read(f"levels/{level.depth}/{slab}") for slab in keys}
    votes, columns = joined(slabs, "votes", np.float64), joined(slabs, "columns")
    graph = sp.csr_array((votes, columns, starts(joined(slabs, "lengths"))), (size, size))
    graph = graph.maximum(graph.T).tocsr()
    graph.sort_indices()
    # METIS needs integer weights whose sums fit in 32 bits.
    graph.data = np.ceil(graph.data * (1e8 / max(graph.data.sum(), 1e-30)))
    weights = np.ceil(level.weights * min(1, 1e9 / level.weights.sum(dtype=np.int64)))
    tile_of = metis(graph, weights, tiles, weighted=graph.nnz > 0).astype(np.int32)
    graph.data[np.repeat(tile_of, np.diff(graph.indptr)) != tile_of[graph.indices]] = 0
    graph.eliminate_zeros()
    place = np.empty(size, np.int32)
    place[breadth_first(graph)] = np.arange(size)
    return tile_of, place


def _write_votes(shared: Broadcast, rows: StoredRows, slab: int, first: int, last: int) -> int:
    """The task that writes a slab of the first level, and returns its number of entries.

    An edge's vote is 1/√(wᵢwⱼ) for node weights w, since an edge to a hub says little about where a
    node belongs.
    """
    nodes, weight = np.arange(first, last), shared["weight"]
    edges = without_diagonal(rows.take(nodes), nodes)
    lengths = np.diff(edges.indptr).astype(np.int32)
    ends = np.repeat(weight[first:last].astype(np.float32), lengths)
    ends *= weight.take(edges.indices)
    level = {"lengths": lengths, "columns": edges.indices, "votes": 1 / np.sqrt(ends)}
    shared.folder.write(f"levels/0/{slab}", level)
    return edges.nnz


def _votes_by_label(shared: Broadcast, depth: int, slab: int) -> tuple[np.ndarray, ...]:
    """The lengths of a slab's rows, and each row's total vote for each label, in CSR form."""
    level = shared.folder.read(f"levels/{depth}/{slab}")
    labels = shared["label"].take(level["columns"])
    return level["lengths"], *add_votes(starts(level["lengths"]), labels, level["votes"])


def _propose(shared: Broadcast, depth: int, slab: int, first: int, last: int) -> None:
    """The task that writes a slab's proposals. The next update of the broadcast deletes them."""
    _, start, labels, votes = _votes_by_label(shared, depth, slab)
    proposals = best_labels(start, labels, votes, shared["label"][first:last], shared["is_full"])
    shared.folder.write(f"broadcast/{shared.version}/{slab}", {"proposals": proposals})


def _send_to_clusters(
    shared: Broadcast, depth: int, bounds: np.ndarray, new_bounds: np.ndarray, slab: int, *_: object
) -> Shuffled:
    """A round: send each row's votes for other clusters to the slab of its own cluster."""
    entries, start, labels, votes = _votes_by_label(shared, depth, slab)
    own = shared["label"][bounds[slab] : bounds[slab + 1]]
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
    folder: ScratchFolder, depth: int, bounds: np.ndarray, slab: int, _: Arrays, received: Received
) -> Shuffled:
    """A round: write a slab of the next level, and reply with its number of entries.

    A cluster keeps its strongest entries, and at most half as many as its members had.
    """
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
    folder.write(f"levels/{depth}/{slab}", level)
    return Shuffled({}, {}, int(lengths.sum()))


@kernel
def add_votes(
    start: np.ndarray, labels: np.ndarray, votes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Add up each row's votes for equal labels, in a hash table. Rows are in CSR form."""
    longest = 0
    for row in range(len(start) - 1):
        longest = max(longest, start[row + 1] - start[row])
    table = np.full(_table_size(longest), -1, np.int64)  # positions; those of earlier rows are free
    new_start, end = np.zeros(len(start), np.int64), 0
    distinct, sums = np.empty(len(labels), np.int32), np.empty(len(labels), np.float32)
    for row in range(len(start) - 1):
        first, mask = end, _table_size(start[row + 1] - start[row]) - 1
        for entry in range(start[row], start[row + 1]):
            slot = _hash(labels[entry]) & mask
            while table[slot] >= first and distinct[table[slot]] != labels[entry]:
                slot = (slot + 1) & mask
            if table[slot] >= first:
                sums[table[slot]] += votes[entry]
            else:
                table[slot], distinct[end], sums[end] = end, labels[entry], votes[entry]
                end += 1
        new_start[row + 1] = end
    return new_start, distinct[:end], sums[:end]


@kernel
def best_labels(
    start: np.ndarray, labels: np.ndarray, votes: np.ndarray, own: np.ndarray, is_full: np.ndarray
) -> np.ndarray:
    """Propose for each row the label with the most votes; a full one only if there is no other.

    A row keeps its ``own`` label in a tie. A hash breaks other ties, so that no direction is
    favoured.
    """
    proposals = np.full(len(own), NO_PROPOSAL, np.int32)
    for row in range(len(own)):
        best = 0.0
        for entry in range(start[row], start[row + 1]):
            label = labels[entry]
            luck = 256 if label == own[row] else _hash(label + row) & 255
            rating = votes[entry] * (1 + 1e-6 * luck)
            if rating > best:
                if label != own[row] and is_full[label]:
                    rating *= 1e-20
                if rating > best:
                    proposals[row], best = label, rating
    return proposals


@kernel
def accept_proposals(
    proposals: np.ndarray, weights: np.ndarray, labels: np.ndarray, loads: np.ndarray, most: int
) -> None:
    """Move each node in turn to its proposed label, unless that label's load would exceed ``most``.

    All proposals were made at the same time. To keep two nodes from swapping labels, a node that
    was alone stays once another has joined it.
    """
    was_alone = np.empty(len(labels), np.bool_)
    for node in range(len(labels)):
        was_alone[node] = loads[labels[node]] == weights[node]
    for node in range(len(labels)):
        old, new, weight = labels[node], proposals[node], weights[node]
        if new < 0 or new == old or not 0 < loads[new] <= most - weight:
            continue
        if not was_alone[node] or loads[old] == weight:
            loads[old] -= weight
            loads[new] += weight
            labels[node] = new


@kernel
def pack_lone_nodes(
    proposals: np.ndarray, weights: np.ndarray, labels: np.ndarray, loads: np.ndarray, most: int
) -> None:
    """Merge nodes that are still alone and have the same proposal, such as a hub's leaves."""
    latest = np.full(len(labels) + 1, -1, np.int32)  # the label that is being filled, by proposal
    for node in range(len(labels)):
        old, weight = labels[node], weights[node]
        if loads[old] == weight:
            new = latest[proposals[node] + 1]
            if new >= 0 and loads[new] <= most - weight:
                loads[old], loads[new], labels[node] = 0, loads[new] + weight, new
            else:
                latest[proposals[node] + 1] = old


@kernel
def strongest(start: np.ndarray, votes: np.ndarray, most: np.ndarray) -> np.ndarray:
    """A mask of the entries with the most votes: up to ``most[row]`` in each row."""
    kept = np.ones(len(votes), np.bool_)
    for row in range(len(most)):
        first, last = start[row], start[row + 1]
        if last - first > most[row]:
            for entry in np.argsort(votes[first:last])[: last - first - most[row]]:
                kept[first + entry] = False
    return kept


@inline
def _table_size(entries: int) -> int:
    size = 64
    while size < 2 * entries:
        size *= 2
    return size


@inline
def _hash(value: int) -> int:
    return signed((unsigned(value) * unsigned(0x9E3779B97F4A7C15)) >> unsigned(32))
