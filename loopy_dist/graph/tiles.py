"""The stored format of a large graph's tiles.

A tile is a group of nodes with most of their edges among them, small enough for one task to hold.
Each node's row is in exactly one tile. So is each edge, though not always in a tile of one of its
ends: `importing/tiles.py` explains why.
"""

from typing import NamedTuple

import numpy as np

TILE_OF_NODE = "tile"  # the name of the array with each node's tile
TILE_SIZES = "tiles/sizes"  # a record of each tile's "edges", and of the "nodes" of its `TileEdges`


class TileRows(NamedTuple):
    """A tile's own rows. Nodes are given by their position in ``nodes``."""

    nodes: np.ndarray  # ascending: the tile's own, and their neighbors
    diagonal: np.ndarray  # (nodes,)
    strength: np.ndarray  # (nodes,)
    own: np.ndarray  # (rows,) ascending
    indptr: np.ndarray  # (rows + 1,)
    columns: np.ndarray  # (entries,) with the diagonal
    weights: np.ndarray  # (entries,), or one for all


class TileOrder(NamedTuple):
    """A tile's own nodes, in an order in which neighbors tend to be close."""

    nodes: np.ndarray
    degrees: np.ndarray


class TileEdges(NamedTuple):
    """The edges that were given to a tile. Their ends are positions in ``nodes``."""

    nodes: np.ndarray  # ascending: those ends, and the tile's own nodes that have no edge at all
    diagonal: np.ndarray  # (nodes,)
    strength: np.ndarray  # (nodes,)
    is_border: np.ndarray  # (nodes,) whether it has edges in other tiles too
    tails: np.ndarray  # (edges,)
    heads: np.ndarray  # (edges,)
    weights: np.ndarray  # (edges,), or one for all


_NAMES: dict[type, str] = {TileRows: "rows", TileOrder: "order", TileEdges: "edges"}


def tile_key(kind: type, tile: int) -> str:
    return f"tiles/{_NAMES[kind]}/{tile}"


def one_if_equal(weights: np.ndarray) -> np.ndarray:
    """The weights, or only the first if all are equal. Broadcasting restores them."""
    return weights[:1].copy() if (weights == weights[:1]).all() else weights
