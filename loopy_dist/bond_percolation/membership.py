"""Which cluster each node of a realization is in, as the grid rises.

A node's state is its cluster's size, or that the cluster is the giant one, and whether it has a
seed. That changes at only a few grid points. So the changes are summed over the realizations, and
a cumulative sum along the grid gives the per-node results. To find the nodes whose state has
changed, the members of each cluster are linked in a ring.
"""

from typing import NamedTuple

import numpy as np

from loopy_dist.bond_percolation.randomness import draw
from loopy_dist.bond_percolation.realization import Realization, root_of
from loopy_dist.compiled.arrays import counting_sort
from loopy_dist.compiled.jit import inline, signed, unsigned

# A state is one integer with three fields, so that one addition updates all three sums: whether
# the cluster is the giant, whether it has a seed, and its size if it is small.
_FLAG_BITS = 12
_IN_GIANT, _INFECTED, _SIZE_SHIFT = 1, 1 << _FLAG_BITS, 2 * _FLAG_BITS


class Membership(NamedTuple):
    """The sums of changes, and work space. The nodes that are not wanted share the last place."""

    place: np.ndarray  # (nodes,) among the wanted nodes
    changes: np.ndarray  # (points, places) in the states
    size_changes: np.ndarray  # (points, places, max_size + 1): in having each size; 0 is absent
    state: np.ndarray  # (nodes,) as last recorded; 0 is absent
    following: np.ndarray  # (nodes,) the next member of its ring
    changed: np.ndarray  # roots of the clusters that are new at this point; some are out of date
    arriving: np.ndarray  # (nodes,) by their first points
    arriving_start: np.ndarray  # (points + 2,)


def new_membership(nodes: int, selected: np.ndarray, points: int, sizes: int) -> Membership:
    place = np.full(nodes, len(selected), np.uint32)
    place[selected] = np.arange(len(selected))
    return Membership(
        place=place,
        changes=np.zeros((points, len(selected) + 1), np.int64),
        size_changes=np.zeros((points, len(selected) + 1, sizes), np.int64),
        state=np.zeros(nodes, np.int64),
        following=np.zeros(nodes, np.uint32),
        changed=np.zeros(2 * nodes + 1, np.uint32),
        arriving=np.zeros(nodes, np.uint32),
        arriving_start=np.zeros(points + 2, np.int64),
    )


def most_realizations(nodes: int) -> int:
    """How many realizations' states can be added up before a field overflows."""
    return min(_INFECTED - 1, (1 << 63 - _SIZE_SHIFT) // (nodes + 1))


def summed_states(changes: np.ndarray) -> np.ndarray:
    """From `Membership.changes`, three sums over the realizations, as (points, places, 3).

    They are how often a node was in the giant cluster, how often it was infected, and the sizes
    of its small clusters.
    """
    states, mask = np.cumsum(changes, axis=0), _INFECTED - 1
    return np.stack([states & mask, states >> _FLAG_BITS & mask, states >> _SIZE_SHIFT], axis=-1)


@inline
def begin_rings(members: Membership, run: Realization) -> None:
    """Start a realization, with every node absent and in a ring of its own."""
    for node in range(len(members.state)):
        members.state[node], members.following[node] = 0, node
    nodes = range(len(members.state))
    counting_sort(nodes, run.node_point, members.arriving_start, members.arriving)


@inline
def merge_rings(members: Membership, root: int, other: int, merges: int) -> int:
    """Insert the ring of ``other`` right after ``root``. Returns the merges at this point."""
    following = members.following
    following[root], following[other] = following[other], following[root]
    members.changed[unsigned(merges)] = root
    return merges + (root != other)


@inline
def record(
    members: Membership,
    run: Realization,
    point: int,
    merges: int,
    giant_size: int,
    old_giant: int,
    key: np.uint64,
) -> int:
    """Record the states that have changed at this point. Returns the giant's root, or −1.

    Of several clusters of ``giant_size``, the giant is the one whose root draws the most.
    """
    changed, count = members.changed, merges
    for at in range(members.arriving_start[point], members.arriving_start[point + 1]):
        changed[count] = members.arriving[at]
        count += 1
    if old_giant >= 0:
        changed[count] = root_of(run.parent, np.uint32(old_giant))
        count += 1
    giant, roots = -1, 0
    for root in changed[:count]:
        is_root = run.parent[root] == root
        changed[unsigned(roots)] = root
        roots += is_root
        is_largest = is_root & (run.size[root] == giant_size)
        if is_largest and (giant < 0 or draw(key, root) > draw(key, giant)):
            giant = signed(root)
    if giant >= 0:
        state = _IN_GIANT + _INFECTED * run.has_seed[giant]
        _set_states(members, point, np.uint32(giant), state, giant == old_giant)
    for root in changed[:roots]:
        state = (signed(run.size[root]) << _SIZE_SHIFT) + _INFECTED * run.has_seed[root]
        if (members.state[root] != state) & (root != giant):
            _set_states(members, point, root, state, False)
    return giant


@inline
def _set_states(members: Membership, point: int, root: int, state: int, was_giant: bool) -> None:
    """Give a cluster's members their new state.

    If the same root was the giant's before, its new members come first in its ring, and the first
    node that has the state already ends them.
    """
    changes, node = members.changes[point], root
    while True:
        node = members.following[node]
        old, place = members.state[node], members.place[node]
        if was_giant and old == state:
            return
        members.state[node] = state
        changes[place] += state - old
        if members.size_changes.shape[2]:
            _count_size(members.size_changes[point, place], old, -1)
            _count_size(members.size_changes[point, place], state, 1)
        if node == root:
            return


@inline
def _count_size(counts: np.ndarray, state: int, change: int) -> None:
    size = state >> _SIZE_SHIFT
    if size < len(counts) and not state & _IN_GIANT:
        counts[size] += change
