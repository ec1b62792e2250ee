"""Drawing a realization of a graph that has tiles, with one tile's edges in memory at a time.

An edge whose ends are already connected when it appears changes no cluster. Without those edges, a
realization is a minimum spanning forest, and the forest of a graph is that of its parts' forests.
So each tile is drawn as a graph of its own, and only its forest is kept. Whenever the kept edges
fill their buffer, they are reduced to one forest again. newman_ziff.py then measures the clusters.

The nodes are numbered by their positions, so that most edges join nodes that are close in memory.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from loopy_dist.bond_percolation.newman_ziff import (
    Grid,
    Population,
    Realization,
    draw_realization,
    edge_between,
    ends_of,
    new_realization,
    reduce_to_forest,
)
from loopy_dist.bond_percolation.randomness import Rule
from loopy_dist.compiled.arrays import read_only
from loopy_dist.compiled.jit import kernel, unsigned
from loopy_dist.engine.workers import raise_if_stopped
from loopy_dist.graph.rows import StoredRows

_BUFFER_EDGES = 1.5  # for each node. A reduction leaves less than one
_ENTRY_BYTES, _TILE_NODE_BYTES = 40, 50
_CACHED_ENTRIES = 1 << 20  # a graph with no more is read only once


class _TilePopulation(NamedTuple):
    """A tile in the form from which its realizations are drawn."""

    population: Population  # with the edges to nodes at higher positions
    positions: np.ndarray  # of its nodes


def tile_bytes(rows: StoredRows) -> int:
    """The memory in which a task reads and draws the largest tile."""
    entries, own = int(rows.tile_entries.max()), int(np.diff(rows.tile_bounds).max())
    size = _ENTRY_BYTES * entries + _TILE_NODE_BYTES * min(own + entries, rows.size)
    # The reader of format 1 keeps each node's position, and sorts each tile by those.
    return size if rows.version > 1 else 4 * rows.size + 2 * size


def streaming_bytes(rows: StoredRows, points: int) -> int:
    """The memory that a task needs for its edges, apart from the arrays by node."""
    return 8 * _buffer_length(rows) + 8 * rows.tiles * (points + 2) + tile_bytes(rows)


def cached_bytes(rows: StoredRows) -> int:
    """The memory in which a worker keeps the tiles of a small graph."""
    return 30 * (2 * rows.statistics.edges + rows.size) if _is_cached(rows) else 0


def _is_cached(rows: StoredRows) -> bool:
    return 2 * rows.statistics.edges + rows.size <= _CACHED_ENTRIES


def _buffer_length(rows: StoredRows) -> int:
    most = int(_BUFFER_EDGES * rows.size) + int(rows.tile_entries.max())
    return min(most, rows.statistics.edges)


@dataclass
class TiledGraph:
    """A graph with tiles, and its probabilities. All tasks of a worker share it."""

    rule: Rule
    rows: StoredRows
    present: np.ndarray | None  # by row, like the next; None if all are 1
    is_seed: np.ndarray | None

    def __post_init__(self) -> None:
        self._cached = list(self._read_tiles()) if _is_cached(self.rows) else None

    def new_realization(self, points: int) -> Realization:
        """Work space for `draw`. Each tile's edges are a part of their own in its ``order``."""
        nodes = self.rows.size
        return Realization(
            node_point=np.zeros(nodes, np.uint32),
            time=np.empty(0),
            kept_point=np.empty(0, np.uint32),
            edge_point=np.empty(0, np.uint32),
            order=np.zeros(_buffer_length(self.rows), np.uint64),  # which is read ahead
            start=np.zeros((self.rows.tiles, points + 2), np.int64),
            arrivals=np.zeros((points + 1, 2), np.int64),
            parent=np.empty(nodes, np.uint32),
            size=np.empty(nodes, np.uint32),
            has_seed=np.zeros(nodes, np.uint8),
        )

    def draw(
        self,
        grid: Grid,
        key: np.uint64,
        number: int,
        run: Realization,
        places: tuple[np.ndarray, np.ndarray] | None,
    ) -> None:
        """Fill ``run`` with a realization, as `draw_realization` does for a graph in memory.

        If the nodes' clusters are to be recorded, ``places`` has their `Membership.place` by row,
        and an array that receives the same by position.
        """
        run.start[:], run.arrivals[:], filled = 0, 0, 0
        for index, (population, positions) in enumerate(self._tiles()):
            raise_if_stopped()
            tile = new_realization(population, len(run.arrivals) - 1)
            draw_realization(population, grid, key, number, tile)
            edges = reduce_to_forest(tile)
            if filled + edges > len(run.order):
                filled = reduce_to_forest(run)
            _renumber(tile.order[:edges], positions, run.order[filled:])
            run.start[index] = filled + tile.start[0]
            run.arrivals[:] += tile.arrivals
            filled += edges

            # These arrays take memory only where they are written.
            own, target = slice(population.own), slice(*self.rows.tile_bounds[index : index + 2])
            if self.is_seed is not None:
                run.has_seed[target] = tile.has_seed[own]
            if places is not None:
                run.node_point[target] = tile.node_point[own]
                places[1][target] = places[0][population.rows[own]]

    def _tiles(self) -> Iterable[_TilePopulation]:
        return self._cached or self._read_tiles()

    def _read_tiles(self) -> Iterator[_TilePopulation]:
        return map(self._read_tile, range(self.rows.tiles))

    def _read_tile(self, index: int) -> _TilePopulation:
        tile = self.rows.tile(index)
        own, rows = tile.size, read_only(tile.nodes, np.uint32)
        # The halo's nodes from this one on have higher positions than the tile's own.
        higher = own + np.searchsorted(tile.positions[own:], self.rows.tile_bounds[index])
        weights = np.empty(0)
        if self.rule.is_weighted:
            weights = np.broadcast_to(tile.weights, tile.columns.shape)
        edges, kept = np.empty(len(tile.columns), np.uint64), np.empty(len(weights))
        count = _list_edges(
            read_only(tile.indptr, np.int64),
            read_only(tile.columns, np.int32),
            read_only(weights, float),
            higher,
            edges,
            kept,
        )
        present = np.ones(len(rows)) if self.present is None else self.present[rows].astype(float)
        is_seed = np.zeros(len(rows), bool) if self.is_seed is None else self.is_seed[rows]
        seeds = np.flatnonzero(is_seed[:own])
        population = Population(
            self.rule, edges[:count], kept[:count], present, is_seed, seeds, own, rows
        )
        return _TilePopulation(population, read_only(tile.positions, np.uint32))


@kernel
def _list_edges(
    indptr: np.ndarray,
    columns: np.ndarray,
    weights: np.ndarray,
    higher: int,
    edges: np.ndarray,
    edge_weights: np.ndarray,
) -> int:
    """List a tile's entries that lead to a higher position, and any weights. Returns how many."""
    own, count = len(indptr) - 1, 0
    for node in range(own):
        for entry in range(unsigned(indptr[node]), unsigned(indptr[node + 1])):
            other = columns[entry]
            edges[unsigned(count)] = edge_between(node, other)
            if len(weights):
                edge_weights[unsigned(count)] = weights[entry]
            count += ((node < other) & (other < own)) | (other >= higher)
    return count


@kernel
def _renumber(edges: np.ndarray, numbers: np.ndarray, renumbered: np.ndarray) -> None:
    for at, edge in enumerate(edges):
        one, other = ends_of(edge)
        renumbered[at] = edge_between(numbers[one], numbers[other])
