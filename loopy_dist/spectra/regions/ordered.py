"""Regions, each with its elimination order: what a cut produces and a block receives."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from dask.system import cpu_count

from loopy_dist.compiled.jit import kernel, step
from loopy_dist.spectra.ordering import minimum_degree_within
from loopy_dist.spectra.symbolic import Elimination, analyze

_EDGES_PER_THREAD = 15_000
_MOST_THREADS = 8


class Edges(NamedTuple):
    """Each edge once."""

    tails: np.ndarray  # int32
    heads: np.ndarray  # int32
    weights: np.ndarray

    def select(self, chosen: np.ndarray) -> "Edges":
        return self if chosen.all() else Edges(*(array[chosen] for array in self))


class Regions(NamedTuple):
    """A *member* is a node within one region. A region lists its members in elimination order,
    and refers to them by their position, the column. All arrays but the weights are int32.
    """

    sizes: np.ndarray  # (regions,) members
    nodes: np.ndarray  # (members,)
    parent: np.ndarray  # (members,) in the elimination tree
    counts: np.ndarray  # (members,) entries of the factor below the diagonal
    later: np.ndarray  # (members,) edges to later columns
    ends: np.ndarray  # (edges,) those columns
    weights: np.ndarray  # (edges,)

    @classmethod
    def joined(cls, parts: Sequence["Regions"]) -> "Regions":
        parts = [part for part in parts if len(part.sizes)] or parts[:1]
        return parts[0] if len(parts) == 1 else cls(*map(np.concatenate, zip(*parts, strict=True)))

    @classmethod
    def isolated(cls, nodes: np.ndarray) -> "Regions":
        zeros = np.zeros(len(nodes), np.int32)
        nodes = nodes.astype(np.int32)
        return cls(zeros + 1, nodes, zeros - 1, zeros, zeros, zeros[:0], np.zeros(0))

    def edge_members(self) -> tuple[np.ndarray, np.ndarray]:
        """Both ends of each edge."""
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


@kernel
def starts(lengths: np.ndarray) -> np.ndarray:
    """Where each of some consecutive lists begins, and where the last one ends."""
    start = np.zeros(len(lengths) + 1, np.int64)
    for k in range(len(lengths)):
        start[k + 1] = start[k] + lengths[k]
    return start


@kernel
def group(keys: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """``items[start[k]:start[k + 1]]`` are the ascending positions of key ``k``."""
    start = np.zeros(count + 2, np.int64)
    for key in keys:
        start[key + 2] += 1
    for key in range(count):
        start[key + 2] += start[key + 1]
    items = np.empty(len(keys), np.int64)
    for item, key in enumerate(keys):
        items[start[key + 1]] = item
        start[key + 1] += 1
    return start[:-1], items


def order_regions(
    edges: Edges, size: int, region_of_edge: np.ndarray, limits: np.ndarray
) -> tuple[Regions, np.ndarray]:
    """The regions whose squared column counts add up to no more than their ``limits``, and for
    each region whether it was refused. ``size`` is the number of nodes.
    """
    start, listed = group(region_of_edge, len(limits))
    limits = limits.astype(float)

    def order(low: int, high: int) -> tuple[Regions, np.ndarray]:
        return _order_run(edges, size, start[low : high + 1], listed, limits[low:high])

    threads = min(cpu_count(), _MOST_THREADS, len(limits), len(listed) // _EDGES_PER_THREAD)
    if threads < 2:
        return order(0, len(limits))
    inner = np.searchsorted(start, len(listed) * np.arange(1, threads) // threads)
    with ThreadPoolExecutor(threads) as pool:
        runs, refused = zip(*pool.map(order, [0, *inner], [*inner, len(limits)]), strict=True)
    return Regions.joined(runs), np.concatenate(refused)


@kernel
def _order_run(
    edges: Edges, size: int, start: np.ndarray, listed: np.ndarray, limits: np.ndarray
) -> tuple[Regions, np.ndarray]:
    count = start[-1] - start[0]
    most = min(2 * count, size * len(limits))
    columns = np.empty((4, most), np.int32)
    sizes, ends = np.empty(len(limits), np.int32), np.empty(count, np.int32)
    out = Regions(sizes, columns[0], columns[1], columns[2], columns[3], ends, np.empty(count))
    refused = np.zeros(len(limits), np.bool_)
    local, nodes = np.full(size, -1, np.int32), np.empty(size, np.int32)
    regions = members = entries = 0
    for region in range(len(limits)):
        own = listed[start[region] : start[region + 1]]
        if len(own) == 0 or limits[region] < 0:
            refused[region] = len(own) > 0
            continue
        indptr, indices, weights = _local_matrix(edges, own, local, nodes)
        refused[region] = True
        order = minimum_degree_within(indptr, indices, limits[region])
        if len(order):
            found = analyze(indptr, indices, order)
            if _sum_of_squares(found.counts) <= limits[region]:
                _append(out, members, entries, found, nodes, indptr, indices, weights)
                sizes[regions] = len(order)
                regions, members, entries = regions + 1, members + len(order), entries + len(own)
                refused[region] = False
    kept = columns[:, :members].copy()
    return Regions(
        sizes[:regions], kept[0], kept[1], kept[2], kept[3], ends[:entries], out.weights[:entries]
    ), refused


@kernel
def _local_matrix(
    edges: Edges, own: np.ndarray, local: np.ndarray, nodes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The edges ``own`` in CSR form. Fills ``nodes``, and leaves ``local`` as it was, all −1."""
    pairs, size = np.empty((len(own), 2), np.int32), 0
    indptr = np.zeros(min(2 * len(own), len(nodes)) + 2, np.int64)
    for k, edge in enumerate(own):
        for side, node in enumerate((edges.tails[edge], edges.heads[edge])):
            if local[node] < 0:
                local[node], nodes[size] = size, node
                size += 1
            pairs[k, side] = local[node]
            indptr[local[node] + 2] += 1
    for row in range(size):
        indptr[row + 2] += indptr[row + 1]
        local[nodes[row]] = -1
    indices, weights = np.empty(2 * len(own), np.int32), np.empty(2 * len(own))
    for k, edge in enumerate(own):
        for side in range(2):
            at = indptr[pairs[k, side] + 1]
            indices[at], weights[at] = pairs[k, 1 - side], edges.weights[edge]
            indptr[pairs[k, side] + 1] = at + 1
    return indptr[: size + 1], indices, weights


@step
def _sum_of_squares(counts: np.ndarray) -> float:
    total = 0.0
    for count in counts:
        total += float(count) ** 2
    return total


@step
def _append(
    out: Regions,
    members: int,
    entries: int,
    found: Elimination,
    nodes: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
    weights: np.ndarray,
) -> None:
    for j, row in enumerate(found.order):
        member, first = members + j, entries
        out.nodes[member] = nodes[row]
        out.parent[member], out.counts[member] = found.parent[j], found.counts[j]
        for at in range(indptr[row], indptr[row + 1]):
            if found.column[indices[at]] > j:
                out.ends[entries], out.weights[entries] = found.column[indices[at]], weights[at]
                entries += 1
        out.later[member] = entries - first
