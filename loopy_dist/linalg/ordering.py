"""A fill-reducing elimination order: approximate minimum degree on a quotient graph.

The method is that of Amestoy, Davis and Duff, SIAM J. Matrix Anal. Appl. 17, 886 (1996). An
eliminated node lives on as an *element*: the clique of its neighbors, kept as a list of members.
Nodes with the same neighbors merge, and are eliminated together.
"""

from typing import NamedTuple

import numpy as np

from loopy_dist.compiled.jit import inline, kernel

_NONE = -1


class _Quotient(NamedTuple):
    """The quotient graph, in which an element has the number of its pivot.

    Arrays have one entry per node, unless stated.
    """

    start: np.ndarray  # of a node's list in `lists`: its elements, then its plain neighbors
    lists: np.ndarray  # (entries,)
    elements: np.ndarray  # how many of the list are elements
    length: np.ndarray  # of a node's list, or of an element's; 0 once that is absorbed
    weight: np.ndarray  # nodes merged into this one; 0 if eliminated, negated in the new element
    degree: np.ndarray  # a node's bound on its degree; the weight of an element's members
    first: np.ndarray  # of an element's members in `pool`
    pool: np.ndarray  # (more than entries + nodes,)
    outside: np.ndarray  # the weight of an element's members that the new element lacks
    seen: np.ndarray  # the pivot for which `outside` holds
    head: np.ndarray  # of the doubly linked list of the nodes of each degree
    after: np.ndarray
    before: np.ndarray  # for members of the new element, their hash
    hash_head: np.ndarray
    mark: np.ndarray  # the node whose list was last seen to hold this entry
    follower: np.ndarray  # the next node that goes with this one
    last_follower: np.ndarray
    pivots: np.ndarray  # in elimination order, which is also the order of `first`


@kernel
def minimum_degree_within(indptr: np.ndarray, indices: np.ndarray, limit: float) -> np.ndarray:
    """The nodes (int32) in elimination order, for a symmetric pattern without its diagonal.

    It gives up, and returns an empty array, as soon as the sum of the factor's squared column
    counts is known to exceed ``limit``.
    """
    size = len(indptr) - 1
    graph = _allocate(indptr, indices)
    order = np.empty(size, np.int32)
    done = _peel_leaves(graph, order)
    end = _put_hubs_last(graph, order, done)
    _fill_degree_lists(graph)
    least, pivots, used, squares = 0, 0, 0, 0.0
    while done < end:
        while graph.head[least] == _NONE:
            least += 1
        pivot = graph.head[least]
        _unlink(graph, pivot)
        if used + end - done > len(graph.pool):
            used = _compact_pool(graph, pivots)
        graph.pivots[pivots] = pivot
        pivots += 1
        _form_element(graph, pivot, used)
        _measure_overlaps(graph, pivot)
        _update_members(graph, pivot)
        _merge_twins(graph, pivot)
        node, count = pivot, float(graph.degree[pivot])
        while node != _NONE:
            order[done] = node
            squares += count * count
            done, count, node = done + 1, count + 1, graph.follower[node]
        # The element's members form a clique, which costs this much whatever comes next.
        if squares + max(graph.degree[pivot] - 1.0, 0.0) ** 3 / 3 > limit:
            return order[:0]
        least = min(least, _relink_members(graph, pivot, end - done))
        used += graph.length[pivot]
    return order


@kernel
def _allocate(indptr: np.ndarray, indices: np.ndarray) -> _Quotient:
    size, entries = len(indptr) - 1, indptr[-1]
    rows = np.full((14, size), _NONE, np.int32)
    lists = np.empty(2 * entries + entries // 2 + 2 * size, np.int32)
    places = np.empty((2, size), np.int64)
    graph = _Quotient(
        places[0], lists[:entries], rows[0], rows[1], rows[2], rows[3], places[1], lists[entries:],
        rows[4], rows[5], rows[6], rows[7], rows[8], rows[9], rows[10], rows[11], rows[12],
        rows[13],
    )  # fmt: skip
    for at in range(entries):
        lists[at] = indices[at]
    for node in range(size):
        graph.start[node] = indptr[node]
        graph.length[node] = graph.degree[node] = indptr[node + 1] - indptr[node]
        graph.elements[node], graph.weight[node], graph.last_follower[node] = 0, 1, node
    return graph


@inline
def _peel_leaves(graph: _Quotient, order: np.ndarray) -> int:
    """Put the nodes of hanging trees first in ``order``, and return their number.

    They cause no fill, and removing them now saves a pass over a hub's list for each of its leaves.
    """
    done = 0
    for node in range(len(order)):
        if graph.degree[node] <= 1:
            order[done], graph.weight[node] = node, 0
            done += 1
    taken = 0
    while taken < done:
        leaf = order[taken]
        taken += 1
        for at in range(graph.start[leaf], graph.start[leaf] + graph.length[leaf]):
            other = graph.lists[at]
            graph.degree[other] -= 1
            if graph.weight[other] and graph.degree[other] <= 1:
                order[done], graph.weight[other] = other, 0
                done += 1
    return done


@inline
def _put_hubs_last(graph: _Quotient, order: np.ndarray, done: int) -> int:
    """Put the nodes of very high degree last in ``order``, and return where they begin.

    Keeping a hub's list up to date would take time quadratic in its degree.
    """
    end = len(order)
    most = 16 + 10 * np.sqrt(end - done)
    for node in range(len(order)):
        if graph.weight[node] and graph.degree[node] > most:
            end -= 1
            order[end], graph.weight[node] = node, 0
    for hub in order[end:]:
        for at in range(graph.start[hub], graph.start[hub] + graph.length[hub]):
            graph.degree[graph.lists[at]] -= 1
    return end


@inline
def _fill_degree_lists(graph: _Quotient) -> None:
    for node in range(len(graph.weight) - 1, -1, -1):
        if graph.weight[node]:
            _link(graph, node)


@inline
def _link(graph: _Quotient, node: int) -> None:
    """Add a node to the list of the nodes of its degree."""
    following = graph.head[graph.degree[node]]
    graph.after[node], graph.before[node] = following, _NONE
    if following != _NONE:
        graph.before[following] = node
    graph.head[graph.degree[node]] = node


@inline
def _unlink(graph: _Quotient, node: int) -> None:
    before, after = graph.before[node], graph.after[node]
    if after != _NONE:
        graph.before[after] = before
    if before != _NONE:
        graph.after[before] = after
    else:
        graph.head[graph.degree[node]] = after


@inline
def _compact_pool(graph: _Quotient, pivots: int) -> int:
    """Close the gaps that absorbed elements left in the pool. Returns the length in use."""
    used = 0
    for element in graph.pivots[:pivots]:
        for k in range(graph.length[element]):
            graph.pool[used + k] = graph.pool[graph.first[element] + k]
        graph.first[element] = used
        used += graph.length[element]
    return used


@inline
def _members(graph: _Quotient, element: int) -> slice:
    return slice(graph.first[element], graph.first[element] + graph.length[element])


@inline
def _form_element(graph: _Quotient, pivot: int, first: int) -> None:
    """Gather the pivot's neighbors, and absorb its elements."""
    graph.weight[pivot] = graph.degree[pivot] = 0
    start, end = graph.start[pivot], first
    for element in graph.lists[start : start + graph.elements[pivot]]:
        end = _admit(graph, pivot, graph.pool[_members(graph, element)], end)
        graph.length[element] = 0
    plain = graph.lists[start + graph.elements[pivot] : start + graph.length[pivot]]
    end = _admit(graph, pivot, plain, end)
    graph.first[pivot], graph.length[pivot] = first, end - first


@inline
def _admit(graph: _Quotient, pivot: int, nodes: np.ndarray, end: int) -> int:
    """Add to the pivot's element those of ``nodes`` that it lacks. Returns its new end."""
    for node in nodes:
        weight = graph.weight[node]
        if weight > 0:
            graph.weight[node], graph.pool[end] = -weight, node
            graph.degree[pivot] += weight
            end += 1
            _unlink(graph, node)
    return end


@inline
def _measure_overlaps(graph: _Quotient, pivot: int) -> None:
    """Set ``outside`` for each element that shares a member with the pivot's."""
    for node in graph.pool[_members(graph, pivot)]:
        start, weight = graph.start[node], -graph.weight[node]
        for element in graph.lists[start : start + graph.elements[node]]:
            known = graph.seen[element] == pivot
            whole = graph.degree[element] if graph.length[element] else 0
            graph.outside[element] = (graph.outside[element] if known else whole) - weight
            graph.seen[element] = pivot


@inline
def _update_members(graph: _Quotient, pivot: int) -> None:
    """Prune each member's list, bound its degree outside the new element, and hash it."""
    lists = graph.lists
    for node in graph.pool[_members(graph, pivot)]:
        start = graph.start[node]
        end, degree, total = start, 0, 0
        for element in lists[start : start + graph.elements[node]]:
            if graph.outside[element] > 0:
                lists[end] = element
                end, degree, total = end + 1, degree + graph.outside[element], total + element
            else:
                graph.length[element] = 0  # it lies within the new one
        plain = end
        for other in lists[start + graph.elements[node] : start + graph.length[node]]:
            if graph.weight[other] > 0:
                lists[end] = other
                end, degree, total = end + 1, degree + graph.weight[other], total + other
        if end == start:  # it has no neighbor but the pivot's, so it adds no fill
            graph.degree[pivot] += graph.weight[node]
            _follow(graph, pivot, node)
            continue
        # There is room: the list has lost the pivot, or one of the pivot's elements.
        lists[end] = lists[plain]
        lists[plain] = pivot
        graph.elements[node], graph.length[node] = plain + 1 - start, end + 1 - start
        graph.degree[node] = min(graph.degree[node], degree)
        bucket = np.uint32(total) % np.uint32(len(graph.hash_head))
        graph.before[node], graph.after[node] = bucket, graph.hash_head[bucket]
        graph.hash_head[bucket] = node


@inline
def _follow(graph: _Quotient, leader: int, node: int) -> None:
    """Remove ``node`` from the graph, to be eliminated directly after ``leader``."""
    graph.follower[graph.last_follower[leader]] = node
    graph.last_follower[leader] = graph.last_follower[node]
    graph.weight[node] = 0


@inline
def _merge_twins(graph: _Quotient, pivot: int) -> None:
    """Merge the members of the pivot's element that have the same neighbors."""
    for member in graph.pool[_members(graph, pivot)]:
        if graph.weight[member] == 0:
            continue
        node, graph.hash_head[graph.before[member]] = graph.hash_head[graph.before[member]], _NONE
        while node != _NONE and graph.after[node] != _NONE:
            if graph.weight[node]:
                _absorb_twins(graph, node)
            node = graph.after[node]


@inline
def _absorb_twins(graph: _Quotient, node: int) -> None:
    """Merge into ``node`` the later nodes of its hash bucket that have the same list."""
    own = graph.lists[graph.start[node] : graph.start[node] + graph.length[node]]
    for entry in own:
        graph.mark[entry] = node
    other = graph.after[node]
    while other != _NONE:
        if graph.weight[other] and graph.length[other] == len(own):
            at, end = graph.start[other], graph.start[other] + len(own)
            while at < end and graph.mark[graph.lists[at]] == node:
                at += 1
            if at == end:
                graph.weight[node] += graph.weight[other]
                _follow(graph, node, other)
        other = graph.after[other]
    for entry in own:
        graph.mark[entry] = _NONE


@inline
def _relink_members(graph: _Quotient, pivot: int, left: int) -> int:
    """Put the element's members back in the degree lists. Returns their least degree."""
    least, end = left, graph.first[pivot]
    for node in graph.pool[_members(graph, pivot)]:
        weight = -graph.weight[node]
        if weight:
            graph.weight[node], graph.pool[end] = weight, node
            end += 1
            graph.degree[node] = min(graph.degree[node] + graph.degree[pivot], left) - weight
            least = min(least, graph.degree[node])
            _link(graph, node)
    graph.length[pivot] = end - graph.first[pivot]
    return least


_BALL = 24  # the most nodes that `minor_exceeds` contracts to one


@kernel
def minor_exceeds(indptr: np.ndarray, indices: np.ndarray, seeds: np.ndarray, limit: float) -> bool:
    """A quick test for too much fill in the component whose nodes are ``seeds``.

    It contracts small connected balls to single nodes, which cannot raise the treewidth, and orders
    that smaller graph. True means that even its sum of squared column counts exceeds ``limit``.
    False says nothing about the component.
    """
    size = len(indptr) - 1
    ball, nodes = np.full(size, -1, np.int32), np.empty(size, np.int32)
    first, balls, end = np.zeros(size + 1, np.int64), 0, 0
    for seed in seeds:
        if ball[seed] >= 0:
            continue
        ball[seed], nodes[end], taken, end = balls, seed, end, end + 1
        while taken < end < first[balls] + _BALL:
            for other in indices[indptr[nodes[taken]] : indptr[nodes[taken] + 1]]:
                if ball[other] < 0 and end < first[balls] + _BALL:
                    ball[other], nodes[end] = balls, other
                    end += 1
            taken += 1
        if end - first[balls] < _BALL // 4:
            # Drop a small remnant between finished balls: it would only slow the ordering.
            for node in nodes[first[balls] : end]:
                ball[node] = size
            end = first[balls]
            continue
        balls += 1
        first[balls] = end
    start, touching = np.zeros(balls + 1, np.int64), np.empty(len(indices) + 1, np.int32)
    seen, end = np.full(size + 1, -1, np.int32), 0
    for own in range(balls):
        seen[own] = seen[size] = own
        for node in nodes[first[own] : first[own + 1]]:
            for other in indices[indptr[node] : indptr[node + 1]]:
                touching[end] = ball[other]
                end += seen[ball[other]] != own
                seen[ball[other]] = own
        start[own + 1] = end
    return len(minimum_degree_within(start, touching[:end], limit)) < balls
