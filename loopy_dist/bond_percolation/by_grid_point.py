"""The simulation's kernel for unequal chances or seeds.

Counting the occupied edges no longer tells ``p``. Each edge and node gets a time instead (see
chances.py), and a realization adds those that are due before each grid point in turn. The largest
cluster is the giant one, and of equals a random one.
"""

from typing import NamedTuple

import numpy as np

from loopy_dist.bond_percolation.chances import CERTAIN, Rule, clock, edge_time, node_time
from loopy_dist.bond_percolation.newman_ziff import Details, Realization, join, root_of, separate
from loopy_dist.bond_percolation.randomness import draw, draw_share
from loopy_dist.compiled.jit import inline, kernel, signed, unsigned
from loopy_dist.compiled.lanes import LANES
from loopy_dist.compiled.sorting import next_in_bucket, open_buckets

_GUIDE_CELLS = 4096


class Population(NamedTuple):
    rule: Rule
    edges: np.ndarray  # as in Realization.order
    weights: np.ndarray  # by edge
    present: np.ndarray  # by node, like the next
    is_seed: np.ndarray


class Grid(NamedTuple):
    clock: np.ndarray  # ascending, and then infinity
    guide: np.ndarray  # the first point that a time can be due at, by `scale` times that time
    scale: float


class Schedule(NamedTuple):
    """Work space."""

    node_point: np.ndarray  # (nodes,) uint32: the first point that has it
    edge_point: np.ndarray  # (edges,) likewise
    start: np.ndarray  # (points + 2,) of each point's edges in the realization's order
    arrivals: np.ndarray  # (points + 1, 2): the nodes that are new at each, and the seeds
    has_seed: np.ndarray  # (nodes,) at roots
    clusters: np.ndarray  # (nodes + 1,) how many there are of each size


def grid_of(rule: Rule, p: np.ndarray) -> Grid:
    times = clock(rule, np.sort(p))
    scale = _GUIDE_CELLS / max(times[times < 100].max(initial=0), 1e-100)
    guide = np.searchsorted(times, np.arange(_GUIDE_CELLS + 1) / scale * (1 - 1e-12))
    return Grid(np.append(times, np.inf), guide.astype(np.uint32), scale)


def new_schedule(nodes: int, edges: int, points: int) -> Schedule:
    return Schedule(
        np.zeros(nodes, np.uint32),
        np.zeros(edges, np.uint32),
        np.zeros(points + 2, np.int64),
        np.zeros((points + 1, 2), np.int64),
        np.zeros(nodes, np.uint8),
        np.zeros(nodes + 1, np.int64),
    )


@kernel
def simulate_by_point(
    population: Population,
    grid: Grid,
    key: np.uint64,
    first: int,
    run: Realization,
    schedule: Schedule,
    details: Details,
    curves: np.ndarray,
) -> None:
    """Fill ``curves`` (realizations, 3, ascending points) with nodes × S, nodes × s and the
    outbreak's size, from realization ``first`` on.
    """
    has_details = len(details.selected) > 0 or details.distribution.shape[1] > 0
    has_seeds, has_seed, clusters = population.is_seed.any(), schedule.has_seed, schedule.clusters
    for index in range(len(curves)):
        stream = draw(key, first + index)
        _draw_schedule(population, grid, stream, run, schedule)
        separate(run)
        clusters[:] = largest = squares = outbreak = nodes = 0
        for point in range(curves.shape[2]):
            new, new_seeds = schedule.arrivals[point, 0], schedule.arrivals[point, 1]
            nodes, squares, outbreak = nodes + new, squares + new, outbreak + new_seeds
            largest, clusters[1] = max(largest, min(nodes, 1)), clusters[1] + new
            for edge in run.order[schedule.start[point] : schedule.start[point + 1]]:
                root, other, size, other_size = join(run, edge)
                if (has_seeds or has_details) and other_size:
                    grown = signed(run.size[other])
                    outbreak += (has_seed[root] > has_seed[other]) * grown
                    outbreak += (has_seed[root] < has_seed[other]) * (size + other_size - grown)
                    has_seed[root] |= has_seed[other]
                    clusters[size] -= 1
                    clusters[other_size] -= 1
                    clusters[size + other_size] += 1
                largest, squares = max(largest, size + other_size), squares + 2 * size * other_size
            giant = largest * signed(run.has_giant)
            curves[index, 0, point], curves[index, 1, point] = giant, squares - giant * giant
            curves[index, 2, point] = outbreak
            if has_details:
                _add_details(run, schedule, draw(stream, -1), point, giant, nodes, details)


@inline
def _point_of(grid: Grid, time: float) -> int:
    point = signed(grid.guide[unsigned(min(time * grid.scale, _GUIDE_CELLS))])
    while grid.clock[unsigned(point)] < time:
        point += 1
    return point


@inline
def _draw_schedule(
    population: Population, grid: Grid, key: np.uint64, run: Realization, schedule: Schedule
) -> None:
    """Find the first point that has each node and edge, and put the edges in that order."""
    rule, edges, node_point = population.rule, population.edges, schedule.node_point
    for point in range(len(schedule.arrivals)):
        schedule.arrivals[point, 0] = schedule.arrivals[point, 1] = 0
    for node in range(len(node_point)):
        if rule.has_absence:
            share = draw_share(key, len(edges) + node)
            node_point[node] = _point_of(grid, node_time(rule, population.present[node], share))
        schedule.has_seed[node] = population.is_seed[node]
        schedule.arrivals[node_point[node], 0] += 1
        schedule.arrivals[node_point[node], 1] += population.is_seed[node]
    for edge in range(len(edges)):
        point = 0
        if rule.edges != CERTAIN:
            point = _point_of(
                grid, edge_time(rule, population.weights[edge], draw_share(key, edge))
            )
        if rule.has_absence:
            one, other = np.uint32(edges[edge]), np.uint32(edges[edge] >> unsigned(32))
            point = max(point, signed(node_point[one]), signed(node_point[other]))
        schedule.edge_point[edge] = point
    open_buckets(schedule.edge_point, schedule.start)
    for edge in range(len(edges)):
        run.order[unsigned(next_in_bucket(schedule.start, schedule.edge_point[edge]))] = edges[edge]


@inline
def _giant_root(run: Realization, schedule: Schedule, key: np.uint64, point: int, size: int) -> int:
    """Of the clusters of this size, the one whose root draws the most."""
    chosen, most = -1, unsigned(0)
    for node in range(len(run.parent)):
        is_one = run.size[node] == size and run.parent[node] == node
        if is_one and schedule.node_point[node] <= point and draw(key, node) >= most:
            chosen, most = node, draw(key, node)
    return chosen


@inline
def _add_details(
    run: Realization,
    schedule: Schedule,
    key: np.uint64,
    point: int,
    giant: int,
    nodes: int,
    details: Details,
) -> None:
    group, lane, sizes = point // LANES, point % LANES, details.distribution.shape[1]
    for size in range(min(sizes, len(schedule.clusters))):
        small = size * (schedule.clusters[size] - (size == giant))
        details.distribution[group, size, lane] += small if size else len(run.parent) - nodes
    is_tied = len(details.selected) > 0 and giant > 0 and schedule.clusters[giant] > 1
    chosen = _giant_root(run, schedule, key, point, giant) if is_tied else -1
    for place, node in enumerate(details.selected):
        root, is_present = root_of(run.parent, np.uint32(node)), schedule.node_point[node] <= point
        size = signed(run.size[root]) * is_present
        is_giant = is_present & (size == giant) & ((not is_tied) | (root == chosen))
        details.giant[group, place, lane] += is_giant
        details.size[group, place, lane] += size * (not is_giant)
        if details.risk.shape[1]:
            details.risk[group, place, lane] += schedule.has_seed[root] * is_present
        if size < sizes and not is_giant:
            details.local_distribution[group, place, size, lane] += 1
