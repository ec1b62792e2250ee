"""Dividing a large graph into tiles, on the workers. They depend on the graph and their size."""

import math
import uuid
from functools import partial

import dask.config
import numpy as np

from loopy_dist.engine.scratch import Scratch, drop_batch
from loopy_dist.engine.shuffle import Shuffle
from loopy_dist.engine.workers import Workers
from loopy_dist.graph.rows import CHUNK, StoredRows
from loopy_dist.graph.tiles import TILE_OF_NODE, TILE_SIZES
from loopy_dist.importing import tiling_records
from loopy_dist.importing.tiling_nodes import divide_nodes
from loopy_dist.importing.tiling_slabs import Board, placement, slab_bounds
from loopy_dist.storage.arrays import write_array
from loopy_dist.storage.records import write_record
from loopy_dist.validation import optional_whole_number

_TILE_EDGES = 1 << 21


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
    board = Board(scratch, f"tiling-{uuid.uuid4().hex[:8]}")
    bounds = slab_bounds(degrees, tiles)
    del degrees
    tile_of, place = divide_nodes(rows, weights, bounds, board, workers)
    del weights

    tiles, degrees = int(tile_of.max()) + 1, _degrees(rows)
    bounds = slab_bounds(degrees, tiles)
    write_array(rows.location, TILE_OF_NODE, tile_of, (CHUNK,))
    for slab in range(tiles):
        own = slice(*bounds[slab : slab + 2])
        board.write(f"places/{slab}", {"tile": tile_of[own], "place": place[own]})
    board = board.post({"tile": tile_of, "degree": degrees})
    del tile_of, place, degrees
    shuffle = Shuffle(scratch, workers, placement(workers, tiles))
    shuffle.run(partial(tiling_records.deal_rows, rows, bounds, board))
    shuffle.run(partial(tiling_records.offer_edges, board))
    workers.tell_all(drop_batch, scratch.token, board.name)
    board.clear("")
    shuffle.run(partial(tiling_records.claim_edges, rows.location, tile_edges))
    shuffle.run(tiling_records.deal_edges)
    nodes, edges = np.transpose(shuffle.run(partial(tiling_records.write_edges, rows.location)))
    write_record(rows.location, TILE_SIZES, {"nodes": nodes, "edges": edges})
    return tiles


def _degrees(rows: StoredRows) -> np.ndarray:
    """Each node's edges, without self-loops."""
    degrees = np.empty(rows.size, np.int32)
    for first, diagonal in rows.slabs("diagonal"):
        indptr = rows.read("indptr", first, first + len(diagonal) + 1)
        degrees[first : first + len(diagonal)] = np.diff(indptr) - (diagonal != 0)
    return degrees
