"""Every node's influence in one realization: the largest cluster, or the outbreak, with that node
less that without it.

Removing a node also removes what only it connects. One depth-first search finds that for all
present nodes, as in Hopcroft and Tarjan's search for articulation points. An absent node would
join the clusters at its kept edges.
"""

from typing import NamedTuple

import numpy as np

from loopy_dist.bond_percolation.membership import Membership
from loopy_dist.bond_percolation.realization import (
    Population,
    Realization,
    ends_of,
    root_of,
    sort_edges,
)
from loopy_dist.compiled.jit import inline, signed, unsigned

_ABSENT = 1 << 32  # as a node's number: no search enters it, and no path leads back through it
# The columns of the search's stack: a node, its next neighbor, the least number that its subtree
# has an edge to, the nodes that its removal cuts off, and the largest piece of those.
_NODE, _NEXT, _LOW, _CUT_OFF, _PIECE = range(5)


class Influence(NamedTuple):
    """The sums over realizations, and work space."""

    stride: int  # one realization in so many is searched
    place: np.ndarray  # (nodes,) as in `Membership`
    sums: np.ndarray  # (points, places, 2): of the influence, and of its square
    order: np.ndarray  # the edges, by the point at which they are kept
    start: np.ndarray  # (points + 2,) of each point's edges in `order`
    first: np.ndarray  # (nodes,) `neighbors[first[v]:last[v]]` are at the kept edges of v
    last: np.ndarray
    neighbors: np.ndarray
    number: np.ndarray  # (nodes,) in the order of the search, from 1; 0 if not reached
    stack: np.ndarray  # (nodes, 5)


def new_influence(population: Population, membership: Membership, stride: int) -> Influence:
    edges, nodes = population.edges, len(population.present)
    points, places = membership.changes.shape
    degrees = np.bincount(edges.view(np.uint32), minlength=nodes)
    first = (np.cumsum(degrees) - degrees).astype(np.uint64)
    return Influence(
        stride=stride,
        place=membership.place,
        sums=np.zeros((points, places, 2)),
        order=np.zeros_like(edges),
        start=np.zeros(points + 2, np.int64),
        first=first,
        last=first.copy(),
        neighbors=np.zeros(2 * len(edges), np.uint32),
        number=np.zeros(nodes, np.int64),
        stack=np.zeros((nodes, 5), np.int64),
    )


@inline
def add_influence(
    work: Influence, population: Population, run: Realization, point: int, giant: int
) -> None:
    """Add each node's influence at a point, for which ``giant`` is the largest cluster's root.

    It must be called for each point of a realization in turn.
    """
    _add_neighbors(work, population, run, point)
    has_seeds, runner_up = len(population.seeds) > 0, 0
    for node in range(len(work.number)):
        is_present = run.node_point[node] <= point
        work.number[node] = 0 if is_present else _ABSENT
        is_other_root = is_present & (run.parent[node] == node) & (node != giant)
        runner_up = max(runner_up, signed(run.size[node]) * is_other_root)
    largest = signed(run.size[giant]) if giant >= 0 else 0
    for seed in population.seeds:
        if work.number[seed] == 0:
            _search(work, population, point, seed, 0, 0)
    if giant >= 0 and not has_seeds:
        _search(work, population, point, giant, largest, runner_up)
    if population.rule.has_absence:
        _add_absent(work, population, run, point, largest)


@inline
def _add_neighbors(work: Influence, population: Population, run: Realization, point: int) -> None:
    """Enter the edges that are first kept at this point in their ends' lists of neighbors."""
    if point == 0:
        sort_edges(population.edges, run.kept_point, work.start, work.order)
        for node in range(len(work.first)):
            work.last[node] = work.first[node]
    for edge in work.order[work.start[point] : work.start[point + 1]]:
        one, other = ends_of(edge)
        work.neighbors[work.last[one]], work.neighbors[work.last[other]] = other, one
        work.last[one] += unsigned(1)
        work.last[other] += unsigned(1)


@inline
def _search(
    work: Influence, population: Population, point: int, root: int, largest: int, runner_up: int
) -> None:
    """Add the influence of the nodes of the cluster of ``root``.

    That is the largest cluster, of ``largest`` nodes; or if this is 0, ``root`` is a seed. Other
    seeds count as linked to the root's parent, since no removal cuts them off from infection.
    """
    stack, number, neighbors = work.stack, work.number, work.neighbors
    node, depth, count = unsigned(root), unsigned(0), 1
    at, low, cut_off, piece = work.first[node], 1, 0, 0
    number[node] = count
    while True:
        other, last = node, work.last[node]
        while at < last and number[other] != 0:
            low = min(low, number[other])
            other = unsigned(neighbors[at])
            at += unsigned(1)
        if number[other] == 0:  # descend to it
            row = stack[depth]
            row[_NODE], row[_NEXT], row[_LOW], row[_CUT_OFF] = node, at, low, cut_off
            row[_PIECE] = piece
            node, depth, count = other, depth + unsigned(1), count + 1
            at, cut_off, piece = work.first[node], 0, 0
            number[node], low = count, 0 if population.is_seed[node] else count
            continue
        lost = 1 + cut_off
        _add(
            work, point, node, largest - max(largest - lost, piece, runner_up) if largest else lost
        )
        if depth == 0:
            return
        subtree, subtree_low = count + 1 - number[node], min(low, number[other])
        depth -= unsigned(1)
        row = stack[depth]
        node, at = unsigned(row[_NODE]), unsigned(row[_NEXT])
        hanging = subtree * (subtree_low >= number[node])
        low, cut_off = min(row[_LOW], subtree_low), row[_CUT_OFF] + hanging
        piece = max(row[_PIECE], hanging)


@inline
def _add_absent(
    work: Influence, population: Population, run: Realization, point: int, largest: int
) -> None:
    """Add the influence of the absent nodes. `number` now marks the clusters that one has met."""
    for node in range(len(work.number)):
        if run.node_point[node] <= point:
            continue
        joined, is_infected = 1, population.is_seed[node]
        for other in work.neighbors[work.first[node] : work.last[node]]:
            root = root_of(run.parent, other)
            is_new = (run.node_point[other] <= point) & (work.number[root] != -1 - node)
            work.number[root] = -1 - node
            is_infected |= is_new & (run.has_seed[root] > 0)
            joined += signed(run.size[root]) * (is_new & (run.has_seed[root] == 0))
        gain = joined * is_infected if len(population.seeds) else max(joined - largest, 0)
        _add(work, point, node, gain)


@inline
def _add(work: Influence, point: int, node: int, influence: int) -> None:
    sums = work.sums[point, work.place[node]]
    sums[0] += influence
    sums[1] += float(influence) ** 2
