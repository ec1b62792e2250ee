"""What each member's presence does to a large part's ``G``.

A sample either has a member or lacks it, so it has no derivative by that chance. But ``G`` is
linear in it, and the slope is the mean change if the member alone comes or goes. One depth-first
search gives that for all members, by Hopcroft and Tarjan's test for cut vertices.

Products are kept as logarithms, in pairs: of ``y``, and of the vacant edges to the centre.
"""

import math
from typing import NamedTuple

import numpy as np

from loopy_dist.bond_percolation.parts import Parts
from loopy_dist.bond_percolation.randomness import draw, draw_share
from loopy_dist.bond_percolation.sampling import unpack_edge
from loopy_dist.bond_percolation.unequal_averages import Unequal
from loopy_dist.compiled.jit import inline, signed

_LEAST = 1e-200
_FULL_WEIGHT = 2.0  # a part that counts less gets fewer samples, and below one only by chance
_ABSENT, _UNSEEN = -2, -1


class Search(NamedTuple):
    """Work space, by member unless stated."""

    first_arc: np.ndarray
    next_arc: np.ndarray  # by arc; each occupied edge has two
    head: np.ndarray  # by arc
    number: np.ndarray  # in order of discovery
    lowest: np.ndarray  # number that the subtree has an edge to
    parent: np.ndarray
    root: np.ndarray
    cursor: np.ndarray
    own: np.ndarray  # complex pairs, like the next two
    subtree: np.ndarray
    split_off: np.ndarray  # the member, and the subtrees that hang on it alone
    split_factor: np.ndarray  # the summed log factors of those subtrees
    factor: np.ndarray  # at a root, its cluster's log factor


def new_search(most_members: int, most_edges: int) -> Search:
    first_arc, *by_member = np.zeros((6, most_members), np.int64)
    return Search(
        first_arc,
        *np.zeros((2, 2 * most_edges), np.int64),
        *by_member,
        *np.zeros((3, most_members), complex),
        *np.zeros((2, most_members)),
    )


@inline
def add_pivots(
    parts: Parts,
    part: int,
    messages: np.ndarray,
    work: Unequal,
    weights: np.ndarray,
    search: Search,
    key: np.uint64,
    found: np.ndarray,
) -> None:
    """Add unbiased estimates of the slopes, times each point's weight, to the members' rows."""
    slots = parts.member_slot[parts.member_start[part] : parts.member_start[part + 1]]
    for point in range(len(weights)):
        expected = work.samples * min(1.0, abs(weights[point]) / _FULL_WEIGHT)
        count = int(expected + draw_share(key, -1)) if expected > 0 else 0
        for member in range(len(slots) if count else 0):
            vacant = work.vacancy[work.chances.spoke_level[slots[member]], point]
            search.own[member] = complex(
                math.log(max(messages[slots[member], 0, point], _LEAST)),
                math.log(max(vacant, _LEAST)) if member < parts.attached[part] else 0.0,
            )
        for sample in range(count):
            _draw_state(work, part, slots, point, search, draw(key, sample))
            total = _find_clusters(search, len(slots))
            weight = weights[point] / (count if expected >= 1 else expected)
            now = math.exp(total)
            for member in range(len(slots)):
                if search.number[member] == _ABSENT:
                    change = math.exp(total + _gain_by_coming(search, member)) - now
                else:
                    change = now - math.exp(total + _gain_by_going(search, member))
                found[slots[member], point] += weight * change


@inline
def _draw_state(
    work: Unequal, part: int, slots: np.ndarray, point: int, search: Search, key: np.uint64
) -> None:
    chances, arc = work.chances, 0
    for member in range(len(slots)):
        is_present = draw_share(key, member) < chances.present[slots[member]] * work.presence[point]
        search.number[member], search.first_arc[member] = _UNSEEN if is_present else _ABSENT, -1
    first = chances.edge_start[part]
    for edge in range(first, chances.edge_start[part + 1]):
        vacant = work.vacancy[chances.edge_level[edge], point]
        if draw_share(key, len(slots) + edge - first) > vacant:
            one, other = unpack_edge(chances.edge_ends[edge])
            search.head[arc], search.next_arc[arc] = other, search.first_arc[one]
            search.head[arc + 1], search.next_arc[arc + 1] = one, search.first_arc[other]
            search.first_arc[one], search.first_arc[other] = arc, arc + 1
            arc += 2


@inline
def _log_factor(pair: complex) -> float:
    if pair.imag > -1e-300:
        return 0.0
    vacant = math.exp(pair.imag)
    return math.log(max(vacant + (1 - vacant) * math.exp(pair.real), _LEAST))


@inline
def _find_clusters(search: Search, members: int) -> float:
    """Search all present members. Returns the logarithm of the sample's ``G``."""
    total, count = 0.0, 0
    for root in range(members):
        here = root if search.number[root] == _UNSEEN else -1
        search.parent[root] = -1 if here >= 0 else search.parent[root]
        while here >= 0:
            if search.number[here] == _UNSEEN:
                search.number[here] = search.lowest[here] = count
                search.subtree[here] = search.split_off[here] = search.own[here]
                search.root[here], search.cursor[here] = root, search.first_arc[here]
                search.split_factor[here], count = 0.0, count + 1
            arc = search.cursor[here]
            while arc >= 0 and search.number[search.head[arc]] != _UNSEEN:
                number = search.number[search.head[arc]]
                if number != _ABSENT:
                    search.lowest[here] = min(search.lowest[here], number)
                arc = search.next_arc[arc]
            if arc >= 0:
                search.cursor[here], search.parent[search.head[arc]] = search.next_arc[arc], here
                here = signed(search.head[arc])
                continue
            above = search.parent[here]
            if above < 0:
                search.factor[here] = _log_factor(search.subtree[here])
                total += search.factor[here]
            else:
                search.subtree[above] += search.subtree[here]
                search.lowest[above] = min(search.lowest[above], search.lowest[here])
                if search.lowest[here] >= search.number[above]:
                    search.split_off[above] += search.subtree[here]
                    search.split_factor[above] += _log_factor(search.subtree[here])
            here = above
    return total


@inline
def _gain_by_going(search: Search, member: int) -> float:
    root = search.root[member]
    rest = 0.0 if root == member else _log_factor(search.subtree[root] - search.split_off[member])
    return rest + search.split_factor[member] - search.factor[root]


@inline
def _gain_by_coming(search: Search, member: int) -> float:
    joined, gain, arc = search.own[member], 0.0, search.first_arc[member]
    while arc >= 0:
        other, arc = search.head[arc], search.next_arc[arc]
        # A finished search's parents are free to mark the clusters that are already joined.
        if search.number[other] != _ABSENT and search.parent[search.root[other]] != member:
            root = search.root[other]
            search.parent[root] = member
            joined, gain = joined + search.subtree[root], gain - search.factor[root]
    return gain + _log_factor(joined)
