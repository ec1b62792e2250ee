"""The message-passing job: its partition, what it will need, and what to do if that is too much."""

from functools import partial
from typing import Any

import numpy as np

from loopy_dist.bond_percolation.acceleration import MEMORY
from loopy_dist.bond_percolation.bank import bank_rows
from loopy_dist.bond_percolation.components import (
    Components,
    partition_beside,
    with_simulations,
)
from loopy_dist.bond_percolation.model import PercolationModel
from loopy_dist.bond_percolation.parts import member_bounds
from loopy_dist.bond_percolation.planning import Options
from loopy_dist.bond_percolation.sampling import order_lengths
from loopy_dist.compiled.lanes import LANES
from loopy_dist.engine.model import Cost
from loopy_dist.engine.stage import Blocks, Fits
from loopy_dist.graph.matrices import Matrix
from loopy_dist.neighborhoods.cost import Size, advise, estimate, lane_waste

_TYPICAL_SWEEPS = 15
# For one sweep of all lanes.
_MESSAGE_SECONDS = 5e-8
_MERGE_SECONDS = 2e-9
_TERM_SECONDS = 2e-9  # of a product of series


def neighborhoods_work(
    matrix: Matrix, found: Components, p: np.ndarray, options: Options, selected: np.ndarray | None
) -> Blocks:
    size = estimate(matrix, options.r, options.max_neighborhood)
    rows = np.empty(0, np.int64) if selected is None else selected
    wanted_small = int(np.isin(found.small, rows).sum())

    def cost(size: Size, options: Options) -> Cost:
        messages = _cost(matrix.size, len(p), len(rows), size, options)
        return with_simulations(messages, found, wanted_small, len(p), options.max_size)

    def advice(fits: Fits) -> str:
        def order_fits(r: int, cap: int | None) -> bool:
            return fits(cost(estimate(matrix, r, cap), options))

        cures = []
        for name in ("samples", "max_size"):
            value: Any = getattr(options, name) or 0
            while value and not fits(cost(size, options._replace(**{name: value}))):
                value //= 2
            if value:
                cures.append(f"use {name}={value}")
        if not cures or (options.r > 0 and order_fits(0, None)):
            cures.append(advise(options.r, options.max_neighborhood, order_fits))
        return ", or ".join(cures)

    model = PercolationModel(p, options, matrix.rows.statistics)
    partition = partial(partition_beside, matrix, found, options.r, options.max_neighborhood)
    return Blocks(model, cost(size, options), len(p), partition, advice)


def _cost(nodes: int, points: int, selected: int, size: Size, options: Options) -> Cost:
    sample, terms = size.sample, float(options.max_size or 0)
    weight = np.concatenate([size.piece_weight, size.loss_weight])
    members, sampled = (float(weight @ bound) for bound in member_bounds(sample))
    merges = sampled * options.samples
    plan_bytes = 8 * merges + 12 * members + 40 * size.messages + 30 * nodes

    if options.influence:  # sampled parts keep their edges
        edges = size.piece_weight @ np.diff(sample.edge_start) * members / max(size.messages, 1)
        plan_bytes += 8 * edges
    if options.is_unequal:
        plan_bytes += 4 * merges + 16 * members + 20 * size.messages

    most_members = int(np.diff(sample.member_start).max(initial=1))
    most_factors = 5 * int(np.diff(sample.member_start[sample.piece_start]).max(initial=1))
    tails = order_lengths(int(np.diff(sample.edge_start).max(initial=0))).sum()
    depth = 2 * (2 + MEMORY) + terms
    # Each further fixed point takes about as long as the first.
    systems = 1 + bool(options.seeds)
    solves = systems * (1 + options.has_adjoints) * (2 if options.is_unequal else 1)
    state = depth * size.messages + tails + (3 + 9 * bool(options.seeds)) * nodes
    if options.rule.is_weighted:  # at worst, all weights differ
        state += min(size.piece_weight @ np.diff(sample.edge_start), size.messages)
    if options.has_adjoints:
        state += systems * ((6 + MEMORY) * size.messages + 2 * members + 8 * nodes)
    work_space = 8 * LANES * max(terms, 4) * bank_rows(most_members, most_factors)

    sweep = _MESSAGE_SECONDS * size.messages + _MERGE_SECONDS * (merges + 4 * members)
    products = 2 * merges + 3 * (size.messages + members)
    seconds = (
        solves * _TYPICAL_SWEEPS * sweep + _TERM_SECONDS * products * (terms + 3) ** 2 * terms / 6
    )
    waste = lane_waste(points)
    return Cost(
        plan_bytes=plan_bytes,
        planning_bytes=max(size.planning_bytes, size.layout_bytes + 2 * plan_bytes),
        state_bytes=float(8 * (state + 2 * selected * terms)),
        seconds=waste * seconds / LANES + (size.planning_seconds + 3e-8 * merges) / points,
        indivisible_bytes=work_space,
        most_blocks=nodes,
        unevenness=size.unevenness,
        sweeps=waste * Cost.sweeps,
    )
