"""Dividing a graph's nodes into tiles by multilevel partitioning, with no process holding it.

1. Label propagation groups the nodes into clusters. The graph of clusters is clustered again,
   until it is small. Each of these graphs is a *level*, and is stored in slabs of rows.
2. METIS partitions the smallest level.
3. The partition is carried back down the levels, and refined by label propagation on each.

In label propagation, a node's neighbors vote for their labels, with the edges' weights. One task
for each slab counts the votes and proposes a label for each node. A single task then accepts the
proposals that keep the labels' total weights, or *loads*, within their limit. Only such single
tasks hold several arrays over all nodes, and the caller holds none.
"""

import math
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from loopy_dist.compiled.arrays import read_only
from loopy_dist.compiled.jit import inline, kernel, unsigned
from loopy_dist.compiled.lanes import prefetch
from loopy_dist.engine.model import Shuffled
from loopy_dist.engine.shuffle import joined
from loopy_dist.engine.workers import ThreadWorkers
from loopy_dist.graph.components import row_ranges
from loopy_dist.graph.indexing import gathered, narrowed, offsets, stable_order
from loopy_dist.graph.partition import breadth_first, metis
from loopy_dist.graph.rows import CHUNK, StoredRows
from loopy_dist.graph.tiles import TILE_OF_NODE
from loopy_dist.importing.pool import Received, ScratchFolder, WorkerPool
from loopy_dist.importing.routing import dealt, entries_of
from loopy_dist.storage.arrays import write_array
from loopy_dist.storage.records import Arrays

_CLUSTER_ROUNDS = 3  # rounds of label propagation for each level's clusters
_CLUSTERS_PER_TILE = 20  # at least; this limits the weight of a cluster
_THINNING = 4  # a cluster keeps one entry for every so many that its members had,
_FEW_ENTRIES = 12  # or three in four up to this number, so that a sparse level stays connected
_IMBALANCE = 1.1  # the heaviest tile, over the mean
_METIS_SIZE = 1 << 17  # the entries and nodes of a level that METIS may get
_TASK_SIZE = 1 << 22  # of a level that one task divides, which saves scheduling its many steps
_FULL = 0.98  # of its limit: a label with more load is proposed only if there is no other
_NO_PROPOSAL = -1  # for a node without neighbors
_TILING = _CLUSTER_ROUNDS  # the number of the round that refines a level's tiles


class _Level(NamedTuple):
    """A graph of nodes or clusters, whose edges are weighted by votes. Its data are in scratch."""

    folder: ScratchFolder
    bounds: np.ndarray  # of its slabs

    @property
    def slabs(self) -> range:
        return range(len(self.bounds) - 1)

    def own(self, slab: int) -> slice:
        return slice(*self.bounds[slab : slab + 2].tolist())


def divide_nodes(
    rows: StoredRows, tile_edges: int, result: ScratchFolder, pool: WorkerPool
) -> list[int]:
    """Give each node a tile of about so many edges, and write that as the array `TILE_OF_NODE`.

    Returns the bounds of slabs of rows, as many as there are tiles. For each slab, ``result`` gets
    the "tile" of its nodes and their "place" in an order in which neighbors tend to be close.
    """
    level, weight = pool.call(_weigh_nodes, rows, tile_edges, ScratchFolder.new(result.scratch))
    _each_slab(pool, level, _write_votes, rows)
    tiles = len(level.slabs)
    _divide(level, tiles, weight / tiles, pool)
    return pool.call(_write_partition, level, int(_IMBALANCE * weight / tiles), rows, result)


def _divide(level: _Level, tiles: int, mean: float, pool: WorkerPool | None = None) -> None:
    """Divide a level into tiles of this ``mean`` weight, up to the proposals that refine them.

    Without a ``pool`` it runs on this process's threads. The recursion ends, because each level
    has fewer entries and isolated nodes are merged.
    """
    is_task, most = pool is None, int(_IMBALANCE * mean)
    pool = pool or WorkerPool(ThreadWorkers())
    coarse, size = _coarsen(pool, level, int(mean / _CLUSTERS_PER_TILE), keeps_inputs=is_task)
    tiling = partial(_refined_tiles, coarse, most)
    if size <= _METIS_SIZE + 30 * _CLUSTERS_PER_TILE * tiles:
        tiling = partial(_tiles_by_metis, coarse, tiles)
    elif size <= _TASK_SIZE and not pool.workers.in_process:
        pool.call(_divide, coarse, tiles, mean)
    else:
        _divide(coarse, tiles, mean, pool)
    pool.call(_project, tiling, level, most)
    _each_slab(pool, level, _propose, _TILING)


def _each_slab(pool: WorkerPool, level: _Level, task: Callable[..., Any], *others: Any) -> None:
    list(pool.map(task, [(level, slab, *others) for slab in level.slabs]))


def _coarsen(pool: WorkerPool, level: _Level, most: int, keeps_inputs: bool) -> tuple[_Level, int]:
    """Cluster a level's nodes, and write the next level. No cluster grows beyond ``most``.

    Also returns that level's number of nodes and entries. A task ``keeps_inputs``, since it may
    have to run again.
    """
    for turn in range(1, _CLUSTER_ROUNDS):  # the first proposals were written with the slabs
        pool.call(_begin_round, level, turn, most)
        _each_slab(pool, level, _propose, turn)
    coarse = pool.call(_number_clusters, level, most, ScratchFolder.new(level.folder.scratch))
    if not keeps_inputs:
        level.folder.clear("rounds")
    run_round = pool.shuffle(coarse.folder.scratch, len(level.slabs))
    run_round(partial(_send_to_clusters, level, coarse.bounds))
    return coarse, coarse.bounds[-1] + sum(run_round(partial(_write_clusters, coarse)))


# Label propagation. Its rounds are numbered by ``turn``.


def _propose(level: _Level, slab: int, turn: int) -> None:
    """The task that proposes a label for each node of a slab."""
    rows, labels = level.folder.read(f"slab-{slab}"), level.folder.shared(f"rounds/labels-{turn}")
    near = gathered(labels, rows["columns"])
    _write_proposals(level, slab, turn, rows | {"columns": near}, labels[level.own(slab)])


def _write_proposals(level: _Level, slab: int, turn: int, rows: Arrays, own: np.ndarray) -> None:
    """Count the votes in a slab whose columns are labels. Its rows have their ``own``."""
    start, labels = offsets(rows["lengths"]), read_only(rows["columns"])
    scores = np.zeros(_table_size(start), np.float32)
    proposals = _best_labels(start, labels, read_only(rows["votes"]), read_only(own), scores)
    level.folder.share(f"rounds/proposals-{turn}-{slab}", proposals)


def _accept(level: _Level, turn: int, most: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """End a round by moving the nodes. Returns their labels and weights, and the labels' loads."""
    labels = level.folder.unshared(f"rounds/labels-{turn}")
    labels, weights = np.maximum(labels, ~labels), level.folder.unshared("weights")
    loads = _loads(labels, weights)
    was_alone = gathered(loads, labels) == weights
    for slab in level.slabs:
        own, proposals = level.own(slab), level.folder.unshared(f"rounds/proposals-{turn}-{slab}")
        _move_nodes(proposals, weights[own], was_alone[own], labels[own], loads, most)
    return labels, weights, loads


def _share_labels(
    level: _Level, turn: int, labels: np.ndarray, loads: np.ndarray, most: int
) -> None:
    """Write a round's labels. One that is nearly full is written as its complement, ``~label``."""
    np.invert(labels, out=labels, where=gathered(loads, labels) > _FULL * most)
    level.folder.share(f"rounds/labels-{turn}", labels)


def _loads(labels: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The total weight of the nodes with each label."""
    loads = np.zeros(labels.max() + 1, np.int32)
    np.add.at(loads, labels, weights)
    return loads


# From one level to the next.


def _weigh_nodes(rows: StoredRows, tile_edges: int, folder: ScratchFolder) -> tuple[_Level, int]:
    """The task that begins the first level. Also returns the weight of all nodes."""
    weights = np.empty(rows.size, np.int32)
    for first, indptr in row_ranges(rows, rows.entries + 1):
        weights[first:][: len(indptr) - 1] = np.minimum(np.diff(indptr) + 1, min(tile_edges, 2**28))
    # A node weighs as much as its row, and a tile has two entries for each edge.
    total = int(weights.sum(dtype=np.int64))
    return _begin_level(folder, weights, max(2, math.ceil(total / (2 * tile_edges)))), total


def _begin_level(folder: ScratchFolder, weights: np.ndarray, slabs: int) -> _Level:
    """Write a level's weights and first labels."""
    folder.share("weights", weights)
    folder.share("rounds/labels-0", np.arange(len(weights), dtype=np.int32))
    return _Level(folder, _slab_bounds(weights, slabs))


def _slab_bounds(weights: np.ndarray, slabs: int) -> np.ndarray:
    """The bounds of slabs of equal weight."""
    start = offsets(weights)
    return np.searchsorted(start, start[-1] * np.arange(slabs + 1) // slabs)


def _write_votes(level: _Level, slab: int, rows: StoredRows) -> None:
    """The task that writes a slab of the first level.

    An edge's vote is 1/√(wᵢwⱼ) for node weights w, since an edge to a hub says little about where a
    node belongs.
    """
    own, weights = level.own(slab), level.folder.shared("weights")
    indptr = rows.read("indptr", own.start, own.stop + 1)
    columns, lengths = rows.read("indices", indptr[0], indptr[-1]), np.diff(indptr)
    products = gathered(weights, columns).astype(np.float32)
    products *= np.repeat(weights[own].astype(np.float32), lengths)
    _write_slab(level, slab, lengths, columns, _as_votes(1 / np.sqrt(products)))


def _write_slab(level: _Level, slab: int, lengths: np.ndarray, columns: Any, votes: Any) -> None:
    """Write a slab, and its proposals for the first round, in which each node is its own label."""
    rows = {"lengths": narrowed(lengths), "columns": columns, "votes": votes}
    level.folder.write(f"slab-{slab}", rows)
    own = np.arange(*level.bounds[slab : slab + 2], dtype=np.int32)
    _write_proposals(level, slab, 0, rows, own)


def _begin_round(level: _Level, turn: int, most: int) -> None:
    """The task that ends one round of clustering, and writes the labels for the next."""
    labels, weights, loads = _accept(level, turn - 1, most)
    del weights
    _share_labels(level, turn, labels, loads, most)


def _number_clusters(level: _Level, most: int, coarse: ScratchFolder) -> _Level:
    """The task that ends the last round, writes each node's cluster, and begins the next level."""
    labels, weights, loads = _accept(level, turn := _CLUSTER_ROUNDS - 1, most)
    latest = np.full(len(loads) + 1, -1, np.int32)
    for slab in level.slabs:
        own, proposals = level.own(slab), level.folder.unshared(f"rounds/proposals-{turn}-{slab}")
        _pack_lone_nodes(proposals, weights[own], labels[own], loads, latest, most)
    del weights, latest
    is_used = loads > 0
    loads = loads[is_used]
    level.folder.share("clusters", gathered(np.cumsum(is_used, dtype=np.int32), labels) - 1)
    return _begin_level(coarse, loads, 2 * math.ceil(len(level.slabs) / 4))  # half, and even


def _send_to_clusters(level: _Level, bounds: np.ndarray, slab: int, *_: object) -> Shuffled:
    """A round: send each row's votes for other clusters to the slab of its own cluster."""
    rows, cluster = level.folder.read(f"slab-{slab}"), level.folder.shared("clusters")
    own, near = cluster[level.own(slab)], gathered(cluster, rows["columns"])
    lengths, by_entry = _added_votes(offsets(rows["lengths"]), own, near, rows["votes"])
    by_row = {"clusters": own, "entries": rows["lengths"], "lengths": narrowed(lengths)}
    return Shuffled({}, dealt(np.searchsorted(bounds[1:], own, "right"), by_row, by_entry))


def _write_clusters(level: _Level, slab: int, _: Arrays, received: Received) -> Shuffled:
    """A round: write a slab of the next level, and reply with its number of entries.

    A cluster's row joins those of its members, and keeps only the strongest entries.
    """
    if slab not in level.slabs:
        return Shuffled({}, {}, 0)
    own = np.arange(*level.bounds[slab : slab + 2])
    clusters, lengths = joined(received, "clusters"), joined(received, "lengths")
    order = stable_order(clusters)
    first = offsets(np.bincount(clusters - level.bounds[slab]))  # each cluster's first member
    rows = {"columns": joined(received, "columns"), "votes": joined(received, "votes", np.uint16)}
    rows = entries_of(order, offsets(lengths), rows)
    start = offsets(lengths[order])[first]
    lengths, rows = _added_votes(start, own, rows["columns"], rows["votes"])
    entries = np.diff(offsets(joined(received, "entries")[order])[first])
    most = np.maximum(entries // _THINNING, np.minimum(3 * entries // 4, _FEW_ENTRIES))
    counts = np.minimum(lengths, most)
    kept = _strongest(offsets(lengths), rows["votes"], counts)
    _write_slab(level, slab, counts, rows["columns"][kept], rows["votes"][kept])
    return Shuffled({}, {}, len(kept))


def _added_votes(
    start: np.ndarray, own: np.ndarray, labels: np.ndarray, votes: np.ndarray
) -> tuple[np.ndarray, Arrays]:
    """The lengths and entries of rows that `_add_votes` has shortened."""
    own, table = read_only(own, np.int32), np.full(_table_size(start), -1, np.int32)
    lengths, columns, sums = _add_votes(start, own, labels, read_only(votes), table)
    return lengths, {"columns": columns, "votes": _as_votes(sums)}


# From the last level back to the first. A `_Tiling` gives a level's tiles and places.

_Tiling = Callable[[], tuple[np.ndarray, np.ndarray]]


def _tiles_by_metis(level: _Level, tiles: int) -> tuple[np.ndarray, np.ndarray]:
    """Partition a small level by METIS, and give each node its breadth-first place in its tile."""
    slabs = {slab: level.folder.read(f"slab-{slab}") for slab in level.slabs}
    votes = (joined(slabs, "votes", np.uint32) << 16).view(np.float32).astype(float)
    size, start = level.bounds[-1], offsets(joined(slabs, "lengths"))
    graph = sp.csr_array((votes, joined(slabs, "columns"), start), (size, size))
    graph = graph.maximum(graph.T).sorted_indices()
    # METIS needs integer weights whose sums fit in 32 bits.
    graph.data = np.ceil(graph.data * (1e8 / max(graph.data.sum(), 1e-30)))
    weights = level.folder.unshared("weights")
    weights = np.ceil(weights * min(1, 1e9 / weights.sum(dtype=np.int64)))
    tile_of = metis(graph, weights, tiles, weighted=graph.nnz > 0)
    graph.data[np.repeat(tile_of, np.diff(graph.indptr)) != tile_of[graph.indices]] = 0
    graph.eliminate_zeros()
    return tile_of, np.argsort(breadth_first(graph))


def _refined_tiles(level: _Level, most: int) -> tuple[np.ndarray, np.ndarray]:
    """A level's tiles, with the proposals accepted that refine them, and its places."""
    return _accept(level, _TILING, most)[0], level.folder.unshared("places")


def _project(tiling: _Tiling, level: _Level, most: int) -> None:
    """The task that gives each node its cluster's tile, and that cluster's rank as its place."""
    tile_of, places = tiling()
    rank = np.empty_like(order := stable_order(places))
    rank[order] = np.arange(len(order), dtype=np.int32)
    cluster = level.folder.unshared("clusters")
    level.folder.share("places", gathered(rank, cluster))
    labels = gathered(tile_of, cluster)
    del tile_of, places, order, rank, cluster
    _share_labels(level, _TILING, labels, _loads(labels, level.folder.unshared("weights")), most)


def _write_partition(
    level: _Level, most: int, rows: StoredRows, result: ScratchFolder
) -> list[int]:
    """The task that writes what `divide_nodes` promises, without any tile that has stayed empty."""
    labels, weights, loads = _accept(level, _TILING, most)
    number = np.cumsum(loads > 0) - 1
    tile_of = gathered(number, labels).astype(np.min_scalar_type(number[-1]))
    del labels
    bounds = _slab_bounds(weights, number[-1] + 1).tolist()
    write_array(rows.location, TILE_OF_NODE, tile_of, (CHUNK,), is_compressed=True)
    place = level.folder.unshared("places")
    for slab, (first, last) in enumerate(pairwise(bounds)):
        result.write(str(slab), {"tile": tile_of[first:last], "place": place[first:last]})
    return bounds


def _table_size(start: np.ndarray) -> int:
    """A power of 2 that leaves a hash table mostly empty with any one of these rows in it."""
    return 8 << max(9, int(np.diff(start).max(initial=0)).bit_length())


def _as_votes(values: np.ndarray) -> np.ndarray:
    """Votes as they are stored: the upper 16 bits of a float32. `_value_of` reads them."""
    return (values.view(np.uint32) >> 16).astype(np.uint16)


# The kernels. Rows are in CSR form.

_AHEAD = 24  # nodes by which a prefetch runs ahead


@kernel
def _best_labels(
    start: np.ndarray, labels: np.ndarray, votes: np.ndarray, own: np.ndarray, scores: np.ndarray
) -> np.ndarray:
    """Propose for each row the label with the most votes; a full one only if there is no other.

    A row keeps its ``own`` label in a tie. A hash breaks other ties, so that no direction is
    favoured. Votes are added up in the zeros ``scores``, by the hash of their label. The few labels
    that collide there only make a proposal worse.
    """
    proposals, mask = np.empty(len(own), np.int32), unsigned(len(scores) - 1)
    for row in range(len(own)):
        entries = range(unsigned(start[row]), unsigned(start[row + 1]))
        for entry in entries:
            scores[_hash(labels[entry]) & mask] += _value_of(votes[entry])
        best, best_rating = np.int32(_NO_PROPOSAL), np.float32(0)
        for entry in entries:
            label, slot = labels[entry], _hash(labels[entry]) & mask
            luck = np.float32(_hash(label + row) & unsigned(255)) * np.float32(1e-5) + np.float32(1)
            luck = np.float32(1e-20) if label < 0 else luck
            rating = scores[slot] * (np.float32(1.003) if label == own[row] else luck)
            best = np.int32(max(label, ~label)) if rating > best_rating else best
            best_rating, scores[slot] = max(rating, best_rating), 0
        proposals[row] = best
    return proposals


@kernel
def _move_nodes(
    proposals: np.ndarray,
    weights: np.ndarray,
    was_alone: np.ndarray,
    labels: np.ndarray,
    loads: np.ndarray,
    most: int,
) -> None:
    """Move each node in turn to its proposed label, unless that label's load would exceed ``most``.

    All proposals were made at the same time. To keep two nodes from swapping labels, a node that
    was alone stays once another has joined it.
    """
    for node in range(len(labels)):
        later = min(node + _AHEAD, len(labels) - 1)
        prefetch(loads, labels[later])
        prefetch(loads, proposals[later])
        old, weight = labels[node], weights[node]
        new = old if proposals[node] == _NO_PROPOSAL else proposals[node]
        has_room = (loads[new] > 0) & (loads[new] <= most - weight)
        new = new if has_room & ((not was_alone[node]) | (loads[old] == weight)) else old
        loads[old] -= weight
        loads[new] += weight
        labels[node] = new


@kernel
def _pack_lone_nodes(
    proposals: np.ndarray,
    weights: np.ndarray,
    labels: np.ndarray,
    loads: np.ndarray,
    latest: np.ndarray,
    most: int,
) -> None:
    """Merge nodes that are still alone and have the same proposal, such as a hub's leaves.

    ``latest`` has the label that is being filled for each proposal, or −1.
    """
    for node in range(len(labels)):
        prefetch(loads, labels[min(node + _AHEAD, len(labels) - 1)])
        old, weight = labels[node], weights[node]
        if loads[old] == weight:
            new = latest[proposals[node] + 1]
            if new >= 0 and loads[new] <= most - weight:
                loads[old], loads[new], labels[node] = 0, loads[new] + weight, new
            else:
                latest[proposals[node] + 1] = old


@kernel
def _add_votes(
    start: np.ndarray, own: np.ndarray, labels: np.ndarray, votes: np.ndarray, table: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Add up each row's votes for equal labels, and drop those for its ``own``.

    Returns the rows' new lengths, labels and votes. The hash ``table`` begins as −1, and holds
    places in that output. Those of earlier rows count as free.
    """
    lengths, end, mask = np.empty(len(own), np.int64), 0, unsigned(len(table) - 1)
    distinct, sums = np.empty(len(labels), np.int32), np.empty(len(labels), np.float32)
    for row in range(len(own)):
        first = end
        for entry in range(start[row], start[row + 1]):
            label, vote = labels[entry], _value_of(votes[entry])
            if label == own[row]:
                continue
            slot = _hash(label) & mask
            while table[slot] >= first and distinct[table[slot]] != label:
                slot = (slot + unsigned(1)) & mask
            if table[slot] >= first:
                sums[table[slot]] += vote
            else:
                table[slot], distinct[end], sums[end] = end, label, vote
                end += 1
        lengths[row] = end - first
    return lengths, distinct[:end], sums[:end]


@kernel
def _strongest(start: np.ndarray, votes: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The ``counts[row]`` entries of each row that have the most votes."""
    kept, end = np.empty(len(votes) + 1, np.int64), 0
    for row, count in enumerate(counts):
        own, least = votes[start[row] : start[row + 1]], 0
        if count < len(own):  # bisect for the least vote that is kept
            for bit in range(14, -1, -1):
                least += (_count_from(own, least + (1 << bit)) >= count) << bit
        ties = count - _count_from(own, least + 1)
        for k, vote in enumerate(own):
            kept[end] = start[row] + k
            ties -= vote == least
            end += (vote > least) | ((vote == least) & (ties >= 0))
    return kept[:end]


@inline
def _count_from(votes: np.ndarray, least: int) -> int:
    count = 0
    for k in range(len(votes)):
        count += votes[k] >= np.uint16(least)
    return count


@inline
def _value_of(vote: Any) -> Any:
    return np.uint32(np.uint32(vote) << 16).view(np.float32)


@inline
def _hash(value: int) -> Any:
    return (unsigned(value) * unsigned(0x9E3779B97F4A7C15)) >> unsigned(32)
