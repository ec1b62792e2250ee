"""Small components with long loops, which are simulated beside the message passing.

Messages go round a loop that is too long for a neighborhood as if it never closed, so they give a
hexagon clusters of a hundred nodes. A small component has no giant cluster, and a simulation of
it is cheap and has no bias.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from loopy_dist.bond_percolation.chances import PRESENT, SEED
from loopy_dist.bond_percolation.simulation import Simulation, simulate_here
from loopy_dist.engine.model import Block, Cost, Partition
from loopy_dist.graph.components import label_components
from loopy_dist.graph.matrices import Matrix
from loopy_dist.graph.rows import compact_csr
from loopy_dist.neighborhoods.pieces import find_pieces
from loopy_dist.neighborhoods.planning import partition_nodes
from loopy_dist.storage.records import Arrays

# Beside the largest component, one can have a giant cluster if it has so much of the graph's
# edges, and so many of them for each node.
_GIANT_SHARE, _GIANT_DENSITY = 0.2, 1.1
_SLIGHT_SHARE = 0.02  # of the nodes: too little for the largest of many alike to be called giant
_TINY_NODES = 100  # a cluster of so few is no giant, even if it is the largest
_GROUP_EDGES = 1 << 17  # about so many are simulated together; no small component has more
# Realizations times edges, about a tenth of a second. Many components average out their noise.
_OCCUPATIONS = 4_000_000
_REALIZATIONS = 500, 20_000
_NODE_BYTES = 1000  # of a simulation that follows every cluster


class Components(NamedTuple):
    outside: np.ndarray  # the nodes that are not in the largest component
    small: np.ndarray  # those in small components with any loop, ascending
    label: np.ndarray  # (small,) their components
    group: np.ndarray  # (small,) whole components that are handled together


class Simulated(NamedTuple):
    reported: np.ndarray  # the wanted nodes
    joins: int  # the edges of a spanning forest
    arrays: Arrays  # named as outputs: sums (points, ...), and per node (reported, points, ...)


def find_components(matrix: Matrix) -> Components:
    """Find the components that have a loop but are too small to hold a giant cluster."""
    if matrix.rows.statistics.components == 1:
        return Components(*np.empty((4, 0), np.int64))
    label = label_components(matrix.rows)
    nodes = np.bincount(label)
    edges = np.bincount(label, _degrees(matrix)).astype(np.int64) // 2
    largest = label[np.argmax(nodes[label])]
    is_small = (edges < _GIANT_SHARE * edges.sum()) | (edges < _GIANT_DENSITY * nodes)
    most, next_most = nodes[largest], np.partition(nodes, -2)[-2]
    has_one_loop = edges[largest] == most  # then no p gives it a giant cluster
    is_tiny = most <= _TINY_NODES and edges[largest] < _GIANT_SHARE * edges.sum()
    is_one_of_many = most <= min(2 * next_most, _SLIGHT_SHARE * matrix.size)
    is_small[largest] = has_one_loop or is_tiny or is_one_of_many
    is_small &= (edges >= nodes) & (edges < _GROUP_EDGES)
    small = np.flatnonzero(is_small[label])
    group = np.cumsum(edges * is_small) // _GROUP_EDGES
    return Components(np.flatnonzero(label != largest), small, label[small], group[label[small]])


def with_simulations(
    cost: Cost, found: Components, wanted: int, points: int, max_size: int | None
) -> Cost:
    """Add the most that the small components can need, ``wanted`` of their nodes one by one."""
    if not len(found.small):
        return cost
    node_bytes = 8 * points * (3 + (max_size + 1 if max_size else 0))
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
    inexact = np.zeros(len(found.small), bool)
    for number in np.unique(found.group):
        chosen = found.group == number
        label = np.unique(found.label[chosen], return_inverse=True)[1]
        inexact[chosen] = ~_are_exact(matrix, found.small[chosen], label, r, cap)[label]
    return inexact


def partition_beside(
    matrix: Matrix, found: Components, r: int, cap: int | None, blocks: int
) -> Partition:
    """Divide the nodes into blocks, and deal out the groups that have to be simulated."""
    inexact = need_simulation(matrix, found, r, cap)
    nodes, group = found.small[inexact], found.group[inexact]
    owner = partition_nodes(matrix, blocks).common["owner"]
    owner[nodes] = blocks  # no block passes their messages
    dealt = (group % blocks == block for block in range(blocks))
    shares = [{"simulated": nodes[own], "group": group[own]} for own in dealt]
    common = {"owner": owner, "outside": found.outside}
    if len(nodes):
        common["realizations"] = np.array(_realizations(_degrees(matrix)[nodes].sum() // 2))
    return Partition(shares, common)


def simulate_share(block: Block, simulation: Simulation) -> Simulated:
    """Simulate a block's small components, at every point of the grid, if that has any."""
    sums: Arrays = {}
    reported, locals_, joins = [np.empty(0, np.int64)], [], 0
    for number in np.unique(block.share["group"]).tolist():
        nodes = block.share["simulated"][block.share["group"] == number]
        rows, wanted = block.matrix.take(nodes).edges, np.flatnonzero(block.wanted(nodes))
        columns = np.searchsorted(nodes, rows.indices)
        edges = compact_csr(rows.data, columns, rows.indptr, len(nodes))
        joins += len(nodes) - connected_components(edges, connection="strong")[0]
        if not len(simulation.p):
            continue
        own_key = np.random.SeedSequence([int(simulation.key), number]).generate_state(
            1, np.uint64
        )[0]
        count = int(block.common["realizations"])
        own = replace(simulation, realizations=count, key=own_key)
        names = (name for name in (PRESENT, SEED) if name in block.by_node)
        by_node = {name: block.by_node[name][nodes] for name in names}
        totals, local = simulate_here(edges, by_node, own, wanted)
        if simulation.seeds:
            sums["outbreak_size"] = sums.get("outbreak_size", 0) + totals["outbreak_size"]
        for name in totals.keys() & {"mean_cluster_size", "size_distribution"}:
            sums[name] = sums.get(name, 0) + len(nodes) * totals[name]
        reported.append(nodes[wanted])
        locals_.append(local)
    for name in locals_[0] if locals_ else ():
        sums[name] = np.concatenate([local[name] for local in locals_])
    return Simulated(np.concatenate(reported), int(joins), sums)


def _realizations(edges: int) -> int:
    return int(np.clip(_OCCUPATIONS // edges, *_REALIZATIONS))


def _are_exact(
    matrix: Matrix, nodes: np.ndarray, label: np.ndarray, r: int, cap: int | None
) -> np.ndarray:
    """Whether messages are exact on each component: all nodes of a bicomponent see it whole.

    That is so if the pieces' distinct sets of nodes form a tree, and every edge is seen by all the
    nodes of its set.
    """
    pieces, _ = find_pieces(matrix, nodes, r, cap)
    centre = np.repeat(np.arange(len(nodes)), np.diff(pieces.piece_start))
    members, edges = np.diff(pieces.member_start), np.diff(pieces.edge_start)
    tag = np.random.default_rng(0).integers(1 << 64, size=len(nodes), dtype=np.uint64)
    tags = tag[np.searchsorted(nodes, pieces.member_node)]
    node_set = tag[centre] + np.add.reduceat(tags, pieces.member_start[:-1])
    distinct = np.unique(node_set, return_index=True)[1]
    joins = np.bincount(label[centre[distinct]], members[distinct])
    seen = np.bincount(label[centre], edges / (members + 1))
    is_tree = joins == np.bincount(label) - 1
    return is_tree & (np.abs(seen - np.bincount(label, _degrees(matrix)[nodes]) / 2) < 1e-6)


def _degrees(matrix: Matrix) -> np.ndarray:
    return np.diff(matrix.rows.indptr) - (matrix.rows.diagonal != 0)
