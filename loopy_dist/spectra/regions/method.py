"""``method="regions"``: its forecast and its stage."""

from dataclasses import replace
from functools import cached_property, partial
from typing import cast

import numpy as np

from loopy_dist import rates
from loopy_dist.compiled.lanes import LANES
from loopy_dist.engine.model import Cost
from loopy_dist.engine.runner import grid_stage
from loopy_dist.engine.stage import Blocks, Fits, Stage
from loopy_dist.graph.rows import StoredRows
from loopy_dist.spectra.exact import ExactAnalysis
from loopy_dist.spectra.message_passing import SINGLE_MARGIN, SINGLE_UNIT
from loopy_dist.spectra.problem import Problem
from loopy_dist.spectra.regions.blocks import partition_regions, partition_tiles
from loopy_dist.spectra.regions.cut import Cutter
from loopy_dist.spectra.regions.model import RegionModel, form_a_forest
from loopy_dist.spectra.regions.ordered import Regions, Totals, cost_of

_TYPICAL_SWEEPS = 5
_SMALLER_SIZES = 1000, 200, 50, 10, 2  # to suggest as the region_size of a job that does not fit

_SAMPLED_SHARE = 1 / 20  # of a tiled graph's edges and nodes, but between these numbers of them:
_LEAST_SAMPLED, _MOST_SAMPLED = 1 << 20, 1 << 23
_MARGIN = 1.1  # on the memory, for the tiles that were not sampled
_CUTTING_BYTES = 170  # for each edge and node of the tile that is being cut

# Single precision
_WORTH_COMPILING = 0.5  # seconds of sweeps, below which a second kernel would not repay its cost
_RANGE = 1e9  # of η and the entries, within which even a hub's pivot can be squared


class RegionAnalysis:
    """Forecasts the cost of regions by cutting some tiles in this process.

    A graph in memory is a single tile, whose ``cutter`` is given. Its cut also serves the run. Of a
    tiled graph, which has no ``cutter``, only a sample is cut here, and the workers cut all tiles.
    """

    def __init__(self, problem: Problem, cutter: Cutter | None, region_size: int | None) -> None:
        self._problem, self._cutter, self._region_size = problem, cutter, region_size
        self._statistics = problem.matrix.rows.statistics
        self._largest_weight = cutter.largest_weight if cutter else problem.matrix.largest_entry

    @cached_property
    def cost(self) -> Cost:
        if self._uncut and (whole := self._uncut.cost()):
            return whole
        setup = rates.CUT_SECONDS_PER_EDGE * self._totals.edges
        cost = cost_of(self._problem, self._totals, _TYPICAL_SWEEPS, setup, self._rounding)
        if self._cutter:
            return cost
        # With no more blocks than tiles, each block's share of these bytes covers the cut of one.
        tiles, largest = len(self._tile_work), self._tile_work.max()
        planning = max(cost.planning_bytes, _CUTTING_BYTES * largest * tiles)
        return replace(cost, planning_bytes=planning, most_blocks=tiles, sweeps=_TYPICAL_SWEEPS)

    @property
    def is_exact(self) -> bool:
        """Whether the cut is known to break no loop. With tiles, only the planning can tell."""
        if not self._cutter:
            return False
        return form_a_forest(self._regions.tree_edges, self._statistics)

    def exact_nodes(self) -> np.ndarray:
        """A mask of the nodes in whose components the cut is known to break no loop."""
        if not (cutter := self._cutter):
            return np.zeros(self._statistics.nodes, bool)
        regions, components = self._regions, len(cutter.component_sizes)
        of_region = cutter.component[regions.nodes[regions.first_member]]
        tree_edges = np.bincount(of_region, regions.sizes - 1, components)
        return (tree_edges == cutter.component_sizes - 1)[cutter.component]

    def stage(self) -> Stage:
        if self._uncut:
            return self._uncut.stage(self._advice)
        model = RegionModel.of(
            self._problem,
            self._largest_weight,
            rounding=self._rounding,
            exact=self.is_exact,
            region_size=self._region_size,
            on_edges=self._problem.on_edges,
        )
        if self._cutter:
            partition = partial(partition_regions, self._cutter, self._regions)
        else:
            partition = partial(partition_tiles, self._tile_work)
        return grid_stage(Blocks(model, self.cost, len(model.z), partition, self._advice))

    @cached_property
    def _regions(self) -> Regions:
        assert self._cutter is not None
        return self._cutter.regions(self._region_size)

    @cached_property
    def _uncut(self) -> ExactAnalysis | None:
        """The exact method, if the cut has left every component whole."""
        if self._cutter and len(self._regions.nodes) == self._cutter.size:
            return ExactAnalysis(self._problem, self._cutter)
        return None

    @cached_property
    def _totals(self) -> Totals:
        """The totals of all regions. A sample's mean gives the time, and its worst the memory."""
        if self._cutter:
            return self._regions.totals(self._cutter.is_border)
        tiles, sample = self._sampled_tiles(), []
        for tile in tiles:
            cutter = Cutter(self._problem.matrix, tile)
            sample.append(cutter.regions(self._region_size).totals(cutter.is_border))
        scaled = np.transpose(sample) * (self._tile_work.sum() / self._tile_work[tiles])
        mean, largest = Totals(*scaled.mean(axis=1)), Totals(*np.max(sample, axis=0))
        return Totals(*_MARGIN * scaled.max(axis=1))._replace(
            seconds=mean.seconds,
            edges=self._statistics.edges,
            workspace_cells=2 * largest.workspace_cells,
            largest_size=largest.largest_size,
        )

    def _sampled_tiles(self) -> list[int]:
        """Some tiles of ordinary size: the densest, the sparsest, and then any others."""
        (edges, nodes), work = self._tile_sizes, self._tile_work
        ordinary = np.flatnonzero(work >= work.mean() / 2)
        density = edges[ordinary] / nodes[ordinary]
        extremes = ordinary[[density.argmax(), density.argmin()]]
        others = np.random.default_rng(0).permutation(ordinary)[:6]
        tiles = list(dict.fromkeys(np.r_[extremes, others].tolist()))
        enough = np.clip(_SAMPLED_SHARE * work.sum(), _LEAST_SAMPLED, _MOST_SAMPLED)
        return tiles[: np.searchsorted(np.cumsum(work[tiles]), enough) + 1]

    @cached_property
    def _tile_sizes(self) -> tuple[np.ndarray, np.ndarray]:
        """Each tile's numbers of edges and of nodes."""
        record = cast(StoredRows, self._problem.matrix.rows).tiling.sizes
        return record["edges"], record["nodes"]

    @property
    def _tile_work(self) -> np.ndarray:
        return np.add(*self._tile_sizes)

    @cached_property
    def _rounding(self) -> float:
        """The relative error of single precision, if it is harmless and saves time. Otherwise 0.

        Without pivoting, rounding errors grow by up to (weight / η)².
        """
        z, matrix = self._problem.z, self._problem.matrix
        eta = z.imag.min()
        if self.is_exact or form_a_forest(self._statistics.edges, self._statistics):
            return 0
        seconds = _TYPICAL_SWEEPS * self._totals.seconds * len(z)
        if matrix.parts * len(z) <= LANES or seconds < _WORTH_COMPILING:
            return 0
        if not 1 / _RANGE < eta <= max(abs(z).max(), matrix.largest_entry) < _RANGE:
            return 0
        bound = float(SINGLE_UNIT * (1 + self._largest_weight / eta) ** 2)
        return bound if SINGLE_MARGIN * bound <= self._problem.tol else 0

    def _advice(self, fits: Fits) -> str:
        """What to do if the job does not fit."""
        for size in _SMALLER_SIZES:
            smaller = RegionAnalysis(self._problem, self._cutter, size)
            if size < self._totals.largest_size and fits(smaller.cost):
                return f"region_size={size} would fit"
        return "no region_size would fit: add workers or memory"
