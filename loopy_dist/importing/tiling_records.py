"""The rounds of the shuffle that gives each tile its rows and its edges, in the order they run.

Nodes are ranked by degree and then by number, and an edge points *upward*, from its tail to its
head. It goes to the tile of its *anchor*: the lowest among its tail and the nodes that close a
triangle on it. That keeps cliques whole.
"""

import numpy as np

from loopy_dist.compiled.arrays import sort_range, starts
from loopy_dist.compiled.jit import kernel
from loopy_dist.engine.dealing import groups, joined, numbered
from loopy_dist.engine.model import Shuffled
from loopy_dist.graph.rows import StoredRows, ranges
from loopy_dist.graph.tiles import TileEdges, TileOrder, TileRows, one_if_equal, tile_key
from loopy_dist.importing.tiling_slabs import Board
from loopy_dist.storage.location import Location
from loopy_dist.storage.records import Arrays, write_record

# Two limits keep the search for anchors linear in the edges.
_MOST_UPWARD = 256  # edges of a node that takes part
_OFFERS_PER_EDGE = 3  # a node offers so many edges to other tiles for each that it has
_NO_ANCHOR = np.iinfo(np.int64).max


def deal_rows(
    rows: StoredRows, bounds: np.ndarray, board: Board, slab: int, *_: object
) -> Shuffled:
    """Send each row of a slab to its node's tile."""
    span, places = bounds[slab : slab + 2].tolist(), board.read(f"places/{slab}")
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


def offer_edges(board: Board, tile: int, _: Arrays, received: dict[int, Arrays]) -> Shuffled:
    """Send each node's values to its neighbors' tiles, with the edges that they might claim."""
    own, lengths = joined(received, "nodes"), joined(received, "lengths")
    nodes, positions = numbered(np.concatenate([own, joined(received, "columns")]))
    own, columns = positions[: len(own)], positions[len(own) :]
    homes, degrees = board.posted("tile")[nodes].astype(np.int32), board.posted("degree")[nodes]
    kept = {"nodes": nodes, "homes": homes, "degrees": degrees, "own": own, "columns": columns}
    kept |= {"indptr": starts(lengths), "weights": _joined_weights(received, "columns")}
    kept |= {name: joined(received, name, np.float64) for name in ("diagonal", "strength")}
    kept["place"] = joined(received, "place")
    kept["upward"], start, tiles, rows, is_offered = _look_around(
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
    """Write the tile's rows. Then claim up to ``most`` of the offered edges, by their anchors."""
    nodes, own, degrees = kept["nodes"], kept["own"], kept["degrees"]
    values = {name: np.empty(len(nodes)) for name in ("diagonal", "strength")}
    for home, some in groups(kept["homes"]):
        for name, array in values.items():
            array[some] = (kept if home == tile else received[home])[name]
    rows = {name: kept[name] for name in TileRows._fields} | values
    write_record(location, tile_key(TileRows, tile), rows)
    order = own[np.argsort(kept["place"], kind="stable")]
    write_record(
        location, tile_key(TileOrder, tile), TileOrder(nodes[order], degrees[order])._asdict()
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
    """Send each edge to the tile that has claimed it with the lowest anchor, or to this one."""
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
    """Write the tile's edges. Replies with the numbers of their nodes and of them."""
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
    write_record(location, tile_key(TileEdges, tile), record._asdict())
    return Shuffled({}, {}, (len(nodes), len(tails)))


def _some(weights: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Index weights of which one may stand for all."""
    return weights[: len(chosen)] if len(weights) == 1 else weights[chosen]


def _joined_weights(received: dict[int, Arrays], like: str) -> np.ndarray:
    if len(weights := one_if_equal(joined(received, "weights", np.float64))) <= 1:
        return weights
    return np.concatenate(
        [np.broadcast_to(one["weights"], one[like].shape) for one in received.values()]
    )


def _ranks(degrees: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    return degrees.astype(np.int64) << 32 | nodes


def _positions(nodes: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Where each wanted node is among the ascending ``nodes``, or else their number."""
    distinct, which = numbered(wanted)
    at = np.searchsorted(nodes, distinct).astype(np.int32)
    at[nodes.take(at, mode="clip") != distinct] = len(nodes)
    return at[which]


@kernel
def _look_around(
    indptr: np.ndarray,
    columns: np.ndarray,
    own: np.ndarray,
    ranks: np.ndarray,
    homes: np.ndarray,
    tile: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The upward entries and where each row's begin; and each (tile, row) that are neighbors.

    The last array says of each such pair whether the row offers its edges there. It prefers the
    tiles of its lowest neighbors.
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
