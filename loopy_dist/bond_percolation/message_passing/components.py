"""The graph's components, and the simulation of the small ones.

Messages go round a loop that is too long for a neighborhood as if it never closed, so they give a
hexagon clusters of a hundred nodes. A small component has no giant cluster, and simulating it is
cheap and has no bias. So the blocks simulate the small components with long loops as they are
planned, and keep the results in their plans. docs/percolation-message-passing.md states which
components count as small.
"""

from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from loopy_dist.bond_percolation.randomness import PRESENT, SEED, key_from
from loopy_dist.bond_percolation.simulation import Simulation, is_one_of_many
from loopy_dist.engine.model import Block, Partition
from loopy_dist.graph.components import label_components, label_kept
from loopy_dist.graph.matrices import Matrix
from loopy_dist.graph.rows import MemoryRows, compact_csr
from loopy_dist.neighborhoods.pieces import find_pieces
from loopy_dist.neighborhoods.planning import partition_nodes
from loopy_dist.results.node_errors import degrees_of
from loopy_dist.storage.records import Arrays

SIMULATED = "simulated_"  # in a plan, the prefix of an output's share from those components
GROUP_EDGES = 1 << 17  # about so many are simulated together; no small component has more

# A component that is not the largest can have a giant cluster if it has this share of the graph's
# edges, and so many edges for each node.
_GIANT_SHARE, _GIANT_DENSITY = 0.2, 1.1
_TINY_NODES = 100  # a cluster of so few is not giant, even if it is the largest
# The small components get so many realizations times edges, which takes about a tenth of a second.
# Where there are many components, their noise averages out.
_SIMULATED_EDGES = 4_000_000
_REALIZATIONS = 500, 20_000


class Components(NamedTuple):
    """The components that remain when the nodes that are never present are removed."""

    outside: np.ndarray  # the nodes that are not in the largest component
    small: np.ndarray  # the nodes of small components with any loop, ascending
    label: np.ndarray  # (small,) their components
    group: np.ndarray  # (small,) numbers the sets of whole components that are handled together
    edges: np.ndarray  # by component
    # By node, the giant cluster that it could be in, so that an outbreak cannot jump between two.
    # It is 0 for the largest component, trees and absent nodes. Each other component with a seed
    # has its own number, and those without share the number 1. Empty if all would be 0.
    giant: np.ndarray
    has_removals: bool = False  # some nodes are never present


def find_components(matrix: Matrix, by_node: Arrays) -> Components:
    has_removals = PRESENT in by_node and not by_node[PRESENT].all()
    if has_removals:
        label, degree = label_kept(matrix.rows, by_node[PRESENT] > 0)
    elif matrix.rows.statistics.components > 1:
        label, degree = label_components(matrix.rows), degrees_of(matrix.rows)
    else:
        return Components(*np.empty((6, 0), np.int64))
    nodes, edges = np.bincount(label, minlength=2), np.bincount(label, degree, 2) // 2
    largest, has_loop = nodes.argmax(), edges >= nodes.clip(min=1)
    has_few_edges = edges < _GIANT_SHARE * edges.sum()
    is_small = has_few_edges | (edges < _GIANT_DENSITY * nodes)
    has_one_loop = edges[largest] == nodes[largest]  # then no p gives it a giant cluster
    is_tiny = nodes[largest] <= _TINY_NODES and has_few_edges[largest]
    is_small[largest] = has_one_loop or is_tiny or is_one_of_many(nodes)
    is_small &= has_loop & (edges < GROUP_EDGES)
    small = np.flatnonzero(is_small[label])
    group = np.cumsum(edges * is_small, dtype=np.int64) // GROUP_EDGES

    has_loop[largest] = False
    giant = has_loop.astype(np.int32)
    with_seeds = np.intersect1d(label[by_node.get(SEED, [])], np.flatnonzero(has_loop))
    giant[with_seeds] = 2 + np.arange(len(with_seeds))
    return Components(
        outside=np.flatnonzero(label != largest),
        small=small,
        label=label[small],
        group=group[label[small]],
        edges=edges,
        giant=giant[label] if giant.any() else giant[:0],
        has_removals=has_removals,
    )


def partition_with_components(
    matrix: Matrix, found: Components, r: int, cap: int | None, blocks: int
) -> Partition:
    """Divide the nodes into blocks, and give each block some small components to simulate.

    No block owns the simulated nodes, unless absent nodes may link them to the rest of the graph.
    Then they stay in the neighborhoods, but are "masked": to the messages they are absent.
    """
    is_inexact = np.ones(len(found.small), bool)
    # Absent nodes count towards the cap, which a component on its own does not show.
    if not (found.has_removals and cap):
        for number in np.unique(found.group):
            chosen = found.group == number
            label = np.unique(found.label[chosen], return_inverse=True)[1]
            graph = _subgraph(matrix, found.small[chosen])
            is_inexact[chosen] = ~_are_exact(graph, label, r, cap)[label]
    nodes, group = found.small[is_inexact], found.group[is_inexact]
    components = np.unique(found.label[is_inexact])
    realizations = _SIMULATED_EDGES // max(found.edges[components].sum(), 1)
    common = partition_nodes(matrix, blocks).common | {
        "outside": found.outside,
        "giant": found.giant,
        "masked": nodes,
        "joins": np.array(0),  # the spanning forest of the nodes that no block owns
        "realizations": np.array(np.clip(realizations, *_REALIZATIONS)),
    }
    if not found.has_removals:
        common["owner"][nodes] = blocks
        common |= {"masked": nodes[:0], "joins": np.array(len(nodes) - len(components))}
    dealt = (group % blocks == block for block in range(blocks))
    return Partition([{"simulated": nodes[own], "group": group[own]} for own in dealt], common)


def _subgraph(matrix: Matrix, nodes: np.ndarray) -> sp.csr_array:
    """The edges among some ascending nodes."""
    edges = matrix.take(nodes).edges[:, nodes].sorted_indices()
    return compact_csr(edges.data, edges.indices, edges.indptr, len(nodes))


def _are_exact(graph: sp.csr_array, label: np.ndarray, r: int, cap: int | None) -> np.ndarray:
    """Whether message passing is exact on each component of a graph.

    Each biconnected component must lie within the neighborhood of each of its nodes. That is so if
    the pieces' distinct sets of nodes form a tree, and each edge is seen by all nodes of its set.
    """
    nodes = np.arange(len(label))
    pieces, _ = find_pieces(Matrix(MemoryRows(graph)), nodes, r, cap)
    centre = np.repeat(nodes, np.diff(pieces.piece_start))
    members, edges = np.diff(pieces.member_start), np.diff(pieces.edge_start)
    tag = np.random.default_rng(0).integers(1 << 64, size=len(nodes), dtype=np.uint64)
    set_hash = tag[centre] + np.add.reduceat(tag[pieces.member_node], pieces.member_start[:-1])
    distinct = np.unique(set_hash, return_index=True)[1]
    is_tree = np.bincount(label[centre[distinct]], members[distinct]) == np.bincount(label) - 1
    seen = np.bincount(label[centre], edges / (members + 1))
    return is_tree & np.isclose(seen, np.bincount(label[graph.indices]) / 2, rtol=0, atol=1e-6)


def simulate_components(block: Block, whole: Simulation) -> tuple[Arrays, np.ndarray]:
    """Simulate a block's small components, group by group, as ``whole`` would the whole graph.

    Returns the `SIMULATED` arrays of its plan, and the nodes whose own results those have.
    """
    shares, reported = defaultdict(list), [np.empty(0, np.int32)]
    present, is_seed = whole.node_values(block)
    for number in np.unique(block.share["group"]).tolist():
        nodes = block.share["simulated"][block.share["group"] == number]
        graph, wanted = _subgraph(block.matrix, nodes), np.flatnonzero(block.wanted(nodes))
        simulation = replace(
            whole,
            nodes=len(nodes),
            edges=graph.nnz // 2,
            wanted=len(wanted),
            key=key_from(int(whole.key), number),
            has_giant=False,
            tiled=None,
        ).drawing(int(block.common["realizations"]))
        population = whole.population(graph, present[nodes], is_seed[nodes])
        totals, local, _ = simulation.run_here(population, wanted)
        reported.append(nodes[wanted])
        for name, values in {**totals, **local}.items():
            is_mean = name in ("mean_cluster_size", "size_distribution")
            shares[SIMULATED + name].append(values * len(nodes) if is_mean else values)
    arrays = {
        name: np.concatenate(by_group) if "local" in name else np.sum(by_group, axis=0)
        for name, by_group in shares.items()
    }
    if shares and whole.sizes and len(block.common["masked"]):  # the messages count those as absent
        arrays[SIMULATED + "size_distribution"][:, 0] -= len(block.share["simulated"])
    return arrays, np.concatenate(reported)
