"""The equations, linearized and run backwards: what a change in each message does to a result.

These *adjoints* flow from a message's reader to its writer. The engine's links go one way, so a
plan for them has further slots, in which they return between blocks.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from loopy_dist.bond_percolation.message_passing.averages import (
    Unequal,
    get,
    load_members,
    once_reached,
    put,
    run_program,
    run_sample,
)
from loopy_dist.bond_percolation.message_passing.parts import Parts
from loopy_dist.bond_percolation.message_passing.sampling import unpack_edge
from loopy_dist.bond_percolation.randomness import draw, draw_uniform
from loopy_dist.compiled.jit import inline, kernel, signed, unsigned
from loopy_dist.compiled.lanes import (
    LANES,
    add_to,
    add_to_row,
    aligned_zeros,
    flush_denormals,
    load,
    read_row,
    set_float_mode,
    splat,
    store,
    write_row,
)
from loopy_dist.engine.model import Links
from loopy_dist.storage.records import Arrays


class Linear(NamedTuple):
    """The equations at a fixed point. All but the last are (any, width)."""

    values: np.ndarray  # by part
    slopes: np.ndarray  # by member of a part
    sources: np.ndarray  # by node: the result's derivative by its own H
    is_silent: np.ndarray  # by node: its messages are constant


def with_returns(sends: Links, receives: Links, slots: int) -> tuple[Links, Links, Arrays]:
    """A block's links both ways, and the plan's arrays for them."""
    blocks, leaving, arriving = len(sends.start) - 1, len(receives.slots), len(sends.slots)

    def joined(forward: Links, back: Links, first: int) -> Links:
        peers = [np.repeat(np.arange(blocks), np.diff(one.start)) for one in (forward, back)]
        rows = np.r_[forward.slots, first + np.arange(len(back.slots))]
        return Links.grouped(np.concatenate(peers), rows, blocks)

    arrays = {
        "leaving": receives.slots,
        "arriving": sends.slots,
        "all_slots": np.array(slots + leaving + arriving),
    }
    return joined(sends, receives, slots), joined(receives, sends, slots + leaving), arrays


def take_returns(plan: Arrays, messages: np.ndarray, adjoints: np.ndarray) -> None:
    """Fill in the adjoints that other blocks have found."""
    adjoints[plan["arriving"]] = messages[len(messages) - len(plan["arriving"]) :]


def give_returns(plan: Arrays, adjoints: np.ndarray, messages: np.ndarray) -> None:
    messages[int(plan["slots"]) :][: len(plan["leaving"])] = adjoints[plan["leaving"]]


def pull_back(
    plan: Arrays, linear: Linear, system: int, old: np.ndarray, new: np.ndarray, weights: Any = None
) -> None:
    """Sweep once, from ``old`` to ``new`` adjoints (slots, systems, width), which may be one array.

    ``weights`` (parts, width), if given, gets the result's derivative by each part.
    """
    factors, adjoints, prefixes = aligned_zeros((3, int(plan["most_factors"]), LANES))
    weights = np.empty((0, old.shape[2])) if weights is None else weights
    rows = (one.reshape(-1, old.shape[2])[system:] for one in (old, new))
    parts = Parts(*(plan[name] for name in Parts._fields))
    _pull_back(parts, linear, old.shape[1], *rows, weights, factors, adjoints, prefixes)


@kernel
def _pull_back(
    parts: Parts,
    linear: Linear,
    stride: int,
    old: np.ndarray,
    new: np.ndarray,
    weights: np.ndarray,
    factors: np.ndarray,
    adjoints: np.ndarray,
    prefixes: np.ndarray,
) -> None:
    mode = flush_denormals()
    for node in range(len(parts.nodes) - 1, -1, -1):
        first, last, pieces = parts.part_start[node], parts.part_start[node + 1], parts.pieces[node]
        if pieces == 0:
            continue
        offset = 3 * pieces - first
        for lane in range(0, old.shape[1], LANES):
            for part in range(first, last):
                _put(factors, offset + part, read_row(linear.values, part, lane))
            _multiply_pieces(factors, pieces)
            for factor in range(offset + last):
                _put(adjoints, factor, splat(0.0))
            _put(adjoints, 2 * pieces + 1, read_row(linear.sources, node, lane))
            for message in range(parts.message_start[node], parts.message_start[node + 1]):
                if not linear.is_silent[node]:
                    own = parts.factor[
                        parts.factor_start[message] : parts.factor_start[message + 1]
                    ]
                    adjoint = read_row(old, parts.message_slot[message] * stride, lane)
                    _reverse_product(own, adjoint, factors, adjoints, prefixes)
            _reverse_pieces(factors, adjoints, pieces)
            for slot in range(parts.slot_start[node], parts.slot_start[node + 1]):
                write_row(new, slot * stride, lane, splat(0.0))
            for part in range(first, last):
                weight = _get(adjoints, offset + part)
                if len(weights):
                    write_row(weights, part, lane, weight)
                for member in range(parts.member_start[part], parts.member_start[part + 1]):
                    change = weight * read_row(linear.slopes, member, lane)
                    add_to_row(new, parts.member_slot[member] * stride, lane, change)
    set_float_mode(mode)


@kernel
def pull_back_at_one(
    parts: Parts,
    slopes: np.ndarray,
    nodes: np.ndarray,
    old: np.ndarray,
    new: np.ndarray,
    adjoints: np.ndarray,
) -> None:
    """Do `pull_back` at ``H = 1`` for one column, at the given ``nodes`` in turn.

    There every factor is 1, so the products' derivatives are plain sums. ``adjoints`` is work
    space, a number for each factor.
    """
    mode = flush_denormals()
    for node in nodes:
        first, last, pieces = parts.part_start[node], parts.part_start[node + 1], parts.pieces[node]
        inside, offset = 2 * pieces, 3 * pieces - first
        for factor in range(offset + last):
            adjoints[unsigned(factor)] = 0.0
        for message in range(parts.message_start[node], parts.message_start[node + 1]):
            adjoint = old[unsigned(parts.message_slot[message])]
            for entry in range(parts.factor_start[message], parts.factor_start[message + 1]):
                adjoints[parts.factor[unsigned(entry)]] += adjoint
        for v in range(2 * pieces - 1, 1, -1):
            adjoints[unsigned(v >> 1)] += adjoints[unsigned(v)]
            adjoints[unsigned(inside + (v ^ 1))] += adjoints[unsigned(v)]
        for v in range(2, 2 * pieces):
            adjoints[unsigned(inside + v)] += adjoints[unsigned(inside + (v >> 1))]
        for slot in range(parts.slot_start[node], parts.slot_start[node + 1]):
            new[unsigned(slot)] = 0.0
        for part in range(first, last):
            weight = adjoints[unsigned(offset + part)]
            for member in range(parts.member_start[part], parts.member_start[part + 1]):
                new[parts.member_slot[unsigned(member)]] += weight * slopes[unsigned(member)]
    set_float_mode(mode)


@inline
def _get(array: np.ndarray, row: int) -> Any:
    return load(array, row * LANES)


@inline
def _put(array: np.ndarray, row: int, value: Any) -> None:
    store(array, row * LANES, value)


@inline
def _multiply_pieces(factors: np.ndarray, pieces: int) -> None:
    """Fill in the tree of products (see parts.py)."""
    inside = 2 * pieces
    for v in range(pieces - 1, 0, -1):
        _put(factors, inside + v, _get(factors, inside + 2 * v) * _get(factors, inside + 2 * v + 1))
    store(factors, LANES, splat(1.0))
    for v in range(2, 2 * pieces):
        _put(factors, v, _get(factors, v >> 1) * _get(factors, inside + (v ^ 1)))


@inline
def _reverse_pieces(factors: np.ndarray, adjoints: np.ndarray, pieces: int) -> None:
    inside = 2 * pieces
    for v in range(2 * pieces - 1, 1, -1):
        add_to(adjoints, v >> 1, _get(adjoints, v) * _get(factors, inside + (v ^ 1)))
        add_to(adjoints, inside + (v ^ 1), _get(adjoints, v) * _get(factors, v >> 1))
    for v in range(2, 2 * pieces):
        sibling = _get(factors, inside + (v ^ 1))
        add_to(adjoints, inside + v, _get(adjoints, inside + (v >> 1)) * sibling)


@inline
def _reverse_product(
    own: np.ndarray, adjoint: Any, factors: np.ndarray, adjoints: np.ndarray, prefixes: np.ndarray
) -> None:
    """Give each of a message's factors its adjoint times all the others."""
    for position in range(len(own)):
        _put(prefixes, position, adjoint)
        adjoint = adjoint * _get(factors, own[position])
    suffix = splat(1.0)
    for position in range(len(own) - 1, -1, -1):
        add_to(adjoints, own[position], _get(prefixes, position) * suffix)
        suffix = suffix * _get(factors, own[position])


# What each member's presence does to a large part's ``G``.
#
# A sample either has a member or lacks it, so it has no derivative by that chance. But ``G`` is
# linear in it, and the slope is the mean change if the member alone comes or goes. One depth-first
# search gives that for all members, by Hopcroft and Tarjan's test for cut vertices.
#
# Products are kept as logarithms, in pairs: of ``y``, and of the vacant edges to the centre.

_LEAST = 1e-200
_FULL_WEIGHT = 2.0  # a part that counts less gets fewer samples, and below one only by chance
_ABSENT, _UNSEEN = -2, -1


class Search(NamedTuple):
    """Work space, by member unless stated."""

    first_arc: np.ndarray
    next_arc: np.ndarray  # by arc; each occupied edge has two
    head: np.ndarray  # by arc
    number: np.ndarray  # in order of discovery
    lowest: np.ndarray  # number that the subtree has an edge to
    parent: np.ndarray
    root: np.ndarray
    cursor: np.ndarray
    own: np.ndarray  # complex pairs, like the next two
    subtree: np.ndarray
    split_off: np.ndarray  # the member, and the subtrees that hang on it alone
    split_factor: np.ndarray  # the summed log factors of those subtrees
    factor: np.ndarray  # at a root, its cluster's log factor


def new_search(most_members: int, most_edges: int) -> Search:
    first_arc, *by_member = np.zeros((6, most_members), np.int64)
    return Search(
        first_arc,
        *np.zeros((2, 2 * most_edges), np.int64),
        *by_member,
        *np.zeros((3, most_members), complex),
        *np.zeros((2, most_members)),
    )


@inline
def add_pivots(
    parts: Parts,
    part: int,
    messages: np.ndarray,
    work: Unequal,
    weights: np.ndarray,
    search: Search,
    key: np.uint64,
    found: np.ndarray,
) -> None:
    """Add unbiased estimates of the slopes, times each point's weight, to the members' rows."""
    slots = parts.member_slot[parts.member_start[part] : parts.member_start[part + 1]]
    for point in range(len(weights)):
        expected = work.samples * min(1.0, abs(weights[point]) / _FULL_WEIGHT)
        count = int(expected + draw_uniform(key, -1)) if expected > 0 else 0
        for member in range(len(slots) if count else 0):
            vacant = work.vacancy[work.chances.spoke_level[slots[member]], point]
            search.own[member] = complex(
                math.log(max(messages[slots[member], 0, point], _LEAST)),
                math.log(max(vacant, _LEAST)) if member < parts.attached[part] else 0.0,
            )
        for sample in range(count):
            _draw_state(work, part, slots, point, search, draw(key, sample))
            total = _find_clusters(search, len(slots))
            weight = weights[point] / (count if expected >= 1 else expected)
            now = math.exp(total)
            for member in range(len(slots)):
                if search.number[member] == _ABSENT:
                    change = math.exp(total + _gain_by_coming(search, member)) - now
                else:
                    change = now - math.exp(total + _gain_by_going(search, member))
                found[slots[member], point] += weight * change


@inline
def _draw_state(
    work: Unequal, part: int, slots: np.ndarray, point: int, search: Search, key: np.uint64
) -> None:
    chances, arc = work.chances, 0
    for member in range(len(slots)):
        is_present = (
            draw_uniform(key, member) < chances.present[slots[member]] * work.presence[point]
        )
        search.number[member], search.first_arc[member] = _UNSEEN if is_present else _ABSENT, -1
    first = chances.edge_start[part]
    for edge in range(first, chances.edge_start[part + 1]):
        vacant = work.vacancy[chances.edge_level[edge], point]
        if draw_uniform(key, len(slots) + edge - first) > vacant:
            one, other = unpack_edge(chances.edge_ends[edge])
            search.head[arc], search.next_arc[arc] = other, search.first_arc[one]
            search.head[arc + 1], search.next_arc[arc + 1] = one, search.first_arc[other]
            search.first_arc[one], search.first_arc[other] = arc, arc + 1
            arc += 2


@inline
def _log_factor(pair: complex) -> float:
    if pair.imag > -1e-300:
        return 0.0
    vacant = math.exp(pair.imag)
    return math.log(max(vacant + (1 - vacant) * math.exp(pair.real), _LEAST))


@inline
def _find_clusters(search: Search, members: int) -> float:
    """Search all present members. Returns the logarithm of the sample's ``G``."""
    total, count = 0.0, 0
    for root in range(members):
        here = root if search.number[root] == _UNSEEN else -1
        search.parent[root] = -1 if here >= 0 else search.parent[root]
        while here >= 0:
            if search.number[here] == _UNSEEN:
                search.number[here] = search.lowest[here] = count
                search.subtree[here] = search.split_off[here] = search.own[here]
                search.root[here], search.cursor[here] = root, search.first_arc[here]
                search.split_factor[here], count = 0.0, count + 1
            arc = search.cursor[here]
            while arc >= 0 and search.number[search.head[arc]] != _UNSEEN:
                number = search.number[search.head[arc]]
                if number != _ABSENT:
                    search.lowest[here] = min(search.lowest[here], number)
                arc = search.next_arc[arc]
            if arc >= 0:
                search.cursor[here], search.parent[search.head[arc]] = search.next_arc[arc], here
                here = signed(search.head[arc])
                continue
            above = search.parent[here]
            if above < 0:
                search.factor[here] = _log_factor(search.subtree[here])
                total += search.factor[here]
            else:
                search.subtree[above] += search.subtree[here]
                search.lowest[above] = min(search.lowest[above], search.lowest[here])
                if search.lowest[here] >= search.number[above]:
                    search.split_off[above] += search.subtree[here]
                    search.split_factor[above] += _log_factor(search.subtree[here])
            here = above
    return total


@inline
def _gain_by_going(search: Search, member: int) -> float:
    root = search.root[member]
    rest = 0.0 if root == member else _log_factor(search.subtree[root] - search.split_off[member])
    return rest + search.split_factor[member] - search.factor[root]


@inline
def _gain_by_coming(search: Search, member: int) -> float:
    joined, gain, arc = search.own[member], 0.0, search.first_arc[member]
    while arc >= 0:
        other, arc = search.head[arc], search.next_arc[arc]
        # A finished search's parents are free to mark the clusters that are already joined.
        if search.number[other] != _ABSENT and search.parent[search.root[other]] != member:
            root = search.root[other]
            search.parent[root] = member
            joined, gain = joined + search.subtree[root], gain - search.factor[root]
    return gain + _log_factor(joined)


# How each part's ``G`` changes with its members' ``y``, and with their chances to be present.


@kernel
def linearize(
    parts: Parts,
    messages: np.ndarray,
    work: Unequal,
    values: np.ndarray,
    slopes: np.ndarray,
    adjoints: np.ndarray,
) -> None:
    """Fill the zeroed ``values`` (parts, width) with ``G``, and ``slopes`` (members, width).

    ``adjoints`` is work space, a dual for each cluster.
    """
    mode = flush_denormals()
    for part in range(len(parts.recipe)):
        first = parts.member_start[part]
        for lane in range(0, messages.shape[2], LANES):
            members = _load_constants(parts, part, messages, work, lane)
            if parts.recipe[part] >= 0:
                for member in range(members):
                    _vary(work.product, member, 1.0)
                    value, slope = run_program(parts, part, members, work, lane)
                    _vary(work.product, member, 0.0)
                    add_to_row(slopes, first + member, lane, slope)
                add_to_row(values, part, lane, value)
                continue
            for sample in range(work.samples):
                row = ~parts.recipe[part] + sample * members
                value = run_sample(parts, row, members, work, lane, sample == 0)[0]
                add_to_row(values, part, lane, value * (1 / work.samples))
                _reverse_sample(parts, row, members, work, lane, adjoints, slopes[first:])
    set_float_mode(mode)


@kernel
def add_presence_slopes(
    parts: Parts,
    messages: np.ndarray,
    work: Unequal,
    weights: np.ndarray,
    search: Search,
    key: np.uint64,
    found: np.ndarray,
) -> None:
    """Add to ``found`` (slots, width) each part's derivative by its members' chances.

    ``weights`` (parts, width) says how much each part counts.
    """
    mode = flush_denormals()
    for node in range(len(parts.nodes)):
        for part in range(parts.part_start[node], parts.part_start[node + 1]):
            if parts.recipe[part] < 0:
                # Its place among the node's parts depends on the blocks, but these do not.
                edges = work.chances.edge_start[part + 1] - work.chances.edge_start[part]
                time = work.chances.merge_time[~parts.recipe[part] :].view(np.uint32)[0]
                own_key = draw(draw(draw(key, parts.nodes[node]), edges), time)
                add_pivots(parts, part, messages, work, weights[part], search, own_key, found)
                continue
            for lane in range(0, messages.shape[2], LANES):
                members = _load_constants(parts, part, messages, work, lane)
                for member in range(members):
                    _vary(work.present, member, 1.0)
                    slope = run_program(parts, part, members, work, lane)[1]
                    _vary(work.present, member, 0.0)
                    slot = parts.member_slot[parts.member_start[part] + member]
                    add_to_row(found, slot, lane, slope * read_row(weights, part, lane))
    set_float_mode(mode)


@inline
def _load_constants(parts: Parts, part: int, messages: np.ndarray, work: Unequal, lane: int) -> int:
    members = load_members(parts, part, messages, work, lane)
    for member in range(members):
        _vary(work.product, member, 0.0)
    return members


@inline
def _vary(duals: np.ndarray, index: int, slope: float) -> None:
    put(duals, index, (get(duals, index)[0], splat(slope)))


@inline
def _reverse_sample(
    parts: Parts,
    row: int,
    members: int,
    work: Unequal,
    lane: int,
    adjoints: np.ndarray,
    slopes: np.ndarray,
) -> None:
    """Go back through the sample that has just run, and add its share to the members' slopes.

    A cluster's ``adjoints`` are the derivatives by its factor and by its product.
    """
    zero = splat(0.0)
    put(adjoints, 2 * members - 2, (splat(1 / work.samples), zero))
    for cluster in range(2 * members - 2, -1, -1):
        time = np.float32(0)
        if cluster >= members:
            time = work.chances.merge_time[row + cluster - members]
        elif work.has_absence:
            time = work.chances.arrival[row + cluster]
        by_factor, by_product = get(adjoints, cluster)
        attached = 1.0 - load(work.detached, cluster * LANES)
        by_product = once_reached(work, lane, time, zero, by_product + by_factor * attached)
        if cluster < members:
            add_to_row(slopes, cluster, lane, by_product)
            continue
        by_factor = once_reached(work, lane, time, by_factor, zero)
        for side in range(2):
            pair = parts.merged[row + cluster - members]
            factor, product = get(work.factor, pair[1 - side]), get(work.product, pair[1 - side])
            put(adjoints, pair[side], (by_factor * factor[0], by_product * product[0]))
