"""The samples of a large part: its edges in random order, as in the paper's appendix.

Only the edges that merge two clusters change anything, so a sample of a part with ``k`` members
is stored as ``k − 1`` merges. Clusters ``0`` to ``k − 1`` are the members, and merge ``t`` makes
cluster ``k + t``.
"""

from typing import NamedTuple

import numpy as np

from loopy_dist.bond_percolation.exhaustive import MOST_EDGES
from loopy_dist.bond_percolation.randomness import draw, shuffle_into
from loopy_dist.compiled.jit import inline, unsigned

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
