"""The samples of a part that is too large for a program.

A sample adds the part's edges in a random order. Only the edges that merge two clusters change
``G``, so a sample of ``k`` members is stored as its ``k − 1`` merges, in ``k`` rows. Clusters ``0``
to ``k − 1`` are the members, and merge ``t`` makes cluster ``k + t``. Each merge has a *key*, which
says at which ``p`` it has happened. There are two kinds:

- For uniform bonds the key is the edge's rank in the order, as in the paper's appendix. The merge
  has happened if more edges than that are occupied, which has a binomial probability.
- Otherwise every edge and node draws a time (see randomness.py), and the key is that of the merge.
  Merges that never happen come last, so that a sample is always one tree.

Times would also serve for uniform bonds, but are slower: with 16 points, a whole run took 1.47
times as long for PGP at r = 1, and 1.55 times for cond-mat at r = 2.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from loopy_dist.bond_percolation.message_passing.programs import MOST_EDGES
from loopy_dist.bond_percolation.randomness import Rule, draw, draw_uniform, edge_time, node_time
from loopy_dist.compiled.arrays import sort_range
from loopy_dist.compiled.jit import inline, signed, unsigned
from loopy_dist.compiled.lanes import aligned_zeros
from loopy_dist.neighborhoods.layout import Layout
from loopy_dist.neighborhoods.pieces import CENTRE

MOST_SAMPLED_MEMBERS = 2**15  # clusters are numbered in 16 bits

# So many samples are cyclic shifts of the same random numbers. Each sample is still uniformly
# random, but every edge comes early in one and late in another, which lowers the variance.
_ROTATIONS = 8
_NO_EDGE = 0  # joins member 0 to itself
_NEVER = int(np.float32(np.inf).view(np.uint32))  # as a key


class Sampler(NamedTuple):
    """The samples as they are written, and work space."""

    samples: int
    merged: np.ndarray  # (rows, 2) uint16: the two clusters of each merge
    merge_key: np.ndarray  # (rows,) uint32: a row of `binomial_tails`, or the bits of a float32
    lengths: np.ndarray  # from `order_lengths`
    order: np.ndarray  # uint32: edges from `pack_edge`
    # By member:
    label: np.ndarray  # the member that names its cluster
    following: np.ndarray  # the next one in the ring of its cluster's members
    size: np.ndarray  # of the cluster that it names
    cluster: np.ndarray  # the number of that cluster


class Probabilities(NamedTuple):
    """The plan's arrays for unequal probabilities. A *level* numbers a distinct weight."""

    weights: np.ndarray  # by level
    spoke_level: np.ndarray  # by slot: of the member's edge to the centre, if it has one
    present: np.ndarray  # by slot: the member's own probability
    edge_start: np.ndarray  # by part. A sampled part's edges are kept only for the influence
    edge_level: np.ndarray  # uint32; in a small part, in the order of their `edge_bit`
    edge_ends: np.ndarray  # uint32, from `pack_edge`; of sampled parts only
    arrival: np.ndarray  # float32, by row of the samples: the members' times, if any can be absent


class Timing(NamedTuple):
    """What sampling needs for unequal probabilities. Kernels get None for uniform bonds."""

    rule: Rule
    keeps_edges: bool  # of sampled parts
    probabilities: Probabilities  # as they are written
    level: np.ndarray  # by edge of the layout
    uniforms: np.ndarray  # random numbers: by member, and then by edge of a part
    waiting: np.ndarray  # int64: key << 32 | packed edge, which sorts by time
    due: np.ndarray  # the same, for the edges that come next


def new_sampler(samples: int, most_members: int, most_edges: int, rows: int) -> Sampler:
    lengths = order_lengths(most_edges)
    return Sampler(
        samples,
        np.zeros((rows, 2), np.uint16),
        np.zeros(rows, np.uint32),
        lengths,
        np.zeros(lengths.max(initial=0), np.uint32),
        *np.zeros((4, most_members), np.uint16),
    )


def new_timing(
    layout: Layout,
    rule: Rule,
    present: np.ndarray,
    keeps_edges: bool,
    parts: int,
    edges: int,
    rows: int,
) -> Timing:
    """``present`` is by slot. The last three bound the parts, their edges and the samples' rows."""
    weights, level = np.ones(1), np.zeros(len(layout.edge_weight), np.uint32)
    if rule.is_weighted:
        weights, level[:] = np.unique(layout.edge_weight, return_inverse=True)
    counts, is_spoke = np.diff(layout.edge_start), layout.edge_ends[:, 0] == CENTRE
    slots = np.repeat(layout.member_start[:-1], counts) + layout.edge_ends[:, 1]
    probabilities = Probabilities(
        weights,
        np.zeros(len(present), np.uint32),
        present,
        np.zeros(parts + 1, np.int64),
        np.zeros(edges, np.uint32),
        np.zeros(edges if keeps_edges else 0, np.uint32),
        np.zeros(rows if rule.has_absence else 0, np.float32),
    )
    probabilities.spoke_level[slots[is_spoke]] = level[is_spoke]
    most = 2 * int(counts.max(initial=1))
    return Timing(
        rule, keeps_edges, probabilities, level, np.zeros(most), *np.zeros((2, most), np.int64)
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
def pack_edge(one: int, other: int) -> int:
    return one << 16 | other


@inline
def unpack_edge(edge: int) -> tuple[int, int]:
    return np.uint32(edge >> 16), np.uint16(edge)  # type: ignore


@inline
def join_rings(label: np.ndarray, following: np.ndarray, large: int, small: int) -> None:
    """Relabel the members of cluster ``small`` as ``large``, and join their rings.

    Most edges merge nothing, so a quick test for that matters more than a quick union.
    """
    member = small
    while label[member] == small:
        label[member] = large
        member = following[member]
    following[large], following[small] = following[small], following[large]


@inline
def _begin_sample(sampler: Sampler, members: int) -> None:
    for member in range(members):
        sampler.label[member] = sampler.following[member] = sampler.cluster[member] = member
        sampler.size[member] = 1


@inline
def _add_edge(sampler: Sampler, edge: int, key: int, members: int, row: int, merges: int) -> int:
    """Add a packed edge to the sample that starts at ``row``. Returns its new number of merges."""
    one, other = unpack_edge(np.uint32(edge))
    large, small = sampler.label[one], sampler.label[other]
    if large == small:
        return merges
    if sampler.size[large] < sampler.size[small]:
        large, small = small, large
    row = unsigned(row + merges)
    sampler.merged[row, 0], sampler.merged[row, 1] = sampler.cluster[large], sampler.cluster[small]
    sampler.merge_key[row] = key
    join_rings(sampler.label, sampler.following, large, small)
    sampler.size[large] += sampler.size[small]
    sampler.cluster[large] = members + merges
    return merges + 1


@inline
def draw_ranks(sampler: Sampler, members: int, edges: np.ndarray, key: np.uint64, row: int) -> None:
    """Write the samples of a part with uniform bonds, from ``row`` on."""
    order, first_tail, length = sampler.order, 0, 0
    for length in sampler.lengths:
        if length >= len(edges):
            break
        first_tail += length
    for sample in range(sampler.samples):
        turn, stream = sample % _ROTATIONS, draw(key, sample)
        for position in range(length if turn == 0 else 0):  # the shuffle of Fisher and Yates
            other = unsigned(signed(draw_uniform(stream, position) * (position + 1)))
            order[unsigned(position)] = order[other]
            order[other] = edges[position] if position < len(edges) else _NO_EDGE
        _begin_sample(sampler, members)
        at = turn * length // min(_ROTATIONS, sampler.samples - sample + turn)
        merges, tail = 0, first_tail
        while merges < members - 1:
            merges = _add_edge(sampler, order[unsigned(at)], tail, members, row, merges)
            at, tail = (at + 1 if at + 1 < length else 0), tail + 1
        row += members


@inline
def draw_times(
    sampler: Sampler,
    timing: Timing,
    slots: np.ndarray,
    edges: np.ndarray,
    numbers: np.ndarray,
    key: np.uint64,
    row: int,
) -> None:
    """Write the samples of a part with unequal probabilities, from ``row`` on.

    ``numbers`` are the places of the packed ``edges`` in the layout.
    """
    members, rule, arrival = len(slots), timing.rule, timing.probabilities.arrival
    for sample in range(sampler.samples):
        turn, count = sample % _ROTATIONS, 0
        for position in range(members + len(edges) if turn == 0 else 0):
            timing.uniforms[position] = draw_uniform(draw(key, sample), position)
        shift = turn / min(_ROTATIONS, sampler.samples - sample + turn)
        for member in range(members if rule.has_absence else 0):
            present = timing.probabilities.present[slots[member]]
            arrival[row + member] = node_time(rule, present, _shifted(timing, member, shift))
        for position, edge in enumerate(edges):
            weight = timing.probabilities.weights[timing.level[numbers[position]]]
            time = np.float32(edge_time(rule, weight, _shifted(timing, members + position, shift)))
            if rule.has_absence:
                one, other = unpack_edge(edge)
                time = max(time, arrival[row + one], arrival[row + other])
            timing.waiting[count] = signed(np.float32(time).view(np.int32)) << 32 | edge
            count += int(time < math.inf)
        _add_in_order(sampler, timing, members, count, row)
        row += members


@inline
def _shifted(timing: Timing, position: int, shift: float) -> float:
    """A random number, shifted cyclically within (0, 1]."""
    uniform = timing.uniforms[position] + shift
    return uniform - (uniform > 1)


@inline
def _add_in_order(sampler: Sampler, timing: Timing, members: int, count: int, row: int) -> None:
    """Add the ``count`` waiting edges to a new sample by their times (Filter-Kruskal).

    Each round sorts only the earliest few, and drops the edges that lie within one cluster.
    """
    label, waiting, due, merges = sampler.label, timing.waiting, timing.due, 0
    _begin_sample(sampler, members)
    while count and merges < members - 1:
        pivot, stride, early, late = waiting[0], 2 * (members - merges), 0, 0
        for position in range(0, count, stride):  # about `stride` edges precede the pivot
            pivot = min(pivot, waiting[position])
        for position in range(count):
            edge = due[early] = waiting[late] = waiting[position]
            one, other = unpack_edge(np.uint32(edge))
            is_useful, is_due = label[one] != label[other], (edge <= pivot) | (count <= stride)
            early, late = early + (is_useful & is_due), late + (is_useful & ~is_due)
        sort_range(due, 0, early)
        for edge in due[:early]:
            merges = _add_edge(sampler, edge, edge >> 32, members, row, merges)
        count = late
    for member in range(members if merges < members - 1 else 0):
        merges = _add_edge(sampler, pack_edge(0, member), _NEVER, members, row, merges)
