"""Finding a node's neighborhood: the edges on short simple cycles through it.

An edge lies on a cycle through the centre exactly when two node-disjoint paths lead from the centre
to its ends. The shortest such pair is found for all edges at once, after Suurballe and Tarjan,
Networks 14, 325 (1984). The time is thus polynomial at any order. A test on closed walks would
wrongly accept dead ends, and cycles that hang on a stalk.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from loopy_dist.compiled.arrays import lower_bound, read_only
from loopy_dist.compiled.jit import inline
from loopy_dist.graph.matrices import Matrix


class Halo(NamedTuple):
    """The subgraph that contains some nodes' neighborhoods, as a symmetric CSR matrix.

    Its nodes are numbered from 0, in the order of their global indices.
    """

    indptr: np.ndarray  # int64
    indices: np.ndarray  # int32, ascending in each row
    weights: np.ndarray
    global_node: np.ndarray  # int32


def halo_of(matrix: Matrix, nodes: np.ndarray, r: int) -> tuple[Halo, np.ndarray]:
    """The halo of ascending ``nodes``, which includes them, and their diagonal entries.

    Each edge of a cycle of length ``r + 2`` has an end within ``(r + 1) // 2`` hops of each of
    its nodes, so only those rows are read.
    """
    edges, diagonal = matrix.take(nodes)
    inside = np.zeros(matrix.size, bool)
    inside[nodes] = True
    read = nodes
    for _ in range((r + 1) // 2):
        inside[edges.indices] = True
        if np.count_nonzero(inside) == len(read):
            break
        read = np.flatnonzero(inside)
        edges = matrix.take(read).edges
    if len(read) < matrix.size:
        if r % 2 == 0:  # an even cycle has one node a hop beyond the rows that were read
            inside[edges.indices] = True
        edges, read = _restrict(edges, read, inside), np.flatnonzero(inside)
    indptr, indices = read_only(edges.indptr, np.int64), read_only(edges.indices, np.int32)
    return Halo(indptr, indices, read_only(edges.data), read_only(read, np.int32)), diagonal


def _restrict(edges: sp.csr_array, read: np.ndarray, inside: np.ndarray) -> sp.csr_array:
    """Renumber to the nodes inside. A row that was not read is filled in by symmetry."""
    local = np.cumsum(inside, dtype=np.int32) - 1
    size = int(local[-1]) + 1
    kept = np.flatnonzero(inside[edges.indices])
    lengths = np.zeros(size + 1, np.int64)
    lengths[local[read] + 1] = np.diff(np.searchsorted(kept, edges.indptr))
    arrays = edges.data[kept], local[edges.indices[kept]], np.cumsum(lengths)
    known = sp.csr_array(arrays, shape=(size, size))
    if size == len(read):
        return known
    unread = np.ones(size)
    unread[local[read]] = 0
    whole = sp.csr_array(known + sp.diags_array(unread) @ known.T.conj(copy=False))
    whole.sort_indices()
    return whole


OUTSIDE = -1
_NEVER = 1 << 30


class Ball(NamedTuple):
    """Work space for one centre: the nodes near it, and the edges between them.

    A node's *place* is its position in a breadth-first search from the centre, which has place 0.
    """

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

    It uses the largest order up to ``r`` at which the neighborhood has at most ``cap`` members. In
    ``ball``, the edges at the centre come before the others. Some places may have no edge.
    """
    degree = halo.indptr[centre + 1] - halo.indptr[centre]
    if degree < 2 or degree > cap:
        r = 0
    # Double the order and then bisect, because order r may reach far beyond the cap.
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
        # The far node of an even cycle has two parents, so one parent can be skipped: the largest.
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

    A long row, such as a hub's, is searched by bisection instead of being scanned.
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

    A node's *detour* is the length of the shortest two disjoint paths to it, less twice its depth.
    Nodes are cut from the search tree in order of their detour. An edge's detour is the one at
    which its ends fall into different subtrees, and its shortest cycle has the length ``depth[a] +
    depth[b] + 1 + detour``.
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
