"""The samples of a part that is too large for a program.

A sample adds the part's edges in a random order. Only the edges that merge two clusters change
``G``, so a sample of ``k`` members is stored as its ``k − 1`` merges, in ``k`` rows. Clusters ``0``
to ``k − 1`` are the members, and merge ``t`` makes cluster ``k + t``. Each merge has a *key*, which
says at which ``p`` it has happened. There are two kinds:

- For uniform bonds the key is the edge's rank in the order, as in the paper's appendix. The merge
  has happened if more edges than that are occupied, which has a binomial probability.
- Otherwise every edge and node draws a time (see randomness.py), and the key is that of the merge.
  Merges that never happen come last, so that a sample is always one tree.

Times would also serve for uniform bonds, but take longer to draw, and make ``G`` a step function
of ``p``.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from loopy_dist.bond_percolation.message_passing.parts import (
    Parts,
    level_of,
    members_of,
    pack_edge,
)
from loopy_dist.bond_percolation.message_passing.programs import MOST_EDGES
from loopy_dist.bond_percolation.randomness import Rule, draw, draw_uniform, edge_time, node_time
from loopy_dist.compiled.arrays import sort_range
from loopy_dist.compiled.jit import inline, signed, unsigned
from loopy_dist.compiled.lanes import aligned_zeros

MOST_SAMPLED_MEMBERS = 2**15  # clusters are numbered in 16 bits

# So many samples are cyclic shifts of the same random numbers. Each sample is still uniformly
# random, but every edge comes early in one and late in another, which lowers the variance.
_ROTATIONS = 8
_NO_EDGE = 0  # joins member 0 to itself
_NEVER = int(np.float32(np.inf).view(np.uint32))  # as a key


class Sampler(NamedTuple):
    """What to sample, and work space."""

    rule: Rule
    samples: int
    lengths: np.ndarray  # from `order_lengths`; empty if the keys are times
    rows: np.ndarray  # (1,) how many have been written
    # With ranks, the packed edges in their random order. With times, the edges that wait to be
    # added, as time << 32 | ends.
    order: np.ndarray
    due: np.ndarray  # those of them that come next
    # By member:
    label: np.ndarray  # the member that names its cluster
    following: np.ndarray  # the next one in the ring of its cluster's members
    size: np.ndarray  # of the cluster that it names
    cluster: np.ndarray  # the number of that cluster


def new_sampler(rule: Rule, samples: int, is_timed: bool, most_edges: int) -> Sampler:
    return Sampler(
        rule,
        samples,
        order_lengths(0 if is_timed else most_edges),
        np.zeros(1, np.int64),
        *np.zeros((2, 2 * most_edges), np.int64),
        *np.zeros((4, MOST_SAMPLED_MEMBERS), np.uint16),
    )


def order_lengths(most_edges: int) -> np.ndarray:
    """The lengths that a random order of uniform bonds may have, ascending.

    A long order is padded by up to an eighth, with edges that join nothing. That leaves the mean
    as it is, and lets all parts share a few tables of binomial probabilities.
    """
    lengths, length = [], MOST_EDGES
    while length < most_edges:
        length += 1 if length < 32 else length // 8
        lengths.append(length)
    return np.array(lengths, np.int64)


def binomial_tails(lengths: np.ndarray, p: np.ndarray) -> np.ndarray:
    """A table (rows, points) with ``n`` rows for each length ``n`` in turn.

    Row ``m`` of those is the probability that more than ``m`` of ``n`` edges are occupied.
    """
    tails = aligned_zeros((int(lengths.sum()), len(p)))
    with np.errstate(divide="ignore"):  # a finite log 0 makes 0 log 0 = 0
        log_p, log_vacancy = np.maximum([np.log(p), np.log1p(-p)], -1e9)
    for edges, end in zip(lengths, np.cumsum(lengths), strict=True):
        vacant = np.arange(edges + 1)[:, None]
        logarithms = (edges - vacant) * log_p + vacant * log_vacancy
        logarithms -= gammaln(vacant + 1) + gammaln(edges - vacant + 1)
        sums = np.cumsum(np.exp(logarithms - logarithms.max(axis=0)), axis=0)
        tails[end - edges : end] = sums[-2::-1] / sums[-1]
    return tails


@inline
def draw_samples(
    sampler: Sampler, parts: Parts, part: int, edges: np.ndarray, key: np.uint64
) -> None:
    """Write the samples of a part with these packed edges to the next rows."""
    slots = parts.member_slot[parts.member_start[part] : parts.member_start[part + 1]]
    for sample in range(sampler.samples):
        for member in range(len(slots)):
            sampler.label[member] = sampler.following[member] = sampler.cluster[member] = member
            sampler.size[member] = 1
        turn = sample % _ROTATIONS
        stream, turns = draw(key, sample - turn), min(_ROTATIONS, sampler.samples - sample + turn)
        if len(sampler.lengths):
            _add_by_rank(sampler, parts, len(slots), edges, stream, turn, turns)
        else:
            count = _draw_times(sampler, parts, slots, edges, stream, turn / turns)
            _add_by_time(sampler, parts, len(slots), count)
        sampler.rows[0] += len(slots)


@inline
def _add_edge(
    sampler: Sampler, parts: Parts, edge: int, key: int, members: int, merges: int
) -> int:
    """Add a packed edge to the current sample. Returns its new number of merges.

    Most edges merge nothing, so a quick test for that matters more than a quick union.
    """
    label, following = sampler.label, sampler.following
    one, other = members_of(edge)
    large, small = label[one], label[other]
    if large == small:
        return merges
    if sampler.size[large] < sampler.size[small]:
        large, small = small, large
    row = unsigned(sampler.rows[0] + merges)
    parts.merged[row, 0], parts.merged[row, 1] = sampler.cluster[large], sampler.cluster[small]
    parts.merge_key[row] = key
    member = small
    while label[member] == small:
        label[member] = large
        member = following[member]
    following[large], following[small] = following[small], following[large]
    sampler.size[large] += sampler.size[small]
    sampler.cluster[large] = members + merges
    return merges + 1


@inline
def _add_by_rank(
    sampler: Sampler,
    parts: Parts,
    members: int,
    edges: np.ndarray,
    stream: np.uint64,
    turn: int,
    turns: int,
) -> None:
    """Add the edges in a random order, which the first of ``turns`` samples draws."""
    order, tail, length = sampler.order, 0, 0
    for length in sampler.lengths:
        if length >= len(edges):
            break
        tail += length
    for position in range(length if turn == 0 else 0):  # the shuffle of Fisher and Yates
        other = unsigned(signed(draw_uniform(stream, position) * (position + 1)))
        order[unsigned(position)] = order[other]
        order[other] = edges[position] if position < len(edges) else _NO_EDGE
    at, merges = turn * length // turns, 0
    while merges < members - 1:
        merges = _add_edge(sampler, parts, order[unsigned(at)], tail, members, merges)
        at = at + 1 if at + 1 < length else 0
        tail += 1


@inline
def _draw_times(
    sampler: Sampler,
    parts: Parts,
    slots: np.ndarray,
    edges: np.ndarray,
    stream: np.uint64,
    shift: float,
) -> int:
    """Draw the members' times, and list the edges that ever appear. Returns their number."""
    rule, arrival, count = sampler.rule, parts.arrival[sampler.rows[0] :], 0
    if rule.has_absence:
        for member, slot in enumerate(slots):
            arrival[member] = node_time(rule, parts.present[slot], _shifted(stream, member, shift))
    for position, edge in enumerate(edges, len(slots)):
        weight = parts.weights[level_of(edge)]
        time = np.float32(edge_time(rule, weight, _shifted(stream, position, shift)))
        if rule.has_absence:
            one, other = members_of(edge)
            time = max(time, arrival[one], arrival[other])
        sampler.order[count] = signed(np.float32(time).view(np.int32)) << 32 | edge >> 32
        count += int(time < math.inf)
    return count


@inline
def _shifted(stream: np.uint64, position: int, shift: float) -> float:
    """A random number, shifted cyclically within (0, 1]."""
    uniform = draw_uniform(stream, position) + shift
    return uniform - (uniform > 1)


@inline
def _add_by_time(sampler: Sampler, parts: Parts, members: int, count: int) -> None:
    """Add the ``count`` waiting edges in the order of their times (Filter-Kruskal).

    Each round sorts only the earliest few, and drops the edges that lie within one cluster.
    """
    label, waiting, due, merges = sampler.label, sampler.order, sampler.due, 0
    while count and merges < members - 1:
        pivot, stride, early, late = waiting[0], 2 * (members - merges), 0, 0
        for position in range(0, count, stride):  # about `stride` edges precede the pivot
            pivot = min(pivot, waiting[position])
        for edge in waiting[:count]:
            due[early] = waiting[late] = edge
            one, other = members_of(edge << 32)
            is_useful, is_due = label[one] != label[other], (edge <= pivot) | (count <= stride)
            early += is_useful & is_due
            late += is_useful & ~is_due
        sort_range(due, 0, early)
        for edge in due[:early]:
            merges = _add_edge(sampler, parts, edge << 32, edge >> 32, members, merges)
        count = late
    for member in range(members):
        merges = _add_edge(sampler, parts, pack_edge(0, member, 0), _NEVER, members, merges)
