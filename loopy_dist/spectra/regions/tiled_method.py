"""``method="regions"`` on a tiled graph: its job, and what a sample of the tiles foretells."""

from functools import cached_property, partial

import numpy as np

from loopy_dist import rates
from loopy_dist.compiled.lanes import LANES
from loopy_dist.engine.model import Cost
from loopy_dist.engine.runner import grid_stage
from loopy_dist.engine.stage import Blocks, Fits, Stage
from loopy_dist.graph.rows import StoredRows
from loopy_dist.graph.tiles import TILE_SIZES
from loopy_dist.spectra.problem import Problem
from loopy_dist.spectra.regions.cost import cost_of, single_rounding
from loopy_dist.spectra.regions.cut import TileCutter
from loopy_dist.spectra.regions.method import TYPICAL_SWEEPS, size_that_fits
from loopy_dist.spectra.regions.model import RegionModel
from loopy_dist.spectra.regions.tiled_blocks import (
    cut_tiles,
    introduce_blocks,
    lay_out_tiles,
    plan_tiles,
)

_SAMPLED_SHARE = 1 / 20  # of the graph, within these bounds on its edges and nodes:
_LEAST_SAMPLED, _MOST_SAMPLED = 1 << 20, 1 << 23
_CUTTING_BYTES = 170  # for each edge and node of the tile that is being cut
_MARGIN = 1.1  # for the tiles that were not sampled


class TiledAnalysis:
    """Predictions from cutting a few tiles here. The workers cut them all."""

    is_exact = False  # only the planning can tell

    def __init__(self, problem: Problem, region_size: int | None = None) -> None:
        rows = problem.matrix.rows
        assert isinstance(rows, StoredRows)
        self._problem, self._rows, self._region_size = problem, rows, region_size

    @cached_property
    def cost(self) -> Cost:
        lengths, selected = self._lengths, self._problem.selected
        costs = [(cost, lengths.sum() / lengths[tile]) for tile, (cost, _) in self._sample.items()]

        def most(name: str) -> float:
            return _MARGIN * max(getattr(cost, name) * scale for cost, scale in costs)

        return Cost(
            plan_bytes=most("plan_bytes"),
            # There are no more blocks than tiles, so a block's part covers the cut of a tile.
            planning_bytes=max(
                most("planning_bytes"), _CUTTING_BYTES * lengths.max() * len(lengths)
            ),
            state_bytes=most("state_bytes") + (0 if selected is None else 32.0 * len(selected)),
            seconds=float(np.mean([cost.seconds * scale for cost, scale in costs])),
            indivisible_bytes=2 * max(cost.indivisible_bytes for cost, _ in costs),
            most_blocks=len(lengths),
            sweeps=TYPICAL_SWEEPS,
            lanes=costs[0][0].lanes,
        )

    def stage(self) -> Stage:
        problem, statistics = self._problem, self._rows.statistics
        model = RegionModel(
            z=problem.z,
            tol=problem.tol,
            nodes=statistics.nodes,
            largest_weight=problem.matrix.largest_entry,
            components=statistics.components,
            exact=self.is_exact,
            phases=1,
            rounds=(partial(cut_tiles, self._region_size), introduce_blocks, plan_tiles),
            rounding=self._rounding,
        )
        partition = partial(lay_out_tiles, self._lengths)
        return grid_stage(Blocks(model, self.cost, len(problem.z), partition, self._advice))

    @cached_property
    def _rounding(self) -> float:
        rows, weight = self._rows, self._problem.matrix.largest_entry
        is_tree = rows.statistics.edges == rows.size - rows.statistics.components  # and so exact
        seconds = rates.CUT_SECONDS_PER_EDGE / LANES * rows.statistics.edges * (not is_tree)
        return single_rounding(self._problem, seconds, weight)

    @cached_property
    def _sizes(self) -> tuple[np.ndarray, np.ndarray]:
        record = self._rows.record(TILE_SIZES)
        return record["edges"], record["nodes"]

    @cached_property
    def _lengths(self) -> np.ndarray:
        """A measure of each tile's work."""
        return np.add(*self._sizes)

    @cached_property
    def _sample(self) -> dict[int, tuple[Cost, int]]:
        """The cost and the largest region of some tiles: the extremes first, then any others."""
        (edges, nodes), lengths = self._sizes, self._lengths
        usual = np.flatnonzero(lengths >= lengths.mean() / 2)
        density = edges[usual] / nodes[usual]
        others = np.random.default_rng(0).permutation(usual)[:6]
        room = np.clip(_SAMPLED_SHARE * lengths.sum(), _LEAST_SAMPLED, _MOST_SAMPLED)
        sample = {}
        for tile in dict.fromkeys([usual[density.argmax()], usual[density.argmin()], *others]):
            if room > 0:
                sample[int(tile)], room = self._cut(int(tile)), room - lengths[tile]
        return sample

    def _cut(self, tile: int) -> tuple[Cost, int]:
        cutter = TileCutter(self._problem.matrix, tile)
        regions = cutter.regions(self._region_size)
        members = np.bincount(regions.nodes)
        is_shared = cutter.is_border | (members > 1)
        state_rows = members[is_shared].sum() + is_shared.sum() + cutter.is_border.sum()
        setup = rates.CUT_SECONDS_PER_EDGE * len(regions.ends)
        cost = cost_of(
            self._problem, regions, TYPICAL_SWEEPS, setup, float(state_rows), self._rounding
        )
        return cost, int(regions.sizes.max())

    def _advice(self, fits: Fits) -> str:
        largest = max(size for _, size in self._sample.values())
        return size_that_fits(largest, lambda size: fits(TiledAnalysis(self._problem, size).cost))
