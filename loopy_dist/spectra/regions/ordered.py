"""Regions, each with its elimination order: what a cut produces and a block receives."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from dask.system import cpu_count

from loopy_dist.compiled.arrays import group_by_key, sort_range, starts
from loopy_dist.compiled.jit import inline, kernel, signed
from loopy_dist.linalg.ordering import minimum_degree_within
from loopy_dist.linalg.symbolic import Elimination, Pattern, analyze, symmetric_pattern

_EDGES_PER_THREAD = 15_000
_MOST_THREADS = 8


class Edges(NamedTuple):
    """A list of undirected edges, each of which appears once."""

    tails: np.ndarray  # int32
    heads: np.ndarray  # int32
    weights: np.ndarray  # the matrix's entries in the tails' rows

    def select(self, chosen: np.ndarray) -> "Edges":
        return self if chosen.all() else Edges(*(array[chosen] for array in self))


class Regions(NamedTuple):
    """A list of regions, each ordered for elimination. All arrays but the weights are int32.

    A *member* is a node within one region. A region lists its members in elimination order, and
    refers to them by their position, the column.
    """

    sizes: np.ndarray  # (regions,) members
    nodes: np.ndarray  # (members,)
    parent: np.ndarray  # (members,) in the elimination tree
    counts: np.ndarray  # (members,) entries of the factor below the diagonal
    later: np.ndarray  # (members,) edges to later columns
    ends: np.ndarray  # (edges,) those columns
    weights: np.ndarray  # (edges,) the entries in those columns' rows

    @classmethod
    def joined(cls, runs: Sequence["Regions"]) -> "Regions":
        runs = [run for run in runs if len(run.sizes)] or runs[:1]
        return runs[0] if len(runs) == 1 else cls(*map(np.concatenate, zip(*runs, strict=True)))

    @classmethod
    def isolated(cls, nodes: np.ndarray) -> "Regions":
        zeros = np.zeros(len(nodes), np.int32)
        nodes = nodes.astype(np.int32)
        return cls(zeros + 1, nodes, zeros - 1, zeros, zeros, zeros[:0], np.zeros(0))

    def squares(self) -> np.ndarray:
        """Each region's sum of squared column counts, which is what its time follows."""
        return np.add.reduceat(self.counts.astype(float) ** 2, starts(self.sizes)[:-1])

    def edge_members(self) -> tuple[np.ndarray, np.ndarray]:
        """The members at the two ends of each edge."""
        tails = np.repeat(np.arange(len(self.nodes)), self.later)
        return tails, self.ends + np.repeat(starts(self.sizes)[:-1], self.sizes)[tails]

    def split(self, bounds: np.ndarray) -> list["Regions"]:
        """The runs of regions between consecutive ``bounds``."""
        members = starts(self.sizes)[bounds]
        edges = starts(self.later)[members]
        limits = bounds, members, members, members, members, edges, edges
        return [
            Regions(*(array[at[k] : at[k + 1]] for array, at in zip(self, limits, strict=True)))
            for k in range(len(bounds) - 1)
        ]


def order_regions(
    edges: Edges,
    size: int,
    region_of_edge: np.ndarray,
    limits: np.ndarray,
    ranks: np.ndarray | None = None,
) -> tuple[Regions, np.ndarray]:
    """Find each region's elimination order. Returns the regions, and which were refused.

    A region is refused and left out if its squared column counts add up to more than its entry of
    ``limits``. ``size`` is the number of nodes. They go by minimum degree, unless they have
    ``ranks``.
    """
    start, listed = group_by_key(region_of_edge, len(limits))
    limits, given = limits.astype(float), np.zeros(0, np.int32) if ranks is None else ranks

    def order(low: int, high: int) -> tuple[Regions, np.ndarray]:
        own, bounds = limits[low:high], start[low : high + 1]
        count = bounds[-1] - bounds[0]
        lengths = len(own), *[min(2 * count, size * len(own))] * 4, count
        weights = np.empty(count, edges.weights.dtype)
        out = Regions._make([*(np.empty(length, np.int32) for length in lengths), weights])
        refused, room = np.zeros(len(own), bool), np.full((2, size), -1, np.int32)
        regions, members, entries = _order_run(
            edges, bounds, listed, own, given, room, out, refused
        )
        by_member = (array[:members].copy() for array in out[1:5])
        kept = out.sizes[:regions], *by_member, out.ends[:entries], weights[:entries]
        return Regions._make(kept), refused

    threads = min(cpu_count(), _MOST_THREADS, len(limits), len(listed) // _EDGES_PER_THREAD)
    if threads < 2:
        return order(0, len(limits))
    inner = np.searchsorted(start, len(listed) * np.arange(1, threads) // threads)
    with ThreadPoolExecutor(threads) as pool:
        runs, refused = zip(*pool.map(order, [0, *inner], [*inner, len(limits)]), strict=True)
    return Regions.joined(runs), np.concatenate(refused)


@kernel
def _order_run(
    edges: Edges,
    start: np.ndarray,
    listed: np.ndarray,
    limits: np.ndarray,
    ranks: np.ndarray,
    room: np.ndarray,
    out: Regions,
    refused: np.ndarray,
) -> tuple[int, int, int]:
    """One thread's share of `order_regions`. ``start`` delimits each region's ``listed`` edges.

    Returns how many regions, members and entries it has written to ``out``.
    """
    local, nodes = room[0], room[1]
    regions = members = entries = 0
    for region in range(len(limits)):
        own = listed[start[region] : start[region + 1]]
        if len(own) == 0 or limits[region] < 0:
            refused[region] = len(own) > 0
            continue
        pattern = _local_pattern(edges, own, local, nodes)
        refused[region] = True
        if len(ranks):
            order = _by_rank(nodes[: len(pattern.indptr) - 1], ranks)
        else:
            order = minimum_degree_within(pattern.indptr, pattern.indices, limits[region])
        if len(order):
            found = analyze(pattern.indptr, pattern.indices, order)
            if _sum_of_squares(found.counts) <= limits[region]:
                _append(out, members, entries, found, nodes, pattern, edges, own)
                out.sizes[regions] = len(order)
                regions, members, entries = regions + 1, members + len(order), entries + len(own)
                refused[region] = False
    return regions, members, entries


@kernel
def _local_pattern(edges: Edges, own: np.ndarray, local: np.ndarray, nodes: np.ndarray) -> Pattern:
    """The pattern of the edges ``own``, with their nodes numbered from 0.

    Fills ``nodes`` with those nodes. ``local`` is scratch space, all −1 before and after.
    """
    pairs, size = np.empty(2 * len(own), np.int32), 0
    for k, edge in enumerate(own):
        for side, node in enumerate((edges.tails[edge], edges.heads[edge])):
            if local[node] < 0:
                local[node], nodes[size] = size, node
                size += 1
            pairs[2 * k + side] = local[node]
    for row in range(size):
        local[nodes[row]] = -1
    return symmetric_pattern(pairs, signed(size))


@kernel
def _by_rank(nodes: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    keys, order = np.empty(len(nodes), np.int64), np.empty(len(nodes), np.int32)
    for row in range(len(nodes)):
        keys[row] = signed(ranks[nodes[row]]) << 32 | row
    sort_range(keys, 0, len(keys))
    for row in range(len(nodes)):
        order[row] = keys[row] & 0xFFFFFFFF
    return order


@inline
def _sum_of_squares(counts: np.ndarray) -> float:
    total = 0.0
    for count in counts:
        total += float(count) ** 2
    return total


@inline
def _append(
    out: Regions,
    members: int,
    entries: int,
    found: Elimination,
    nodes: np.ndarray,
    pattern: Pattern,
    edges: Edges,
    own: np.ndarray,
) -> None:
    """Write one ordered region to ``out``, after that many members and entries."""
    indptr, indices, edge = pattern
    for j, row in enumerate(found.order):
        member, first = members + j, entries
        out.nodes[member] = nodes[row]
        out.parent[member], out.counts[member] = found.parent[j], found.counts[j]
        for at in range(indptr[row], indptr[row + 1]):
            if found.column[indices[at]] > j:
                out.ends[entries] = found.column[indices[at]]
                weight, is_head = (
                    edges.weights[own[edge[at]]],
                    edges.heads[own[edge[at]]] == nodes[row],
                )
                out.weights[entries] = weight if is_head else weight.conjugate()
                entries += 1
        out.later[member] = entries - first
