"""``method="exact"``: sparse elimination or dense eigenvalues, whichever costs less.

Sparse elimination is the method of regions/ with one region for each component, so that there are
no messages and no sweeps. Large components that would fill in are diagonalized instead.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from loopy_dist import rates
from loopy_dist.compiled.lanes import LANES, whole_lanes
from loopy_dist.engine.model import Block, Cost
from loopy_dist.engine.runner import grid_stage
from loopy_dist.engine.stage import Blocks, Fits, Stage
from loopy_dist.errors import InputError
from loopy_dist.spectra.eigenvalues import dense_cost, dense_needs, dense_stage
from loopy_dist.spectra.message_passing import has_tiny_eta, rounding_errors
from loopy_dist.spectra.problem import Problem
from loopy_dist.spectra.regions.blocks import partition_regions, plan_block
from loopy_dist.spectra.regions.cut import Cutter
from loopy_dist.spectra.regions.model import RegionModel
from loopy_dist.spectra.regions.ordered import Regions, cost_of

_MOST_SQUARES = 1e14  # hours for one grid point, and a front of hundreds of gigabytes
_MOST_DENSE_BYTES = 4e9
_FEWEST_DENSE = 200  # nodes of a component, for it to be worth a call of LAPACK
# The time that dense eigenvalues may take, although elimination would be quicker:
_SECONDS_FOR_NO_KERNELS = 0.15  # to spare the default all compiling
_SECONDS_FOR_STABILITY = 2.0  # if η is so small that rounding may spoil the elimination
_SECONDS_IF_SPOILED = 600.0  # if a measurement shows that it does
_POINTS_AT_ONCE = 32  # in that measurement
_ADVICE = 'use method="regions" or method="kpm", which need far less'


class _Route(NamedTuple):
    """A way to the exact answer."""

    cost: Cost
    regions: Regions | None = None  # the components to eliminate; None if all are diagonalized
    dense_nodes: np.ndarray = np.zeros(0, int)  # of the components that those regions leave out


def least_seconds(problem: Problem) -> float:
    """A lower bound on the exact method's forecast, which needs no look at the matrix.

    Either route takes that long: to order all edges, or to diagonalize components of equal size.
    """
    statistics = problem.matrix.rows.statistics
    each = dense_needs(problem, np.array([statistics.nodes / statistics.components]))[0].item()
    return min(rates.ORDERING_SECONDS_PER_EDGE * statistics.edges, statistics.components * each)


class ExactAnalysis:
    """The exact method's forecast and stage. Both use the same elimination order."""

    def __init__(self, problem: Problem, cutter: Cutter, is_default: bool = False) -> None:
        self._problem, self._cutter, self._is_default = problem, cutter, is_default
        self._dense = dense_cost(problem, cutter.component_sizes)
        self._dense_seconds = self._dense.seconds * len(problem.z)
        self._dense_fits = self._dense.indivisible_bytes <= _MOST_DENSE_BYTES
        self._has_tiny_eta = has_tiny_eta(problem.z, cutter.largest_weight)

    def cost(self, most_seconds: float = math.inf) -> Cost | None:
        """The forecast, or None if the grid would take more than that on one nominal core."""
        route = self._cheapest_route(most_seconds)
        return route.cost if route else None

    def stage(self, advice: Callable[[Fits], str] = lambda _: _ADVICE) -> Stage:
        """The stage that computes the grid. ``advice`` says what to do if it does not fit."""
        problem, route = self._problem, self._cheapest_route(math.inf)
        if route is None:
            raise InputError(
                f"the exact method would need more than {_MOST_SQUARES:.0e} multiplications for "
                f"each grid point, and hundreds of gigabytes for the fill: {_ADVICE}"
            )
        if route.regions is None:
            return dense_stage(problem, self._dense)
        model = RegionModel.of(
            problem, self._cutter.largest_weight, exact=True, phases=0, on_edges=problem.on_edges
        )
        may_switch = self._dense_fits and self._dense_seconds <= _SECONDS_IF_SPOILED
        if self._has_tiny_eta and may_switch and self._is_spoiled_by_rounding(model, route.regions):
            return dense_stage(problem, self._dense)
        partition = partial(
            partition_regions, self._cutter, route.regions, dense_nodes=route.dense_nodes
        )
        return grid_stage(Blocks(model, route.cost, len(problem.z), partition, advice))

    def _is_spoiled_by_rounding(self, model: RegionModel, regions: Regions) -> bool:
        """Eliminate in this process, until a point's rounding error exceeds ``tol``."""
        problem = self._problem
        (share,), common = partition_regions(self._cutter, regions, 1)
        plan = plan_block(Block(0, 1, problem.matrix, share, common, problem.selected), {}, {})
        points = np.arange(len(problem.z))
        return any(
            rounding_errors(model.outputs(plan, batch, {}).totals).max() > problem.tol
            for batch in np.split(points, points[_POINTS_AT_ONCE::_POINTS_AT_ONCE])
        )

    def _cheapest_route(self, most_seconds: float) -> _Route | None:
        dense, seconds = _Route(self._dense), self._dense_seconds
        if not self._dense_fits or seconds > most_seconds:
            return self._sparse_route(most_seconds)
        if self._is_default and not self._problem.is_real and seconds <= _SECONDS_FOR_NO_KERNELS:
            return dense
        if self._has_tiny_eta and seconds <= _SECONDS_FOR_STABILITY:
            return dense
        return self._sparse_route(seconds) or dense

    def _sparse_route(self, most_seconds: float) -> _Route | None:
        """Eliminate all components, except for large ones whose eigenvalues cost less."""
        problem, cutter, points = self._problem, self._cutter, len(self._problem.z)
        sizes, edges = cutter.component_sizes, cutter.component_edges
        seconds, needed = dense_needs(problem, sizes)
        may_be_dense = (needed <= _MOST_DENSE_BYTES) & (seconds < most_seconds)
        may_be_dense &= (sizes >= _FEWEST_DENSE) & (len(sizes) > 1)
        # A plan's dense components report no edges, and cannot be grounded.
        may_be_dense &= not (problem.on_edges or problem.is_real)

        # Limit each component's sum of squared column counts. A negative limit cannot be met.
        seconds_per_square = rates.ELIMINATION_SECONDS_PER_SQUARE * whole_lanes(points) / LANES
        limits = np.where(may_be_dense, seconds, most_seconds) / seconds_per_square
        limits = np.minimum(limits, _MOST_SQUARES)
        limits[edges**2 / sizes > limits] = -1  # even if nothing filled in
        if (limits[~may_be_dense] < 0).any() or (limits < 0).all():
            return None
        if not may_be_dense[cutter.giant] and cutter.giant_exceeds(limits[cutter.giant]):
            return None
        regions, is_dense = cutter.whole_components(limits)
        if is_dense[~may_be_dense].any() or is_dense.all():
            return None

        setup = rates.ORDERING_SECONDS_PER_EDGE * edges.sum() + seconds[is_dense].sum()
        cost = cost_of(problem, regions.totals(cutter.is_border), 1, setup)
        # The plan keeps the dense components' eigenvectors, if nodes' own results are wanted.
        kept = 8.0 * (sizes[is_dense] ** 2).sum() if problem.wanted else 0
        dense_bytes = needed[is_dense].max(initial=0) + 2 * kept
        cost = replace(
            cost,
            plan_bytes=cost.plan_bytes + kept,
            planning_bytes=cost.planning_bytes + 2 * kept,
            indivisible_bytes=max(cost.indivisible_bytes, dense_bytes),
        )
        if cost.seconds * points > most_seconds:
            return None
        return _Route(cost, regions, np.flatnonzero(is_dense[cutter.component]))
