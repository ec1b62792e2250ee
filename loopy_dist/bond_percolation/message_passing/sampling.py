"""The samples of a large part: its edges in random order, as in the paper's appendix.

Only the edges that merge two clusters change anything, so a sample of a part with ``k`` members
is stored as ``k − 1`` merges. Clusters ``0`` to ``k − 1`` are the members, and merge ``t`` makes
cluster ``k + t``.
"""

import math
from typing import NamedTuple

import numpy as np

from loopy_dist.bond_percolation.message_passing.programs import MOST_EDGES, count_bits, edge_bit
from loopy_dist.bond_percolation.randomness import (
    CERTAIN,
    Rule,
    draw,
    draw_uniform,
    edge_time,
    node_time,
)
from loopy_dist.compiled.arrays import sort_range
from loopy_dist.compiled.jit import inline, signed, unsigned
from loopy_dist.neighborhoods.layout import Layout
from loopy_dist.neighborhoods.pieces import CENTRE

MOST_SAMPLED_MEMBERS = 2**15  # clusters are numbered in 16 bits

# So many samples are rotations of one order. Each is still uniformly random, but every edge
# comes early in one and late in another, which lowers the variance of their mean.
ROTATIONS = 8
_NO_EDGE = 0  # joins member 0 to itself


class Sampler(NamedTuple):
    samples: int
    lengths: np.ndarray  # from `order_lengths`
    padded: np.ndarray  # (longest order,) uint32 edges, from `pack_edge`
    order: np.ndarray  # likewise
    label: np.ndarray  # (members,) uint16: the first member of each one's cluster
    following: np.ndarray  # (members,) uint16: the members of a cluster form a ring
    size: np.ndarray  # (members,) by label
    cluster: np.ndarray  # (members,) by label
    merged: np.ndarray  # (merges, 2) uint16: the output
    tail_row: np.ndarray  # (merges,) uint32: where `binomial_tails` has the chance of the merge


def order_lengths(most_edges: int) -> np.ndarray:
    """The lengths that orders may have, ascending.

    A long order is padded with up to an eighth of idle edges. That leaves the mean as it is,
    and lets all parts share a few tables of binomial weights.
    """
    lengths, length = [], MOST_EDGES
    while length < most_edges:
        length += 1 if length < 32 else length // 8
        lengths.append(length)
    return np.array(lengths, np.int64)


def new_sampler(samples: int, most_members: int, most_edges: int, merges: int) -> Sampler:
    lengths = order_lengths(most_edges)
    padded, order = np.zeros((2, lengths.max(initial=MOST_EDGES)), np.uint32)
    label, following, size, cluster = np.zeros((4, most_members), np.uint16)
    merged, tail_row = np.empty((merges, 2), np.uint16), np.empty(merges, np.uint32)
    return Sampler(
        samples, lengths, padded, order, label, following, size, cluster, merged, tail_row
    )


@inline
def pack_edge(one: int, other: int) -> int:
    return one << 16 | other


@inline
def unpack_edge(edge: int) -> tuple[int, int]:
    return np.uint32(edge >> 16), np.uint16(edge)  # type: ignore


@inline
def join_rings(label: np.ndarray, following: np.ndarray, large: int, small: int) -> None:
    """Relabel a cluster. Most edges join nothing, so a cheap test beats a cheap union."""
    member = small
    while label[member] == small:
        label[member] = large
        member = following[member]
    following[large], following[small] = following[small], following[large]


@inline
def draw_samples(
    sampler: Sampler, members: int, edges: np.ndarray, key: np.uint64, merge: int
) -> int:
    """Write the merges of a part's samples from ``merge`` on. Returns their end."""
    rung = first_row = 0
    while sampler.lengths[rung] < len(edges):
        first_row += sampler.lengths[rung]
        rung += 1
    length = sampler.lengths[rung]
    for position in range(length):
        sampler.padded[position] = edges[position] if position < len(edges) else _NO_EDGE
    for first in range(0, sampler.samples, ROTATIONS):
        shuffle_into(sampler.padded[:length], sampler.order, draw(key, first))
        rotations = min(ROTATIONS, sampler.samples - first)
        for rotation in range(rotations):
            _occupy(sampler, members, length, rotation * length // rotations, first_row, merge)
            merge += members - 1
    return merge


@inline
def _occupy(sampler: Sampler, members: int, length: int, at: int, row: int, merge: int) -> None:
    """Record one sample's merges, occupying the order's edges round from position ``at``."""
    label, following, size = sampler.label, sampler.following, sampler.size
    for member in range(members):
        label[member] = following[member] = sampler.cluster[member] = member
        size[member] = 1
    for cluster in range(members, 2 * members - 1):
        large = small = label[0]
        while large == small:
            one, other = unpack_edge(sampler.order[unsigned(at)])
            large, small = label[one], label[other]
            at, row = (at + 1 if at + 1 < length else 0), row + 1
        if size[large] < size[small]:
            large, small = small, large
        sampler.merged[merge, 0] = sampler.cluster[large]
        sampler.merged[merge, 1] = sampler.cluster[small]
        sampler.tail_row[merge] = row - 1
        merge += 1
        join_rings(label, following, large, small)
        size[large] += size[small]
        sampler.cluster[large] = cluster


# The plan of parts whose edges or nodes differ in their chances (see chances.py).
#
# A small part keeps its edges' *levels*, which number the distinct weights. A sample of a large one
# is its merges in order of time, as in sampling.py, and takes one row for each member. Merges that
# never happen come last, so a sample is always one tree.

_LOW_HALF = (1 << 32) - 1


class Chances(NamedTuple):
    """What the plan needs beside its `Parts`."""

    weights: np.ndarray  # by level
    spoke_level: np.ndarray  # by slot: that of the member's edge to the centre, if it has one
    present: np.ndarray  # by slot
    edge_start: np.ndarray  # by part. A sampled part's edges are kept only for the influence
    edge_level: np.ndarray  # uint32; in a small part, in the order of their `edge_bit`
    edge_ends: np.ndarray  # uint32, from `pack_edge`; of sampled parts only
    merge_time: np.ndarray  # float32, by row of the merges
    arrival: np.ndarray  # likewise, of the members; empty if none can be absent


class Timer(NamedTuple):
    """The plan as it is written, and work space."""

    rule: Rule
    keeps_edges: bool
    chances: Chances
    level: np.ndarray  # by edge of the layout
    shares: np.ndarray  # by member, then by edge of a part
    times: np.ndarray  # float32, likewise
    time_bits: np.ndarray  # the same memory as int32, which sorts alike
    waiting: np.ndarray  # int64: time_bits << 32 | packed ends
    due: np.ndarray


def new_timer(
    layout: Layout, rule: Rule, present: np.ndarray, keeps_edges: bool, room: tuple[int, int, int]
) -> Timer:
    """``present`` is by slot, and ``room`` bounds the parts, their edges and the samples' rows."""
    parts, edges, rows = room
    weights, level = np.ones(1), np.zeros(len(layout.edge_weight), np.uint32)
    if rule.is_weighted:
        weights, level[:] = np.unique(layout.edge_weight, return_inverse=True)
    counts, spokes = np.diff(layout.edge_start), layout.edge_ends[:, 0] == CENTRE
    slots = (np.repeat(layout.member_start[:-1], counts) + layout.edge_ends[:, 1])[spokes]
    chances = Chances(
        weights,
        np.zeros(len(present), np.uint32),
        present,
        np.zeros(parts + 1, np.int64),
        np.zeros(edges, np.uint32),
        np.zeros(edges * keeps_edges, np.uint32),
        np.zeros(rows, np.float32),
        np.zeros(rows * rule.has_absence, np.float32),
    )
    chances.spoke_level[slots] = level[spokes]
    most = 2 * int(counts.max(initial=1))
    times, (waiting, due) = np.zeros(most, np.float32), np.zeros((2, most), np.int64)
    work_space = np.zeros(most), times, times.view(np.int32), waiting, due
    return Timer(rule, keeps_edges, chances, level, *work_space)


def written_chances(timer: Timer, parts: int, rows: int) -> Chances:
    chances, edges = timer.chances, timer.chances.edge_start[parts]
    return chances._replace(
        edge_start=chances.edge_start[: parts + 1],
        edge_level=chances.edge_level[:edges],
        edge_ends=chances.edge_ends[:edges],
        merge_time=chances.merge_time[:rows],
        arrival=chances.arrival[:rows],
    )


@inline
def drop_idle_edges(timer: Timer, ends: np.ndarray, kept: np.ndarray, is_whole: bool) -> int:
    """If edges are certain, one between two neighbors of the centre adds nothing to its reach.

    Returns how many edges stay. A whole piece must remain one part, so it keeps them all.
    """
    if timer.rule.edges != CERTAIN or is_whole:
        return len(kept)
    is_attached, count = timer.due, 0
    for edge in kept:
        is_attached[max(ends[edge, 0], 0)] = is_attached[ends[edge, 1]] = 0
    for edge in kept:  # those at the centre come first
        one, other = ends[edge, 0], ends[edge, 1]
        if one == CENTRE:
            is_attached[other] = 1
        elif is_attached[one] and is_attached[other]:
            continue
        kept[count], count = edge, count + 1
    return count


@inline
def write_edges(
    timer: Timer, part: int, edges: np.ndarray, numbers: np.ndarray, shape: int
) -> None:
    """Keep the levels of a part's packed ``edges``, whose ``numbers`` are the layout's."""
    chances, first = timer.chances, timer.chances.edge_start[part]
    is_small = len(edges) <= MOST_EDGES
    count = len(edges) if is_small or timer.keeps_edges else 0
    for position in range(count):
        one, other = unpack_edge(edges[position])
        if is_small:
            rank = count_bits(shape & (edge_bit(signed(one), signed(other)) - 1))
        else:
            rank, chances.edge_ends[first + position] = position, edges[position]
        chances.edge_level[first + rank] = timer.level[numbers[position]]
    chances.edge_start[part + 1] = first + count


@inline
def draw_timed_samples(
    timer: Timer,
    sampler: Sampler,
    slots: np.ndarray,
    edges: np.ndarray,
    numbers: np.ndarray,
    key: np.uint64,
    row: int,
) -> int:
    """Write a part's samples from ``row`` on. Returns their end."""
    members, chances, rule, times = len(slots), timer.chances, timer.rule, timer.times
    for sample in range(sampler.samples):
        turn = sample % ROTATIONS
        if turn == 0:
            for position in range(members + len(edges)):
                timer.shares[position] = draw_uniform(draw(key, sample), position)
        shift = turn / min(ROTATIONS, sampler.samples - sample + turn)
        for member in range(members if rule.has_absence else 0):
            share = _turned(timer.shares[member], shift)
            times[member] = node_time(rule, chances.present[slots[member]], share)
            chances.arrival[row + member] = times[member]
        count = 0
        for position in range(len(edges)):
            one, other = unpack_edge(edges[position])
            weight, at = chances.weights[timer.level[numbers[position]]], members + position
            time = edge_time(rule, weight, _turned(timer.shares[at], shift))
            times[at] = max(time, times[one], times[other]) if rule.has_absence else time
            timer.waiting[count] = signed(timer.time_bits[at]) << 32 | edges[position]
            count += times[at] < math.inf
        _merge_in_order(timer, sampler, members, count, row)
        row += members
    return row


@inline
def _turned(share: float, shift: float) -> float:
    return share + shift - (share + shift > 1)


@inline
def _merge_in_order(timer: Timer, sampler: Sampler, members: int, count: int, row: int) -> None:
    """Kruskal's algorithm on the waiting edges. It sorts a few, and drops those left idle."""
    label, waiting, due, made = sampler.label, timer.waiting, timer.due, 0
    for member in range(members):
        label[member] = sampler.following[member] = sampler.cluster[member] = member
        sampler.size[member] = 1
    while count and made < members - 1:
        pivot, stride, rank = waiting[0], 2 * (members - made), 0
        for position in range(0, count, stride):  # about `stride` edges are earlier
            pivot = min(pivot, waiting[position])
        later = 0
        for position in range(count):
            edge = waiting[position]
            one, other = unpack_edge(np.uint32(edge))
            is_useful, is_due = label[one] != label[other], (edge <= pivot) | (count <= stride)
            due[rank], waiting[later] = edge, edge
            rank, later = rank + (is_useful & is_due), later + (is_useful & ~is_due)
        sort_range(due, 0, rank)
        for edge in due[:rank]:
            one, other = unpack_edge(np.uint32(edge & _LOW_HALF))
            if label[one] != label[other]:
                timer.time_bits[0] = edge >> 32
                timer.chances.merge_time[row + made] = timer.times[0]
                made = _merge(sampler, label[one], label[other], members, made, row)
        count = later
    for member in range(members if made < members - 1 else 0):
        if label[member] != label[0]:
            timer.chances.merge_time[row + made] = math.inf
            made = _merge(sampler, label[0], label[member], members, made, row)


@inline
def _merge(sampler: Sampler, large: int, small: int, members: int, made: int, row: int) -> int:
    if sampler.size[large] < sampler.size[small]:
        large, small = small, large
    pair = sampler.merged[unsigned(row + made)]
    pair[0], pair[1] = sampler.cluster[large], sampler.cluster[small]
    join_rings(sampler.label, sampler.following, large, small)
    sampler.size[large] += sampler.size[small]
    sampler.cluster[large] = members + made
    return made + 1


@inline
def draw_below(key: np.uint64, position: int, bound: int) -> int:
    return int(signed(draw(key, position) >> unsigned(12)) * 2.0**-52 * bound)


@inline
def shuffle_into(source: np.ndarray, target: np.ndarray, key: np.uint64) -> None:
    """Fill the start of ``target`` with ``source`` in random order."""
    for position in range(len(source)):
        other = unsigned(draw_below(key, position, position + 1))
        target[position] = target[other]
        target[other] = source[position]
