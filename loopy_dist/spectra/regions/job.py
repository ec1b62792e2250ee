"""From a list of regions to a job for the engine."""

from collections.abc import Callable
from functools import partial

from loopy_dist.engine.model import Cost
from loopy_dist.engine.stage import Blocks, Fits
from loopy_dist.spectra.problem import Problem
from loopy_dist.spectra.regions.blocks import pack_regions
from loopy_dist.spectra.regions.cut import Cutter
from loopy_dist.spectra.regions.model import RegionModel, form_a_forest
from loopy_dist.spectra.regions.ordered import Regions


def are_exact(regions: Regions, cutter: Cutter) -> bool:
    return form_a_forest(len(regions.sizes), len(regions.nodes), cutter.size, cutter.components)


def job_of(
    problem: Problem,
    cutter: Cutter,
    regions: Regions,
    cost: Cost,
    advice: Callable[[Fits], str],
    rounding: float = 0,
) -> Blocks:
    model = RegionModel(
        z=problem.z,
        tol=problem.tol,
        nodes=cutter.size,
        largest_weight=cutter.largest_weight,
        components=cutter.components,
        exact=are_exact(regions, cutter),
        phases=int(len(regions.nodes) > cutter.size),
        rounding=rounding,
    )
    partition = partial(pack_regions, regions, cutter.diagonal)
    return Blocks(model, cost, len(problem.z), partition, advice)
