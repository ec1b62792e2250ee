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
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from loopy_dist.compiled.arrays import read_only, sort_range
from loopy_dist.compiled.jit import inline, kernel, signed, unsigned
from loopy_dist.compiled.lanes import prefetch
from loopy_dist.engine.model import Shuffled
from loopy_dist.engine.shuffle import joined
from loopy_dist.graph.partition import breadth_first, metis
from loopy_dist.graph.rows import CHUNK, StoredRows
from loopy_dist.graph.tiles import TILE_OF_NODE
from loopy_dist.importing.indexing import gathered, gathered_rows, narrowed, offsets, stable_order
from loopy_dist.importing.pool import Received, ScratchFolder, WorkerPool, sections
from loopy_dist.storage.arrays import write_array
from loopy_dist.storage.records import Arrays

_CLUSTER_ROUNDS = 3  # rounds of label propagation for each level's clusters
_CLUSTERS_PER_TILE = 20  # at least; this limits the weight of a cluster
_THINNING = 4  # a cluster keeps one entry for every so many that its members had,
_FEW_ENTRIES = 12  # or three in four up to this number, so that a sparse level stays connected
_IMBALANCE = 1.1  # the heaviest tile, over the mean
_METIS_SIZE = 1 << 17  # the entries and nodes of a level that METIS may get
_FULL = 0.98  # of its limit: a label with more load is proposed only if there is no other
_NO_PROPOSAL = -1  # for a node without neighbors
# A level's labels have numbered versions: its clusters before and after each round, and then its
# tiles before and after their refinement. These two are the last of each.
_CLUSTERS, _TILES = _CLUSTER_ROUNDS, _CLUSTER_ROUNDS + 2


class _Level(NamedTuple):
    """A graph of nodes or clusters, whose edges are weighted by votes. Its data are in scratch."""

    folder: ScratchFolder
    bounds: np.ndarray  # of its slabs
    entries: int = 0

    @property
    def slabs(self) -> range:
        return range(len(self.bounds) - 1)

    def own(self, slab: int) -> slice:
        return slice(*self.bounds[slab : slab + 2].tolist())

    def write_slab(self, slab: int, lengths: np.ndarray, columns: Any, votes: Any) -> None:
        rows = {"lengths": narrowed(lengths), "columns": columns, "votes": votes}
        self.folder.write(f"slab-{slab}", rows)

    def labelled_rows(self, slab: int, version: int) -> tuple[np.ndarray, ...]:
        """A slab's own labels, its rows' lengths, and each entry's label and vote.

        A label that is nearly full is given as its complement, ``~label``.
        """
        rows, labels = self.folder.read(f"slab-{slab}"), self.folder.shared(f"labels-{version}")
        near = gathered(labels, rows["columns"])
        return labels[self.own(slab)], rows["lengths"], near, rows["votes"]


def divide_nodes(
    rows: StoredRows, tile_edges: int, result: ScratchFolder, pool: WorkerPool
) -> list[int]:
    """Give each node a tile of about so many edges, and write that as the array `TILE_OF_NODE`.

    Returns the bounds of slabs of rows, as many as there are tiles. For each slab, ``result`` gets
    the "tile" of its nodes and their "place" in an order in which neighbors tend to be close.
    """
    folder = ScratchFolder.new(result.scratch)
    bounds, weight = pool.call(_weigh_nodes, rows, tile_edges, folder)
    levels, tiles = [_Level(folder, bounds, rows.entries)], len(bounds) - 1
    _each_slab(pool, levels[0], _write_votes, rows)
    # This ends: each level has fewer entries, and isolated nodes are merged.
    while len(levels) == 1 or _is_large(levels[-1], tiles):
        levels.append(_coarsen(pool, levels[-1], int(weight / tiles / _CLUSTERS_PER_TILE)))
    coarse, most = levels.pop(), int(_IMBALANCE * weight / tiles)
    pool.call(_partition, coarse, tiles)
    for level in reversed(levels):
        pool.call(_project, coarse, level, tiles, most)
        _propagate(pool, level, _TILES - 1, tiles, most)
        coarse.folder.clear()
        coarse = level
    slabs = pool.call(_write_partition, rows, coarse, result)
    folder.clear()
    return slabs


def _is_large(level: _Level, tiles: int) -> bool:
    return level.entries + level.bounds[-1] > _METIS_SIZE + 30 * _CLUSTERS_PER_TILE * tiles


def _each_slab(pool: WorkerPool, level: _Level, task: Callable[..., Any], *others: Any) -> None:
    list(pool.map(task, [(level, slab, *others) for slab in level.slabs]))


def _coarsen(pool: WorkerPool, level: _Level, most: int) -> _Level:
    """Cluster a level's nodes, and write the next level. No cluster grows beyond ``most``."""
    for version in range(_CLUSTER_ROUNDS):
        _propagate(pool, level, version, int(level.bounds[-1]), most)
    folder = ScratchFolder.new(level.folder.scratch)
    coarse = _Level(folder, pool.call(_number_clusters, level, most, folder))
    shuffle = pool.shuffle(folder.scratch, len(level.slabs))
    shuffle.run(partial(_send_to_clusters, level, coarse.bounds))
    return coarse._replace(entries=sum(shuffle.run(partial(_write_clusters, coarse))))


def _propagate(pool: WorkerPool, level: _Level, version: int, count: int, most: int) -> None:
    """One round of label propagation, from a version of the ``count`` labels to the next."""
    _each_slab(pool, level, _propose, version)
    pool.call(_accept, level, version, count, most)
    level.folder.clear(f"labels-{version}")
    level.folder.clear(f"proposals-{version - 1}")


# The tasks.


def _weigh_nodes(rows: StoredRows, tile_edges: int, folder: ScratchFolder) -> tuple[Any, int]:
    """Begin the first level. Returns the bounds of its slabs, and the weight of all nodes."""
    weights = np.empty(rows.size, np.int32)
    for first in range(0, rows.size, CHUNK):
        lengths = np.diff(rows.read("indptr", first, first + CHUNK + 1))
        weights[first : first + CHUNK] = np.minimum(lengths + 1, min(tile_edges, 2**28))
    # A node weighs as much as its row, and a tile has two entries for each edge.
    total = int(weights.sum(dtype=np.int64))
    return _begin_level(folder, weights, max(2, math.ceil(total / (2 * tile_edges)))), total


def _begin_level(folder: ScratchFolder, weights: np.ndarray, slabs: int) -> np.ndarray:
    """Write a level's weights and first labels. Returns the bounds of slabs of equal weight."""
    folder.share("weights", weights)
    folder.share("labels-0", np.arange(len(weights), dtype=np.int32))
    return _slab_bounds(weights, slabs)


def _slab_bounds(weights: np.ndarray, slabs: int) -> np.ndarray:
    start = offsets(weights)
    return np.searchsorted(start, start[-1] * np.arange(slabs + 1) // slabs)


def _write_votes(level: _Level, slab: int, rows: StoredRows) -> None:
    """Write a slab of the first level.

    An edge's vote is 1/√(wᵢwⱼ) for node weights w, since an edge to a hub says little about where a
    node belongs.
    """
    own, weights = level.own(slab), level.folder.shared("weights")
    indptr = rows.read("indptr", own.start, own.stop + 1)
    columns, lengths = rows.read("indices", indptr[0], indptr[-1]), np.diff(indptr)
    products = gathered(weights, columns).astype(np.float32)
    products *= np.repeat(weights[own].astype(np.float32), lengths)
    level.write_slab(slab, lengths, columns, _as_votes(1 / np.sqrt(products)))


def _propose(level: _Level, slab: int, version: int) -> None:
    own, lengths, labels, votes = level.labelled_rows(slab, version)
    scores = np.zeros(8 << max(9, int(lengths.max(initial=0)).bit_length()), np.float32)
    proposals = _best_labels(offsets(lengths), labels, votes, own, scores)
    level.folder.write(f"proposals-{version}/{slab}", {"labels": proposals})


def _accept(level: _Level, version: int, count: int, most: int) -> None:
    weights, labels = level.folder.own_copy("weights"), _labels(level, version)
    loads = _loads(labels, weights, count)
    was_alone = gathered(loads, labels) == weights
    for slab in level.slabs:
        own, proposals = level.own(slab), level.folder.read(f"proposals-{version}/{slab}")["labels"]
        _move_nodes(proposals, weights[own], was_alone[own], labels[own], loads, most)
    del weights, was_alone
    _share_labels(level, version + 1, labels, loads, most)


def _number_clusters(level: _Level, most: int, coarse: ScratchFolder) -> np.ndarray:
    """Write each node's cluster, and begin the next level. Returns the bounds of its slabs."""
    weights, labels = level.folder.own_copy("weights"), _labels(level, _CLUSTERS)
    loads, latest = _loads(labels, weights, len(labels)), np.full(len(labels) + 1, -1, np.int32)
    for slab in level.slabs:
        own, key = level.own(slab), f"proposals-{_CLUSTERS - 1}/{slab}"
        proposals = level.folder.read(key)["labels"]
        _pack_lone_nodes(proposals, weights[own], labels[own], loads, latest, most)
    del weights, latest
    is_used = loads > 0
    loads = loads[is_used]
    level.folder.share("clusters", gathered(np.cumsum(is_used, dtype=np.int32), labels) - 1)
    return _begin_level(coarse, loads, math.ceil(len(level.slabs) / 2))


def _send_to_clusters(level: _Level, bounds: np.ndarray, slab: int, *_: object) -> Shuffled:
    """A round: send each row's votes for other clusters to the slab of its own cluster."""
    rows, cluster = level.folder.read(f"slab-{slab}"), level.folder.shared("clusters")
    rows |= {"columns": gathered(cluster, rows["columns"]), "entries": rows["lengths"]}
    merged = _merged(rows | {"clusters": cluster[level.own(slab)]})
    by_entry = {name: merged.pop(name) for name in ("columns", "votes")}
    return Shuffled({}, sections(np.searchsorted(merged["clusters"], bounds), merged, by_entry))


def _write_clusters(level: _Level, slab: int, _: Arrays, received: Received) -> Shuffled:
    """A round: write a slab of the next level, and reply with its number of entries.

    A cluster keeps only its strongest entries.
    """
    if slab not in level.slabs:
        return Shuffled({}, {}, 0)
    rows = {name: joined(received, name) for name in ("clusters", "lengths", "entries", "columns")}
    rows = _merged(rows | {"votes": joined(received, "votes", np.uint16)})
    entries = rows["entries"].astype(np.int64)
    most = np.maximum(entries // _THINNING, np.minimum(3 * entries // 4, _FEW_ENTRIES))
    lengths = np.minimum(rows["lengths"], most).astype(np.int32)
    kept = _strongest(offsets(rows["lengths"]), rows["votes"], lengths)
    level.write_slab(slab, lengths, rows["columns"][kept], rows["votes"][kept])
    return Shuffled({}, {}, int(lengths.sum()))


def _merged(rows: Arrays) -> Arrays:
    """One row for each of the rows' "clusters", with its summed votes for each other cluster."""
    order = stable_order(rows["clusters"])
    clusters = rows["clusters"][order]
    first = np.flatnonzero(np.diff(clusters, prepend=-1))
    clusters, lengths = clusters[first], rows["lengths"].astype(np.int32)
    start = offsets(lengths[order])[np.append(first, len(order))]
    columns, votes = (gathered_rows(lengths, order, rows[name]) for name in ("columns", "votes"))
    start, columns, votes = _add_votes(start, clusters, columns, votes)
    return {
        "clusters": clusters,
        "entries": narrowed(np.add.reduceat(rows["entries"][order], first, dtype=np.int64)),
        "lengths": narrowed(np.diff(start)),
        "columns": columns,
        "votes": _as_votes(votes),
    }


def _partition(level: _Level, tiles: int) -> None:
    """Partition a small level by METIS, and give each node its breadth-first place."""
    slabs = {slab: level.folder.read(f"slab-{slab}") for slab in level.slabs}
    votes = (joined(slabs, "votes", np.uint16).astype(np.uint32) << 16).view(np.float32)
    size, start = int(level.bounds[-1]), offsets(joined(slabs, "lengths"))
    graph = sp.csr_array((votes.astype(float), joined(slabs, "columns"), start), (size, size))
    graph = graph.maximum(graph.T).tocsr()
    graph.sort_indices()
    # METIS needs integer weights whose sums fit in 32 bits.
    graph.data = np.ceil(graph.data * (1e8 / max(graph.data.sum(), 1e-30)))
    weights = level.folder.own_copy("weights")
    weights = np.ceil(weights * min(1, 1e9 / weights.sum(dtype=np.int64)))
    tile_of = metis(graph, weights, tiles, weighted=graph.nnz > 0).astype(np.int32)
    graph.data[np.repeat(tile_of, np.diff(graph.indptr)) != tile_of[graph.indices]] = 0
    graph.eliminate_zeros()
    place = np.empty(size, np.int32)
    place[breadth_first(graph)] = np.arange(size)
    level.folder.share(f"labels-{_TILES}", tile_of)
    level.folder.share("places", place)


def _project(coarse: _Level, level: _Level, tiles: int, most: int) -> None:
    """Give each node of a level the tile of its cluster, and that cluster's rank as its place."""
    cluster, order = (
        level.folder.own_copy("clusters"),
        stable_order(coarse.folder.own_copy("places")),
    )
    rank = np.empty(len(order), np.int32)
    rank[order] = np.arange(len(order), dtype=np.int32)
    level.folder.share("places", gathered(rank, cluster))
    labels = gathered(_labels(coarse, _TILES), cluster)
    del cluster, order, rank
    loads = _loads(labels, level.folder.own_copy("weights"), tiles)
    _share_labels(level, _TILES - 1, labels, loads, most)


def _write_partition(rows: StoredRows, level: _Level, result: ScratchFolder) -> list[int]:
    """Write what `divide_nodes` promises, without any tile that has stayed empty."""
    weights, labels = level.folder.own_copy("weights"), _labels(level, _TILES)
    number = np.cumsum(_loads(labels, weights, len(level.slabs)) > 0) - 1
    final = _Level(result, _slab_bounds(weights, number[-1] + 1))
    del weights
    tile_of = gathered(number, labels).astype(np.min_scalar_type(number[-1]))
    del labels
    write_array(rows.location, TILE_OF_NODE, tile_of, (CHUNK,), is_compressed=True)
    place = level.folder.own_copy("places")
    for slab in final.slabs:
        own = final.own(slab)
        result.write(str(slab), {"tile": tile_of[own], "place": place[own]})
    return final.bounds.tolist()


def _labels(level: _Level, version: int) -> np.ndarray:
    """A version of the labels, to be changed. The inverse of `_share_labels`."""
    labels = level.folder.own_copy(f"labels-{version}")
    return np.maximum(labels, ~labels)


def _share_labels(
    level: _Level, version: int, labels: np.ndarray, loads: np.ndarray, most: int
) -> None:
    np.invert(labels, out=labels, where=gathered(loads, labels) > _FULL * most)
    level.folder.share(f"labels-{version}", labels)


def _loads(labels: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """The total weight of the nodes with each label."""
    loads = np.zeros(count, np.int32)
    _add_weights(labels, read_only(weights), loads)
    return loads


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
def _add_weights(labels: np.ndarray, weights: np.ndarray, loads: np.ndarray) -> None:
    for node in range(len(labels)):
        prefetch(loads, labels[min(node + _AHEAD, len(labels) - 1)])
        loads[labels[node]] += weights[node]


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
    start: np.ndarray, own: np.ndarray, labels: np.ndarray, votes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Add up each row's votes for equal labels in a hash table, and drop those for its ``own``."""
    longest = 0
    for row in range(len(own)):
        longest = max(longest, start[row + 1] - start[row])
    table = np.full(_table_size(4 * longest), -1, np.int64)  # places; earlier rows' are free
    new_start, end = np.zeros(len(start), np.int64), 0
    distinct, sums = np.empty(len(labels), np.int32), np.empty(len(labels), np.float32)
    for row in range(len(own)):
        first, mask = end, unsigned(_table_size(4 * (start[row + 1] - start[row])) - 1)
        for entry in range(start[row], start[row + 1]):
            if labels[entry] == own[row]:
                continue
            slot = _hash(labels[entry]) & mask
            while table[slot] >= first and distinct[table[slot]] != labels[entry]:
                slot = (slot + unsigned(1)) & mask
            if table[slot] >= first:
                sums[table[slot]] += _value_of(votes[entry])
            else:
                table[slot], distinct[end], sums[end] = end, labels[entry], _value_of(votes[entry])
                end += 1
        new_start[row + 1] = end
    return new_start, distinct[:end], sums[:end]


@kernel
def _strongest(start: np.ndarray, votes: np.ndarray, most: np.ndarray) -> np.ndarray:
    """A mask of the entries with the most votes: up to ``most[row]`` in each row."""
    kept, keys = np.ones(len(votes), np.bool_), np.empty(len(votes), np.int64)
    for row in range(len(most)):
        first, length = start[row], start[row + 1] - start[row]
        if length > most[row]:
            for k in range(length):
                keys[k] = signed(votes[first + k]) << 32 | k
            sort_range(keys, 0, length)
            for key in keys[: length - most[row]]:
                kept[first + (key & 0xFFFFFFFF)] = False
    return kept


@inline
def _value_of(vote: Any) -> Any:
    return np.uint32(np.uint32(vote) << 16).view(np.float32)


@inline
def _table_size(least: int) -> int:
    size = 64
    while size < least:
        size *= 2
    return size


@inline
def _hash(value: int) -> Any:
    return (unsigned(value) * unsigned(0x9E3779B97F4A7C15)) >> unsigned(32)
