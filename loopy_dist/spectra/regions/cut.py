"""Cutting a graph's edges into regions. The cut depends only on the graph and ``region_size``.

A component that is cheap to eliminate stays whole. The others are cut in three steps:

1. Their edges are covered by cliques, or nearly so. These are the first *patches*: connected,
   disjoint sets of edges.
2. In rounds, each patch joins its closest neighbor. Two patches with one node in common lose
   nothing by staying apart. With two or more they break a loop, so such pairs are merged first.
3. Each final patch becomes a region. If it costs too much, the patches that formed it do instead.

Cost is counted as the sum of the factor's squared column counts.
"""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import NamedTuple, cast

import numpy as np
import scipy.sparse as sp

from loopy_dist.compiled.arrays import (
    group_by_key,
    next_in_bucket,
    open_buckets,
    read_only,
    sort_range,
    starts,
)
from loopy_dist.compiled.jit import in_place_kernel, inline, kernel, signed
from loopy_dist.compiled.lanes import prefetch
from loopy_dist.errors import InputError
from loopy_dist.graph.components import components_of
from loopy_dist.graph.matrices import Matrix, MatrixRows
from loopy_dist.graph.rows import StoredRows
from loopy_dist.linalg.metis import dissection_ranks
from loopy_dist.linalg.ordering import minor_exceeds
from loopy_dist.memory import free_memory
from loopy_dist.reporting import format_bytes
from loopy_dist.spectra.regions.ordered import Edges, Regions, order_regions

# The limits that apply without a region_size.
_USUAL_SIZE = 1000  # nodes of a region
_WHOLE_PER_EDGE = 1000  # cost of a whole component, which needs only one solve and has no error
_REGION_PER_EDGE = 150  # cost of any other region
_PER_TRIANGLE = 10  # further cost, so that cliques stay whole. They cost 2 for each triangle
LARGEST_IN_TILE = 20_000  # nodes of a region, so that a sample of the tiles predicts the memory

_WORTH_SCREENING = 20_000  # nodes of a component, for a lower bound on its cost to save time
_SEEDS_PER_ROOT = 6  # nodes from which that bound is tried first, over the cube root of the cost
_BYTES_PER_ENTRY = 80  # to load a tiled graph whole and order it

_AHEAD = 16  # items by which a prefetch runs ahead, since a large graph is not in the cache
_CACHED_PATCHES = 50_000  # for so few, the cache holds the whole tally
_FREE = -1  # the clique of an edge that has none yet
_WINDOW = 8  # at a hub, a patch is compared with only this many others on each side
_LOOP_BONUS = 5.0  # the weight of the loops that a merge closes, in its rating
_STALLED = 0.9  # merging stops when a round leaves more than this share of the patches


class Cutter:
    """Finds the regions of one tile of a matrix, or without a ``tile`` of the whole matrix.

    It numbers the tile's nodes from 0. `nodes` has their numbers in the graph, and `is_border`
    marks those that have edges in other tiles too.
    """

    def __init__(self, matrix: Matrix, tile: int | None = None) -> None:
        self._is_tile = tile is not None
        found = _load_whole(matrix) if tile is None else _load_tile(matrix, tile)
        (self._rows, self.diagonal), self.nodes, self.is_border = found
        self.size, degrees = len(self.nodes), np.diff(self._rows.indptr)
        self.largest_weight = float(abs(self._rows.data).max(initial=0))
        if self._is_tile or matrix.rows.statistics.components > 1:
            self.component = components_of(self._rows)[1].astype(np.int32)
        else:
            self.component = np.zeros(self.size, np.int32)
        self.component_sizes = np.bincount(self.component)
        self.component_edges = np.bincount(self.component, degrees) / 2
        self.giant = int(self.component_sizes.argmax())  # the largest component
        self._isolated = Regions.isolated(np.flatnonzero(degrees == 0))
        self._all_whole: Regions | None = None  # all components, once they have been ordered
        self._giant_least = -1.0  # the largest component is known to cost more than this

    def regions(self, region_size: int | None) -> Regions:
        """Cut the graph into regions of at most so many nodes, or with None of a moderate cost."""
        if region_size is None:
            limits = self._usual_limits()
        else:
            limits = np.where(self.component_sizes <= region_size, np.inf, -1)
        whole, refused = self._order_components(limits)
        parts = [whole]
        if refused.any():
            parts += self._divide(self._edges.select(refused[self._edge_component]), region_size)
        regions = Regions.joined([*parts, self._isolated])
        if len(regions.nodes) == self.size:
            self._all_whole = regions
        return regions

    def whole_components(self, limits: np.ndarray) -> tuple[Regions, np.ndarray]:
        """One region for each component, and a mask of those left out for exceeding ``limits``."""
        known = self._all_whole
        if known is not None:
            components = self.component[known.nodes[known.first_member]]
            if (known.squares() <= limits[components]).all():
                return known, np.zeros(len(limits), bool)
        regions, refused = self._order_components(limits)
        regions = Regions.joined([regions, self._isolated])
        if not refused.any():
            self._all_whole = regions
        return regions, refused

    def giant_exceeds(self, limit: float) -> bool:
        """True if the largest component certainly costs more than ``limit``; False if unknown."""
        is_large = self.component_sizes[self.giant] > _WORTH_SCREENING
        if is_large and self._giant_least < limit < np.inf:
            nodes = np.flatnonzero(self.component == self.giant)
            # In a small-world network a few balls already fill in, and k of them cost up to k³/3.
            few = nodes[:: 1 + int(len(nodes) / (1 + _SEEDS_PER_ROOT * limit ** (1 / 3)))].copy()
            # A higher bound is no slower to prove, and mostly answers the cut's question too.
            higher = max(limit, 2 * _WHOLE_PER_EDGE * self._rows.nnz)
            tries = [(few, limit), *((nodes, bound) for bound in sorted({limit, higher})[::-1])]
            for seeds, bound in tries:
                if minor_exceeds(*self._pattern, seeds, float(bound)):
                    self._giant_least = bound
                    break
        return limit <= self._giant_least

    @cached_property
    def _pattern(self) -> tuple[np.ndarray, np.ndarray]:
        return self._rows.indptr.astype(np.int64), read_only(self._rows.indices, np.int32)

    @cached_property
    def _edges(self) -> Edges:
        """Each edge once, pointing *upward*: to its end of higher degree, or number in a tie.

        Even a hub is then the tail of few edges. They are sorted by tail, then by head's degree.
        """
        count, degrees = self._rows.nnz // 2, np.diff(self._rows.indptr).astype(np.int32)
        ends, weights = np.empty((2, count), np.int32), read_only(self._rows.data)
        edges = Edges(ends[0], ends[1], np.empty(count, weights.dtype))
        keys = np.empty(degrees.max() + 1, np.int64)
        _point_upward(*self._pattern, weights, degrees, keys, edges)
        return edges

    @cached_property
    def _edge_component(self) -> np.ndarray:
        return self.component[self._edges.tails]

    @cached_property
    def _triangles(self) -> np.ndarray:
        return _count_triangles(self._first_edge(self._edges), self._edges.heads)

    def _first_edge(self, edges: Edges) -> np.ndarray:
        """The offset of each tail's edges."""
        return starts(np.bincount(edges.tails, minlength=self.size).astype(np.int32))

    def _usual_limits(self) -> np.ndarray:
        """What each component may cost as one region, if no ``region_size`` is given."""
        limits = _WHOLE_PER_EDGE * self.component_edges
        limits += 3 * _PER_TRIANGLE * np.bincount(self.component, self._triangles)
        if self._is_tile:
            # A part of a larger component is solved in every sweep, like any other region.
            limits[self.component[self.is_border]] *= _REGION_PER_EDGE / _WHOLE_PER_EDGE
            limits[self.component_sizes > LARGEST_IN_TILE] = -1
        return limits

    def _order_components(self, limits: np.ndarray) -> tuple[Regions, np.ndarray]:
        """Order each component that has edges, and return a mask of those beyond their ``limits``.

        Minimum degree comes first. Nested dissection replaces it if that does better.
        """
        limits, giant = limits.copy(), self.giant
        if self.giant_exceeds(limits[giant]):
            limits[giant] = -1
        if (limits < 0).all():
            return Regions.isolated(self.nodes[:0]), limits < 0
        order = partial(order_regions, self._edges, self.size, self._edge_component, limits)
        regions, refused = order()
        squares = regions.squares().sum()
        ranks = dissection_ranks(self._rows, limits[giant] if refused[giant] else squares)
        if ranks is not None:
            other, other_refused = order(ranks)
            if (other_refused.sum(), other.squares().sum()) < (refused.sum(), squares):
                regions, refused = other, other_refused
        if refused[giant]:
            self._giant_least = max(self._giant_least, limits[giant])
        return regions, refused

    def _divide(self, edges: Edges, region_size: int | None) -> Iterator[Regions]:
        """Make regions of these edges, by the three steps at the top of this file."""
        start = self._first_edge(edges)
        cliques = _cover_by_cliques(start, edges.heads, self._triangles, region_size or self.size)
        levels = _merge_cliques(edges, self.size, cliques, region_size or _USUAL_SIZE)
        per_tail = _PER_TRIANGLE * self._triangles / np.maximum(np.diff(start), 1)
        allowance = _REGION_PER_EDGE + per_tail[edges.tails]
        while len(edges.tails):
            patch = levels[-1]
            for level in levels[-2::-1]:
                patch = patch[level]
            limits = np.bincount(patch, allowance)
            if region_size is not None or len(levels) == 1:
                limits[:] = np.inf
            regions, refused = order_regions(edges, self.size, patch, limits)
            yield regions
            left = refused[patch]
            edges, allowance = edges.select(left), allowance[left]
            levels = [levels[0][left], *levels[1:-1]]


def _load_whole(matrix: Matrix) -> tuple[MatrixRows, np.ndarray, np.ndarray]:
    """The whole matrix in the form of `_load_tile`."""
    if matrix.rows.tiles and (needed := _BYTES_PER_ENTRY * matrix.rows.entries) > free_memory():
        raise InputError(
            f"the exact method needs the whole graph in this process, at least "
            f'{format_bytes(needed)}: use method="regions" or method="kpm", which do not'
        )
    return matrix.whole(), np.arange(matrix.size, dtype=np.int32), np.zeros(matrix.size, bool)


def _load_tile(matrix: Matrix, index: int) -> tuple[MatrixRows, np.ndarray, np.ndarray]:
    """The matrix of a tile's edges, its nodes, and a mask of those on its border."""
    tile = cast(StoredRows, matrix.rows).tile_edges(index)
    weights = np.broadcast_to(tile.weights, tile.tails.shape)
    weights = matrix.weights_from(weights, tile.strength[tile.tails], tile.strength[tile.heads])
    ends = np.r_[tile.tails, tile.heads], np.r_[tile.heads, tile.tails]
    edges = sp.csr_array((np.r_[weights, weights.conj()], ends), (len(tile.nodes),) * 2)
    diagonal = matrix.diagonal_from(tile.diagonal, tile.strength)
    return MatrixRows(edges, diagonal), tile.nodes, tile.is_border


# Step 1: cliques. In all these functions, ``start`` delimits each node's upward edges in ``heads``.


@in_place_kernel
def _point_upward(
    indptr: np.ndarray,
    indices: np.ndarray,
    weights: np.ndarray,
    degrees: np.ndarray,
    keys: np.ndarray,
    edges: Edges,
) -> None:
    """Fill ``edges`` with the matrix's upward edges. ``keys`` is scratch space for one row."""
    end = 0
    for tail in range(len(degrees)):
        low, own, found = indptr[tail], degrees[tail], 0
        for k in range(own):
            head = np.uint32(indices[low + k])
            prefetch(degrees, indices[min(low + k + 4 * _AHEAD, len(indices) - 1)])
            keys[found] = signed(degrees[head]) << 32 | k
            found += degrees[head] + (head > tail) > own
        sort_range(keys, 0, found)
        for key in keys[:found]:
            at = low + (key & 0xFFFFFFFF)
            edges.tails[end], edges.heads[end], edges.weights[end] = tail, indices[at], weights[at]
            end += 1


@kernel
def _count_triangles(start: np.ndarray, heads: np.ndarray) -> np.ndarray:
    """For each node, the number of triangles of which it is the lowest corner."""
    size = len(start) - 1
    triangles, tail_of = np.zeros(size, np.int64), np.full(size, -1, np.int32)
    for node in range(size):
        own, found = heads[start[node] : start[node + 1]], 0
        for edge in range(start[node], start[node + 1]):
            tail_of[heads[edge]] = node
            if edge + 2 * _AHEAD < len(heads):
                prefetch(start, heads[edge + 2 * _AHEAD])
                prefetch(tail_of, heads[edge + 2 * _AHEAD])
                prefetch(heads, start[heads[edge + _AHEAD]])
        for head in own[:-1]:
            for third in heads[start[head] : start[head + 1]]:
                found += tail_of[np.uint32(third)] == node
        triangles[node] = found
    return triangles


def _cover_by_cliques(
    start: np.ndarray, heads: np.ndarray, triangles: np.ndarray, most: int
) -> np.ndarray:
    """Each edge's clique, which is connected and has at most ``most`` nodes.

    A clique is numbered after one of its edges. Nodes with more triangles choose first, so a
    large clique never loses an edge to a small one.
    """
    size, clique = len(start) - 1, np.full(len(heads), _FREE, np.int64)
    heights = np.sqrt(2.0 * triangles).astype(np.int32)  # of a clique with that many
    order = group_by_key(heights, int(heights.max()) + 1)[1]
    scratch = *np.full((2, size), _FREE, np.int64), np.empty(size, np.int32)
    _cover(start, heads, triangles, most, order, clique, *scratch)
    return clique


@in_place_kernel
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
    """Fill ``clique``, taking the tails in the reverse of ``order``. The rest is scratch space."""
    for turn in range(len(order) - 1, -1, -1):
        far, soon, node = order[max(0, turn - 4)], order[max(0, turn - 2)], order[turn]
        for head in heads[start[far] : start[far + 1]]:
            prefetch(start, head)
            prefetch(edge_to, head)
            prefetch(joined, head)
        for head in heads[start[soon] : start[soon + 1]]:
            prefetch(heads, start[head])
            prefetch(clique, start[head])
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

    The tail's own edges are ``low`` to ``high``, and ``edge_to`` has the one that reaches a node.
    ``joined`` has the last clique that a node has joined.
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


# Step 2: merging.


class _Patches(NamedTuple):
    """Connected, disjoint sets of edges. Arrays of nodes and patches are int32."""

    start: np.ndarray  # (patches + 1,) in `shared`
    shared: np.ndarray  # each patch's nodes that other patches have too
    sizes: np.ndarray  # (patches,) all its nodes


class _Tally(NamedTuple):
    """What the patch that is choosing its leader has in common with each of the others.

    A common node that is in k patches has the *pull* 1 / (k − 1).
    """

    met: np.ndarray  # the others with which it has any node in common
    scores: np.ndarray  # (patches, 4) float32: the columns below


# The sums of the common nodes' pulls and of their squares, their number, and a label of the last.
_PULL, _PULL_SQUARED, _COMMON, _LAST_NODE = range(4)


def _merge_cliques(
    edges: Edges, nodes: int, clique_of_edge: np.ndarray, most: int
) -> list[np.ndarray]:
    """Merge cliques, level by level, into patches of at most ``most`` nodes.

    The first array has each edge's patch. Each later one maps one level's patches to the next's.
    """
    ends = np.column_stack([edges.tails, edges.heads]).ravel()
    single_edges = _Patches(np.arange(0, len(ends) + 1, 2), ends, np.full_like(edges.tails, 2))
    patches, patch_of_edge = _contract(single_edges, nodes, clique_of_edge)
    levels = [patch_of_edge]
    while len(patches.shared):
        before = len(patches.sizes)
        by_size = group_by_key(patches.sizes, int(patches.sizes.max()) + 1)[1]
        patches, merged = _contract(patches, nodes, _choose_leaders(patches, by_size, nodes, most))
        levels.append(merged)
        if len(patches.sizes) > _STALLED * before:
            break
    return levels


@kernel
def _contract(patches: _Patches, nodes: int, leader: np.ndarray) -> tuple[_Patches, np.ndarray]:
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
        for turn in range(first[new], first[new + 1]):
            if turn + 2 * _AHEAD < len(followers):
                prefetch(patches.start, followers[turn + 2 * _AHEAD])
                prefetch(patches.sizes, followers[turn + 2 * _AHEAD])
                prefetch(patches.shared, patches.start[followers[turn + _AHEAD]])
                soon = followers[turn + _AHEAD // 2]
                for node in patches.shared[patches.start[soon] : patches.start[soon + 1]]:
                    prefetch(latest, node)
                    prefetch(is_shared, node)
            patch = followers[turn]
            size += patches.sizes[patch]
            for node in patches.shared[patches.start[patch] : patches.start[patch + 1]]:
                before, latest[node], shared[end] = latest[node], new, node
                is_shared[node] |= (before >= 0) & (before != new)
                end, size = end + (before != new), size - (before == new)
        start[new + 1], sizes[new] = end, size
    low = end = 0  # drop the nodes that are no longer shared
    for new in range(count):
        for at in range(low, start[new + 1]):
            shared[end] = shared[at]
            end += is_shared[shared[at]]
        low, start[new + 1] = start[new + 1], end
    return _Patches(start, shared[:end], sizes), merged


@kernel
def _choose_leaders(patches: _Patches, by_size: np.ndarray, nodes: int, most: int) -> np.ndarray:
    """For each patch, the neighbor that it joins in this round, or else itself.

    Small patches choose first. One that has been chosen stays where it is.
    """
    count = len(patches.sizes)
    first, holders, place = _holders(patches, nodes)
    leader, sizes = np.arange(count), patches.sizes.copy()
    chosen = np.zeros(count, np.bool_)
    tally = _Tally(np.empty(count + 1, np.int32), np.zeros((count, 4), np.float32))
    for turn, patch in enumerate(by_size):
        if turn + _AHEAD < count:
            far, soon = by_size[turn + _AHEAD // 2], by_size[turn + _AHEAD // 4]
            for at in range(patches.start[far], patches.start[far + 1]):
                prefetch(first, patches.shared[at])
                prefetch(holders, place[at] - _WINDOW)
                prefetch(holders, place[at] + _WINDOW)
            if count > _CACHED_PATCHES and not chosen[soon]:
                for at in range(patches.start[soon], patches.start[soon + 1]):
                    for other in holders[_window(first, patches.shared[at], place[at])]:
                        prefetch(tally.scores, 4 * other)
                        prefetch(sizes, other)
        if chosen[patch]:
            continue
        low, high, met = patches.start[patch], patches.start[patch + 1], 0
        for at in range(low, high):
            node = patches.shared[at]
            near, others = (
                holders[_window(first, node, place[at])],
                first[node + 1] - first[node] - 1,
            )
            met = _add_common_node(tally, met, near, at - low + 1, 1.0 / others)
        best, common = _closest(tally, met, patch, sizes, most)
        if best != patch:
            leader[patch], chosen[best] = best, True
            sizes[best] += sizes[patch] - common
            for at in range(low, high):
                holders[place[at]] = best
    return leader


@kernel
def _holders(patches: _Patches, nodes: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The patches that have each node, and where each entry of ``patches.shared`` is among them."""
    first = np.empty(nodes + 1, np.int64)
    open_buckets(patches.shared, first)
    holders = np.empty(len(patches.shared), np.uint32)
    place = np.empty(len(patches.shared), np.int64)
    for patch in range(len(patches.sizes)):
        for at in range(patches.start[patch], patches.start[patch + 1]):
            prefetch(first, patches.shared[min(at + 2 * _AHEAD, len(place) - 1)])
            prefetch(holders, first[patches.shared[min(at + _AHEAD, len(place) - 1)] + 1])
            place[at] = next_in_bucket(first, patches.shared[at])
            holders[place[at]] = patch
    return first, holders, place


@inline
def _window(first: np.ndarray, node: int, place: int) -> slice:
    """The holders of a node that lie near one ``place`` among them."""
    return slice(max(first[node], place - _WINDOW), min(first[node + 1], place + _WINDOW + 1))


@inline
def _add_common_node(tally: _Tally, met: int, others: np.ndarray, label: int, pull: float) -> int:
    """Add one common node to the tally of ``others``, and return the number met so far.

    A patch that is listed twice counts once. The loop has no branches, which would be mispredicted.
    """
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
    """The best patch to join, or else ``patch``, and their number of common nodes.

    The rating rises with the pull and with the pairs of common nodes, each of which closes a loop,
    and falls with the other's size. This also clears the tally.
    """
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
