"""On the driver: KPM's expansions and sketches, where the matrix is divided into blocks."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from loopy_dist.engine.launch import run_temporary
from loopy_dist.engine.model import Cost, Facts, Partition
from loopy_dist.engine.runner import StageRunner
from loopy_dist.engine.site import RunOptions
from loopy_dist.engine.stage import Blocks, Findings, Stage
from loopy_dist.errors import RunError
from loopy_dist.graph.matrices import Matrix
from loopy_dist.neighborhoods.planning import partition_nodes
from loopy_dist.spectra.bounds import Sketch, disc_bounds, may_be_loaded
from loopy_dist.spectra.krylov.blocks import OnBlocks, cost_on_blocks
from loopy_dist.spectra.krylov.chebyshev import ChebyshevModel
from loopy_dist.spectra.krylov.expansion import (
    FEWEST_VECTORS,
    MOST_TERMS,
    Expansion,
    bounded_moments,
    resolvents,
)
from loopy_dist.spectra.krylov.hubs import Cap, Sketches, first_harmless
from loopy_dist.spectra.krylov.lanczos import LanczosModel
from loopy_dist.spectra.krylov.moments import steps_for
from loopy_dist.spectra.krylov.vectors import Vectors, one_by_one
from loopy_dist.spectra.sample import rows_or_sample
from loopy_dist.storage.records import Arrays

_HALO = 2  # nodes in all halos for each node of the graph, until planning has counted them


def blocks_of(expansion: Expansion, partition: Callable[[int], Partition]) -> Blocks:
    """The layout of a stage that may call the other functions of this module."""
    planner: Any = OnBlocks()  # it is never swept
    cost = forecast_cost(expansion)
    return Blocks(planner, cost, FEWEST_VECTORS, partition, lambda _: "add workers or memory")


def forecast_cost(expansion: Expansion) -> Cost:
    """Of one Chebyshev step on blocks, before they are planned."""
    halo = min(expansion.entries, _HALO * expansion.nodes)
    return _cost_with(expansion, halo, np.dtype(expansion.dtype).itemsize)


def rough_expansion(matrix: Matrix, low: float, high: float) -> Expansion:
    """One that only says how large the matrix is, and roughly where its spectrum lies."""
    z = np.array([1j * ((high - low) / 10 or matrix.largest_entry or 1)])  # it only sets a scale
    sizes = matrix.size, matrix.rows.entries
    return Expansion(
        z, 1, low, high, *sizes, is_large=not may_be_loaded(matrix), parts=matrix.parts
    )


def sketch_aside(matrix: Matrix, options: RunOptions, cap: Cap | None = None) -> Sketch:
    """The sketch of a matrix that no process may hold, from a short run of its own."""
    rough = rough_expansion(matrix, *disc_bounds(rows_or_sample(matrix)))
    layout = blocks_of(rough, partial(partition_nodes, matrix))
    stage = Stage(partial(_find_sketch, rough, cap), layout, rough.seconds(1))
    found = run_temporary(stage, matrix, options)
    return Sketch(*found["ends"].tolist(), found["values"], found["shares"])  # type: ignore


def expand_on_blocks(
    runner: StageRunner, expansion: Expansion, shares: Sequence[Vectors]
) -> Iterator[Arrays]:
    """The `resolvents` of each share. Those that fit one bundle together are swept together."""
    # Lanczos's iteration is never so far out, and proved bounds would take a pass of their own.
    limits = expansion.low - 2 * expansion.radius, expansion.high + 2 * expansion.radius
    waiting = list(shares)
    while waiting:
        counts = np.cumsum([len(share.numbers) for share in waiting[: expansion.width]])
        taken = max(1, int(np.count_nonzero(counts <= expansion.width)))
        some, waiting = waiting[:taken], waiting[taken:]
        expansion, moments = bounded_moments(expansion, limits, partial(_moments, runner, some))
        for share, end in zip(some, counts.tolist(), strict=False):
            yield resolvents(expansion, share, moments[:, end - len(share.numbers) : end])


def sketch_on_blocks(runner: StageRunner, expansion: Expansion, cap: Cap | None) -> Sketch:
    """The sketch of the matrix under a cap. The expansion's interval need only be roughly right."""
    model = LanczosModel(cap, expansion.centre, expansion.radius)
    return model.sketches(runner.sweep(model, 1, planned_cost(expansion, 8)))[0]


def confirmed(runner: StageRunner, expansion: Expansion, bias: float) -> Expansion:
    """Test a provisional expansion's cap on the whole matrix, and find its true interval."""

    def sketches_under(cap: Cap) -> Sketches:
        model = LanczosModel(cap, expansion.centre, expansion.radius)
        results = runner.sweep(model, 2, planned_cost(expansion, 8))
        whole, of_hubs = model.sketches(results)
        return Sketches(whole, of_hubs, results["hubs"][0] / expansion.nodes)

    cap, largest = expansion.cap, expansion.largest_row
    capped = first_harmless(cap, largest, sketches_under, expansion.nodes, expansion.z, bias)
    low, high, *_ = capped.sketch if capped else sketch_on_blocks(runner, expansion, None)
    cap = capped.cap if capped else None
    found = replace(expansion, cap=cap, low=low, high=high, is_provisional=False)
    if not found.terms <= MOST_TERMS:
        raise RunError(found.too_long("use method='regions'"))
    return found


def _find_sketch(rough: Expansion, cap: Cap | None, runner: StageRunner) -> Findings:
    *ends, values, shares = sketch_on_blocks(runner, rough, cap)
    return Findings({"ends": np.array(ends), "values": values, "shares": shares})


def _cost_with(expansion: Expansion, halo: float, number_bytes: int) -> Cost:
    step = expansion.seconds(expansion.width) / expansion.width / steps_for(expansion.terms)
    parts = expansion.parts
    return cost_on_blocks(
        expansion.nodes, parts * expansion.entries, halo, parts * number_bytes, step
    )


def planned_cost(expansion: Expansion, number_bytes: int) -> Callable[[Facts], Cost]:
    """The cost of one product, from what the planning has found."""

    def as_planned(facts: Facts) -> Cost:
        cost = _cost_with(expansion, facts["halo"], number_bytes)
        return replace(cost, plan_bytes=facts["plan_bytes"] + 16 * facts["halo"], planning_bytes=0)

    return as_planned


def _moments(
    runner: StageRunner, shares: Sequence[Vectors], expansion: Expansion
) -> np.ndarray | None:
    vectors, dtype = tuple(one_by_one(shares)), np.dtype(expansion.dtype)
    interval, steps = (expansion.centre, expansion.radius), steps_for(expansion.terms)
    model = ChebyshevModel(vectors, expansion.nodes, expansion.cap, *interval, steps, dtype.name)
    moments = runner.sweep(model, len(vectors), planned_cost(expansion, dtype.itemsize))[
        "moments"
    ].T
    return None if np.isnan(moments).any() else np.ascontiguousarray(moments)
