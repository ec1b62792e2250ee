"""The last step of an import: writing the tiles of a large graph. `graph/tiles.py` has the format.

Once `clustering.py` has given every node a tile, a shuffle with one block for each tile collects
its rows and its edges. The tiles depend only on the graph and their size, not on the workers.

Nodes are ranked by degree and then by number, and an edge points *upward*, from its *tail* to its
*head*. It goes to the tile of its *anchor*: the lowest node among its tail and the nodes that
form a triangle with it. So all edges of a clique go to one tile.
"""

import math
from functools import partial

import dask.config
import numpy as np

from loopy_dist.compiled.arrays import sort_range, starts
from loopy_dist.compiled.jit import kernel
from loopy_dist.engine.model import Shuffled
from loopy_dist.engine.scratch import Scratch, drop_batch
from loopy_dist.engine.shuffle import groups, joined, numbered
from loopy_dist.engine.workers import Workers
from loopy_dist.graph.rows import CHUNK, StoredRows, ranges
from loopy_dist.graph.tiles import (
    TILE_OF_NODE,
    TILE_SIZES,
    TileEdges,
    one_if_equal,
    tile_key,
)
from loopy_dist.importing.clustering import divide_nodes, slab_bounds
from loopy_dist.importing.pool import Broadcast, ScratchFolder, WorkerPool
from loopy_dist.storage.arrays import write_array
from loopy_dist.storage.location import Location
from loopy_dist.storage.records import Arrays, write_record
from loopy_dist.validation import optional_whole_number

_TILE_EDGES = 1 << 21  # the default size of a tile
# Two limits keep the search for anchors linear in the edges.
_MOST_UPWARD = 256  # a node with more upward edges is left out of the search
_OFFERS_PER_EDGE = 3  # the most edges that a node offers to other tiles, for each that it has
_NO_ANCHOR = np.iinfo(np.int64).max


def tile_graph(rows: StoredRows, scratch: Scratch, workers: Workers) -> int:
    """Write the tiles beside a draft's CSR arrays, and return their number: 0 for a small graph.

    After `Lost`, call it again with a new ``scratch``.
    """
    setting = "loopy-dist.tile-edges"
    tile_edges = optional_whole_number(setting, dask.config.get(setting, None), 1) or _TILE_EDGES
    if rows.entries + rows.size <= 4 * tile_edges:
        return 0
    degrees = _degrees(rows)
    # A node weighs as much as its row, and a tile has two entries for each edge.
    weights = np.minimum(degrees + 1, min(tile_edges, 2**28))
    tiles = max(2, math.ceil(weights.sum(dtype=np.int64) / (2 * tile_edges)))
    pool = WorkerPool(workers)
    bounds = slab_bounds(degrees, tiles)
    del degrees
    tile_of, place = divide_nodes(
        rows, weights, bounds, Broadcast(ScratchFolder.new(scratch)), pool
    )
    del weights

    tiles, degrees = int(tile_of.max()) + 1, _degrees(rows)
    bounds = slab_bounds(degrees, tiles)
    write_array(rows.location, TILE_OF_NODE, tile_of, (CHUNK,))
    folder = ScratchFolder.new(scratch)
    for slab in range(tiles):
        own = slice(*bounds[slab : slab + 2])
        folder.write(f"places/{slab}", {"tile": tile_of[own], "place": place[own]})
    shared = Broadcast(folder).updated({"tile": tile_of, "degree": degrees})
    del tile_of, place, degrees
    shuffle = pool.shuffle(scratch, tiles)
    shuffle.run(partial(deal_rows, rows, bounds, folder))
    shuffle.run(partial(offer_edges, shared))
    workers.tell_all(drop_batch, scratch.token, folder.name)
    folder.clear()
    shuffle.run(partial(claim_edges, rows.location, tile_edges))
    shuffle.run(deal_edges)
    nodes, edges = np.transpose(shuffle.run(partial(write_edges, rows.location)))
    write_record(rows.location, TILE_SIZES, {"nodes": nodes, "edges": edges})
    return tiles


def _degrees(rows: StoredRows) -> np.ndarray:
    """Each node's number of edges, without self-loops."""
    degrees = np.empty(rows.size, np.int32)
    for first, diagonal in rows.slabs("diagonal"):
        indptr = rows.read("indptr", first, first + len(diagonal) + 1)
        degrees[first : first + len(diagonal)] = np.diff(indptr) - (diagonal != 0)
    return degrees


def deal_rows(
    rows: StoredRows, bounds: np.ndarray, folder: ScratchFolder, slab: int, *_: object
) -> Shuffled:
    """Round 1: send each row of a slab to its node's tile."""
    span, places = bounds[slab : slab + 2].tolist(), folder.read(f"places/{slab}")
    nodes = np.arange(span[0], span[1], dtype=np.int32)
    matrix = rows.take(nodes)
    by_row = {name: rows.read(name, *span) for name in ("diagonal", "strength")}
    by_row |= {"nodes": nodes, "place": places["place"], "lengths": np.diff(matrix.indptr)}
    sent, weights = {}, one_if_equal(matrix.data)
    for tile, own in groups(places["tile"]):
        at = ranges(matrix.indptr[own], matrix.indptr[own + 1])
        sent[tile] = {name: values[own] for name, values in by_row.items()}
        sent[tile] |= {"columns": matrix.indices[at], "weights": _some(weights, at)}
    return Shuffled({}, sent)


def offer_edges(shared: Broadcast, tile: int, _: Arrays, received: dict[int, Arrays]) -> Shuffled:
    """Round 2: send each node's diagonal and strength to its neighbors' tiles.

    Offer those tiles the node's upward edges too, since they may hold a lower anchor.
    """
    own, lengths = joined(received, "nodes"), joined(received, "lengths")
    nodes, positions = numbered(np.concatenate([own, joined(received, "columns")]))
    own, columns = positions[: len(own)], positions[len(own) :]
    homes, degrees = shared["tile"][nodes].astype(np.int32), shared["degree"][nodes]
    kept = {"nodes": nodes, "homes": homes, "degrees": degrees, "own": own, "columns": columns}
    kept |= {"indptr": starts(lengths), "weights": _joined_weights(received, "columns")}
    kept |= {name: joined(received, name, np.float64) for name in ("diagonal", "strength")}
    kept["place"] = joined(received, "place")
    kept["upward"], start, tiles, rows, is_offered = _find_offers(
        kept["indptr"], columns, own, _ranks(degrees, nodes), homes, tile
    )
    kept["tails"], heads = np.repeat(own, np.diff(start)), nodes[columns[kept["upward"]]]
    sent = {}
    for other, some in groups(tiles):
        offered = rows[some[is_offered[some]]]
        edges = ranges(start[offered], start[offered + 1]).astype(np.int32)
        sent[other] = {name: kept[name][rows[some]] for name in ("diagonal", "strength")}
        sent[other] |= {"edges": edges, "tails": nodes[kept["tails"][edges]], "heads": heads[edges]}
    return Shuffled(kept, sent)


def claim_edges(
    location: Location, most: int, tile: int, kept: Arrays, received: dict[int, Arrays]
) -> Shuffled:
    """Round 3: write the tile's rows. Claim up to ``most`` offered edges with an anchor here."""
    nodes, own, degrees = kept["nodes"], kept["own"], kept["degrees"]
    values = {name: np.empty(len(nodes)) for name in ("diagonal", "strength")}
    for home, some in groups(kept["homes"]):
        for name, array in values.items():
            array[some] = (kept if home == tile else received[home])[name]
    rows = {name: kept[name] for name in ("nodes", "own", "indptr", "columns", "weights")} | values
    write_record(location, tile_key("rows", tile), rows)
    order = own[np.argsort(kept["place"], kind="stable")]
    write_record(
        location, tile_key("order", tile), {"nodes": nodes[order], "degrees": degrees[order]}
    )

    count, ranks = len(kept["tails"]), _ranks(degrees, nodes)
    tails = np.concatenate([kept["tails"], _positions(nodes, joined(received, "tails"))])
    heads = kept["columns"][kept["upward"]]
    heads = np.concatenate([heads, _positions(nodes, joined(received, "heads"))])
    anchors, sent, first = _lowest_corners(tails, heads, own, ranks), {}, count
    for sender, offer in received.items():
        found = anchors[first : first + len(offer["edges"])]
        claimed = np.flatnonzero(found != _NO_ANCHOR)[:most]
        first, most = first + len(found), most - len(claimed)
        if len(claimed):
            sent[sender] = {"edges": offer["edges"][claimed], "anchors": found[claimed]}
    edges = {"tails": kept["tails"], "heads": heads[:count], "anchors": anchors[:count]}
    edges["weights"] = one_if_equal(_some(kept["weights"], kept["upward"]))
    return Shuffled(edges | values | {"nodes": nodes, "degrees": degrees}, sent)


def deal_edges(tile: int, kept: Arrays, received: dict[int, Arrays]) -> Shuffled:
    """Round 4: send each edge to the tile with its lowest anchor, which may be this one."""
    anchors, nodes = kept["anchors"].copy(), kept["nodes"]
    winners = np.full(len(anchors), tile, np.int32)
    for sender, claim in received.items():
        is_lower = claim["anchors"] < anchors[claim["edges"]]
        won = claim["edges"][is_lower]
        anchors[won], winners[won] = claim["anchors"][is_lower], sender
    sent = {
        winner: {name: nodes[kept[name][edges]] for name in ("tails", "heads")}
        | {"weights": _some(kept["weights"], edges)}
        for winner, edges in groups(winners)
    }
    return Shuffled(
        {name: kept[name] for name in ("nodes", "degrees", "diagonal", "strength")}, sent
    )


def write_edges(
    location: Location, tile: int, kept: Arrays, received: dict[int, Arrays]
) -> Shuffled:
    """Round 5: write the tile's edges, and reply with the numbers of their nodes and of them."""
    ends = np.concatenate([joined(received, "tails"), joined(received, "heads")])
    nodes, positions = numbered(np.concatenate([ends, kept["nodes"][kept["degrees"] == 0]]))
    ends = positions[: len(ends)]
    at = np.searchsorted(kept["nodes"], nodes)  # both ends are an anchor's neighbors, and so here
    is_border = np.bincount(ends, minlength=len(nodes)) < kept["degrees"][at]
    tails, heads = np.split(ends, 2)
    weights = _joined_weights(received, "tails")
    record = TileEdges(
        nodes, kept["diagonal"][at], kept["strength"][at], is_border, tails, heads, weights
    )
    write_record(location, tile_key("edges", tile), record._asdict())
    return Shuffled({}, {}, (len(nodes), len(tails)))


def _some(weights: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Index an array of weights that `one_if_equal` may have shortened."""
    return weights[: len(chosen)] if len(weights) == 1 else weights[chosen]


def _joined_weights(received: dict[int, Arrays], like: str) -> np.ndarray:
    """Concatenate the senders' weights. Each has as many as the array ``like``, or one for all."""
    if len(weights := one_if_equal(joined(received, "weights", np.float64))) <= 1:
        return weights
    return np.concatenate(
        [np.broadcast_to(one["weights"], one[like].shape) for one in received.values()]
    )


def _ranks(degrees: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Keys that order nodes by degree and then by number."""
    return degrees.astype(np.int64) << 32 | nodes


def _positions(nodes: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The position of each wanted node among the ascending ``nodes``; ``len(nodes)`` if absent."""
    distinct, which = numbered(wanted)
    at = np.searchsorted(nodes, distinct).astype(np.int32)
    at[nodes.take(at, mode="clip") != distinct] = len(nodes)
    return at[which]


@kernel
def _find_offers(
    indptr: np.ndarray,
    columns: np.ndarray,
    own: np.ndarray,
    ranks: np.ndarray,
    homes: np.ndarray,
    tile: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Find a tile's upward edges, and the other tiles that each of its rows touches.

    Returns the upward entries and where each row's begin. Then, for each pair of another tile and a
    row with a neighbor there: the tile, the row, and whether the row offers its edges to that tile.
    A row prefers the tiles of its lowest neighbors.
    """
    upward, start = np.empty(len(columns), np.int32), np.zeros(len(own) + 1, np.int64)
    tiles, rows = np.empty(len(columns), np.int32), np.empty(len(columns), np.int32)
    is_offered = np.zeros(len(columns), np.bool_)
    count = homes.max() + 1
    lowest, keys, pairs = np.full(count, _NO_ANCHOR), np.empty(count, np.int64), 0
    for row, node in enumerate(own):
        first, end = pairs, start[row]
        for entry in range(indptr[row], indptr[row + 1]):
            rank, home = ranks[columns[entry]], homes[columns[entry]]
            upward[end] = entry
            end += rank > ranks[node]
            if home != tile:
                if lowest[home] == _NO_ANCHOR:
                    tiles[pairs], rows[pairs] = home, row
                    pairs += 1
                lowest[home] = min(lowest[home], rank)
        start[row + 1], found = end, 0
        for pair in range(first, pairs):
            if lowest[tiles[pair]] < ranks[node]:
                keys[found] = lowest[tiles[pair]] >> 32 << 32 | pair
                found += 1
            lowest[tiles[pair]] = _NO_ANCHOR
        if 0 < end - start[row] <= _MOST_UPWARD:
            sort_range(keys, 0, found)
            allowed = _OFFERS_PER_EDGE * (indptr[row + 1] - indptr[row]) // (end - start[row])
            for key in keys[: min(found, allowed)]:
                is_offered[key & 0xFFFFFFFF] = True
    return upward[: start[-1]], start, tiles[:pairs], rows[:pairs], is_offered[:pairs]


@kernel
def _lowest_corners(
    tails: np.ndarray, heads: np.ndarray, own: np.ndarray, ranks: np.ndarray
) -> np.ndarray:
    """For each edge, the lowest rank among the ``own`` nodes that have edges up to both its ends.

    The edges of one tail are consecutive. A head may be one past the last node.
    """
    first, count = np.zeros(len(ranks), np.int32), np.zeros(len(ranks), np.int32)
    for edge in range(len(tails) - 1, -1, -1):
        first[tails[edge]] = edge
        count[tails[edge]] += 1
    anchors, below = np.full(len(tails), _NO_ANCHOR), np.full(len(ranks) + 1, -1, np.int32)
    for node in own:
        if 1 < count[node] <= _MOST_UPWARD:
            above = heads[first[node] : first[node] + count[node]]
            for middle in above:
                below[middle] = node
            for middle in above:
                if count[middle] <= _MOST_UPWARD:
                    for edge in range(first[middle], first[middle] + count[middle]):
                        if below[heads[edge]] == node:
                            anchors[edge] = min(anchors[edge], ranks[node])
    return anchors
