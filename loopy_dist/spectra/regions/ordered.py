"""Regions with their elimination orders, and the time and memory that solving them takes."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from dask.system import cpu_count

from loopy_dist import rates
from loopy_dist.compiled.arrays import group_by_key, sort_range, starts
from loopy_dist.compiled.cells import CELL, lanes_of
from loopy_dist.compiled.jit import inline, kernel, signed
from loopy_dist.compiled.lanes import LANES, whole_lanes
from loopy_dist.engine.model import Cost
from loopy_dist.linalg.inversion import workspace_cells
from loopy_dist.linalg.ordering import minimum_degree_within
from loopy_dist.linalg.symbolic import Elimination, Pattern, analyze, symmetric_pattern
from loopy_dist.spectra.problem import Problem

_FRONT_PER_ROW = 2  # a front is seldom larger than this many times the longest column
_EDGES_PER_THREAD = 15_000
_MOST_THREADS = 8


class Edges(NamedTuple):
    """A list of undirected edges, each of which appears once."""

    tails: np.ndarray  # int32
    heads: np.ndarray  # int32
    weights: np.ndarray  # the matrix's entries in the tails' rows

    def select(self, chosen: np.ndarray) -> "Edges":
        return self if chosen.all() else Edges(*(array[chosen] for array in self))


class Totals(NamedTuple):
    """The numbers from which the cost of some regions follows."""

    seconds: float  # to solve each of them once, at one grid point
    regions: float
    members: float
    edges: float
    factor_entries: float
    state_rows: float  # of messages and their sums
    workspace_cells: float  # for solving any one region
    largest_size: float


class Regions(NamedTuple):
    """A list of regions, each ordered for elimination. All arrays but the weights are int32.

    A *member* is a node within one region. A region lists its members in elimination order, and
    refers to a later member by its distance in that list.
    """

    sizes: np.ndarray  # (regions,) members
    nodes: np.ndarray  # (members,)
    to_parent: np.ndarray  # (members,) in the elimination tree; 0 at the root
    counts: np.ndarray  # (members,) entries of the factor below the diagonal
    later: np.ndarray  # (members,) edges to later members
    ends: np.ndarray  # (edges,) the distances to those
    weights: np.ndarray  # (edges,) the entries in those members' rows

    @classmethod
    def joined(cls, parts: Sequence["Regions"]) -> "Regions":
        parts = [part for part in parts if len(part.sizes)] or parts[:1]
        return parts[0] if len(parts) == 1 else cls(*map(np.concatenate, zip(*parts, strict=True)))

    @classmethod
    def isolated(cls, nodes: np.ndarray) -> "Regions":
        """A region with no edges for each of these nodes."""
        zeros = np.zeros(len(nodes), np.int32)
        nodes = nodes.astype(np.int32)
        return cls(zeros + 1, nodes, zeros, zeros, zeros, zeros[:0], np.zeros(0))

    @property
    def tree_edges(self) -> int:
        """The number of edges that spanning trees of all the regions would have."""
        return len(self.nodes) - len(self.sizes)

    @property
    def first_member(self) -> np.ndarray:
        return starts(self.sizes)[:-1]

    def squares(self) -> np.ndarray:
        """Each region's sum of squared column counts, which measures the work to eliminate it."""
        return np.add.reduceat(self.counts.astype(float) ** 2, self.first_member)

    def seconds(self) -> np.ndarray:
        """The time to solve each region once, at one grid point."""
        seconds = rates.ELIMINATION_SECONDS_PER_SQUARE * self.squares()
        seconds += rates.ELIMINATION_SECONDS_PER_ENTRY * self._entries_below_diagonal()
        return (seconds + rates.ELIMINATION_SECONDS_PER_COLUMN * self.sizes) / LANES

    def totals(self, is_border: np.ndarray) -> Totals:
        """Count what the cost depends on. ``is_border`` marks nodes that other tiles have too."""
        entries, largest = self._entries_below_diagonal() + self.sizes, int(self.sizes.max())
        front_size = min(largest, _FRONT_PER_ROW * int(self.counts.max()) + 20)
        copies = np.bincount(self.nodes, minlength=len(is_border))
        return Totals(
            seconds=self.seconds().sum(),
            regions=len(self.sizes),
            members=len(self.nodes),
            edges=len(self.ends),
            factor_entries=entries.sum(),
            state_rows=(copies + 1)[is_border | (copies > 1)].sum() + is_border.sum(),
            workspace_cells=sum(workspace_cells(largest, front_size, 1.2 * entries.max())),
            largest_size=largest,
        )

    def edge_members(self) -> tuple[np.ndarray, np.ndarray]:
        """The members at the two ends of each edge."""
        tails = np.repeat(np.arange(len(self.nodes)), self.later)
        return tails, tails + self.ends

    def coupling(self) -> np.ndarray:
        """Each member's sum of squared weights."""
        squares = abs(self.weights) ** 2
        tails, heads = (np.bincount(ends, squares, len(self.nodes)) for ends in self.edge_members())
        return tails + heads

    def split(self, bounds: np.ndarray) -> list["Regions"]:
        """The regions between each two consecutive ``bounds``."""
        members = starts(self.sizes)[bounds]
        edges = starts(self.later)[members]
        offsets = bounds, members, members, members, members, edges, edges
        parts = (np.split(array, at[1:-1]) for array, at in zip(self, offsets, strict=True))
        return list(map(Regions, *parts))

    def _entries_below_diagonal(self) -> np.ndarray:
        return np.add.reduceat(self.counts, self.first_member, dtype=np.int64)


def cost_of(
    problem: Problem, totals: Totals, sweeps: float, setup_seconds: float, rounding: float = 0
) -> Cost:
    """The time and memory of so many sweeps, in single precision if ``rounding`` is not 0.

    ``setup_seconds`` are for the cut and the planning, which all grid points share.
    """
    parts, points = problem.matrix.parts, len(problem.z)
    lanes = lanes_of(np.float32 if rounding else np.float64)
    doubles_per_lane = LANES / lanes
    solves = sweeps * whole_lanes(parts * points, lanes) * doubles_per_lane  # with empty lanes
    state_rows = doubles_per_lane * totals.state_rows + totals.regions
    state_rows += 2 * (problem.wanted + problem.edge_rows)
    plan_bytes = 60.0 * totals.members + (4 + 8 * parts) * totals.factor_entries
    plan_bytes += 32 * problem.edge_rows
    planning_bytes = 80 * totals.members + (34 + 16 * parts) * totals.edges
    planning_bytes += 60 * problem.edge_rows
    return Cost(
        plan_bytes=plan_bytes,
        planning_bytes=plan_bytes + planning_bytes,
        state_bytes=16 * state_rows,
        seconds=(solves * totals.seconds + setup_seconds) / points,
        indivisible_bytes=8.0 * CELL * (totals.workspace_cells + 4 * problem.groups),
        most_blocks=int(totals.regions),
        lanes=lanes,
    )


def order_regions(
    edges: Edges,
    size: int,
    region_of_edge: np.ndarray,
    limits: np.ndarray,
    ranks: np.ndarray | None = None,
) -> tuple[Regions, np.ndarray]:
    """Find each region's elimination order. Returns the regions, and which were refused.

    A region is refused and left out if its squared column counts add up to more than its entry of
    ``limits``. ``size`` is the number of nodes. They are ordered by minimum degree, or by their
    ``ranks`` if those are given.
    """
    start, listed = group_by_key(region_of_edge, len(limits))
    limits, given = limits.astype(float), np.zeros(0, np.int32) if ranks is None else ranks

    def order(low: int, high: int) -> tuple[Regions, np.ndarray]:
        own, bounds = limits[low:high], start[low : high + 1]
        count = bounds[-1] - bounds[0]
        lengths = len(own), *[min(2 * count, size * len(own))] * 4, count
        weights = np.empty(count, edges.weights.dtype)
        out = Regions._make([*(np.empty(length, np.int32) for length in lengths), weights])
        refused, scratch = np.zeros(len(own), bool), np.full((2, size), -1, np.int32)
        regions, members, entries = _order_range(
            edges, bounds, listed, own, given, scratch, out, refused
        )
        by_member = (array[:members].copy() for array in out[1:5])
        kept = out.sizes[:regions], *by_member, out.ends[:entries], weights[:entries]
        return Regions._make(kept), refused

    threads = min(cpu_count(), _MOST_THREADS, len(limits), len(listed) // _EDGES_PER_THREAD)
    if threads < 2:
        return order(0, len(limits))
    inner = np.searchsorted(start, len(listed) * np.arange(1, threads) // threads)
    with ThreadPoolExecutor(threads) as pool:
        parts, refused = zip(*pool.map(order, [0, *inner], [*inner, len(limits)]), strict=True)
    return Regions.joined(parts), np.concatenate(refused)


@kernel
def _order_range(
    edges: Edges,
    start: np.ndarray,
    listed: np.ndarray,
    limits: np.ndarray,
    ranks: np.ndarray,
    scratch: np.ndarray,
    out: Regions,
    refused: np.ndarray,
) -> tuple[int, int, int]:
    """One thread's share of `order_regions`. ``start`` delimits each region's ``listed`` edges.

    Returns how many regions, members and entries it has written to ``out``.
    """
    local, nodes = scratch[0], scratch[1]
    regions = members = entries = 0
    for region in range(len(limits)):
        own = listed[start[region] : start[region + 1]]
        refused[region] = len(own) > 0
        if len(own) == 0 or limits[region] < 0:
            continue
        pattern = _local_pattern(edges, own, local, nodes)
        if len(ranks):
            order = _by_rank(nodes[: len(pattern.indptr) - 1], ranks)
        else:
            order = minimum_degree_within(pattern.indptr, pattern.indices, limits[region])
        found = analyze(pattern.indptr, pattern.indices, order, limits[region])
        if len(found.order):
            _append(out, members, entries, found, nodes, pattern, edges, own)
            out.sizes[regions], refused[region] = len(order), False
            regions, members, entries = regions + 1, members + len(order), entries + len(own)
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
    """The positions of ``nodes`` by ascending rank. numba's `argsort` is slow to compile."""
    keys, order = np.empty(len(nodes), np.int64), np.empty(len(nodes), np.int32)
    for row in range(len(nodes)):
        keys[row] = signed(ranks[nodes[row]]) << 32 | row
    sort_range(keys, 0, len(keys))
    for row in range(len(nodes)):
        order[row] = keys[row] & 0xFFFFFFFF
    return order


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
        out.to_parent[member], out.counts[member] = found.to_parent[j], found.counts[j]
        for at in range(indptr[row], indptr[row + 1]):
            distance = found.column[indices[at]] - j
            if distance > 0:
                out.ends[entries], source = distance, own[edge[at]]
                weight, is_head = edges.weights[source], edges.heads[source] == nodes[row]
                out.weights[entries] = weight if is_head else weight.conjugate()
                entries += 1
        out.later[member] = entries - first
