"""The last step of an import: writing the tiles of a large graph, which `graph/tiles.py` reads.

Once `clustering.py` has given every node a tile, a shuffle with one block for each tile collects
its rows and its edges. The tiles depend only on the graph and their size, not on the workers.

Nodes are ranked by degree and then by position, and an edge points *upward*, from its *tail* to its
*head*. It goes to the tile of its *anchor*: the lowest node among its tail and the nodes that
form a triangle with it. So all edges of a clique go to one tile.
"""

from dataclasses import dataclass
from functools import partial

import dask.config
import numpy as np

from loopy_dist.compiled.arrays import sort_range
from loopy_dist.compiled.jit import kernel
from loopy_dist.engine.model import Shuffled
from loopy_dist.engine.shuffle import groups, joined
from loopy_dist.errors import Loss, losing
from loopy_dist.graph.rows import StoredRows
from loopy_dist.graph.tiles import (
    TILE_SIZES,
    by_degree_in_windows,
    joined_weights,
    one_if_equal,
    some_weights,
    tile_key,
)
from loopy_dist.importing.indexing import (
    distinct,
    gathered,
    gathered_rows,
    narrowed,
    offsets,
    paired,
    places_in,
    stable_order,
)
from loopy_dist.importing.pool import Received, ScratchFolder, WorkerPool, sections
from loopy_dist.storage.location import Location
from loopy_dist.storage.records import Arrays, compressed, decompressed, read_record, write_record
from loopy_dist.validation import optional_whole_number

_TILE_EDGES = 1 << 21  # the default size of a tile
# Two limits keep the search for anchors linear in the edges.
_MOST_UPWARD = 255  # a node with more upward edges is left out of the search
_OFFERS_PER_EDGE = 3  # the most edges that a node offers to other tiles, for each that it has
_HIGHEST_DEGREE = 2**16 - 1  # nodes of higher degree are ranked as if they had this
_NO_ANCHOR = np.iinfo(np.int64).max
_VALUES = "nodes", "degrees", "diagonal", "strength"  # that a tile needs of its halo too


def tile_size(rows: StoredRows) -> int:
    """The number of edges for each tile of a graph, or 0 if it is too small to get tiles."""
    setting = "loopy-dist.tile-edges"
    edges = optional_whole_number(setting, dask.config.get(setting, None), 1) or _TILE_EDGES
    return edges if rows.entries + rows.size > 4 * edges else 0


def write_tiles(
    rows: StoredRows,
    slabs: list[int],
    partition: ScratchFolder,
    folder: ScratchFolder,
    pool: WorkerPool,
) -> None:
    """Write the tiles beside a draft's CSR arrays, from the results of `divide_nodes`."""
    shuffle = pool.shuffle(folder.scratch, len(slabs) - 1)
    shuffle.run(partial(deal_rows, rows, slabs, partition))
    counts, entries = np.transpose(shuffle.run(partial(order_rows, rows.location)))
    tiles = _Unfinished(rows.location, np.cumsum([0, *counts]), folder)
    shuffle.run(partial(offer_edges, tiles))
    shuffle.run(partial(claim_edges, tiles, tile_size(rows)))
    shuffle.run(partial(deal_edges, tiles))
    nodes, edges = np.transpose(shuffle.run(partial(write_edges, tiles)))
    sizes = {"rows": counts, "entries": entries, "nodes": nodes, "edges": edges}
    write_record(rows.location, TILE_SIZES, sizes)


@dataclass(frozen=True)
class _Unfinished:
    """The tiles so far, once every node has its position."""

    location: Location
    bounds: np.ndarray  # the first position of each tile
    folder: ScratchFolder

    def read(self, kind: str, tile: int) -> Arrays:
        with losing(Loss.PLAN):
            return decompressed(read_record(self.location, tile_key(kind, tile)))

    def all_nodes(self) -> tuple[np.ndarray, np.ndarray]:
        """The position of each row, and the degree by which each position is ranked."""
        positions, degrees = np.empty(self.bounds[-1], np.int32), np.empty(self.bounds[-1], "u2")
        for tile in range(len(self.bounds) - 1):
            order, (first, last) = self.read("order", tile), self.bounds[tile : tile + 2]
            positions[order["nodes"]] = np.arange(first, last, dtype=np.int32)
            degrees[first:last] = np.minimum(order["degrees"], _HIGHEST_DEGREE)
        return positions, degrees

    def positions(self, tile: int, halo: np.ndarray) -> np.ndarray:
        """The positions of a tile's nodes: its own, and then its ``halo``."""
        return np.concatenate([np.arange(*self.bounds[tile : tile + 2], dtype=np.int32), halo])

    def indices(self, tile: int, halo: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """The index of each position among a tile's nodes, or their number if it is none."""
        first, last = self.bounds[tile : tile + 2].tolist()
        indices = positions - first
        outside = np.flatnonzero(indices.view(np.uint32) >= last - first)
        indices[outside] = last - first + places_in(halo, positions[outside])
        return indices


def deal_rows(
    rows: StoredRows, slabs: list[int], partition: ScratchFolder, slab: int, *_: object
) -> Shuffled:
    """Round 1: send each row of a slab to its node's tile, without its diagonal entry."""
    span, places = slabs[slab : slab + 2], partition.read(str(slab))
    nodes, indptr = np.arange(*span, dtype=np.int32), rows.read("indptr", span[0], span[1] + 1)
    lengths, columns = np.diff(indptr), rows.read("indices", indptr[0], indptr[-1])
    last = indptr[-1] if rows.uniform_weight is None else min(indptr[0] + 1, indptr[-1])
    weights = rows.read("data", indptr[0], last)
    by_row = {name: rows.read(name, *span) for name in ("diagonal", "strength")}
    if by_row["diagonal"].any():
        others = np.flatnonzero(columns != np.repeat(nodes, lengths))
        columns, weights = columns[others], some_weights(weights, others)
        lengths = lengths - (by_row["diagonal"] != 0)
    by_row |= {"nodes": nodes, "place": places["place"], "lengths": lengths}
    order = stable_order(places["tile"])
    by_row = {name: narrowed(values)[order] for name, values in by_row.items()}
    cuts = np.searchsorted(places["tile"][order], np.arange(len(slabs)))
    return Shuffled({}, sections(cuts, by_row, _reordered(lengths, order, columns, weights)))


def order_rows(location: Location, tile: int, _: Arrays, received: Received) -> Shuffled:
    """Round 2: give the tile's nodes their positions. Replies with its rows and entries."""
    lengths, order = joined(received, "lengths"), stable_order(joined(received, "place"))
    order = order[by_degree_in_windows(lengths[order])]
    own = {"nodes": joined(received, "nodes")[order], "degrees": lengths[order]}
    _write(location, "order", tile, own)
    own |= {name: narrowed(joined(received, name)[order]) for name in ("diagonal", "strength")}
    columns, weights = joined(received, "columns"), _received_weights(received, "columns")
    own |= _reordered(lengths, order, columns, weights)
    return Shuffled(own, {}, (len(lengths), len(columns)))


def offer_edges(tiles: _Unfinished, tile: int, kept: Arrays, _: Received) -> Shuffled:
    """Round 3: write the tile's rows, and send its nodes' `_VALUES` to their neighbors' tiles.

    Offer those tiles the nodes' upward edges too, since they may hold a lower anchor.
    """
    position_of, degree_at = tiles.folder.cached("nodes", tiles.all_nodes)
    near, (first, last) = gathered(position_of, kept["columns"]), tiles.bounds[tile : tile + 2]
    halo = distinct(near[(near < first) | (near >= last)])
    columns, positions = tiles.indices(tile, halo, near), tiles.positions(tile, halo)
    rows = {"halo": halo, "columns": columns, "weights": kept["weights"]}
    _write(tiles.location, "rows", tile, rows)

    homes = np.repeat(
        np.arange(len(tiles.bounds) - 1), np.diff(np.searchsorted(halo, tiles.bounds))
    )
    is_upward, upward, receivers, senders, is_offered = _find_offers(
        offsets(kept["degrees"]), columns, _ranks(degree_at[positions], positions), homes
    )
    order = stable_order(receivers)
    senders, is_offered = senders[order], is_offered[order]
    own = {name: kept[name] for name in _VALUES} | {"degrees": narrowed(kept["degrees"])}
    by_row = {name: values[senders] for name, values in own.items()}
    by_row["lengths"] = (upward[senders] * is_offered).astype(np.uint8)
    heads = gathered_rows(upward, senders[is_offered], near[is_upward])
    cuts = np.searchsorted(receivers[order], np.arange(len(tiles.bounds)))
    own |= {"is_upward": np.packbits(is_upward), "upward": narrowed(upward)}
    return Shuffled(own, sections(cuts, by_row, {"heads": heads}))


def claim_edges(
    tiles: _Unfinished, most: int, tile: int, kept: Arrays, received: Received
) -> Shuffled:
    """Round 4: write the nodes' values. Claim up to ``most`` offered edges with an anchor here."""
    nodes, degrees, diagonal, strength = (
        np.concatenate([kept[name], joined(received, name, np.uint8)]) for name in _VALUES
    )
    size, rows = len(kept["nodes"]), tiles.read("rows", tile)
    values = {"halo": nodes[size:].astype(np.int32), "diagonal": diagonal, "strength": strength}
    _write(tiles.location, "values", tile, values)

    positions, own_heads = tiles.positions(tile, rows["halo"]), rows["columns"][_upward(kept)]
    ranks = _ranks(degrees, positions)
    start = offsets(np.concatenate([kept["upward"], joined(received, "lengths")]))
    offered = tiles.indices(tile, rows["halo"], joined(received, "heads"))
    anchors = _lowest_corners(start, np.concatenate([own_heads, offered]), size, ranks)
    claimed = len(own_heads) + np.flatnonzero(anchors[len(own_heads) :] >= 0)[:most]
    tails = np.searchsorted(start, claimed, "right") - 1
    claims = {
        "tails": positions[tails],
        "numbers": (claimed - start[tails]).astype(np.uint8),  # among the tail's upward edges
        "anchors": ranks[anchors[claimed]],
    }
    own = {name: kept[name] for name in ("is_upward", "upward")}
    own |= {"degrees": degrees, "anchors": anchors[: len(own_heads)]}
    return Shuffled(own, sections(np.searchsorted(claims["tails"], tiles.bounds), claims, {}))


def deal_edges(tiles: _Unfinished, tile: int, kept: Arrays, received: Received) -> Shuffled:
    """Round 5: send each edge that has its lowest anchor in another tile to that tile."""
    rows, degrees, size = tiles.read("rows", tile), kept["degrees"], len(kept["upward"])
    positions, entries = tiles.positions(tile, rows["halo"]), _upward(kept)
    ranks = _ranks(degrees, positions)
    tails = np.repeat(np.arange(size, dtype=np.int32), kept["upward"])
    heads = rows["columns"][entries]

    claimed = offsets(kept["upward"])[joined(received, "tails") - tiles.bounds[tile]]
    edges, claim_of = np.unique(claimed + joined(received, "numbers"), return_inverse=True)
    lowest = np.append(ranks, _NO_ANCHOR)[kept["anchors"][edges]]
    np.minimum.at(lowest, claim_of, joined(received, "anchors"))
    winners = np.searchsorted(tiles.bounds, lowest & 0xFFFFFFFF, "right") - 1
    edges, winners = edges[winners != tile], winners[winners != tile]
    sent = {
        winner: {
            "tails": positions[tails[edges[own]]],
            "heads": positions[heads[edges[own]]],
            "weights": some_weights(rows["weights"], entries[edges[own]]),
        }
        for winner, own in groups(winners)
    }
    is_kept = np.zeros(len(rows["columns"]), bool)
    is_kept[entries] = True
    is_kept[entries[edges]] = False
    ends = _count_ends(tails, heads, len(ranks))
    ends -= _count_ends(tails[edges], heads[edges], len(ranks))
    own = {"halo": rows["halo"], "degrees": degrees, "ends": narrowed(ends)}
    return Shuffled(own | compressed({"is_kept": is_kept}), sent)


def write_edges(tiles: _Unfinished, tile: int, kept: Arrays, received: Received) -> Shuffled:
    """Round 6: write the tile's edges, and reply with the numbers of their nodes and of them."""
    halo, degrees, ends = (kept.pop(name) for name in ("halo", "degrees", "ends"))
    # Both ends are an anchor's neighbors, and so are among the tile's nodes.
    edges = {end: tiles.indices(tile, halo, joined(received, end)) for end in ("tails", "heads")}
    ends = ends + _count_ends(edges["tails"], edges["heads"], len(ends))
    edges |= decompressed(kept) | {"weights": _received_weights(received, "tails")}
    edges |= {"is_used": (ends > 0) | (degrees == 0), "is_border": ends < degrees}
    _write(tiles.location, "edges", tile, edges)
    return Shuffled({}, {}, (np.count_nonzero(edges["is_used"]), int(ends.sum()) // 2))


def _write(location: Location, kind: str, tile: int, arrays: Arrays) -> None:
    write_record(location, tile_key(kind, tile), compressed(arrays))


def _reordered(
    lengths: np.ndarray, order: np.ndarray, columns: np.ndarray, weights: np.ndarray
) -> Arrays:
    """The "columns" and "weights" of rows of these ``lengths``, for the rows in ``order``."""
    if len(weights := one_if_equal(weights)) > 1:
        weights = gathered_rows(lengths, order, weights)
    return {"columns": gathered_rows(lengths, order, columns), "weights": weights}


def _received_weights(received: Received, like: str) -> np.ndarray:
    """Concatenate the senders' weights. Each has as many as the array ``like``, or one for all."""
    parts = [one for one in received.values() if len(one[like])]
    return joined_weights([one["weights"] for one in parts], [len(one[like]) for one in parts])


def _ranks(degrees: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Keys that order nodes by degree and then by position."""
    return paired(np.minimum(degrees.astype(np.int32), _HIGHEST_DEGREE), positions)


def _upward(kept: Arrays) -> np.ndarray:
    """The entries of a tile's rows that point upward."""
    return np.flatnonzero(np.unpackbits(kept["is_upward"]).view(bool))


def _count_ends(tails: np.ndarray, heads: np.ndarray, nodes: int) -> np.ndarray:
    return np.bincount(tails, minlength=nodes) + np.bincount(heads, minlength=nodes)


@kernel
def _find_offers(
    indptr: np.ndarray, columns: np.ndarray, ranks: np.ndarray, homes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Find a tile's upward edges, and the other tiles that each of its rows touches.

    ``homes`` has the tiles of the halo. Returns a mask of the upward entries, and each row's number
    of them. Then, for each pair of another tile and a row with a neighbor there: the tile, the row,
    and whether the row offers its edges to that tile. A row prefers the tiles of its lowest
    neighbors.
    """
    size, count = len(indptr) - 1, homes[-1] + 1 if len(homes) else 0
    is_upward, upward = np.empty(len(columns), np.bool_), np.empty(size, np.int32)
    tiles, rows = np.empty(len(columns), np.int32), np.empty(len(columns), np.int32)
    is_offered = np.zeros(len(columns), np.bool_)
    lowest, keys, pairs = np.full(count, _NO_ANCHOR), np.empty(count, np.int64), 0
    for row in range(size):
        first, above, found = pairs, 0, 0
        for entry in range(indptr[row], indptr[row + 1]):
            rank = ranks[np.uint32(columns[entry])]
            is_upward[entry] = rank > ranks[row]
            above += rank > ranks[row]
            if columns[entry] >= size:
                home = homes[columns[entry] - size]
                tiles[pairs], rows[pairs] = home, row
                pairs += lowest[home] == _NO_ANCHOR
                lowest[home] = min(lowest[home], rank)
        upward[row] = above
        for pair in range(first, pairs):
            keys[found] = lowest[tiles[pair]] >> 32 << 32 | pair
            found += lowest[tiles[pair]] < ranks[row]
            lowest[tiles[pair]] = _NO_ANCHOR
        if found and 0 < above <= _MOST_UPWARD:
            sort_range(keys, 0, found)
            allowed = _OFFERS_PER_EDGE * (indptr[row + 1] - indptr[row]) // above
            for key in keys[: min(found, allowed)]:
                is_offered[key & 0xFFFFFFFF] = True
    return is_upward, upward, tiles[:pairs], rows[:pairs], is_offered[:pairs]


@kernel
def _lowest_corners(
    start: np.ndarray, heads: np.ndarray, size: int, ranks: np.ndarray
) -> np.ndarray:
    """For each edge, the lowest of the first ``size`` nodes with edges up to both its ends, or −1.

    ``start`` delimits each node's upward edges. A head may be one past the last node.
    """
    anchors, below = np.full(len(heads), -1, np.int32), np.full(len(ranks) + 1, -1, np.int32)
    for node in range(size):
        above = heads[start[node] : start[node + 1]]
        if 1 < len(above) <= _MOST_UPWARD:
            for middle in above:
                below[np.uint32(middle)] = node
            for middle in above:
                if start[middle + 1] - start[middle] <= _MOST_UPWARD:
                    for edge in range(start[middle], start[middle + 1]):
                        if below[np.uint32(heads[edge])] == node:
                            other = anchors[edge]
                            anchors[edge] = (
                                node if other < 0 or ranks[node] < ranks[other] else other
                            )
    return anchors
