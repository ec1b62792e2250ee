"""A block's plan for percolation, and what the kernels make of it."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from loopy_dist.bond_percolation.message_passing.averages import Unequal, new_unequal
from loopy_dist.bond_percolation.message_passing.derivatives import with_returns
from loopy_dist.bond_percolation.message_passing.parts import Parts, plan_parts
from loopy_dist.bond_percolation.message_passing.sampling import Chances
from loopy_dist.bond_percolation.randomness import (
    PRESENT,
    SAMPLES,
    SEED,
    Rule,
    key_from,
    key_of,
    vacancies,
)
from loopy_dist.bond_percolation.simulation.estimate import Simulation
from loopy_dist.compiled.lanes import aligned_zeros
from loopy_dist.engine.model import Block, Cost, Partition, Plan, PlanningShuffle
from loopy_dist.graph.components import label_components, label_kept
from loopy_dist.graph.matrices import Matrix
from loopy_dist.graph.rows import MemoryRows, compact_csr
from loopy_dist.neighborhoods.pieces import find_pieces
from loopy_dist.neighborhoods.planning import lay_out, partition_nodes, request_messages
from loopy_dist.storage.records import Arrays

SIMULATED = "simulated_"  # in a plan, before the name of an output


class Options(NamedTuple):
    r: int
    max_neighborhood: int | None
    samples: int
    max_size: int | None
    tol: float
    key: np.uint64  # of all that is random
    rule: Rule
    seeds: int
    influence: bool
    has_adjoints: bool

    @classmethod
    def of(cls, settings: Mapping[str, Any], has_adjoints: bool = False) -> "Options":
        names, influence = (
            ("r", "max_neighborhood", "samples", "max_size", "tol"),
            "influence" in settings,
        )
        return cls(
            **{name: settings.get(name) for name in names},  # type: ignore[arg-type]
            key=key_of(settings, SAMPLES),
            rule=Rule.of(settings),
            seeds=settings.get("seeds", 0),
            influence=influence,
            has_adjoints=influence or has_adjoints,
        )

    @property
    def is_unequal(self) -> bool:
        """Whether parts are averaged as in unequal_averages.py, which alone has slopes."""
        return self.has_adjoints or self.rule.is_weighted or self.rule.has_absence


def plan_blocks(shuffle: PlanningShuffle, options: Options, p: np.ndarray) -> None:
    """``p`` are the points at which the small components are simulated. There may be none."""
    shuffle(partial(request_messages, options.r, options.max_neighborhood))
    shuffle(partial(_plan_block, options, p))


def _plan_block(
    options: Options, p: np.ndarray, block: Block, kept: Arrays, received: Mapping[int, Arrays]
) -> Plan:
    laid = lay_out(block, kept, received)
    nodes, sends, receives = laid.layout.nodes, laid.sends, laid.receives
    present, muted = None, block.common["muted"]
    if PRESENT in block.by_node:
        present = np.array(block.by_node[PRESENT])
        present[muted] = 0

    def own_chances(rows: np.ndarray) -> np.ndarray:
        return np.ones(len(rows)) if present is None else present[rows]

    unequal = (options.rule, own_chances(kept["member_node"])) if options.is_unequal else None
    parts, chances = plan_parts(
        laid.layout, options.samples, options.key, unequal, options.influence
    )
    simulated = simulate_share(block, options, p)
    wanted = block.wanted(nodes) & ~np.isin(nodes, muted)
    factors = max((3 * parts.pieces + np.diff(parts.part_start)).max(initial=1), 2)
    arrays = {
        **parts._asdict(),
        **(chances._asdict() if chances else {}),
        **{SIMULATED + name: values for name, values in simulated.arrays.items()},
        "wanted": wanted,
        "outside": np.isin(nodes, block.common["outside"]),
        "own_present": own_chances(nodes),
        "is_seed": block.by_node[SEED][nodes] if options.seeds else np.zeros(len(nodes), bool),
        "slots": np.array(laid.slots),
        "all_slots": np.array(laid.slots),
        "most_members": np.array(np.diff(parts.member_start).max(initial=1)),
        "most_factors": np.array(factors),
        "block": np.arange(block.count) == block.index,
    }
    arrays |= {"giant": np.zeros(len(nodes), np.int32), "seed_counts": np.array([options.seeds])}
    if options.seeds and len(giant := block.common["giant"]):
        counts = np.bincount(giant[block.by_node[SEED]], minlength=giant.max() + 1)
        arrays |= {"giant": giant[nodes], "seed_counts": counts}
    if options.has_adjoints:
        sends, receives, returns = with_returns(sends, receives, laid.slots)
        arrays |= returns
    facts = {
        **laid.facts,
        "joins": laid.facts["joins"] + simulated.joins,
        "wanted": int(wanted.sum()),
        "merges": len(parts.merged),
        "members": len(parts.member_slot),
        "simulated": len(block.share["simulated"]),
    }
    return Plan(arrays, sends, receives, np.concatenate([nodes[wanted], simulated.reported]), facts)


def parts_of(plan: Plan) -> Parts:
    return Parts(*(plan.arrays[name] for name in Parts._fields))


def vacancy_table(plan: Plan, options: Options, p: np.ndarray) -> np.ndarray:
    table = aligned_zeros((len(plan.arrays["weights"]), len(p)))
    table[:] = vacancies(options.rule, plan.arrays["weights"], p)
    return table


def unequal_of(
    plan: Plan, options: Options, p: np.ndarray, vacancy: np.ndarray, negligible: float = 0.0
) -> Unequal:
    chances = Chances(*(plan.arrays[name] for name in Chances._fields))
    most_members = int(plan.arrays["most_members"])
    return new_unequal(chances, options.rule, vacancy, p, options.samples, negligible, most_members)


# The components that message passing sees, once the nodes that are never present are gone.
#
# Messages go round a loop that is too long for a neighborhood as if it never closed, so they give a
# hexagon clusters of a hundred nodes. A small component has no giant cluster, and a simulation of
# it is cheap and has no bias. So small components with long loops are simulated instead.

# Beside the largest component, one can have a giant cluster if it has so much of the graph's
# edges, and so many of them for each node.
_GIANT_SHARE, _GIANT_DENSITY = 0.2, 1.1
_SLIGHT_SHARE = 0.02  # of the nodes: too little for the largest of many alike to be called giant
_TINY_NODES = 100  # a cluster of so few is no giant, even if it is the largest
_GROUP_EDGES = 1 << 17  # about so many are simulated together; no small component has more
# Realizations times edges, about a tenth of a second. Many components average out their noise.
_OCCUPATIONS = 4_000_000
_REALIZATIONS = 500, 20_000
_NODE_BYTES = 300  # of a simulation, beside its results


class Components(NamedTuple):
    outside: np.ndarray  # the nodes that are not in the largest component
    small: np.ndarray  # those in small components with any loop, ascending
    label: np.ndarray  # (small,) their components
    group: np.ndarray  # (small,) whole components that are handled together
    degree: np.ndarray  # (small,) within their components
    # By node, the giant cluster that it could be in; empty if there is only one. An outbreak must
    # not jump between two. See `_number_giants`.
    giant: np.ndarray
    has_removals: bool = False  # some nodes are never present
    is_one_of_many: bool = False  # the largest component is too like the next to be called giant


class Simulated(NamedTuple):
    reported: np.ndarray  # the wanted nodes
    joins: int  # the edges of a spanning forest of those that pass no messages
    arrays: Arrays  # named as outputs: sums (points, ...), and per node (reported, points, ...)


def find_components(matrix: Matrix, by_node: Arrays) -> Components:
    """Find the components, and those of them that have a loop but can hold no giant cluster."""
    has_removals = PRESENT in by_node and not by_node[PRESENT].all()
    if has_removals:
        label, degree = label_kept(matrix.rows, by_node[PRESENT] > 0)
    elif matrix.rows.statistics.components > 1:
        label = label_components(matrix.rows)
        degree = np.diff(matrix.rows.indptr) - (matrix.rows.diagonal != 0)
    else:
        return Components(*np.empty((6, 0), np.int64))
    nodes = np.bincount(label, minlength=2)
    edges = np.bincount(label, degree, 2).astype(np.int64) // 2
    largest = int(np.argmax(nodes))
    has_loop = edges >= nodes.clip(min=1)
    is_small = (edges < _GIANT_SHARE * edges.sum()) | (edges < _GIANT_DENSITY * nodes)
    most, next_most = nodes[largest], np.partition(nodes, -2)[-2]
    has_one_loop = edges[largest] == most  # then no p gives it a giant cluster
    is_tiny = most <= _TINY_NODES and edges[largest] < _GIANT_SHARE * edges.sum()
    is_one_of_many = bool(most <= min(2 * next_most, _SLIGHT_SHARE * matrix.size))
    is_small[largest] = has_one_loop or is_tiny or is_one_of_many
    is_small &= has_loop & (edges < _GROUP_EDGES)
    small = np.flatnonzero(is_small[label])
    group = np.cumsum(edges * is_small) // _GROUP_EDGES
    is_apart = has_loop & (np.arange(len(nodes)) != largest)
    return Components(
        outside=np.flatnonzero(label != largest),
        small=small,
        label=label[small],
        group=group[label[small]],
        degree=degree[small],
        giant=_number_giants(label, is_apart, by_node.get(SEED)),
        has_removals=has_removals,
        is_one_of_many=is_one_of_many,
    )


def _number_giants(
    label: np.ndarray, is_apart: np.ndarray, is_seed: np.ndarray | None
) -> np.ndarray:
    """Number each node's giant cluster, where the components that are ``apart`` have their own.

    Each of those that has a seed gets its own number, and those without share the number 1.
    Trees and absent nodes go with the largest component, as 0.
    """
    if not is_apart.any():
        return np.empty(0, np.int32)
    has_seed = np.zeros_like(is_apart)
    if is_seed is not None:
        has_seed[label[is_seed]] = True
    has_seed &= is_apart
    return np.where(has_seed, 1 + np.cumsum(has_seed), is_apart).astype(np.int32)[label]


def with_simulations(
    cost: Cost, found: Components, wanted: int, points: int, max_size: int | None
) -> Cost:
    """Add the most that the small components can need, ``wanted`` of their nodes one by one."""
    if not len(found.small):
        return cost
    node_bytes = 8 * points * (5 + (max_size + 1 if max_size else 0))
    group = min(len(found.small), 2 * _GROUP_EDGES)
    group_bytes = _NODE_BYTES * group + 4 * node_bytes * min(wanted, group)
    return replace(
        cost,
        plan_bytes=cost.plan_bytes + node_bytes * wanted,
        planning_bytes=cost.planning_bytes + 2 * node_bytes * wanted,
        indivisible_bytes=max(cost.indivisible_bytes, group_bytes),
    )


def need_simulation(matrix: Matrix, found: Components, r: int, cap: int | None) -> np.ndarray:
    """For each node of ``found.small``, whether its component has loops too long for ``r``."""
    inexact = np.ones(len(found.small), bool)
    if found.has_removals and cap is not None:  # absent nodes count towards the cap too
        return inexact
    for number in np.unique(found.group):
        chosen = found.group == number
        label = np.unique(found.label[chosen], return_inverse=True)[1]
        inexact[chosen] = ~_are_exact(_subgraph(matrix, found.small[chosen]), label, r, cap)[label]
    return inexact


def partition_beside(
    matrix: Matrix, found: Components, r: int, cap: int | None, blocks: int
) -> Partition:
    """Divide the nodes into blocks, and deal out the groups that have to be simulated.

    No block owns their nodes, unless absent nodes may link them to the rest of the graph. Then
    they stay in their neighbors' neighborhoods, but are "muted": to the messages they are absent.
    """
    inexact = need_simulation(matrix, found, r, cap)
    nodes, group = found.small[inexact], found.group[inexact]
    owner = partition_nodes(matrix, blocks).common["owner"]
    muted = nodes if found.has_removals else nodes[:0]
    if not found.has_removals:
        owner[nodes] = blocks
    dealt = (group % blocks == block for block in range(blocks))
    shares = [{"simulated": nodes[own], "group": group[own]} for own in dealt]
    common = {"owner": owner, "outside": found.outside, "giant": found.giant, "muted": muted}
    if len(nodes):
        edges = found.degree[inexact].sum() // 2
        common["realizations"] = np.array(np.clip(_OCCUPATIONS // edges, *_REALIZATIONS))
    return Partition(shares, common)


def simulate_share(block: Block, options: Options, p: np.ndarray) -> Simulated:
    """Simulate a block's small components, at every point of the grid, if that has any."""
    sums: Arrays = {}
    reported, locals_, joins = [np.empty(0, np.int64)], [], 0
    are_muted = len(block.common["muted"]) > 0
    for number in np.unique(block.share["group"]).tolist():
        nodes = block.share["simulated"][block.share["group"] == number]
        edges, wanted = _subgraph(block.matrix, nodes), np.flatnonzero(block.wanted(nodes))
        if not are_muted:
            joins += len(nodes) - connected_components(edges, connection="strong")[0]
        if not len(p):
            continue
        simulation = Simulation(
            nodes=len(nodes),
            edges=edges.nnz // 2,
            wanted=len(wanted),
            p=p,
            key=key_from(int(options.key), number),
            rule=options.rule,
            has_seeds=bool(options.seeds),
            sizes=options.max_size + 1 if options.max_size else 0,
            influence_stride=int(options.influence),
            has_giant=False,
        ).drawing(int(block.common["realizations"]))
        totals, local = simulation.run_here(
            simulation.population(edges, block.by_node, nodes), wanted
        )
        if are_muted and simulation.sizes:  # the messages count each of them as absent
            totals["size_distribution"][:, 0] -= 1
        if options.seeds:
            sums["outbreak_size"] = sums.get("outbreak_size", 0) + totals["outbreak_size"]
        for name in totals.keys() & {"mean_cluster_size", "size_distribution"}:
            sums[name] = sums.get(name, 0) + len(nodes) * totals[name]
        reported.append(nodes[wanted])
        if len(wanted):
            locals_.append(local)
    for name in locals_[0] if locals_ else ():
        sums[name] = np.concatenate([local[name] for local in locals_])
    return Simulated(np.concatenate(reported), int(joins), sums)


def _subgraph(matrix: Matrix, nodes: np.ndarray) -> sp.csr_array:
    """The edges among some ascending nodes."""
    edges = matrix.take(nodes).edges[:, nodes]
    edges.sort_indices()
    return compact_csr(edges.data, edges.indices, edges.indptr, len(nodes))


def _are_exact(graph: sp.csr_array, label: np.ndarray, r: int, cap: int | None) -> np.ndarray:
    """Whether messages are exact on each component: all nodes of a bicomponent see it whole.

    That is so if the pieces' distinct sets of nodes form a tree, and every edge is seen by all the
    nodes of its set.
    """
    nodes = np.arange(len(label))
    pieces, _ = find_pieces(Matrix(MemoryRows(graph)), nodes, r, cap)
    centre = np.repeat(nodes, np.diff(pieces.piece_start))
    members, edges = np.diff(pieces.member_start), np.diff(pieces.edge_start)
    tag = np.random.default_rng(0).integers(1 << 64, size=len(nodes), dtype=np.uint64)
    node_set = tag[centre] + np.add.reduceat(tag[pieces.member_node], pieces.member_start[:-1])
    distinct = np.unique(node_set, return_index=True)[1]
    joins = np.bincount(label[centre[distinct]], members[distinct])
    seen = np.bincount(label[centre], edges / (members + 1))
    is_tree = joins == np.bincount(label) - 1
    return is_tree & (np.abs(seen - np.bincount(label, np.diff(graph.indptr)) / 2) < 1e-6)
