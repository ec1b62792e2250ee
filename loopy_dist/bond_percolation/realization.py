"""One random realization of the graph: when its nodes and edges appear, and their clusters.

Each node and edge draws a time (see chances.py), and so has a first grid point at which it exists.
Going through the grid in ascending order only ever adds to the graph, so a union-find forest can
hold the clusters.
"""

from typing import Any, NamedTuple

import numpy as np

from loopy_dist.bond_percolation.chances import CERTAIN, Rule, clock, edge_time, node_time
from loopy_dist.bond_percolation.randomness import draw_share
from loopy_dist.compiled.arrays import next_in_bucket, open_buckets
from loopy_dist.compiled.jit import inline, signed, unsigned

_GUIDE_BITS = 13  # the guide to a short grid has up to 2 to this power cells


class Population(NamedTuple):
    """The graph and its chances."""

    rule: Rule
    edges: np.ndarray  # uint64: both ends, 32 bits each
    weights: np.ndarray  # by edge
    present: np.ndarray  # by node, like the next
    is_seed: np.ndarray
    seeds: np.ndarray  # their rows


class Grid(NamedTuple):
    """The grid's times, and a table for finding a time's point in a step or two.

    The table is indexed by a time's bits, which rise about as its logarithm does.
    """

    clock: np.ndarray  # ascending, and then infinity
    guide: np.ndarray  # for each cell, the first point that a time in it can be due at
    origin: int  # the bits at which the first cell begins
    shift: int  # a cell is 2 to this power wide


class Realization(NamedTuple):
    """Work space. A node or edge that never exists has the point after the last."""

    node_point: np.ndarray  # (nodes,) the first point at which it is present
    time: np.ndarray  # (edges,) at which it is kept. It shares its memory with `order`
    kept_point: np.ndarray  # (edges,) the first point at which it is kept
    edge_point: np.ndarray  # (edges,) the first at which both its ends are present too
    order: np.ndarray  # the edges, by ascending `edge_point`
    start: np.ndarray  # (points + 2,) of each point's edges in `order`
    arrivals: np.ndarray  # (points + 1, 2): how many nodes are new at each, and how many seeds
    parent: np.ndarray  # (nodes,) in the forest; a root is its own
    size: np.ndarray  # (nodes,) at roots
    has_seed: np.ndarray  # (nodes,) at roots


def grid_of(rule: Rule, p: np.ndarray) -> Grid:
    times = clock(rule, np.sort(p)) + 0.0  # which turns a negative zero into zero
    bits = times.view(np.int64)
    origin = int(bits[bits > 0].min(initial=bits[-1]))
    span = int(bits[-1]) - origin
    shift = max(0, span.bit_length() - max(_GUIDE_BITS, len(p).bit_length() + 2))
    guide = np.searchsorted(bits, origin + (np.arange((span >> shift) + 2) << shift))
    guide[0] = 0  # which also serves all earlier times
    return Grid(np.append(times, np.inf), guide.astype(np.uint32), origin, shift)


def new_realization(population: Population, points: int) -> Realization:
    nodes, edges = len(population.present), len(population.edges)
    kept_point, order = np.zeros(edges, np.uint32), np.zeros(edges, np.uint64)
    return Realization(
        node_point=np.zeros(nodes, np.uint32),
        time=order.view(np.float64),
        kept_point=kept_point,
        edge_point=kept_point.copy() if population.rule.has_absence else kept_point,
        order=order,
        start=np.zeros(points + 2, np.int64),
        arrivals=np.zeros((points + 1, 2), np.int64),
        parent=np.zeros(nodes, np.uint32),
        size=np.zeros(nodes, np.uint32),
        has_seed=np.zeros(nodes, np.uint8),
    )


@inline
def draw_realization(population: Population, grid: Grid, key: np.uint64, run: Realization) -> None:
    """Find the first point of each node and edge, sort the edges by it, and part all clusters."""
    rule, edges, nodes = population.rule, population.edges, len(run.parent)
    for node in range(nodes):
        run.parent[node], run.size[node], run.has_seed[node] = node, 1, 0
    for point in range(len(run.arrivals)):
        run.arrivals[point, 0] = run.arrivals[point, 1] = 0
    if rule.edges != CERTAIN:
        # Each step has its own loop, or the compiler would take logarithms for every rule.
        time = run.time
        for edge in range(len(edges)):
            time[edge] = draw_share(key, edge)
        if rule.is_weighted:
            for edge in range(len(edges)):
                time[edge] = edge_time(rule, population.weights[edge], time[edge])
        for edge in range(len(edges)):
            run.kept_point[edge] = _point_of(grid, time[edge])
    if rule.has_absence:
        for node in range(nodes):
            due = node_time(rule, population.present[node], draw_share(key, len(edges) + node))
            run.node_point[node] = _point_of(grid, due)
            run.arrivals[run.node_point[node], 0] += 1
        for edge in range(len(edges)):
            one, other = ends_of(edges[edge])
            ends_point = max(run.node_point[one], run.node_point[other])
            run.edge_point[edge] = max(run.kept_point[edge], ends_point)
    else:
        run.arrivals[0, 0] = nodes
    for seed in population.seeds:
        run.has_seed[seed] = 1
        run.arrivals[run.node_point[seed], 1] += 1
    sort_edges(edges, run.edge_point, run.start, run.order)


@inline
def sort_edges(edges: np.ndarray, points: np.ndarray, start: np.ndarray, order: np.ndarray) -> None:
    """Write the edges to ``order`` by their ``points``, and to ``start`` where each point's are."""
    open_buckets(points, start)
    for edge in range(len(edges)):
        order[unsigned(next_in_bucket(start, points[edge]))] = edges[edge]


@inline
def ends_of(edge: np.uint64) -> tuple[Any, Any]:
    return np.uint32(edge), np.uint32(edge >> unsigned(32))


@inline
def root_of(parent: np.ndarray, node: np.uint32) -> np.uint32:
    root = parent[parent[node]]  # nearly always far enough, so the loop is predictable
    while parent[root] != root:
        above = parent[parent[root]]
        parent[root] = above
        root = above
    parent[node] = root
    return root


@inline
def join(run: Realization, one: np.uint32, other: np.uint32) -> tuple[Any, Any, Any, Any]:
    """Add an edge. Returns its ends' roots, the surviving one first, and the two sizes.

    The second size is 0 if the ends were in one cluster. There are no branches, which a processor
    would guess wrong half of the time.
    """
    one, other = root_of(run.parent, one), root_of(run.parent, other)
    size, other_size = signed(run.size[one]), signed(run.size[other]) * (one != other)
    swap = np.uint32((one ^ other) * (size < other_size))
    one, other = np.uint32(one ^ swap), np.uint32(other ^ swap)
    run.parent[other], run.size[one] = one, size + other_size
    return one, other, max(size, other_size), min(size, other_size)


@inline
def _point_of(grid: Grid, time: float) -> int:
    bits: Any = np.float64(time).view(np.int64)
    cell = max(bits - grid.origin, 0) >> grid.shift
    point = signed(grid.guide[unsigned(min(cell, len(grid.guide) - 1))])
    while grid.clock[unsigned(point)] < time:
        point += 1
    return point
