"""``method="exact"``: each component as one region, or by its eigenvalues if that costs less."""

import math
from collections.abc import Callable

import numpy as np

from loopy_dist.compiled.lanes import whole_lanes
from loopy_dist.engine.job import Fits, MapReduce, MessagePassing
from loopy_dist.engine.model import Cost
from loopy_dist.errors import InputError
from loopy_dist.spectra.exact_dense import dense_cost, dense_work
from loopy_dist.spectra.problem import Problem
from loopy_dist.spectra.regions.cost import SQUARE_SECONDS, cost_of
from loopy_dist.spectra.regions.cut import Cutter
from loopy_dist.spectra.regions.job import job_of
from loopy_dist.spectra.regions.ordered import Regions
from loopy_dist.spectra.rounding import is_delicate

_SETUP_SECONDS_PER_EDGE = 0.4e-6
_MOST_SQUARES = 1e14  # hours for one grid point, and a front of hundreds of gigabytes
_MOST_DENSE_BYTES = 4e9
_SECONDS_FOR_STABILITY = 2.0  # what the dense route may cost where η is too small for the other
_CURE = 'use method="regions" or method="kpm", which need far less'


class ExactAnalysis:
    """Predictions from the elimination order, which is found once and also serves the run."""

    def __init__(self, problem: Problem, cutter: Cutter) -> None:
        self._problem, self._cutter = problem, cutter
        self._dense = dense_cost(problem, np.bincount(self._cutter.component))

    def cost(self, give_up_seconds: float = math.inf) -> Cost | None:
        """None if the whole grid would take longer than that, on one nominal core."""
        found, _ = self._cheapest(give_up_seconds)
        return found

    def work(self, advice: Callable[[Fits], str] = lambda _: _CURE) -> MessagePassing | MapReduce:
        cost, regions = self._cheapest(math.inf)
        if cost is None:
            raise InputError(
                f"the exact method would need more than {_MOST_SQUARES:.0e} multiplications for "
                f"each grid point, and hundreds of gigabytes for the fill: {_CURE}"
            )
        if regions is None:
            return dense_work(self._problem, cost)
        return job_of(self._problem, self._cutter, regions, cost, advice)

    def _cheapest(self, most_seconds: float) -> tuple[Cost | None, Regions | None]:
        """The dense route has no regions."""
        problem, points = self._problem, len(self._problem.z)
        dense_seconds = self._dense.seconds * points
        may_be_dense = self._dense.indivisible_bytes <= _MOST_DENSE_BYTES
        if may_be_dense and dense_seconds <= most_seconds:
            delicate = is_delicate(problem.z, self._cutter.largest_weight)
            if delicate and dense_seconds <= _SECONDS_FOR_STABILITY:
                return self._dense, None
            cost, regions = self._sparse(dense_seconds)
            return cost or self._dense, regions
        return self._sparse(most_seconds)

    def _sparse(self, most_seconds: float) -> tuple[Cost | None, Regions | None]:
        problem, edges = self._problem, self._cutter.rows.nnz / 2
        limit = min(most_seconds / (SQUARE_SECONDS * whole_lanes(len(problem.z))), _MOST_SQUARES)
        fewest_squares = edges**2 / self._cutter.size
        if fewest_squares <= limit and (regions := self._cutter.whole(limit)):
            cost = cost_of(problem, regions, 1, _SETUP_SECONDS_PER_EDGE * edges)
            if cost.seconds * len(problem.z) <= most_seconds:
                return cost, regions
        return None, None
