"""Growing cliques into regions, by rounds in which each patch joins its closest neighbor.

Two patches with one node in common lose nothing by staying apart. With two or more they break a
loop, so such pairs are merged first, while their loops are still short.
"""

from typing import NamedTuple

import numpy as np

from loopy_dist.compiled.arrays import group_by_key, next_in_bucket, open_buckets
from loopy_dist.compiled.jit import inline, kernel, signed
from loopy_dist.spectra.regions.ordered import Edges

_WINDOW = 8  # at a hub, a patch meets only this many others on each side
_LOOP_BONUS = 5.0
_STALLED = 0.9  # the share of the patches that is left after a round not worth repeating


class Patches(NamedTuple):
    """Connected, disjoint sets of edges. Arrays of nodes and patches are int32."""

    start: np.ndarray  # (patches + 1,) in `shared`
    shared: np.ndarray  # each patch's nodes that other patches have too
    sizes: np.ndarray  # (patches,) all its nodes


class _Tally(NamedTuple):
    """What the patch that is choosing has in common with each of the others."""

    met: np.ndarray  # those others
    scores: np.ndarray  # (patches, 4) float32: the columns below


_PULL, _PULL_SQUARED, _COMMON, _LAST_NODE = range(4)


def merge_cliques(
    edges: Edges, nodes: int, clique_of_edge: np.ndarray, most: int
) -> list[np.ndarray]:
    """Merge cliques, level by level, into patches of at most ``most`` nodes.

    The first array has each edge's patch. Each later one maps one level's patches to the next's.
    """
    patches, patch_of_edge = _first_patches(edges, nodes, clique_of_edge)
    levels = [patch_of_edge]
    while len(patches.shared):
        before = len(patches.sizes)
        by_size = group_by_key(patches.sizes, int(patches.sizes.max()) + 1)[1]
        patches, merged = _contract(patches, nodes, _choose_leaders(patches, by_size, nodes, most))
        levels.append(merged)
        if len(patches.sizes) > _STALLED * before:
            break
    return levels


def _first_patches(
    edges: Edges, nodes: int, clique_of_edge: np.ndarray
) -> tuple[Patches, np.ndarray]:
    count = len(clique_of_edge)
    ends = np.empty(2 * count, np.int32)
    ends[::2], ends[1::2] = edges.tails, edges.heads
    single = Patches(np.arange(0, 2 * count + 1, 2), ends, np.full(count, 2, np.int32))
    return _contract(single, nodes, clique_of_edge)


@kernel
def _contract(patches: Patches, nodes: int, leader: np.ndarray) -> tuple[Patches, np.ndarray]:
    """Merge each patch into its leader, which leads itself. Also returns their new numbers."""
    merged, count = np.empty(len(leader), np.int32), 0
    for patch in range(len(leader)):
        merged[patch] = count
        count += leader[patch] == patch
    for patch in range(len(leader)):
        merged[patch] = merged[leader[patch]]
    first, followers = group_by_key(merged, signed(count))
    start, sizes = np.zeros(count + 1, np.int64), np.zeros(count, np.int32)
    shared = np.empty(len(patches.shared) + 1, np.int32)
    latest, is_shared = np.full(nodes, -1, np.int32), np.zeros(nodes, np.bool_)
    end = 0
    for new in range(count):
        size = 0
        for patch in followers[first[new] : first[new + 1]]:
            size += patches.sizes[patch]
            for node in patches.shared[patches.start[patch] : patches.start[patch + 1]]:
                before, latest[node], shared[end] = latest[node], new, node
                is_shared[node] |= (before >= 0) & (before != new)
                end, size = end + (before != new), size - (before == new)
        start[new + 1], sizes[new] = end, size
    low = end = 0
    for new in range(count):
        for at in range(low, start[new + 1]):
            shared[end] = shared[at]
            end += is_shared[shared[at]]
        low, start[new + 1] = start[new + 1], end
    return Patches(start, shared[:end], sizes), merged


@kernel
def _choose_leaders(patches: Patches, by_size: np.ndarray, nodes: int, most: int) -> np.ndarray:
    """For each patch, the neighbor that it joins in this round, or else itself.

    Small patches choose first. One that has been chosen stays where it is.
    """
    count = len(patches.sizes)
    first, holders, place = _holders(patches, nodes)
    leader, sizes = np.arange(count), patches.sizes.copy()
    chosen = np.zeros(count, np.bool_)
    tally = _Tally(np.empty(count + 1, np.int32), np.zeros((count, 4), np.float32))
    for patch in by_size:
        if chosen[patch]:
            continue
        low, high, met = patches.start[patch], patches.start[patch + 1], 0
        for at in range(low, high):
            begin, end = first[patches.shared[at]], first[patches.shared[at] + 1]
            near = holders[max(begin, place[at] - _WINDOW) : min(end, place[at] + _WINDOW + 1)]
            met = _meet(tally, met, near, at - low + 1, 1.0 / (end - begin - 1))
        best, common = _closest(tally, met, patch, sizes, most)
        if best != patch:
            leader[patch], chosen[best] = best, True
            sizes[best] += sizes[patch] - common
            for at in range(low, high):
                holders[place[at]] = best
    return leader


@kernel
def _holders(patches: Patches, nodes: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The patches that have each node, and where each entry of ``patches.shared`` is among them."""
    first = np.empty(nodes + 1, np.int64)
    open_buckets(patches.shared, first)
    holders, place = (
        np.empty(len(patches.shared), np.uint32),
        np.empty(len(patches.shared), np.int64),
    )
    for patch in range(len(patches.sizes)):
        for at in range(patches.start[patch], patches.start[patch + 1]):
            place[at] = next_in_bucket(first, patches.shared[at])
            holders[place[at]] = patch
    return first, holders, place


@inline
def _meet(tally: _Tally, met: int, others: np.ndarray, label: int, pull: float) -> int:
    """Credit ``others`` with one common node, once each. There are no branches to mispredict."""
    scores = tally.scores
    for other in others:
        tally.met[met] = other
        met += scores[other, _LAST_NODE] == 0
        new = np.float32(scores[other, _LAST_NODE] != np.float32(label))
        scores[other, _PULL] += new * np.float32(pull)
        scores[other, _PULL_SQUARED] += new * np.float32(pull * pull)
        scores[other, _COMMON] += new
        scores[other, _LAST_NODE] = label
    return met


@inline
def _closest(tally: _Tally, met: int, patch: int, sizes: np.ndarray, most: int) -> tuple[int, int]:
    """The best patch to join, or ``patch``, and their common nodes. Clears the tally."""
    best, best_rating, best_common, scores = patch, 0.0, 0, tally.scores
    for other in tally.met[:met]:
        pull, common = scores[other, _PULL], int(scores[other, _COMMON])
        loops = np.sqrt(max(pull * pull - scores[other, _PULL_SQUARED], np.float32(0)))
        rating = (pull + _LOOP_BONUS * loops) ** 2 / sizes[other]
        if (
            (rating > best_rating)
            & (other != patch)
            & (sizes[other] + sizes[patch] - common <= most)
        ):
            best, best_rating, best_common = other, rating, common
        for column in range(4):
            scores[other, column] = 0
    return best, best_common
