"""Splitting a graph's edges into regions. The result depends on the graph and ``region_size``."""

from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp

from loopy_dist.compiled.arrays import read_only, starts
from loopy_dist.errors import InputError
from loopy_dist.graph.components import components_of
from loopy_dist.graph.matrices import Matrix, MatrixRows
from loopy_dist.graph.rows import StoredRows
from loopy_dist.graph.tiles import TileEdges
from loopy_dist.linalg.metis import dissection_ranks
from loopy_dist.linalg.ordering import minor_exceeds
from loopy_dist.memory import free_memory
from loopy_dist.reporting import format_bytes
from loopy_dist.spectra.regions.cliques import count_triangles, cover_by_cliques, upward_edges
from loopy_dist.spectra.regions.merging import merge_cliques
from loopy_dist.spectra.regions.ordered import Edges, Regions, order_regions

# Without a region_size, cost decides. It is counted as the sum of the squared column counts.
_USUAL_SIZE = 1000
_WHOLE_PER_EDGE = 1000  # a component left whole needs one solve, and has no error
_REGION_PER_EDGE = 150
_PER_TRIANGLE = 10  # a clique costs 2 for each of its triangles, and must stay whole
_WORTH_SCREENING = 20_000  # nodes
_LARGEST_IN_TILE = 20_000  # nodes of a region; a sample of the tiles must foretell the memory
_BYTES_PER_ENTRY = 80  # to load a tiled graph whole and order it


class Cutter:
    """Finds a matrix's regions, and remembers them."""

    def __init__(self, matrix: Matrix) -> None:
        if matrix.rows.tiles and (needed := _BYTES_PER_ENTRY * matrix.rows.entries) > free_memory():
            raise InputError(
                f"the exact method needs the whole graph in this process, at least "
                f'{format_bytes(needed)}: use method="regions" or method="kpm", which do not'
            )
        self._begin(matrix.whole(), matrix.rows.statistics.components)

    def _begin(self, rows: MatrixRows, components: int) -> None:
        self.rows, self.diagonal = rows
        self.components, self.size = components, len(rows.diagonal)
        self._cuts: dict[int | None, Regions] = {}
        self._whole: Regions | None = None
        self._giant_least = -1.0  # the largest component is known to cost more

    def whole(self, limits: np.ndarray) -> tuple[Regions, np.ndarray]:
        """One region for each component, and which are left out as costing more than ``limits``."""
        if (known := self._whole) is not None:
            first = known.nodes[starts(known.sizes)[:-1]]
            if (known.squares() <= limits[self.component[first]]).all():
                return known, np.zeros(self.components, bool)
        limits = limits.copy()
        if self.giant_exceeds(limits[self.giant]):
            limits[self.giant] = -1
        regions, refused = self._order_components(limits)
        regions = Regions.joined([regions, self._isolated])
        self._whole = self._whole if refused.any() else regions
        return regions, refused

    def regions(self, region_size: int | None) -> Regions:
        """The cut for this ``region_size``, which is made only once."""
        if region_size not in self._cuts:
            regions = Regions.joined([*self._cut(region_size), self._isolated])
            self._cuts[region_size] = regions
            if len(regions.nodes) == self.size:
                self._whole = regions
        return self._cuts[region_size]

    @cached_property
    def edges(self) -> Edges:
        return upward_edges(*self._pattern, read_only(self.rows.data))

    @cached_property
    def _pattern(self) -> tuple[np.ndarray, np.ndarray]:
        return self.rows.indptr.astype(np.int64), read_only(self.rows.indices, np.int32)

    @cached_property
    def giant(self) -> int:
        return int(np.bincount(self.component).argmax())

    def giant_exceeds(self, limit: float) -> bool:
        """True if the largest component certainly costs more than ``limit``; False if unknown."""
        if limit > self._giant_least:
            nodes = np.flatnonzero(self.component == self.giant)
            is_large = len(nodes) > _WORTH_SCREENING and limit < np.inf
            # Trying for more costs no more, and mostly settles the cut's question too.
            for tried in sorted({limit, max(limit, 2 * _WHOLE_PER_EDGE * self.rows.nnz)})[::-1]:
                if is_large and minor_exceeds(*self._pattern, nodes, float(tried)):
                    self._giant_least = tried
                    break
        return limit <= self._giant_least

    def _order_components(self, limits: np.ndarray) -> tuple[Regions, np.ndarray]:
        """Order each component as one region. Also returns which exceeded their ``limits``."""
        order = partial(order_regions, self.edges, self.size, self._edge_component, limits)
        regions, refused = order()
        to_beat = limits[self.giant] if refused[self.giant] else regions.squares().sum()
        if (ranks := dissection_ranks(self.rows, to_beat)) is not None:
            other, left = order(ranks)
            if (left.sum(), other.squares().sum()) < (refused.sum(), regions.squares().sum()):
                regions, refused = other, left
        if refused[self.giant]:
            self._giant_least = max(self._giant_least, limits[self.giant])
        return regions, refused

    @cached_property
    def largest_weight(self) -> float:
        return float(np.abs(self.rows.data).max(initial=0))

    @cached_property
    def component(self) -> np.ndarray:
        if self.components == 1:
            return np.zeros(self.size, np.int32)
        return components_of(self.rows)[1].astype(np.int32)

    @cached_property
    def _edge_component(self) -> np.ndarray:
        return self.component[self.edges.tails]

    @cached_property
    def _isolated(self) -> Regions:
        return Regions.isolated(np.flatnonzero(np.diff(self.rows.indptr) == 0))

    @cached_property
    def triangles(self) -> np.ndarray:
        return count_triangles(self._first_edge(self.edges), self.edges.heads)

    def _first_edge(self, edges: Edges) -> np.ndarray:
        return starts(np.bincount(edges.tails, minlength=self.size).astype(np.int32))

    def _whole_limits(self) -> np.ndarray:
        """What each component may cost as one region, if no ``region_size`` is given."""
        limits = _WHOLE_PER_EDGE * np.bincount(self._edge_component, minlength=self.components)
        return limits + 3 * _PER_TRIANGLE * np.bincount(self.component, self.triangles)

    def _cut(self, region_size: int | None) -> Iterator[Regions]:
        """The components that are cheap enough to stay whole, and then the regions of the rest."""
        if region_size is None:
            limits = self._whole_limits()
        else:
            limits = np.where(np.bincount(self.component) <= region_size, np.inf, -1)
        if self.giant_exceeds(limits[self.giant]):
            limits[self.giant] = -1
        refused = limits < 0
        if not refused.all():
            whole, refused = self._order_components(limits)
            yield whole
        if refused.any():
            yield from self._divide(self.edges.select(refused[self._edge_component]), region_size)

    def _divide(self, edges: Edges, region_size: int | None) -> Iterator[Regions]:
        """Grow these edges into regions. A patch that costs too much falls back to its patches."""
        start = self._first_edge(edges)
        cliques = cover_by_cliques(start, edges.heads, self.triangles, region_size or self.size)
        levels = merge_cliques(edges, self.size, cliques, region_size or _USUAL_SIZE)
        per_node = _PER_TRIANGLE * self.triangles / np.maximum(np.diff(start), 1)
        allowance = _REGION_PER_EDGE + per_node[edges.tails]
        while len(edges.tails):
            patch = _patch_of_edge(levels)
            limits = np.bincount(patch, allowance)
            if region_size is not None or len(levels) == 1:
                limits[:] = np.inf
            regions, refused = order_regions(edges, self.size, patch, limits)
            yield regions
            left = refused[patch]
            edges, allowance = edges.select(left), allowance[left]
            levels = [levels[0][left], *levels[1:-1]]


class TileCutter(Cutter):
    """Finds the regions of one tile's edges. Its nodes are numbered as in `nodes`."""

    def __init__(self, matrix: Matrix, index: int) -> None:
        assert isinstance(matrix.rows, StoredRows)
        tile = matrix.rows.tile(TileEdges, index)
        self.nodes, self.is_border = tile.nodes, tile.is_border
        weights = np.broadcast_to(tile.weights, tile.tails.shape)
        weights = matrix.weights_from(weights, tile.strength[tile.tails], tile.strength[tile.heads])
        ends = np.concatenate([tile.tails, tile.heads]), np.concatenate([tile.heads, tile.tails])
        edges = sp.csr_array((np.r_[weights, weights.conj()], ends), (len(self.nodes),) * 2)
        components, self.component = components_of(edges)
        diagonal = matrix.diagonal_from(tile.diagonal, tile.strength)
        self._begin(MatrixRows(edges, diagonal), components)

    def _whole_limits(self) -> np.ndarray:
        """A piece of a larger component is solved in every sweep, like any other region."""
        limits = super()._whole_limits()
        limits[np.bincount(self.component, self.is_border) > 0] *= (
            _REGION_PER_EDGE / _WHOLE_PER_EDGE
        )
        limits[np.bincount(self.component) > _LARGEST_IN_TILE] = -1
        return limits


def _patch_of_edge(levels: list[np.ndarray]) -> np.ndarray:
    patch = levels[-1]
    for level in levels[-2::-1]:
        patch = patch[level]
    return patch
