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
from loopy_dist.compiled.jit import kernel, unsigned
from loopy_dist.compiled.lanes import prefetch
from loopy_dist.engine.model import Shuffled
from loopy_dist.engine.shuffle import joined
from loopy_dist.graph.indexing import (
    gathered,
    gathered_rows,
    narrowed,
    numbered,
    offsets,
    paired,
    stable_order,
)
from loopy_dist.graph.rows import StoredRows, groups
from loopy_dist.graph.tiles import (
    TILE_SIZES,
    by_degree_in_windows,
    joined_weights,
    one_if_equal,
    some_weights,
    tile_key,
)
from loopy_dist.importing.pool import Received, ScratchFolder, WorkerPool
from loopy_dist.importing.routing import dealt, entries_of, sections
from loopy_dist.importing.writing import read_slab
from loopy_dist.storage.records import Arrays, compressed, decompressed, write_record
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
    rows: StoredRows, slabs: list[int], partition: ScratchFolder, pool: WorkerPool
) -> None:
    """Write the tiles beside a draft's CSR arrays, from the results of `divide_nodes`."""
    run_round = pool.shuffle(partition.scratch, len(slabs) - 1)
    run_round(partial(deal_rows, rows, slabs, partition))
    counts, entries = np.transpose(run_round(partial(order_rows, rows)))
    tiles = _Unfinished(rows, np.cumsum([0, *counts]), partition)
    run_round(partial(offer_edges, tiles))
    run_round(partial(claim_edges, tiles, tile_size(rows)))
    run_round(partial(deal_edges, tiles))
    nodes, edges = np.transpose(run_round(partial(write_edges, tiles)))
    sizes = {"rows": counts, "entries": entries, "nodes": nodes, "edges": edges}
    write_record(rows.location, TILE_SIZES, sizes)


@dataclass(frozen=True)
class _Unfinished:
    """The tiles so far, once every node has its position."""

    rows: StoredRows
    bounds: np.ndarray  # the first position of each tile
    folder: ScratchFolder  # for its cache

    def read(self, kind: str, tile: int) -> Arrays:
        return self.rows.tiling.part(kind, tile)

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

    def indices(
        self, tile: int, positions: np.ndarray, halo: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The index of each position among a tile's nodes, or their number if it is none.

        Also returns the distinct positions outside the tile. They are the default ``halo``.
        """
        first, last = self.bounds[tile : tile + 2].tolist()
        indices = positions - first
        outside = np.flatnonzero(indices.view(np.uint32) >= last - first)
        others, places, _ = numbered(positions[outside])
        if halo is not None:
            found = np.searchsorted(halo, others)
            places = np.where(np.append(halo, -1)[found] == others, found, len(halo))[places]
        indices[outside] = last - first + places
        return indices, others


def deal_rows(
    rows: StoredRows, slabs: list[int], partition: ScratchFolder, slab: int, *_: object
) -> Shuffled:
    """Round 1: send each row of a slab to its node's tile, without its diagonal entry."""
    span, by_row = slabs[slab : slab + 2], partition.read(str(slab))
    by_row |= {name: narrowed(rows.read(name, *span)) for name in ("diagonal", "strength")}
    nodes, (lengths, columns, weights) = np.arange(*span, dtype=np.int32), read_slab(rows, *span)
    if by_row["diagonal"].any():
        others = np.flatnonzero(columns != np.repeat(nodes, lengths))
        columns, weights = columns[others], some_weights(weights, others)
    by_row |= {"nodes": nodes, "lengths": narrowed(lengths - (by_row["diagonal"] != 0))}
    by_entry = {"columns": columns, "weights": one_if_equal(weights)}
    return Shuffled({}, dealt(by_row.pop("tile"), by_row, by_entry))


def order_rows(rows: StoredRows, tile: int, _: Arrays, received: Received) -> Shuffled:
    """Round 2: give the tile's nodes their positions. Replies with its rows and entries."""
    lengths, order = joined(received, "lengths"), stable_order(joined(received, "place"))
    order = order[by_degree_in_windows(lengths[order])]
    own = {"nodes": joined(received, "nodes")[order], "degrees": lengths[order]}
    _write(rows, "order", tile, own)
    own |= {name: joined(received, name, np.uint8)[order] for name in ("diagonal", "strength")}
    by_entry = {"columns": joined(received, "columns"), "weights": _weights(received, "columns")}
    own |= entries_of(order, offsets(lengths), by_entry)
    return Shuffled(own, {}, (len(lengths), len(own["columns"])))


def offer_edges(tiles: _Unfinished, tile: int, kept: Arrays, _: Received) -> Shuffled:
    """Round 3: write the tile's rows, and send its nodes' `_VALUES` to their neighbors' tiles.

    Offer those tiles the nodes' upward edges too, since they may hold a lower anchor.
    """
    position_of, degree_at = tiles.folder.cached("nodes", tiles.all_nodes)
    columns, halo = tiles.indices(tile, near := gathered(position_of, kept["columns"]))
    positions = tiles.positions(tile, halo)
    rows = {"halo": halo, "columns": columns, "weights": kept["weights"]}
    _write(tiles.rows, "rows", tile, rows)

    homes = np.searchsorted(tiles.bounds[1:], halo, "right")
    is_upward, upward, receivers, senders, is_offered = _find_offers(
        offsets(kept["degrees"]), columns, _ranks(degree_at[positions], positions), homes
    )
    own = {name: kept[name] for name in _VALUES} | {"degrees": narrowed(kept["degrees"])}
    by_row = {name: values[senders] for name, values in own.items()}
    by_row["lengths"] = (upward[senders] * is_offered).astype(np.uint8)
    heads = gathered_rows(offsets(upward), senders[is_offered], near[is_upward])
    own |= {"is_upward": np.packbits(is_upward), "upward": narrowed(upward)}
    return Shuffled(own, dealt(receivers, by_row, {"heads": heads}))


def claim_edges(
    tiles: _Unfinished, most: int, tile: int, kept: Arrays, received: Received
) -> Shuffled:
    """Round 4: write the nodes' values. Claim up to ``most`` offered edges with an anchor here."""
    nodes, degrees, diagonal, strength = (
        np.concatenate([kept[name], joined(received, name, np.uint8)]) for name in _VALUES
    )
    size, rows = len(kept["nodes"]), tiles.read("rows", tile)
    values = {"halo": nodes[size:].astype(np.int32), "diagonal": diagonal, "strength": strength}
    _write(tiles.rows, "values", tile, values)

    positions, own_heads = tiles.positions(tile, rows["halo"]), rows["columns"][_upward(kept)]
    ranks = _ranks(degrees, positions)
    start = offsets(np.concatenate([kept["upward"], joined(received, "lengths")]))
    offered, _others = tiles.indices(tile, joined(received, "heads"), rows["halo"])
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
    return Shuffled(own, sections(np.searchsorted(claims["tails"], tiles.bounds), claims))


def deal_edges(tiles: _Unfinished, tile: int, kept: Arrays, received: Received) -> Shuffled:
    """Round 5: send each edge that has its lowest anchor in another tile to that tile."""
    rows, degrees, size = tiles.read("rows", tile), kept["degrees"], len(kept["upward"])
    positions, entries = tiles.positions(tile, rows["halo"]), _upward(kept)
    ranks = _ranks(degrees, positions)
    tails = np.repeat(np.arange(size, dtype=np.int32), kept["upward"])
    heads = rows["columns"][entries]

    claimed = offsets(kept["upward"])[joined(received, "tails") - tiles.bounds[tile]]
    edges, claim_of, _counts = numbered(claimed + joined(received, "numbers"))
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
    edges = {end: tiles.indices(tile, joined(received, end), halo)[0] for end in ("tails", "heads")}
    ends = ends + _count_ends(edges["tails"], edges["heads"], len(ends))
    edges |= decompressed(kept) | {"weights": _weights(received, "tails")}
    edges |= {"is_used": (ends > 0) | (degrees == 0), "is_border": ends < degrees}
    _write(tiles.rows, "edges", tile, edges)
    return Shuffled({}, {}, (np.count_nonzero(edges["is_used"]), int(ends.sum()) // 2))


def _write(rows: StoredRows, kind: str, tile: int, arrays: Arrays) -> None:
    write_record(rows.location, tile_key(kind, tile), compressed(arrays))


def _weights(received: Received, like: str) -> np.ndarray:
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
            prefetch(ranks, columns[min(entry + 32, len(columns) - 1)])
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

    ``start`` delimits each node's upward edges. A head may be one past the last node. A node is
    skipped if a lower one has edges up to it and to all of its heads, as most are in a clique.
    """
    anchors, closing = np.full(len(heads), -1, np.int32), np.empty(_MOST_UPWARD + 1, np.int64)
    is_above, is_covered = np.zeros(len(ranks) + 1, np.bool_), np.zeros(len(ranks), np.bool_)
    for node in range(size):
        above = heads[start[node] : start[node + 1]]
        if is_covered[node] or not 1 < len(above) <= _MOST_UPWARD:
            continue
        for middle in above:
            is_above[middle] = True
            prefetch(heads, start[middle])
            prefetch(anchors, start[middle])
        for middle in above:
            first, last, count = unsigned(start[middle]), unsigned(start[middle + 1]), 0
            if last - first <= _MOST_UPWARD:
                for edge in range(first, last):
                    closing[unsigned(count)] = edge
                    count += is_above[np.uint32(heads[edge])]
                is_covered[middle] |= count == last - first
                for found in closing[:count]:
                    lowest = anchors[found]
                    anchors[found] = node if lowest < 0 or ranks[node] < ranks[lowest] else lowest
        for middle in above:
            is_above[middle] = False
    return anchors
