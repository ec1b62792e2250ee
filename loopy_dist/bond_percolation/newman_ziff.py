"""The simulation's kernel, after M. E. J. Newman and R. M. Ziff, Phys. Rev. Lett. 85, 4104 (2000).

In a realization each node and edge draws a time (see randomness.py), and so has a first grid point
at which it exists. The kernel goes through the grid in ascending order and adds them to a
union-find forest, so one pass over the graph serves every point. The largest cluster is the giant.

After `simulate` the file has three sections: drawing a realization, recording each node's cluster,
and finding each node's influence. numba compiles the last two only into a kernel that needs them.
streaming.py draws the realizations of a graph that has tiles from the same parts.
"""

from typing import Any, NamedTuple

import numpy as np

from loopy_dist.bond_percolation.articulation import (
    ABSENT,
    UNSEEN,
    Search,
    add_edge,
    new_search,
    search_from,
)
from loopy_dist.bond_percolation.randomness import (
    CERTAIN,
    Rule,
    clock,
    draw,
    draw_uniform,
    edge_time,
    node_time,
)
from loopy_dist.compiled.arrays import counting_sort, next_in_bucket, open_buckets, read_only
from loopy_dist.compiled.jit import inline, kernel, signed, unsigned
from loopy_dist.compiled.lanes import prefetch

CURVES = "giant_fraction", "mean_cluster_size", "outbreak_size"

_CACHED_NODES = 1 << 21  # a forest of so many stays in the processor's cache
_AHEAD = 24  # edges between a prefetch and its use


class Population(NamedTuple):
    """A graph or one of its tiles, and the probabilities. All tasks of a worker share it."""

    rule: Rule
    edges: np.ndarray  # uint64: both ends, 32 bits each
    weights: np.ndarray  # by edge; empty unless the rule is weighted
    present: np.ndarray  # by node, like the next
    is_seed: np.ndarray
    seeds: np.ndarray  # their numbers, among the own nodes
    own: int  # so many nodes come first. The others are a tile's halo, and count in their own tiles
    # A tile's nodes have these rows in the graph. Its random numbers depend on those, so that all
    # tiles agree on a node. Empty for a whole graph.
    rows: np.ndarray


def new_population(
    rule: Rule,
    indptr: np.ndarray,
    columns: np.ndarray,
    weights: np.ndarray,
    present: np.ndarray,
    is_seed: np.ndarray,
    higher: int,
    rows: Any = (),
) -> Population:
    """The population with these CSR rows. It has the edges to the halo from node ``higher`` on."""
    own, entries = len(indptr) - 1, len(columns) * rule.is_weighted
    edges, kept = np.empty(len(columns), np.uint64), np.empty(entries)
    weights = np.broadcast_to(weights, columns.shape)[:entries]
    graph = map(read_only, (indptr, columns, weights), (np.int64, np.int32, float))
    count = _list_edges(*graph, higher, edges, kept)
    return Population(
        rule=rule,
        edges=edges[:count],
        weights=kept[:count],
        present=present.astype(float),
        is_seed=is_seed.copy(),
        seeds=np.flatnonzero(is_seed[:own]),
        own=own,
        rows=read_only(rows, np.uint32),
    )


@kernel
def _list_edges(
    indptr: np.ndarray,
    columns: np.ndarray,
    weights: np.ndarray,
    higher: int,
    edges: np.ndarray,
    edge_weights: np.ndarray,
) -> int:
    """List each edge once, with any weight. Returns how many there are."""
    own, count = len(indptr) - 1, 0
    for node in range(own):
        for entry in range(unsigned(indptr[node]), unsigned(indptr[node + 1])):
            other = columns[entry]
            edges[unsigned(count)] = edge_between(node, other)
            if len(weights):
                edge_weights[unsigned(count)] = weights[entry]
            count += ((node < other) & (other < own)) | (other >= higher)
    return count


@kernel
def simulate(
    population: Population | None,
    grid: "Grid",
    has_giant: bool,
    key: np.uint64,
    first: int,
    run: "Realization",
    membership: "Membership | None",
    influence: "Influence | None",
    curves: np.ndarray,
) -> None:
    """Fill ``curves`` (realizations, `CURVES`, ascending points), from realization ``first`` on.

    The curves are sums over the nodes. Without ``has_giant``, the largest cluster counts as a small
    one. If ``membership`` or ``influence`` is given, this also adds to its sums. Without a
    ``population``, ``run`` must hold the one realization already.
    """
    has_seed = run.has_seed
    for index in range(len(curves)):
        if population is not None:
            draw_realization(population, grid, key, first + index, run)
        _reset_forest(run)
        if membership is not None:
            _begin_rings(membership, run)
        largest, squares, outbreak, giant_root = 0, 0, 0, -1
        for point in range(curves.shape[2]):
            largest = max(largest, min(run.arrivals[point, 0], 1))
            squares += run.arrivals[point, 0]
            outbreak += run.arrivals[point, 1]
            merges = 0
            for start in run.start:
                for at in range(unsigned(start[point]), unsigned(start[point + 1])):
                    one, other = _next_ends(run, at)
                    if run.parent[one] == run.parent[other]:  # as most are, once the giant is large
                        continue
                    root, other, size, other_size = _join(run, one, other)
                    largest = max(largest, size + other_size)
                    squares += 2 * size * other_size
                    if outbreak and has_seed[root] != has_seed[other]:
                        outbreak += other_size if has_seed[root] else size
                        has_seed[root] = 1
                    if membership is not None:
                        merges = _merge_rings(membership, root, other, merges)
            giant = largest if has_giant else 0
            curves[index, 0, point], curves[index, 1, point] = giant, squares - giant * giant
            curves[index, 2, point] = outbreak
            if membership is not None:
                ties = draw(draw(key, first + index), -1)
                giant_root = _record(membership, run, point, merges, giant, giant_root, ties)
            if influence is not None:  # noqa: SIM102 (numba prunes only a plain test for None)
                if (first + index) % influence.stride == 0:
                    _add_influence(influence, population, run, point, giant_root)


# Drawing a realization.

_GUIDE_BITS = 13  # the guide to a short grid has up to 2 to this power cells


class Grid(NamedTuple):
    """The grid's times, and a guide table that finds a time's first point in a step or two.

    The table is indexed by the bits of a time, which rise about as its logarithm does.
    """

    clock: np.ndarray  # ascending, and then infinity
    guide: np.ndarray  # for each cell, the first point at which a time in it can be due
    origin: int  # the bits at which the first cell begins
    shift: int  # a cell is 2 to this power wide


class Realization(NamedTuple):
    """Work space. A node or edge that never exists has the point after the last."""

    node_point: np.ndarray  # (nodes,) the first point at which it is present
    time: np.ndarray  # (edges,) at which it is kept. It shares its memory with `order`
    kept_point: np.ndarray  # (edges,) the first point at which it is kept
    edge_point: np.ndarray  # (edges,) the first at which both its ends are present too
    order: np.ndarray  # the edges in one or more parts, each by ascending `edge_point`
    start: np.ndarray  # (parts, points + 2): of each point's edges in `order`
    arrivals: np.ndarray  # (points + 1, 2): how many nodes are new at each, and how many seeds
    parent: np.ndarray  # (nodes,) in the forest; a root is its own parent
    size: np.ndarray  # (nodes,) valid at roots
    has_seed: np.ndarray  # (nodes,) valid at roots


def grid_of(rule: Rule, p: np.ndarray) -> Grid:
    times = clock(rule, np.sort(p)) + 0.0  # which turns a negative zero into zero
    bits = times.view(np.int64)
    origin = int(bits[bits > 0].min(initial=bits[-1]))
    span = int(bits[-1]) - origin
    shift = max(0, span.bit_length() - max(_GUIDE_BITS, len(p).bit_length() + 2))
    guide = np.searchsorted(bits, origin + (np.arange((span >> shift) + 2) << shift))
    guide[0] = 0  # the first cell also serves all earlier times
    return Grid(np.append(times, np.inf), guide.astype(np.uint32), origin, shift)


def new_realization(rule: Rule, nodes: int, edges: int, points: int, parts: int = 1) -> Realization:
    kept_point, order = np.zeros(edges, np.uint32), np.zeros(edges, np.uint64)
    node_point, parent, size = np.zeros((3, nodes), np.uint32)
    return Realization(
        node_point=node_point,
        time=order.view(np.float64),
        kept_point=kept_point,
        edge_point=np.zeros(edges, np.uint32) if rule.has_absence else kept_point,
        order=order,
        start=np.zeros((parts, points + 2), np.int64),
        arrivals=np.zeros((points + 1, 2), np.int64),
        parent=parent,
        size=size,
        has_seed=np.zeros(nodes, np.uint8),
    )


@kernel
def draw_realization(
    population: Population, grid: Grid, key: np.uint64, number: int, run: Realization
) -> None:
    """Find the first point of each node and edge in a realization, and sort the edges by it."""
    key = draw(key, number)
    rule, edges, rows, nodes = population.rule, population.edges, population.rows, len(run.parent)
    for node in range(nodes):
        run.has_seed[node] = 0
    for point in range(len(run.arrivals)):
        run.arrivals[point, 0] = run.arrivals[point, 1] = 0
    if rule.edges != CERTAIN:
        # Each step has its own loop, or the compiler would take logarithms for every rule.
        time = run.time
        if len(rows):
            for edge in range(len(edges)):
                one, other = ends_of(edges[edge])
                low, high = min(rows[one], rows[other]), max(rows[one], rows[other])
                time[edge] = draw_uniform(key, signed(edge_between(low, high)))
        else:
            for edge in range(len(edges)):
                time[edge] = draw_uniform(key, edge)
        for edge, weight in enumerate(population.weights):
            time[edge] = edge_time(rule, weight, time[edge])
        for edge in range(len(edges)):
            run.kept_point[edge] = _point_of(grid, time[edge])
    if rule.has_absence:
        for node in range(nodes):
            # In a tile, a node takes the random number of its self-loop, which no edge does.
            name = signed(edge_between(rows[node], rows[node])) if len(rows) else len(edges) + node
            due = node_time(rule, population.present[node], draw_uniform(key, name))
            run.node_point[node] = _point_of(grid, due)
            run.arrivals[run.node_point[node], 0] += node < population.own
        for edge in range(len(edges)):
            one, other = ends_of(edges[edge])
            ends_point = max(run.node_point[one], run.node_point[other])
            run.edge_point[edge] = max(run.kept_point[edge], ends_point)
    else:
        run.arrivals[0, 0] = population.own
    for seed in population.seeds:
        run.has_seed[seed] = 1
        run.arrivals[run.node_point[seed], 1] += 1
    _sort_edges(edges, run.edge_point, run.start[0], run.order)


@kernel
def reduce_to_forest(run: Realization) -> int:
    """Drop the edges that never join two clusters, by Kruskal's algorithm.

    The others move to the start of ``run.order``, in their order. Returns their number.
    """
    order, points, count = run.order, run.start.shape[1] - 2, 0
    _reset_forest(run)
    for point in range(points):
        for start in run.start:
            for at in range(unsigned(start[point]), unsigned(start[point + 1])):
                one, other = _next_ends(run, at)
                joins = run.parent[one] != run.parent[other] and _join(run, one, other)[3] > 0
                order[at] *= unsigned(joins)  # 0 is a self-loop, and so no edge
    for start in run.start:
        for point in range(points):
            first, start[point] = start[point], count
            for at in range(unsigned(first), unsigned(start[point + 1])):
                order[unsigned(count)] = edge = order[at]
                count += edge != 0
        start[points] = start[points + 1] = count
    return count


@inline
def _point_of(grid: Grid, time: float) -> int:
    """The first point whose clock has reached a time."""
    bits: Any = np.float64(time).view(np.int64)
    cell = max(bits - grid.origin, 0) >> grid.shift
    point = signed(grid.guide[unsigned(min(cell, len(grid.guide) - 1))])
    while grid.clock[unsigned(point)] < time:
        point += 1
    return point


@inline
def _sort_edges(
    edges: np.ndarray, points: np.ndarray, start: np.ndarray, order: np.ndarray
) -> None:
    """Sort the edges into ``order`` by their ``points``. ``start`` gets each point's offset."""
    open_buckets(points, start)
    for edge in range(len(edges)):
        order[unsigned(next_in_bucket(start, points[edge]))] = edges[edge]


@inline
def ends_of(edge: np.uint64) -> tuple[Any, Any]:
    return np.uint32(edge), np.uint32(edge >> unsigned(32))


@inline
def edge_between(one: Any, other: Any) -> np.uint64:
    return unsigned(one) << unsigned(32) | unsigned(other)


@inline
def _next_ends(run: Realization, at: np.uint64) -> tuple[Any, Any]:
    """The ends of an edge in the order. In a large forest, it prefetches for two later edges."""
    if len(run.parent) > _CACHED_NODES:
        last = unsigned(len(run.order) - 1)
        for node in ends_of(run.order[min(at + unsigned(2 * _AHEAD), last)]):
            prefetch(run.parent, node)
            prefetch(run.size, node)
        for node in ends_of(run.order[min(at + unsigned(_AHEAD), last)]):
            prefetch(run.parent, run.parent[node])
            prefetch(run.size, run.parent[node])
    return ends_of(run.order[at])


@inline
def _reset_forest(run: Realization) -> None:
    for node in range(len(run.parent)):
        run.parent[node], run.size[node] = node, 1


@inline
def _root_of(parent: np.ndarray, node: np.uint32) -> np.uint32:
    root = parent[parent[node]]  # nearly always far enough, so the loop is predictable
    while parent[root] != root:
        above = parent[parent[root]]
        parent[root] = above
        root = above
    parent[node] = root
    return root


@inline
def _join(run: Realization, one: np.uint32, other: np.uint32) -> tuple[Any, Any, Any, Any]:
    """Add an edge. Returns its ends' roots, the surviving one first, and their clusters' sizes.

    The second size is 0 if the ends were in one cluster. Arithmetic on booleans replaces the
    branches, which a processor would mispredict half of the time.
    """
    one, other = _root_of(run.parent, one), _root_of(run.parent, other)
    size, other_size = signed(run.size[one]), signed(run.size[other]) * (one != other)
    swap = np.uint32((one ^ other) * (size < other_size))
    one, other = np.uint32(one ^ swap), np.uint32(other ^ swap)
    run.parent[other], run.size[one] = one, size + other_size
    return one, other, max(size, other_size), min(size, other_size)


# Recording each node's cluster.
#
# A node's *state* says whether its cluster is the giant, whether it has a seed, and its size if it
# is small. That changes at only a few grid points. So the changes are summed over the realizations,
# and a cumulative sum along the grid gives the per-node results. The members of each cluster are
# linked in a ring, so that those whose state has changed can be listed.

# The three are bit fields of one integer, so that one addition updates all three sums.
_FLAG_BITS = 12
_IN_GIANT, _INFECTED, _SIZE_SHIFT = 1, 1 << _FLAG_BITS, 2 * _FLAG_BITS


class Membership(NamedTuple):
    """The sums of changes, and work space. The nodes that are not wanted share the last place."""

    place: np.ndarray  # (nodes,) among the wanted nodes
    changes: np.ndarray  # (points, places) in the states
    size_changes: np.ndarray  # (points, places, max_size + 1): in having each size; 0 is absent
    state: np.ndarray  # (nodes,) as last recorded; 0 is absent
    following: np.ndarray  # (nodes,) the next member of its ring
    changed: np.ndarray  # roots of the clusters that are new at this point; some are out of date
    arriving: np.ndarray  # the nodes, sorted by their first points
    arriving_start: np.ndarray  # (points + 2,)


def new_membership(nodes: int, wanted: np.ndarray, points: int, sizes: int) -> Membership:
    place = np.full(nodes, len(wanted), np.uint32)
    place[wanted] = np.arange(len(wanted))
    return Membership(
        place=place,
        changes=np.zeros((points, len(wanted) + 1), np.int64),
        size_changes=np.zeros((points, len(wanted) + 1, sizes), np.int64),
        state=np.zeros(nodes, np.int64),
        following=np.zeros(nodes, np.uint32),
        changed=np.zeros(2 * nodes + 1, np.uint32),
        arriving=np.zeros(nodes, np.uint32),
        arriving_start=np.zeros(points + 2, np.int64),
    )


def most_realizations(nodes: int) -> int:
    """How many realizations' states can be summed before a bit field overflows."""
    return min(_INFECTED - 1, (1 << 63 - _SIZE_SHIFT) // (nodes + 1))


def summed_states(changes: np.ndarray) -> np.ndarray:
    """Unpack `Membership.changes` into three sums over the realizations, as (points, places, 3).

    They are how often a node was in the giant cluster, how often it was infected, and the sizes
    of its small clusters.
    """
    states, mask = np.cumsum(changes, axis=0), _INFECTED - 1
    return np.stack([states & mask, states >> _FLAG_BITS & mask, states >> _SIZE_SHIFT], axis=-1)


@inline
def _begin_rings(members: Membership, run: Realization) -> None:
    """Start a realization, with every node absent and in a ring of its own."""
    nodes = range(len(members.state))
    for node in nodes:
        members.state[node], members.following[node] = 0, node
    counting_sort(nodes, run.node_point, members.arriving_start, members.arriving)


@inline
def _merge_rings(members: Membership, root: int, other: int, merges: int) -> int:
    """Insert the ring of ``other`` right after ``root``. Returns the merges at this point."""
    following = members.following
    following[root], following[other] = following[other], following[root]
    members.changed[unsigned(merges)] = root
    return merges + (root != other)


@inline
def _record(
    members: Membership,
    run: Realization,
    point: int,
    merges: int,
    giant_size: int,
    old_giant: int,
    key: np.uint64,
) -> int:
    """Record the states that have changed at this point. Returns the giant's root, or −1.

    Of several clusters of ``giant_size``, the giant is the one whose root draws the largest number.
    """
    changed, count = members.changed, merges
    for at in range(members.arriving_start[point], members.arriving_start[point + 1]):
        changed[count] = members.arriving[at]
        count += 1
    if old_giant >= 0:
        changed[count] = _root_of(run.parent, np.uint32(old_giant))
        count += 1
    giant, roots = -1, 0
    for root in changed[:count]:
        is_root = run.parent[root] == root
        changed[unsigned(roots)] = root
        roots += is_root
        is_largest = is_root & (run.size[root] == giant_size)
        if is_largest and (giant < 0 or draw(key, root) > draw(key, giant)):
            giant = signed(root)
    if giant >= 0:
        state = _IN_GIANT + _INFECTED * run.has_seed[giant]
        _set_states(members, point, np.uint32(giant), state, giant == old_giant)
    for root in changed[:roots]:
        state = (signed(run.size[root]) << _SIZE_SHIFT) + _INFECTED * run.has_seed[root]
        if (members.state[root] != state) & (root != giant):
            _set_states(members, point, root, state, False)
    return giant


@inline
def _set_states(members: Membership, point: int, root: int, state: int, was_giant: bool) -> None:
    """Give a cluster's members their new state.

    If the root was the giant's before, the new members come first in its ring, so the walk stops at
    the first node that has the state already.
    """
    changes, node = members.changes[point], root
    while True:
        node = members.following[node]
        old, place = members.state[node], members.place[node]
        if was_giant and old == state:
            return
        members.state[node] = state
        changes[place] += state - old
        if members.size_changes.shape[2]:
            _count_size(members.size_changes[point, place], old, -1)
            _count_size(members.size_changes[point, place], state, 1)
        if node == root:
            return


@inline
def _count_size(counts: np.ndarray, state: int, change: int) -> None:
    size = state >> _SIZE_SHIFT
    if size < len(counts) and not state & _IN_GIANT:
        counts[size] += change


# Each node's influence: the size of the largest cluster, or of the outbreak, with that node minus
# the size without it.
#
# Removing a node also removes all that only it connects, which articulation.py finds for all
# present nodes at once. An absent node would join the clusters at its kept edges.


class Influence(NamedTuple):
    """The sums over realizations, and work space."""

    stride: int  # one realization in so many is searched
    place: np.ndarray  # (nodes,) as in `Membership`
    sums: np.ndarray  # (points, places, 2): of the influence, and of its square
    order: np.ndarray  # the edges, sorted by the point at which they are first kept
    start: np.ndarray  # (points + 2,) of each point's edges in `order`
    search: Search  # of the kept edges
    # By a node's number in the search, and 0 between searches:
    below: np.ndarray  # the other nodes of its subtree
    cut_off: np.ndarray  # those of them that its removal cuts off
    piece: np.ndarray  # the largest cluster among those


def new_influence(population: Population, membership: Membership, stride: int) -> Influence:
    edges, nodes = population.edges, len(population.present)
    points, places = membership.changes.shape
    search = new_search(population.is_seed, len(edges))
    search.first[1:] = np.bincount(edges.view(np.uint32), minlength=nodes).cumsum()
    return Influence(
        stride,
        membership.place,
        np.zeros((points, places, 2)),
        np.zeros_like(edges),
        np.zeros(points + 2, np.int64),
        search,
        *np.zeros((3, nodes + 1), np.uint32),
    )


@inline
def _add_influence(
    work: Influence, population: Population, run: Realization, point: int, giant: int
) -> None:
    """Add each node's influence at a point, where ``giant`` is the largest cluster's root.

    It must be called for each point of a realization in turn.
    """
    search, nodes = work.search, range(len(run.parent))
    if point == 0:
        _sort_edges(population.edges, run.kept_point, work.start, work.order)
        for node in nodes:
            search.last[node] = search.first[node]
    for edge in work.order[work.start[point] : work.start[point + 1]]:
        add_edge(search, *ends_of(edge))
    runner_up = 0  # the size of the second largest cluster
    for node in nodes:
        is_present = run.node_point[node] <= point
        search.number[node] = UNSEEN if is_present else ABSENT
        is_other_root = is_present & (run.parent[node] == node) & (node != giant)
        runner_up = max(runner_up, signed(run.size[node]) * is_other_root)
    largest = signed(run.size[giant]) if giant >= 0 else 0
    for seed in population.seeds:
        if search.number[seed] == UNSEEN:
            _add_cluster(work, point, seed, 0, 0)
    if giant >= 0 and len(population.seeds) == 0:
        _add_cluster(work, point, giant, largest, runner_up)
    if population.rule.has_absence:
        _add_absent(work, population, run, point, largest)


@inline
def _add_cluster(work: Influence, point: int, root: int, largest: int, runner_up: int) -> None:
    """Add the influence of each node in the cluster of ``root``.

    That is the largest cluster, of ``largest`` nodes. If ``largest`` is 0, ``root`` is a seed
    instead, and no removal cuts off a subtree that has another.
    """
    search, below, cut_off, piece = work.search, work.below, work.cut_off, work.piece
    for number in range(search_from(search, root, 0), 0, -1):
        k = unsigned(number)
        lost, subtree, parent = 1 + cut_off[k], 1 + below[k], search.parent[k]
        if largest:  # another piece or cluster may become the largest
            lost = largest - max(largest - lost, piece[k], runner_up)
        _add(work, point, search.node[k], lost)
        hanging = subtree * (search.low[k] >= parent)
        below[parent] += subtree
        cut_off[parent] += hanging
        piece[parent] = max(piece[parent], hanging)
        below[k] = cut_off[k] = piece[k] = 0


@inline
def _add_absent(
    work: Influence, population: Population, run: Realization, point: int, largest: int
) -> None:
    """Add the influence of each absent node. `Search.number` now marks the clusters that it met."""
    search, mark = work.search, work.search.number
    for node, first_point in enumerate(run.node_point):
        if first_point <= point:
            continue
        joined, is_infected = 1, population.is_seed[node]
        for other in search.neighbors[search.first[node] : search.last[node]]:
            root = _root_of(run.parent, other)
            is_new = (run.node_point[other] <= point) & (mark[root] != -1 - node)
            mark[root] = -1 - node
            is_infected |= is_new & (run.has_seed[root] > 0)
            joined += signed(run.size[root]) * (is_new & (run.has_seed[root] == 0))
        gain = joined * is_infected if len(population.seeds) else max(joined - largest, 0)
        _add(work, point, node, gain)


@inline
def _add(work: Influence, point: int, node: int, influence: int) -> None:
    sums = work.sums[point, work.place[node]]
    sums[0] += influence
    sums[1] += float(influence) ** 2
