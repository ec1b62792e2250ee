"""Reading the tiles of a large graph. docs/store-format.md specifies their records.

A tile is a group of nodes with most of their edges among them, small enough for one task to hold.
Each node's row is in exactly one tile. So is each edge, though not always in a tile of one of its
ends: `importing/tiles.py` explains why.

The nodes have a second numbering, their *position*. It runs tile by tile, and within a tile in an
order in which neighbors tend to be close.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from loopy_dist.storage.records import Arrays, decompressed

TILE_OF_NODE = "tile"  # the name of the array with each node's tile
TILE_SIZES = "tiles/sizes"  # a record of each tile's "edges", and of the "nodes" of its `TileEdges`
WINDOW = 2048  # consecutive positions that are sorted by degree, so that loops are predictable


class Tile(NamedTuple):
    """The rows of a tile's own nodes. Its *halo* is their neighbors in other tiles."""

    nodes: np.ndarray  # the graph's rows of the own nodes and then of the halo, each by position
    positions: np.ndarray  # (nodes,)
    diagonal: np.ndarray  # (nodes,)
    strength: np.ndarray  # (nodes,)
    indptr: np.ndarray  # (own nodes + 1,)
    columns: np.ndarray  # (entries,) indices into `nodes`, in the graph's order; no self-loops
    weights: np.ndarray  # (entries,), or one for all

    @property
    def size(self) -> int:
        """The number of own nodes."""
        return len(self.indptr) - 1


class TileEdges(NamedTuple):
    """The edges that were given to a tile. Their ends are indices into ``nodes``."""

    nodes: np.ndarray  # those ends, and the tile's own nodes that have no edge at all
    diagonal: np.ndarray  # (nodes,)
    strength: np.ndarray  # (nodes,)
    is_border: np.ndarray  # (nodes,) whether it has edges in other tiles too
    tails: np.ndarray  # (edges,)
    heads: np.ndarray  # (edges,)
    weights: np.ndarray  # (edges,), or one for all


class Tiles:
    """The tiles of a graph in format 2. ``record`` reads one of the store's records."""

    def __init__(self, record: Callable[[str], Arrays]) -> None:
        self._record = record

    @cached_property
    def sizes(self) -> Arrays:
        """`TILE_SIZES`, with each tile's numbers of own "rows" and of their "entries"."""
        return self._record(TILE_SIZES)

    @property
    def bounds(self) -> np.ndarray:
        """The first position of each tile, and then the number of nodes."""
        return np.cumsum(np.r_[0, self.sizes["rows"]])

    def order(self, index: int) -> Arrays:
        """A tile's own "nodes" by position, and their "degrees"."""
        return self.part("order", index)

    def rows(self, index: int) -> Tile:
        own, rows, values = (self.part(kind, index) for kind in ("order", "rows", "values"))
        positions = np.arange(*self.bounds[index : index + 2], dtype=np.int32)
        return Tile(
            nodes=np.concatenate([own["nodes"], values["halo"]]),
            positions=np.concatenate([positions, rows["halo"]]),
            diagonal=values["diagonal"].astype(float),
            strength=values["strength"].astype(float),
            indptr=np.cumsum(np.r_[0, own["degrees"]]),
            columns=rows["columns"],
            weights=rows["weights"],
        )

    def edges(self, index: int) -> TileEdges:
        tile, given = self.rows(index), self.part("edges", index)
        entries = np.flatnonzero(given["is_kept"])
        tails = np.repeat(np.arange(tile.size, dtype=np.int32), np.diff(tile.indptr))[entries]
        weights = joined_weights(
            [some_weights(tile.weights, entries), given["weights"]],
            [len(entries), len(given["tails"])],
        )
        is_used = given["is_used"]
        number = np.cumsum(is_used, dtype=np.int32) - 1
        return TileEdges(
            nodes=tile.nodes[is_used],
            diagonal=tile.diagonal[is_used],
            strength=tile.strength[is_used],
            is_border=given["is_border"][is_used],
            tails=number[np.concatenate([tails, given["tails"]])],
            heads=number[np.concatenate([tile.columns[entries], given["heads"]])],
            weights=weights,
        )

    def part(self, kind: str, index: int) -> Arrays:
        """The arrays of one of a tile's records."""
        return decompressed(self._record(tile_key(kind, index)))


class Format1Tiles(Tiles):
    """The tiles of a graph in format 1, which lacks the positions and has larger records."""

    @cached_property
    def sizes(self) -> Arrays:
        sizes = self._record(TILE_SIZES)
        degrees = (self.part("order", index)["degrees"] for index in range(len(sizes["edges"])))
        rows, entries = np.transpose([(len(own), own.sum()) for own in degrees])
        return sizes | {"rows": rows, "entries": entries}

    def order(self, index: int) -> Arrays:
        stored = self.part("order", index)
        order = by_degree_in_windows(stored["degrees"])
        return {name: values[order] for name, values in stored.items()}

    def rows(self, index: int) -> Tile:
        stored, (first, last) = self.part("rows", index), self.bounds[index : index + 2]
        positions, own = self._positions[stored["nodes"]], stored["own"]
        order = np.lexsort((positions, (positions < first) | (positions >= last)))
        number = np.empty(len(order), np.int32)
        number[order] = np.arange(len(order))
        tails, heads = np.repeat(number[own], np.diff(stored["indptr"])), number[stored["columns"]]
        entries = np.flatnonzero(tails != heads)
        entries = entries[np.argsort(tails[entries], kind="stable")]
        return Tile(
            nodes=stored["nodes"][order],
            positions=positions[order],
            diagonal=stored["diagonal"][order],
            strength=stored["strength"][order],
            indptr=np.cumsum(np.r_[0, np.bincount(tails[entries], minlength=len(own))]),
            columns=heads[entries],
            weights=one_if_equal(some_weights(stored["weights"], entries)),
        )

    def edges(self, index: int) -> TileEdges:
        return TileEdges(**self.part("edges", index))

    @cached_property
    def _positions(self) -> np.ndarray:
        bounds = self.bounds
        positions = np.empty(bounds[-1], np.int32)
        for index in range(len(bounds) - 1):
            positions[self.order(index)["nodes"]] = np.arange(*bounds[index : index + 2])
        return positions

    def part(self, kind: str, index: int) -> Arrays:
        return self._record(tile_key(kind, index))


def tile_key(kind: str, tile: int) -> str:
    return f"tiles/{kind}/{tile}"


def by_degree_in_windows(degrees: np.ndarray) -> np.ndarray:
    """The order that sorts each `WINDOW` consecutive nodes by their degree, stably."""
    keys = np.minimum(degrees, 2**16 - 1).astype(np.uint16)  # which numpy sorts by their digits
    windows = np.split(keys, range(WINDOW, len(keys), WINDOW))
    orders = [WINDOW * k + np.argsort(own, kind="stable") for k, own in enumerate(windows)]
    return np.concatenate(orders)


def one_if_equal(weights: np.ndarray) -> np.ndarray:
    """The weights, or only the first if all are equal. Broadcasting restores them."""
    return weights[:1].copy() if (weights == weights[:1]).all() else weights


def some_weights(weights: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Index an array of weights that `one_if_equal` may have shortened."""
    return weights[: len(chosen)] if len(weights) == 1 else weights[chosen]


def joined_weights(parts: list[np.ndarray], lengths: list[int]) -> np.ndarray:
    """Concatenate arrays of weights of these full ``lengths``. Any of them may be shortened."""
    if len(weights := one_if_equal(np.concatenate([np.zeros(0), *parts]))) <= 1:
        return weights
    return np.concatenate(list(map(np.broadcast_to, parts, lengths)))
