"""Growing cliques into regions, by rounds in which each part joins its closest neighbor.

Two parts with one node in common lose nothing by staying apart. With two or more they break a
loop, so such pairs are merged first, while their loops are still short.
"""

from typing import NamedTuple

import numpy as np

from loopy_dist.compiled.jit import kernel, step
from loopy_dist.spectra.regions.ordered import Edges, group

_WINDOW = 8  # at a hub, a part meets only this many others on each side
_LOOP_BONUS = 5.0
_STALLED = 0.9  # the share of the parts that is left after a round not worth repeating


class Parts(NamedTuple):
    """Connected, disjoint sets of edges. Arrays of nodes and parts are int32."""

    start: np.ndarray  # (parts + 1,) in `shared`
    shared: np.ndarray  # each part's nodes that other parts have too
    sizes: np.ndarray  # (parts,) all its nodes


class _Tally(NamedTuple):
    """What the part that is choosing has in common with each of the others."""

    met: np.ndarray  # those others
    scores: np.ndarray  # (parts, 4) float32: the columns below


_PULL, _PULL_SQUARED, _COMMON, _LAST_NODE = range(4)


def merge_cliques(
    edges: Edges, nodes: int, clique_of_edge: np.ndarray, most: int
) -> list[np.ndarray]:
    """A hierarchy: the first array has each edge's part, and each later one maps the parts of
    one level to those of the next. No merge makes a part of more than ``most`` nodes.
    """
    parts, part_of_edge = _first_parts(edges, nodes, clique_of_edge)
    levels = [part_of_edge]
    while len(parts.shared):
        before = len(parts.sizes)
        parts, merged = _contract(parts, nodes, _choose_leaders(parts, nodes, most))
        levels.append(merged)
        if len(parts.sizes) > _STALLED * before:
            break
    return levels


@kernel
def _first_parts(edges: Edges, nodes: int, clique_of_edge: np.ndarray) -> tuple[Parts, np.ndarray]:
    count = len(clique_of_edge)
    ends = np.empty(2 * count, np.int32)
    ends[::2], ends[1::2] = edges.tails, edges.heads
    single = Parts(np.arange(0, 2 * count + 1, 2), ends, np.full(count, 2, np.int32))
    return _contract(single, nodes, clique_of_edge)


@kernel
def _contract(parts: Parts, nodes: int, leader: np.ndarray) -> tuple[Parts, np.ndarray]:
    """Merge each part into its leader, which leads itself. Returns the new parts' numbers too."""
    merged, count = np.empty(len(leader), np.int32), 0
    for part in range(len(leader)):
        merged[part] = count
        count += leader[part] == part
    for part in range(len(leader)):
        merged[part] = merged[leader[part]]
    first, followers = group(merged, count)
    start, sizes = np.zeros(count + 1, np.int64), np.zeros(count, np.int32)
    shared = np.empty(len(parts.shared) + 1, np.int32)
    latest, is_shared = np.full(nodes, -1, np.int32), np.zeros(nodes, np.bool_)
    end = 0
    for new in range(count):
        size = 0
        for part in followers[first[new] : first[new + 1]]:
            size += parts.sizes[part]
            for node in parts.shared[parts.start[part] : parts.start[part + 1]]:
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
    return Parts(start, shared[:end], sizes), merged


@kernel
def _choose_leaders(parts: Parts, nodes: int, most: int) -> np.ndarray:
    """Small parts choose first. One that has been chosen stays where it is."""
    count = len(parts.sizes)
    first, holders, place = _holders(parts, nodes)
    leader, sizes = np.arange(count), parts.sizes.copy()
    chosen = np.zeros(count, np.bool_)
    tally = _Tally(np.empty(count + 1, np.int32), np.zeros((count, 4), np.float32))
    for part in group(sizes, sizes.max() + 1)[1]:
        if chosen[part]:
            continue
        low, high, met = parts.start[part], parts.start[part + 1], 0
        for at in range(low, high):
            begin, end = first[parts.shared[at]], first[parts.shared[at] + 1]
            near = holders[max(begin, place[at] - _WINDOW) : min(end, place[at] + _WINDOW + 1)]
            met = _meet(tally, met, near, at - low + 1, 1.0 / (end - begin - 1))
        best, common = _closest(tally, met, part, sizes, most)
        if best != part:
            leader[part], chosen[best] = best, True
            sizes[best] += sizes[part] - common
            for at in range(low, high):
                holders[place[at]] = best
    return leader


@kernel
def _holders(parts: Parts, nodes: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The parts that have each node, and where each entry of ``parts.shared`` is among them."""
    first = np.zeros(nodes + 2, np.int64)
    for node in parts.shared:
        first[node + 2] += 1
    for node in range(nodes):
        first[node + 2] += first[node + 1]
    holders, place = np.empty(len(parts.shared), np.uint32), np.empty(len(parts.shared), np.int64)
    for part in range(len(parts.sizes)):
        for at in range(parts.start[part], parts.start[part + 1]):
            place[at] = first[parts.shared[at] + 1]
            holders[place[at]] = part
            first[parts.shared[at] + 1] += 1
    return first, holders, place


@step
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


@step
def _closest(tally: _Tally, met: int, part: int, sizes: np.ndarray, most: int) -> tuple[int, int]:
    """The best part to join, or ``part``, and their common nodes. Clears the tally."""
    best, best_rating, best_common, scores = part, 0.0, 0, tally.scores
    for other in tally.met[:met]:
        pull, common = scores[other, _PULL], int(scores[other, _COMMON])
        loops = np.sqrt(max(pull * pull - scores[other, _PULL_SQUARED], np.float32(0)))
        rating = (pull + _LOOP_BONUS * loops) ** 2 / sizes[other]
        if (rating > best_rating) & (other != part) & (sizes[other] + sizes[part] - common <= most):
            best, best_rating, best_common = other, rating, common
        for column in range(4):
            scores[other, column] = 0
    return best, best_common
