"""The edges on short simple cycles through a node.

An edge lies on a cycle through the centre exactly when two paths with no node in common lead
from the centre to its ends. The shortest such pair is found for all edges at once, after
Suurballe and Tarjan, Networks 14, 325 (1984). So the time is polynomial at any order, and no
dead end or lollipop slips in, as with a test on walks.
"""

from typing import NamedTuple

import numpy as np

from loopy_dist.compiled.jit import inline
from loopy_dist.compiled.sorting import lower_bound
from loopy_dist.neighborhoods.halo import Halo

OUTSIDE = -1
_NEVER = 1 << 30


class Ball(NamedTuple):
    """Work space for one centre. A *place* numbers the ball's nodes breadth first, from 0."""

    place: np.ndarray  # by halo node, or OUTSIDE
    node: np.ndarray  # by place, as are the next four
    depth: np.ndarray
    parent: np.ndarray
    detour: np.ndarray  # how much longer than two tree paths the best disjoint pair is
    branch: np.ndarray  # the nearest ancestor that has been cut from its parent
    first: np.ndarray  # by edge: the lower place
    second: np.ndarray
    entry: np.ndarray  # the edge's position in the halo's CSR arrays


def empty_ball(halo: Halo) -> Ball:
    size, edges = len(halo.global_node), len(halo.indices) // 2 + 1
    by_place = (np.empty(size, np.int32) for _ in range(5))
    by_edge = np.empty(edges, np.int32), np.empty(edges, np.int32), np.empty(edges, np.int64)
    return Ball(np.full(size, OUTSIDE, np.int32), *by_place, *by_edge)  # type: ignore[call-arg]


@inline
def find_neighborhood(halo: Halo, ball: Ball, centre: int, r: int, cap: int) -> tuple[int, int]:
    """Fill ``ball`` with a node's neighborhood. Returns its numbers of places and of edges.

    It takes the largest order up to ``r`` that has at most ``cap`` members. The edges come first in
    ``ball``, those at the centre before the others; some places may have none.
    """
    degree = halo.indptr[centre + 1] - halo.indptr[centre]
    if degree < 2 or degree > cap:
        r = 0
    # Doubling first: a high order may reach far beyond the cap.
    fitting, too_large = 0, r + 1
    order = r if cap >= len(ball.node) else min(r, 1)
    while True:
        places, edges = _find(halo, ball, centre, order)
        if order == fitting or places <= cap + 1 or _members(ball, places, edges) <= cap:
            if order + 1 == too_large:
                return places, edges
            fitting = order
        else:
            too_large = order
        order = min(2 * order, r) if too_large > r else (fitting + too_large) // 2


@inline
def _find(halo: Halo, ball: Ball, centre: int, order: int) -> tuple[int, int]:
    """Fill ``ball`` at one order. Returns its numbers of places and of edges."""
    length = order + 2
    inner, places = _grow(halo, ball, centre, length)
    edges = 0
    for place in range(inner):
        edges = _collect_edges(halo, ball, place, places, edges)
    for place in range(places):
        ball.place[ball.node[place]] = OUTSIDE
    if order > 1:  # until then, every edge in the ball closes a triangle
        edges = _keep_cycle_edges(ball, places, edges, length)
    return places, edges


@inline
def _grow(halo: Halo, ball: Ball, centre: int, length: int) -> tuple[int, int]:
    """Search breadth first, as far as a cycle of ``length`` edges can reach.

    Returns the numbers of places whose edges matter, and of all places.
    """
    ball.node[0], ball.depth[0], ball.parent[0], ball.place[centre] = centre, 0, 0, 0
    begin, end, places, depth = 0, 1, 1, 0
    while depth < length // 2 and begin < end:
        depth += 1
        # A cycle's far point has two parents, so the one with the longest row can be passed over.
        passed_over = -1
        if 2 * depth == length and depth > 1:
            longest = -1
            for place in range(begin, end):
                if _degree(halo, ball.node[place]) > longest:
                    passed_over, longest = place, _degree(halo, ball.node[place])
        for place in range(begin, end):
            if place == passed_over:
                continue
            for entry in range(halo.indptr[ball.node[place]], halo.indptr[ball.node[place] + 1]):
                other = halo.indices[entry]
                if ball.place[other] == OUTSIDE:
                    ball.place[other], ball.node[places] = places, other
                    ball.depth[places], ball.parent[places] = depth, place
                    places += 1
        begin, end = end, places
    return begin if 2 * depth == length else places, places


@inline
def _degree(halo: Halo, node: int) -> int:
    return halo.indptr[node + 1] - halo.indptr[node]


@inline
def _collect_edges(halo: Halo, ball: Ball, place: int, places: int, edges: int) -> int:
    """Append a place's edges to later places, and return the new number of edges.

    A hub's row is searched, not scanned.
    """
    low, high = halo.indptr[ball.node[place]], halo.indptr[ball.node[place] + 1]
    if high - low <= 16 * (places - place):
        for entry in range(low, high):
            other = ball.place[halo.indices[entry]]
            ball.first[edges], ball.second[edges], ball.entry[edges] = place, other, entry
            edges += other > place
        return edges
    for other in range(place + 1, places):
        entry = lower_bound(halo.indices, low, high, ball.node[other])
        if entry < high and halo.indices[entry] == ball.node[other]:
            ball.first[edges], ball.second[edges], ball.entry[edges] = place, other, entry
            edges += 1
    return edges


@inline
def _keep_cycle_edges(ball: Ball, places: int, edges: int, length: int) -> int:
    """Keep the edges on cycles of at most ``length`` through the centre. Returns how many.

    Nodes are cut from the tree in order of their detour. An edge's own detour is the one at which
    its ends come apart, and its shortest cycle is that much longer than the tree suggests.
    """
    for place in range(places):
        ball.detour[place] = 0 if ball.depth[place] <= 1 else _NEVER
    kept, detour = 0, 0
    while kept < edges and detour < _NEVER:
        for place in range(places):
            is_cut = ball.detour[place] <= detour
            ball.branch[place] = place if is_cut else ball.branch[ball.parent[place]]
        following, edge = _NEVER, kept
        while edge < edges:
            a, b = ball.first[edge], ball.second[edge]
            if ball.depth[a] + ball.depth[b] + 1 + detour > length:
                edges -= 1
                _swap(ball, edge, edges)
                continue
            if ball.branch[a] != ball.branch[b]:
                rise = ball.depth[b] - ball.depth[a]
                ball.detour[a] = min(ball.detour[a], detour + 1 + rise)
                ball.detour[b] = min(ball.detour[b], detour + 1 - rise)
                _swap(ball, edge, kept)
                kept += 1
            edge += 1
        for place in range(places):
            if ball.branch[place] != place:
                following = min(following, ball.detour[place])
        detour = following
    return kept


@inline
def _swap(ball: Ball, i: int, j: int) -> None:
    ball.first[i], ball.first[j] = ball.first[j], ball.first[i]
    ball.second[i], ball.second[j] = ball.second[j], ball.second[i]
    ball.entry[i], ball.entry[j] = ball.entry[j], ball.entry[i]


@inline
def _members(ball: Ball, places: int, edges: int) -> int:
    """The number of places, besides the centre, that have an edge."""
    for place in range(places):
        ball.branch[place] = 0
    for edge in range(edges):
        ball.branch[ball.first[edge]] = ball.branch[ball.second[edge]] = 1
    count = 0
    for place in range(1, places):
        count += ball.branch[place]
    return count
