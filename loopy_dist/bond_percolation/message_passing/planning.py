"""What comes before the sweeps: the components, the forecast, and each block's plan.

Messages go round a loop that is too long for a neighborhood as if it never closed, so they give a
hexagon clusters of a hundred nodes. A small component has no giant cluster, and simulating it is
cheap and has no bias. So the blocks simulate the small components with long loops as they are
planned, and keep the results in their plans.
"""

from collections import defaultdict
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from loopy_dist import rates
from loopy_dist.bond_percolation.message_passing.averages import (
    Averaging,
    Unequal,
    bank_rows,
    new_averaging,
)
from loopy_dist.bond_percolation.message_passing.derivatives import with_returns
from loopy_dist.bond_percolation.message_passing.parts import Parts, member_bounds, plan_parts
from loopy_dist.bond_percolation.message_passing.programs import MOST_EDGES
from loopy_dist.bond_percolation.message_passing.sampling import (
    Probabilities,
    binomial_tails,
    order_lengths,
)
from loopy_dist.bond_percolation.message_passing.sweep import MEMORY
from loopy_dist.bond_percolation.randomness import (
    PRESENT,
    SAMPLES,
    SEED,
    Rule,
    clock,
    key_from,
    key_of,
    site_factor,
    vacancies,
)
from loopy_dist.bond_percolation.simulation import Simulation, is_one_of_many
from loopy_dist.compiled.lanes import LANES, aligned_zeros, whole_lanes
from loopy_dist.engine.model import Block, Cost, Partition, Plan, PlanningShuffle
from loopy_dist.engine.run_store import Settings
from loopy_dist.engine.stage import Blocks, Fits
from loopy_dist.graph.components import label_components, label_kept
from loopy_dist.graph.matrices import Matrix
from loopy_dist.graph.rows import MemoryRows, compact_csr
from loopy_dist.neighborhoods.cost import Size, advise, estimate, lane_waste
from loopy_dist.neighborhoods.pieces import find_pieces
from loopy_dist.neighborhoods.planning import lay_out, partition_nodes, request_messages
from loopy_dist.storage.records import Arrays

SIMULATED = "simulated_"  # in a plan, the prefix of an output's share from those components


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
    has_adjoints: bool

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
            has_adjoints="influence" in settings,
        )

    @property
    def is_unequal(self) -> bool:
        """Whether parts are planned for unequal probabilities, which derivatives need too."""
        return self.has_adjoints or self.rule.is_weighted or self.rule.has_absence


# The components. docs/percolation-message-passing.md states which count as small.

# A component that is not the largest can have a giant cluster if it has this share of the graph's
# edges, and so many edges for each node.
_GIANT_SHARE, _GIANT_DENSITY = 0.2, 1.1
_TINY_NODES = 100  # a cluster of so few is not giant, even if it is the largest
_GROUP_EDGES = 1 << 17  # about so many are simulated together; no small component has more


class Components(NamedTuple):
    """The components that remain when the nodes that are never present are removed."""

    outside: np.ndarray  # the nodes that are not in the largest component
    small: np.ndarray  # the nodes of small components with any loop, ascending
    label: np.ndarray  # (small,) their components
    group: np.ndarray  # (small,) numbers the sets of whole components that are handled together
    degree: np.ndarray  # (small,) within their components
    # By node, the giant cluster that it could be in, so that an outbreak cannot jump between two.
    # It is 0 for the largest component, trees and absent nodes. Each other component with a seed
    # has its own number, and those without share the number 1. Empty if all would be 0.
    giant: np.ndarray
    has_removals: bool = False  # some nodes are never present
    is_one_of_many: bool = False  # the largest component is too like the next to be called giant


def find_components(matrix: Matrix, by_node: Arrays) -> Components:
    has_removals = PRESENT in by_node and not by_node[PRESENT].all()
    if has_removals:
        label, degree = label_kept(matrix.rows, by_node[PRESENT] > 0)
    elif matrix.rows.statistics.components > 1:
        label = label_components(matrix.rows)
        degree = np.diff(matrix.rows.indptr) - (matrix.rows.diagonal != 0)
    else:
        return Components(*np.empty((6, 0), np.int64))
    nodes, edges = np.bincount(label, minlength=2), np.bincount(label, degree, 2) // 2
    largest, has_loop = np.argmax(nodes), edges >= nodes.clip(min=1)
    most, next_most = nodes[largest], np.partition(nodes, -2)[-2]
    has_few_edges = edges < _GIANT_SHARE * edges.sum()
    is_small = has_few_edges | (edges < _GIANT_DENSITY * nodes)
    has_one_loop = edges[largest] == most  # then no p gives it a giant cluster
    is_tiny = most <= _TINY_NODES and has_few_edges[largest]
    has_peers = is_one_of_many(most, next_most, matrix.size)
    is_small[largest] = has_one_loop or is_tiny or has_peers
    is_small &= has_loop & (edges < _GROUP_EDGES)
    small = np.flatnonzero(is_small[label])
    group = np.cumsum(edges * is_small, dtype=np.int64) // _GROUP_EDGES

    giant, is_apart = np.empty(0, np.int32), has_loop & (np.arange(len(nodes)) != largest)
    if is_apart.any():
        has_seed = is_apart & np.isin(np.arange(len(nodes)), label[by_node.get(SEED, slice(0))])
        giant = np.where(has_seed, 1 + np.cumsum(has_seed), is_apart).astype(np.int32)[label]
    outside = np.flatnonzero(label != largest)
    return Components(
        outside,
        small,
        label[small],
        group[label[small]],
        degree[small],
        giant,
        has_removals,
        has_peers,
    )


def _subgraph(matrix: Matrix, nodes: np.ndarray) -> sp.csr_array:
    """The edges among some ascending nodes."""
    edges = matrix.take(nodes).edges[:, nodes]
    edges.sort_indices()
    return compact_csr(edges.data, edges.indices, edges.indptr, len(nodes))


def _are_exact(graph: sp.csr_array, label: np.ndarray, options: Options) -> np.ndarray:
    """Whether message passing is exact on each component of a graph.

    Each biconnected component must lie within the neighborhood of each of its nodes. That is so if
    the pieces' distinct sets of nodes form a tree, and each edge is seen by all nodes of its set.
    """
    nodes = np.arange(len(label))
    pieces, _ = find_pieces(Matrix(MemoryRows(graph)), nodes, options.r, options.max_neighborhood)
    centre = np.repeat(nodes, np.diff(pieces.piece_start))
    members, edges = np.diff(pieces.member_start), np.diff(pieces.edge_start)
    tag = np.random.default_rng(0).integers(1 << 64, size=len(nodes), dtype=np.uint64)
    set_hash = tag[centre] + np.add.reduceat(tag[pieces.member_node], pieces.member_start[:-1])
    distinct = np.unique(set_hash, return_index=True)[1]
    is_tree = np.bincount(label[centre[distinct]], members[distinct]) == np.bincount(label) - 1
    seen = np.bincount(label[centre], edges / (members + 1))
    return is_tree & (np.abs(seen - np.bincount(label, np.diff(graph.indptr)) / 2) < 1e-6)


# The partition and the forecast.

_TYPICAL_SWEEPS = 15
# The small components get so many realizations times edges, which takes about a tenth of a second.
# Where there are many components, their noise averages out.
_SIMULATED_EDGES = 4_000_000
_REALIZATIONS = 500, 20_000
_SIMULATED_NODE_BYTES = 300  # apart from the results


def blocks_of(model: Any, matrix: Matrix, found: Components, selected: np.ndarray | None) -> Blocks:
    """The layout for a model that has a grid ``p`` and `Options`."""
    options, points = model.options, len(model.p)
    rows = np.empty(0, np.int64) if selected is None else selected
    cost = partial(
        _cost, matrix.size, points, len(rows), len(found.small), np.isin(found.small, rows).sum()
    )
    size = estimate(matrix, options.r, options.max_neighborhood)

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
        if not cures or (options.r > 0 and order_fits(0, None)):
            cures.append(advise(options.r, options.max_neighborhood, order_fits))
        return ", or ".join(cures)

    return Blocks(
        model, cost(size, options), points, partial(_partition, matrix, found, options), advice
    )


def _cost(
    nodes: int,
    points: int,
    wanted: int,
    small: int,
    wanted_small: int,
    size: Size,
    options: Options,
) -> Cost:
    """The forecast. ``small`` counts the nodes of small components, which may be simulated."""
    sample, terms = size.sample, float(options.max_size)
    weight = np.concatenate([size.piece_weight, size.loss_weight])
    members, sampled = (float(weight @ bound) for bound in member_bounds(sample))
    merges, edges = sampled * options.samples, size.piece_weight @ np.diff(sample.edge_start)
    plan_bytes = 8 * merges + 12 * members + 40 * size.messages + 30 * nodes
    if options.influence:  # sampled parts keep their edges
        plan_bytes += 8 * edges * members / max(size.messages, 1)
    if options.is_unequal:
        plan_bytes += 4 * merges + 16 * members + 20 * size.messages

    systems = 2 if options.seeds else 1
    tails = order_lengths(np.diff(sample.edge_start).max(initial=0)).sum()
    state = (
        (2 * (2 + MEMORY) + terms) * size.messages + tails + (12 if options.seeds else 3) * nodes
    )
    if options.rule.is_weighted:  # at worst, all weights differ
        state += min(edges, size.messages)
    if options.influence:
        state += systems * ((6 + MEMORY) * size.messages + 2 * members + 8 * nodes)
    elif options.has_adjoints:  # the threshold, with Arnoldi's basis
        state += 28 * size.messages + 4 * members + 19 * nodes
    most_members = np.diff(sample.member_start).max(initial=1)
    most_factors = 5 * np.diff(sample.member_start[sample.piece_start]).max(initial=1)
    work_space = 8 * LANES * max(terms, 4) * bank_rows(int(most_members), int(most_factors))

    node_bytes, group = 8 * points * (6 + terms), min(small, 2 * _GROUP_EDGES)
    result_bytes = node_bytes * wanted_small
    simulation_bytes = _SIMULATED_NODE_BYTES * group + 4 * node_bytes * min(wanted_small, group)

    # Each further fixed point takes about as long as the first.
    solves = systems * (2 if options.has_adjoints else 1) * (2 if options.is_unequal else 1)
    sweep = rates.PERCOLATION_PER_MESSAGE * size.messages
    sweep += rates.PERCOLATION_PER_MERGE * (merges + 4 * members)
    multiply_adds = (2 * merges + 3 * (size.messages + members)) * (terms + 3) ** 2 * terms / 6
    seconds = solves * _TYPICAL_SWEEPS * sweep + rates.PERCOLATION_PER_TERM * multiply_adds
    planning = size.planning_seconds + rates.PERCOLATION_PER_DRAWN_MERGE * merges
    return Cost(
        plan_bytes=plan_bytes + result_bytes,
        planning_bytes=max(size.planning_bytes, size.layout_bytes + 2 * plan_bytes)
        + 2 * result_bytes,
        state_bytes=float(8 * (state + 2 * wanted * terms)),
        seconds=lane_waste(points) * seconds / LANES + planning / points,
        indivisible_bytes=max(work_space, simulation_bytes),
        most_blocks=nodes,
        unevenness=size.unevenness,
        sweeps=lane_waste(points) * Cost.sweeps,
    )


def _partition(matrix: Matrix, found: Components, options: Options, blocks: int) -> Partition:
    """Divide the nodes into blocks, and give each block some small components to simulate.

    No block owns the simulated nodes, unless absent nodes may link them to the rest of the graph.
    Then they stay in the neighborhoods, but are "masked": to the messages they are absent.
    """
    is_inexact = np.ones(len(found.small), bool)
    # Absent nodes count towards max_neighborhood, which a component on its own does not show.
    if not (found.has_removals and options.max_neighborhood):
        for number in np.unique(found.group):
            chosen = found.group == number
            label = np.unique(found.label[chosen], return_inverse=True)[1]
            graph = _subgraph(matrix, found.small[chosen])
            is_inexact[chosen] = ~_are_exact(graph, label, options)[label]
    nodes, group = found.small[is_inexact], found.group[is_inexact]
    owner = partition_nodes(matrix, blocks).common["owner"]
    if not found.has_removals:
        owner[nodes] = blocks
    edges = max(found.degree[is_inexact].sum() // 2, 1)
    common = {
        "owner": owner,
        "outside": found.outside,
        "giant": found.giant,
        "masked": nodes if found.has_removals else nodes[:0],
        "realizations": np.array(np.clip(_SIMULATED_EDGES // edges, *_REALIZATIONS)),
    }
    dealt = (group % blocks == block for block in range(blocks))
    return Partition([{"simulated": nodes[own], "group": group[own]} for own in dealt], common)


# A block's plan.


def plan_blocks(shuffle: PlanningShuffle, options: Options, p: np.ndarray) -> None:
    """Plan all blocks. ``p`` are the points at which to simulate the small components, if any."""
    shuffle(partial(request_messages, options.r, options.max_neighborhood))
    shuffle(partial(_plan_block, options, p))


def _plan_block(
    options: Options, p: np.ndarray, block: Block, kept: Arrays, received: Mapping[int, Arrays]
) -> Plan:
    laid = lay_out(block, kept, received)
    nodes, sends, receives = laid.layout.nodes, laid.sends, laid.receives
    present, masked = np.broadcast_to(1.0, block.matrix.size), block.common["masked"]
    if PRESENT in block.by_node:
        present = np.array(block.by_node[PRESENT])
        present[masked] = 0
    unequal = (options.rule, present[kept["member_node"]]) if options.is_unequal else None
    wanted = block.wanted(nodes) & ~np.isin(nodes, masked)
    arrays = plan_parts(laid.layout, options.samples, options.key, unequal, options.influence) | {
        "wanted": wanted,
        "outside": np.isin(nodes, block.common["outside"]),
        "own_present": present[nodes],
        "is_seed": block.by_node[SEED][nodes] if options.seeds else np.zeros(len(nodes), bool),
        "giant": np.zeros(len(nodes), np.int32),
        "seed_counts": np.array([options.seeds]),  # by giant cluster
        "slots": np.array(laid.slots),
        "all_slots": np.array(laid.slots),  # with those in which adjoints return
        "block": np.arange(block.count) == block.index,
    }
    if options.seeds and len(giant := block.common["giant"]):
        arrays["giant"] = giant[nodes]
        arrays["seed_counts"] = np.bincount(giant[block.by_node[SEED]], minlength=giant.max() + 1)
    if options.has_adjoints:
        sends, receives, returns = with_returns(sends, receives, laid.slots)
        arrays |= returns
    facts = {
        **laid.facts,
        "wanted": int(wanted.sum()),
        "merges": len(arrays["merged"]),
        "members": len(arrays["member_slot"]),
        "simulated": len(block.share["simulated"]),
    }

    reported, shares = [nodes[wanted]], defaultdict(list)
    for number in np.unique(block.share["group"]).tolist():
        group = block.share["simulated"][block.share["group"] == number]
        edges = _subgraph(block.matrix, group)
        if not len(masked):  # no block owns these nodes, so count their spanning forest here
            facts["joins"] += int(len(group) - connected_components(edges, connection="strong")[0])
        if len(p):
            reported.append(group[block.wanted(group)])
            key = key_from(int(options.key), number)
            for name, values in _simulate(
                block, options._replace(key=key), p, group, edges
            ).items():
                shares[name].append(values)
    for name, by_group in shares.items():
        is_by_node = name.startswith("local")
        arrays[SIMULATED + name] = np.concatenate(by_group) if is_by_node else sum(by_group)
    return Plan(arrays, sends, receives, np.concatenate(reported), facts)


def _simulate(
    block: Block, options: Options, p: np.ndarray, nodes: np.ndarray, edges: sp.csr_array
) -> Arrays:
    """Simulate a group of small components. Returns their sums, and the wanted nodes' results."""
    wanted = np.flatnonzero(block.wanted(nodes))
    simulation = Simulation(
        nodes=len(nodes),
        edges=edges.nnz // 2,
        wanted=len(wanted),
        p=p,
        key=options.key,
        rule=options.rule,
        has_seeds=options.seeds > 0,
        sizes=options.max_size and options.max_size + 1,
        influence_stride=int(options.influence),
        has_giant=False,
    ).drawing(int(block.common["realizations"]))
    totals, local, _ = simulation.run_here(
        simulation.population(edges, block.by_node, nodes), wanted
    )
    sums = {"mean_cluster_size": len(nodes) * totals["mean_cluster_size"]}
    if options.seeds:
        sums["outbreak_size"] = totals["outbreak_size"]
    if options.max_size:
        sums["size_distribution"] = len(nodes) * totals["size_distribution"]
        if len(block.common["masked"]):  # the messages count each of these nodes as absent
            sums["size_distribution"][:, 0] -= len(nodes)
    return {**sums, **local}


# What the kernels read of a plan.


def parts_of(plan: Plan) -> Parts:
    return Parts(*(plan.arrays[name] for name in Parts._fields))


def probability_tables(plan: Plan, options: Options, p: np.ndarray) -> Arrays:
    """The "vacancy" and "tails" of `Averaging`, which a state keeps for its points."""
    if options.is_unequal:
        table = vacancies(options.rule, plan.arrays["weights"], p)
    else:
        table = np.vander(1 - p, MOST_EDGES + 1, increasing=True).T
    vacancy = aligned_zeros(table.shape)
    vacancy[:] = table
    return {"vacancy": vacancy, "tails": binomial_tails(plan.arrays["order_lengths"], p)}


def kernel_inputs(
    plan: Plan,
    options: Options,
    p: np.ndarray,
    state: Arrays,
    terms: int = 2,
    negligible: float = 0.0,
) -> tuple[Parts, Averaging, Unequal | None]:
    """The first arguments of the kernels that average parts, for series of so many terms."""
    unequal, rule = None, options.rule
    if options.is_unequal:
        p = np.pad(p, (0, whole_lanes(len(p)) - len(p)))
        probabilities = Probabilities(*(plan.arrays[name] for name in Probabilities._fields))
        times = plan.arrays["merge_key"].view(np.float32)
        unequal = Unequal(
            probabilities, times, clock(rule, p), site_factor(rule, p), rule.has_absence
        )
    work = new_averaging(plan.arrays, state, terms, options.samples, negligible)
    return parts_of(plan), work, unequal
