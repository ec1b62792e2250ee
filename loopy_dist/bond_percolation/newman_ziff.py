"""Kernels of the simulation: M. E. J. Newman and R. M. Ziff, Phys. Rev. Lett. 85, 4104 (2000).

A realization occupies the edges in random order. What holds after ``m`` edges, weighted by the
binomial chance of ``m``, gives every ``p`` at once. The largest cluster is the giant one, and of
equals the one that reached the size first. Without ``has_giant``, every cluster is small.
"""

from typing import Any, NamedTuple

import numpy as np

from loopy_dist.bond_percolation.randomness import draw, draw_below, shuffle_into
from loopy_dist.compiled.jit import inline, kernel, signed, unsigned
from loopy_dist.compiled.lanes import LANES, load, splat, store
from loopy_dist.compiled.lanewise import add_to


class Weights(NamedTuple):
    """Each point's binomial chances of the number of occupied edges, padded to whole lanes."""

    least: np.ndarray  # (points,) int64
    start: np.ndarray  # by point
    chance: np.ndarray  # of exactly so many
    most: int  # edges that any point needs
    # For the details, the same for each group of LANES points, taken in ascending order.
    group_least: np.ndarray
    group_start: np.ndarray
    tail: np.ndarray  # (rows, LANES): the chance of at least so many, from 1 down to 0


class Realization(NamedTuple):
    order: np.ndarray  # (edges,) uint64: both ends, 32 bits each
    parent: np.ndarray  # (nodes,) uint32; a root is its own
    size: np.ndarray  # (nodes,) uint32, at roots
    largest: np.ndarray  # (edges + padding,) the largest cluster's size after so many edges
    squares: np.ndarray  # likewise: the other clusters' summed squared sizes
    has_giant: bool


class Lineage(NamedTuple):
    """Every cluster that a realization ever has. The first are the single nodes."""

    size: np.ndarray  # (2 nodes,) int64, like the next three
    born: np.ndarray  # edges occupied when it appears
    small_from: np.ndarray  # when it is first not the largest, or its end
    successor: np.ndarray  # the cluster that it merges into; the last row stands for none
    of_root: np.ndarray  # (nodes,) the present cluster
    inherited: np.ndarray  # (2 nodes, 3, LANES): chance of giant, mean size, own chance if small


class Details(NamedTuple):
    """Sums over realizations. An array with no rows is not wanted."""

    selected: np.ndarray  # (selected,) int64 rows
    giant: np.ndarray  # (groups, selected, LANES)
    size: np.ndarray  # (groups, selected, LANES)
    risk: np.ndarray  # (groups, selected, LANES), with seeds
    local_distribution: np.ndarray  # (groups, selected, max_size + 1, LANES)
    distribution: np.ndarray  # (groups, max_size + 1, LANES) nodes in small clusters of each size


@kernel
def simulate(
    edges: np.ndarray,
    weights: Weights,
    key: np.uint64,
    first: int,
    run: Realization,
    lineage: Lineage,
    details: Details,
    curves: np.ndarray,
) -> None:
    """Fill ``curves`` (realizations, 2, points) with nodes × S and nodes × s, from ``first`` on."""
    spare = np.empty(LANES)
    for index in range(len(curves)):
        stream = draw(key, first + index)
        shuffle_into(edges, run.order, stream)
        _occupy(run, weights.most)
        for point in range(len(weights.least)):
            curves[index, 0, point] = _expectation(weights, point, run.largest, spare)
            curves[index, 1, point] = _expectation(weights, point, run.squares, spare)
        if len(lineage.size):
            first_largest = draw_below(stream, len(edges), len(run.parent))
            clusters = _trace(run, weights.most, lineage, first_largest)
            for group in range(len(weights.group_least)):
                _add_details(weights, group, lineage, clusters, details)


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
def join(run: Realization, edge: np.uint64) -> tuple[Any, Any, Any, Any]:
    """Occupy an edge. Returns its ends' roots, the surviving one first, and the sizes joined.

    It does without branches, which a processor would guess wrong half of the time.
    """
    one = root_of(run.parent, np.uint32(edge))
    other = root_of(run.parent, np.uint32(edge >> unsigned(32)))
    size, other_size = signed(run.size[one]), signed(run.size[other]) * (one != other)
    swap = np.uint32((one ^ other) * (size < other_size))
    one, other = np.uint32(one ^ swap), np.uint32(other ^ swap)
    run.parent[other], run.size[one] = one, size + other_size
    return one, other, size, other_size


@inline
def separate(run: Realization) -> None:
    for node in range(len(run.parent)):
        run.parent[node], run.size[node] = node, 1


@inline
def _occupy(run: Realization, edges: int) -> None:
    """Occupy the order's first ``edges``, recording ``largest`` and ``squares`` after each."""
    separate(run)
    largest, squares, counts = 1, len(run.parent), signed(run.has_giant)
    run.largest[0], run.squares[0] = counts, squares - counts
    for count in range(edges):
        _, _, size, other_size = join(run, run.order[count])
        largest, squares = max(largest, size + other_size), squares + 2 * size * other_size
        giant = counts * largest
        run.largest[count + 1], run.squares[count + 1] = giant, squares - giant * giant


@inline
def _expectation(weights: Weights, point: int, values: np.ndarray, spare: np.ndarray) -> float:
    """The mean at one point of ``values``, which are indexed by the number of occupied edges."""
    total, shift = splat(0.0), weights.least[point] - weights.start[point]
    for at in range(weights.start[point], weights.start[point + 1], LANES):
        total = total + load(weights.chance, at) * load(values, at + shift)
    store(spare, 0, total)
    result = 0.0
    for lane in range(LANES):
        result += spare[lane]
    return result


@inline
def _trace(run: Realization, edges: int, lineage: Lineage, largest: int) -> int:
    """Go through the order again, and record its clusters. Returns how many there are."""
    separate(run)
    clusters, none = len(run.parent), len(lineage.size) - 1
    never = lineage.born[none] = len(run.largest)
    for node in range(clusters):
        lineage.size[node], lineage.born[node], lineage.small_from[node] = 1, 0, 0
        lineage.successor[node], lineage.of_root[node] = none, node
    for count in range(1, edges + 1):
        root, other, size, other_size = join(run, run.order[count - 1])
        if root == other:
            continue
        lineage.successor[lineage.of_root[root]] = clusters
        lineage.successor[lineage.of_root[other]] = clusters
        lineage.size[clusters], lineage.successor[clusters] = size + other_size, none
        lineage.born[clusters] = lineage.small_from[clusters] = count
        if run.has_giant and size + other_size > lineage.size[largest]:
            lineage.small_from[largest], largest = count, clusters
        lineage.of_root[root] = clusters
        clusters += 1
    if run.has_giant:
        lineage.small_from[largest] = never
    return clusters


@inline
def _at_least(weights: Weights, group: int, edges: int) -> Any:
    """The chance that at least so many edges are occupied, for one group of points."""
    first, last = weights.group_start[group], weights.group_start[group + 1] - 1
    return load(weights.tail, LANES * min(first + max(edges - weights.group_least[group], 0), last))


@inline
def _add_details(
    weights: Weights, group: int, lineage: Lineage, clusters: int, details: Details
) -> None:
    """Add one realization's per-node results and distribution of sizes to ``details``.

    A node's results are sums over the clusters that it belongs to, one after another.
    """
    inherited, sizes = lineage.inherited, details.distribution.shape[1]
    for cluster in range(clusters - 1, -1, -1):
        successor, size = lineage.successor[cluster], lineage.size[cluster]
        past_giant = _at_least(weights, group, lineage.small_from[cluster])
        giant = _at_least(weights, group, lineage.born[cluster]) - past_giant
        small = past_giant - _at_least(weights, group, lineage.born[successor])
        here, above = 3 * LANES * cluster, 3 * LANES * successor
        store(inherited, here, load(inherited, above) + giant)
        store(inherited, here + LANES, load(inherited, above + LANES) + small * size)
        store(inherited, here + 2 * LANES, small)
        if size < sizes:
            add_to(details.distribution, group * sizes + size, small * size)
    for place, cluster in enumerate(details.selected, group * len(details.selected)):
        add_to(details.giant, place, load(inherited, 3 * LANES * cluster))
        add_to(details.size, place, load(inherited, (3 * cluster + 1) * LANES))
        while cluster < clusters and lineage.size[cluster] < sizes:
            small = load(inherited, (3 * cluster + 2) * LANES)
            add_to(details.local_distribution, place * sizes + lineage.size[cluster], small)
            cluster = lineage.successor[cluster]
