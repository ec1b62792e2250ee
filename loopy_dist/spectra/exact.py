"""``method="exact"``: each component as one region, or by its eigenvalues if that costs less."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from loopy_dist.compiled.lanes import whole_lanes
from loopy_dist.engine.model import Block, Cost
from loopy_dist.engine.runner import grid_stage
from loopy_dist.engine.stage import Blocks, Fits, Stage
from loopy_dist.errors import InputError
from loopy_dist.spectra.eigenvalues import dense_cost, dense_needs, dense_work
from loopy_dist.spectra.message_passing import is_delicate, measured_rounding
from loopy_dist.spectra.problem import Problem
from loopy_dist.spectra.regions.blocks import plan_block, with_dense_nodes
from loopy_dist.spectra.regions.cost import SQUARE_SECONDS, cost_of
from loopy_dist.spectra.regions.cut import Cutter
from loopy_dist.spectra.regions.job import job_of
from loopy_dist.spectra.regions.ordered import Regions

_SETUP_SECONDS_PER_EDGE = 0.4e-6
_MOST_SQUARES = 1e14  # hours for one grid point, and a front of hundreds of gigabytes
_MOST_DENSE_BYTES = 4e9
_FEWEST_DENSE = 200  # nodes of a component, for it to be worth a call of LAPACK
# What dense eigenvalues may cost where elimination would be quicker:
_SECONDS_FOR_NO_KERNELS = 0.15  # to spare the default all compiling
_SECONDS_FOR_STABILITY = 2.0  # if η is so small that rounding may spoil the elimination
_SECONDS_FOR_RESCUE = 600.0  # if a trial shows that it does
_POINTS_AT_ONCE = 32  # in that trial
_CURE = 'use method="regions" or method="kpm", which need far less'


class _Route(NamedTuple):
    cost: Cost
    regions: Regions | None
    is_dense: np.ndarray  # by component


class ExactAnalysis:
    """Predictions from the elimination order, which is found once and also serves the run."""

    def __init__(self, problem: Problem, cutter: Cutter, is_default: bool = False) -> None:
        self._problem, self._cutter, self._is_default = problem, cutter, is_default
        self._sizes = np.bincount(cutter.component)
        self._dense = dense_cost(problem, self._sizes)

    def cost(self, give_up_seconds: float = math.inf) -> Cost | None:
        """None if the whole grid would take longer than that, on one nominal core."""
        route = self._cheapest(give_up_seconds)
        return route.cost if route else None

    def stage(self, advice: Callable[[Fits], str] = lambda _: _CURE) -> Stage:
        if (route := self._cheapest(math.inf)) is None:
            raise InputError(
                f"the exact method would need more than {_MOST_SQUARES:.0e} multiplications for "
                f"each grid point, and hundreds of gigabytes for the fill: {_CURE}"
            )
        if route.regions is None:
            return dense_work(self._problem, route.cost)
        work = job_of(self._problem, self._cutter, route.regions, route.cost, advice)
        if self._needs_rescue(work):
            return dense_work(self._problem, self._dense)
        if not route.is_dense.any():
            return grid_stage(work)
        nodes = np.flatnonzero(route.is_dense[self._cutter.component])
        model: Any = work.model
        partition = partial(with_dense_nodes, work.partition, nodes)
        return grid_stage(
            replace(work, model=replace(model, exact=True, phases=0), partition=partition)
        )

    def _needs_rescue(self, work: Blocks) -> bool:
        """Whether a trial shows that rounding spoils the elimination, and eigenvalues can serve."""
        problem, points = self._problem, np.arange(len(self._problem.z))
        if (
            not is_delicate(problem.z, self._cutter.largest_weight)
            or self._dense.indivisible_bytes > _MOST_DENSE_BYTES
            or self._dense.seconds * len(points) > _SECONDS_FOR_RESCUE
        ):
            return False
        (share,), common = work.partition(1)
        plan = plan_block(Block(0, 1, problem.matrix, share, common, problem.selected))
        return any(
            measured_rounding(work.model.outputs(plan, batch, {}).totals).max() > problem.tol
            for batch in np.split(points, points[_POINTS_AT_ONCE::_POINTS_AT_ONCE])
        )

    def _cheapest(self, most_seconds: float) -> _Route | None:
        problem, points = self._problem, len(self._problem.z)
        dense_seconds = self._dense.seconds * points
        if self._dense.indivisible_bytes > _MOST_DENSE_BYTES or dense_seconds > most_seconds:
            return self._sparse(most_seconds)
        dense = _Route(self._dense, None, np.ones(len(self._sizes), bool))
        if self._is_default and dense_seconds <= _SECONDS_FOR_NO_KERNELS:
            return dense
        delicate = is_delicate(problem.z, self._cutter.largest_weight)
        if delicate and dense_seconds <= _SECONDS_FOR_STABILITY:
            return dense
        return self._sparse(dense_seconds) or dense

    def _sparse(self, most_seconds: float) -> _Route | None:
        """Regions, but for the large components whose eigenvalues cost less."""
        problem, cutter, points = self._problem, self._cutter, len(self._problem.z)
        seconds, needed = dense_needs(problem, self._sizes)
        may_be_dense = (needed <= _MOST_DENSE_BYTES) & (seconds < most_seconds)
        may_be_dense &= (self._sizes >= _FEWEST_DENSE) & (len(self._sizes) > 1)
        limits = np.where(may_be_dense, seconds, most_seconds)
        limits = np.minimum(limits / (SQUARE_SECONDS * whole_lanes(points)), _MOST_SQUARES)
        edges = np.bincount(cutter.component, np.diff(cutter.rows.indptr)) / 2
        limits[edges**2 / self._sizes > limits] = -1  # even if nothing filled in
        if (limits[~may_be_dense] < 0).any() or (limits < 0).all():
            return None
        if not may_be_dense[cutter.giant] and cutter.giant_exceeds(limits[cutter.giant]):
            return None
        regions, is_dense = cutter.whole(limits)
        if is_dense[~may_be_dense].any() or is_dense.all():
            return None
        setup = _SETUP_SECONDS_PER_EDGE * edges.sum() + seconds[is_dense].sum()
        cost = cost_of(problem, regions, 1, setup)
        kept = 8.0 * (self._sizes[is_dense] ** 2).sum() * (problem.selected is not None)
        cost = replace(
            cost,
            plan_bytes=cost.plan_bytes + kept,
            planning_bytes=cost.planning_bytes + 2 * kept,
            indivisible_bytes=max(
                cost.indivisible_bytes, needed[is_dense].max(initial=0) + 2 * kept
            ),
        )
        return _Route(cost, regions, is_dense) if cost.seconds * points <= most_seconds else None
