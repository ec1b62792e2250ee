"""What comes before the sweeps: the forecast, each block's plan, and the kernels' inputs."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from loopy_dist import rates
from loopy_dist.bond_percolation.message_passing.averages import Averaging, bank_rows
from loopy_dist.bond_percolation.message_passing.components import (
    GROUP_EDGES,
    Components,
    partition_with_components,
    simulate_components,
)
from loopy_dist.bond_percolation.message_passing.derivatives import with_returns
from loopy_dist.bond_percolation.message_passing.parts import Parts
from loopy_dist.bond_percolation.message_passing.sampling import binomial_tails, order_lengths
from loopy_dist.bond_percolation.message_passing.splitting import part_bounds, plan_parts
from loopy_dist.bond_percolation.message_passing.sweep import MEMORY
from loopy_dist.bond_percolation.randomness import (
    CERTAIN,
    PRESENT,
    SAMPLES,
    SEED,
    Rule,
    clock,
    key_of,
    site_factor,
    vacancies,
)
from loopy_dist.bond_percolation.simulation import Simulation
from loopy_dist.compiled.lanes import LANES, aligned_zeros
from loopy_dist.engine.model import Block, Cost, Plan, PlanningShuffle
from loopy_dist.engine.run_store import Settings
from loopy_dist.engine.stage import Blocks, Fits
from loopy_dist.graph.matrices import Matrix
from loopy_dist.neighborhoods.cost import Size, advise, estimate, lane_waste
from loopy_dist.neighborhoods.planning import lay_out, request_messages
from loopy_dist.storage.records import Arrays

_TYPICAL_SWEEPS = 15
_SIMULATED_NODE_BYTES = 300  # in a small component, apart from the results


class Options(NamedTuple):
    """The settings that message passing reads."""

    r: int
    max_neighborhood: int | None
    samples: int
    max_size: int  # 0 for no size distribution
    tol: float
    key: np.uint64  # of all random numbers
    rule: Rule
    seeds: int  # their number
    influence: bool
    is_threshold: bool

    @classmethod
    def of(cls, settings: Settings) -> "Options":
        return cls(
            r=settings["r"],
            max_neighborhood=settings.get("max_neighborhood"),
            samples=settings["samples"],
            max_size=settings.get("max_size") or 0,
            tol=settings["tol"],
            key=key_of(settings, SAMPLES),
            rule=Rule.of(settings),
            seeds=settings.get("seeds", 0),
            influence="influence" in settings,
            is_threshold="p" not in settings,
        )

    @property
    def is_timed(self) -> bool:
        """Whether samples have times, as unequal probabilities and derivatives need."""
        return self.influence or self.is_threshold or self.rule.is_weighted or self.rule.has_absence


def blocks_of(model: Any, matrix: Matrix, found: Components, selected: np.ndarray | None) -> Blocks:
    """The layout for a model that has a grid ``p`` and `Options`."""
    options, points = model.options, len(model.p)
    r, cap = options.r, options.max_neighborhood
    cost = partial(_cost, matrix.size, points, np.empty(0) if selected is None else selected, found)
    size = estimate(matrix, r, cap)

    def advice(fits: Fits) -> str:
        def order_fits(r: int, cap: int | None) -> bool:
            return fits(cost(estimate(matrix, r, cap), options))

        cures = []
        for name in "samples", "max_size":
            value = getattr(options, name)
            while value and not fits(cost(size, options._replace(**{name: value}))):
                value //= 2
            if value:
                cures.append(f"use {name}={value}")
        if not cures or (r > 0 and order_fits(0, None)):
            cures.append(advise(r, cap, order_fits))
        return ", or ".join(cures)

    partition = partial(partition_with_components, matrix, found, r, cap)
    return Blocks(model, cost(size, options), points, partition, advice)


def _cost(
    nodes: int, points: int, selected: np.ndarray, found: Components, size: Size, options: Options
) -> Cost:
    """The forecast for one point. Any of the small components may be simulated."""
    sample, messages, terms = size.sample, size.messages, float(options.max_size)
    weight = np.append(size.piece_weight, size.loss_weight)
    members, sampled, edges = (float(weight @ bound) for bound in part_bounds(sample))
    merges = sampled * options.samples
    plan_bytes = (12 if options.rule.has_absence else 8) * merges
    plan_bytes += 28 * members + 70 * messages + 50 * nodes

    systems = 2 if options.seeds else 1
    tails = order_lengths(np.diff(sample.edge_start).max(initial=0)).sum()
    state = (2 * (2 + MEMORY) + terms) * messages + tails + (12 if options.seeds else 3) * nodes
    state += terms * (nodes + len(selected))
    if options.rule.is_weighted:  # at worst, all weights differ
        state += messages
    if options.influence:
        plan_bytes += 8 * edges  # which sampled parts then keep
        state += systems * ((6 + MEMORY) * messages + 2 * members + 8 * nodes)
    if options.is_threshold:  # with Arnoldi's basis
        state += 28 * messages + 4 * members + 19 * nodes
    most_members = int(np.diff(sample.member_start[sample.piece_start]).max(initial=1))
    factors = 5 * most_members
    if options.rule.edges == CERTAIN:  # a piece falls into many parts, and has a tree of those
        factors += 2 * most_members * most_members.bit_length()
    work_space = 8 * LANES * max(terms, 4) * bank_rows(most_members, factors)

    node_bytes, wanted_small = 8 * points * (6 + terms), np.isin(found.small, selected).sum()
    group = min(len(found.small), 2 * GROUP_EDGES)
    plan_bytes += node_bytes * wanted_small
    simulation_bytes = _SIMULATED_NODE_BYTES * group + 4 * node_bytes * min(wanted_small, group)

    # Each further fixed point takes about as long as the first.
    solves = systems * (2 if options.influence or options.is_threshold else 1)
    sweep = rates.PERCOLATION_PER_MESSAGE * messages
    sweep += rates.PERCOLATION_PER_MERGE * (merges + 4 * members)
    sweep *= 2 if options.is_timed else 1
    multiply_adds = (2 * merges + 3 * (messages + members)) * (terms + 3) ** 2 * terms / 6
    seconds = solves * _TYPICAL_SWEEPS * sweep + rates.PERCOLATION_PER_TERM * multiply_adds
    planning = size.planning_seconds + rates.PERCOLATION_PER_DRAWN_MERGE * merges
    return Cost(
        plan_bytes=plan_bytes,
        planning_bytes=max(size.planning_bytes, size.layout_bytes + 2 * plan_bytes),
        state_bytes=float(8 * state),
        seconds=lane_waste(points) * seconds / LANES + planning / points,
        indivisible_bytes=max(work_space, simulation_bytes),
        most_blocks=nodes,
        unevenness=size.unevenness,
        sweeps=lane_waste(points) * Cost.sweeps,
    )


def plan_blocks(shuffle: PlanningShuffle, options: Options, small: Simulation | None) -> None:
    """Plan all blocks. ``small`` says how to simulate the small components, if at all."""
    shuffle(partial(request_messages, options.r, options.max_neighborhood))
    shuffle(partial(_plan_block, options, small))


def _plan_block(
    options: Options,
    small: Simulation | None,
    block: Block,
    kept: Arrays,
    received: Mapping[int, Arrays],
) -> Plan:
    layout, slots, sends, receives, facts = lay_out(block, kept, received)
    nodes, common = layout.nodes, block.common
    present = np.broadcast_to(1.0, block.matrix.size)
    if PRESENT in block.by_node:
        present = np.array(block.by_node[PRESENT])
        present[common["masked"]] = 0
    wanted = block.wanted(nodes) & ~np.isin(nodes, common["masked"])
    arrays = plan_parts(
        layout,
        present[kept["member_node"]],
        options.rule,
        options.samples,
        options.key,
        options.is_timed,
        options.influence,
    ) | {
        "wanted": wanted,
        "outside": np.isin(nodes, common["outside"]),
        "own_present": present[nodes],
        "is_seed": block.by_node[SEED][nodes] if options.seeds else np.zeros(len(nodes), bool),
        "giant": np.zeros(len(nodes), np.int32),
        "seed_counts": np.array([options.seeds]),  # by giant cluster
        "slots": np.array(slots),
        "block": np.arange(block.count) == block.index,
    }
    if options.seeds and len(giant := common["giant"]):
        arrays["giant"] = giant[nodes]
        arrays["seed_counts"] = np.bincount(giant[block.by_node[SEED]], minlength=giant.max() + 1)
    if options.influence:
        sends, receives, returns = with_returns(sends, receives, slots)
        arrays |= returns
    if options.is_threshold:  # it has only adjoints, which flow against the messages
        sends, receives = receives, sends
    facts = {
        **facts,
        "joins": facts["joins"] + int(common["joins"]) / block.count,
        "wanted": int(wanted.sum()),
        "merges": len(arrays["merged"]),
        "members": len(arrays["member_slot"]),
        "simulated": len(block.share["simulated"]),
    }
    reported = nodes[wanted]
    if small:
        shares, simulated = simulate_components(block, small)
        arrays |= shares
        reported = np.append(reported, simulated)
    return Plan(arrays, sends, receives, reported, facts)


# What the kernels read of a plan.


def parts_of(plan: Plan) -> Parts:
    return Parts(*(plan.arrays[name] for name in Parts._fields))


def probability_tables(plan: Plan, options: Options, p: np.ndarray) -> Arrays:
    """The "vacancy" and "tails" of `Averaging`, which a state keeps for its points."""
    return {
        "vacancy": vacancies(options.rule, plan.arrays["weights"], p),
        "tails": binomial_tails(plan.arrays["order_lengths"], p),
    }


def kernel_inputs(
    plan: Plan,
    options: Options,
    p: np.ndarray,
    state: Arrays,
    terms: int = 2,
    negligible: float = 0.0,
) -> tuple[Parts, Averaging]:
    """The first arguments of the kernels that average parts, for series of so many terms."""
    parts, members, p = parts_of(plan), int(plan.arrays["most_members"]), np.pad(p, (0, LANES))
    factors = bank_rows(members, 0)
    series = aligned_zeros((factors + int(plan.arrays["most_factors"]), terms, LANES))
    series[factors, 0] = 1
    return parts, Averaging(
        messages=state["messages"],
        vacancy=state["vacancy"],
        tails=state["tails"],
        merge_time=parts.merge_key.view(np.float32),
        clock=clock(options.rule, p),
        site_factor=site_factor(options.rule, p),
        has_absence=options.rule.has_absence or options.influence,
        samples=options.samples,
        negligible=negligible,
        series=series,
        length=np.ones(len(series), np.int64),
        factors=factors,
        detached=aligned_zeros((2 * members, LANES)),
    )
