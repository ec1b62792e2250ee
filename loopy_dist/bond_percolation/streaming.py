"""Drawing a realization of a graph that has tiles, with one tile's edges in memory at a time.

An edge whose ends are already connected when it appears changes no cluster. Without those edges, a
realization is a minimum spanning forest, and the forest of a graph is that of its parts' forests.
So each tile is drawn as a graph of its own, and only its forest is kept. Whenever the kept edges
fill their buffer, they are reduced to one forest again. newman_ziff.py then measures the clusters.

The nodes are numbered by their positions, so that most edges join nodes that are close in memory.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from loopy_dist.bond_percolation.newman_ziff import (
    Grid,
    Population,
    Realization,
    draw_realization,
    edge_between,
    ends_of,
    new_population,
    new_realization,
    reduce_to_forest,
)
from loopy_dist.bond_percolation.randomness import Rule
from loopy_dist.compiled.arrays import read_only
from loopy_dist.compiled.jit import kernel
from loopy_dist.engine.workers import raise_if_stopped
from loopy_dist.graph.rows import StoredRows

_BUFFER_EDGES = 1.5  # for each node. A reduction leaves less than one
_ENTRY_BYTES, _TILE_NODE_BYTES = 40, 50
_CACHED_ENTRIES = 1 << 20  # a graph with no more is read only once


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
    present: np.ndarray  # by row, like the next
    is_seed: np.ndarray
    has_seeds: bool

    def __post_init__(self) -> None:
        self._cached = list(self._read_tiles()) if _is_cached(self.rows) else None

    def new_realization(self, points: int) -> Realization:
        """Work space for `draw`. Each tile's edges are a part of their own in its ``order``.

        Its other arrays by edge are never written, and so take no memory.
        """
        rows = self.rows
        return new_realization(self.rule, rows.size, _buffer_length(rows), points, rows.tiles)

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
        run.start[:] = run.arrivals[:] = 0
        points, filled = len(run.arrivals) - 1, 0
        for index, (population, positions) in enumerate(self._cached or self._read_tiles()):
            raise_if_stopped()
            tile = new_realization(self.rule, len(positions), len(population.edges), points)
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
            if self.has_seeds:
                run.has_seed[target] = tile.has_seed[own]
            if places is not None:
                run.node_point[target] = tile.node_point[own]
                places[1][target] = places[0][population.rows[own]]

    def _read_tiles(self) -> Iterator[tuple[Population, np.ndarray]]:
        return map(self._read_tile, range(self.rows.tiles))

    def _read_tile(self, index: int) -> tuple[Population, np.ndarray]:
        """A tile with its edges to nodes at higher positions, and its nodes' positions."""
        tile = self.rows.tile(index)
        rows, positions = tile.nodes, read_only(tile.positions, np.uint32)
        # The halo's nodes from this one on have higher positions than the tile's own.
        higher = tile.size + (positions < self.rows.tile_bounds[index]).sum()
        graph = tile.indptr, tile.columns, tile.weights
        present, is_seed = self.present[rows], self.is_seed[rows]
        return new_population(self.rule, *graph, present, is_seed, higher, rows), positions


@kernel
def _renumber(edges: np.ndarray, numbers: np.ndarray, renumbered: np.ndarray) -> None:
    for at, edge in enumerate(edges):
        one, other = ends_of(edge)
        renumbered[at] = edge_between(numbers[one], numbers[other])
