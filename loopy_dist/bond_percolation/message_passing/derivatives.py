"""The derivatives of the equations at a fixed point, for the influence and the threshold.

`linearize` finds each part's derivatives by its members' messages. `pull_back` applies the
transposed Jacobian to *adjoints*, which are the derivatives of a result by each message.
`add_presence_slopes` finds each part's derivatives by its members' probabilities to be present.

All of this uses the plan for unequal probabilities, even for uniform bonds.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from loopy_dist.bond_percolation.message_passing.averages import (
    Averaging,
    Bank,
    Dual,
    Unequal,
    constant,
    detached_of,
    get,
    load_members,
    multiply_pieces,
    product_row,
    put,
    read_term,
    run_program,
    run_sample,
    second_row,
    set_constant,
    term_of,
    write_term,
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
    where_less,
    write_row,
)
from loopy_dist.engine.model import Links
from loopy_dist.storage.records import Arrays

# Derivatives by the messages.


def linearize(parts: Parts, work: Averaging, unequal: Any) -> tuple[np.ndarray, np.ndarray]:
    """Each part's ``G`` (parts, width), and its slopes by its members' ``y`` (members, width)."""
    width = work.messages.shape[2]
    values, slopes = (aligned_zeros((len(one), width)) for one in (parts.recipe, parts.member_slot))
    _linearize(parts, work, unequal, values, slopes, aligned_zeros((len(work.size), 2, LANES)))
    return values, slopes


@kernel
def _linearize(
    parts: Parts,
    work: Averaging,
    unequal: Unequal,
    values: np.ndarray,
    slopes: np.ndarray,
    adjoints: np.ndarray,
) -> None:
    """Differentiate programs in forward mode, member by member, and samples in reverse mode."""
    mode, bank = flush_denormals(), Bank(work.series, work.length, 2)
    for part in range(len(parts.recipe)):
        first, first_row = parts.member_start[part], ~parts.recipe[part]
        for lane in range(0, values.shape[1], LANES):
            members = _load_constants(parts, part, work, unequal, bank, lane)
            if parts.recipe[part] >= 0:
                for member in range(members):
                    value, slope = _vary(
                        parts, part, work, unequal, bank, lane, product_row(member)
                    )
                    write_row(slopes, first + member, lane, slope)
                write_row(values, part, lane, value)
                continue
            for row in range(first_row, first_row + work.samples * members, members):
                value = run_sample(parts, work, unequal, row, members, lane, row == first_row)[0]
                add_to_row(values, part, lane, value * (1 / work.samples))
                _reverse_sample(parts, work, unequal, row, members, lane, adjoints, slopes[first:])
    set_float_mode(mode)


@inline
def _load_constants(
    parts: Parts, part: int, work: Averaging, unequal: Unequal, bank: Bank, lane: int
) -> int:
    """Do `load_members`, and set the derivatives of their messages to 0."""
    members = load_members(parts, part, work, unequal, bank, lane)
    for member in range(members):
        set_constant(bank, product_row(member), term_of(bank, product_row(member), 0))
    return members


@inline
def _vary(
    parts: Parts, part: int, work: Averaging, unequal: Unequal, bank: Bank, lane: int, row: int
) -> Dual:
    """A small part's ``G``, and its derivative by the loaded constant in ``row``."""
    value = term_of(bank, row, 0)
    put(work.series, row, (value, splat(1.0)))
    run_program(parts, part, work, unequal, bank, lane, work.factors)
    set_constant(bank, row, value)
    return get(work.series, work.factors)


@inline
def _reverse_sample(
    parts: Parts,
    work: Averaging,
    unequal: Unequal,
    row: int,
    members: int,
    lane: int,
    adjoints: np.ndarray,
    slopes: np.ndarray,
) -> None:
    """Go back through the sample that has just run, and add its share to the members' slopes.

    A cluster's two ``adjoints`` are the derivatives by its factor and by its product.
    """
    zero, clock = splat(0.0), load(unequal.clock, lane)
    put(adjoints, 2 * members - 2, constant(1 / work.samples))
    for cluster in range(2 * members - 2, -1, -1):
        time = np.float32(0)
        if cluster >= members:
            time = unequal.merge_time[row + cluster - members]
        elif unequal.has_absence:
            time = unequal.probabilities.arrival[row + cluster]
        by_factor, by_product = get(adjoints, cluster)
        by_product = by_product + by_factor * (1.0 - detached_of(work, cluster))
        by_product = where_less(clock, time, zero, by_product)
        if cluster < members:
            add_to_row(slopes, cluster, lane, by_product)
            continue
        by_factor, pair = (
            where_less(clock, time, by_factor, zero),
            parts.merged[row + cluster - members],
        )
        for side in range(2):
            factor = get(work.series, second_row(pair[1 - side]))[0]
            product = get(work.series, product_row(pair[1 - side]))[0]
            put(adjoints, pair[side], (by_factor * factor, by_product * product))


# The transposed Jacobian. Adjoints flow from a message's reader to its writer. The engine's links
# between blocks go one way, so the plan has further slots in which the adjoints return.


class Linearization(NamedTuple):
    """The equations at a fixed point. All but the last are (any, width)."""

    values: np.ndarray  # this and the next are from `linearize`
    slopes: np.ndarray
    sources: np.ndarray  # by node: the result's derivative by its own H
    sends_zero: np.ndarray  # by node: whether its messages are constant


def with_returns(sends: Links, receives: Links, slots: int) -> tuple[Links, Links, Arrays]:
    """Add the opposite of each of a block's links. Also returns the plan's arrays for those."""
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


def take_returns(plan: Arrays, state: Arrays) -> None:
    """Copy the adjoints that other blocks have computed out of the messages."""
    messages = state["messages"]
    state["adjoints"][plan["arriving"]] = messages[len(messages) - len(plan["arriving"]) :]


def give_returns(plan: Arrays, state: Arrays) -> None:
    """Copy the adjoints that belong to other blocks into the messages."""
    adjoints = state["adjoints"]
    state["messages"][len(adjoints) :][: len(plan["leaving"])] = adjoints[plan["leaving"]]


@kernel
def pull_back(
    parts: Parts,
    linear: Linearization,
    adjoints: np.ndarray,
    system: int,
    weights: np.ndarray,
    space: np.ndarray,
) -> None:
    """Sweep the adjoints (slots, systems, width) of one system in place, from the last node back.

    Unless ``weights`` (parts, width) is empty, it gets the result's derivative by each part.
    ``space`` is work space, (3, most factors, 1, LANES).
    """
    mode, by_factor, prefixes = flush_denormals(), space[1], space[2]
    bank = Bank(space[0], np.zeros(0, np.int64), 1)
    for node in range(len(parts.nodes) - 1, -1, -1):
        first, last, pieces = parts.part_start[node], parts.part_start[node + 1], parts.pieces[node]
        inside, offset = 2 * pieces, 3 * pieces - first
        for lane in range(0, adjoints.shape[2] if pieces else 0, LANES):
            for part in range(first, last):
                set_constant(bank, offset + part, read_row(linear.values, part, lane))
            for factor in range(offset + last):
                store(by_factor, factor * LANES, splat(0.0))
            add_to(
                by_factor, multiply_pieces(bank, 0, pieces), read_row(linear.sources, node, lane)
            )

            # Each factor of a message gets the message's adjoint times all the other factors.
            sent = range(parts.message_start[node], parts.message_start[node + 1])
            for message in range(0) if linear.sends_zero[node] else sent:
                factors = parts.factor[
                    parts.factor_start[message] : parts.factor_start[message + 1]
                ]
                product = read_term(adjoints, parts.message_slot[message], system, lane)
                for position in range(len(factors)):
                    store(prefixes, position * LANES, product)
                    product = product * term_of(bank, factors[position], 0)
                product = splat(1.0)
                for position in range(len(factors) - 1, -1, -1):
                    add_to(by_factor, factors[position], load(prefixes, position * LANES) * product)
                    product = product * term_of(bank, factors[position], 0)

            # Reverse `multiply_pieces`.
            for v in range(2 * pieces - 1, 1, -1):
                adjoint = load(by_factor, v * LANES)
                add_to(by_factor, v >> 1, adjoint * term_of(bank, inside + (v ^ 1), 0))
                add_to(by_factor, inside + (v ^ 1), adjoint * term_of(bank, v >> 1, 0))
            for v in range(2, 2 * pieces):
                adjoint = load(by_factor, (inside + (v >> 1)) * LANES)
                add_to(by_factor, inside + v, adjoint * term_of(bank, inside + (v ^ 1), 0))

            for slot in range(parts.slot_start[node], parts.slot_start[node + 1]):
                write_term(adjoints, slot, system, lane, splat(0.0))
            for part in range(first, last):
                weight = load(by_factor, (offset + part) * LANES)
                if len(weights):
                    write_row(weights, part, lane, weight)
                for member in range(parts.member_start[part], parts.member_start[part + 1]):
                    slot, change = parts.member_slot[member], read_row(linear.slopes, member, lane)
                    total = read_term(adjoints, slot, system, lane) + weight * change
                    write_term(adjoints, slot, system, lane, total)
    set_float_mode(mode)


@kernel
def pull_back_at_one(
    parts: Parts,
    slopes: np.ndarray,
    nodes: np.ndarray,
    old: np.ndarray,
    new: np.ndarray,
    by_factor: np.ndarray,
) -> None:
    """Do `pull_back` at ``H = 1`` for one point, at the given ``nodes`` in turn.

    Every factor is 1 there, so only sums of plain numbers remain. The ``old`` and ``new`` adjoints
    may be one array, and ``by_factor`` is work space.
    """
    mode = flush_denormals()
    for node in nodes:
        first, last, pieces = parts.part_start[node], parts.part_start[node + 1], parts.pieces[node]
        inside, offset = 2 * pieces, 3 * pieces - first
        for factor in range(offset + last):
            by_factor[unsigned(factor)] = 0.0
        for message in range(parts.message_start[node], parts.message_start[node + 1]):
            adjoint = old[unsigned(parts.message_slot[message])]
            for entry in range(parts.factor_start[message], parts.factor_start[message + 1]):
                by_factor[parts.factor[unsigned(entry)]] += adjoint
        for v in range(2 * pieces - 1, 1, -1):
            by_factor[unsigned(v >> 1)] += by_factor[unsigned(v)]
            by_factor[unsigned(inside + (v ^ 1))] += by_factor[unsigned(v)]
        for v in range(2, 2 * pieces):
            by_factor[unsigned(inside + v)] += by_factor[unsigned(inside + (v >> 1))]
        for slot in range(parts.slot_start[node], parts.slot_start[node + 1]):
            new[unsigned(slot)] = 0.0
        for part in range(first, last):
            weight = by_factor[unsigned(offset + part)]
            for member in range(parts.member_start[part], parts.member_start[part + 1]):
                new[parts.member_slot[unsigned(member)]] += weight * slopes[unsigned(member)]
    set_float_mode(mode)


# Derivatives by the probabilities to be present.
#
# A sample either has a member or lacks it, so it has no such derivative. But G is linear in that
# probability, so its slope is the mean change when the member alone is added or removed. One
# depth-first search of a random state gives that for all members, by Hopcroft and Tarjan's test for
# articulation points.
#
# The search keeps the products of a set of members as logarithms, in one complex number. The real
# part is that of their messages, and the imaginary part that of their vacant edges to the centre.

_LEAST = 1e-200  # keeps logarithms finite
_FULL_WEIGHT = 2.0  # a part with less weight in the result gets fewer random states
_ABSENT, _UNSEEN = -2, -1  # as a member's number


class Search(NamedTuple):
    """Work space of the search. Each array is by member, unless stated."""

    next_arc: np.ndarray  # by arc, of which each occupied edge has two: a linked list
    head: np.ndarray  # by arc: the member to which it leads
    first_arc: np.ndarray
    number: np.ndarray  # in order of discovery
    lowest: np.ndarray  # the least number to which its subtree has an edge
    parent: np.ndarray
    root: np.ndarray
    cursor: np.ndarray  # its next arc to follow
    own: np.ndarray  # the products of the member alone,
    subtree: np.ndarray  # of its subtree,
    cut_off: np.ndarray  # and of the member with the subtrees that its removal cuts off
    cut_off_factor: np.ndarray  # the summed log factors of those subtrees
    factor: np.ndarray  # at a root: its cluster's log factor


def new_search(most_members: int, most_edges: int) -> Search:
    return Search(
        *np.zeros((2, 2 * most_edges), np.int64),
        *np.zeros((6, most_members), np.int64),
        *np.zeros((3, most_members), complex),
        *np.zeros((2, most_members)),
    )


@kernel
def add_presence_slopes(
    parts: Parts,
    work: Averaging,
    unequal: Unequal,
    weights: np.ndarray,
    search: Search,
    key: np.uint64,
    found: np.ndarray,
) -> None:
    """Add to ``found`` (slots, width) each part's slopes, times its ``weights`` (parts, width)."""
    mode, bank = flush_denormals(), Bank(work.series, work.length, 2)
    for node in range(len(parts.nodes)):
        for part in range(parts.part_start[node], parts.part_start[node + 1]):
            slots = parts.member_slot[parts.member_start[part] : parts.member_start[part + 1]]
            if parts.recipe[part] >= 0:
                for lane in range(0, found.shape[1], LANES):
                    for member in range(_load_constants(parts, part, work, unequal, bank, lane)):
                        slope = _vary(parts, part, work, unequal, bank, lane, second_row(member))[1]
                        add_to_row(
                            found, slots[member], lane, slope * read_row(weights, part, lane)
                        )
                continue
            # The part's number depends on the blocks, so its key is made from other things.
            starts = unequal.probabilities.edge_start
            edges = range(starts[part], starts[part + 1])
            own_key = draw(draw(key, parts.nodes[node]), len(edges))
            own_key = draw(own_key, parts.merge_key[~parts.recipe[part]])
            for point, weight in enumerate(weights[part]):
                # Round the number of states at random, so that the estimate has no bias.
                expected = work.samples * min(1.0, abs(weight) / _FULL_WEIGHT)
                count = int(expected + draw_uniform(own_key, -1))
                for member, slot in enumerate(slots[: len(slots) if count else 0]):
                    vacant = work.vacancy[unequal.probabilities.spoke_level[slot], point]
                    search.own[member] = complex(
                        math.log(max(work.messages[slot, 0, point], _LEAST)),
                        math.log(max(vacant, _LEAST)) if member < parts.attached[part] else 0.0,
                    )
                for sample in range(count):
                    _draw_state(work, unequal, slots, edges, point, search, draw(own_key, sample))
                    total = _find_clusters(search, len(slots))
                    now, share = math.exp(total), weight / (count if expected >= 1 else expected)
                    for member, slot in enumerate(slots):
                        if search.number[member] == _ABSENT:
                            change = math.exp(total + _change_if_added(search, member)) - now
                        else:
                            change = now - math.exp(total + _change_if_removed(search, member))
                        found[slot, point] += share * change
    set_float_mode(mode)


@inline
def _draw_state(
    work: Averaging,
    unequal: Unequal,
    slots: np.ndarray,
    edges: range,
    point: int,
    search: Search,
    key: np.uint64,
) -> None:
    """Draw which members are present and which edges are occupied, and list the arcs."""
    probabilities, arc = unequal.probabilities, 0
    for member, slot in enumerate(slots):
        present = probabilities.present[slot] * unequal.site_factor[point]
        search.number[member] = _UNSEEN if draw_uniform(key, member) < present else _ABSENT
        search.first_arc[member] = -1
    for position, edge in enumerate(edges, len(slots)):
        if draw_uniform(key, position) > work.vacancy[probabilities.edge_level[edge], point]:
            one, other = unpack_edge(probabilities.edge_ends[edge])
            search.head[arc], search.next_arc[arc] = other, search.first_arc[one]
            search.head[arc + 1], search.next_arc[arc + 1] = one, search.first_arc[other]
            search.first_arc[one], search.first_arc[other] = arc, arc + 1
            arc += 2


@inline
def _log_factor(products: complex) -> float:
    """The logarithm of a cluster's factor in ``G``."""
    if products.imag > -1e-300:  # it has no edge to the centre
        return 0.0
    detached = math.exp(products.imag)
    return math.log(max(detached + (1 - detached) * math.exp(products.real), _LEAST))


@inline
def _find_clusters(search: Search, members: int) -> float:
    """Search all present members. Returns the logarithm of the state's ``G``."""
    total, count = 0.0, 0
    for root in range(members):
        here = root if search.number[root] == _UNSEEN else -1
        search.parent[root] = -1 if here >= 0 else search.parent[root]
        while here >= 0:
            if search.number[here] == _UNSEEN:
                search.number[here] = search.lowest[here] = count
                search.subtree[here] = search.cut_off[here] = search.own[here]
                search.root[here], search.cursor[here] = root, search.first_arc[here]
                search.cut_off_factor[here], count = 0.0, count + 1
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
                    search.cut_off[above] += search.subtree[here]
                    search.cut_off_factor[above] += _log_factor(search.subtree[here])
            here = above
    return total


@inline
def _change_if_removed(search: Search, member: int) -> float:
    """The change in ``log G`` if a present member is removed."""
    root = search.root[member]
    rest = 0.0 if root == member else _log_factor(search.subtree[root] - search.cut_off[member])
    return rest + search.cut_off_factor[member] - search.factor[root]


@inline
def _change_if_added(search: Search, member: int) -> float:
    """The change in ``log G`` if an absent member is added."""
    joined, gain, arc = search.own[member], 0.0, search.first_arc[member]
    while arc >= 0:
        other, arc = search.head[arc], search.next_arc[arc]
        # The search is over, so a root's parent can mark that its cluster is counted.
        if search.number[other] != _ABSENT and search.parent[search.root[other]] != member:
            root = search.root[other]
            search.parent[root] = member
            joined, gain = joined + search.subtree[root], gain - search.factor[root]
    return gain + _log_factor(joined)
