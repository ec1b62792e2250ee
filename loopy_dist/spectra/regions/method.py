"""``method="regions"``: its job, and what to expect of it."""

from collections.abc import Callable
from functools import cached_property, partial

from loopy_dist import rates
from loopy_dist.engine.model import Cost
from loopy_dist.engine.runner import grid_stage
from loopy_dist.engine.stage import Fits, Stage
from loopy_dist.spectra.exact import ExactAnalysis
from loopy_dist.spectra.problem import Problem
from loopy_dist.spectra.regions.cost import cost_of, region_seconds, single_rounding
from loopy_dist.spectra.regions.cut import Cutter
from loopy_dist.spectra.regions.job import are_exact, job_of
from loopy_dist.spectra.regions.ordered import Regions

TYPICAL_SWEEPS = 5
_SMALLER_SIZES = 1000, 200, 50, 10, 2


class RegionAnalysis:
    """Predictions from the cut, which is made once and also serves the run."""

    def __init__(self, problem: Problem, cutter: Cutter, region_size: int | None = None) -> None:
        self._problem, self._region_size = problem, region_size
        self._cutter = cutter

    @cached_property
    def cost(self) -> Cost:
        if self._is_uncut and (whole := ExactAnalysis(self._problem, self._cutter).cost()):
            return whole
        setup = rates.CUT_SECONDS_PER_EDGE * len(self._regions.ends)
        return cost_of(self._problem, self._regions, TYPICAL_SWEEPS, setup, None, self._rounding)

    @property
    def is_exact(self) -> bool:
        return are_exact(self._regions, self._cutter)

    def stage(self) -> Stage:
        if self._is_uncut:
            return ExactAnalysis(self._problem, self._cutter).stage(self._advice)
        parts = self._problem, self._cutter, self._regions, self.cost, self._advice
        return grid_stage(job_of(*parts, self._rounding))

    @cached_property
    def _rounding(self) -> float:
        seconds = TYPICAL_SWEEPS * region_seconds(self._regions).sum() * (not self.is_exact)
        return single_rounding(self._problem, seconds, self._cutter.largest_weight)

    @property
    def _regions(self) -> Regions:
        return self._cutter.regions(self._region_size)

    @property
    def _is_uncut(self) -> bool:
        return len(self._regions.nodes) == self._cutter.size

    def _advice(self, fits: Fits) -> str:
        analysis = partial(RegionAnalysis, self._problem, self._cutter)
        return size_that_fits(self._regions.sizes.max(), lambda size: fits(analysis(size).cost))


def size_that_fits(largest: int, fits: Callable[[int], bool]) -> str:
    """Advice for a job that does not fit, and whose largest region has so many nodes."""
    for size in _SMALLER_SIZES:
        if size < largest and fits(size):
            return f"region_size={size} would fit"
    return "no region_size would fit: add workers or memory"
