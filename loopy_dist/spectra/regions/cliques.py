"""The smallest patches of a cut: groups of edges that are cliques, or nearly so.

Edges point *upward*, to their end of higher degree, so that even a hub has few of its own.
"""

import numpy as np

from loopy_dist.compiled.arrays import group_by_key, sort_range
from loopy_dist.compiled.jit import inline, kernel, signed
from loopy_dist.spectra.regions.ordered import Edges

_FREE = -1


def upward_edges(indptr: np.ndarray, indices: np.ndarray, weights: np.ndarray) -> Edges:
    """Each edge once, pointing to its end of higher degree, or of higher number in a tie.

    They are sorted by tail, and then by the head's degree.
    """
    count, degrees = len(indices) // 2, np.diff(indptr).astype(np.int32)
    ends = np.empty((2, count), np.int32)
    edges = Edges(ends[0], ends[1], np.empty(count, weights.dtype))
    _point_upward(indptr, indices, weights, degrees, np.empty(degrees.max() + 1, np.int64), edges)
    return edges


@kernel
def _point_upward(
    indptr: np.ndarray,
    indices: np.ndarray,
    weights: np.ndarray,
    degrees: np.ndarray,
    keys: np.ndarray,
    edges: Edges,
) -> None:
    end = 0
    for tail in range(len(degrees)):
        low, own, found = indptr[tail], degrees[tail], 0
        for k in range(own):
            head = np.uint32(indices[low + k])
            keys[found] = signed(degrees[head]) << 32 | k
            found += degrees[head] + (head > tail) > own
        sort_range(keys, 0, found)
        for key in keys[:found]:
            at = low + (key & 0xFFFFFFFF)
            edges.tails[end], edges.heads[end], edges.weights[end] = tail, indices[at], weights[at]
            end += 1


@kernel
def count_triangles(start: np.ndarray, heads: np.ndarray) -> np.ndarray:
    """For each node, the number of triangles of which it is the lowest corner.

    ``start`` delimits each node's upward edges in ``heads``.
    """
    size = len(start) - 1
    triangles, tail_of = np.zeros(size, np.int64), np.full(size, -1, np.int32)
    for node in range(size):
        own, found = heads[start[node] : start[node + 1]], 0
        for head in own:
            tail_of[head] = node
        for head in own[:-1]:
            for third in heads[start[head] : start[head + 1]]:
                found += tail_of[np.uint32(third)] == node
        triangles[node] = found
    return triangles


def cover_by_cliques(
    start: np.ndarray, heads: np.ndarray, triangles: np.ndarray, most: int
) -> np.ndarray:
    """Each edge's clique, which is connected and has at most ``most`` nodes.

    A clique is numbered after one of its edges. Nodes with more triangles choose first, so a
    large clique never loses an edge to a small one.
    """
    size, clique = len(start) - 1, np.full(len(heads), _FREE, np.int64)
    heights = np.sqrt(2.0 * triangles).astype(np.int32)  # of a clique with that many
    order = group_by_key(heights, int(heights.max()) + 1)[1]
    room = *np.full((2, size), _FREE, np.int64), np.empty(size, np.int32)
    _cover(start, heads, triangles, most, order, clique, *room)
    return clique


@kernel
def _cover(
    start: np.ndarray,
    heads: np.ndarray,
    triangles: np.ndarray,
    most: int,
    order: np.ndarray,
    clique: np.ndarray,
    edge_to: np.ndarray,
    joined: np.ndarray,
    queue: np.ndarray,
) -> None:
    for node in order[::-1]:
        low, high = start[node], start[node + 1]
        if triangles[node] == 0:
            for edge in range(low, high):
                clique[edge] = edge if clique[edge] == _FREE else clique[edge]
            continue
        for edge in range(low, high):
            edge_to[heads[edge]] = edge
        for edge in range(low, high):
            if clique[edge] == _FREE:
                _grow(start, heads, edge, low, high, most, clique, edge_to, joined, queue)


@inline
def _grow(
    start: np.ndarray,
    heads: np.ndarray,
    seed: int,
    low: int,
    high: int,
    most: int,
    clique: np.ndarray,
    edge_to: np.ndarray,
    joined: np.ndarray,
    queue: np.ndarray,
) -> None:
    """Grow a clique from the edge ``seed``, over the free edges of triangles at its tail.

    The tail's own edges are ``low`` to ``high``.
    """
    clique[seed] = joined[heads[seed]] = seed
    queue[0], queued, taken, nodes = heads[seed], 1, 0, 2
    while taken < queued:
        middle = queue[taken]
        taken += 1
        for across in range(start[middle], start[middle + 1]):
            third = np.uint32(heads[across])
            closing = edge_to[third]
            if not low <= closing < high:
                continue
            if joined[third] != seed:
                if nodes == most or (clique[across] != _FREE and clique[closing] != _FREE):
                    continue
                joined[third], nodes = seed, nodes + 1
                if clique[closing] == _FREE:
                    clique[closing], queue[queued] = seed, third
                    queued += 1
            if clique[across] == _FREE:
                clique[across] = seed
